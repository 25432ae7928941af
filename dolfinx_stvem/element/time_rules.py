"""Integration over one step, with points graded towards a singular start."""

from collections.abc import Callable

import numpy as np

from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.util.arrays import Floats

#: Each cut shortens the first interval by this ratio. There are at most so many cuts, and they end
#: once the relative change of the result is below the tolerance.
_RATIO = 0.25
_LEVELS = 24
_TOLERANCE = 1e-8

#: No power of the time below the fourth makes the changes fall by this factor from cut to cut.
_FAST = 1e-3

#: The fraction of a step at which an integrand is probed for a singular start.
_PROBE = 1e-8

#: It takes points in ``[0, 1]`` and their weights, and returns sums of shape ``(regions, ...)``.
Summation = Callable[[Floats, Floats], Floats]


def graded_integral(summation: Summation, degree: int, t0: float, t1: float) -> Floats:
    """Integrate over a step whose integrand may be unbounded at its start.

    The interval at the start is cut geometrically until that no longer changes a region's result,
    so smooth data cost a few cuts. Each region decides for itself, whatever its rank.

    Args:
        summation: The integrand.
        degree: The degree of the Gauss rule on each interval.
        t0: The start of the step. No point comes so close to it that it rounds to it.
        t1: The end of the step.
    """
    points, weights = gauss(max(degree, 7))
    inner = summation(points, weights)
    total = inner.copy()
    length = 1.0
    active = np.ones(len(total), dtype=bool)
    earlier_change = np.zeros(len(total))
    axes = tuple(range(1, total.ndim))
    for _ in range(_LEVELS):
        cut = _RATIO * length
        if not active.any() or cut * points[0] <= _closest(t0, t1):
            break
        outer = summation(cut + (length - cut) * points, (length - cut) * weights)
        previous = inner
        inner = summation(cut * points, cut * weights)
        change = outer + inner - previous
        total[active] += change[active]
        size = np.abs(change).max(axis=axes)
        # For smooth data the changes fall so fast that the next one need not be waited for.
        expected = np.where(size < _FAST * earlier_change, _FAST * size, size)
        active &= expected > _TOLERANCE * np.abs(total).max(axis=axes)
        earlier_change = size
        length = cut
    return total


def probed_integral(summation: Summation, degree: int, t0: float, t1: float) -> Floats:
    """Do what :func:`graded_integral` does, but leave a smooth integrand to the plain rule.

    A second difference close to the start vanishes for that, and not for a root or a pole.
    """
    if _closest(t0, t1) >= _PROBE:
        return graded_integral(summation, degree, t0, t1)
    total = summation(*gauss(degree))
    difference = summation(_PROBE * np.array([1.0, 2.0, 4.0]), np.array([2.0, -3.0, 1.0]))
    axes = tuple(range(1, total.ndim))
    rough = np.abs(difference).max(axis=axes) > _TOLERANCE * np.abs(total).max(axis=axes)
    if rough.any():
        total[rough] = graded_integral(summation, degree, t0, t1)[rough]
    return total


def _closest(t0: float, t1: float) -> float:
    """Return the least fraction of a step that surely does not round to its start."""
    return float(8 * np.spacing(abs(t0)) / (t1 - t0))
