"""Composite rules in time. Times are fractions of the step."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ulp

import numpy as np

from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats

#: The least degree of the rule on a panel or on the first step.
LEAST_DEGREE = 9

#: The ratio of the lengths of the panels that are graded towards a singular start.
GRADING = 0.25

#: The check points lie this share of the step inside its ends. The second one is never within
#: ``FIRST_CHECK_WITHIN`` of the start, where the datum may be unbounded.
_CHECK_INSET = 1e-9
FIRST_CHECK_WITHIN = 1e-3


@dataclass(frozen=True)
class TimeRule:
    """A composite Gauss rule on ``[0, 1]``.

    Attributes:
        knots: The ends of the panels.
        degree: The degree of the rule on each panel.
        error: The share of the datum's variation that the panels do not resolve.
        checks: Two check points of weight zero, or none. The first is at the start. The second is
            where the datum is farthest from a polynomial, apart from the start.
        smooth: Whether the rule has one panel, and its second check point is at the end.
        jump: The time, not the fraction, of the first jump. It is located only if the span is
            ``checked``, and is infinite otherwise.
    """

    knots: Floats
    degree: int
    error: float = 0.0
    checks: tuple[float, ...] = ()
    smooth: bool = True
    jump: float = np.inf

    @property
    def graded(self) -> bool:
        """Whether the panels are graded towards the start."""
        return bool(self.knots[1] < GRADING**8)

    @cached_property
    def points_and_weights(self) -> tuple[Floats, Floats]:
        """The points and the weights of all panels, followed by the check points."""
        points, weights = gauss(self.degree)
        lengths = np.diff(self.knots)[:, None]
        points = np.append(self.knots[:-1, None] + lengths * points, self.checks)
        return points, np.append(lengths * weights, [0] * len(self.checks))

    @cached_property
    def coarse_weights(self) -> Floats:
        """Weights for a cheap estimate of the mean, from one point near the middle of a panel."""
        count = len(gauss(self.degree)[0])
        chosen = np.arange(count) == min((count + 1) // 2, count - 1)
        return np.append(np.outer(np.diff(self.knots), chosen), [0] * len(self.checks))

    def checked(self, span: Span, worst_fit: float | None = None) -> "TimeRule":
        """Return the rule with check points if the span asks for them, and else unchanged.

        The check points stay clear of jumps at the ends of the span.
        """
        if not span.checked:
            return self
        inset = 16 * ulp(max(abs(span.t0), abs(span.t1))) / (span.t1 - span.t0)
        inset = min(max(inset, _CHECK_INSET), FIRST_CHECK_WITHIN / 2)
        smooth = worst_fit is None and len(self.knots) == 2
        return replace(self, checks=(inset, worst_fit or 1 - inset), smooth=smooth)


@cache
def plain_rule(degree: int, first: bool) -> TimeRule:
    """Return the rule with one panel. Data are least smooth on the first step of a run."""
    return TimeRule(np.array([0.0, 1.0]), max(degree, LEAST_DEGREE) if first else degree)
