"""The integrals of one datum over some regions, on rules that follow it in time and in space."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.facet_basis import FacetBasis
from dolfinx_stvem.element.fragments import Fragments
from dolfinx_stvem.element.integrator import Integrator, PieceMeans
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.data import Datum, Reader
from dolfinx_stvem.physics.sites import Points, Selection, Sites
from dolfinx_stvem.space.space_rules import Scan, Suspects, has_settled
from dolfinx_stvem.space.time_rules import TimeRule, adapted_rule, plain_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks, scatter_of
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import collective, first_row, on_any_rank, reduce

#: The number of points at which a datum is probed in time: for each region, at least and at most.
#: Some more are put where the datum is active.
_WITNESSES = 4, 96, 2048
_ACTIVE_WITNESSES = 16

#: A scan has so many points, or else this share of the values that the plain rule takes. It is
#: wider at the start of a run, and once it has found something.
_NARROW_SCAN = 10_000, 0.04
_WIDE_SCAN = 150_000, 0.25

#: From this degree of the basis on, the plain rule is as dense as a scan.
_DENSE_FROM = 7

#: A refined rule has up to so many points in space and time, and at least so many in space.
_MOST_VALUES = 5_000_000
_LEAST_POINTS = 50_000

#: Beyond this estimate of the error that is left, the user is warned. True errors are far smaller.
_DOUBTFUL = 0.05

#: It takes an integrator, the element of each of its members, the values ``(m, k, N)`` of each
#: datum, and their points and weights in time. It returns the weighted sum of some means in space.
Integrand = Callable[[Integrator, Ints, list[Floats], Floats, Floats], Floats]


@dataclass
class Findings:
    """What the integration of some data has shown so far.

    Attributes:
        ranges: The least and the largest value that this rank has seen of each datum.
        refined: The data for which a plain rule has fallen short.
        doubts: What has not been resolved.
    """

    ranges: dict[Datum, tuple[float, float]] = field(default_factory=dict)
    refined: set[Datum] = field(default_factory=set)
    doubts: dict[str, str] = field(default_factory=dict)

    def see(self, datum: Datum, values: Floats) -> None:
        """Widen the range of a datum by some of its values. NaN does not count."""
        low, high = self.ranges.get(datum, (np.inf, -np.inf))
        self.ranges[datum] = (
            np.fmin.reduce(values, axis=None, initial=low),
            np.fmax.reduce(values, axis=None, initial=high),
        )


class Portion(NamedTuple):
    """The plain rule in space on some regions."""

    integrator: Integrator
    sites: Sites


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


class Integration:
    """The rules for some data on some regions, from slab to slab. All methods are collective.

    Args:
        portions: The plain rule in space.
        degree: Its degree.
        basis: The basis on the regions.
        data: The data. The rules follow the first.
        findings: Where to note what is seen. With None, only the first step of a run is probed,
            and only in time.
    """

    def __init__(
        self,
        portions: list[Portion],
        degree: int,
        basis: Basis | FacetBasis,
        data: Sequence[Datum],
        findings: Findings | None,
    ) -> None:
        self._portions = portions
        self._degree = degree
        self._basis = basis
        self._data = data
        self._thorough = findings is not None
        self._findings = findings or Findings()
        sites = portions[0].sites
        self._mesh = mesh = sites.mesh
        self._on_facets = sites.on_facets
        self._regions = mesh.facets.regions if sites.on_facets else mesh.cells
        self._num_points = sum(portion.sites.total for portion in portions)
        self._scans = self._thorough and self._regions.dim > 0 and not data[0].is_resolved_by(mesh)
        #: Whether a callable has only been zero, so that it may yet mix up its points.
        self._unchecked = data[0].opaque
        self._suspects = Suspects(mesh.comm, self._regions)
        #: The pieces of the last scan, and their sites.
        self._scanned: tuple[Fragments, Sites] | None = None

    def run(self, task: Task) -> tuple[bool, Ints]:
        """Integrate over a step.

        Returns:
            Whether the rule in time has several panels, and the regions with a refined rule.
        """
        span = task.span if self._thorough else task.span._replace(resolution=np.inf)
        if self._num_points == 0:
            return False, NO_INDICES
        readers = [[datum.bind(p.sites) for datum in self._data] for p in self._portions]
        rule = plain_rule(task.degree, span.first)
        seen = self._plain_pass(task, rule, readers)
        probed = span.t1 > span.t0 and not self._data[0].steady and (self._thorough or span.first)
        if probed and (adapted := adapted_rule(self._series(seen, span), task.degree, span)):
            rule = adapted
            seen = self._plain_pass(task, rule, readers)
            self._doubt_time(rule.doubt, span)
        rough = NO_INDICES
        if self._scans and not self._has_settled(seen):
            rough = self._refined_pass(task, rule, seen)
        if len(rule.knots) > 2:
            self._findings.refined.add(self._data[0])
        for values in self._data[0].nodal_values(self._mesh):
            self._findings.see(self._data[0], values)
        return len(rule.knots) > 2, rough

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
                    self._findings.see(self._data[0], values[0])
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

    def _series(self, seen: list[Floats], span: Span) -> Callable[[Floats], Floats]:
        """Choose the points at which to probe in time, and return the sums over them."""
        comm = self._mesh.comm
        activity = [np.abs(mean - 0.999 * glance) for mean, glance in seen]
        total = float(reduce(comm, sum(values.sum() for values in activity)))
        rate = _ACTIVE_WITNESSES / total if total > 1e-300 else 0
        chosen = [
            (portion.integrator, np.flatnonzero(lots < self._share_of_witnesses + rate * values))
            for portion, lots, values in zip(self._portions, self._lots, activity, strict=True)
        ]
        sites = self._sites(Selection(chosen))
        read = self._data[0].bind(sites)
        # With random signs, the changes at different points do not cancel in all of the sums.
        lots = scatter_of(sites.x, 0.7 * float(self._mesh.diameter_range[0]))
        weights = 1 - 2 * np.floor(lots[:, None] * [0, 1, 2, 4] % 1 * 2)

        def series(points: Floats) -> Floats:
            sums = np.empty((len(points), weights.shape[1] + 1))
            with collective(comm):
                for part in chunks(len(points), 8 * _WITNESSES[2]):
                    values = read(span.times(points[part]))
                    self._findings.see(self._data[0], values)
                    sums[part, :-1] = (values @ weights).sum(axis=1)
                    sums[part, -1] = (np.abs(values, out=values) @ weights[:, 0]).sum(axis=1)
            return reduce(comm, sums)

        return series

    @cached_property
    def _lots(self) -> list[Floats]:
        """A random number for each point of the plain rule."""
        length = float(self._mesh.diameter_range[0])
        return [scatter_of(p.sites.x, length).astype(np.float32) for p in self._portions]

    @cached_property
    def _share_of_witnesses(self) -> float:
        """The share of the plain rule's points that are probed whatever the datum does there."""
        each, least, most = _WITNESSES
        regions = reduce(self._mesh.comm, sum(len(p.integrator.ids) for p in self._portions))
        return float(np.clip(each * regions, least, most) / self._num_points)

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

    def _refined_pass(self, task: Task, rule: TimeRule, sums: list[Floats]) -> Ints:
        """Integrate anew over the regions in which the plain rule falls short, and return them."""
        parts = [
            p.integrator.piece_means(*own) for p, own in zip(self._portions, sums, strict=True)
        ]
        seen = PieceMeans(*map(np.concatenate, zip(*parts, strict=True)))
        points, weights = rule.points_and_weights
        wide = self._scanned is None
        glanced = rule.glance > 0
        glance = partial(self._look, task.span, points[glanced], rule.glance[None, glanced])
        scan = self._scan(seen, wide, task)
        if scan is None or not scan.finds_something(glance):
            self._suspects.forget()
            return NO_INDICES

        self._findings.refined.add(self._data[0])
        modes = legendre(min(len(points) - 1, rule.degree // 2), points) * weights
        look = partial(self._look, task.span, points, modes)
        scan = scan if wide else self._scan(seen, True, task) or scan
        fragments, error = scan.refine(
            look, max(_MOST_VALUES // max(len(points), 5), _LEAST_POINTS)
        )
        self._suspects.remember(fragments)
        self._doubt_space(error, fragments)
        return self._integrate_on(self._completed(fragments), task, rule)

    def _scan(self, seen: PieceMeans, wide: bool, task: Task) -> Scan | None:
        """Choose the pieces to scan, or return None if a narrow scan has none."""
        comm = self._mesh.comm
        least, share = _WIDE_SCAN if wide else _NARROW_SCAN
        count = (
            max(least, share * self._num_points * (task.degree // 2 + 1))
            // self._no_fragments.points_each
        )
        chosen = self._suspects.choose(seen, int(count), wide)
        if not (wide or on_any_rank(comm, chosen)):
            return None
        pieces = seen.pieces[chosen]
        known = self._scanned is not None and np.array_equal(self._scanned[0].pieces, pieces)
        if on_any_rank(comm, not known) or self._scanned is None:
            fragments = Fragments.whole(self._regions, self._degree, pieces)
            self._scanned = fragments, self._sites(fragments)
        return Scan(comm, seen, chosen, self._scanned[0])

    @cached_property
    def _no_fragments(self) -> Fragments:
        return Fragments.whole(self._regions, self._degree, NO_INDICES)

    def _look(self, span: Span, points: Floats, weights: Floats, fragments: Fragments) -> Floats:
        """Sum the datum over some points in time, with each row of ``weights``, on fragments."""
        scanned = self._scanned
        sites = scanned[1] if scanned and scanned[0] is fragments else self._sites(fragments)
        sums = np.zeros((len(weights), len(sites)))
        for group, (values,) in self._read([self._data[0].bind(sites, False)], points, span):
            self._findings.see(self._data[0], values)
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

    def _doubt_time(self, error: float, span: Span) -> None:
        name = self._data[0].name
        if error > _DOUBTFUL:
            self._findings.doubts[f"{name} in time"] = (
                f"{name} changes faster than the quadrature can follow between t = {span.t0:g} and "
                f"{span.t1:g}, so its integral may be wrong by more than 1%. Take shorter steps, "
                "or give its mean over the fast changes."
            )

    def _doubt_space(self, error: float, fragments: Fragments) -> None:
        name = self._data[0].name
        if error > _DOUBTFUL:
            comm = self._mesh.comm
            counts = np.bincount(fragments.owners, minlength=len(self._regions))
            worst = counts == max(comm.allgather(counts.max(initial=0)))
            place = coordinates(first_row(comm, self._regions.centroids[worst]))
            self._findings.doubts[f"{name} in space"] = (
                f"{name} has finer detail than the quadrature can follow, as in the "
                f"{'facet' if self._on_facets else 'cell'} at {place}, so its integral may be "
                "wrong by more than 1%. Refine the mesh there, and let edges fall on facets. A "
                "thin heated layer at the boundary is better given as a NeumannBC."
            )
