"""A coefficient on facets that depends on time, as Legendre series of its integrals in space.

The coefficient and the datum that it multiplies are each split into a table and a rest. If no rest
depends on time, the integrals in space are taken once, and those of the tables are exact. Otherwise
one rule serves both, so that a uniform temperature at the ambient stays there. It has the panels
that each rest has needed, and the projections of the tables onto these panels enter its weights.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.time_table import TimeTable, round_off
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.integration import RuleChoice
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.table_rules import (
    Panels,
    Polynomials,
    cut_at_edges,
    panel_moments,
    table_moments,
)
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints

#: Of a step with more periods than this, these first ones stand for all.
_PERIODS = 64

#: A callable is sampled at so many times at once.
_TIMES_AT_ONCE = 32


class CoefficientSeries(NamedTuple):
    """Integrals over each time-like facet, with each Legendre polynomial up to twice its degree.

    Two more degrees serve :meth:`Scheme.time_weights`.

    Attributes:
        masses: Of the coefficient times two modes in space: ``(facets, degrees, a, a)``.
        products: Of the coefficient times the datum and one mode: ``(facets, degrees, a)``.
    """

    masses: Floats
    products: Floats


class TimedCoefficient:
    """The integrals of a coefficient, alone and times a datum. All methods are collective.

    Args:
        quadrature: The rules on the facets.
        facets: The facets.
        coefficient: The coefficient, which depends on time.
        datum: The datum.

    Attributes:
        quadrature: The rules on the facets.
        tabulated: Whether the coefficient is a table times a profile.
        fingerprints: The fingerprints of the profiles that are integrated only once.
    """

    def __init__(
        self, quadrature: Quadrature, facets: Ints, coefficient: Datum, datum: Datum
    ) -> None:
        self.quadrature = quadrature
        self._facets = facets
        self.tabulated = coefficient.table is not None
        self._degree = 2 * quadrature.space.time_degree + 2
        self._coefficient, self._datum = coefficient, datum
        rests, self._polynomials = datum.separated() if datum.table else ([datum], [Chebyshev([1])])
        self._rests = (coefficient.profile or coefficient, *rests)
        self._separable = all(rest.constant_in_time for rest in self._rests)
        self.fingerprints: list[Fingerprint] = []
        if self._separable:
            self._profile = Coefficient(quadrature, [(facets, self._rests[:1])], refine=True)
            self._in_space = [
                DataMoments(quadrature, [(facets, (rest,))], self._profile) for rest in rests
            ]
            detector = ChangeDetector(quadrature.space.mesh, [(facets, (datum,))], on_facets=True)
            self.fingerprints = [self._profile.fingerprint]
            self.fingerprints += [detector.read()] if datum.table and not datum.inputs() else []

    def on(self, span: Span) -> CoefficientSeries:
        """Integrate over a slab, on which the quadrature has just adapted to the timed data."""
        tables = [_on_span(d.table, span) for d in (self._coefficient, self._datum) if d.table]
        factors = Polynomials(len(self._polynomials[0].coef), self._factors)
        integrals = (self._separated if self._separable else self._sampled)(span, tables, factors)
        return CoefficientSeries(integrals[:, :, :-1], integrals[:, :, -1])

    def knots(self, span: Span, count: int, step: int) -> Floats:
        """Cut a substep of the last slab into intervals on which the coefficient is smooth.

        Args:
            span: The substep.
            count: The number of substeps.
            step: Its number among them.

        Returns:
            The ends of the intervals, counted from its start. They stop after some periods.
        """
        length = span.t1 - span.t0
        if (table := self._coefficient.table) is None:
            choice = self.quadrature.choices.get(((self._coefficient,), count, step))
            return length * (choice.in_time.knots if choice and choice.in_time else np.arange(2))
        length = min(length, _PERIODS * (table.period or np.inf))
        whole = Panels.of_intervals(np.zeros(1), np.array([length]))
        parts = cut_at_edges(whole, _on_span(table, span), span.t0)
        return np.concatenate([*(part.starts for part in parts), [length]])

    def sample(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the coefficient's mean on each facet at some times, as curves times factors.

        A table has one curve for all facets. The curves have the shape ``(curves, times)``.
        """
        table = self._coefficient.table
        if table and self._separable:
            return table(times).T, self._profile.sizes[self._facets]
        integrator, sites = self.quadrature.portion(self._facets, 1)
        read = self._rests[0].bind(sites, strict=False)

        def means(times: Floats) -> Floats:
            return integrator.moments(np.nan_to_num(read(times.tolist())[:, 0]))[:, :, 0]

        if table:
            return table(times).T, means(np.zeros(1))[:, 0]
        portions = np.array_split(times, 1 + len(times) // _TIMES_AT_ONCE)
        return np.hstack([means(portion) for portion in portions]), np.ones(len(self._facets))

    def _factors(self, *values: Floats) -> Floats:
        """Evaluate what the tables contribute to the coefficient, and to each of its products."""
        own = values[0] if self._coefficient.table else np.ones(values[0].shape)
        return np.array([own, *(own * polynomial(values[-1]) for polynomial in self._polynomials)])

    def _separated(self, span: Span, tables: list[TimeTable], factors: Polynomials) -> Floats:
        """Return the masses with the products as their last row, if all rests are profiles."""
        quadrature = self.quadrature
        size = quadrature.basis.size
        total = np.zeros((quadrature.offsets[-1], self._degree + 1, size + 1, size))
        products = np.array([moments.on(span).values[:, 0] for moments in self._in_space])
        for count in quadrature.all_steps:
            series = table_moments(tables, span, self._degree, count, factors)
            facets = self._facets[quadrature.steps[self._facets] == count]
            rows = quadrature.offsets[facets, None] + np.arange(count)
            masses = self._profile.mass(facets)[:, 0, 0]
            total[rows, :, :-1] = np.einsum("sj,nab->nsjab", series[0], masses)
            total[rows, :, -1] = np.einsum("ksj,knsa->nsja", series[1:], products[:, rows])
        return total

    def _sampled(self, span: Span, tables: list[TimeTable], factors: Polynomials) -> Floats:
        """Return the masses with the products as their last row, by one rule for all rests."""
        quadrature = self.quadrature
        for rest in self._rests:
            if rest.constant_in_time and not rest.is_resolved_by(quadrature.space.mesh):
                quadrature.integrate([(self._facets, (rest,))], _means, (), span)  # to find spots
        projections = {}
        for count in quadrature.all_steps:
            for step, part in enumerate(span.split(count)):
                choices = [quadrature.choices.get(((rest,), count, step)) for rest in self._rests]
                rule, fragments = _common_rule([c for c in choices if c], 2 * self._degree + 1)
                common = RuleChoice(rule, fragments)
                quadrature.prescribed_choices[self._rests, count, step] = common
                if tables:
                    tau = part.t1 - part.t0
                    panels = Panels.of_intervals(tau * rule.knots[:-1], tau * np.diff(rule.knots))
                    series = panel_moments(tables, part.t0, panels, self._degree, factors)
                    projections[count, step] = _Piecewise(rule.knots, series)
        size = quadrature.basis.size
        shape = self._degree + 1, size + 1, size
        integrand = partial(self._integrand, projections)
        return quadrature.integrate([(self._facets, self._rests)], integrand, shape, span).values

    def _integrand(
        self,
        projections: dict[tuple[int, int], "_Piecewise"],
        integrator: Integrator,
        rows: Ints,
        values: list[Floats],
        points: Floats,
        weights: Floats,
    ) -> Floats:
        rests = np.array(values)[:, :, 0]
        rests[1:] *= rests[0]
        if projections:
            facet, quadrature = integrator.ids[0], self.quadrature
            substep = quadrature.steps[facet], rows[0] - quadrature.offsets[facet]
            rests *= projections[substep].at(points)[..., None]
        in_time = legendre(self._degree, points) * weights
        masses = integrator.mass(in_time @ rests[0])
        products = integrator.moments(in_time @ rests[1:].sum(axis=0))
        return np.concatenate([masses, products[:, :, None]], axis=2)


class _Piecewise(NamedTuple):
    """Some functions on ``[0, 1]``, by their Legendre series ``(functions, panels, degrees)``."""

    knots: Floats
    series: Floats

    def at(self, points: Floats) -> Floats:
        """Return the values ``(functions, points)``."""
        panels = self.knots[1:-1].searchsorted(points)
        fractions = (points - self.knots[panels]) / np.diff(self.knots)[panels]
        modes = legendre(self.series.shape[2] - 1, fractions)
        return np.einsum("knj,jn->kn", self.series[:, panels], modes)


def _common_rule(choices: Sequence[RuleChoice], degree: int) -> tuple[TimeRule, Fragments | None]:
    """Return a rule with the knots of all choices, and the finest fragments of each facet."""
    in_time = [choice.in_time for choice in choices if choice.in_time]
    knots = np.unique(np.concatenate([[0.0, 1.0], *(rule.knots for rule in in_time)]))
    rule = TimeRule(knots, max([degree, *(rule.degree for rule in in_time)]))
    in_space = [choice.in_space for choice in choices if choice.in_space is not None]
    if not in_space:
        return rule, None
    finest = np.argmax([np.bincount(f.owners, minlength=len(f.regions)) for f in in_space], axis=0)
    parts = [part.take(finest[part.owners] == i) for i, part in enumerate(in_space)]
    return rule, Fragments.concatenate(parts)


def _on_span(table: TimeTable, span: Span) -> TimeTable:
    """Return a table, or its value if it is constant on a span up to the round-off of time."""
    inset = round_off(span.t0, span.t1)
    length = span.t1 - span.t0
    ends = table.index(table.own_time(span.t0) + np.array([inset, length - inset]))
    segments = table.segments(ends)
    if ends[0] != ends[1] or segments.slopes.any():
        return table
    return TimeTable(np.zeros(1), segments.values[:1], linear=False, period=None)


def _means(
    integrator: Integrator, _: Ints, values: list[Floats], __: Floats, weights: Floats
) -> Floats:
    return integrator.means(weights @ values[0][:, 0])
