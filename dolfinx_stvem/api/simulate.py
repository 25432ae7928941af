"""The solve to a given accuracy of some quantities, as users call it."""

from collections.abc import Mapping
from typing import Any, overload

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.adapt.hierarchy import Hierarchy, mesh_comm
from dolfinx_stvem.adapt.iterations import AdaptiveIterations, give_accuracy_warnings
from dolfinx_stvem.adapt.quantities.budget import Clock
from dolfinx_stvem.adapt.quantities.estimator import QuantityAssessment, QuantityEstimator
from dolfinx_stvem.adapt.quantities.targets import Targets
from dolfinx_stvem.api.adaptive import as_adaptive
from dolfinx_stvem.api.times import agreed_times
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.solution.quantities.values import as_quantities
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.util.checks import AccuracyWarning, instance_of, warn
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, agreed_limit, collective
from dolfinx_stvem.util.progress import shows_progress

#: The first mesh has at least so many polytopes for each dimension, if the user's has as many.
_FIRST_CELLS = 8

#: The integrals over so many pieces cost as much as one more polytope, so larger ones save little.
_PIECES_IN_A_CELL = 700

#: However many the pieces, the first mesh aims at no more polytopes than this.
_MOST_FIRST_CELLS = 200

#: A quantity whose error has not halved in so many iterations has not been seen to converge.
_STALLS_TO_DIVERGE = 3

#: The keys of warnings that are not given, since the mesh is coarse on purpose far from a quantity.
_DROPPED_WARNINGS = ("overshoot",)

_OBSTACLES = {
    "max_seconds": "More iterations would take longer than max_seconds.",
    "memory": "More iterations would need too much memory.",
    "limit": "Round-off and the tolerances of the solvers allow no more.",
}

_OTHER_OPTIONS = (
    "simulate, which chooses the scheme, the degrees and the steps by the accuracy. Its options "
    f"are {', '.join(Settings.keywords())} and progress."
)

_JUMPS = (
    "A source, an inflow or the initial temperature jumps within some cells, and its integral "
    "is no more accurate. Let the facets of the mesh follow the jumps, and use tags."
)


@overload
def simulate(
    problem: HeatProblem,
    mesh: Any,
    times: None = None,
    *,
    accuracy: Mapping[Any, float],
    max_seconds: float | None = None,
    **solver_options: Any,
) -> SteadyState: ...


@overload
def simulate(
    problem: HeatProblem,
    mesh: Any,
    times: npt.ArrayLike,
    *,
    accuracy: Mapping[Any, float],
    max_seconds: float | None = None,
    **solver_options: Any,
) -> Solution: ...


def simulate(
    problem: HeatProblem,
    mesh: Any,
    times: npt.ArrayLike | None = None,
    *,
    accuracy: Mapping[Any, float],
    max_seconds: float | None = None,
    **solver_options: Any,
) -> Solution | SteadyState:
    """Solve to a given accuracy of some quantities, and estimate their errors. This is collective.

    The mesh, the degrees and the steps are chosen for these quantities, so the temperature
    elsewhere may be less accurate. If the accuracy is out of reach, a warning says why, and the
    result has the errors that have been reached.

    Args:
        problem: What to solve.
        mesh: A :class:`PolytopalMesh`, a DOLFINx mesh, or the ``MeshData`` that DOLFINx makes from
            Gmsh. It gives the shape and the tags. Its cells are merged and split as needed.
        times: The start, and the later times at which the quantities are wanted. They become knots.
            None asks for the steady state, with the data at the time 0.
        accuracy: The absolute error that each quantity may have at each of the times, in its own
            unit. A ``Power`` is not judged at the start.
        max_seconds: The time after which the refinement ends. The first iteration, which is coarse,
            is finished in any case.
        solver_options: ``solver``, ``petsc_options``, ``petsc_options_prefix``,
            ``quadrature_degree`` and ``progress``, as for :func:`march`.

    Returns:
        The solution, or the steady state. Its method ``error`` gives the error of each quantity.

    Raises:
        ConvergenceError: If the problem cannot be solved on any of the first meshes.

    Example:
        >>> mesh = stvem.mesh.create_voronoi(MPI.COMM_WORLD, 100)
        >>> problem = stvem.HeatProblem(source=100.0, bcs=[stvem.DirichletBC(20.0)])
        >>> hottest = stvem.Maximum()
        >>> u = stvem.simulate(problem, mesh, accuracy={hottest: 0.01})
        >>> print(f"{u.value(hottest):.1f}", u.error(hottest) < 0.01)
        27.4 True
    """
    instance_of("problem", problem, HeatProblem)
    comm = mesh_comm(mesh)
    clock = Clock(comm, agreed_limit(comm, "max_seconds", max_seconds))
    stops = np.zeros(1) if times is None else agreed_times(comm, times)
    accuracy = _agreed_accuracy(comm, accuracy)
    shown = shows_progress(comm, solver_options.pop("progress", None))
    with collective(comm):
        settings = Settings.from_keywords(solver_options, _OTHER_OPTIONS)

    data = unwrap(problem)
    hierarchy, start = Hierarchy.merging(data, mesh, accuracy, _num_first_cells)
    targets = Targets(data, unwrap(start), stops, accuracy)
    estimator = QuantityEstimator(data, targets, hierarchy, settings, clock, shown)
    iterations = AdaptiveIterations(estimator, estimator.first_plan(start), shown)
    stopped_by = iterations.refine(tolerance=1.0)

    result, errors = iterations.latest.result, _errors(targets, iterations.latest)
    obstacle = iterations.obstacle
    if stopped_by == "tolerance" and any(errors[q] > accuracy[q] for q in accuracy):
        stopped_by = "limit"
        obstacle = _JUMPS if iterations.latest.errors.is_limited_by_jumps else ""
    give_accuracy_warnings(result, but=_DROPPED_WARNINGS)
    if stopped_by != "tolerance":
        obstacle = obstacle or _OBSTACLES[stopped_by]
        warn(_shortfall(targets, accuracy, errors, obstacle), AccuracyWarning)
    if isinstance(result, SteadyState):
        return SteadyState(unwrap(result), result.space, iterations.history, stopped_by, errors)
    return Solution(as_adaptive(result.slabs, hierarchy), iterations.history, stopped_by, errors)


