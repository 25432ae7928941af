"""The right-hand side of (2.25) inside the elements, as tables per unit volume and time."""

from typing import NamedTuple

from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.equations.point_load import PointTerms
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataMoments, DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats


class Load(NamedTuple):
    """The right-hand side on a slab.

    Attributes:
        table: What is tested with ``Π* v``. It holds all of the heat, that of point sources too.
        points: The point sources, whose other modes are tested with ``Π^N v``.
    """

    table: Floats
    points: PointTerms | None = None


def upwind_load(space: Discretisation, density: Floats) -> Floats:
    """Return ``(c u⁻, v)`` on the bottom of the slab, the known part of the upwind term in (2.22).

    Args:
        space: The space of the slab.
        density: The moments of ``c u⁻`` on each cell, divided by the length of the slab.
    """
    load = space.zeros()
    bottom = legendre_ends(space.time_degree)[0]
    load[space.element_offsets[:-1]] = bottom[:, None] * density[:, None]
    return load


def upwind_rate(space: Discretisation, table: Floats, before: Floats | float) -> Floats:
    """Return the upwind derivative of a table, per slab, given its trace from below the slab."""
    if space.all_substeps == [1]:
        rises = table.copy()
        rises[:, 0] -= before
        return upwind_derivative(space.time_degree) @ rises
    jumps, _ = space.jumps_in_time(table, before)
    bottom = legendre_ends(space.time_degree)[0]
    return box_derivatives(1, space.time_degree)[0].T @ table + bottom[:, None] * jumps[:, None]


class SourceLoad:
    """The term ``(f, Π⁰_{p-1} v)_K`` of (2.25), with the scheme's test functions."""

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        space = quadrature.space
        self._moments = DataMoments(quadrature, problem.source.parts(space.mesh))
        substeps = space.substeps[space.element_cells, None, None]
        self._modes = space.mask(space.scheme.load)
        self._weights = self._modes / substeps

    def __call__(self, span: Span) -> Floats:
        """Return the term on a slab. This is collective."""
        return self._moments.on(span).values * self._weights

    def misfit(self) -> DataOscillation:
        """Return the source's misfit on the last checked slab, with moments that are a load."""
        misfit = self._moments.misfit(self._modes)
        return misfit._replace(moments=misfit.moments * self._weights)
