"""The errors of some quantities, from their values with two degrees on a sequence of meshes.

The *enriched* solution has one degree more, in space and in time, than the one that is judged. The
error of the latter is the difference of the two, plus the enriched solution's own error. That has
two estimates, each the rest of a geometric series. They rarely fail together, and both are added:

- Further degrees would change the value by the difference times the powers of the saturation.
- Further iterations would change it by its last change times the powers of the factor by which the
  error has just fallen. This covers two degrees that agree by chance, or that miss the same.

Details that are far finer than the cells change neither. Their contributions are added too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.quantities.contributions import SLOWEST_DECAY, Contributions
from dolfinx_stvem.util.arrays import Floats, Ints

#: It keeps a quotient of two zeros finite.
_TINY = 1e-100

#: A value whose weight is below this share of the largest one is not worth its derivative.
_NEGLIGIBLE = 1e-3

#: The refinement ends once the jumps of the data cause this share of an error.
_MOST_OF_JUMPS = 0.4


class QuantityErrors(NamedTuple):
    """The errors of one iteration. The arrays have the shape ``(times, quantities)``.

    Attributes:
        values: The values of the solution.
        enriched: The values of the enriched solution.
        estimates: The estimates of the absolute errors of the ``values``.
        ratios: For each quantity, the largest ratio of an estimate to the accuracy, or to what the
            jumps of the data allow.
        baselines: For each quantity, the ratio from which progress is measured. A ratio becomes
            the baseline if it is at most 1, or at most half of the last baseline.
        stalls: For each quantity, the iterations since its baseline that have not halved the ratio
            of the iteration before.
        contributions: The contributions to a weighted mean of the errors over their accuracies.
    """

    values: Floats
    enriched: Floats
    estimates: Floats
    ratios: Floats
    baselines: Floats
    stalls: Ints
    contributions: Contributions

    @property
    def is_limited_by_jumps(self) -> bool:
        """Whether the jumps of the data may end the refinement short of the accuracy."""
        return self.contributions.of_jumps > _MOST_OF_JUMPS

    @classmethod
    def of(
        cls,
        values: Floats,
        enriched: Floats,
        differences: Floats,
        accuracies: Floats,
        split: Callable[[Floats], Contributions],
        before: QuantityErrors | None,
    ) -> QuantityErrors:
        """Estimate the errors.

        Args:
            values: The values of the solution.
            enriched: The values of the enriched solution.
            differences: The sizes of their differences, or more for a less certain value.
            accuracies: The error that each value may have. It is infinite if it does not count.
            split: A function that splits the error of a sum, given the weights of the values.
            before: The errors of the iteration before, if there is one.
        """
        changes = np.zeros_like(values)
        reductions = np.zeros(values.shape[1])
        if before is not None:
            changes = np.abs(enriched - before.enriched)
            # The spread of three values is less likely to be small by chance than that of two.
            earlier = np.ptp([before.values, before.enriched, enriched], axis=0).max(axis=0)
            reductions = differences.max(axis=0) / (earlier + _TINY)

        # With the signs of the errors in the weights, the errors of two values cannot cancel.
        shares = _shares((differences + changes * _geometric_tail(reductions) + _TINY) / accuracies)
        weights = np.where(enriched < values, -1, 1) * shares / accuracies
        parts = split(weights)
        if before is not None:
            # A difference may have fallen by chance, but not the sum of the contributions' sizes.
            reductions = np.maximum(reductions, parts.total / (before.contributions.total + _TINY))
            reductions *= min(parts.saturation / (before.contributions.saturation + _TINY), 1)
        of_more_degrees = differences * _geometric_tail(parts.saturation)
        of_more_iterations = changes * _geometric_tail(reductions)
        of_the_enriched = of_more_degrees + of_more_iterations
        # The contributions are measured in accuracies.
        units = np.where(accuracies < np.inf, accuracies, 0)
        estimates = differences + of_the_enriched + (parts.unseen + parts.of_jumps) * units
        attainable = max(parts.of_jumps / _MOST_OF_JUMPS, 1)
        ratios = (estimates / accuracies).max(axis=0) / attainable
        if before is None:
            return cls(
                values, enriched, estimates, ratios, ratios, np.zeros(len(ratios), int), parts
            )
        behind = (ratios > before.baselines / 2) & (ratios > 1)
        stalls = behind * (before.stalls + (ratios > before.ratios / 2))
        baselines = np.where(behind, before.baselines, ratios)
        return cls(values, enriched, estimates, ratios, baselines, stalls, parts)


def _shares(ratios: Floats) -> Floats:
    """Return each value's share in the objective, given the ratio of its error to its accuracy.

    All quantities that miss their accuracy get equal shares, so that all are refined for at once.
    """
    of_quantities = np.minimum(ratios.max(axis=0) / (min(float(ratios.max()), 1.0) or 1.0), 1)
    shares = of_quantities * ratios / (ratios.sum(axis=0) + _TINY**2)
    shares *= shares > _NEGLIGIBLE * shares.max()
    return shares / (shares.sum() or 1)


def _geometric_tail(ratios: Floats | float) -> Floats:
    """Return ``r + r**2 + ...`` for each ratio ``r``, which is first limited to a decay."""
    ratios = np.minimum(ratios, SLOWEST_DECAY)
    return ratios / (1 - ratios)
