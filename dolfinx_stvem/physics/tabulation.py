"""Piecewise cubics that stand for a user's function of the temperature.

The function is sampled outwards from a temperature at which it is valid, octave by octave, so it is
evaluated only near the temperatures that occur. Its range ends where it first fails.

The samples grow apart with the temperature, and a peak may lie between them, such as latent heat
that is given as a capacity. So each octave is also searched on fine grids of decimal numbers,
which are the same in kelvin as in degrees Celsius.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Table
from dolfinx_stvem.util.arrays import Floats

#: The initial and the largest number of panels in an octave of temperatures.
_PANELS = 256
_MOST_PANELS = 2**15

#: A panel is halved until it misses the function by less than this share of its value, or until it
#: is narrower than this share of its octave.
_ACCURACY = 1e-12
_NARROWEST = 2.0**-42

#: The grids of the search for peaks, by their points in a degree and their offset. Those beside the
#: hundredths find a narrower peak that begins or ends at a round number.
_GRIDS = (2000, 0.0), (100, 1e-9), (100, -1e-9)
_SEARCH_UP_TO = 4096

#: The search notices a peak that exceeds this share of the function's value.
_LEAST_PEAK = 1e-6

#: The number of points of a grid that are evaluated at a time.
_CHUNK = 2**14

#: The samples of a panel. The cubic goes through four of them, and the others check it.
_SAMPLES = np.linspace(0, 1, 10)
_FIT = np.linalg.inv(np.vander(_SAMPLES[::3], increasing=True))
_POWERS = np.vander(_SAMPLES, 4, increasing=True)


class Panels(NamedTuple):
    """Polynomials between ``n + 1`` increasing knots.

    Attributes:
        knots: The knots.
        series: The coefficients ``(powers, n)``, in the distance from each panel's first knot.
    """

    knots: Floats
    series: Floats

    @classmethod
    def of_table(cls, table: Table) -> "Panels":
        """Make linear panels between the rows of a table."""
        u, values = table.temperatures, table.values
        return cls(u, np.array([values[:-1], np.diff(values) / np.diff(u)]))

    def __call__(self, u: Floats) -> Floats:
        """Evaluate the polynomials at temperatures between the first and the last knot."""
        panels = self.knots[1:-1].searchsorted(u, side="right")
        return np.polynomial.polynomial.polyval(
            u - self.knots[panels], self.series[:, panels], tensor=False
        )

    def joined(self, later: "Panels") -> "Panels":
        """Return these panels followed by ``later`` ones, which start at the last knot."""
        return Panels(
            np.append(self.knots, later.knots[1:]), np.hstack([self.series, later.series])
        )


def next_octave(law_range: LawRange, start: float, direction: int) -> Panels:
    """Tabulate a law from a temperature at which it is valid to the next power of two, or to 0.

    If the law's range ends earlier, the panels end there.

    Args:
        law_range: The law, with the range in which it is valid.
        start: The temperature to start from.
        direction: 1 to go up, and -1 to go down.
    """
    inside = math.nextafter(start, direction * math.inf)
    width = max(2.0 ** (math.frexp(inside)[1] - 1), 1) if start else 1
    grid = (math.floor(inside / width) + np.linspace(0, 1, _PANELS + 1)) * width
    end = grid[-1] if direction > 0 else grid[0]
    while True:
        low, high = np.sort([start, end]).clip(law_range.ends[0], law_range.ends[1])
        knots = np.unique(np.append(grid.clip(low, high), start))
        found = _refined(law_range, knots, direction, _NARROWEST * width)
        if isinstance(found, Panels) and len(peaks := _overlooked(law_range, found)):
            found = _refined(law_range, np.union1d(knots, peaks), direction, _NARROWEST * width)
        if isinstance(found, Panels):
            return found
        end = law_range.end_before(start, inside if found == start else found)


def _overlooked(law_range: LawRange, panels: Panels) -> Floats:
    """Return temperatures within the peaks and the dips of a law that some panels do not have."""
    low, high = panels.knots[[0, -1]].clip(-_SEARCH_UP_TO, _SEARCH_UP_TO)
    if low == high:
        return np.zeros(0)
    missed = []
    for u in _search_grids(low, high):
        values = law_range.values_or_nan(u)
        bends = np.abs(np.diff(values, 2)) > _LEAST_PEAK * values[1:-1]
        u, values = u[1:-1][bends], values[1:-1][bends]
        missed.append(u[np.abs(panels(u) - values) > _LEAST_PEAK * values])
    u = np.concatenate(missed)
    # A few of them suffice for the halving of the panels to find the whole of a peak.
    _, first = np.unique(np.floor((u - low) / (high - low) * _MOST_PANELS / 8), return_index=True)
    return u[first]


def _search_grids(low: float, high: float) -> Iterator[Floats]:
    """Yield overlapping chunks of the grids, whose inner points are all those in an interval."""
    for per_degree, offset in _GRIDS:
        first, last = math.floor(low * per_degree) - 1, math.ceil(high * per_degree) + 1
        for start in range(first, last, _CHUNK):
            steps = np.arange(start, min(start + _CHUNK + 1, last) + 1, dtype=float)
            yield (steps / per_degree + offset).clip(low, high)


def _refined(
    law_range: LawRange, knots: Floats, direction: int, narrowest: float
) -> Panels | float:
    """Fit cubics, or return the first temperature in a direction at which the law fails."""
    starts, ends = knots[:-1], knots[1:]
    done = [np.zeros((5, 0))]
    while len(starts):
        widths = ends - starts
        u = np.minimum(starts[:, None] + widths[:, None] * _SAMPLES, ends[:, None])
        values = law_range.leading_values(u.ravel()[::direction])
        if len(values) < u.size:
            return float(u.ravel()[::direction][len(values)])
        values = values[::direction].reshape(u.shape)
        series = _FIT @ (values[:, ::3] - values[:, :1]).T
        series[0] += values[:, 0]
        misfits = np.abs(_POWERS @ series - values.T).max(axis=0)
        sizes = np.maximum(values.max(axis=1), 1e-3 * law_range.typical)
        # The samples lie off their places by round-off, which a steep law magnifies.
        slack = 4 * np.spacing(np.abs(u).max(axis=1)) * np.abs(series[1]) / widths
        fits = misfits <= _ACCURACY * sizes + slack * (widths > 64 * narrowest)
        last = fits | (widths <= narrowest) | (2 * len(starts) > _MOST_PANELS)
        poor_fit = misfits > 0.01 * values.min(
            axis=1
        )  # as across a jump; a cubic might change sign
        series[:, poor_fit] = np.outer([1, 0, 0, 0], values[poor_fit].mean(axis=1))
        scales = np.maximum(widths, 1e-60) ** np.arange(4)[:, None]
        done.append(np.vstack([starts, series / scales])[:, last])
        starts, ends = starts[~last], ends[~last]
        middles = (starts + ends) / 2
        starts, ends = np.sort(np.append(starts, middles)), np.sort(np.append(middles, ends))
    rows = np.hstack(done)
    rows = rows[:, np.argsort(rows[0])]
    return Panels(np.append(rows[0], knots[-1]), rows[1:])
