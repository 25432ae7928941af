"""The condensed Jacobian that preconditions Newton's steps, and the choice of when to renew it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solver.choice import choose_solver, refactorisation_cost
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.costs import Workload
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import on_any_rank
from dolfinx_stvem.util.timing import stage

#: A preconditioner does not serve a step, or a capacity at a node, that differs by these factors.
_OTHER_STEP = 1.5
_OTHER_CAPACITY = 10

#: A preconditioner that is frozen in time is given up if a new one needs so many applications.
_MOST_WHILE_FROZEN = 25

#: An iterative solver within the preconditioner stops at this relative residual.
_INNER_TOLERANCE = 1e-5

#: For the choice of a solver, a slab is taken to need so many applications, and a preconditioner to
#: serve so many.
_PER_SLAB = 10
_LIFETIME = 30
_AT_A_FRONT = 2

#: What a new preconditioner costs besides its factorisation, in applications.
_ASSEMBLY = 3


class LaggedPreconditioner:
    """A condensed Jacobian and its solver. All methods are collective; :meth:`close` is last.

    It is kept over Newton steps and slabs, until the iterations that its age has cost would have
    paid for a new one. If the space decouples, the Jacobian is frozen in time and decoupled too.
    That is a poor guide where a front passes within the slab. So the time modes are coupled if
    there is latent heat, or once the frozen Jacobian has been poor.

    Args:
        problem: The problem.
        settings: The user's choices.
        steps: The lengths of the slabs to come, or a guess, for the choice of a solver.

    Attributes:
        iterations: The number of iterations of the linear solver so far.
    """

    def __init__(self, problem: DiscreteProblem, settings: Settings, steps: Floats) -> None:
        self._problem = problem
        self._settings = settings
        self._comm = problem.space.mesh.comm
        self._has_fronts = problem.data.has_latent_heat
        matrices, slabs = Workload.of_steps(steps)
        lifetime = _AT_A_FRONT if self._has_fronts else _LIFETIME
        self._work = Workload(matrices + _PER_SLAB * slabs // lifetime, _PER_SLAB * slabs)
        self.iterations = 0
        #: The applications in this Newton step, in the first after an assembly, and beyond those.
        self._applications = 0
        self._when_fresh: int | None = None
        self._extra_applications = 0
        self._enthalpy_slopes: Sequence[Floats] = []
        self._create(problem.batches.coupled() if self._has_fronts else problem.batches)

    def update(self, linearisation: Linearisation, inverse_step: float) -> None:
        """Get ready for a Newton step, and assemble its Jacobian unless the kept one serves."""
        if self._failed:
            self._replace(self._batches)
        slopes = linearisation.chain.enthalpy_slopes if inverse_step else []
        fresh = self._when_fresh is None
        if self._when_fresh is None:
            self._when_fresh = self._applications or None
        else:
            self._extra_applications += max(self._applications - self._when_fresh, 0)
        if self._batches.space.decouples:
            steep = any(_differ(at_nodes.min(axis=0), at_nodes.max(axis=0)) for at_nodes in slopes)
            slow = fresh and self._applications >= _MOST_WHILE_FROZEN
            if slow or on_any_rank(self._comm, steep):
                log(self._comm, "The Jacobian varies within a slab, so its time modes are coupled.")
                self._replace(self._batches.coupled())
        self._applications = 0
        cost = _ASSEMBLY + refactorisation_cost(self._solver.settings, self._batches.space) - 1
        if self._extra_applications >= cost or not self._resembles(inverse_step, slopes):
            self._assemble(linearisation, inverse_step)
            self._enthalpy_slopes = slopes

    def apply(self, right: SlabVector, transpose: bool = False) -> SlabVector:
        """Solve with the kept Jacobian, or with its transpose."""
        try:
            solution, iterations = self._solver.solve(right, transpose)
        except ConvergenceError:  # multigrid that has failed once would fail with any later matrix
            self._failed = True
            raise
        self._applications += 1
        self.iterations += iterations
        return solution

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.close()

    def _assemble(self, linearisation: Linearisation, inverse_step: float) -> None:
        symmetric = self._problem.symmetric_terms
        try:
            with stage("condensation"):
                condensation = StaticCondensation(linearisation, self._batches, symmetric)
            self._solver.assemble(condensation, inverse_step)
        except np.linalg.LinAlgError:  # it leaves half a matrix, and a shorter slab may follow
            self._replace(self._batches)
            raise
        self._when_fresh = None
        self._extra_applications = 0

    def _resembles(self, inverse_step: float, slopes: Sequence[Floats]) -> bool:
        """Tell whether the kept Jacobian has been made for about the same step and capacity."""
        assembled = self._solver.inverse_step
        if not assembled / _OTHER_STEP <= inverse_step <= assembled * _OTHER_STEP:
            return False
        return not on_any_rank(self._comm, any(map(_differ, slopes, self._enthalpy_slopes)))

    def _replace(self, batches: CellBatches) -> None:
        old = self._solver
        self._create(batches)
        old.close()

    def _create(self, batches: CellBatches) -> None:
        with stage("local matrices"):
            batches.compute()
        problem, space = self._problem, batches.space
        settings = choose_solver(self._settings, problem, space, self._work, _INNER_TOLERANCE)
        self._solver = CondensedSolver(problem, space, replace(settings, preconditions=True))
        self._batches = batches
        self._failed = False


def _differ(first: Floats, second: Floats) -> bool:
    return bool((np.maximum(first, second) > _OTHER_CAPACITY * np.minimum(first, second)).any())
