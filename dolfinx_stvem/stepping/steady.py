"""A steady state, as a run of one slab with ``1 / τ = 0`` that starts from a guess."""

import math

import numpy as np
from scipy import optimize

from dolfinx_stvem.assembly.balance import heat_rates
from dolfinx_stvem.assembly.problem import DiscreteProblem, discretise
from dolfinx_stvem.mesh.bodies import connected_to
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller
from dolfinx_stvem.stepping.start import Start, initial_temperatures
from dolfinx_stvem.terms.interface import EMPTY_RANGE
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import Comm, Halo, distinct, first_row, on_any_rank, reduce

#: A uniform temperature is looked for at these distances from that of the surroundings.
_DISTANCES = 2.0 ** np.arange(-4, 30)


class SteadyStep(Controller):
    """The single slab of a steady state on a space."""

    def __init__(self, V: SlabSpace) -> None:
        self._space = V

    def propose(self, integrator: TimeIntegrator) -> Step:
        integrator.enter(self._space, np.ones(1))
        return Step((integrator.t, integrator.t), math.inf)

    def explain(self, t: float, error: ConvergenceError) -> str:
        return f"For the steady state, {error}."


class SteadyGuess(Start):
    """The first guess at the steady state for the data at a time, in the stationary space.

    For a linear problem it is the mean temperature of the surroundings, and serves only as the
    offset of the unknowns.
    """

    def prepare(
        self, problem: ProblemData, space: Discretisation, degree: int | None
    ) -> tuple[DiscreteProblem, Snapshot]:
        space = space.stationary
        instant = Span(self.t, self.t)
        guess = _nonlinear_guess(problem, space, instant, degree) if problem.nonlinear else None
        discrete = discretise(problem, space, degree, guess)
        tied_facets, ambient = discrete.conditions.ambient(instant)
        _check_level(discrete, tied_facets)
        return discrete, _cellwise(
            discrete, _mean(space.mesh.comm, ambient) if guess is None else guess
        )

    def temperature_range(self, problem: DiscreteProblem, state: Snapshot) -> tuple[float, float]:
        return EMPTY_RANGE  # a steady state does not depend on its guess


def _nonlinear_guess(
    problem: ProblemData, space: Discretisation, instant: Span, degree: int | None
) -> Floats:
    """Return the temperature of each cell from which Newton's method starts.

    It is the initial datum, unless that is the default. Otherwise it is the mean of the prescribed
    temperatures, or without any a uniform one at which the body gains as much heat as it loses.
    """
    data = problem.initial_data
    if isinstance(problem.initial, Computed) or any(datum.constant != 0 for datum in data):
        return initial_temperatures(problem, Quadrature(space, degree), instant.t0)
    # At a uniform temperature, the materials conduct and store nothing.
    discrete = discretise(problem.without_materials(), space, degree)
    comm, conditions = space.mesh.comm, discrete.conditions
    facets, ambient = conditions.ambient(instant)
    prescribed = conditions.fixed[discrete.space.moments.offsets[facets]]
    if on_any_rank(comm, prescribed):
        return np.full(space.mesh.num_cells, _mean(comm, ambient[prescribed]))
    return np.full(space.mesh.num_cells, _balancing(discrete, instant, _mean(comm, ambient)))


def _balancing(problem: DiscreteProblem, instant: Span, level: float) -> float:
    """Find the uniform temperature that a body would reach from a level, or return the level."""
    mesh = problem.space.mesh
    equations = problem.on_slab(instant, 0.0, _cellwise(problem, level))

    def gain(u: float) -> float:
        uniform = SlabVector.uniform(problem.space, u - equations.context.offset)
        rates = heat_rates(mesh, equations.at(uniform).parts)
        return float(reduce(mesh.comm, rates.generated.sum() + rates.inflows.sum()))

    sign = np.sign(gain(level))
    near = level
    for far in level + sign * _DISTANCES:
        try:
            if gain(far) * sign <= 0:
                return float(optimize.brentq(gain, near, far, rtol=1e-3))
        except ValueError:  # a law ends there
            break
        near = far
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
    tied = np.zeros(mesh.num_cells, dtype=bool)
    tied[mesh.facet_cells[tied_facets]] = True
    for term in problem.terms:
        tied[term.anchored_cells()] = True
    cracks = np.zeros(len(mesh.facets.regions))
    for condition in problem.conditions.terms:
        cracks[condition.cracks] = 1
    floating = ~connected_to(mesh, tied, np.flatnonzero(Halo(mesh.facets.layout).share(cracks)))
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
