"""Adaptive iterations, which solve on all slabs, estimate, mark and refine."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np
from tqdm import tqdm

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import choose_refinement, dorfler, spare_levels, splits_at_once
from dolfinx_stvem.adapt.planning import Entry, next_plan
from dolfinx_stvem.analysis.estimate import estimate
from dolfinx_stvem.assembly.joints import fitted
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import HistoryEntry
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.checks import AccuracyWarning, warn_once
from dolfinx_stvem.util.facade import unwrap

#: The shares of the squared estimate that are marked. The first serves far from a tolerance. The
#: last two serve a last iteration, when more would exceed the budget.
_BOLD_BULK = 0.9
_BULK = 0.6
_LAST_BULKS = (0.3, 0.1)

#: The cells that are coarsened may get this share of the squared estimate.
_NEGLIGIBLE = 0.01

_MOST_ITERATIONS = 60

#: The budget of unknowns if the user gives none, so that a hopeless tolerance ends.
DEFAULT_MAX_DOFS = 20_000_000

Result = TypeVar("Result", Solution, SteadyState)


class AdaptiveIterations(Generic[Result]):
    """The iterations of a refinement, of which the first is solved at once. It is collective.

    Args:
        problem: What to solve.
        solve: A function that solves the problem on a plan.
        plan: The first plan.
        shown: Whether this rank reports the iterations.

    Attributes:
        result: The solution of the last iteration.
        history: All iterations so far.
    """

    def __init__(
        self,
        problem: HeatProblem,
        solve: Callable[[list[Entry]], Result],
        plan: list[Entry],
        shown: bool,
    ) -> None:
        self._problem = problem
        self._solve: Callable[[list[Entry]], Result] = solve
        self._shown = shown
        self.history: list[HistoryEntry] = []
        self._run(plan)

    def refine(
        self,
        hierarchy: Hierarchy,
        settings: Settings,
        tolerance: float | None,
        max_dofs: float | None,
        hp: bool = False,
    ) -> str:
        """Run iterations up to a tolerance or a budget, and return what has stopped them."""
        last = False
        while self._indicators.total > (tolerance or 0):
            if last or len(self.history) == _MOST_ITERATIONS:
                return "max_dofs" if last else "limit"
            excess = (self._indicators.total / tolerance) ** 2 if tolerance else 1
            far = (1 - _BOLD_BULK) * excess > 1
            for bulk in (_BOLD_BULK, _BULK, *_LAST_BULKS)[0 if far else 1 :]:
                plan = self._next_plan(hierarchy, bulk, excess if bulk == _BOLD_BULK else 1, hp)
                if self._num_dofs(plan, settings) <= (max_dofs or DEFAULT_MAX_DOFS):
                    break
            else:
                return "max_dofs"
            if plan == self._plan:  # the cells and the steps are as small as round-off allows
                return "limit"
            last = bulk in _LAST_BULKS
            del self.result, self._indicators
            self._run(plan)
        return "tolerance"

    def _run(self, plan: list[Entry]) -> None:
        self._plan: list[Entry] = plan
        with without_accuracy_warnings():
            self.result: Result = self._solve(plan)
        self._indicators = estimate(self._problem, self.result)
        self.history.append(HistoryEntry(self.result.num_dofs, self._indicators.total))
        if self._shown:
            tqdm.write(f"{self.result!r}: estimate {self._indicators.total:.3g}", file=sys.stderr)

    def _next_plan(self, hierarchy: Hierarchy, bulk: float, excess: float, hp: bool) -> list[Entry]:
        mesh = unwrap(self._plan[0].space.mesh)
        comm = mesh.comm
        squares = unwrap(self._indicators).squares
        total = self._indicators.total**2
        marked = dorfler(comm, [of_slab.whole for of_slab in squares], total, bulk)
        negligible = _NEGLIGIBLE * total / len(marked)
        refinements = []
        spare = []
        slabs = zip(self._plan, slabs_of(self.result), squares, marked, strict=True)
        for entry, slab, of_slab, flags in slabs:
            refinements.append(choose_refinement(slab, of_slab, flags, hp))
            levels = hierarchy.levels(entry.space.mesh)
            spare.append(spare_levels(slab.space, of_slab.whole, levels, negligible))
        depth = splits_at_once(mesh, np.concatenate(marked), excess)
        return next_plan(hierarchy, self._plan, refinements, spare, depth)

    def _num_dofs(self, plan: list[Entry], settings: Settings) -> int:
        """Count the unknowns that a solve will have, with those at thin cells and contacts."""
        problem = unwrap(self._problem)
        counts: dict[SlabSpace, int] = {}
        for V in dict.fromkeys(entry.space for entry in plan):
            space = unwrap(V).revolved(problem.symmetry)
            space = space.stationary if isinstance(self.result, SteadyState) else space
            if space.scheme.handles_thin_cells or any(bc.inner for bc in problem.conditions):
                quadrature = Quadrature(space, settings.quadrature_degree)
                temperatures = None
                if problem.has_materials:
                    state = next(slabs_of(self.result)).before
                    temperatures = transfer(state.field, state.space, space)[:, 0]
                medium = Medium(problem, quadrature, temperatures, plan[0].t0)
                space = fitted(problem, space, medium)
            counts[V] = space.num_dofs
        return sum(counts[entry.space] for entry in plan)


@contextmanager
def without_accuracy_warnings() -> Iterator[None]:
    """Hold back warnings about accuracy, since refinement may remove their cause."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def give_accuracy_warnings(result: Solution | SteadyState) -> None:
    """Give the warnings about accuracy that hold for a result."""
    warned: set[str] = set()
    for slab in slabs_of(result):
        warn_once(slab.warnings, warned)
