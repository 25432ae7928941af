"""The state from which a body moves to its steady state, and the first guess at that."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy import optimize

from dolfinx_stvem.assembly.balance import heat_rates
from dolfinx_stvem.assembly.problem import DiscreteProblem, discretise
from dolfinx_stvem.mesh.bodies import connected_to
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.laws import NoValue
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.stepping.start import Start, initial_state, initial_temperatures
from dolfinx_stvem.terms.interface import EMPTY_RANGE
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import (
    Comm,
    Halo,
    collective,
    distinct,
    first_row,
    on_any_rank,
    reduce,
)

#: A uniform temperature is looked for at these distances from that of the surroundings.
_DISTANCES = 2.0 ** np.arange(-4, 30)


class SteadyGuess(Start):
    """The first guess at the steady state for the data at a time, in the stationary space.

    It has the means of the initial datum if the user has given one. Otherwise it is the mean of the
    prescribed temperatures, or without any a uniform one at which the body gains as much heat as it
    loses. For a linear problem, it serves only as the offset of the unknowns.
    """

    def prepare(
        self, problem: ProblemData, space: Discretisation, degree: int | None
    ) -> tuple[DiscreteProblem, Snapshot]:
        space = space.stationary
        instant = Span(self.t, self.t)
        problem = problem.frozen_at(self.t)
        guess = _nonlinear_guess(problem, space, instant, degree) if problem.nonlinear else None
        discrete = discretise(problem, space, degree, guess, self.t)
        tied_facets, ambient = discrete.conditions.ambient(instant)
        _check_level(discrete, tied_facets)
        return discrete, _cellwise(
            discrete, _mean(space.mesh.comm, ambient) if guess is None else guess
        )

    def temperature_range(self, problem: DiscreteProblem, state: Snapshot) -> tuple[float, float]:
        return EMPTY_RANGE  # a steady state is bounded by its data alone


def starting_state(problem: DiscreteProblem, t: float) -> Snapshot:
    """Return the initial datum, or else the temperature of the surroundings. This is collective."""
    if _has_start(problem.data, problem.space.mesh, t):
        return initial_state(problem.data, problem.quadrature, problem.medium, t)
    return _cellwise(problem, _surroundings(problem, Span(t, t))[0])


def floating_cells(problem: DiscreteProblem, anchored: Ints, cracks: Ints = NO_INDICES) -> Bools:
    """Mark the cells from which no heat can flow to any of some cells. This is collective.

    Args:
        problem: The problem.
        anchored: The cells whose level is fixed.
        cracks: The facets that let no heat pass, besides the cracks of the conditions.
    """
    mesh = problem.space.mesh
    tied = np.zeros(mesh.num_cells, dtype=bool)
    tied[anchored] = True
    closed = np.zeros(len(mesh.facets.regions))
    closed[np.concatenate([cracks, *(term.cracks for term in problem.conditions.terms)])] = 1
    return ~connected_to(mesh, tied, np.flatnonzero(Halo(mesh.facets.layout).share(closed)))


def _nonlinear_guess(
    problem: ProblemData, space: Discretisation, instant: Span, degree: int | None
) -> Floats:
    """Return the temperature of each cell from which Newton's method starts."""
    if _has_start(problem, space.mesh, instant.t0):
        return initial_temperatures(problem, Quadrature(space, degree), instant.t0)
    # At a uniform temperature, the materials conduct and store nothing.
    discrete = discretise(problem.without_materials(), space, degree)
    level, held = _surroundings(discrete, instant)
    return np.full(space.mesh.num_cells, level if held else _balancing(discrete, instant, level))


def _has_start(problem: ProblemData, mesh: MeshData, t: float) -> bool:
    """Tell whether the user has given an initial datum. A 0 at which a law fails counts as none."""
    if not problem.initial_given:
        return False
    if isinstance(problem.initial, Computed) or any(d.constant != 0 for d in problem.initial_data):
        return True
    x = np.zeros((3, mesh.num_cells))
    x[: mesh.dim] = mesh.cells.centroids.T
    with collective(mesh.comm):
        failures = [law.fails_at(0.0, x, t) for law in problem.laws]
    return not on_any_rank(mesh.comm, mesh.num_cells and any(failures))


def _surroundings(problem: DiscreteProblem, instant: Span) -> tuple[float, bool]:
    """Return the mean prescribed temperature or else the mean ambient, and if it is the former."""
    comm, conditions = problem.space.mesh.comm, problem.conditions
    facets, ambient = conditions.ambient(instant)
    prescribed = conditions.fixed[problem.space.moments.offsets[facets]]
    held = on_any_rank(comm, prescribed)
    return _mean(comm, ambient[prescribed] if held else ambient), held


def _balancing(problem: DiscreteProblem, instant: Span, level: float) -> float:
    """Find a uniform temperature at which the heat balances, or return the level to search from."""
    mesh = problem.space.mesh
    equations = problem.on_slab(instant, 0.0, _cellwise(problem, level))

    def gain(u: float) -> float:
        uniform = SlabVector.uniform(problem.space, u - equations.context.offset)
        rates = heat_rates(mesh, equations.at(uniform).parts)
        return float(reduce(mesh.comm, rates.generated.sum() + rates.inflows.sum()))

    with suppress(NoValue), np.errstate(all="ignore"):  # a law may end on the way
        sign = np.sign(gain(level))
        for near, far in pairwise([level, *(level + sign * _DISTANCES)]):
            if gain(far) * sign <= 0:
                return float(optimize.brentq(gain, near, far, rtol=1e-3, disp=False))
    return level


def _mean(comm: Comm, values: Floats) -> float:
    """Return the mean of the values of all ranks, or 0 if there are none."""
    total, count = reduce(comm, [values.sum(), len(values)])
    return float(total / (count or 1))


def _cellwise(problem: DiscreteProblem, temperatures: Floats | float) -> Snapshot:
    """Return the state that has a constant temperature in each cell."""
    polynomials = problem.space.zeros()[:, 0]
    polynomials[:, 0] = temperatures
    return Snapshot(problem.space, problem.medium, polynomials, polynomials)


def _check_level(problem: DiscreteProblem, tied_facets: Ints) -> None:
    """Refuse a body that has no law, and no facet that is tied to a given temperature."""
    mesh = problem.space.mesh
    anchored = [mesh.facet_cells[tied_facets], *(term.anchored_cells() for term in problem.terms)]
    floating = floating_cells(problem, np.concatenate(anchored))
    count = mesh.comm.allreduce(int(floating.sum()))
    if count == 0:
        return
    body = "the body"
    if count < mesh.num_cells_global:
        point = coordinates(first_row(mesh.comm, mesh.cells.centroids[floating]))
        tags = mesh.marks.cell_tags.describe(np.array(distinct(mesh.comm, mesh.codes[floating])))
        body = (
            f"{count} of {mesh.num_cells_global} cells that do not touch the others or are cut off "
            f"by a crack, such as the one at {point} and with the cell tags: {tags}"
        )
    raise ValueError(
        f"Nothing fixes the level of the temperature in {body}, so there is no unique steady "
        "state. Give each body a DirichletBC, or a RobinBC with a positive coefficient, or a "
        "RadiationBC, or follow it in time with solve."
    )
