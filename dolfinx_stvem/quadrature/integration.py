"""The integrals of one datum over some regions, on rules that follow it in time and in space."""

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
    first_halvings,
    has_settled,
)
from dolfinx_stvem.quadrature.time_rules import TimeRule, plain_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import collective, on_any_rank

#: A scan has so many points, or else this share of the values that the plain rule takes. It is
#: wider at the start of a run, and for as long as it finds something.
_NARROW_SCAN = 10_000, 0.04
_WIDE_SCAN = 150_000, 0.25

#: A scan of halved pieces may have at least so many points.
_HALVED_SCAN = 50_000

#: From this degree of the basis on, the plain rule is as dense as a scan.
_DENSE_FROM = 7

#: A refined rule has up to so many points in space and time, and at least so many in space.
_MOST_VALUES = 5_000_000
_LEAST_POINTS = 50_000

#: It takes an integrator, the element of each of its members, the values ``(m, k, N)`` of each
#: datum, and their points and weights in time. It returns the weighted sum of some means in space.
Integrand = Callable[[Integrator, Ints, list[Floats], Floats, Floats], Floats]


class Task(NamedTuple):
    """What to integrate over one step, and where the result goes.

    Attributes:
        integrand: What to integrate.
        span: The step. One of no length stands for an instant.
        degree: The degree of the plain rule in time.
        result: The array to write to.
        rows: The row of the result for each region of the mesh.
    """

    integrand: Integrand
    span: Span
    degree: int
    result: Floats
    rows: Ints


class Choice(NamedTuple):
    """The rules that a datum has needed on a step, where the plain ones have fallen short."""

    in_time: TimeRule | None = None
    in_space: Fragments | None = None


class _Scanned(NamedTuple):
    """The last scan, whose points the next may use again."""

    pieces: Ints
    halvings: int
    fragments: Fragments
    sites: Sites


