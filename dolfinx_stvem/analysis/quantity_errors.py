"""The errors of some quantities, from their values with two degrees on a sequence of meshes.

The *enriched* solution has one degree more, in space and in time, than the one that is judged. The
error of the latter is the difference of the two, plus the enriched solution's own error. That has
two estimates, each the rest of a geometric series. They rarely fail together, and both are added:

- Further degrees would change the value by the difference times the powers of the saturation.
- Further iterations would change it by its last change times the powers of the factor by which the
  error has just fallen. This covers two degrees that agree by chance, or that miss the same.

Details of the conductivity or of the shape within the cells change neither, and are added too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.contributions import SLOWEST, Contributions
from dolfinx_stvem.util.arrays import Floats, Ints

#: It keeps a quotient of two zeros finite.
_TINY = 1e-100

#: A value whose say is below this share of the largest one is not worth its derivative.
_NEGLIGIBLE = 1e-3


class QuantityErrors(NamedTuple):
    """The errors of one iteration. The arrays have the shape ``(times, quantities)``.

    Attributes:
        values: The values of the solution.
        enriched: The values of the enriched solution.
        estimates: The estimates of the absolute errors of the ``values``.
        ratios: For each quantity, the largest ratio of an estimate to the accuracy.
        records: For each quantity, the last such ratio that has halved the record before it.
        stalls: The iterations since then that have not even halved the ratio of the one before.
        contributions: The contributions to a weighted mean of the errors over their accuracies.
    """

    values: Floats
    enriched: Floats
    estimates: Floats
    ratios: Floats
    records: Floats
    stalls: Ints
    contributions: Contributions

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
            differences: The sizes of their differences, or more where an extreme has rivals.
            accuracies: The error that each value may have. It is infinite for those without a say.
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
        shares = _shares((differences + changes * _rest(reductions) + _TINY) / accuracies)
        weights = np.where(enriched < values, -1, 1) * shares / accuracies
        parts = split(weights)
        if before is not None:
            # A difference may have fallen by chance, but not the sum of the contributions' sizes.
            reductions = np.maximum(reductions, parts.total / (before.contributions.total + _TINY))
            reductions *= min(parts.saturation / (before.contributions.saturation + _TINY), 1)
        of_the_enriched = differences * _rest(parts.saturation) + changes * _rest(reductions)
        unseen = parts.unseen * np.where(accuracies < np.inf, accuracies, 0)
        estimates = differences + of_the_enriched + unseen
        ratios = (estimates / accuracies).max(axis=0)
        if before is None:
            return cls(
                values, enriched, estimates, ratios, ratios, np.zeros(len(ratios), int), parts
            )
        behind = (ratios > before.records / 2) & (ratios > 1)
        stalls = behind * (before.stalls + (ratios > before.ratios / 2))
        records = np.where(behind, before.records, ratios)
        return cls(values, enriched, estimates, ratios, records, stalls, parts)


def _shares(ratios: Floats) -> Floats:
    """Return the say of each value in a refinement, given the ratio of its error to its accuracy.

    All quantities that miss their accuracy have the same, so that none has to wait for another.
    """
    of_quantities = np.minimum(ratios.max(axis=0) / (min(float(ratios.max()), 1.0) or 1.0), 1)
    shares = of_quantities * ratios / (ratios.sum(axis=0) + _TINY**2)
    shares *= shares > _NEGLIGIBLE * shares.max()
    return shares / (shares.sum() or 1)


def _rest(ratios: Floats | float) -> Floats:
    """Sum all positive powers of some ratios."""
    ratios = np.minimum(ratios, SLOWEST)
    return ratios / (1 - ratios)
