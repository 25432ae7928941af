"""The integrals of one datum over some regions, on rules that adapt to it in time and in space."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.physics.data import Datum, Reader
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.plain.interface import Integrate, Pass, PlainRule, Shortcut
from dolfinx_stvem.quadrature.reading import Reading, read_in_groups
from dolfinx_stvem.quadrature.search.in_space import Detail, SpaceSearch
from dolfinx_stvem.quadrature.search.sample_points import SamplePoints
from dolfinx_stvem.quadrature.time_rules import TimeRule, plain_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import Comm, collective, on_any_rank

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
        linear: Whether the integrand only takes moments of sums of the first datum's values. The
            moments of a polynomial that fits the datum can then stand for them.
    """

    integrand: Integrand
    span: Span
    degree: int
    result: Floats
    rows: Ints
    linear: bool = False


class RuleChoice(NamedTuple):
    """The rules that a datum has needed on a step.

    Attributes:
        in_time: The refined rule in time, or None for the plain one.
        in_space: The fragments of the regions that the plain rule does not resolve, or None.
        fits: Where fitted polynomials have stood for the datum, as in a :class:`Pass`.
    """

    in_time: TimeRule | None = None
    in_space: Fragments | None = None
    fits: Sequence[Bools] = ()


class _Findings(NamedTuple):
    """The rule in time of a step, the last pass with it, and what the search in space has found."""

    rule: TimeRule
    is_adapted: bool
    last: Pass
    detail: Detail | None
    has_spots: bool


