"""The condensed Jacobian that preconditions Newton's steps, and the choice of when to renew it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.element.vem.condensation import RenewedCells
from dolfinx_stvem.materials.constitutive import FieldDerivative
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

#: A preconditioner does not serve a step that differs by this factor.
_OTHER_STEP = 1.5

#: A cell is condensed again if the capacity at one of its nodes differs by this factor.
_OTHER_CAPACITY = 10

#: The system on the facets does not serve if the mean capacity of a cell has fallen by this factor.
#: It would leave smooth errors, whose residuals are too small for the iteration to notice.
_MUCH_LESS_CAPACITY = 100

#: A preconditioner that is frozen in time is given up if a new one needs so many applications.
#: That does not count in a long solve, whose steps may be solved to many digits.
_MOST_WHILE_FROZEN = 25

#: It is also given up in a solve of so many steps, since inexact steps can cycle at a front.
_MOST_STEPS_WHILE_FROZEN = 16

#: An iterative solver within the preconditioner stops at this relative residual.
_INNER_TOLERANCE = 1e-5

#: For the choice of a solver, a slab is taken to need so many applications, and a preconditioner to
#: serve so many.
_PER_SLAB = 10
_LIFETIME = 30
_AT_A_FRONT = 10

#: What a new preconditioner costs besides its factorisation, in applications.
_ASSEMBLY = 3


class LaggedPreconditioner:
    """A condensed Jacobian and its solver. All methods are collective; :meth:`close` is last.

    The system on the facets is kept over Newton steps and slabs, until the iterations that its age
    has cost would have paid for a new one. If the space decouples, that system is frozen in time
    and decoupled too, unless this has proved poor.

    Where a front passes, the capacity changes from step to step and within the slab. Those cells
    alone are condensed again in each step, with their time modes coupled. The system on the facets
    feels such a change much less than the cells do.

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
        matrices, slabs = Workload.of_steps(steps)
        lifetime = _AT_A_FRONT if problem.data.has_latent_heat else _LIFETIME
        self._work = Workload(matrices + _PER_SLAB * slabs // lifetime, _PER_SLAB * slabs)
        self.iterations = 0
        #: The applications in this Newton step, in the first after an assembly, and beyond those.
        self._applications = 0
        self._when_fresh: int | None = None
        self._extra_applications = 0
        #: Whether a frozen Jacobian has been poor, and the Newton steps before the last update.
        self._varies_in_time = False
        self._steps = 0
        #: For each material, the ``dH/dθ`` at its nodes with which the facets' system was made.
        self._enthalpy_slopes: Sequence[Floats] = []
        self._renewed: Sequence[RenewedCells | None] = ()
        self._condensation: StaticCondensation | None = None
        self._create(problem.batches)

    def update(self, linearisation: Linearisation, inverse_step: float) -> None:
        """Get ready for a Newton step, and assemble its Jacobian unless the kept one serves."""
        if self._failed:
            self._replace(self._batches)
        if self._when_fresh is None:
            poor = self._batches.space.decouples and self._applications >= _MOST_WHILE_FROZEN
            self._varies_in_time |= poor and self._solve_is_short
            self._when_fresh = self._applications or None
        else:
            self._extra_applications += max(self._applications - self._when_fresh, 0)
        self._choose_coupling(linearisation.chain.earlier_steps)
        self._applications = 0
        cost = _ASSEMBLY + refactorisation_cost(self._solver.settings, self._batches.space) - 1
        if self._extra_applications >= cost or not self._serves(linearisation.chain, inverse_step):
            self._assemble(linearisation, inverse_step)
        self._renewed = ()
        if inverse_step and self._enthalpy_slopes:
            self._renew_cells(linearisation.chain, inverse_step)

    def apply(self, right: SlabVector, transpose: bool = False) -> SlabVector:
        """Solve with the kept Jacobian, or with its transpose."""
        try:
            solution, iterations = self._solver.solve(right, transpose, self._renewed)
        except ConvergenceError:  # multigrid that has failed once would fail with any later matrix
            self._failed = True
            raise
        self._applications += 1
        self.iterations += iterations
        return solution

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.close()

    @property
    def _solve_is_short(self) -> bool:
        """Whether the solve of the last update had taken few steps."""
        return 2 * self._steps < _MOST_STEPS_WHILE_FROZEN

    def _choose_coupling(self, steps: int) -> None:
        """Couple the time modes for good if freezing has been poor, and else while solves are long.

        Args:
            steps: The number of Newton steps that the present solve has taken.
        """
        batches = self._problem.batches
        if not batches.space.decouples:
            return
        coupled = self._batches is not batches
        last_was_short = steps == 0 and self._solve_is_short
        self._steps = steps
        if not coupled and (self._varies_in_time or steps >= _MOST_STEPS_WHILE_FROZEN):
            log(self._comm, "The Jacobian varies within a slab, so its time modes are coupled.")
            self._replace(batches.coupled())
        elif coupled and last_was_short and not self._varies_in_time:
            self._replace(batches)

    def _assemble(self, linearisation: Linearisation, inverse_step: float) -> None:
        symmetric = self._problem.symmetric_terms
        try:
            with stage("condensation"):
                self._condensation = StaticCondensation(
                    linearisation, self._batches, symmetric, self._condensation
                )
            self._solver.assemble(self._condensation, inverse_step)
        except np.linalg.LinAlgError:  # it leaves half a matrix, and a shorter slab may follow
            self._replace(self._batches)
            raise
        chain = linearisation.chain
        self._enthalpy_slopes = chain.enthalpy_slopes
        if self._batches.space.decouples:
            pairs = zip(chain.materials, chain.enthalpy_slopes, strict=True)
            self._enthalpy_slopes = [m.nodes.time.test[:1] @ slopes for m, slopes in pairs]
        self._when_fresh = None
        self._extra_applications = 0

    def _serves(self, chain: FieldDerivative, inverse_step: float) -> bool:
        """Tell whether the facets' system has about this step, and no far larger capacity."""
        assembled = self._solver.inverse_step
        if not assembled / _OTHER_STEP <= inverse_step <= assembled * _OTHER_STEP:
            return False
        slopes = zip(chain.materials, chain.enthalpy_slopes, self._enthalpy_slopes, strict=True)
        excesses = (
            material.nodes.integrator.means((kept - _MUCH_LESS_CAPACITY * new).sum(axis=0))
            for material, new, kept in slopes
        )
        return not (inverse_step and on_any_rank(self._comm, [(e > 0).any() for e in excesses]))

    def _renew_cells(self, chain: FieldDerivative, inverse_step: float) -> None:
        """Condense the cells again in which a node has another capacity than the kept one."""
        changed = np.zeros(self._problem.space.mesh.num_cells, dtype=bool)
        slopes = zip(chain.materials, chain.enthalpy_slopes, self._enthalpy_slopes, strict=True)
        for material, new, kept in slopes:
            ratios = new / kept
            differ = ((ratios > _OTHER_CAPACITY) | (ratios < 1 / _OTHER_CAPACITY)).any(axis=0)
            integrator = material.nodes.integrator
            changed[integrator.ids[integrator.point_members[differ]]] = True
        if on_any_rank(self._comm, changed):
            assert self._condensation is not None
            with stage("condensation"):
                self._renewed = self._condensation.renewed_cells(changed, chain, inverse_step)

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
        self._condensation = None
        self._renewed = ()
        self._failed = False
