"""The check that a result lies where the laws of its materials hold, and above absolute zero.

A coarse mesh overshoots, and a body often starts at the very end of a law's range. So a computed
temperature may leave the range by a share of the spread of all temperatures. A given one may not.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.equations.nonlinear_terms import Radiation
from dolfinx_stvem.physics.conditions import BlackBody
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.system import OutOfRange
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import Doubts, coordinates
from dolfinx_stvem.util.parallel import extremes, first_row, reduce

#: Beyond the first share of the spread the user is warned, and beyond the second the slab fails.
_DOUBTFUL = 0.01
_WRONG = 0.1


class _Means(NamedTuple):
    """Some mean temperatures, the cell of each, and whether they are given or computed."""

    values: Floats
    cells: Ints
    given: bool


def check_start(inputs: Inputs, temperatures: Floats) -> None:
    """Refuse an initial temperature of each cell that is out of range. This is collective."""
    try:
        _check(inputs, [_Means(temperatures, np.arange(len(temperatures)), True)], 0.0, None)
    except OutOfRange as error:
        raise ValueError(f"At the start, {error}.") from None


def check_ranges(inputs: Inputs, span: Span, start: Floats, unknowns: Unknowns) -> Doubts:
    """Look at the means over the cells and the boundary facets of a slab. This is collective.

    Args:
        inputs: The problem.
        span: The slab.
        start: The temperature of each cell at its start.
        unknowns: The temperature on it.

    Raises:
        OutOfRange: If they are far out of range.
    """
    if not any(_limits(inputs, span.t0 == span.t1)):
        return {}
    space = inputs.space
    end = space.jumps_in_time(unknowns.star[..., :1], 0.0)[1][:, 0]
    means = [_Means(end, np.arange(len(end)), False)]
    for term in inputs.boundary.terms:
        values = unknowns.facets[space.moments.offsets[term.facets]]
        means.append(_Means(values, space.mesh.facet_cells[term.facets], term.fixed))
    low, high = extremes(space.mesh.comm, np.concatenate([start, *(own.values for own in means)]))
    return _check(inputs, means, float(high - low), span)


def _limits(inputs: Inputs, steady: bool) -> Iterator[tuple[Curve | BlackBody, Ints]]:
    """Yield what may have a range, with the cells that it concerns."""
    mesh = inputs.space.mesh
    for material in inputs.medium.materials.each if inputs.medium.materials else ():
        for curve in (material.potential, None if steady else material.enthalpy):
            if curve and curve.law and not curve.law.table:
                yield curve, material.cells
    for term in inputs.boundary.terms:
        if isinstance(term, Radiation):
            yield term.black_body, mesh.facet_cells[term.facets]


def _check(inputs: Inputs, means: list[_Means], spread: float, span: Span | None) -> Doubts:
    mesh = inputs.space.mesh
    values, cells = (np.concatenate([own[i] for own in means]) for i in (0, 1))
    given = np.concatenate([np.full(len(own.cells), own.given) for own in means])
    allowed = np.where(given, 0, _WRONG * spread) + 1e-9 * np.abs(values) + 1e-300
    doubts = {}
    for limit, concerned in _limits(inputs, steady=span is not None and span.t0 == span.t1):
        is_concerned = np.zeros(mesh.num_cells, dtype=bool)
        is_concerned[concerned] = True
        own = np.flatnonzero(is_concerned[cells])
        shares = limit.excess(values[own]) / allowed[own]
        worst = reduce(mesh.comm, shares.max(initial=0), MPI.MAX)
        if worst <= _DOUBTFUL / _WRONG:
            continue
        rows = np.column_stack([values[own], mesh.cells.centroids[cells[own]]])
        u, *point = first_row(mesh.comm, rows[shares == worst])
        cause = (
            f"the temperature is {u:.6g} at the cell at {coordinates(point)}, {limit.complaint(u)}"
        )
        if worst > 1:
            raise OutOfRange(cause, limit.cure)
        if span is not None:
            doubts["range"] = f"At t = {span.t1:g}, {cause}. {limit.cure}."
    return doubts
