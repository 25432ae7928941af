"""The integrals of piecewise cubics that share their knots, with one search for each point."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.arrays import Floats

#: NumPy evaluates so many points at a time, which stay in the cache.
_CHUNK = 2**13


class PiecewiseIntegrals:
    """Some increasing curves, each of which is the integral of a cubic between any two knots.

    The first panel lies below the first knot, and the last panel above the last knot.

    Args:
        knots: The ``n`` knots, in increasing order.
        values: The value of each curve at each knot, shape ``(curves, n)``.
        series: The slope of each curve on each panel, as a power series in the distance from the
            panel's entry of ``starts``: shape ``(curves, 4, n + 1)``.

    Attributes:
        knots: The knots.
        series: The series.
        starts: The knot at the lower end of each panel. The first panel has the first knot.
    """

    def __init__(self, knots: Floats, values: Floats, series: Floats) -> None:
        self.knots = knots
        self.series = series
        self.starts = np.append(knots[0], knots)
        self._first_curve = np.ascontiguousarray(values[0])
        at_the_starts = np.hstack([values[:, :1], values])[:, None]
        #: The axes are the panel, the curve, and the value at the start followed by the series.
        self._rows = np.concatenate([at_the_starts, series], axis=1).transpose(2, 0, 1).copy()
        self._terms = 4 if series[:, 2:].any() else 2

    def __call__(self, x: Floats) -> Floats:
        """Return the value and the slope of each curve in turn: ``(2 * curves, *x.shape)``."""
        return self._evaluate(x, inverse=False)

    def inverse(self, values: Floats) -> Floats:
        """Evaluate the curves where the first has some values. The first row has the places."""
        return self._evaluate(values, inverse=True)

    def joined(self, other: "PiecewiseIntegrals") -> "PiecewiseIntegrals":
        """Return these curves followed by some others, on the knots of both."""
        knots = np.union1d(self.knots, other.knots)
        values = np.vstack([self(knots)[::2], other(knots)[::2]])
        values[0] = np.maximum.accumulate(values[0])  # round-off must not spoil the search
        series = [subdivided(s, part.knots, knots) for part in (self, other) for s in part.series]
        return PiecewiseIntegrals(knots, values, np.array(series))

    def _evaluate(self, x: Floats, inverse: bool) -> Floats:
        flat = np.ascontiguousarray(x, dtype=float).ravel()
        knots = self._first_curve if inverse else self.knots
        curves = self._rows.shape[1]
        results = np.empty((2 * curves, len(flat)))
        if compiled := kernel("integrals"):
            table = len(knots), knots, self.starts, curves, self._terms, self._rows
            compiled(inverse, *table, len(flat), flat, results)
        else:
            for start in range(0, len(flat), _CHUNK):
                part = slice(start, start + _CHUNK)
                results[:, part] = self._in_numpy(knots, flat[part], inverse)
        return results.reshape(len(results), *np.shape(x))

    def _in_numpy(self, knots: Floats, x: Floats, inverse: bool) -> list[Floats]:
        panels = knots.searchsorted(x, side="right")
        starts = self.starts.take(panels)
        curves = np.moveaxis(self._rows.take(panels, axis=0), 0, -1)[:, : 1 + self._terms]
        distances = x - starts
        results = []
        if inverse:
            distances, slopes = _invert(curves[0, 1:], x - curves[0, 0])
            results += [starts + distances, slopes]
        for at_the_start, *series in curves[inverse:]:
            rises, slopes = integrate(series, distances)
            results += [at_the_start + rises, slopes]
        return results


def integrate(series: Sequence[Floats] | Floats, distance: Floats) -> tuple[Floats, Floats]:
    """Return the integrals of power series up to some distances, and their values there."""
    values = series[-1]
    integrals = values / len(series)
    for power in range(len(series) - 1, 0, -1):
        values = values * distance + series[power - 1]
        integrals = integrals * distance + series[power - 1] / power
    return integrals * distance, values


def subdivided(series: Floats, knots: Floats, finer: Floats) -> Floats:
    """Re-expand the power series ``(4, panels)`` of some knots for finer ones that include them."""
    panels = np.append(0, knots.searchsorted(finer, side="right"))
    distance = np.append(finer[0], finer) - np.append(knots[0], knots)[panels]
    series = series[:, panels]
    for lowest in range(len(series) - 1):
        for power in range(len(series) - 1, lowest, -1):
            series[power - 1] += distance * series[power]
    return series


def _invert(series: Floats, rise: Floats) -> tuple[Floats, Floats]:
    """Return the distances up to which power series have some integrals, and their values there."""
    # This is exact for two terms, and is a close guess on a narrow panel.
    slopes = np.sqrt(np.abs(series[0] * series[0] + 2 * series[1] * rise))
    distance = 2 * rise / (series[0] + slopes)
    for _ in range(len(series) - 2):
        reached, slopes = integrate(series, distance)
        distance += (rise - reached) / slopes
    return distance, slopes
