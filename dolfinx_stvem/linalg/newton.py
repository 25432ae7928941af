"""Newton's method by PETSc's SNES, for equations that work on NumPy arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.forcing import ForcingTerm, InexactForcingTerm
from dolfinx_stvem.linalg.newton_steps import (
    FULL_TOLERANCE,
    ROUND_OFF,
    Callbacks,
    Derivative,
    NewtonState,
    NonlinearSystem,
    Point,
)
from dolfinx_stvem.linalg.options import LARGE_RESIDUAL, Options, petsc_message
from dolfinx_stvem.linalg.shell import Operator, Shell
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import one_of, warn
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # the steps come damped
    "snes_rtol": FULL_TOLERANCE,
    "snes_atol": 1e-300,
    "snes_stol": 1e-14,
    "snes_max_it": 100,
    "snes_max_linear_solve_fail": 10**6,  # an inexact step is still a step
    "snes_ksp_type": "fgmres",
    "snes_ksp_max_it": 30,
}

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.isupper()}


class NewtonResult(NamedTuple, Generic[Point, Derivative]):
    """The end of a solve.

    Attributes:
        point: The solution, or after a failure the last point at which the equations had a value.
        derivative: The derivative of the last step, or None if the guess was good enough.
        correction: If the solve has ended early, an estimate of what the point lacks.
        remaining: The norm of the point's residual, as a share of the reference.
        tolerance: The relative error that was allowed.
        steps: The number of Newton steps.
        failure: PETSc's reason for a failure, or ``""``.
        error: The last error that the equations have raised, if there is one.
    """

    point: Point
    derivative: Derivative | None
    correction: Floats | None
    remaining: float
    tolerance: float
    steps: int
    failure: str
    error: Exception | None


class Newton:
    """A SNES with a Krylov method of its own. All methods are collective; :meth:`destroy` is last.

    Args:
        comm: The ranks.
        size: The number of this rank's unknowns.
        options: The user's options for the SNES.
        recoverable: The errors of the equations that shorten a step, and those of a derivative that
            count as a failure. Others are passed on.
        linear: Whether the equations are linear, so that one accurate step can solve them.
    """

    def __init__(
        self,
        comm: Comm,
        size: int,
        options: Options,
        recoverable: tuple[type[Exception], ...],
        linear: bool = False,
    ) -> None:
        one_of("snes_type", options.given("snes_type") or "newtonls", ("newtonls", "ksponly"))
        self._recoverable = recoverable
        self._comm = comm.Dup()
        self._options = options
        self._warned = False
        #: A body that comes to rest may end at an absolute tolerance that is small against this.
        self._largest_reference = 0.0
        self._shell = shell = Shell()
        self._matrix = PETSc.Mat().createPython(((size, None),) * 2, shell, comm=self._comm)
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(self._comm)
        snes.setOptionsPrefix(options.prefix)
        self._ksp = snes.getKSP()
        self._ksp.setOptionsPrefix(options.prefix + "snes_")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(shell)
        fixed_forcing = any(map(options.given, ("snes_ksp_rtol", "snes_ksp_ew")))
        forcing = None if fixed_forcing else ForcingTerm() if linear else InexactForcingTerm()
        fits_tolerance = not options.names("snes_rtol", "snes_atol")
        self._callbacks = callbacks = Callbacks(comm, shell, recoverable, forcing, fits_tolerance)
        snes.setFunction(callbacks.function, self._b)
        snes.setJacobian(callbacks.jacobian, self._matrix)
        with _blaming(options), options.applied(_DEFAULTS):
            snes.setFromOptions()
            self._unread = options.unused(comm)
        #: The tolerance of the last solve, which the first step of the next one aims at.
        self._last_tolerance = snes.getTolerances()[0]
        snes.setConvergenceTest(callbacks.convergence_test)
        snes.setLineSearchPreCheck(callbacks.damp)

    @property
    def tolerance(self) -> float:
        """The factor by which a solve reduces the residual, unless the user ends it otherwise."""
        if self._options.given("snes_atol") or self._snes.getType() == "ksponly":
            return 1.0
        return float(self._snes.getTolerances()[0])

    def solve(
        self,
        system: NonlinearSystem[Point, Derivative],
        x: Floats,
        point: Point,
        reference: float,
        settle: bool = False,
    ) -> NewtonResult[Point, Derivative]:
        """Solve some equations.

        Args:
            system: The equations.
            x: The first guess.
            point: The equations, evaluated at the guess.
            reference: The norm that the tolerance is relative to.
            settle: Whether to go on until the steps are small too. This is for equations whose
                derivative may vanish at the root, so that a small residual proves little.
        """
        shell = self._shell
        state = NewtonState(system, x, point, reference, settle, self._last_tolerance)
        self._x.array[:] = x
        serving = shell.serving(state.multiply, system.precondition)
        # Some options are read as late as in the solve.
        options = self._options
        with _blaming(options), serving, self._callbacks.serving(state), options.applied({}):
            self._snes.solve(None, self._x)
            state.broken |= on_any_rank(self._comm, ~np.isfinite(self._callbacks.residual(self._x)))
            unused = self._unread and self._options.unused(self._comm)
        self._last_tolerance = state.tolerance
        fatal = shell.take_error()
        if fatal and not isinstance(fatal, self._recoverable):
            raise fatal
        if unused := [key for key in unused if key in self._unread]:
            raise ValueError(f"PETSc did not use the petsc_options {unused}. Check their spelling.")
        self._unread = []
        reason = self._snes.getConvergedReason()
        if fatal or state.broken:
            reason = _Reason.DIVERGED_LINEAR_SOLVE if fatal else _Reason.DIVERGED_LINE_SEARCH
        failure = "" if reason > 0 else _REASONS[reason]
        steps = self._snes.getIterationNumber()
        tested = reason != _Reason.CONVERGED_ITS
        if not failure and (not tested or options.names("snes_atol", "snes_rtol", "snes_stol")):
            self._warn_of_residual(state, tested)
        return NewtonResult(
            point=state.point,
            derivative=state.derivative,
            correction=state.correction,
            remaining=self._snes.getFunctionNorm() / (reference or 1),
            tolerance=state.tolerance,
            steps=steps,
            failure=failure,
            error=fatal or state.error,
        )

    def solve_linear(
        self, multiply: Operator, precondition: Operator, b: Floats, tolerance: float
    ) -> Floats:
        """Solve a linear system to a relative residual, by the Krylov method of the steps."""
        self._b.array[:] = b
        self._ksp.setOperators(self._matrix)
        if self._callbacks.forcing:
            self._ksp.setTolerances(rtol=tolerance, atol=0)
        with self._shell.serving(multiply, precondition):
            self._ksp.solve(self._b, self._x)
        if error := self._shell.take_error():
            raise error
        return self._x.array_r.copy()

    @property
    def linear_residual(self) -> float:
        """The norm of the residual that :meth:`solve_linear` has left."""
        return float(self._ksp.getResidualNorm())

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for petsc_object in (self._ksp, self._snes, self._matrix, self._x, self._b):
            petsc_object.destroy()
        self._comm.Free()

    def _warn_of_residual(self, state: NewtonState[Any, Any], tested: bool) -> None:
        """Warn once if the user's options have ended a solve early.

        Args:
            state: The state at the end.
            tested: Whether it has met the tolerances, which may be too loose.
        """
        norm = math.sqrt(reduce(self._comm, state.residual @ state.residual))
        relative, absolute, *_ = self._snes.getTolerances()
        self._largest_reference = max(self._largest_reference, state.reference)
        enough = LARGE_RESIDUAL * self._largest_reference
        if not tested:
            enough = min(enough, max(relative * state.reference, absolute))
        if norm > max(enough, state.noise, ROUND_OFF * self._x.norm()) and not self._warned:
            self._warned = True
            warn(
                f"Newton's method has not converged, as it was ended by {self._options}. "
                f"It has left {norm / (state.reference or norm):.1g} of the residual. "
                'Leave these options out, or use smaller tolerances and snes_type="newtonls".'
            )


@contextmanager
def _blaming(options: Options) -> Iterator[None]:
    """Report an error of PETSc as one of the user's options, if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if not options.present:
            raise
        raise options.refusal(petsc_message(error)) from None
