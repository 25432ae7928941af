"""The integrals of one datum over some regions, on rules that adapt to it in time and in space."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator, PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.data import Datum, Reader
from dolfinx_stvem.physics.sites import Points, Portion, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.sample_points import SamplePoints
from dolfinx_stvem.quadrature.space_rules import (
    CandidateCells,
    Oversampling,
    initial_halvings,
    is_resolved,
)
from dolfinx_stvem.quadrature.time_rules import TimeRule, plain_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import collective, on_any_rank

#: The budget of an oversampling: a number of points, or a share of the values that the plain rule
#: takes if that is more. The wide budget applies at the start of a run, and for as long as the
#: oversampling finds unresolved detail.
_NARROW_OVERSAMPLING = 10_000, 0.04
_WIDE_OVERSAMPLING = 150_000, 0.25

#: The least budget of points for an oversampling on halved pieces.
_HALVED_OVERSAMPLING = 50_000

#: From this degree of the basis on, the plain rule is as dense as an oversampling.
_DENSE_FROM = 7

#: The budget of a refined rule: values in space and time, and the least number of points in space.
_MOST_VALUES = 5_000_000
_LEAST_POINTS = 50_000

#: An integrand takes an integrator, the element of each of its members, the values ``(m, k, N)`` of
#: each datum, and the points and weights in time. It returns the weighted sum of means in space.
Integrand = Callable[[Integrator, Ints, list[Floats], Floats, Floats], Floats]


class IntegrationTask(NamedTuple):
    """What to integrate over one step, and where the result goes.

    Attributes:
        integrand: What to integrate.
        span: The step. A step of zero length stands for an instant.
        degree: The degree of the plain rule in time.
        result: The array to write to.
        rows: The row of the result for each region of the mesh.
    """

    integrand: Integrand
    span: Span
    degree: int
    result: Floats
    rows: Ints


class RuleChoice(NamedTuple):
    """The refined rules that a datum has needed on a step. None stands for the plain rule."""

    in_time: TimeRule | None = None
    in_space: Fragments | None = None


class _OversampledPoints(NamedTuple):
    """The points of the last oversampling, which the next one may reuse."""

    pieces: Ints
    halvings: int
    fragments: Fragments
    sites: Sites


class Integration:
    """Integrates some data on some regions, from slab to slab. All methods are collective.

    Args:
        portions: The plain rule in space.
        degree: The degree of the plain rule in space.
        basis: The basis on the regions.
        data: The data. The rules adapt to the first datum.
        diagnostics: Where to record values and warnings. With None, the rules adapt only on the
            first step of a run, and only in time.

    Attributes:
        candidates: The candidates for oversampling, which are the only state that the rules on a
            step take from earlier steps.
    """

    def __init__(
        self,
        portions: list[Portion],
        degree: int,
        basis: Basis | FacetBasis,
        data: Sequence[Datum],
        diagnostics: QuadratureDiagnostics | None,
    ) -> None:
        self._portions = portions
        self._degree = degree
        self._basis = basis
        self._data = data
        self._adaptive = diagnostics is not None
        sites = portions[0].sites
        self._mesh = mesh = sites.mesh
        self._diagnostics = diagnostics or QuadratureDiagnostics(mesh.comm)
        self._on_facets = sites.on_facets
        self._regions = mesh.facets.regions if sites.on_facets else mesh.cells
        self._num_points = sum(portion.sites.total for portion in portions)
        self._oversamples = (
            self._adaptive and self._regions.dim > 0 and not data[0].is_resolved_by(mesh)
        )
        #: Whether a callable has only returned zeros, so that it must be checked again.
        self._unchecked = data[0].is_callable
        self._sample_points = SamplePoints(portions, data[0], self._diagnostics)
        self.candidates = CandidateCells(mesh.comm, self._regions)
        self._last_oversampled: _OversampledPoints | None = None

    def run(self, task: IntegrationTask) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with rules adapted to the datum, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice of both.
        """
        span = task.span if self._adaptive else task.span._replace(resolution=np.inf)
        rule = plain_rule(task.degree, span.first).checked(span)
        if self._num_points == 0:
            return rule, NO_INDICES, RuleChoice()
        readers = self._readers()
        sums = self._plain_pass(task, rule, readers)
        probed = (
            span.t1 > span.t0
            and not self._data[0].constant_in_time
            and (self._adaptive or span.first)
        )
        adapted = self._sample_points.rule(sums, task.degree, span) if probed else None
        if adapted:
            rule = adapted
            sums = self._plain_pass(task, rule, readers)
        if len(rule.knots) > 2:
            self._diagnostics.record_time_refinement(self._data[0], span, rule.error)
        fragments = None
        if self._oversamples and not self._is_resolved(sums):
            fragments = self._refine(task, rule, sums)
        rough = NO_INDICES if fragments is None else self._integrate_on(fragments, task, rule)
        for values in self._data[0].nodal_values(self._mesh):
            self._diagnostics.record_values(self._data[0], values)
        return rule, rough, RuleChoice(adapted and replace(adapted, checks=()), fragments)

    def run_with(
        self, task: IntegrationTask, choice: RuleChoice
    ) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with the rules of a given choice, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice.
        """
        rule = choice.in_time or plain_rule(task.degree, False)
        rule = replace(rule, degree=task.degree) if rule.degree < task.degree else rule
        rough = NO_INDICES
        if self._num_points:
            self._plain_pass(task, rule, self._readers())
        if choice.in_space is not None:
            degree = Fragments.whole(self._regions, self._degree, NO_INDICES).degree
            rough = self._integrate_on(replace(choice.in_space, degree=degree), task, rule)
        if len(rule.knots) > 2 or choice.in_space is not None:
            self._diagnostics.refined.add(self._data[0])
        return rule, rough, choice

    def _readers(self) -> list[list[Reader]]:
        return [[datum.bind(p.sites) for datum in self._data] for p in self._portions]

    def _plain_pass(
        self, task: IntegrationTask, rule: TimeRule, readers: list[list[Reader]]
    ) -> list[Floats]:
        """Integrate with the plain rule in space.

        Returns:
            For each portion, two rows of values at its points: the datum's mean in time, and the
            estimate of that mean from :attr:`TimeRule.coarse_weights`.
        """
        points, weights = rule.points_and_weights
        time_weights = np.stack([weights, rule.coarse_weights])
        portion_sums: list[Floats] = []
        for (integrator, sites), portion_readers in zip(self._portions, readers, strict=True):
            rows = task.rows[integrator.ids]
            total: Floats | float = 0.0
            sums: Floats | float = 0.0
            for group, values in self._read(portion_readers, points, task.span):
                if len(rows):
                    total += task.integrand(integrator, rows, values, points[group], weights[group])
                sums += time_weights[:, group] @ values[0][:, 0]
                if self._adaptive:
                    self._diagnostics.record_values(self._data[0], values[0])
            if self._unchecked:
                with collective(self._mesh.comm):
                    t = task.span.times(points[-1:])[0]
                    self._data[0].check_pointwise(sites, t, values[0][-1])
                self._unchecked = not on_any_rank(self._mesh.comm, values[0][-1])
            task.result[rows] = total
            portion_sums.append(np.asarray(sums))
        return portion_sums

    def _read(
        self, readers: list[Reader], points: Floats, span: Span
    ) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield groups of the points in time, each with the values of every datum at them."""
        size = 12 if self._adaptive else 1
        for start in range(0, len(points), size):
            group = slice(start, start + size)
            with collective(self._mesh.comm):
                values = [read(span.times(points[group])) for read in readers]
            yield group, values

    def _is_resolved(self, portion_sums: list[Floats]) -> bool:
        """Tell whether the plain rule is dense, and shows that it has resolved the datum."""
        degree = self._basis.degree
        if self._on_facets or self._mesh.dim == 1 or degree < _DENSE_FROM:
            return False
        integrators = [portion.integrator for portion in self._portions]
        measures = self._regions.measures[np.concatenate([i.ids for i in integrators])]
        moments = np.vstack(
            [i.moments(sums[1:])[:, 0] for i, sums in zip(integrators, portion_sums, strict=True)]
        )
        return is_resolved(self._mesh.comm, measures, moments, self._mesh.dim, degree)

    def _refine(
        self, task: IntegrationTask, rule: TimeRule, sums: list[Floats]
    ) -> Fragments | None:
        """Return fragments of the regions that the plain rule does not resolve, or else None."""
        by_portion = [
            p.integrator.piece_means(*pair) for p, pair in zip(self._portions, sums, strict=True)
        ]
        plain = PieceMeans(*map(np.concatenate, zip(*by_portion, strict=True)))
        points, weights = replace(rule, checks=()).points_and_weights
        wide = self.candidates.wide
        coarse = np.flatnonzero(rule.coarse_weights)
        sample = partial(self._sample, task.span, points[coarse], rule.coarse_weights[None, coarse])
        search = self._oversampling(plain, wide, task)
        self.candidates.wide = search is not None and search.needs_refinement(sample)
        if search is None or not self.candidates.wide:
            self.candidates.clear_refined()
            return None

        modes = legendre(min(len(points) - 1, rule.degree // 2), points) * weights
        sample_modes = partial(self._sample, task.span, points, modes)
        search = search if wide else self._oversampling(plain, True, task) or search
        fragments, error = search.refine(
            sample_modes, max(_MOST_VALUES // max(len(points), 5), _LEAST_POINTS)
        )
        self.candidates.record_refined(fragments)
        self._diagnostics.record_space_refinement(self._data[0], fragments, error)
        return self._completed(fragments)

    def _oversampling(
        self, plain: PieceMeans, wide: bool, task: IntegrationTask
    ) -> Oversampling | None:
        """Choose the pieces to oversample, or return None if a narrow search selects none."""
        comm = self._mesh.comm
        least, share = _WIDE_OVERSAMPLING if wide else _NARROW_OVERSAMPLING
        points = int(max(least, share * self._num_points * (task.degree // 2 + 1)))
        chosen = self.candidates.choose(plain, points // self._points_each, wide)
        if not (wide or on_any_rank(comm, chosen)):
            return None
        pieces = plain.pieces[chosen]
        max_fragments = max(points, _HALVED_OVERSAMPLING) // self._points_each
        halvings = initial_halvings(comm, plain, chosen, self._regions.dim, max_fragments)
        last = self._last_oversampled
        reusable = last and last.halvings == halvings and np.array_equal(last.pieces, pieces)
        if on_any_rank(comm, not reusable) or last is None:
            fragments = Fragments.whole(self._regions, self._degree, pieces)
            for _ in range(halvings):
                fragments = fragments.halved()
            self._last_oversampled = last = _OversampledPoints(
                pieces, halvings, fragments, self._sites(fragments)
            )
        return Oversampling(comm, plain, chosen, last.fragments)

    @cached_property
    def _points_each(self) -> int:
        """The number of points in a fragment."""
        return Fragments.whole(self._regions, self._degree, NO_INDICES).points_each

    def _sample(self, span: Span, points: Floats, weights: Floats, fragments: Fragments) -> Floats:
        """Sum the datum over some points in time, with each row of ``weights``, on fragments."""
        last = self._last_oversampled
        sites = last.sites if last and last.fragments is fragments else self._sites(fragments)
        sums = np.zeros((len(weights), len(sites)))
        for group, (values,) in self._read([self._data[0].bind(sites, False)], points, span):
            self._diagnostics.record_values(self._data[0], values)
            with np.errstate(invalid="ignore"):
                sums += weights[:, group] @ values[:, 0]
        return sums.reshape(len(weights), len(fragments), fragments.points_each)

    def _completed(self, fragments: Fragments) -> Fragments:
        """Add whole pieces to some fragments, so that they cover their regions completely."""
        pieces = self._regions.members.take(np.unique(fragments.owners)).values
        others = Fragments.whole(
            self._regions, self._degree, np.setdiff1d(pieces, fragments.pieces)
        )
        return Fragments.concatenate([fragments, others])

    def _integrate_on(self, fragments: Fragments, task: IntegrationTask, rule: TimeRule) -> Ints:
        """Overwrite the results of some regions with integrals over fragments, and list these."""
        ids, slots = np.unique(fragments.owners, return_inverse=True)
        cost = fragments.points_each * self._basis.size // 4
        count = max(self._mesh.comm.allgather(len(list(chunks(len(fragments), cost)))))
        parts = np.array_split(np.arange(len(fragments)), count) if count else []
        measures = np.zeros(len(ids))
        totals = np.zeros((len(ids), *task.result.shape[1:]))
        points, weights = rule.points_and_weights
        for part in parts:
            some = fragments.take(part)
            np.add.at(measures, slots[part], some.weights.sum(axis=1))
            integrator = Integrator.on_fragments(some, self._basis)
            sites = self._sites(some)
            readers = [datum.bind(sites, strict=False) for datum in self._data]
            rows = task.rows[integrator.ids]
            for group, values in self._read(readers, points, task.span):
                if len(rows):
                    with np.errstate(invalid="ignore"):
                        shares = task.integrand(
                            integrator, rows, values, points[group], weights[group]
                        )
                    np.add.at(totals, slots[part], shares)
        # A datum may be undefined very close to the boundary. The plain rule then stays.
        defined = np.isfinite(totals).all(axis=tuple(range(1, totals.ndim)))
        task.result[task.rows[ids[defined]]] = (totals.T / measures).T[defined]
        return ids[defined]

    def _sites(self, points: Points) -> Sites:
        return Sites(self._mesh, points, self._on_facets)
