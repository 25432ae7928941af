"""Parts of a step, and how well a polynomial fits the probes on each."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.quadrature.search.probes import Samples
from dolfinx_stvem.quadrature.time_rules import FIRST_CHECK_WITHIN
from dolfinx_stvem.util.arrays import Floats

#: A misfit below this share of the values may be the round-off of single precision.
ROUND_OFF = 2e-7

#: The second check point moves from the end to a probe whose misfit is this much larger.
_CHECK_RATIO = 2


class Panel(NamedTuple):
    """A part of the step, with the least-squares polynomial through its probes.

    Attributes:
        start: Its start.
        end: Its end.
        samples: Its probes.
        weights: The weights of the trapezoidal rule on the probes.
        series: The coefficients of the polynomial in Chebyshev's basis, with a row for each degree.
        misfit: The integral of the distance from the polynomial, beyond round-off.
        largest_misfit: The largest distance from the polynomial.
    """

    start: float
    end: float
    samples: Samples
    weights: Floats
    series: Floats
    misfit: float
    largest_misfit: float

    @classmethod
    def fitted(cls, start: float, end: float, samples: Samples, degree: int) -> "Panel":
        """Fit a polynomial of a degree to the probes between two times."""
        times, values, size = samples
        padded = np.concatenate([times[:1], times, times[-1:]])
        weights = (padded[2:] - padded[:-2]) / 2
        table = _chebyshev(degree, (times - start) / (end - start))
        weighted = table.T * weights
        series = np.linalg.solve(weighted @ table, weighted @ values)
        misfits = np.abs(values - table @ series)
        misfit = (weights @ np.maximum(misfits - ROUND_OFF * size, 0)).sum()
        return cls(start, end, samples, weights, series, misfit, misfits.max())

    def gauss_means(self, degree: int) -> Floats:
        """Return the means of the polynomial by the Gauss rule of a degree."""
        return _gauss_means(len(self.series) - 1, degree) @ self.series

    def distance(self, first: Floats, second: Floats) -> float:
        """Return the distance between two rows of values, beyond round-off."""
        return float(np.maximum(np.abs(first - second) - ROUND_OFF * self.samples.size, 0).sum())


def variation(panels: list[Panel]) -> float:
    """Return the mean distance of the datum from its mean."""
    weights = np.concatenate([panel.weights for panel in panels])
    values = np.concatenate([panel.samples.values for panel in panels])
    return float((weights @ np.abs(values - weights @ values / weights.sum())).sum())


def worst_fit(panels: list[Panel], degree: int | None) -> float | None:
    """Find the probe that is farthest from a polynomial, unless the last one is about as far."""
    if degree is None or not panels:
        return None
    columns = zip(*((p.samples.times, p.weights, p.samples.values) for p in panels), strict=True)
    times, weights, values = map(np.concatenate, columns)
    table = legendre(degree, times).T
    series = np.linalg.solve((table.T * weights) @ table, (table.T * weights) @ values)
    misfits = np.abs(values - table @ series).sum(axis=1) * (times > FIRST_CHECK_WITHIN)
    at_the_end = misfits[times.argmax()] + 1e-12 * np.abs(values).max()
    return float(times[misfits.argmax()]) if misfits.max() > _CHECK_RATIO * at_the_end else None


def _chebyshev(degree: int, points: Floats) -> Floats:
    """Tabulate Chebyshev's polynomials on ``[0, 1]``, with a row for each point."""
    return np.cos(np.arccos(2 * points - 1)[:, None] * np.arange(degree + 1))


@cache
def _gauss_means(degree: int, rule_degree: int) -> Floats:
    points, weights = gauss(rule_degree)
    return weights @ _chebyshev(degree, points)
