"""What all solvers for facet unknowns share: a matrix, a PETSc KSP, and a check of its result."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.complex_matrix import ComplexMatrix
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import SINGLE_APPLICATION, Options, petsc_message
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, collective, on_any_rank, reduce
from dolfinx_stvem.util.timing import stage

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}

#: The true residual may exceed the tolerance by this factor, if the iteration has measured another.
_SLACK = 100

#: It adds matrices ``(n, r, r)`` at the unknowns ``(n, r)`` that they couple. One may serve all.
Adder = Callable[[Ints, Array], None]

#: It makes the matrix of a solver, on the solver's communicator.
MatrixMaker = Callable[[Comm], FacetMatrix | ComplexMatrix]

#: Smaller entries of a right-hand side count as 0, since their products would underflow in PETSc.
_NEGLIGIBLE = np.finfo(float).tiny ** (1 / 3)

#: PETSc hangs or crashes in these preconditioners if a rank has no rows.
_NEEDS_ROWS = re.compile(r"(^|,)(eisenstat|tfs)(,|$)")

#: A residual is measured against the right-hand side, and against this share of the solution, which
#: can be far larger.
_OF_THE_SOLUTION = 0.01


class TrueResidual(NamedTuple):
    """The size of the residual that a solve has left. It is 0 if it has not been checked.

    Attributes:
        absolute: Its norm after each row has been divided by its diagonal, so a temperature.
        relative: The same, relative to the largest system that the solver has had, so that a small
            correction or a body that comes to rest has a small one.
    """

    absolute: float = 0.0
    relative: float = 0.0


class LinearSolution(NamedTuple):
    """The result of a linear solve.

    Attributes:
        x: The unknowns of this rank, ghosts included. The fixed ones are zero.
        iterations: The number of iterations.
        failure: What went wrong, on all ranks, or ``""``.
        refused: Whether PETSc could not run the solver at all, for its options or for memory.
        residual: The size of the true residual.
    """

    x: Array
    iterations: int
    failure: str
    refused: bool = False
    residual: TrueResidual = TrueResidual()


class _Norms(NamedTuple):
    """The norms of a solve's true residual, of its right-hand side, and of its solution."""

    residual: float
    right: float
    solution: float


