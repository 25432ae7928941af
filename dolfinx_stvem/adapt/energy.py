"""The estimator of the energy error, for adaptive iterations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.iterations import (
    DEFAULT_MAX_DOFS,
    Assessment,
    Proposal,
    RunEstimator,
    Stop,
)
from dolfinx_stvem.adapt.marking import choose_refinement, dorfler, spare_levels, splits_at_once
from dolfinx_stvem.adapt.planning import Entry, next_plan
from dolfinx_stvem.analysis.estimate import estimate
from dolfinx_stvem.analysis.indicators import Squares
from dolfinx_stvem.assembly.joints import fitted
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.facade import unwrap

#: The shares of the squared estimate that are marked. The first serves far from a tolerance. The
#: last two serve a last iteration, when more would exceed the budget.
_BOLD_BULK = 0.9
_BULK = 0.6
_LAST_BULKS = (0.3, 0.1)

#: The cells that are coarsened may get this share of the squared estimate.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class EnergyAssessment(Assessment):
    """An iteration with the squared indicators of each of its slabs."""

    squares: list[Squares]


@dataclass(frozen=True)
class EnergyEstimator(RunEstimator[EnergyAssessment]):
    """The indicators of :func:`estimate`, by which each slab gets a mesh of its own.

    Attributes:
        problem: What to solve.
        solve: A function that solves the problem on a plan.
        hierarchy: The meshes.
        settings: The user's choices for the solver.
        max_dofs: The most unknowns of all slabs, or None for the default.
        hp: Whether degrees may rise.
    """

    problem: HeatProblem
    solve: Callable[[list[Entry]], Solution | SteadyState]
    hierarchy: Hierarchy
    settings: Settings
    max_dofs: float | None
    hp: bool = False

    def assess(self, proposal: Proposal, before: EnergyAssessment | None) -> EnergyAssessment:
        result = self.solve(proposal.plan)
        indicators = estimate(self.problem, result)
        squares = unwrap(indicators).squares
        return EnergyAssessment(proposal.plan, result, indicators.total, True, squares)

    def propose(self, latest: EnergyAssessment, tolerance: float | None) -> Proposal:
        excess = (latest.total / tolerance) ** 2 if tolerance else 1
        far = (1 - _BOLD_BULK) * excess > 1
        for bulk in (_BOLD_BULK, _BULK, *_LAST_BULKS)[0 if far else 1 :]:
            plan = self._next_plan(latest, bulk, excess if bulk == _BOLD_BULK else 1)
            if self._num_dofs(plan, latest.result) <= (self.max_dofs or DEFAULT_MAX_DOFS):
                return Proposal(plan, last="max_dofs" if bulk in _LAST_BULKS else "")
        raise Stop("max_dofs")

    def _next_plan(self, latest: EnergyAssessment, bulk: float, excess: float) -> list[Entry]:
        mesh = unwrap(latest.plan[0].space.mesh)
        total = latest.total**2
        marked = dorfler(mesh.comm, [of_slab.whole for of_slab in latest.squares], total, bulk)
        negligible = _NEGLIGIBLE * total / len(marked)
        refinements = []
        spare = []
        slabs = zip(latest.plan, slabs_of(latest.result), latest.squares, marked, strict=True)
        for entry, slab, of_slab, flags in slabs:
            refinements.append(choose_refinement(slab, of_slab, flags, self.hp))
            levels = self.hierarchy.levels(entry.space.mesh)
            spare.append(spare_levels(slab.space, of_slab.whole, levels, negligible))
        depth = splits_at_once(mesh, np.concatenate(marked), excess)
        return next_plan(self.hierarchy, latest.plan, refinements, spare, depth)

    def _num_dofs(self, plan: list[Entry], earlier: Solution | SteadyState) -> int:
        """Count the unknowns that a solve will have, with those at thin cells and contacts."""
        problem = unwrap(self.problem)
        counts: dict[SlabSpace, int] = {}
        for V in dict.fromkeys(entry.space for entry in plan):
            space = unwrap(V).revolved(problem.symmetry)
            space = space.stationary if isinstance(earlier, SteadyState) else space
            if space.scheme.handles_thin_cells or any(bc.inner for bc in problem.conditions):
                quadrature = Quadrature(space, self.settings.quadrature_degree)
                temperatures = None
                if problem.has_materials:
                    state = next(slabs_of(earlier)).before
                    temperatures = transfer(state.field, state.space, space)[:, 0]
                medium = Medium(problem, quadrature, temperatures, plan[0].t0)
                space = fitted(problem, space, medium).space
            counts[V] = space.num_dofs
        return sum(counts[entry.space] for entry in plan)
