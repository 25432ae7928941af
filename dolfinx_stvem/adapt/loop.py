"""The loop that solves, estimates, marks and refines."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy.typing as npt
from tqdm import tqdm

from dolfinx_stvem.adapt.marking import choose_refinement, dorfler
from dolfinx_stvem.adapt.planning import first_plan, next_plan
from dolfinx_stvem.analysis.estimate import estimate
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.solution import Round, Solution, slabs_of
from dolfinx_stvem.solver.marching import solve
from dolfinx_stvem.solver.times import checked_times
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.slab_space import PerCell, SlabSpace
from dolfinx_stvem.space.thin_cells import fit_to_shapes
from dolfinx_stvem.util.checks import AccuracyWarning, instance_of, warn_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.progress import shows_progress

#: The share of the squared estimate that is marked. The smaller ones serve a last round, when the
#: first would exceed the budget.
_BULKS = (0.6, 0.3, 0.1)

_MOST_ROUNDS = 60

#: The budget of unknowns if the user gives none, so that a hopeless tolerance ends.
_DEFAULT_MAX_DOFS = 20_000_000


def solve_adaptive(
    problem: HeatProblem,
    mesh: PolytopalMesh,
    times: npt.ArrayLike,
    degree: PerCell,
    *,
    tolerance: float | None = None,
    max_dofs: float | None = None,
    scheme: str = "standard",
    time_degree: int | None = None,
    hp: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Solution:
    """Refine in space and in time, each where it is needed. This is collective.

    Each round solves on all slabs.

    Args:
        problem: What to solve.
        mesh: The coarsest mesh. Each slab gets its own refinement of it, with its tags.
        times: The coarsest knots. They remain knots.
        degree: The degree on the coarsest mesh, as for :class:`SlabSpace`.
        tolerance: The loop stops when the total of :func:`estimate` is at most this.
        max_dofs: The loop stops before the unknowns of all slabs exceed this. The default is 20
            million.
        scheme: The scheme, as for :class:`SlabSpace`.
        time_degree: The degree in time of the tensor scheme, which stays as it is.
        hp: Whether to raise the degree, in place of splitting, where the solution is smooth.
        progress: Whether rank 0 reports the rounds. By default it does on a terminal.
        options: ``solver``, ``petsc_options``, ``petsc_options_prefix`` and ``quadrature_degree``,
            as for :func:`march`.

    Returns:
        The solution of the last round. Its ``stopped_by`` says why the loop ended, and its
        ``history`` has the unknowns and the estimate of each round.
    """
    instance_of("problem", problem, HeatProblem)
    if tolerance is None and max_dofs is None:
        raise ValueError("Give a tolerance, max_dofs or both, so that the refinement ends.")
    for name, value in (("tolerance", tolerance), ("max_dofs", max_dofs)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive, not {value}.")
    V = SlabSpace(mesh, degree, scheme=scheme, time_degree=time_degree)
    plan = first_plan(V, checked_times(times).tolist())
    history: list[Round] = []
    shown = shows_progress(mesh.comm, progress)
    conditions = unwrap(problem).conditions
    markers = [item for bc in conditions for item in bc.where or () if callable(item)]
    bulk = _BULKS[0]
    while True:
        spaces = [entry.space for entry in plan]
        knots = [plan[0].t0, *(entry.t1 for entry in plan)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # refinement may be the cure
            solution = solve(problem, spaces, knots, progress=shown, start=None, **options)
        indicators = estimate(problem, solution)
        history.append(Round(solution.num_dofs, indicators.total))
        if shown:
            tqdm.write(f"{solution!r}: estimate {indicators.total:.3g}", file=sys.stderr)
        if indicators.total <= (tolerance or 0):
            return _result(solution, history, "tolerance")
        if bulk < _BULKS[0] or len(history) == _MOST_ROUNDS:
            return _result(solution, history, "max_dofs" if bulk < _BULKS[0] else "limit")
        for bulk in _BULKS:
            marked = dorfler(mesh.comm, indicators.elements, indicators.total, bulk)
            record = unwrap(indicators)
            slabs = slabs_of(solution), record.elements, record.in_time, record.from_pulses, marked
            refinements = list(map(partial(choose_refinement, hp=hp), *slabs))
            finer = next_plan(plan, refinements, markers)
            degree_of_rules = options.get("quadrature_degree")
            counts = [_num_dofs(problem, entry.space, degree_of_rules) for entry in finer]
            if sum(counts) <= (max_dofs or _DEFAULT_MAX_DOFS):
                break
            del finer
        else:
            return _result(solution, history, "max_dofs")
        plan = finer
        del solution, indicators, record, spaces, slabs, finer  # and with them the old meshes


def _result(solution: Solution, history: list[Round], stopped_by: str) -> Solution:
    """Give the warnings that hold for the last round, and return its solution."""
    told: set[str] = set()
    for slab in slabs_of(solution):
        warn_of(slab.doubts, told)
    return Solution(solution.slabs, history, stopped_by)


def _num_dofs(problem: HeatProblem, V: SlabSpace, quadrature_degree: int | None) -> int:
    """Count the unknowns that a solve on a slab will have, with those around thin cells."""
    space = unwrap(V)
    if space.scheme.follows_shape:
        space = fit_to_shapes(space, Medium(unwrap(problem), Sampling(space, quadrature_degree)))
    return space.num_dofs