class FacetSolver:
    """A linear solver. All methods are collective, and :meth:`destroy` must come last.

    Vectors have one entry for each unknown of the rank, ghosts included.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        defaults: The options that hold where the user gives none.
        create_matrix: It makes the matrix.
        order: On one rank, the blocks of unknowns that the matrix holds, in its order.
        symmetric: Whether the solver needs a symmetric matrix, and may read only one triangle.

    Attributes:
        symmetric: Whether the solver needs a symmetric matrix.
        takes_complex: Whether the contributions to the matrix are complex, with one row for two.
        checks_residual: Whether a large true residual is a failure.
        iterates: After the first solve, whether a solve ends at a tolerance and leaves a residual.
        unused_options: After the first solve, the user's options that it has not read.
    """

    def __init__(
        self,
        dofmap: DofMap,
        fixed: Bools,
        options: Options,
        defaults: dict[str, Any],
        create_matrix: MatrixMaker,
        order: Ints | None = None,
        symmetric: bool = False,
    ) -> None:
        self._halo = dofmap.halo
        self._options = options
        self._defaults = defaults | {"ksp_diagonal_scale_fix": True}  # the matrix is used again
        # PETSc duplicates a communicator whenever a rank has no object on it. On a shared one, an
        # object that lingers on one rank after an error would make the others wait for ever.
        self._comm = dofmap.comm.Dup()
        self.symmetric = symmetric
        matrix = create_matrix(self._comm)
        self.takes_complex = isinstance(matrix, ComplexMatrix)
        if symmetric:
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if any(options.given(name) == "positive_definite" for name in options.names("")):
            matrix.stored.setOption(PETSc.Mat.Option.USE_INODES, False)  # their LU cannot shift
        #: The matrices that contributions go into. The first is that of the system.
        self._matrices = [matrix]
        #: The unknown in each row that this rank owns.
        self._rows: Ints | slice = slice(dofmap.num_owned)
        if order is not None:
            self._rows = np.arange(dofmap.num_owned).reshape(-1, dofmap.block_size)[order].ravel()
        self._fixed = np.flatnonzero(fixed)
        self._size = len(fixed)
        self._fixed_rows = np.flatnonzero(fixed[self._rows])
        self._mat = matrix.mat
        self._x, self._b = self._mat.createVecs()
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(self._mat)
        self._pc = self._ksp.getPC()
        self._configured = self._fresh = False
        self._customised = options.present
        self._largest_size = float(_NEGLIGIBLE)
        self.unused_options: list[str] = []
        self.checks_residual = True
        self.iterates = True

    @contextmanager
    def assembly(self, high_contrast: bool) -> Iterator[Adder]:
        """Assemble the matrix from what the block passes to a function. It must not communicate.

        Args:
            high_contrast: Whether the couplings jump by orders of magnitude from place to place.
        """

        def add(dofs: Ints, values: Array) -> None:
            for matrix in self._matrices:
                matrix.add(dofs, values)

        for matrix in self._matrices:
            matrix.clear()
        with collective(self._comm):
            yield add
        for matrix in self._matrices:
            matrix.assemble()
        self._fresh = True

    def multiply_transpose(self, x: Floats) -> Floats:
        """Return the transposed matrix times a vector, in the owned entries only."""
        x = x.copy()
        x[self._fixed] = 0
        self._b.setArray(x[self._rows])
        self._mat.multTranspose(self._b, self._x)
        return self._result()

    def solve(self, b: Floats, transpose: bool = False) -> LinearSolution:
        """Solve with the matrix or its transpose, for the sum of all ranks' right-hand sides."""
        rows = self._halo.add(b)[self._rows].copy()
        rows[np.abs(rows) < _NEGLIGIBLE] = rows[self._fixed_rows] = 0.0
        self._b.setArray(rows)
        transpose &= not self.symmetric
        try:
            (self._set_up_and_run if self._fresh else self._run)(transpose)
            reason = self._ksp.getConvergedReason()
            if reason < 0 and self._lacks_memory():
                return LinearSolution(0 * b, 0, "too little memory for the factors", refused=True)
            if reason < 0:
                failure, residual = _REASONS[reason], TrueResidual()
            else:
                failure, residual = self._judge(transpose)
        except _PetscError as error:  # once the options have worked, the matrix is to blame
            return LinearSolution(0 * b, 0, str(error), refused=not self._configured)
        x = self._halo.share(self._result())
        return LinearSolution(x, self._ksp.getIterationNumber(), failure, residual=residual)

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for petsc_object in (self._pc, self._ksp, self._x, self._b, *self._matrices):
            petsc_object.destroy()
        self._comm.Free()

    def _configure(self) -> None:
        """Set the KSP up from PETSc's database, before its first solve."""
        self._ksp.setFromOptions()

    def _set_up_and_run(self, transpose: bool) -> None:
        """Solve with a new matrix, after as much set-up as it and the options need."""
        # Parts of a preconditioner read their options as late as in its first application.
        with self._options.applied(self._defaults):
            if not self._configured:
                self._require_rows()
                self._guarded(self._configure)
                self.iterates = self._ksp.getType() not in SINGLE_APPLICATION
            with stage("solver set-up"):
                self._guarded(self._ksp.setUp)
                self._factorise(self._pc)
            self._run(transpose)
            if not self._configured:
                self.unused_options = self._options.unused(self._comm)
        self._configured = True
        self._fresh = False

    def _run(self, transpose: bool) -> None:
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        try:
            with stage("linear solve"):
                self._guarded(solve, self._b, self._x)
        except _PetscError:
            self._ksp.incRef()  # it may hold borrowed arrays, and destroying those would crash
            raise

    def _require_rows(self) -> None:
        """Refuse a preconditioner that needs rows on every rank, where a rank may have none."""
        options = self._options
        names = [name for name in options.names("") if _NEEDS_ROWS.search(options.given(name))]
        if not names or self._comm.size == 1:
            return
        # Each "mg_" in a name leads into a multigrid method. Only our own keeps all ranks at work.
        own_depth = 1 if self._defaults.get("pc_type") == "mg" else 0
        gathered = any(name.count("mg_") > own_depth for name in names)
        empty = [matrix.mat.getLocalSize()[0] == 0 for matrix in self._matrices]
        if gathered or on_any_rank(self._comm, empty):
            cause = "a coarse level of GAMG can leave" if gathered else "this mesh leaves"
            raise _PetscError(
                f'"{options.given(names[0])}" needs unknowns on every rank, but {cause} a rank '
                "without any"
            )

    def _factorise(self, pc: PETSc.PC) -> None:
        """Set up a preconditioner and those within it, which PETSc would leave to their use."""
        self._guarded(pc.setUp)
        self._guarded(pc.setUpOnBlocks)
        if pc.getType() in ("mg", "gamg"):
            for level in range(pc.getMGLevels()):
                self._factorise(pc.getMGSmoother(level).getPC())

    def _guarded(self, method: Callable[..., object], *arguments: object) -> None:
        """Call PETSc, and raise on all ranks an error that a local preconditioner raises on one.

        PETSc has a communicator of its own, so that its messages do not disturb this.
        """
        with collective(self._comm):
            try:
                method(*arguments)
            except PETSc.Error as error:
                if isinstance(error.__cause__, KeyboardInterrupt | MemoryError):
                    raise error.__cause__ from None  # from Python code that PETSc has called
                raise _PetscError(petsc_message(error)) from None

    def _lacks_memory(self) -> bool:
        """Tell whether the last solve has failed because a factorisation ran out of memory."""
        reason = self._pc.getFailedReason()
        return on_any_rank(self._comm, reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)

    def _result(self) -> Floats:
        """Return the solution vector in the order of the unknowns, with zeros in the ghosts."""
        x = np.zeros(self._size)
        x[self._rows] = self._x.array_r
        x[self._fixed] = 0
        return x

    def _judge(self, transpose: bool) -> tuple[str, TrueResidual]:
        """Return the ``failure`` and the ``residual`` of a solve that PETSc has accepted."""
        if not math.isfinite(self._x.sum()):
            return "NaN", TrueResidual()
        trusted = not (self.iterates or self._customised)  # our own factorisations
        if trusted or not self.checks_residual:
            return "", TrueResidual()
        norms = self._norms(transpose)
        size = norms.right + _OF_THE_SOLUTION * norms.solution
        self._largest_size = max(self._largest_size, size)
        failure = "" if self._meets_tolerances(norms) else "a large residual"
        return failure, TrueResidual(norms.residual, norms.residual / self._largest_size)

    def _norms(self, transpose: bool) -> _Norms:
        """Measure the true residual, whatever PETSc has measured, if anything.

        Each row is divided by its diagonal, so that stiff ones do not hide the others.
        """
        residual = self._b.duplicate()
        self._guarded(self._mat.multTranspose if transpose else self._mat.mult, self._x, residual)
        diagonal = self._mat.getDiagonal()
        scale = np.where(diagonal.array_r == 0, 1, diagonal.array_r)
        rows = (
            (self._b.array_r - residual.array_r) / scale,
            self._b.array_r / scale,
            self._x.array_r,
        )
        norms = _Norms(*np.sqrt(reduce(self._comm, [row @ row for row in rows])))
        residual.destroy()
        diagonal.destroy()
        return norms

    def _meets_tolerances(self, norms: _Norms) -> bool:
        """Tell whether the true residual is as small as the tolerances of the KSP ask for."""
        misfit, right, solution = norms
        relative, absolute, *_ = self._ksp.getTolerances()
        if "TOL" in _REASONS[self._ksp.getConvergedReason()]:
            return bool(misfit <= _SLACK * (max(relative, 1e-13) * (right + solution) + absolute))
        return bool(misfit <= max(relative, 1e-8) * right + 1e-13 * solution)


class _PetscError(RuntimeError):
    """An error of PETSc, in a form that can be sent to other ranks."""
