"""The few points at which a datum is probed at many times."""

from functools import cached_property, partial
from itertools import product

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.physics.data import Datum, Reader
from dolfinx_stvem.physics.sites import Points, Portion, Selection, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.search.in_time import Sampler, TimeSearch
from dolfinx_stvem.quadrature.search.panels import ROUND_OFF, Panel
from dolfinx_stvem.quadrature.search.pulses import AbruptChange, abrupt_change, excess_of_pulse
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import (
    NO_INDICES,
    Floats,
    Ints,
    chunks,
    lengths,
    pseudo_random,
)
from dolfinx_stvem.util.parallel import (
    among_the_largest,
    collective,
    first_index,
    first_row,
    on_any_rank,
    reduce,
)

#: The mean number of sample points in a region, and their least and largest number in all.
_PER_REGION = 2.5
_LEAST_POINTS = 80
_MOST_POINTS = 2048

#: The number of additional sample points where the datum is large or changes.
_ACTIVE_POINTS = 16

#: The factors of a point in the sums over the points. Each point gets one of the rows.
_SIGNS = np.array([(0.0, *signs) for signs in product((1, -1), repeat=3)])

#: An abrupt change below this share of the values is the round-off of double precision.
_LEAST_CHANGE = 1e-14

#: An abrupt change is the tail of a spot if one sample point has more than the inverse of this
#: factor of it, and it is stronger by this factor within some regions around that point.
_STRONGER = 10
_REGIONS_AROUND = 6

#: The number of abrupt changes that are traced at a time, and of searches on one step.
_MOST_TRACES = 4
_MOST_SEARCHES = 8

#: Some points of a list.
_Chosen = tuple[Points, Ints]


