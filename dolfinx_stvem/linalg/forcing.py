"""The relative tolerance of the linear solve in each step of Newton's method.

Residuals are shares of the solve's reference here.
"""

from collections.abc import Sequence

#: A linear solve aims at this share of the residual that its step is expected to leave anyway.
_MARGIN = 0.5

#: No solve is asked for a smaller factor than the first. Unless it is the last, each gains the
#: second, and a quarter of the digits of Newton's tolerance.
_TIGHTEST = 1e-6
_LOOSEST = 0.1

#: Inexact steps can cycle at a kink of the equations, such as the end of a melting range, since the
#: residual of a smooth error is tiny. After so many steps, a solve counts as stalled unless each
#: leaves less than this share of the least residual so far.
_USUAL_STEPS = 10
_PROGRESS = 0.9


class ForcingTerm:
    """The choice for linear equations, whose one step leaves a hundredth of Newton's tolerance."""

    def __call__(self, tolerance: float, reached: float, steps: int) -> float:
        """Return the relative tolerance, given Newton's, and the residual after some steps."""
        return 0.01 * tolerance / max(reached, tolerance)

    def record(self, residuals: Sequence[float]) -> None:
        """Note the residuals of the present solve: that of its guess, and one for each step."""


class InexactForcingTerm(ForcingTerm):
    """The choice for other equations, which solves no step further than is of use.

    A step of Newton's method leaves a multiple of the square of the residual. At a front, that
    multiple differs much from step to step, but little from slab to slab. So each step expects that
    of the latest step with its number. A solve that has stalled takes exact steps from then on.
    """

    def __init__(self) -> None:
        self._multiples = [1.0]
        self._stalled = False

    def __call__(self, tolerance: float, reached: float, steps: int) -> float:
        if self._stalled:
            return _TIGHTEST
        loosest = min(max(tolerance, _TIGHTEST**2) ** (1 / 4), _LOOSEST)
        if reached <= tolerance:  # the step is for a smooth error
            return loosest
        multiple = self._multiples[min(steps, len(self._multiples) - 1)]
        needed = _MARGIN * tolerance / reached
        return max(min(_MARGIN * multiple * reached, loosest), _TIGHTEST, needed)

    def record(self, residuals: Sequence[float]) -> None:
        *earlier, last = residuals
        steps = len(earlier)
        self._stalled = steps >= _USUAL_STEPS and (self._stalled or last > _PROGRESS * min(earlier))
        if earlier and earlier[-1] > 0:
            self._multiples[steps - 1 : steps] = [last / earlier[-1] / earlier[-1]]
