"""The solve of a linear problem on a slab: one condensed solve, refined until the heat balances."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.balance import HeatBalance, imbalance_warnings
from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.equations import Iterate, SlabEquations
from dolfinx_stvem.assembly.linearisation import Linearisation, summed
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solution.result import SolverReport
from dolfinx_stvem.solver.choice import choose_solver, refactorisation_cost
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.costs import Workload
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.factorisations import Factorisations
from dolfinx_stvem.solver.linear_messages import residual_warnings
from dolfinx_stvem.solver.method import Converged, LinearisedSolve
from dolfinx_stvem.solver.nonlinear.newton import NewtonMethod
from dolfinx_stvem.solver.round_off import corrected, round_off_warnings
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.variants import Variants
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank
from dolfinx_stvem.util.timing import stage

#: If the heat is out of balance by this share of what flows, the solution is refined.
_IMBALANCE = 1e-10

#: This share of the stored heat counts as flowing, since its round-off cannot be helped.
_OF_THE_STORED = 0.01

_MOST_REFINEMENTS = 12

#: An iteration solves for a correction to this relative residual.
_OF_A_CORRECTION = 1e-6


class LinearMethod:
    """The :class:`SolutionMethod` of a linear problem.

    Its matrix depends on the step, and on the films that change from slab to slab. If a term
    changes within a slab, no other slab has that matrix, and its time modes do not decouple. Such a
    slab is left to :class:`NewtonMethod`, whose Krylov method gets by with an earlier matrix.

    Args:
        problem: The problem.
        settings: The user's choices.
        steps: The lengths of the slabs to come, or a guess, for the choice of a solver.
    """

    def __init__(self, problem: DiscreteProblem, settings: Settings, steps: Floats) -> None:
        self._problem = problem
        self._create_iteration = partial(NewtonMethod, problem, settings, steps)
        self._iteration: NewtonMethod | None = None
        self._variants = Variants(problem.space.mesh.comm)
        settings = choose_solver(settings, problem, problem.space, Workload.of_steps(steps))
        self.refactorisation_cost = refactorisation_cost(settings, problem.space)
        self._factorisations = Factorisations(problem, settings)
        self._changing = [i for i, term in enumerate(problem.terms) if not term.constant_in_time]
        self._has_fixed = on_any_rank(problem.space.mesh.comm, problem.conditions.fixed)
        self._last: _LinearSystem | None = None
        #: Whether the planned steps come back to a length, as those of a duty cycle do.
        self._steps_return = bool(np.count_nonzero(np.diff(steps)) >= len(np.unique(steps)))

    def solve(self, equations: SlabEquations) -> Converged:
        changing = [equations.terms[i] for i in self._changing]
        if changing and not all(term.constant_in_slab for term in changing):
            return self._solve_by_iteration(equations)
        keep = self._steps_return or equations.context.span.checked
        system = self._system(equations.context, changing, keep)
        solver = system.solver
        right = equations.right_hand_side()
        if self._has_fixed:
            unknowns, iterations = system.solve_counting(right, equations.prescribed())
        else:
            unknowns, iterations = solver.solve(right)
        unfinished = residual_warnings(
            solver.residual, equations.context.offset, solver.settings.options
        )
        iterate, error = equations.at(unknowns), 0.0
        if equations.space.ill_conditioned:
            iterate, error = corrected(iterate, lambda right: solver.solve(right)[0])
        iterate, balance = _refined(iterate, iterate.balance, system)
        warnings = (
            unfinished or round_off_warnings(error) or imbalance_warnings(_imbalance(balance))
        )
        report = SolverReport(iterations, newton_steps=1)
        return Converged(iterate, balance, report, warnings, system)

    def linearise(self, solution: Iterate) -> LinearisedSolve:
        equations = solution.equations
        changing = [equations.terms[i] for i in self._changing]
        if not all(term.constant_in_slab for term in changing):
            return self._iteration_method().linearise(solution)
        system = self._system(equations.context, changing, keep=True)
        return system._replace(linearisation=solution.linearise())

    def close(self) -> None:
        self._factorisations.close()
        if self._iteration:
            self._iteration.close()

    def _system(
        self, context: SlabContext, changing: list[SlabTerm], keep: bool
    ) -> "_LinearSystem":
        """Return the matrix of a slab with its solver.

        Args:
            context: The slab.
            changing: The terms that change in time. Their matrices are likely to come back.
            keep: Whether the length of the step is likely to come back, as under step control.
        """
        step = context.inverse_step
        if self._last and self._last.solver.inverse_step == step and not changing:
            return self._last
        self._last = None
        linearisation = self._problem.linear_part(step)
        linearisation.jacobians.extend(term.jacobian for term in changing)
        blocks = [some for term in changing for some in term.jacobian.facet_blocks()]
        condensation = self._condensation.with_facet_blocks(blocks)
        variant = self._variants.number(blocks) if changing else 0
        solver = self._factorisations.solver(condensation, step, keep or bool(changing), variant)
        self._last = _LinearSystem(linearisation, condensation, solver)
        return self._last

    def _solve_by_iteration(self, equations: SlabEquations) -> Converged:
        """Solve a slab within which a term changes, and balance its heat as that of the others."""
        solution = self._iteration_method().solve(equations)
        iterate, balance = _refined(solution.iterate, solution.balance, solution.linearised)
        warnings = {key: text for key, text in solution.warnings.items() if key != "balance"}
        warnings = {**imbalance_warnings(_imbalance(balance)), **warnings}
        return solution._replace(iterate=iterate, balance=balance, warnings=warnings)

    def _iteration_method(self) -> NewtonMethod:
        self._iteration = self._iteration or self._create_iteration()
        return self._iteration

    @cached_property
    def _condensation(self) -> StaticCondensation:
        problem = self._problem
        problem.quadrature.release()  # its points for masses are needed no more
        with stage("local matrices"):
            return StaticCondensation(problem.linear_part(1.0), problem.batches, problem.symmetric)


class _LinearSystem(NamedTuple):
    """The matrix of a linear slab with its solver, as a :class:`LinearisedSolve`."""

    linearisation: Linearisation
    condensation: StaticCondensation
    solver: CondensedSolver

    def solve(self, right: SlabVector, fixed: Floats, tolerance: float) -> SlabVector:
        return self.solve_counting(right, fixed)[0]

    def solve_transpose(self, right: SlabVector, tolerance: float) -> SlabVector:
        return self.solver.solve(right, transpose=True)[0]

    def solve_counting(self, right: SlabVector, fixed: Floats) -> tuple[SlabVector, int]:
        """Solve for a right-hand side and some fixed values, and count the iterations."""
        self.condensation.lift(fixed, right)
        unknowns, iterations = self.solver.solve(right)
        unknowns.facets += fixed
        return unknowns, iterations


def _refined(
    iterate: Iterate, balance: HeatBalance, system: LinearisedSolve
) -> tuple[Iterate, HeatBalance]:
    """Reduce the round-off error by iterative refinement, while the heat balance improves.

    The corrections are kept apart until the end, since their sum with the unknowns would lose
    the digits that carry the flows through very good conductors.
    """
    equations = iterate.equations
    unknowns = iterate.unknowns
    changes: list[Residual] = []
    for _ in range(_MOST_REFINEMENTS):
        if _imbalance(balance) <= _IMBALANCE:
            break
        right = -iterate.residual - summed(equations.space, changes)
        try:
            change = system.solve(right, np.zeros(len(right.facets)), _OF_A_CORRECTION)
        except ConvergenceError:
            break
        parts = system.linearisation.parts(system.linearisation.chain.apply(change))
        better = iterate.balance_with(changes + parts)
        if not better.missing < balance.missing:
            break
        unknowns = unknowns + change
        changes += parts
        balance = better._replace(flowing=max(balance.flowing, better.flowing))
    return equations.at(unknowns) if changes else iterate, balance


def _imbalance(balance: HeatBalance) -> float:
    """Return the share of the flowing heat that goes missing."""
    if balance.missing == 0:
        return 0.0
    return balance.missing / (balance.flowing + _OF_THE_STORED * balance.magnitude)