class SamplePoints:
    """Some points of a plain rule, at which a datum is sampled in time. All methods are collective.

    The choice of the points does not depend on the number of ranks. A brief spot between them shows
    only by its tail, as a faint but abrupt change. That change is traced to where it is strongest,
    and points are added there.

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
        self._mesh = mesh = portions[0].sites.mesh
        self._on_facets = portions[0].sites.on_facets
        self._regions = mesh.facets.regions if self._on_facets else mesh.cells
        self._length = float(mesh.diameter_range[0])
        #: The share of the values below which abrupt changes have turned out to be noise.
        self._noise = _LEAST_CHANGE

    def search(
        self, portion_sums: list[Floats], degree: int, span: Span, spots: Fragments | None = None
    ) -> tuple[TimeRule | None, Ints]:
        """Adapt a rule in time to the datum.

        Args:
            portion_sums: For each portion, two rows of values at its points: the datum's mean in
                time, and the estimate of that mean from :attr:`TimeRule.coarse_weights`.
            degree: The degree of the plain rule in time.
            span: The step.
            spots: Fragments that shall have a sample point each.

        Returns:
            The rule, or None if the plain rule suffices, and the pieces with added points.
        """
        if self._is_uniform():
            rule = TimeSearch(self._at_one_point(portion_sums, span), degree, span).run()
            if self._is_uniform():  # a callable may return an array only during its pulses
                return rule, NO_INDICES
        chosen = self._choose(portion_sums)
        means = np.concatenate([s[0, some] for s, some in zip(portion_sums, chosen, strict=True)])
        added: list[_Chosen] = []
        if spots is not None:
            added.append((spots, spots.points_each * np.arange(len(spots))))
        for _ in range(_MOST_SEARCHES):
            sites, signs = self._with_signs(chosen, added)
            read = self._datum.bind(sites)
            plain_means = None if added else reduce(self._mesh.comm, means @ signs)
            series = partial(self._series, span, read, signs)
            sampler = Sampler(
                series, self._datum, self, partial(self._confirms, added), plain_means
            )
            search = TimeSearch(sampler, degree, span)
            rule = search.run()
            changes = self._changes(search.panels) if span.history else []
            found = [points for change in changes if (points := self._trace(change, span, sites))]
            if not found:
                break
            added += found
        return rule, np.unique(Selection(added).point_pieces) if added else NO_INDICES

    def _is_uniform(self) -> bool:
        """Tell whether the datum has the same value at all points, as far as is known."""
        datum, mesh = self._datum, self._mesh
        is_global = datum.is_callable or datum.is_resolved_by(mesh)  # and not just piecewise
        return is_global and not on_any_rank(mesh.comm, datum.degree_in_space(mesh) > 0)

    def _at_one_point(self, portion_sums: list[Floats], span: Span) -> Sampler:
        """Sample a datum that is the same at all points."""
        sites = self._one_point
        signs = np.ones((len(sites), 1))
        means = np.concatenate([sums[0, :1] for sums in portion_sums])[: len(sites)]
        series = partial(self._series, span, self._datum.bind(sites), signs)
        return Sampler(series, self._datum, sites, None, reduce(self._mesh.comm, means @ signs))

    @cached_property
    def _one_point(self) -> Sites:
        """The first point of the plain rule, on the first rank that has one."""
        portion = next((p for p in self._portions if len(p.sites)), self._portions[0])
        count = min(len(portion.sites), 1)
        is_first = first_index(self._mesh.comm, count) == 0
        return self._sites([(portion.integrator, np.arange(count * is_first))])

    def _with_signs(self, chosen: list[Ints], added: list[_Chosen]) -> tuple[Sites, Floats]:
        """Return some points of each portion and some others, and their factors in each sum.

        The first sum has the same points on all steps. The others have random signs, so that the
        changes at different points do not cancel in all of them.
        """
        drawn = [(p.integrator, some) for p, some in zip(self._portions, chosen, strict=True)]
        sites = self._sites([*drawn, *added])
        bits = (8 * pseudo_random(sites.x, 0.7 * self._length)).astype(np.intp)
        signs = _SIGNS.take(bits, axis=0, mode="clip")
        random = np.concatenate([r[i] for r, i in zip(self._random_numbers, chosen, strict=True)])
        signs[: len(random), 0] = random < self._share
        return sites, signs

    def _series(self, span: Span, read: Reader, signs: Floats, points: Floats) -> Floats:
        """Return the sums with each column of ``signs``, and that of the absolute values."""
        sums = np.empty((len(points), signs.shape[1] + 1))
        ones = np.ones(len(signs))
        with collective(self._mesh.comm):
            for part in chunks(len(points), 8 * _MOST_POINTS):
                values = read(span.times(points[part]))
                self._diagnostics.record_values(self._datum, values)
                sums[part, :-1] = (values @ signs).sum(axis=1)
                sums[part, -1] = (np.abs(values, out=values) @ ones).sum(axis=1)
        return reduce(self._mesh.comm, sums)

    def _confirms(self, added: list[_Chosen], times: Floats) -> bool:
        """Tell whether the datum has a pulse at some times, on the plain rule and added points."""
        everywhere = [p.sites for p in self._portions] + ([self._sites(added)] if added else [])
        excess = sum(excess_of_pulse(self._values(sites, times.tolist())) for sites in everywhere)
        return bool(reduce(self._mesh.comm, excess) > 0)

    def _changes(self, panels: list[Panel]) -> list[AbruptChange]:
        """Return the largest abrupt changes that the polynomials on some panels do not follow."""
        size = max((panel.samples.size for panel in panels), default=0)
        changes = [
            abrupt_change(panel.samples._replace(size=size), self._noise)
            for panel in panels
            if panel.largest_misfit > self._noise * size
        ]
        return sorted(filter(None, changes), key=lambda change: -change.size)[:_MOST_TRACES]

    def _trace(self, change: AbruptChange, span: Span, sites: Sites) -> _Chosen | None:
        """Return the points of a spot whose tail has made an abrupt change, if there is one."""
        comm = self._mesh.comm
        times, weights = span.times(change.times), change.weights
        seen = np.abs(weights @ self._values(sites, times))
        largest = reduce(comm, seen.max(initial=0), MPI.MAX)
        if self._regions.dim == 0 or _STRONGER * largest <= reduce(comm, seen.sum()):
            if change.size < ROUND_OFF:  # a faint change at many points is noise
                self._noise = max(self._noise, 4 * change.size)
            return None
        dense = self._around(first_row(comm, sites.points.x.T[seen == largest]))
        values = self._values(Sites(self._mesh, dense, self._on_facets), times)
        strengths = np.nan_to_num(np.abs(weights @ values), posinf=0)
        strengths *= strengths > _STRONGER * largest
        strongest = among_the_largest(comm, strengths, _ACTIVE_POINTS, at_least=True)
        return (dense, np.flatnonzero(strongest)) if on_any_rank(comm, strongest) else None

    def _around(self, point: Floats) -> Fragments:
        """Return a dense rule on the pieces near a point."""
        integrators = [portion.integrator for portion in self._portions]
        distances = np.concatenate([lengths(i.x.T - point) for i in integrators])
        count = int(_REGIONS_AROUND * self._num_points / self._num_regions)
        closeness = 1 / (distances + 1e-6 * self._length)
        near = among_the_largest(self._mesh.comm, closeness, count, at_least=True)
        pieces = np.concatenate([i.point_pieces for i in integrators])[near]
        if self._num_points == self._num_regions:  # each point stands for its whole region
            regions = np.concatenate([i.ids[i.point_members] for i in integrators])[near]
            pieces = self._regions.members.take(regions).values
        return Fragments.whole(self._regions, 0, np.unique(pieces))

    def _values(self, sites: Sites, times: list[float]) -> Floats:
        """Return the datum at some times and points, with NaN where it is not defined."""
        read = self._datum.bind(sites, strict=False)
        with collective(self._mesh.comm):
            return read(times)[:, 0]

    def _sites(self, points: list[_Chosen]) -> Sites:
        return Sites(self._mesh, Selection(points), self._on_facets)

    def _choose(self, portion_sums: list[Floats]) -> list[Ints]:
        """Draw points of each portion at random, and more where the datum is large or changes."""
        activity = [np.abs(mean - 0.999 * coarse) for mean, coarse in portion_sums]
        total = float(reduce(self._mesh.comm, sum(values.sum() for values in activity)))
        rate = _ACTIVE_POINTS / total if total > 1e-300 else 0
        return [
            np.flatnonzero(random < self._share + rate * values)
            for random, values in zip(self._random_numbers, activity, strict=True)
        ]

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
        count = np.clip(_PER_REGION * self._num_regions, _LEAST_POINTS, _MOST_POINTS)
        return float(count / self._num_points)

    @cached_property
    def _num_points(self) -> int:
        return sum(portion.sites.total for portion in self._portions)

    @cached_property
    def _num_regions(self) -> float:
        return float(reduce(self._mesh.comm, sum(len(p.integrator.ids) for p in self._portions)))
