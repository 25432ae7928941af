"""The solve of a linearised slab: static condensation around a PETSc solver on the facets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_stvem.assembly.condensation import CondensedSlab, StaticCondensation
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.element.vem.condensation import RenewedCells
from dolfinx_stvem.linalg.facet_solver import LinearSolution, TrueResidual
from dolfinx_stvem.linalg.unused_options import report_unused
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solver.linear_messages import linear_failure
from dolfinx_stvem.solver.linear_solvers import LinearSolver, PetscSolver, create_solver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.log import log
from dolfinx_stvem.util.parallel import extremes, reduce
from dolfinx_stvem.util.timing import stage

#: Conductivities have a high contrast if they differ by more than this factor.
_HIGH_CONTRAST = 2e3

#: A step below this share of the longest time of diffusion across a cell does not feel a contrast.
_SHORT_STEP = 0.03


class CondensedSolver:
    """A PETSc solver for the facet unknowns, with the elimination of the cell unknowns.

    All methods are collective. :meth:`assemble` must come first, and :meth:`close` last.

    Args:
        problem: The problem.
        space: Its space, whose time modes may be coupled even if they could be decoupled.
        settings: The choices for the solver, which must not be ``"auto"``.

    Attributes:
        settings: The choices for the solver, which name the other one after a change-over.
        inverse_step: The ``1 / τ`` that the matrix holds.
        residual: The size of the true residual of the last solve.
    """

    def __init__(self, problem: DiscreteProblem, space: Discretisation, settings: Settings) -> None:
        self._problem = problem
        self._space = space
        self._medium = medium = problem.medium
        self._comm = space.mesh.comm
        require_communicators(self._comm)
        self.settings = settings
        self._customised = settings.options.present
        self._options_checked = False
        constrained = problem.conditions.always_constrained
        self._solver = self._create_solver()
        self._scale = _matrix_scale(space.mesh, medium)
        #: The facet moments of a rise by one degree, wherever the temperature is not constrained.
        self._one = space.moments.constant & ~constrained.repeat(space.moments.counts)
        #: The heat that each unknown absorbs as it rises, once an iteration has needed it.
        self._absorption: Floats | None = None
        self._condensed: CondensedSlab | None = None
        #: The source of the matrix, as long as a change-over may have to assemble it again.
        self._condensation: StaticCondensation | None = None
        self._new_matrix = True
        self.inverse_step = np.nan
        self.residual = TrueResidual()

    def assemble(self, condensation: StaticCondensation, inverse_step: float) -> None:
        """Set the solver's matrix to the condensed one for a given ``1 / τ``."""
        self._condensed = self._absorption = None
        self._condensation = condensation if self.settings.has_fallback else None
        self._new_matrix = True
        high_contrast = _has_high_contrast(self._space.mesh, self._medium, inverse_step)
        with stage("assembly"), self._solver.assembly(high_contrast) as add:
            self._condensed = condensation.assemble(
                inverse_step, lambda dofs, matrices: add(dofs, self._scale * matrices)
            )
        self.inverse_step = inverse_step

    def solve(
        self,
        right: SlabVector,
        transpose: bool = False,
        renewed: Sequence[RenewedCells | None] = (),
    ) -> tuple[SlabVector, int]:
        """Solve with the matrix or its transpose, for the sum of all ranks' right-hand sides.

        Args:
            right: This rank's share of the right-hand side.
            transpose: Whether to solve with the transpose.
            renewed: For a preconditioner, newer blocks of some cells than the matrix has.

        Returns:
            The solution, which is zero at the fixed unknowns, and the number of iterations.

        Raises:
            ConvergenceError: If PETSc's solver fails.
            ValueError: If PETSc cannot work with the user's options.
        """
        assert self._condensed is not None
        condensed = self._condensed.with_cells(renewed) if renewed else self._condensed
        with stage("condensation"):
            reduced = condensed.reduce(right, transpose)
        on_facets = self._scale * reduced.facets
        outcome = self._solve_on_facets(on_facets, transpose)
        facets, self.residual = outcome.x, outcome.residual
        solver = self._solver
        balances_heat = not (transpose or self.settings.preconditions)
        if balances_heat and isinstance(solver, PetscSolver) and solver.iterates:
            facets += self._missing_rise(solver, on_facets, facets) * self._one
        cells = self._space.zeros()
        with stage("condensation"):
            condensed.recover(reduced, facets, cells, transpose)
        return SlabVector(cells, facets), outcome.iterations

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.destroy()

    @stage("assembly")
    def _create_solver(self) -> LinearSolver:
        problem = self._problem
        fixed = problem.conditions.fixed
        return create_solver(self._space, self._medium, fixed, self.settings, problem.symmetric)

    def _solve_on_facets(self, right: Floats, transpose: bool) -> LinearSolution:
        """Solve the condensed system, with the other solver if need be and if that is allowed."""
        settings = self.settings
        outcome = self._solver.solve(right, transpose)
        if not (self._options_checked or outcome.refused):
            self._options_checked = True
            unused = self._solver.unused_options
            report_unused(self._comm, settings.options, unused, settings.solver)
        # If our own factorisation runs and fails, the matrix is singular for any solver.
        conclusive = settings.solver == "direct" and not self._customised
        if not outcome.failure:
            if settings.change_over:
                settings.change_over.record(outcome.iterations, self._new_matrix)
            self._new_matrix = False
            self._condensation = None if conclusive else self._condensation
            return outcome
        if self._condensation is not None and (outcome.refused or not conclusive):
            self._change_solver(self._condensation, outcome)
            return self._solve_on_facets(right, transpose)
        symmetric = self._problem.symmetric and self._space.symmetric
        raise linear_failure(outcome, settings, symmetric, steady=not self.inverse_step)

    def _change_solver(self, condensation: StaticCondensation, failed: LinearSolution) -> None:
        """Take the other solver for this matrix and all later ones. Multigrid then is the last."""
        first = self.settings.solver
        other = "multigrid" if first == "direct" else "direct"
        slow = self.settings.change_over and "_IT" in failed.failure
        cause = "for its slow convergence" if slow else f"with {failed.failure}"
        message = 'Changed to solver="%s", since %s stopped %s after %d iterations.'
        log(self._comm, message, other, first, cause, failed.iterations)
        self.settings = replace(
            self.settings, solver=other, has_fallback=other == "direct", change_over=None
        )
        old, self._solver = self._solver, self._create_solver()
        old.destroy()
        self.assemble(condensation, self.inverse_step)

    def _missing_rise(self, solver: PetscSolver, right: Floats, solution: Floats) -> float:
        """Return the uniform rise after which the residual of an iteration holds no heat."""
        if self._absorption is None:
            self._absorption = solver.multiply_transpose(self._one * 1.0)
        sums = [right @ self._one, self._absorption @ solution, self._absorption @ self._one]
        heat_supplied, heat_absorbed, heat_per_degree = reduce(self._comm, sums)
        return (heat_supplied - heat_absorbed) / heat_per_degree if heat_per_degree > 0 else 0.0


def _matrix_scale(mesh: MeshData, medium: Medium) -> float:
    """Return a power of two that brings the entries of the matrix near 1, whatever the units."""
    entries = medium.conductivity.sizes * mesh.cells.measures / mesh.diameters**2
    return 2.0 ** -round(float(reduce(mesh.comm, np.log2(entries).sum())) / mesh.num_cells_global)


def _has_high_contrast(mesh: MeshData, medium: Medium, inverse_step: float) -> bool:
    """Tell whether the conductivity has a large contrast, and the step is long enough to feel it.

    In a very short step all couplings are weak. GAMG would fail to coarsen if it dropped those.
    """
    low, high = extremes(mesh.comm, medium.conductivity.sizes)
    _, diffusion_time = extremes(mesh.comm, mesh.diameters**2 / medium.diffusivities)
    return bool(high > _HIGH_CONTRAST * low and _SHORT_STEP * diffusion_time * inverse_step < 1)
