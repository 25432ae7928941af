"""The condensed system of a slab, and the PETSc solver on it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.equations.local import Contribution
from dolfinx_stvem.linalg import multigrid
from dolfinx_stvem.linalg.direct import dissection
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.choice import direct_options
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import collective, reduce
from dolfinx_stvem.util.timing import stage

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class ConvergenceError(RuntimeError):
    """The linear solver failed on a slab.

    Attributes:
        solution: If :func:`solve` raised this, the slabs before that one; else None.
    """

    solution: Solution | None = None


class LinearSolver:
    """Owns the PETSc objects of one space. Call :meth:`destroy` on all ranks when done.

    Args:
        space: The space.
        fixed: Whether each facet unknown is given by a Dirichlet condition.
        constant: The facet moments of the function 1.
        settings: The user's choices; the solver is ``"direct"`` or ``"multigrid"``.
    """

    def __init__(self, space: SlabSpace, fixed: Bools, constant: Bools, settings: Settings) -> None:
        self._settings = settings
        self._space = space
        self._dofmap = space._dofmap()
        # PETSc duplicates a communicator whenever a rank has no object on it. On a shared one, an
        # object that lingers on one rank after an error would make the others wait for ever.
        self._comm = space.mesh.comm.Dup()
        iterative = settings.solver == "multigrid"
        self._defaults = {} if iterative else direct_options(space, settings)
        self._defaults["ksp_rtol"] = settings.tolerance
        if iterative and settings.given("ksp_type") != "preonly":
            self._defaults |= multigrid.GUESS
        # Most of PETSc's preconditioners and factorisation packages need the unblocked format.
        foreign = settings.given("pc_type") not in ("", "lu", "mg")
        foreign |= settings.given("pc_factor_mat_solver_type") not in ("", "petsc", "mumps")
        order = None
        if self._defaults.get("pc_factor_mat_ordering_type") == "natural":
            order = space._moments.of_facets(dissection(space)).values
        self._matrix = FacetMatrix(
            self._comm, self._dofmap, fixed, "aij" if foreign else "baij", order
        )
        #: The unknown in each row of this rank.
        self._rows = slice(self._dofmap.num_owned) if order is None else order
        self._free = ~fixed[self._rows]
        self._one = self._free * constant[self._rows] * 1.0
        self._x, self._b = self._matrix.mat.createVecs()
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(settings.prefix)
        self._ksp.setOperators(self._matrix.mat)
        self._coarse = (
            multigrid.CoarseLevel(self._comm, space, self._dofmap, fixed) if iterative else None
        )
        self._configured = self._fresh = False

    def assemble(self, contributions: Iterable[Contribution], medium: Medium, step: float) -> None:
        """Fill the matrix for a step length."""
        mesh = self._space.mesh
        entries = medium.conductivity.sizes * mesh._cells.measures / mesh._diameters**2
        # This brings the entries near 1, whatever the units.
        typical = float(reduce(mesh.comm, np.log2(entries).sum())) / mesh.num_cells_global
        scale = 2.0 ** -round(typical)
        if self._coarse:
            self._defaults |= multigrid.options(self._space, medium, step)
        levels = [self._matrix, *([self._coarse.matrix] if self._coarse else [])]
        for level in levels:
            level.clear()
        with collective(self._comm):
            for dofs, matrices in contributions:
                scaled = scale * matrices
                self._matrix.add(dofs, scaled)
                if self._coarse:
                    self._coarse.add(dofs, scaled)
        for level in levels:
            level.mat.assemble()
        self._b.array[:] = self._one
        self._matrix.mat.multTranspose(self._b, self._x)
        self._column_sums = self._x.array.copy()
        self._scale = scale
        self._fresh = True

    def solve(self, load: Floats) -> tuple[Floats, int]:
        """The free unknowns for this rank's share of a load, and the number of iterations."""
        halo = self._dofmap.halo
        self._b.array[:] = halo.add(load)[self._rows] * self._free * self._scale
        # Parts of a preconditioner read their options as late as in its first application.
        with self._settings.applied(self._defaults) if self._fresh else nullcontext():
            try:
                self._run()
            except PETSc.Error as error:
                error.add_note("PETSc failed. Check the petsc_options, or try another solver.")
                raise
        x = self._x.array_r
        iterations = self._ksp.getIterationNumber()
        sums = self._comm.allreduce(
            np.array(
                [self._one @ self._b.array_r, self._column_sums @ x, self._column_sums @ self._one]
            )
        )
        if fault := self._fault(finite=bool(np.isfinite(sums).all())):
            raise ConvergenceError(
                f"the linear solver stopped with {fault} after {iterations} iterations. Try "
                'solver="direct" or "multigrid", other petsc_options such as a larger ksp_max_it, '
                "or a shorter step"
            )
        unknowns = np.zeros(len(load))
        unknowns[self._rows] = x * self._free
        if self._ksp.getType() != "preonly" and sums[2] > 0:
            # The residual that an iteration leaves shall hold no heat.
            unknowns[self._rows] += (sums[0] - sums[1]) / sums[2] * self._one
        return halo.share(unknowns), iterations

    def _fault(self, finite: bool) -> str:
        """What is wrong with the last solve, if anything."""
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not finite:
            return _REASONS[reason] if reason < 0 else "NaN"
        if self._ksp.getType() == "preonly" and self._ksp.getPC().getType() != "lu":
            residual = self._b.duplicate()  # PETSc calls any single application converged
            self._matrix.mat.mult(self._x, residual)
            residual.axpy(-1, self._b)
            large = residual.norm() > 1e-8 * self._b.norm()
            residual.destroy()
            return "a large residual" if large else ""
        return ""

    def _run(self) -> None:
        if not self._configured:
            self._ksp.setFromOptions()
            if self._coarse and self._ksp.getPC().getType() == "mg":
                self._coarse.attach(self._ksp.getPC())
        if self._fresh:
            with stage("solver set-up"):
                self._ksp.setUp()
        with stage("linear solve"):
            self._ksp.solve(self._b, self._x)
        if not self._configured:
            self._settings.check_used(self._comm)
        self._configured = True
        self._fresh = False

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for owned in (self._ksp, self._x, self._b, self._matrix.mat, self._coarse):
            if owned is not None:
                owned.destroy()
        self._comm.Free()
