"""The few points at which a datum is probed at many times."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Selection, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.time_rules import TimeRule, adapted_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, chunks, scatter_of
from dolfinx_stvem.util.parallel import collective, reduce

#: The mean number of witnesses in a region, and their least and largest number in all.
_EACH = 2.5
_LEAST = 80
_MOST = 2048

#: So many more are put where the datum is active.
_ACTIVE = 16


class SamplePoints:
    """A choice among the points of a plain rule that does not depend on the ranks.

    Args:
        portions: The plain rule.
        datum: What to probe.
        diagnostics: Where to note its values.
    """

    def __init__(
        self, portions: list[Portion], datum: Datum, diagnostics: QuadratureDiagnostics
    ) -> None:
        self._portions = portions
        self._datum = datum
        self._diagnostics = diagnostics
        self._mesh = portions[0].sites.mesh
        self._length = float(self._mesh.diameter_range[0])

    def rule(self, seen: list[Floats], degree: int, span: Span) -> TimeRule | None:
        """Return a rule that follows the datum, or None if the plain one does. This is collective.

        Args:
            seen: At the points of each portion, the datum's mean in time above a glance at it.
            degree: The degree of the plain rule in time.
            span: The step.
        """
        comm = self._mesh.comm
        sites = self._choose(seen)
        read = self._datum.bind(sites)
        # With random signs, the changes at different points do not cancel in all of the sums.
        lots = scatter_of(sites.x, 0.7 * self._length)
        signs = 1 - 2 * np.floor(lots[:, None] * [0, 1, 2, 4] % 1 * 2)

        def series(points: Floats) -> Floats:
            sums = np.empty((len(points), signs.shape[1] + 1))
            with collective(comm):
                for part in chunks(len(points), 8 * _MOST):
                    values = read(span.times(points[part]))
                    self._diagnostics.see(self._datum, values)
                    sums[part, :-1] = (values @ signs).sum(axis=1)
                    sums[part, -1] = (np.abs(values, out=values) @ signs[:, 0]).sum(axis=1)
            return reduce(comm, sums)

        return adapted_rule(series, degree, span)

    def _choose(self, seen: list[Floats]) -> Sites:
        """Draw the witnesses by lot, with better odds where the datum is large or changes."""
        activity = [np.abs(mean - 0.999 * glance) for mean, glance in seen]
        total = float(reduce(self._mesh.comm, sum(values.sum() for values in activity)))
        rate = _ACTIVE / total if total > 1e-300 else 0
        chosen = [
            (portion.integrator, np.flatnonzero(lots < self._share + rate * values))
            for portion, lots, values in zip(self._portions, self._lots, activity, strict=True)
        ]
        return Sites(self._mesh, Selection(chosen), self._portions[0].sites.on_facets)

    @cached_property
    def _lots(self) -> list[Floats]:
        """A random number for each point of the plain rule.

        If the regions are few, each has a zero, so that none is left without a witness.
        """
        lots = [scatter_of(p.sites.x, self._length).astype(np.float32) for p in self._portions]
        if self._num_regions <= _MOST:
            for own, (integrator, _) in zip(lots, self._portions, strict=True):
                least, _ = integrator.extremes(own[None])
                own[own == least[integrator.point_members, 0]] = 0
        return lots

    @cached_property
    def _share(self) -> float:
        """The share of those points that are probed whatever the datum does there."""
        points = sum(portion.sites.total for portion in self._portions)
        return float(np.clip(_EACH * self._num_regions, _LEAST, _MOST) / points)

    @cached_property
    def _num_regions(self) -> float:
        return float(reduce(self._mesh.comm, sum(len(p.integrator.ids) for p in self._portions)))
