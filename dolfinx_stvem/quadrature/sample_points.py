"""The few points at which a datum is probed at many times."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Selection, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.time_rules import TimeRule, adapted_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, chunks, pseudo_random
from dolfinx_stvem.util.parallel import collective, reduce

#: The mean number of sample points in a region, and their least and largest number in all.
_PER_REGION = 2.5
_LEAST_POINTS = 80
_MOST_POINTS = 2048

#: The number of additional sample points where the datum is large or changes.
_ACTIVE_POINTS = 16


class SamplePoints:
    """Some points of a plain rule, at which a datum is sampled in time.

    The choice of the points does not depend on the number of ranks.

    Args:
        portions: The plain rule.
        datum: The datum to sample.
        diagnostics: Where to record the datum's values.
    """

    def __init__(
        self, portions: list[Portion], datum: Datum, diagnostics: QuadratureDiagnostics
    ) -> None:
        self._portions = portions
        self._datum = datum
        self._diagnostics = diagnostics
        self._mesh = portions[0].sites.mesh
        self._length = float(self._mesh.diameter_range[0])

    def rule(self, portion_sums: list[Floats], degree: int, span: Span) -> TimeRule | None:
        """Return a rule in time adapted to the datum, or None if the plain rule suffices.

        This is collective.

        Args:
            portion_sums: For each portion, two rows of values at its points: the datum's mean in
                time, and the estimate of that mean from :attr:`TimeRule.coarse_weights`.
            degree: The degree of the plain rule in time.
            span: The step.
        """
        comm = self._mesh.comm
        sites = self._choose(portion_sums)
        read = self._datum.bind(sites)
        # With random signs, the changes at different points do not cancel in all of the sums.
        random = pseudo_random(sites.x, 0.7 * self._length)
        signs = 1 - 2 * np.floor(random[:, None] * [0, 1, 2, 4] % 1 * 2)

        def series(points: Floats) -> Floats:
            sums = np.empty((len(points), signs.shape[1] + 1))
            with collective(comm):
                for part in chunks(len(points), 8 * _MOST_POINTS):
                    values = read(span.times(points[part]))
                    self._diagnostics.record_values(self._datum, values)
                    sums[part, :-1] = (values @ signs).sum(axis=1)
                    sums[part, -1] = (np.abs(values, out=values) @ signs[:, 0]).sum(axis=1)
            return reduce(comm, sums)

        return adapted_rule(series, degree, span)

    def _choose(self, portion_sums: list[Floats]) -> Sites:
        """Draw the sample points at random, more densely where the datum is large or changes."""
        activity = [np.abs(mean - 0.999 * coarse) for mean, coarse in portion_sums]
        total = float(reduce(self._mesh.comm, sum(values.sum() for values in activity)))
        rate = _ACTIVE_POINTS / total if total > 1e-300 else 0
        chosen = [
            (portion.integrator, np.flatnonzero(random < self._share + rate * values))
            for portion, random, values in zip(
                self._portions, self._random_numbers, activity, strict=True
            )
        ]
        return Sites(self._mesh, Selection(chosen), self._portions[0].sites.on_facets)

    @cached_property
    def _random_numbers(self) -> list[Floats]:
        """A random number for each point of the plain rule.

        If the regions are few, one number in each is zero, so that each gets a sample point.
        """
        by_portion = [
            pseudo_random(p.sites.x, self._length).astype(np.float32) for p in self._portions
        ]
        if self._num_regions <= _MOST_POINTS:
            for random, (integrator, _) in zip(by_portion, self._portions, strict=True):
                least, _ = integrator.extremes(random[None])
                random[random == least[integrator.point_members, 0]] = 0
        return by_portion

    @cached_property
    def _share(self) -> float:
        """The share of the plain rule's points that are sampled regardless of the datum."""
        points = sum(portion.sites.total for portion in self._portions)
        return float(np.clip(_PER_REGION * self._num_regions, _LEAST_POINTS, _MOST_POINTS) / points)

    @cached_property
    def _num_regions(self) -> float:
        return float(reduce(self._mesh.comm, sum(len(p.integrator.ids) for p in self._portions)))
