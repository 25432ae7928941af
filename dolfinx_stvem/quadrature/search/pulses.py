"""What the probes of a datum in time say of its pulses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.quadrature.search.probes import Samples
from dolfinx_stvem.util.arrays import Floats

#: A pulse lasts for as long as it exceeds this share of its height.
_FOOT = 1e-3

#: A pulse is at least this share of the change of the datum across its surroundings. A small jump
#: against a slope is none, nor is a sample point that the edge of a moving spot grazes.
_PROMINENCE = 0.75

#: The order of the differences that show an abrupt change.
_ORDER = 9

#: From one order to the next but one, the differences of a smooth datum fall below this share.
_DECAY = 0.01


class Pulse(NamedTuple):
    """A rise and fall, or a fall and rise, of a datum.

    Attributes:
        width: The time from its first probe to its last.
        times: Five probes: well before it, just before it, at its peak, just after it, and well
            after it.
    """

    width: float
    times: Floats


def excess_of_pulse(values: Floats) -> float:
    """Return a number that is positive if some values ``(5, n)`` at a :class:`Pulse` confirm it.

    The number is a sum over the ``n`` points, so that the ranks can add up theirs.
    """
    before, left, peak, right, after = values
    heights = np.abs(peak - np.clip(peak, np.minimum(left, right), np.maximum(left, right)))
    return float(np.nansum(heights - _PROMINENCE * np.abs(after - before)))


def find_pulses(
    times: Floats, values: Floats, least_height: float, reach: float, from_zero: bool
) -> Iterator[Pulse]:
    """Yield the upward pulses of a signal that have ended before its last probe.

    Args:
        times: The increasing probes.
        values: The signal at them.
        least_height: Lower pulses are left out.
        reach: How far the surroundings of a peak extend to each side.
        from_zero: Whether the signal counts as zero before the first probe.
    """
    start = int(from_zero)
    if from_zero:
        times, values = np.append(times[0] - reach / 2, times), np.append(0.0, values)
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    firsts = times.searchsorted(times[peaks] - reach)
    lasts = times.searchsorted(times[peaks] + reach) - 1
    bounds = np.column_stack([firsts, peaks, lasts + 1]).ravel()
    lows = np.minimum.reduceat(np.append(values, np.inf), bounds).reshape(-1, 3)
    heights = values[peaks] - lows[:, :2].max(axis=1)
    high = heights > least_height
    for first, peak, last, height in zip(
        firsts[high], peaks[high], lasts[high], heights[high], strict=True
    ):
        foot = values[peak] - (1 - _FOOT) * height
        left = peak - (values[first : peak + 1][::-1] <= foot).argmax()
        right = peak + (values[peak : last + 1] <= foot).argmax()
        width = float(times[right - 1] - times[left + 1])
        # At the first and the last probes, the signal may still be on its way down.
        earliest = -np.inf if from_zero else times[0]
        is_whole = min(times[left] - earliest, times[-1] - times[right]) >= width / 4
        probes = np.array([first, left, peak, right, last])
        probes[probes < start] = right
        if is_whole and excess_of_pulse(values[probes]) > 0:
            yield Pulse(width, times[probes])


class AbruptChange(NamedTuple):
    """Some consecutive probes between which a datum is not smooth.

    Attributes:
        size: The size of the difference, relative to that of the values.
        times: The probes.
    """

    size: float
    times: Floats

    @property
    def weights(self) -> Floats:
        """The weights of the divided difference, whose absolute values add up to 1."""
        distances = (self.times[:, None] - self.times) / np.ptp(self.times)
        weights = 1 / (distances + np.eye(len(distances))).prod(axis=1)
        return weights / np.abs(weights).sum()


def abrupt_change(samples: Samples, least_size: float) -> AbruptChange | None:
    """Find the largest change that is abrupt, however small it is beside the smooth changes.

    The divided differences of a smooth datum vanish quickly with their order. Those across a jump
    do not.
    """
    times = samples.times
    if len(times) <= _ORDER:
        return None
    # The difference of alternating signs is the sum of the absolute values of the weights.
    table = np.column_stack([samples.values, (-1.0) ** np.arange(len(times))])
    sizes = []
    for order in range(1, _ORDER + 1):
        table = (table[1:] - table[:-1]) / (times[order:] - times[:-order])[:, None]
        if order in (_ORDER - 2, _ORDER):
            sizes.append(np.abs(table[:, :-1] / table[:, -1:]).max(axis=1) / samples.size)
    lower, higher = sizes
    higher = higher * (higher > _DECAY * np.max([lower[:-2], lower[1:-1], lower[2:]], axis=0))
    first = higher.argmax()
    if not higher[first] > least_size:
        return None
    return AbruptChange(float(higher[first]), times[first : first + _ORDER + 1])
