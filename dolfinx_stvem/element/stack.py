"""The space-time elements that stand on one cell within a slab, for a batch of cells.

The unknowns of a stack are, for each substep, the coefficients of ``Π* v`` (equivalent to the bulk
and bottom moments), and then a list of facet moments. Each facet moment belongs to one time-like
facet and is described by one row in space and one in time, so facets of any degree and any extent
in time need no code of their own. Everything is per unit volume and unit slab length.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.polynomials import legendre, modes
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.util.arrays import Floats, Ints


@dataclass(frozen=True)
class Stack:
    """Geometry of ``k`` stacks with ``r`` facet moments each.

    Attributes:
        degree: ``p``.
        enhanced: Whether ``Π^N`` has degree ``p + 1``.
        diameter: Shape ``(k,)``.
        derivatives: Of the cell's basis, shape ``(k, dim, a, a)``.
        in_space: Mean over the facet of each moment's spatial weight times each function of the
            cell's basis, shape ``(k, r, a)``.
        in_time: Mean over the time-like facet of each moment's weight in time times each Legendre
            polynomial of each substep, shape ``(k, r, substeps, p + 1)``.
        normals: Outward unit normal, shape ``(k, r, dim)``.
        areas: Measure of the time-like facet over that of the stack, shape ``(k, r)``; 0 pads.
    """

    degree: int
    enhanced: bool
    diameter: Floats
    derivatives: Floats
    in_space: Floats
    in_time: Floats
    normals: Floats
    areas: Floats

    @property
    def dim(self) -> int:
        """Space dimension."""
        return self.normals.shape[2]

    @property
    def substeps(self) -> int:
        """Number of elements in each stack."""
        return self.in_time.shape[2]

    @property
    def star_modes(self) -> tuple[Ints, Ints]:
        """Time and space modes of ``Π* v``."""
        return modes(self.dim, self.degree, self.degree)

    @property
    def field_modes(self) -> tuple[Ints, Ints]:
        """Time and space modes of ``Π^N v``."""
        return modes(self.dim, self.degree + self.enhanced, self.degree)

    @property
    def num_interior(self) -> int:
        """Number of unknowns that condensation removes."""
        return self.substeps * len(self.star_modes[0])

    @cached_property
    def traces(self) -> Floats:
        """Facet moments of the basis of ``Π^N``: shape ``(k, r, substeps, field modes)``."""
        time, space = self.field_modes
        return self.in_time[..., time] * self.in_space[:, :, None, space]

    def facet_moments(self, field: Floats) -> Floats:
        """Moments ``(k, r, c)`` of ``c`` polynomials ``(k, substeps, field modes, c)``."""
        k, r = self.areas.shape
        return self.traces.reshape(k, r, -1) @ field.reshape(len(field), -1, field.shape[-1])


def time_coupling(mode: Ints, start: Floats, end: Floats, substeps: int, degree: int) -> Floats:
    """Rows of :attr:`Stack.in_time` for moments on intervals within single substeps.

    Args:
        mode: Degree of each moment's Legendre weight on its own interval.
        start: Start of each interval, as a fraction of the slab.
        end: End of each interval.
        substeps: Number of substeps of the stack.
        degree: Degree of the stack.
    """
    highest = int(mode.max())
    points, weights = gauss(highest + degree)
    step = ((start + end) / 2 * substeps).astype(np.int64)
    local = (start[:, None] + (end - start)[:, None] * points) * substeps - step[:, None]
    own = (legendre(highest, points) * weights)[mode]
    coupling = np.zeros((len(mode), substeps, degree + 1))
    coupling[np.arange(len(mode)), step] = np.einsum("rq,jrq->rj", own, legendre(degree, local))
    # What vanishes by orthogonality shall vanish exactly.
    return np.where(np.abs(coupling) > 1e-13, coupling, 0)
