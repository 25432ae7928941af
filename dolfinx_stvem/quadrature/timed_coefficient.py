"""A coefficient on facets that depends on time, as Legendre series of its integrals in space.

The coefficient and the datum that it multiplies are each split into a table and a rest. If no rest
depends on time, the integrals in space are taken once, and those of the tables are exact. Otherwise
one rule serves both, so that a uniform temperature at the ambient stays there. It has the panels
that each rest has needed, and the projections of the tables onto these panels enter its weights.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.time_table import TimeTable, round_offs
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.integration import RuleChoice
from dolfinx_stvem.quadrature.lookahead import Lookahead
from dolfinx_stvem.quadrature.rules import Quadrature, UsedRule
from dolfinx_stvem.quadrature.table_rules import (
    Panels,
    Polynomials,
    cut_at_edges,
    moments_on_slabs,
    panel_moments,
)
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

#: Of a step with more periods than this, these first ones stand for all.
_PERIODS = 64

#: A callable is sampled at so many times at once.
_TIMES_AT_ONCE = 32


class Piecewise(NamedTuple):
    """Some functions on ``[0, 1]``, by their Legendre series ``(functions, panels, degrees)``."""

    knots: Floats
    series: Floats

    def at(self, points: Floats) -> Floats:
        """Return the values ``(functions, points)``."""
        panels = self.knots[1:-1].searchsorted(points)
        fractions = (points - self.knots[panels]) / np.diff(self.knots)[panels]
        modes = legendre(self.series.shape[2] - 1, fractions)
        return np.einsum("knj,jn->kn", self.series[:, panels], modes)


class Sampling(NamedTuple):
    """How the rests have been integrated on a slab, if any of them depends on time.

    Attributes:
        used: The rules.
        rough: Whether the rule on each time-like facet has fragments.
        tables: What the tables contribute to each rest, by the number of steps and the step.
    """

    used: list[UsedRule]
    rough: Bools
    tables: dict[tuple[int, int], Piecewise]


class CoefficientSeries(NamedTuple):
    """Integrals over each time-like facet, with each Legendre polynomial up to twice its degree.

    Two more degrees serve :meth:`Scheme.time_weights`.

    Attributes:
        masses: Of the coefficient times two modes in space: ``(facets, degrees, a, a)``.
        products: Of the coefficient times the datum and one mode: ``(facets, degrees, a)``.
        origin: The sampling, or else the series of the tables for each number of steps.
    """

    masses: Floats
    products: Floats
    origin: Sampling | tuple[Floats, ...]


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
        rests: The rest of the coefficient, followed by those of the datum.
        profile: If no rest depends on time, the integrals of the first.
        in_space: If no rest depends on time, the moments of the first times each of the others.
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
        self.rests = (coefficient.profile or coefficient, *rests)
        self._separable = all(rest.constant_in_time for rest in self.rests)
        self._tables = [given.table for given in (coefficient, datum) if given.table]
        self._in_time: Lookahead[tuple[Floats, ...]] = Lookahead()
        self.fingerprints: list[Fingerprint] = []
        if self._separable:
            self.profile = Coefficient(quadrature, [(facets, self.rests[:1])], refine=True)
            self.in_space = [
                DataMoments(quadrature, [(facets, (rest,))], self.profile) for rest in rests
            ]
            detector = ChangeDetector(quadrature.space.mesh, [(facets, (datum,))], on_facets=True)
            self.fingerprints = [self.profile.fingerprint]
            self.fingerprints += [detector.read()] if datum.table and not datum.inputs() else []

    def on(self, span: Span) -> CoefficientSeries:
        """Integrate over a slab, on which the quadrature has just adapted to the timed data."""
        integrals, origin = self._separated(span) if self._separable else self._sampled(span)
        return CoefficientSeries(integrals[:, :, :-1], integrals[:, :, -1], origin)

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
        first, last = _end_segments(table, np.array([span.t0, span.t1]))
        if first == last:
            return np.array([0, length])
        length = min(length, _PERIODS * (table.period or np.inf))
        whole = Panels.of_intervals(np.zeros(1), np.array([length]))
        parts = cut_at_edges(whole, table, span.t0)
        return np.concatenate([*(part.starts for part in parts), [length]])

    def sample(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the coefficient's mean on each facet at some times, as curves times factors.

        A table has one curve for all facets. The curves have the shape ``(curves, times)``.
        """
        table = self._coefficient.table
        if table and self._separable:
            return table(times).T, self.profile.sizes[self._facets]
        integrator, sites = self.quadrature.portion(self._facets, 1)
        read = self.rests[0].bind(sites, strict=False)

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

    def _separated(self, span: Span) -> tuple[Floats, tuple[Floats, ...]]:
        """Return the masses with the products as their last row, if all rests are profiles."""
        quadrature = self.quadrature
        size = quadrature.basis.size
        total = np.zeros((quadrature.offsets[-1], self._degree + 1, size + 1, size))
        products = np.array([moments.on(span).values[:, 0] for moments in self.in_space])
        in_time = self._in_time.on(span, self._integrate_in_time)
        for series, (_, rows, masses) in zip(in_time, self.by_steps, strict=True):
            total[rows, :, :-1] = series[0, :, :, None, None] * masses
            in_space = products[:, rows].transpose(1, 2, 0, 3)
            total[rows, :, -1] = series[1:].transpose(1, 2, 0) @ in_space
        return total, in_time

    @cached_property
    def by_steps(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each number of steps, the facets, their time-like ones, and the profile's masses."""
        quadrature = self.quadrature
        groups: list[tuple[Ints, Ints, Floats]] = []
        for count in quadrature.all_steps:
            facets = self._facets[quadrature.steps[self._facets] == count]
            rows = quadrature.offsets[facets, None] + np.arange(count)
            groups.append((facets, rows, self.profile.mass(facets)))
        return groups

    def _integrate_in_time(self, knots: Floats) -> Iterator[tuple[Floats, ...]]:
        """Yield for each slab and each number of substeps the moments of the :meth:`_factors`."""
        factors = Polynomials(len(self._polynomials[0].coef), self._factors)
        flags, held = zip(*(_held(table, knots) for table in self._tables), strict=True)
        # The kind of a slab tells for each table whether it is constant there.
        kinds = list(zip(*(constant.tolist() for constant in flags), strict=True))
        series = {}
        for kind in set(kinds):
            choices = zip(kind, held, self._tables, strict=True)
            tables = [steps if constant else table for constant, steps, table in choices]
            series[kind] = [
                moments_on_slabs(tables, knots, self._degree, count, factors)
                for count in self.quadrature.all_steps
            ]
        return (tuple(moments[i] for moments in series[kind]) for i, kind in enumerate(kinds))

    def _sampled(self, span: Span) -> tuple[Floats, Sampling]:
        """Return the masses with the products as their last row, by one rule for all rests."""
        quadrature = self.quadrature
        for rest in self.rests:
            if rest.constant_in_time and not rest.is_resolved_by(quadrature.space.mesh):
                quadrature.integrate([(self._facets, (rest,))], _means, (), span)  # to find spots
        tables = [_on_span(table, span) for table in self._tables]
        factors = Polynomials(len(self._polynomials[0].coef), self._factors)
        projections = {}
        for count in quadrature.all_steps:
            for step, part in enumerate(span.split(count)):
                choices = [quadrature.choices.get(((rest,), count, step)) for rest in self.rests]
                rule, fragments = _common_rule([c for c in choices if c], 2 * self._degree + 1)
                common = RuleChoice(rule, fragments)
                quadrature.prescribed_choices[self.rests, count, step] = common
                if tables:
                    tau = part.t1 - part.t0
                    panels = Panels.of_intervals(tau * rule.knots[:-1], tau * np.diff(rule.knots))
                    series = panel_moments(tables, part.t0, panels, self._degree, factors)
                    projections[count, step] = Piecewise(rule.knots, series)
        size = quadrature.basis.size
        shape = self._degree + 1, size + 1, size
        integrand = partial(self._integrand, projections)
        integrals = quadrature.integrate([(self._facets, self.rests)], integrand, shape, span)
        return integrals.values, Sampling(integrals.used, integrals.rough_in_space, projections)

    def _integrand(
        self,
        projections: dict[tuple[int, int], Piecewise],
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


def _end_segments(table: TimeTable, knots: Floats) -> Ints:
    """Return the first and the last segment on each slab, apart from the round-off of time."""
    insets = round_offs(knots[:-1], knots[1:])
    lengths = knots[1:] - knots[:-1]
    return table.index(table.own_time(knots[:-1]) + np.array([insets, lengths - insets]))


def _held(table: TimeTable, knots: Floats) -> tuple[Bools, TimeTable]:
    """Tell on which slabs a table is constant, and make a table that holds those values on them.

    Its edges are the knots, which those of the table may miss by round-off.
    """
    first, last = _end_segments(table, knots)
    segments = table.segments(first)
    constant = (first == last) & ~segments.slopes.any(axis=1)
    return constant, TimeTable(knots[:-1], segments.values, linear=False, period=None)


def _on_span(table: TimeTable, span: Span) -> TimeTable:
    """Return a table, or its value if it is constant on a span up to the round-off of time."""
    constant, held = _held(table, np.array([span.t0, span.t1]))
    return held if constant.item() else table


def _means(
    integrator: Integrator, _: Ints, values: list[Floats], __: Floats, weights: Floats
) -> Floats:
    return integrator.means(weights @ values[0][:, 0])
