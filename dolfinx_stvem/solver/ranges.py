"""The check that a result lies where its laws hold, and above absolute zero.

A coarse mesh overshoots, and a body often starts at the very end of a law's range. So a computed
temperature may leave the range by a share of the spread of all temperatures. A given one may not.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.equations.nonlinear_terms import NonlinearTerm, Radiation
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.conditions import BlackBody
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.newton_failures import OutOfRange
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import extremes, first_row, reduce

#: Beyond the first share of the spread the user is warned, and beyond the second the slab fails.
_DOUBTFUL = 0.01
_WRONG = 0.1


class _Means(NamedTuple):
    """Some mean temperatures, the cell of each, and whether each is given or computed."""

    values: Floats
    cells: Ints
    given: Bools

    def where(self, chosen: Array) -> "_Means":
        return _Means(self.values[chosen], self.cells[chosen], self.given[chosen])


def check_start(inputs: Inputs, temperatures: Floats) -> None:
    """Refuse an initial temperature of each cell that is out of range. This is collective."""
    mesh = inputs.space.mesh
    means = _Means(temperatures, np.arange(mesh.num_cells), np.ones(mesh.num_cells, dtype=bool))
    on_facets = [means.where(mesh.facet_cells[term.facets]) for term in inputs.boundary.terms]
    for limit, own in _limits(inputs, means, on_facets, steady=False):
        share, cause = _worst(mesh, limit, own, 0.0)
        if share > _WRONG:
            raise ValueError(f"At the start, {cause}. {limit.hint}.")


def check_ranges(inputs: Inputs, span: Span, start: Floats, unknowns: Unknowns) -> AccuracyWarnings:
    """Look at the means over the cells and the boundary facets of a slab. This is collective.

    Args:
        inputs: The problem.
        span: The slab.
        start: The temperature of each cell at its start.
        unknowns: The temperature on it.

    Raises:
        OutOfRange: If they are far out of range.
    """
    space = inputs.space
    mesh = space.mesh
    end = space.jumps_in_time(unknowns.star[..., :1], 0.0)[1][:, 0]
    in_cells = _Means(end, np.arange(len(end)), np.zeros(len(end), dtype=bool))
    on_facets = [
        _Means(
            unknowns.facets[space.moments.offsets[term.facets]],
            mesh.facet_cells[term.facets],
            np.full(len(term.facets), term.fixed),
        )
        for term in inputs.boundary.terms
    ]
    low, high = extremes(mesh.comm, np.concatenate([start, end, *(m.values for m in on_facets)]))
    doubts = {}
    for limit, means in _limits(inputs, in_cells, on_facets, steady=span.t0 == span.t1):
        share, cause = _worst(mesh, limit, means, float(high - low))
        if share > _WRONG:
            raise OutOfRange(cause, limit.hint)
        if share > _DOUBTFUL:
            doubts["range"] = f"At t = {span.t1:g}, {cause}. {limit.hint}."
    return doubts


def _limits(
    inputs: Inputs, in_cells: _Means, on_facets: list[_Means], steady: bool
) -> Iterator[tuple[LawRange | BlackBody, _Means]]:
    """Yield what has a range, and its temperatures, given those of the cells and of each term."""
    for material in inputs.medium.materials.each if inputs.medium.materials else ():
        for curve in (material.potential, None if steady else material.enthalpy):
            if curve and curve.range:
                both = _Means(*map(np.concatenate, zip(in_cells, *on_facets, strict=True)))
                yield curve.range, both.where(np.isin(both.cells, material.cells))
    for law in inputs.reaction.laws if inputs.reaction else ():
        if law.range:
            yield law.range, in_cells.where(law.ids)
    for term, means in zip(inputs.boundary.terms, on_facets, strict=True):
        if isinstance(term, Radiation):
            yield term.black_body, means
        if isinstance(term, NonlinearTerm) and term.factor.range:
            yield term.factor.range, means


def _worst(
    mesh: MeshData, limit: LawRange | BlackBody, means: _Means, spread: float
) -> tuple[float, str]:
    """Return the largest excess as a share of a spread, and if that matters say what it is."""
    values, cells, given = means
    shares = limit.excess(values) / (~given * spread + 1e-8 * np.abs(values) + 1e-300)
    worst = float(reduce(mesh.comm, shares.max(initial=0), MPI.MAX))
    if worst <= _DOUBTFUL:
        return worst, ""
    rows = np.column_stack([values, mesh.cells.centroids[cells]])
    u, *point = first_row(mesh.comm, rows[shares == worst])
    place = coordinates(point)
    return worst, f"the temperature is {u:.6g} in the cell at {place}, {limit.complaint(u)}"