def _num_first_cells(dim: int, num_pieces: int) -> int:
    """Choose the number of polytopes of the first mesh."""
    return max(_FIRST_CELLS * dim, min(num_pieces // _PIECES_IN_A_CELL, _MOST_FIRST_CELLS))


def _agreed_accuracy(comm: Comm, accuracy: Any) -> dict[Quantity, float]:
    """Check a user's quantities and their accuracies on all ranks."""
    example = "For the highest temperature to 0.1 degrees, write accuracy={Maximum(): 0.1}."
    with collective(comm):
        instance_of("accuracy", accuracy, Mapping, example)
        if not accuracy:
            raise ValueError(f"accuracy must name at least one quantity. {example}")
        for quantity, error in accuracy.items():
            instance_of("Each key of accuracy", quantity, Quantity, example)
            if error is None:
                raise TypeError(f"The accuracy of {quantity} must be one number, not None.")
    return {
        quantity: agreed_limit(comm, f"The accuracy of {quantity}", accuracy[quantity]) or 0.0
        for quantity in as_quantities(comm, list(accuracy))
    }


def _errors(targets: Targets, latest: QuantityAssessment) -> dict[Quantity, float]:
    """Return the largest error of each quantity, which is infinite if it does not converge."""
    unbounded = targets.infinite.any(axis=0) | (latest.errors.stalls >= _STALLS_TO_DIVERGE)
    errors = np.where(unbounded, np.inf, latest.errors.estimates.max(axis=0))
    return dict(zip(targets.quantities, errors.tolist(), strict=True))


def _shortfall(
    targets: Targets, accuracy: dict[Quantity, float], errors: dict[Quantity, float], obstacle: str
) -> str:
    """Tell the user which quantities miss their accuracy, and why."""
    sentences = []
    obstructed = False
    for quantity, infinite in zip(accuracy, targets.infinite.any(axis=0), strict=True):
        if infinite:
            sentences.append(
                f"{quantity} is infinite, since it is the temperature at a PointSource. Ask for "
                "one at some distance, or spread the power over a region."
            )
        elif errors[quantity] == np.inf:
            sentences.append(
                f"{quantity} has not been seen to converge. It may be infinite, as the power is "
                "where a given temperature jumps."
            )
        elif errors[quantity] > accuracy[quantity]:
            sentences.append(
                f"{quantity} has an error of about {errors[quantity]:.2g}, where "
                f"{accuracy[quantity]:g} was asked for."
            )
        obstructed |= not infinite and errors[quantity] > accuracy[quantity]
    if not sentences:
        return f"simulate could not confirm its errors on a finer mesh. {obstacle}"
    if obstructed:
        sentences.append(obstacle)
    return " ".join(["simulate has not reached the accuracy.", *sentences])
