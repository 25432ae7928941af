"""Piecewise cubics that stand for a user's function of the temperature.

The function is sampled outwards from a temperature at which it holds, octave by octave, so it is
asked only near the temperatures that occur. Its range ends where it first fails.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.physics.laws import Law, Table
from dolfinx_stvem.util.arrays import Floats

#: An octave of temperatures starts with so many panels, and may get up to so many.
_PANELS = 256
_MOST_PANELS = 2**15

#: A panel is halved until it misses the function by less than this share of its value, or until it
#: is narrower than this share of its octave.
_ACCURACY = 1e-12
_NARROWEST = 2.0**-42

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
        """Join the rows of a table by lines."""
        u, values = table.temperatures, table.values
        return cls(u, np.array([values[:-1], np.diff(values) / np.diff(u)]))

    def joined(self, later: "Panels") -> "Panels":
        """Append panels that start at the last knot."""
        return Panels(
            np.append(self.knots, later.knots[1:]), np.hstack([self.series, later.series])
        )


def next_octave(law: Law, start: float, direction: int, least: float) -> tuple[Panels, bool]:
    """Tabulate a law from a temperature at which it holds to the next power of two, or to 0.

    Args:
        law: The law.
        start: The temperature.
        direction: 1 to go up, and -1 to go down.
        least: Smaller values than this need only its absolute accuracy.

    Returns:
        The panels, and whether the law's range ends with them.
    """
    inside = math.nextafter(start, direction * math.inf)
    width = max(2.0 ** (math.frexp(inside)[1] - 1), 1) if start else 1
    grid = (math.floor(inside / width) + np.linspace(0, 1, _PANELS + 1)) * width
    end = grid[-1] if direction > 0 else grid[0]
    ended = False
    while True:
        low, high = sorted((start, end))
        knots = np.unique(grid.clip(low, high))
        found = _refined(law, knots, direction, _NARROWEST * width, least)
        if isinstance(found, Panels):
            return found, ended
        end = _edge(law, start, found, _NARROWEST * width)
        ended = True


def _refined(
    law: Law, knots: Floats, direction: int, narrowest: float, least: float
) -> Panels | float:
    """Fit cubics, or return the first temperature in a direction at which the law fails."""
    starts, ends = knots[:-1], knots[1:]
    done = [np.zeros((5, 0))]
    while len(starts):
        widths = ends - starts
        u = np.minimum(starts[:, None] + widths[:, None] * _SAMPLES, ends[:, None])
        values = _valid_values(law, u.ravel()[::direction])
        if len(values) < u.size:
            return float(u.ravel()[::direction][len(values)])
        values = values[::direction].reshape(u.shape)
        series = _FIT @ (values[:, ::3] - values[:, :1]).T
        series[0] += values[:, 0]
        misfits = np.abs(_POWERS @ series - values.T).max(axis=0)
        sizes = np.maximum(values.max(axis=1), least)
        # The samples lie off their places by round-off, which a steep law magnifies.
        slack = 4 * np.spacing(np.abs(u).max(axis=1)) * np.abs(series[1]) / widths
        fits = misfits <= _ACCURACY * sizes + slack * (widths > 64 * narrowest)
        last = fits | (widths <= narrowest) | (2 * len(starts) > _MOST_PANELS)
        wild = misfits > 0.01 * values.min(axis=1)  # as across a jump; a cubic might change sign
        series[:, wild] = np.outer([1, 0, 0, 0], values[wild].mean(axis=1))
        scales = np.maximum(widths, 1e-60) ** np.arange(4)[:, None]
        done.append(np.vstack([starts, series / scales])[:, last])
        starts, ends = starts[~last], ends[~last]
        middles = (starts + ends) / 2
        starts, ends = np.sort(np.append(starts, middles)), np.sort(np.append(middles, ends))
    rows = np.hstack(done)
    rows = rows[:, np.argsort(rows[0])]
    return Panels(np.append(rows[0], knots[-1]), rows[1:])


def _valid_values(law: Law, u: Floats) -> Floats:
    """Return the values before the first temperature at which a law is wrong or raises an error."""
    try:
        values = law(u)
    except Exception:  # as SciPy's interp1d does outside its table
        if len(u) == 1:
            return u[:0]
        first = _valid_values(law, u[: len(u) // 2])
        rest = u[len(first) :]
        return np.append(first, _valid_values(law, rest)) if len(first) == len(u) // 2 else first
    return values[: np.argmin(np.append(law.allows(values), False))].astype(float)


def _edge(law: Law, good: float, bad: float, accuracy: float) -> float:
    """Find the last temperature at which a law holds, on the way to one at which it fails."""
    while abs(bad - good) > accuracy:
        u = np.linspace(good, bad, 65)
        count = min(max(len(_valid_values(law, u)), 1), 64)
        good, bad = u[count - 1 : count + 1].tolist()
    return good
