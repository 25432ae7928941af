"""The tabulation of a capacity at many points, with a search for the peaks between its samples.

Each point is probed at evenly spaced temperatures with an offset of its own, so that together the
points probe the range finely. Once a probe has hit a peak, all points are probed at the
temperatures of the hits, and ever more finely around them, until a round finds nothing new.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.capacity.panels import Intervals, Panels, Reader, fit
from dolfinx_stvem.physics.laws import NoValue
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, extremes, on_any_rank, rank_offsets, reduce

#: Together, the probes of a thorough search are so many degrees apart, within these numbers of
#: probes. A quick search takes the lesser number.
_SPACING = 2.5e-4
_PROBES = 2**13, 2**22

#: In a thorough search each point has at least so many probes, and so many around any hits.
_OWN_PROBES = 16
_AROUND_HITS = 64

#: All points are probed at up to so many of the temperatures of the last hits.
_SHARED_HITS = 16

#: A search is given up before a round of so many probes, if that is this many for each point too.
_MOST_PROBES = 2**23
_MOST_OWN_PROBES = 512

#: A probe is a hit if its misfit would change the integral over its panel by this share.
_LEAST_PEAK = 1e-8

#: A range may need so many panels at each point, on average.
_MOST_PANELS = 1000

#: The number of probes that a rank evaluates at a time, unless it has more points.
_CHUNK = 2**15

#: A number whose multiples are spread evenly between the integers.
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Round(NamedTuple):
    """Some evenly spaced probes for each point in an interval, and some that all points share."""

    low: float
    high: float
    size: int
    shared: Floats = np.zeros(0)

    def temperatures(self, offsets: Floats, at_once: int) -> Iterator[Floats]:
        """Yield the probes of some points, in chunks of the shape ``(points, k)``."""
        for start in range(0, self.size, at_once):
            steps = np.arange(start, min(start + at_once, self.size))
            yield self.low + (self.high - self.low) * (offsets[:, None] + steps) / self.size
        for start in range(0, len(self.shared), at_once):
            yield np.tile(self.shared[start : start + at_once], (len(offsets), 1))


class RangeTabulation:
    """The tabulation of a function between two temperatures. All methods are collective.

    Args:
        comm: The ranks.
        name: The name of the function, for messages.
        count: The number of this rank's points.
        knots: The ends of the range, with any temperatures between them that must be sampled.
        typical: A typical value of the function.

    Attributes:
        unresolved: The temperatures between which a search has been given up, if one has.
    """

    def __init__(self, comm: Comm, name: str, count: int, knots: Floats, typical: float) -> None:
        self._comm = comm
        self._name = name
        firsts = rank_offsets(comm, count)
        self._offsets = (firsts[comm.rank] + np.arange(count)) * _GOLDEN % 1
        self._knots = knots
        self._width = float(knots[-1] - knots[0])
        self._scale = typical * self._width
        self._total = int(firsts[-1])
        self._per_chunk = _CHUNK // int(np.diff(firsts).max()) + 1
        self._latest: Panels | None = None
        #: A round around the peaks that the last search has found, if it has found any.
        self._last_round: _Round | None = None
        self.unresolved: tuple[float, float] | None = None

    def panels(self, read: Reader, seed: float) -> Panels:
        """Tabulate a function, or return the last panels if they fit it.

        The first search is thorough. A later one is quick, and looks closely where the last has
        found peaks. If those have left, it is thorough again.

        Args:
            read: The function.
            seed: A number that shifts the probes, so that repeated searches see more.
        """
        latest, earlier = self._latest, self._last_round
        quick = self._whole_range(_PROBES[0], 1)
        if latest is not None and self.fits(read, latest):
            hit, _ = self._hits(read, latest, quick, seed)
            if not on_any_rank(self._comm, len(hit)):
                return latest
        count = len(self._offsets)
        points = np.arange(count).repeat(len(self._knots) - 1)
        whole = Intervals(points, np.tile(self._knots[:-1], count), np.tile(self._knots[1:], count))
        panels = Panels(self._fit(read, whole))
        self._last_round = None
        if earlier:
            panels = self._with_peaks(read, panels, earlier, seed)
        if latest is None or (earlier and not self._last_round):
            probes = np.clip(self._width / _SPACING, *_PROBES)
            panels = self._with_peaks(read, panels, self._whole_range(probes, _OWN_PROBES), seed)
        else:
            panels = self._with_peaks(read, panels, quick, seed)
        self._latest = panels
        return panels

    def fits(self, read: Reader, panels: Panels) -> bool:
        """Tell whether a function agrees with some panels at one temperature in each."""
        points, starts, ends = panels.intervals
        u = starts + _GOLDEN * (ends - starts)
        misses = self._misses(panels, np.arange(len(u)), u, read(points, u), _LEAST_PEAK / 10)
        return not on_any_rank(self._comm, misses)

    def _whole_range(self, probes: float, least_count: int) -> _Round:
        """Return a round with some probes in all, and at least some for each point."""
        count = max(math.ceil(probes / self._total), least_count)
        return _Round(self._knots[0], self._knots[-1], count)

    def _with_peaks(self, read: Reader, panels: Panels, probes: _Round, seed: float) -> Panels:
        """Search for what some panels miss, from a first round on."""
        comm = self._comm
        first, last = np.inf, -np.inf
        while True:
            seed += _GOLDEN
            hit, u = self._hits(read, panels, probes, seed)
            if not on_any_rank(comm, len(hit)):
                return panels
            hit, once = np.unique(hit, return_index=True)
            kept = np.delete(np.arange(len(panels.intervals.points)), hit)
            parts = self._fit(read, panels.intervals.take(hit).split(u[once], u[once]))
            panels = Panels([(panels.intervals.take(kept), panels.series[:, kept]), *parts])

            shared = _thinned(np.concatenate(comm.allgather(_thinned(u))))
            lowest, highest = map(float, extremes(comm, u))
            first, last = min(first, lowest), max(last, highest)
            spacing = (probes.high - probes.low) / probes.size
            margin = last - first + spacing
            low, high = np.clip([first - margin, last + margin], *self._knots[[0, -1]])
            count = max(math.ceil(2 * (high - low) / spacing), _AROUND_HITS)
            if count > _MOST_OWN_PROBES and count * self._total > _MOST_PROBES:
                self.unresolved = first, last
                return panels
            probes = _Round(low, high, count, shared)
            self._last_round = probes._replace(size=_AROUND_HITS)

    def _fit(self, read: Reader, intervals: Intervals) -> list[tuple[Intervals, Floats]]:
        """Fit the function on some panels, unless it needs too many."""

        def limited(points: Ints, u: Floats) -> Floats:
            if reduce(self._comm, len(u)) > 10 * _MOST_PANELS * self._total:
                raise NoValue(
                    f"{self._name} is too rough to be integrated between the temperatures "
                    f"{self._knots[0]:g} and {self._knots[-1]:g}. Give a smoother function."
                )
            return read(points, u)

        return list(fit(self._comm, limited, intervals, self._scale))

    def _hits(
        self, read: Reader, panels: Panels, probes: _Round, seed: float
    ) -> tuple[Ints, Floats]:
        """Return the panels and the temperatures of the probes of a round that hit a peak."""
        hit: list[Ints] = []
        temperatures: list[Floats] = []
        for columns in probes.temperatures((self._offsets + seed) % 1, self._per_chunk):
            points, u = np.arange(len(columns)).repeat(columns.shape[1]), columns.ravel()
            found = panels.find(points, u)
            misses = self._misses(panels, found, u, read(points, u), _LEAST_PEAK)
            hit.append(found[misses])
            temperatures.append(u[misses])
        return np.concatenate(hit), np.concatenate(temperatures)

    def _misses(self, panels: Panels, ids: Ints, u: Floats, values: Floats, share: float) -> Bools:
        """Tell whether some panels miss some values by a share of their integrals."""
        widths = panels.intervals.ends[ids] - panels.intervals.starts[ids]
        misfits = np.abs(values - panels.values(ids, u))
        return misfits * widths > share * (self._scale + panels.bounds[ids] * widths)


def _thinned(temperatures: Floats) -> Floats:
    """Choose a few of some temperatures, evenly by their order."""
    return np.unique(temperatures)[:: len(temperatures) // _SHARED_HITS + 1]
