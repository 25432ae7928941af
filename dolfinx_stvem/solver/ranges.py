"""The check that a result lies where its laws hold, and above absolute zero.

A coarse mesh overshoots, and a body often starts at the very end of a law's range. So a computed
temperature may leave the range by a share of the spread of all temperatures. A given one may not.
"""

from itertools import starmap
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import OutOfRange, swing_hint
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.terms.interface import ValidRange
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import collective, extremes, first_row, on_any_rank, reduce

#: Beyond the first share of the spread the user is warned, and beyond the second the slab fails.
_WARNING_SHARE = 0.01
_FAILURE_SHARE = 0.1


class _Means(NamedTuple):
    """The mean temperature of each cell and of each facet, and whether they are given ones."""

    cells: Floats
    facets: Floats
    cells_given: bool
    facets_given: Bools


def check_start(problem: DiscreteProblem, temperatures: Floats) -> None:
    """Refuse an initial temperature of each cell that is out of range. This is collective."""
    mesh = problem.space.mesh
    on_facets = temperatures[mesh.facet_cells]
    means = _Means(temperatures, on_facets, True, np.ones(len(on_facets), dtype=bool))
    of_the_medium = starmap(ValidRange, problem.medium.starting_ranges())
    for valid in [*_valid_ranges(problem, steady=False), *of_the_medium]:
        share, cause = _largest_excess(mesh, valid, means, spread=0.0)
        if share > _FAILURE_SHARE:
            raise ValueError(f"At the start, {cause}. {valid.limits.hint}.")


def can_go_on(problem: DiscreteProblem, slab: SlabResult) -> bool:
    """Tell whether a short slab after this one would be within the ranges. This is collective.

    An excess is judged against the spread of a slab's temperatures, which is less on a short one.
    """
    ranges = _valid_ranges(problem, steady=False)
    if not ranges:
        return True
    space, unknowns = slab.space, slab.unknowns
    at_the_end = space.jumps_in_time(unknowns.star[..., :1], 0.0)[1][:, 0]
    on_facets = at_the_end[space.mesh.facet_cells]
    means = _Means(at_the_end, on_facets, False, np.zeros(len(on_facets), dtype=bool))
    given = unknowns.facets[problem.conditions.fixed & space.moments.constant]
    low, high = extremes(slab.comm, np.append(at_the_end, given))
    shares = [_largest_excess(space.mesh, valid, means, float(high - low))[0] for valid in ranges]
    return max(shares) <= _FAILURE_SHARE


def check_ranges(
    problem: DiscreteProblem, iterate: Iterate, unknowns: Unknowns
) -> AccuracyWarnings:
    """Check the means of a slab's temperature in the cells and at the conditions.

    This is collective.

    Returns:
        A warning if the means are slightly out of range.

    Raises:
        OutOfRange: If they are far out of range.
    """
    context = iterate.equations.context
    span = context.span
    if problem.medium.materials:
        problem.medium.materials.check_functions()
    ranges = _valid_ranges(problem, span.steady)
    if not ranges or (span.steady and context.inverse_step):  # a step in pseudo-time is no result
        return {}
    _check_conduction(iterate)
    space, conditions = problem.space, problem.conditions
    first_dofs = space.moments.offsets[:-1]
    at_the_end = space.jumps_in_time(unknowns.star[..., :1], 0.0)[1][:, 0]
    means = _Means(at_the_end, unknowns.facets[first_dofs], False, conditions.fixed[first_dofs])
    everywhere = context.temperature[:, 0], at_the_end, means.facets[conditions.facets]
    low, high = extremes(space.mesh.comm, np.concatenate(everywhere))
    warnings = {}
    for valid in ranges:
        share, cause = _largest_excess(space.mesh, valid, means, float(high - low))
        hint = f"{valid.limits.hint}.{swing_hint(space)}"
        if share > _FAILURE_SHARE:
            raise OutOfRange(cause, hint.removesuffix("."))
        if share > _WARNING_SHARE:
            warnings["range"] = f"At t = {span.t1:g}, {cause}. {hint}"
    return warnings


def _check_conduction(iterate: Iterate) -> None:
    """Refuse a result in which the temperature has risen until a conductivity has faded away.

    Kirchhoff's potential is then bounded, and a small excess over its bound stands for an unbounded
    one of the temperature. So no overshoot is allowed, at any node.
    """
    relations = iterate.equations.constitutive
    if relations.kirchhoff is None:
        return
    in_cells = zip(relations.materials, iterate.laws.at_nodes, strict=True)
    at_nodes = [(m.potential, values.temperature) for m, values in in_cells if m.potential]
    at_nodes += relations.kirchhoff.node_temperatures(iterate.unknowns.facets)
    comm = relations.space.mesh.comm
    with collective(comm):
        causes = [
            f"the temperature runs away: it passes {curve.range.ends[1]:.3g}, where "
            f"{curve.range.law.name} has all but vanished"
            for curve, u in at_nodes
            if curve.range and curve.range.has_faded(float(u.max(initial=-np.inf)))
        ]
    if on_any_rank(comm, len(causes)):
        raise OutOfRange(
            str(first_row(comm, np.array(causes, dtype=str))),
            "A conductivity that falls so fast carries only a limited flow of heat, and with more "
            "there is no steady state. Check the sources, give the law a floor with np.maximum, or "
            "refine the mesh if the flow is just below that limit",
        )


def _valid_ranges(problem: DiscreteProblem, steady: bool) -> list[ValidRange]:
    """List the ranges of the materials and of the terms. A steady state needs no enthalpy."""
    ranges = []
    mesh, facets = problem.space.mesh, problem.conditions.facets
    for material in problem.medium.materials.each if problem.medium.materials else ():
        inside = np.zeros(mesh.num_cells, dtype=bool)
        inside[material.cells] = True
        beside = facets[inside[mesh.facet_cells[facets]]]
        curves = material.potential, None if steady else material.enthalpy
        ranges += [ValidRange(c.range, material.cells, beside) for c in curves if c and c.range]
    return ranges + [valid for term in problem.terms for valid in term.valid_ranges()]


def _largest_excess(
    mesh: MeshData, valid: ValidRange, means: _Means, spread: float
) -> tuple[float, str]:
    """Return the largest excess over a range as a share of a spread, and maybe its cause."""
    values = np.concatenate((means.cells[valid.cells], means.facets[valid.facets]))
    in_cells = np.full(len(valid.cells), means.cells_given)
    given = np.concatenate((in_cells, means.facets_given[valid.facets]))
    with collective(mesh.comm):
        excess = valid.limits.excess(values)
    shares = excess / (~given * spread + 1e-8 * np.abs(values) + 1e-300)
    largest = float(reduce(mesh.comm, shares.max(initial=0), MPI.MAX))
    if largest <= _WARNING_SHARE:
        return largest, ""
    cells = np.append(valid.cells, mesh.facet_cells[valid.facets])
    with collective(mesh.comm):  # only a rank that has met the end of the range can describe it
        causes = [
            f"the temperature is {values[i]:.6g} in the cell at "
            f"{coordinates(mesh.cells.centroids[cells[i]])}, "
            f"{valid.limits.describe_violation(values[i])}"
            for i in np.flatnonzero(shares == largest)[:1]
        ]
    return largest, str(first_row(mesh.comm, np.array(causes, dtype=str)))
