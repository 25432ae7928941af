"""Newton's method by PETSc's SNES, for equations that work on NumPy arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import one_of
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

#: A linear solve outside Newton's method ends at this relative residual.
_FEW_DIGITS = 1e-3

#: A step is halved until its residual is below the largest of the last few. A solve may take so
#: many halvings in all.
_MOST_HALVINGS = 80
_MEMORY = 3

#: A smooth error has a tiny residual, which a good step may exceed. So each of the first steps may
#: also leave a residual of this share of its own size.
_TRUST = 0.3
_TRUSTED_STEPS = 20

#: A residual below this share of the unknowns is round-off.
_ROUND_OFF = 4e-15

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.isupper()}


class Equations(Protocol):
    """What is solved. Arrays have this rank's rows, and all methods are collective.

    A residual should be in the unit of the unknowns.
    """

    def residual(self, x: Floats) -> Floats:
        """Evaluate the equations, or raise an error if they have no value there."""

    def foreseen_residual(self) -> Floats:
        """Return the last residual, without the part that no damping shall be caused by."""

    def linearise(self, reached: float) -> None:
        """Take the derivative at the last residual, which is a share of the reference."""

    def multiply(self, x: Floats) -> Floats:
        """Apply the derivative."""

    def precondition(self, b: Floats) -> Floats:
        """Apply an approximation to its inverse."""

    def imbalance(self) -> float:
        """Return a further relative measure of the last residual, which must get small too."""


class Outcome(NamedTuple):
    """The result of a solve.

    Attributes:
        steps: The number of Newton steps.
        failure: Why they have failed, or ``""``.
        error: The last error that the equations have raised, if there is one.
    """

    steps: int
    failure: str
    error: Exception | None


class Newton:
    """A SNES with a Krylov method of its own. All methods are collective; :meth:`destroy` is last.

    Args:
        comm: The ranks.
        size: The number of this rank's unknowns.
        options: The user's options for the SNES.
        setbacks: The errors of a derivative that count as a failure. Others are passed on.
    """

    def __init__(
        self, comm: Comm, size: int, options: Options, setbacks: tuple[type[Exception], ...]
    ) -> None:
        one_of("snes_type", options.given("snes_type") or "newtonls", ("newtonls", "ksponly"))
        self._setbacks = setbacks
        self._comm = comm.Dup()
        self._options = options
        self._steps = steps = _Steps(comm)
        self._matrix = PETSc.Mat().createPython(((size, None),) * 2, steps, comm=self._comm)
        self._matrix.setUp()
        self._x, self._b = self._matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(self._comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(steps.function, self._b)
        snes.setJacobian(steps.jacobian, self._matrix)
        self._ksp = snes.getKSP()
        self._ksp.setOptionsPrefix(options.prefix + "snes_")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(steps)
        with options.applied(_DEFAULTS):
            snes.setFromOptions()
            self._unread = options.unused(comm)
        snes.setConvergenceTest(steps.verdict)
        snes.setLineSearchPreCheck(steps.damp)
        steps.chooses_forcing = not any(map(options.given, ("snes_ksp_rtol", "snes_ksp_ew")))

    @property
    def tolerance(self) -> float:
        """The factor by which a solve reduces the residual, unless the user ends it otherwise."""
        if self._options.given("snes_atol") or self._snes.getType() == "ksponly":
            return 1.0
        return float(self._snes.getTolerances()[0])

    def solve(self, equations: Equations, x: Floats, residual: Floats, reference: float) -> Outcome:
        """Solve from a first guess, at which the equations have been evaluated last.

        They are left evaluated at the result.

        Args:
            equations: The equations.
            x: The guess.
            residual: Its residual.
            reference: The norm that the tolerance is relative to.
        """
        steps = self._steps
        self._x.array[:] = x
        # Some options are read as late as in the solve.
        with steps.serving(equations, x, residual, reference), self._options.applied({}):
            self._snes.solve(None, self._x)
            steps.broken |= on_any_rank(self._comm, ~np.isfinite(steps.residual_at(self._x)))
            unused = self._unread and self._options.unused(self._comm)
        if steps.fatal and not isinstance(steps.fatal, self._setbacks):
            raise steps.fatal
        if unused := [key for key in unused if key in self._unread]:
            raise ValueError(f"PETSc did not use the petsc_options {unused}. Check their spelling.")
        self._unread = []
        reason = self._snes.getConvergedReason()
        if steps.broken:
            reason = _Reason.DIVERGED_LINEAR_SOLVE if steps.fatal else _Reason.DIVERGED_LINE_SEARCH
        failure = "" if reason > 0 else _REASONS[reason]
        return Outcome(self._snes.getIterationNumber(), failure, steps.fatal or steps.error)

    def solve_linear(self, equations: Equations, b: Floats) -> Floats:
        """Solve with the last derivative, to a few digits."""
        steps = self._steps
        self._b.array[:] = b
        self._ksp.setOperators(self._matrix)
        if steps.chooses_forcing:
            self._ksp.setTolerances(rtol=_FEW_DIGITS, atol=0)
        with steps.serving(equations, b, b, 0.0):
            self._ksp.solve(self._b, self._x)
        if steps.fatal:
            raise steps.fatal
        return self._x.array_r.copy()

    def destroy(self) -> None:
        """Release the PETSc objects."""
        for owned in (self._ksp, self._snes, self._matrix, self._x, self._b):
            owned.destroy()
        self._comm.Free()


class _Steps:
    """What PETSc calls back. No error passes through it, as that would leave its objects locked.

    Attributes:
        chooses_forcing: Whether the tolerances of the linear solves are ours to choose.
        error: The last error of the residual.
        fatal: An error of the derivative.
        broken: Whether the solve cannot go on.
    """

    _equations: Equations

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.chooses_forcing = True
        self.error: Exception | None = None
        self.fatal: Exception | None = None
        self.broken = False

    @contextmanager
    def serving(
        self, equations: Equations, x: Floats, residual: Floats, reference: float
    ) -> Iterator[None]:
        """Answer for some equations during a block. The arguments are those of a solve."""
        self._reference = reference
        self._equations = equations
        self._last = x, residual
        self._norms: list[float] = []
        self._imbalance = math.inf
        self._noise = 0.0
        self._damped = False
        self._halvings = 0
        self.error = self.fatal = None
        self.broken = False
        try:
            yield
        except PETSc.Error as error:  # it wraps a KeyboardInterrupt
            raise error.__cause__ or error from None
        finally:
            del self._equations, self._last

    def function(self, _: Any, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = self.residual_at(x)

    def residual_at(self, x: PETSc.Vec) -> Floats:
        """Evaluate the equations, unless that is where they have been evaluated last."""
        if on_any_rank(self._comm, x.array_r != self._last[0]):
            self._evaluate(x.array_r.copy())
        return self._last[1]

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: Any) -> None:
        reached = self._norm(self.residual_at(x)) / (self._reference or 1)
        self._guarded(self._equations.linearise, reached)
        if self.chooses_forcing:
            snes.getKSP().setTolerances(rtol=_forcing(snes.getTolerances()[0], reached), atol=0)

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._guarded(self._equations.multiply, x.array_r)

    def apply(self, _: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array[:] = self._guarded(self._equations.precondition, b.array_r)

    def damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step until the equations have a value at its end, and that is not too large."""
        recent = max([*self._norms[-_MEMORY:], self._noise])
        trust = _TRUST if len(self._norms) <= _TRUSTED_STEPS else 0
        self._damped = False
        while not self.broken:
            norm = self._norm(self._evaluate(x.array_r - step.array_r))
            allowed = max(recent, trust * step.norm())
            if norm > allowed and math.isfinite(norm):
                norm = self._norm(self._equations.foreseen_residual())
            if norm <= allowed:
                break
            step.scale(0.5)
            self._damped = True
            self._halvings += 1
            self.broken = self._halvings > _MOST_HALVINGS
        return self._damped

    def verdict(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        """Test the residual as PETSc does, but go on while the imbalance is large and falling."""
        size, step, norm = norms
        relative, absolute, least_step, most_steps = snes.getTolerances()
        if self.broken or not math.isfinite(norm):
            return int(_Reason.DIVERGED_LINE_SEARCH)
        self._norms.append(norm)
        self._noise = _ROUND_OFF * size
        reason = _Reason.CONVERGED_ITERATING
        if norm <= relative * self._reference:
            reason = _Reason.CONVERGED_FNORM_RELATIVE
        elif norm <= max(absolute, self._noise):
            reason = _Reason.CONVERGED_FNORM_ABS
        elif steps and step <= least_step * size and not self._damped:
            reason = _Reason.CONVERGED_SNORM_RELATIVE
        if reason > 0:
            before, self._imbalance = self._imbalance, self._equations.imbalance()
            if norm <= absolute or not relative < self._imbalance < before / 2:
                return int(reason)
        return int(_Reason.DIVERGED_MAX_IT if steps >= most_steps else _Reason.CONVERGED_ITERATING)

    def _evaluate(self, x: Floats) -> Floats:
        residual = np.full(len(x), np.inf)
        if not on_any_rank(self._comm, not np.isfinite(x).all()):
            try:
                residual = self._equations.residual(x)
            except Exception as error:
                self.error = error
        self._last = x, residual
        return residual

    def _norm(self, residual: Floats) -> float:
        return math.sqrt(reduce(self._comm, residual @ residual))

    def _guarded(self, method: Callable[..., Floats | None], *arguments: Floats | float) -> Any:
        if not self.broken:
            try:
                return method(*arguments)
            except Exception as error:
                self.fatal = error
                self.broken = True
        return np.nan


def _forcing(tolerance: float, reached: float) -> float:
    """Ask a linear solve for a third of the digits, or up to two as the steps converge faster.

    The last one is asked for no more than it needs.
    """
    third = min(max(tolerance, 1e-12) ** (1 / 3), 0.1)
    enough = 0.3 * tolerance / reached if reached > tolerance else 0
    return max(min(reached, third), third**2, enough)