class Integration:
    """The rules for some data on some regions, from slab to slab. All methods are collective.

    Args:
        portions: The plain rule in space.
        degree: Its degree.
        basis: The basis on the regions.
        data: The data. The rules follow the first.
        diagnostics: Where to note what is seen. With None, only the first step of a run is probed,
            and only in time.

    Attributes:
        suspects: All that the rules on a step take from the steps before.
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
        self._thorough = diagnostics is not None
        sites = portions[0].sites
        self._mesh = mesh = sites.mesh
        self._diagnostics = diagnostics or QuadratureDiagnostics(mesh.comm)
        self._on_facets = sites.on_facets
        self._regions = mesh.facets.regions if sites.on_facets else mesh.cells
        self._num_points = sum(portion.sites.total for portion in portions)
        self._scans = self._thorough and self._regions.dim > 0 and not data[0].is_resolved_by(mesh)
        #: Whether a callable has only been zero, so that it may yet mix up its points.
        self._unchecked = data[0].opaque
        self._sample_points = SamplePoints(portions, data[0], self._diagnostics)
        self.suspects = CandidateCells(mesh.comm, self._regions)
        self._scanned: _Scanned | None = None

    def run(self, task: Task) -> tuple[TimeRule, Ints, Choice]:
        """Integrate over a step.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice of both.
        """
        span = task.span if self._thorough else task.span._replace(resolution=np.inf)
        rule = plain_rule(task.degree, span.first).checked(span)
        if self._num_points == 0:
            return rule, NO_INDICES, Choice()
        readers = self._readers()
        seen = self._plain_pass(task, rule, readers)
        probed = span.t1 > span.t0 and not self._data[0].steady and (self._thorough or span.first)
        adapted = self._sample_points.rule(seen, task.degree, span) if probed else None
        if adapted:
            rule = adapted
            seen = self._plain_pass(task, rule, readers)
        if len(rule.knots) > 2:
            self._diagnostics.refined_in_time(self._data[0], span, rule.doubt)
        fragments = None
        if self._scans and not self._has_settled(seen):
            fragments = self._refine(task, rule, seen)
        rough = NO_INDICES if fragments is None else self._integrate_on(fragments, task, rule)
        for values in self._data[0].nodal_values(self._mesh):
            self._diagnostics.see(self._data[0], values)
        return rule, rough, Choice(adapted and replace(adapted, checks=()), fragments)

    def follow(self, task: Task, choice: Choice) -> tuple[TimeRule, Ints, Choice]:
        """Do what :meth:`run` does, with the panels and the fragments that another has found."""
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

    def _plain_pass(self, task: Task, rule: TimeRule, readers: list[list[Reader]]) -> list[Floats]:
        """Integrate with the plain rule in space.

        Returns:
            At the points of each portion, the datum's mean in time above a glance at it.
        """
        points, weights = rule.points_and_weights
        looks = np.stack([weights, rule.glance])
        seen: list[Floats] = []
        for (integrator, sites), own in zip(self._portions, readers, strict=True):
            rows = task.rows[integrator.ids]
            total: Floats | float = 0.0
            sums: Floats | float = 0.0
            for group, values in self._read(own, points, task.span):
                if len(rows):
                    total += task.integrand(integrator, rows, values, points[group], weights[group])
                sums += looks[:, group] @ values[0][:, 0]
                if self._thorough:
                    self._diagnostics.see(self._data[0], values[0])
            if self._unchecked:
                with collective(self._mesh.comm):
                    t = task.span.times(points[-1:])[0]
                    self._data[0].check_pointwise(sites, t, values[0][-1])
                self._unchecked = not on_any_rank(self._mesh.comm, values[0][-1])
            task.result[rows] = total
            seen.append(np.asarray(sums))
        return seen

    def _read(
        self, readers: list[Reader], points: Floats, span: Span
    ) -> Iterator[tuple[slice, list[Floats]]]:
        """Yield some of the points in time, and the values of each datum at them."""
        size = 12 if self._thorough else 1
        for start in range(0, len(points), size):
            group = slice(start, start + size)
            with collective(self._mesh.comm):
                values = [read(span.times(points[group])) for read in readers]
            yield group, values

    def _has_settled(self, seen: list[Floats]) -> bool:
        """Tell whether the plain rule is dense, and shows that it has resolved the datum."""
        degree = self._basis.degree
        if self._on_facets or self._mesh.dim == 1 or degree < _DENSE_FROM:
            return False
        integrators = [portion.integrator for portion in self._portions]
        measures = self._regions.measures[np.concatenate([own.ids for own in integrators])]
        moments = np.vstack(
            [own.moments(sums[1:])[:, 0] for own, sums in zip(integrators, seen, strict=True)]
        )
        return has_settled(self._mesh.comm, measures, moments, self._mesh.dim, degree)

    def _refine(self, task: Task, rule: TimeRule, sums: list[Floats]) -> Fragments | None:
        """Cut up the regions in which the plain rule falls short, if any rank has one."""
        parts = [
            p.integrator.piece_means(*own) for p, own in zip(self._portions, sums, strict=True)
        ]
        seen = PieceMeans(*map(np.concatenate, zip(*parts, strict=True)))
        points, weights = replace(rule, checks=()).points_and_weights
        wide = self.suspects.wide
        glanced = np.flatnonzero(rule.glance)
        glance = partial(self._look, task.span, points[glanced], rule.glance[None, glanced])
        scan = self._scan(seen, wide, task)
        self.suspects.wide = scan is not None and scan.finds_something(glance)
        if scan is None or not self.suspects.wide:
            self.suspects.forget()
            return None

        modes = legendre(min(len(points) - 1, rule.degree // 2), points) * weights
        look = partial(self._look, task.span, points, modes)
        scan = scan if wide else self._scan(seen, True, task) or scan
        fragments, error = scan.refine(
            look, max(_MOST_VALUES // max(len(points), 5), _LEAST_POINTS)
        )
        self.suspects.remember(fragments)
        self._diagnostics.refined_in_space(self._data[0], fragments, error)
        return self._completed(fragments)

    def _scan(self, seen: PieceMeans, wide: bool, task: Task) -> Oversampling | None:
        """Choose the pieces to scan, or return None if a narrow scan has none."""
        comm = self._mesh.comm
        least, share = _WIDE_SCAN if wide else _NARROW_SCAN
        points = int(max(least, share * self._num_points * (task.degree // 2 + 1)))
        chosen = self.suspects.choose(seen, points // self._points_each, wide)
        if not (wide or on_any_rank(comm, chosen)):
            return None
        pieces = seen.pieces[chosen]
        room = max(points, _HALVED_SCAN) // self._points_each
        halvings = first_halvings(comm, seen, chosen, self._regions.dim, room)
        last = self._scanned
        known = last and last.halvings == halvings and np.array_equal(last.pieces, pieces)
        if on_any_rank(comm, not known) or last is None:
            fragments = Fragments.whole(self._regions, self._degree, pieces)
            for _ in range(halvings):
                fragments = fragments.halved()
            self._scanned = last = _Scanned(pieces, halvings, fragments, self._sites(fragments))
        return Oversampling(comm, seen, chosen, last.fragments)

    @cached_property
    def _points_each(self) -> int:
        """The number of points in a fragment."""
        return Fragments.whole(self._regions, self._degree, NO_INDICES).points_each

    def _look(self, span: Span, points: Floats, weights: Floats, fragments: Fragments) -> Floats:
        """Sum the datum over some points in time, with each row of ``weights``, on fragments."""
        last = self._scanned
        sites = last.sites if last and last.fragments is fragments else self._sites(fragments)
        sums = np.zeros((len(weights), len(sites)))
        for group, (values,) in self._read([self._data[0].bind(sites, False)], points, span):
            self._diagnostics.see(self._data[0], values)
            with np.errstate(invalid="ignore"):
                sums += weights[:, group] @ values[:, 0]
        return sums.reshape(len(weights), len(fragments), fragments.points_each)

    def _completed(self, fragments: Fragments) -> Fragments:
        """Add the pieces that the regions of some fragments have besides."""
        pieces = self._regions.members.take(np.unique(fragments.owners)).values
        others = Fragments.whole(
            self._regions, self._degree, np.setdiff1d(pieces, fragments.pieces)
        )
        return Fragments.concatenate([fragments, others])

    def _integrate_on(self, fragments: Fragments, task: Task, rule: TimeRule) -> Ints:
        """Put the integrals over fragments in the place of those of their regions."""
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
