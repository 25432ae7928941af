"""A Krylov method, which can stop as soon as it is seen to converge too slowly."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

from dolfinx_stvem.linalg.facet_solver import Adder, FacetSolver, LinearSolution, MatrixMaker
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Floats

_DEFAULTS = {
    "ksp_type": "gmres",
    "ksp_atol": 1e-300,
    "ksp_divtol": 1e300,  # a poor first guess is no failure
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}

#: An iteration starts from the best combination of the last five solutions.
_FIRST_GUESS = {"ksp_guess_type": "pod", "ksp_guess_pod_size": 5}

#: The rate of convergence is not judged on fewer iterations.
_FEWEST_FOR_A_RATE = 3

#: It takes the iterations that a solve has done and those that it will need in all, and tells
#: whether to stop.
StoppingRule = Callable[[int, float], bool]


class KrylovSolver(FacetSolver):
    """GMRES, with the preconditioner that the defaults or the user's options name.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        tolerance: The relative residual at which the iteration ends.
        defaults: The options of the preconditioner that hold where the user gives none.
        create_matrix: It makes the matrix, if that is not to have the plain format.
    """

    def __init__(
        self,
        dofmap: DofMap,
        fixed: Bools,
        options: Options,
        tolerance: float,
        defaults: dict[str, Any] | None = None,
        create_matrix: MatrixMaker | None = None,
    ) -> None:
        defaults = _DEFAULTS | {"ksp_rtol": tolerance} | (defaults or {})
        if not options.single_application:
            defaults |= _FIRST_GUESS
        plain = partial(FacetMatrix, dofmap=dofmap, fixed=fixed, kind="aij")
        super().__init__(dofmap, fixed, options, defaults, create_matrix or plain)
        self._transposed = False

    def stop_when(self, rule: StoppingRule) -> None:
        """Let each solve fail as soon as a rule says so, which must do the same on all ranks."""
        self._ksp.setMonitor(_Forecast(rule))

    @contextmanager
    def assembly(self, high_contrast: bool) -> Iterator[Adder]:
        self._transposed = False
        stored = self._matrices[0].stored
        again = stored.assembled
        with super().assembly(high_contrast) as add:
            yield add
        if again and "baij" in stored.getType():
            # Until the pattern seems to change, SOR keeps the inverses of the old diagonal blocks.
            stored.zeroRows([])

    def multiply_transpose(self, x: Floats) -> Floats:
        self._orient(transpose=False)
        return super().multiply_transpose(x)

    def solve(self, b: Floats, transpose: bool = False) -> LinearSolution:
        self._orient(transpose)
        return super().solve(b)

    def _orient(self, transpose: bool) -> None:
        """Transpose the matrices in place if needed, as PETSc's transposed cycles can crash."""
        if transpose != self._transposed:
            for matrix in self._matrices:
                matrix.transpose()
            self._transposed = transpose
            self._fresh = True


class _Forecast:
    """A monitor of a KSP that extrapolates the residuals, and ends the iteration if a rule says so.

    The rate is that of the later half of the iterations, since the first ones gain the most.
    """

    def __init__(self, rule: StoppingRule) -> None:
        self._rule = rule
        self._norms: list[float] = []

    def __call__(self, ksp: PETSc.KSP, done: int, norm: float) -> None:
        norms = self._norms
        norms[done:] = [norm]
        if done < _FEWEST_FOR_A_RATE or len(norms) <= done or not 0 < norm < math.inf:
            return
        relative, absolute, *_ = ksp.getTolerances()
        # The preconditioned right-hand side, which the tolerance refers to, is about the solution.
        size = max(norms[0], ksp.getSolution().norm())
        remaining = math.log(norm / max(relative * size, absolute, 1e-300))
        rate = math.log(max(norms[done // 2] / norm, 1 + 1e-9)) / (done - done // 2)
        if remaining > 0 and self._rule(done, done + remaining / rate):
            ksp.setTolerances(max_it=done)