class Integration:
    """Integrates some data on some regions, from slab to slab. All methods are collective.

    A step that follows one without spots takes the plain rule's shortcut, if it has one. If that
    step shows spots, it is repeated on all points.

    Args:
        plain: The plain rule in space.
        degree: The degree of the plain rule in space.
        basis: The basis on the regions.
        data: The data. The rules adapt to the first datum.
        diagnostics: Where to record values and warnings. With None, the rules adapt only on the
            first step of a run, and only in time.

    Attributes:
        plain: The plain rule in space.
        space_search: The search for spots, whose candidates depend on the earlier steps.
        shortcut: The shortcut from the last step on all points, unless that had spots.
    """

    def __init__(
        self,
        plain: PlainRule,
        degree: int,
        basis: Basis | FacetBasis,
        data: Sequence[Datum],
        diagnostics: QuadratureDiagnostics | None,
    ) -> None:
        self.plain = plain
        self.shortcut: Shortcut | None = None
        self._degree = degree
        self._basis = basis
        self._data = data
        self._adaptive = diagnostics is not None
        self._mesh = mesh = plain.mesh
        self._diagnostics = diagnostics or QuadratureDiagnostics(mesh.comm)
        self._regions = mesh.facets.regions if plain.on_facets else mesh.cells
        self._has_points = on_any_rank(mesh.comm, len(plain.ids))
        #: Whether a callable has only returned zeros, so that it must be checked again.
        self._unchecked = data[0].is_callable
        self.space_search = SpaceSearch(plain, degree, basis.degree, data[0], self._diagnostics)

    def run(self, task: IntegrationTask) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with rules adapted to the datum, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice of both.
        """
        span = task.span if self._adaptive else task.span._replace(resolution=np.inf)
        if not self._has_points:
            return plain_rule(task.degree, span.first).checked(span), NO_INDICES, RuleChoice()
        found = None
        if task.linear and self.shortcut and not self.space_search.has_found_spots(span):
            found = self._search(task, span, partial(self._short_pass, self.shortcut))
        if found is None or found.has_spots:
            found = self._search(task, span, self._plain_pass)
            self.shortcut = None if found.has_spots else self.plain.shortcut(found.last)
        rule = found.rule
        if len(rule.knots) > 2:
            self._diagnostics.record_time_refinement(self._data[0], span, rule.error)
        fragments = found.detail.fragments if found.detail else None
        rough = NO_INDICES if fragments is None else self._integrate_on(fragments, task, rule)
        for values in self._data[0].nodal_values(self._mesh):
            self._diagnostics.record_values(self._data[0], values)
        in_time = replace(rule, checks=()) if found.is_adapted else None
        return rule, rough, RuleChoice(in_time, fragments, found.last.fits)

    def run_with(
        self, task: IntegrationTask, choice: RuleChoice
    ) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with the rules of a given choice, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice.
        """
        rule = choice.in_time or plain_rule(task.degree, task.span.first)
        rule = replace(rule, degree=task.degree) if rule.degree < task.degree else rule
        rough = NO_INDICES
        if self._has_points:
            self._plain_pass(task, rule)
        if choice.in_space is not None:
            degree = Fragments.whole(self._regions, self._degree, NO_INDICES).degree
            fragments = replace(choice.in_space, degree=degree)
            rough = self._integrate_on(fragments, task, rule)
            choice = choice._replace(in_space=fragments)
        if len(rule.knots) > 2 or choice.in_space is not None:
            self._diagnostics.refined.add(self._data[0])
        return rule, rough, choice

    @cached_property
    def _sample_points(self) -> SamplePoints:
        """The points for the search in time, which the rule has after the first pass."""
        return SamplePoints(self.plain.samples, self._data[0], self._diagnostics)

    def _read(
        self, readers: list[Reader], points: Floats, span: Span
    ) -> Iterator[tuple[slice, list[Floats]]]:
        return read_in_groups(self._mesh.comm, readers, span.times(points), self._adaptive)

    def _search(
        self,
        task: IntegrationTask,
        span: Span,
        integrate: Callable[[IntegrationTask, TimeRule], Pass],
    ) -> _Findings:
        """Integrate without fragments, adapt the rule in time, and look for detail in space."""

        def search_in_time(spots: Fragments | None) -> tuple[TimeRule | None, Ints]:
            return self._sample_points.search(last.at_samples, task.degree, span, spots)

        def search_in_space() -> Detail | None:
            search = self.space_search
            if not self._adaptive or search.hides_nothing():
                return None
            pieces = np.concatenate([suspects, search.candidates.suspects])
            seen = self.plain.to_search(last, self._on_portions(task, rule), pieces)
            return search.run(seen.readings, span, rule, task.degree, suspects, seen.others)

        rule = plain_rule(task.degree, span.first).checked(span)
        last = integrate(task, rule)
        # The plain rule integrates a polynomial of a low degree exactly.
        probed = (
            span.t1 > span.t0
            and self._data[0].degree_in_time > task.degree // 2
            and (self._adaptive or span.first)
        )
        adapted, suspects = search_in_time(None) if probed else (None, NO_INDICES)
        if last.fits and on_any_rank(self._mesh.comm, len(suspects)):
            return _Findings(rule, False, last, None, has_spots=True)
        if adapted:
            rule, last = adapted, integrate(task, adapted)
        detail = search_in_space()
        if probed and detail and len(rule.knots) == 2 and not last.fits:
            # The sample points may have missed the spots, which have their own course in time.
            finer, suspects = search_in_time(detail.steepest)
            if finer and (len(finer.knots) > 2 or finer.degree > rule.degree):
                rule = adapted = finer
                last = integrate(task, rule)
                detail = search_in_space()
        return _Findings(rule, adapted is not None, last, detail, has_spots=detail is not None)

    def _plain_pass(self, task: IntegrationTask, rule: TimeRule) -> Pass:
        """Integrate on all points of the plain rule in space."""
        return self.plain.read(self._on_portions(task, rule))

    def _short_pass(self, shortcut: Shortcut, task: IntegrationTask, rule: TimeRule) -> Pass:
        """Integrate by a shortcut of the plain rule in space."""
        mean_in_time = partial(self._mean_in_time, span=task.span, rule=rule)
        return shortcut.read(self._on_portions(task, rule), self._data[0], mean_in_time)

    def _on_portions(self, task: IntegrationTask, rule: TimeRule) -> Integrate:
        return partial(self._integrate, task, rule)

    def _mean_in_time(self, sites: Sites, span: Span, rule: TimeRule) -> Floats:
        """Average the first datum over a step, at some points."""
        points, weights = replace(rule, checks=()).points_and_weights
        groups = self._read([self._data[0].bind(sites)], points, span)
        return np.sum([weights[group] @ values[:, 0] for group, (values,) in groups], axis=0)

    def _integrate(
        self,
        task: IntegrationTask,
        rule: TimeRule,
        portion: Portion,
        show: Callable[[Floats], None] | None = None,
    ) -> Reading:
        """Integrate on one portion of a rule in space, and ``show`` the first datum's values."""
        integrator, sites = portion
        points, weights = rule.points_and_weights
        time_weights = np.stack([weights, rule.coarse_weights])
        rows = task.rows[integrator.ids]
        total: Floats | float = 0.0
        sums: Floats | float = 0.0
        readers = [datum.bind(sites) for datum in self._data]
        for group, values in self._read(readers, points, task.span):
            if len(rows):
                total += task.integrand(integrator, rows, values, points[group], weights[group])
            sums += time_weights[:, group] @ values[0][:, 0]
            if self._adaptive:
                self._diagnostics.record_values(self._data[0], values[0])
            if show:
                show(values[0])
        if self._unchecked:
            with collective(self._mesh.comm):
                t = task.span.times(points[-1:])[0]
                self._data[0].check_pointwise(sites, t, values[0][-1])
            self._unchecked = not on_any_rank(self._mesh.comm, values[0][-1])
        task.result[rows] = total
        return Reading(integrator, np.asarray(sums))

    def _integrate_on(self, fragments: Fragments, task: IntegrationTask, rule: TimeRule) -> Ints:
        """Overwrite the results of some regions with integrals over fragments, and list these."""
        ids, slots = np.unique(fragments.owners, return_inverse=True)
        measures = np.zeros(len(ids))
        totals = np.zeros((len(ids), *task.result.shape[1:]))
        points, weights = rule.points_and_weights
        for part in split_fragments(self._mesh.comm, fragments, self._basis):
            some = fragments.take(part)
            np.add.at(measures, slots[part], some.weights.sum(axis=1))
            integrator = Integrator.on_fragments(some, self._basis)
            sites = Sites(self._mesh, some, self.plain.on_facets)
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


def split_fragments(comm: Comm, fragments: Fragments, basis: Basis | FacetBasis) -> list[Ints]:
    """Cut some fragments into parts of bounded memory, of which all ranks have equally many."""
    cost = fragments.points_each * basis.size // 4
    count = max(comm.allgather(len(list(chunks(len(fragments), cost)))))
    return np.array_split(np.arange(len(fragments)), count) if count else []
