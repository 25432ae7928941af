"""The steps of Newton's method: when each is damped, and when they end."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.forcing import ForcingTerm
from dolfinx_stvem.linalg.shell import Shell
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

#: A step is halved until its residual is below the largest of the last few. A solve may take so
#: many halvings in all.
_MOST_HALVINGS = 80
_NONMONOTONE_STEPS = 3

#: A smooth error has a tiny residual, which a good step may exceed. So each of the first steps may
#: also leave a residual of this share of its own size.
_TRUST = 0.3
_TRUSTED_STEPS = 20

#: The relative residual of a solve that no correction ends.
FULL_TOLERANCE = 1e-9

#: The loosest linear solves once the residual is small enough, as round-off may hide the imbalance
#: in it; and where the sizes of the steps must show whether the unknowns have settled.
_AFTER_THE_RESIDUAL = 1e-6
_WHILE_SETTLING = 1e-3

#: A residual below this share of the unknowns is round-off.
ROUND_OFF = 4e-15

#: The unknowns have settled within this multiple of the relative tolerance. Steps that shrink more
#: slowly than at this rate are round-off: at a root of multiplicity m, the rate is 1 - 1/m.
_SETTLED = 100
_SLOWEST_RATE = 0.9

_Reason = PETSc.SNES.ConvergedReason

Point = TypeVar("Point")
Derivative = TypeVar("Derivative")


class NonlinearSystem(Protocol[Point, Derivative]):
    """The equations to solve. Arrays have this rank's rows, and all methods are collective.

    A *point* holds the equations evaluated for some unknowns. Its residual should be in the unit of
    the unknowns.

    Attributes:
        correctable: Whether the iteration may end early, since the caller corrects its result.
    """

    correctable: bool

    def tolerance(self, point: Point) -> float:
        """Return the relative error that a solution near a point can afford."""

    def is_small(self, correction: Floats, point: Point, tolerance: float) -> bool:
        """Tell whether a correction of a point is within such a relative error."""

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


class NewtonState(Generic[Point, Derivative]):
    """The progress of one solve.

    Attributes:
        tolerance: The relative residual from which a correction may end the solve.
        correction: What the last point lacks, once that is small enough to end the solve.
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
        tolerance: float,
    ) -> None:
        self.tolerance = tolerance
        self.correction: Floats | None = None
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

    def is_converging(self) -> bool:
        """Tell whether the last residual is above round-off, and clearly the least so far."""
        *earlier, last = self.norms
        return self.noise < last < _SLOWEST_RATE * min(earlier, default=math.inf)

    def multiply(self, x: Floats) -> Floats:
        """Apply the derivative of the current step."""
        if self.derivative is None:  # the user's options let the SNES keep an earlier Jacobian
            self.linearise(1.0)
        assert self.derivative is not None
        return self.system.multiply(self.derivative, x)


class Callbacks:
    """The functions that the SNES calls.

    Args:
        comm: The ranks.
        shell: The context of the SNES's matrix.
        recoverable: The errors of the equations that shorten a step.
        forcing: The attribute of that name.
        fits_tolerance: Whether the equations choose the tolerance, as the user has given none.

    Attributes:
        forcing: The choice of the tolerances of the linear solves, or None if they are the user's.
    """

    _state: NewtonState[Any, Any]

    def __init__(
        self,
        comm: Comm,
        shell: Shell,
        recoverable: tuple[type[Exception], ...],
        forcing: ForcingTerm | None,
        fits_tolerance: bool,
    ) -> None:
        self._fits_tolerance = fits_tolerance
        self._comm = comm
        self._recoverable = recoverable
        self._shell = shell
        self.forcing = forcing

    @contextmanager
    def serving(self, state: NewtonState[Any, Any]) -> Iterator[None]:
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
        state = self._state
        reached = self._norm(self.residual(x)) / (state.reference or 1)
        self._shell.guarded(state.linearise, reached)
        if self.forcing:
            relative = self.forcing(state.tolerance, reached, len(state.step_norms))
            if math.isfinite(state.imbalance):
                relative = min(relative, _AFTER_THE_RESIDUAL)
            elif state.settle:
                relative = min(relative, _WHILE_SETTLING)
            snes.getKSP().setTolerances(rtol=relative, atol=0)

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
        if self.forcing:
            self.forcing.record([n / (state.reference or 1) for n in state.norms])
        state.step_norms += [step] if steps else []
        if state.system.correctable:
            if steps:
                self._shell.guarded(self._find_correction, norm)
            if state.correction is not None:
                return int(_Reason.CONVERGED_FNORM_RELATIVE)
            relative = min(relative, FULL_TOLERANCE)
        magnitude = max(size, state.system.magnitude(state.point))
        state.noise = ROUND_OFF * magnitude
        reason = _Reason.CONVERGED_ITERATING
        if norm <= relative * state.reference:
            reason = _Reason.CONVERGED_FNORM_RELATIVE
        elif norm <= max(absolute, state.noise):
            reason = _Reason.CONVERGED_FNORM_ABS
        elif steps and 0 < step <= least_step * size and not state.damped:
            reason = _Reason.CONVERGED_SNORM_RELATIVE
        if reason > 0:
            before, state.imbalance = state.imbalance, state.system.imbalance(state.point)
            progress = state.imbalance < before / 2 or (
                state.is_converging() and steps < most_steps
            )
            balancing = relative < state.imbalance and progress
            moving = state.settle and state.remaining_distance() > _SETTLED * relative * magnitude
            if norm <= absolute or not (balancing or (moving and steps < most_steps)):
                return int(reason)
        return int(_Reason.DIVERGED_MAX_IT if steps >= most_steps else _Reason.CONVERGED_ITERATING)

    def _find_correction(self, norm: float) -> None:
        """Keep the preconditioned residual, if both it and the residual meet the tolerance.

        A small residual alone would prove little, since that of a smooth error is tiny.
        """
        state, system = self._state, self._state.system
        if self._fits_tolerance:
            state.tolerance = max(system.tolerance(state.point), FULL_TOLERANCE)
        if FULL_TOLERANCE * state.reference < norm <= state.tolerance * state.reference:
            correction = -system.precondition(state.residual)
            if system.is_small(correction, state.point, state.tolerance):
                state.correction = correction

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
