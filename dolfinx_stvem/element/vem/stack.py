"""The space-time elements that stand on one cell within a slab, for a batch of cells.

The unknowns of a stack are the coefficients of ``Π* v`` on each substep, followed by a list of
facet moments (2.3). The former are equivalent to the bulk moments (2.2) and the bottom moments
(2.4). Each facet moment belongs to one time-like facet and is described by one row in space and
one in time, so facets of any degree and any extent in time need no code of their own.

Everything is per unit volume and unit slab length. Shapes and subscripts use ``k`` for the stacks,
``s`` for the substeps, ``i`` and ``j`` for directions in space, ``a`` and ``b`` for basis
functions, and ``r`` for the facet moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import Modes, legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.util.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Stack:
    """The geometry of ``k`` stacks with ``r`` facet moments each.

    Attributes:
        star: The modes of ``Π* v``.
        field: The modes of ``Π^N v``.
        diameter: The diameter of each cell.
        derivatives: The derivatives of the cell's basis in that basis, shape ``(k, dim, a, a)``.
        in_space: The mean over the facet of each moment's spatial weight times each function of
            the cell's basis, shape ``(k, r, a)``.
        in_time: The mean over the time-like facet of each moment's weight in time times each
            Legendre polynomial of each substep, shape ``(k, r, s, time modes)``.
        in_normal: The means of ``in_space`` with each component of the outward unit normal as a
            further factor, shape ``(k, r, dim, a)``.
        degrees: The degree of each moment's spatial weight, shape ``(k, r)``.
        flat: Whether each moment's facet is flat, shape ``(k, r)``.
        planar: Whether each moment's facet has polynomials in a plane, and not traces.
        weakly_tied: Whether each moment's facet has traces, and lies between two cells or on a
            thin one. A strong tie to such a facet makes the mesh stiff.
        normals: Vectors whose outer products add up to the mean of ``n nᵀ`` over the facet, shape
            ``(k, r, vectors, dim)``. A flat facet needs only one, its normal.
        areas: The measure of the time-like facet over that of the stack, shape ``(k, r)``. It is
            0 for the moments that only pad a list, and on the axis of a body of revolution.
        hoops: In a body of revolution :attr:`Basis.hoops`, shape ``(k, a, a)``, and else None.
        added_to: For each moment the position of the moment that it is added to, or else its own
            position: shape ``(k, r)``. Moments are added on tight contacts, and the added ones have
            no area. None if no moment is added.
        lifted: Whether the cells have a gradient of one more degree, as bent ones need.
        upwind: If the cells have the one-sided form, whether each moment's facet lies upwind:
            shape ``(k, r)``. None for other cells.
    """

    star: Modes
    field: Modes
    diameter: Floats
    derivatives: Floats
    in_space: Floats
    in_time: Floats
    in_normal: Floats
    degrees: Ints
    flat: Bools
    planar: Bools
    weakly_tied: Bools
    normals: Floats
    areas: Floats
    hoops: Floats | None = None
    added_to: Ints | None = None
    lifted: bool = False
    upwind: Bools | None = None

    @property
    def dim(self) -> int:
        """The space dimension."""
        return self.normals.shape[3]

    @property
    def substeps(self) -> int:
        """The number of elements in each stack."""
        return self.in_time.shape[2]

    @property
    def num_interior(self) -> int:
        """The number of unknowns that condensation removes."""
        return self.substeps * len(self.star)

    @property
    def num_unknowns(self) -> int:
        """The number of interior unknowns and facet moments."""
        return self.num_interior + self.areas.shape[1]

    @property
    def two_gradients(self) -> bool:
        """Whether the cells have a facet that is not flat, but has the moments of a flat one."""
        return bool((self.planar & ~self.flat).any())

    @property
    def slopes(self) -> Floats:
        """The gradients of the linear functions of the basis, as columns: ``(k, dim, dim)``."""
        return self.derivatives[:, :, 1 : self.dim + 1, 0]

    @cached_property
    def traces(self) -> Floats:
        """The facet moments of the basis of ``Π^N``, shape ``(k, r, s, field modes)``."""
        return self.in_time[..., self.field.time] * self.in_space[:, :, None, self.field.space]

    def facet_moments(self, field: Floats) -> Floats:
        """Return the moments (2.3) of polynomials ``(k, s * field modes, c)``, as ``(k, r, c)``."""
        traces = self.traces.reshape(*self.areas.shape, -1)
        return traces @ field.reshape(len(field), -1, field.shape[-1])

    def over_surface(self, values: Floats) -> Floats:
        """Add up some numbers ``(k, r)`` of the moments, with each time-like facet counted once."""
        return (values * (self.degrees == 0)).sum(axis=1) / (self.field.time_degree + 1)

    def facet_misfits(self, field: Floats) -> Floats:
        """Return the facet moments of ``v - Π v``, given a projection onto the field's modes."""
        return np.eye(self.num_unknowns)[self.num_interior :] - self.facet_moments(field)

    def with_added_moments(self, matrices: Floats) -> Floats:
        """Return matrices in which each added moment has the column of the one it is added to."""
        if self.added_to is None:
            return matrices
        interior, lateral = np.split(matrices, [self.num_interior], axis=2)
        return np.dstack([interior, np.take_along_axis(lateral, self.added_to[:, None], axis=2)])

    @property
    def normal_traces(self) -> Floats:
        """The matrices that take a flux ``(s, field modes, dim)`` to the moments of ``flux·n``."""
        in_normal = transposed(self.in_normal)[:, :, None, self.field.space]
        traces = self.in_time[..., self.field.time, None] * in_normal
        return traces.reshape(*self.areas.shape, -1)


def principal_fluxes(slopes: Floats, conductivity: Floats) -> tuple[Floats, Floats]:
    """Find the principal axes of some cells in the metric ``κ⁻¹``, the thinnest first.

    Args:
        slopes: The gradients of each cell's orthonormal linear functions, as columns.
        conductivity: The mean conductivity of each cell.

    Returns:
        The energies of the linear functions along the axes, shape ``(k, dim)``, and their fluxes as
        the columns of matrices ``T``, scaled such that ``T Tᵀ = κ``.
    """
    root = np.linalg.cholesky(conductivity)
    axes, sizes, _ = np.linalg.svd(transposed(root) @ slopes)
    return sizes**2, root @ axes


def time_coupling(mode: Ints, start: Floats, end: Floats, substeps: int, degree: int) -> Floats:
    """Compute rows of :attr:`Stack.in_time`, for moments on intervals within single substeps.

    Args:
        mode: The degree of each moment's Legendre weight on its own interval.
        start: The start of each interval, as a fraction of the slab.
        end: The end of each interval.
        substeps: The number of substeps of the stack.
        degree: The degree in time of the stack.
    """
    highest = int(mode.max())
    points, weights = gauss(highest + degree)
    step = ((start + end) / 2 * substeps).astype(np.int64)
    local = (start[:, None] + (end - start)[:, None] * points) * substeps - step[:, None]
    moment_weights = (legendre(highest, points) * weights)[mode]
    coupling = np.zeros((len(mode), substeps, degree + 1))
    coupling[np.arange(len(mode)), step] = np.einsum(
        "rq,jrq->rj", moment_weights, legendre(degree, local)
    )
    # What vanishes by orthogonality shall vanish exactly.
    return np.where(np.abs(coupling) > 1e-13, coupling, 0)
