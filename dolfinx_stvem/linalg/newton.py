"""Newton's method by PETSc's SNES, for equations that work on NumPy arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.options import LARGE_RESIDUAL, Options, petsc_message
from dolfinx_stvem.linalg.shell import Operator, Shell
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import one_of, warn
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "basic",  # the steps come damped
    "snes_rtol": 1e-9,
    "snes_atol": 1e-300,
    "snes_stol": 1e-14,
    "snes_max_it": 100,
    "snes_max_linear_solve_fail": 10**6,  # an inexact step is still a step
    "snes_ksp_type": "fgmres",
    "snes_ksp_max_it": 30,
}

#: A step is halved until its residual is below the largest of the last few. A solve may take so
#: many halvings in all.
_MOST_HALVINGS = 80
_NONMONOTONE_STEPS = 3

#: A smooth error has a tiny residual, which a good step may exceed. So each of the first steps may
#: also leave a residual of this share of its own size.
_TRUST = 0.3
_TRUSTED_STEPS = 20

#: A residual below this share of the unknowns is round-off.
_ROUND_OFF = 4e-15

#: The unknowns have settled within this multiple of the relative tolerance. Steps that shrink more
#: slowly than at this rate are round-off: at a root of multiplicity m, the rate is 1 - 1/m.
_SETTLED = 100
_SLOWEST_RATE = 0.9

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.isupper()}

Point = TypeVar("Point")
Derivative = TypeVar("Derivative")


class NonlinearSystem(Protocol[Point, Derivative]):
    """The equations to solve. Arrays have this rank's rows, and all methods are collective.

    A *point* holds the equations evaluated for some unknowns. Its residual should be in the unit of
    the unknowns.
    """

    def evaluate(self, x: Floats) -> Point:
        """Evaluate the equations, or raise an error if they have no value there."""

    def residual(self, point: Point) -> Floats:
        """Return the residual at a point."""

    def magnitude(self, point: Point) -> float:
        """Return a norm whose round-off the residual has, however small the unknowns are."""

    def imbalance(self, point: Point) -> float:
        """Return a further relative measure of the residual, which must get small too."""

    def linearise(self, point: Point, previous: Derivative | None, reached: float) -> Derivative:
        """Differentiate at a point, and get the preconditioner ready.

        Args:
            point: The point.
            previous: The derivative of the step that has led there, if there is one.
            reached: The norm of its residual, as a share of the reference.
        """

    def damping_residual(self, point: Point, derivative: Derivative) -> Floats:
        """Return the residual after a step, without any part that shall cause no damping."""

    def multiply(self, derivative: Derivative, x: Floats) -> Floats:
        """Apply a derivative."""

    def precondition(self, b: Floats) -> Floats:
        """Apply an approximation to the inverse of the derivative."""


class NewtonResult(NamedTuple, Generic[Point, Derivative]):
    """The end of a solve.

    Attributes:
        point: The solution, or after a failure the last point at which the equations had a value.
        derivative: The derivative of the last step, or None if the guess was good enough.
        steps: The number of Newton steps.
        failure: PETSc's reason for a failure, or ``""``.
        error: The last error that the equations have raised, if there is one.
    """

    point: Point
    derivative: Derivative | None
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
        forcing = None if fixed_forcing else _exact_forcing if linear else _forcing
        self._callbacks = callbacks = _Callbacks(comm, shell, recoverable, forcing)
        snes.setFunction(callbacks.function, self._b)
        snes.setJacobian(callbacks.jacobian, self._matrix)
        with _blaming(options), options.applied(_DEFAULTS):
            snes.setFromOptions()
            self._unread = options.unused(comm)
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
        state = _NewtonState(system, x, point, reference, settle)
        self._x.array[:] = x
        serving = shell.serving(state.multiply, system.precondition)
        # Some options are read as late as in the solve.
        options = self._options
        with _blaming(options), serving, self._callbacks.serving(state), options.applied({}):
            self._snes.solve(None, self._x)
            state.broken |= on_any_rank(self._comm, ~np.isfinite(self._callbacks.residual(self._x)))
            unused = self._unread and self._options.unused(self._comm)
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
        return NewtonResult(state.point, state.derivative, steps, failure, fatal or state.error)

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

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for petsc_object in (self._ksp, self._snes, self._matrix, self._x, self._b):
            petsc_object.destroy()
        self._comm.Free()

    def _warn_of_residual(self, state: "_NewtonState[Any, Any]", tested: bool) -> None:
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
        if norm > max(enough, state.noise, _ROUND_OFF * self._x.norm()) and not self._warned:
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


class _NewtonState(Generic[Point, Derivative]):
    """The progress of one solve.

    Attributes:
        x: The unknowns at which the equations have last been tried.
        residual: The residual there, which is infinite if they have no value.
        point: The last point at which they had a value.
        derivative: The derivative of the current step.
        norms: The norm of the residual after each step.
        step_norms: The norm of each step.
        imbalance: The imbalance when the residual was last small enough.
        noise: The norm below which a residual is round-off.
        damped: Whether the last step has been shortened.
        halvings: How often steps have been halved in all.
        error: The last error that the evaluation of the equations has raised.
        broken: Whether damping has failed.
    """

    def __init__(
        self,
        system: NonlinearSystem[Point, Derivative],
        x: Floats,
        point: Point,
        reference: float,
        settle: bool,
    ) -> None:
        self.settle = settle
        self.system = system
        self.reference = reference
        self.x = x
        self.point = point
        self.residual = system.residual(point)
        self.derivative: Derivative | None = None
        self.norms: list[float] = []
        self.step_norms: list[float] = []
        self.imbalance = math.inf
        self.noise = 0.0
        self.damped = False
        self.halvings = 0
        self.error: Exception | None = None
        self.broken = False

    def linearise(self, reached: float) -> None:
        """Take the derivative at the last point."""
        self.derivative = self.system.linearise(self.point, self.derivative, reached)

    def remaining_distance(self) -> float:
        """Add up the steps to come, if they shrink as the last has. Without progress, return 0."""
        if len(self.step_norms) < 2:
            return 0.0
        before, last = self.step_norms[-2:]
        return last**2 / (before - last) if last < _SLOWEST_RATE * before else 0.0

    def multiply(self, x: Floats) -> Floats:
        """Apply the derivative of the current step."""
        if self.derivative is None:  # the user's options let the SNES keep an earlier Jacobian
            self.linearise(1.0)
        assert self.derivative is not None
        return self.system.multiply(self.derivative, x)


class _Callbacks:
    """The functions that the SNES calls.

    Attributes:
        forcing: The choice of the tolerances of the linear solves, or None if they are the user's.
    """

    _state: _NewtonState[Any, Any]

    def __init__(
        self,
        comm: Comm,
        shell: Shell,
        recoverable: tuple[type[Exception], ...],
        forcing: Callable[[float, float], float] | None,
    ) -> None:
        self._comm = comm
        self._recoverable = recoverable
        self._shell = shell
        self.forcing = forcing

    @contextmanager
    def serving(self, state: _NewtonState[Any, Any]) -> Iterator[None]:
        """Answer for one solve during a block."""
        self._state = state
        try:
            yield
        finally:
            del self._state

    def function(self, _: Any, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = self.residual(x)

    def residual(self, x: PETSc.Vec) -> Floats:
        """Evaluate the equations, unless that is where they have been tried last."""
        if on_any_rank(self._comm, x.array_r != self._state.x):
            self._evaluate(x.array_r.copy())
        return self._state.residual

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: Any) -> None:
        reached = self._norm(self.residual(x)) / (self._state.reference or 1)
        self._shell.guarded(self._state.linearise, reached)
        if self.forcing:
            snes.getKSP().setTolerances(rtol=self.forcing(snes.getTolerances()[0], reached), atol=0)

    def damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step until the equations have a value at its end, and that is not too large."""
        state = self._state
        recent = max([*state.norms[-_NONMONOTONE_STEPS:], state.noise])
        trust = _TRUST if len(state.norms) <= _TRUSTED_STEPS else 0
        state.damped = False
        while not (state.broken or self._shell.error):
            norm = self._norm(self._evaluate(x.array_r - step.array_r))
            allowed = max(recent, trust * step.norm())
            if norm > allowed and math.isfinite(norm):
                norm = self._norm(state.system.damping_residual(state.point, state.derivative))
            if norm <= allowed:
                break
            step.scale(0.5)
            state.damped = True
            state.halvings += 1
            state.broken = state.halvings > _MOST_HALVINGS
        return state.damped

    def convergence_test(
        self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]
    ) -> int:
        """Test the residual as PETSc does, but go on while the imbalance or the steps fall."""
        state = self._state
        size, step, norm = norms
        relative, absolute, least_step, most_steps = snes.getTolerances()
        if state.broken or self._shell.error or not math.isfinite(norm):
            return int(_Reason.DIVERGED_LINE_SEARCH)
        state.norms.append(norm)
        state.step_norms += [step] if steps else []
        magnitude = max(size, state.system.magnitude(state.point))
        state.noise = _ROUND_OFF * magnitude
        reason = _Reason.CONVERGED_ITERATING
        if norm <= relative * state.reference:
            reason = _Reason.CONVERGED_FNORM_RELATIVE
        elif norm <= max(absolute, state.noise):
            reason = _Reason.CONVERGED_FNORM_ABS
        elif steps and 0 < step <= least_step * size and not state.damped:
            reason = _Reason.CONVERGED_SNORM_RELATIVE
        if reason > 0:
            before, state.imbalance = state.imbalance, state.system.imbalance(state.point)
            balancing = relative < state.imbalance < before / 2
            moving = state.settle and state.remaining_distance() > _SETTLED * relative * magnitude
            if norm <= absolute or not (balancing or (moving and steps < most_steps)):
                return int(reason)
        return int(_Reason.DIVERGED_MAX_IT if steps >= most_steps else _Reason.CONVERGED_ITERATING)

    def _evaluate(self, x: Floats) -> Floats:
        state = self._state
        state.x, state.residual = x, np.full(len(x), np.inf)
        if not on_any_rank(self._comm, not np.isfinite(x).all()):
            try:
                state.point = state.system.evaluate(x)
                state.residual = state.system.residual(state.point)
            except self._recoverable as error:
                state.error = error
            except Exception as error:
                self._shell.error = error
        return state.residual

    def _norm(self, residual: Floats) -> float:
        return math.sqrt(reduce(self._comm, residual @ residual))


def _exact_forcing(tolerance: float, reached: float) -> float:
    """Return the relative tolerance with which one step leaves a hundredth of Newton's."""
    return 0.01 * tolerance / max(reached, tolerance)


def _forcing(tolerance: float, reached: float) -> float:
    """Return the relative tolerance of the linear solve in a Newton step.

    It asks for a third of the digits of Newton's ``tolerance``, or for up to two thirds as the
    steps converge faster. The last step is asked for no more than it needs.
    """
    third = min(max(tolerance, 1e-12) ** (1 / 3), 0.1)
    enough = 0.3 * tolerance / reached if reached > tolerance else 0
    return max(min(reached, third), third**2, enough)
