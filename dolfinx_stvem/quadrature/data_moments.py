"""The moments of data against the polynomials of the elements, or of the boundary facets."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.rules import Integrals, Quadrature
from dolfinx_stvem.quadrature.table_moments import TableMoments
from dolfinx_stvem.quadrature.time_rules import FIRST_CHECK_WITHIN, TimeRule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, reduce

#: An oscillation below this share of the datum is round-off.
_ROUND_OFF = 1e-13

#: With a larger :attr:`DataOscillation.ratio` than this, a datum counts as rough.
_ROUGH = 100

#: At a kink between two probes, the oscillation can be about this much larger than they show.
_BETWEEN_PROBES = 1.7


class DataOscillation(NamedTuple):
    """The part of a datum on a slab that the polynomials in time do not represent.

    Attributes:
        moments: Moments in the highest time mode that, on each element, reach the difference
            between the datum and its projection at the time when that is largest.
        ratio: The size of that difference over the part of it that the solution's upwind jump
            responds to, which is the difference at the start or the highest mode. It is 0 for a
            polynomial, and infinite for a rough datum.
        jump: The first time at which the datum jumps, or infinity.
    """

    moments: Floats
    ratio: float
    jump: float

    @classmethod
    def of_sum(cls, parts: Sequence["DataOscillation"]) -> "DataOscillation":
        """Return the oscillation of a sum of data, given that of each."""
        moments, ratios, jumps = zip(*parts, strict=True)
        return cls(np.sum(moments, axis=0), max(ratios), min(jumps))


class Projection(NamedTuple):
    """The moments from one pass of integration, and what they have been made of.

    Attributes:
        values: The moments.
        integrals: Those of the datum and, if a coefficient varies, of the product with that.
        regions: The region of each entry.
        projected: Whether each entry is the coefficient times the datum's projection.
        always_projected: Whether that would be so for any values of the coefficient.
    """

    values: Floats
    integrals: Integrals
    regions: Ints
    projected: Bools
    always_projected: Bools


class SlabMoments(NamedTuple):
    """The moments of a datum on one slab.

    Attributes:
        values: The moments, of the shape ``(elements, time modes, space modes)``.
        checks: If the slab is checked and the datum depends on time, the moments with three more
            rows in time: the plain highest mode, and the values at two times of checking.
        comm: The ranks.
        timed: The share of the data that depend on time and are no tables, if there are any.
        series: The integrals in time of each table.
        stretch: The factor on the share of the tables.
        span: The slab.
    """

    values: Floats
    checks: Integrals | None
    comm: Comm
    timed: Projection | None
    series: list[tuple[Floats, ...]]
    stretch: float
    span: Span

    def oscillation(self, modes: Bools) -> DataOscillation:
        """Measure what the moments marked in a table miss of the datum. This is collective."""
        if self.checks is None:
            return DataOscillation(np.zeros(modes.shape), 0.0, np.inf)
        rows = self.checks.values
        rules = [rule for _, rule in self.checks.rules]
        jump = min(rule.jump for rule in rules)
        times = np.zeros((len(rows), 2))
        for elements, rule in self.checks.rules:
            times[elements] = rule.checks
        degree = modes.shape[1] - 1
        moments = rows[:, [*range(degree), degree + 1]] * modes
        differences = rows[:, -2:] - np.moveaxis(legendre(degree, times), 0, 2) @ moments

        sizes = np.abs([differences[:, 0], differences[:, 1], moments[:, -1], rows[:, -1]])
        sizes = reduce(self.comm, sizes.max((1, 2), initial=0), MPI.MAX)
        at_the_start, worst, last_mode, size = sizes
        if worst <= _ROUND_OFF * size:
            return DataOscillation(np.zeros(modes.shape), 0.0, jump)
        seen = min(at_the_start, last_mode)
        highest = np.arange(degree + 1)[:, None] == modes.sum(axis=1, keepdims=True) - 1
        table = highest * differences[:, 1:] / legendre_ends(degree)[1, :, None]
        if not all(rule.smooth for rule in rules):
            return DataOscillation(_BETWEEN_PROBES * table, np.inf, jump)
        return DataOscillation(table, worst / seen if worst < _ROUGH * seen else np.inf, jump)


class DataMoments:
    """The moments of a datum, or of its product with a coefficient. All methods are collective.

    Data that neither depend on time nor can be changed by the user are integrated only once. So
    are the profiles of tables in time, whose own integrals are exact.

    Args:
        quadrature: The rules.
        parts: The regions, each with its datum.
        weight: The coefficient. Its mass matrices give a constant the same moments as we do, so
            that a uniform temperature stays as it is.

    Attributes:
        quadrature: The rules.
        weight: The coefficient.
        parts: The regions, each with its datum and, if that varies, the coefficient's datum.
        tabulated: The parts that have a table in time.
        steady_parts: The parts that do not depend on time.
        constant: Whether all slabs have the same moments.
    """

    def __init__(
        self, quadrature: Quadrature, parts: Sequence[Part], weight: Coefficient | None = None
    ) -> None:
        self.quadrature = quadrature
        self.weight = weight
        self._num_products = 1
        if weight is not None and weight.varies:
            self._num_products = 2
            parts = [
                (np.intersect1d(ids, others, assume_unique=True), data + factor)
                for ids, data in parts
                for others, factor in weight.parts
            ]
        self.parts = parts
        self.tabulated = [
            TableMoments(quadrature, part, self._project_profile)
            for part in parts
            if part[1][0].table is not None
        ]
        parts = [part for part in parts if part[1][0].table is None]
        self._timed = [part for part in parts if not part[1][0].constant_in_time]
        self.steady_parts = steady = [part for part in parts if part[1][0].constant_in_time]
        self._changeable = [part for part in steady if part[1][0].inputs()]
        self._fixed_parts = [part for part in steady if not part[1][0].inputs()]
        self._fixed: Floats | None = None
        self.constant = not (self.tabulated or self._timed or self._changeable)
        self._unchanging: SlabMoments | None = None
        time_modes = quadrature.space.time_degree + 1
        self._shape = int(quadrature.offsets[-1]), time_modes, quadrature.basis.size

    @property
    def tables(self) -> list[TimeTable]:
        """The distinct tables in time of the data."""
        return list(dict.fromkeys(part.table for part in self.tabulated))

    def rises(self) -> list[Floats]:
        """Return how the moments of the last slab change if each of :attr:`tables` rises by 1."""
        return [
            np.sum([part.rise() for part in self.tabulated if part.table is table], axis=0)
            for table in self.tables
        ]

    def at(self, t: float, again: bool = False) -> Floats:
        """Return the moments ``(regions, modes)`` at a time. ``again`` keeps the rules."""
        return self.project(self.parts, t, again).values[:, 0]

    def on(self, span: Span, inverse_step: float = 0.0) -> SlabMoments:
        """Integrate the datum over a slab.

        Args:
            span: The slab.
            inverse_step: For a datum that is a heat, the ``1 / τ`` for :meth:`.Span.stretch`.
        """
        if self._unchanging:
            return self._unchanging
        space = self.quadrature.space
        checks = timed = None
        series, stretch = [], span.stretch(inverse_step)
        if self._timed or (span.checked and self.tabulated and not space.scheme.product):
            timed = self.integrate(self._timed, span)
            checks = timed.integrals._replace(values=timed.values) if span.checked else None
            values = timed.values[:, : self._shape[1]].copy() if checks else timed.values
        else:
            values = np.zeros(self._shape)
        if self.tabulated:
            of_tables = np.zeros(self._shape) if self._timed else values
            series = [part.add_to(of_tables, span) for part in self.tabulated]
            if checks and not space.scheme.product:
                checks = _with_polynomials(checks, of_tables)
            if stretch != 1:
                of_tables *= stretch
            if self._timed:
                values += of_tables
        if self._fixed_parts:
            if self._fixed is None:
                self._fixed = self.project(self._fixed_parts, span.t0).values[:, 0]
            values[:, 0] += self._fixed[self.regions]
        if self._changeable:
            changeable = self.project(self._changeable, span.t0, again=True)
            values[:, 0] += changeable.values[self.regions, 0]
        moments = SlabMoments(values, checks, space.mesh.comm, timed, series, stretch, span)
        if self.constant:
            values.flags.writeable = False
            self._unchanging, self._fixed = moments, None
        return moments

    def integrate(self, parts: Sequence[Part], span: Span) -> Projection:
        """Integrate over a slab some parts that depend on time and are no tables."""
        _, count, size = self._shape
        shape = self._num_products, count + 3 * span.checked, size
        integrand = partial(self._integrand, partial(self.in_time, span.checked))
        timed = self.quadrature.integrate(parts, integrand, shape, span, linear=True)
        return self._weighted(timed, self.regions)

    @cached_property
    def regions(self) -> Ints:
        """The region of each element."""
        return np.repeat(np.arange(len(self.quadrature.steps)), self.quadrature.steps)

    def in_time(self, checked: bool, points: Floats, weights: Floats) -> Floats:
        """Weight some points for each mode, and maybe for the plain last mode and the checks."""
        space = self.quadrature.space
        modes = space.scheme.time_weights(space.time_degree, points) * weights
        if not checked:
            return modes
        last_mode = legendre(space.time_degree, points)[-1] * weights
        first = points < FIRST_CHECK_WITHIN
        return np.vstack([modes, last_mode, (weights == 0) & first, (weights == 0) & ~first])

    def _project_profile(self, part: Part) -> Floats:
        return self.project([part], 0.0).values[:, 0]

    def project(self, parts: Sequence[Part], t: float, again: bool = False) -> Projection:
        """Integrate some parts at a time, with one time mode. ``again`` keeps the rules."""
        quadrature = self.quadrature
        constant = [part for part in parts if part[1][0].constant is not None]
        others = [part for part in parts if part[1][0].constant is None]
        integrand = partial(self._integrand, lambda points, weights: weights[None])
        shape = self._num_products, 1, quadrature.basis.size
        moments = quadrature.at_time(others, integrand, shape, t, again)
        exact = np.zeros(len(quadrature.regions), dtype=bool)
        for ids, (datum, *_) in constant:
            quadrature.diagnostics.record_values(datum, datum.uniform(1))
            moments.values[ids, 0, 0, 0] = datum.uniform(1)[0]
            exact[ids] = True
        return self._weighted(moments, np.arange(len(exact)), exact)

    def _weighted(
        self, moments: Integrals, regions: Ints, exact: Bools | bool = False
    ) -> Projection:
        """Choose between the moments of the product, and the product with the datum's projection.

        The former must come from the same rule as the coefficient's mass matrices.
        """
        values = moments.values[:, -1]
        weight = self.weight
        projected = always = moments.rough_in_space
        if weight is not None:
            always = moments.rough_in_space | weight.rough[regions] | exact
            projected = always | (not weight.varies)
            values = values.copy()
            datum = moments.values[projected, 0, :, None]
            values[projected] = weight.multiply(datum, regions[projected])[:, :, 0]
        return Projection(values, moments, regions, projected, always)

    def _integrand(
        self,
        in_time: Callable[[Floats, Floats], Floats],
        integrator: Integrator,
        _: Ints,
        values: list[Floats],
        points: Floats,
        weights: Floats,
    ) -> Floats:
        products = accumulate((factor[:, 0] for factor in values), np.multiply)
        modes = in_time(points, weights)
        return np.stack([integrator.moments(modes @ product) for product in products], axis=1)


def _with_polynomials(checks: Integrals, moments: Floats) -> Integrals:
    """Add the projections of tables to the checks, since a scheme may lack some of their modes.

    What the projections miss of the tables is measured by the step control, from their rows.
    """
    elements = np.flatnonzero(moments.any(axis=(1, 2)))
    at_the_ends = legendre_ends(moments.shape[1] - 1) @ moments
    rows = checks.values + np.concatenate([moments, moments[:, -1:], at_the_ends], axis=1)
    rule = TimeRule(np.array([0.0, 1.0]), 0, checks=(0.0, 1.0))
    return checks._replace(values=rows, rules=[*checks.rules, (elements, rule)])
