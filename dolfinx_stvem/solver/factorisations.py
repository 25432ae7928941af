"""The assembled solvers of a linear problem, for the lengths of step that it has had."""

from functools import cached_property

from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.fill import factor_size

#: No more than so many PETSc solvers are kept, since each takes up communicators.
_MOST_SOLVERS = 32

#: Their matrices and factors have no more than about so many numbers on a rank.
_MOST_NUMBERS = 3e7

#: A matrix is known by its ``1 / τ``, and by the variant of its condensation.
_Matrix = tuple[float, int]


class Factorisations:
    """A cache of assembled solvers, by the length of the step. Call :meth:`close` last.

    It holds one solver, and more if a step control returns to lengths that it has used before.

    Args:
        problem: The problem.
        settings: The choices for the solvers, which must not be ``"auto"``.
    """

    def __init__(self, problem: DiscreteProblem, settings: Settings) -> None:
        self._problem = problem
        self._settings = settings
        #: The solvers, in the order of their last use.
        self._solvers: list[CondensedSolver] = []
        #: The matrix that each solver holds, those that have been assembled, and those twice so.
        self._matrices: dict[CondensedSolver, _Matrix] = {}
        self._assembled: set[_Matrix] = set()
        self._repeated: set[_Matrix] = set()

    def solver(
        self, condensation: StaticCondensation, inverse_step: float, keep: bool, variant: int = 0
    ) -> CondensedSolver:
        """Return a solver whose matrix holds a step. This is collective.

        Args:
            condensation: The source of the matrix, if it must be assembled.
            inverse_step: ``1 / τ``.
            keep: Whether to keep the matrices of steps that have come back, as far as they fit.
            variant: A number that tells the condensations of the problem apart.
        """
        matrix = inverse_step, variant
        solver = next((s for s in self._solvers if self._matrices.get(s) == matrix), None)
        if solver is None:
            solver = self._spare_solver(keep)
            solver.assemble(condensation, inverse_step)
            self._matrices[solver] = matrix
            (self._repeated if matrix in self._assembled else self._assembled).add(matrix)
        self._solvers.remove(solver)
        self._solvers.append(solver)
        return solver

    def close(self) -> None:
        """Release the PETSc objects."""
        for solver in self._solvers:
            solver.close()

    def _spare_solver(self, keep: bool) -> CondensedSolver:
        """Return a solver whose step has not come back, or else a new one, or else the oldest."""
        solvers = self._solvers
        spare = [solver for solver in solvers if self._matrices.get(solver) not in self._repeated]
        if not solvers or (keep and not spare and len(solvers) + 1 <= self._cache_size):
            settings = solvers[-1].settings if solvers else self._settings  # after any change-over
            solvers.insert(0, CondensedSolver(self._problem, self._problem.space, settings))
        return (spare or solvers)[0]

    @cached_property
    def _cache_size(self) -> float:
        """How many assembled steps fit into the limits. The first use is collective."""
        space = self._problem.space
        triangle = factor_size(space.mesh, space.moments.counts).entries / space.mesh.comm.size
        solvers, numbers = 1, max(space.num_entries) + 2 * triangle
        if space.decouples:
            solvers = space.time_degree // 2 + 1
            numbers *= 2 / (space.time_degree + 1)
        return float(min(_MOST_SOLVERS / solvers, _MOST_NUMBERS / numbers))
