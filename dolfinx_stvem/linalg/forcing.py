"""The relative tolerance of the linear solve in each step of Newton's method.

Residuals are shares of the solve's reference here.
"""

#: A linear solve aims at this share of the residual that its step is expected to leave anyway.
_MARGIN = 0.3

#: No solve is asked for a smaller factor than the first. Unless it is the last, each gains the
#: second, and a third of the digits of Newton's tolerance.
_TIGHTEST = 1e-6
_LOOSEST = 0.03

#: After so many steps, each is solved tightly. Inexact steps can cycle at a kink of the equations,
#: such as the end of a melting range, since the residual of a smooth error is tiny.
_MOST_INEXACT_STEPS = 10


class ForcingTerm:
    """The choice for linear equations, whose one step leaves a hundredth of Newton's tolerance."""

    def __call__(self, tolerance: float, reached: float, steps: int) -> float:
        """Return the relative tolerance, given Newton's, and the residual after some steps."""
        return 0.01 * tolerance / max(reached, tolerance)

    def record(self, before: float, after: float) -> None:
        """Note the residuals before and after the first step of a solve."""


class InexactForcingTerm(ForcingTerm):
    """The choice for other equations, which solves no step further than is of use.

    Newton's method leaves a multiple of the square of the residual. That multiple is taken from the
    first step of the latest solve, since later steps may end at the tolerance.
    """

    def __init__(self) -> None:
        self._multiple = 1.0

    def __call__(self, tolerance: float, reached: float, steps: int) -> float:
        if steps >= _MOST_INEXACT_STEPS:
            return _TIGHTEST
        loosest = min(max(tolerance, _TIGHTEST**2) ** (1 / 3), _LOOSEST)
        if reached <= tolerance:  # the step is for the heat balance, or for a smooth error
            return loosest
        needed = _MARGIN * tolerance / reached
        return max(min(_MARGIN * self._multiple * reached, loosest), _TIGHTEST, needed)

    def record(self, before: float, after: float) -> None:
        if before > 0:
            self._multiple = after / before / before
