"""The search for the spots of a datum, from step to step.

The pieces in which the datum stands out are oversampled. If that shows a spot which might have
slipped between the points, all pieces are oversampled as densely as such spots need, on this step
and on the later ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, floor, log2
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.plain.interface import PlainRule
from dolfinx_stvem.quadrature.reading import Reading, read_in_groups
from dolfinx_stvem.quadrature.search.candidates import CandidateCells
from dolfinx_stvem.quadrature.search.fragment_stats import in_parts
from dolfinx_stvem.quadrature.search.oversampling import (
    Oversampling,
    Refinement,
    initial_halvings,
    is_resolved,
)
from dolfinx_stvem.quadrature.search.spots import narrowest_spot
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.search_history import SearchRecord
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints
from dolfinx_stvem.util.parallel import among_the_largest, on_any_rank, reduce

#: The budget of an oversampling: a number of points, or a share of the values that the plain rule
#: takes if that is more. The wide budget applies at the start of a run, on steps with pulses, and
#: for as long as the oversampling finds unresolved detail.
_NARROW_OVERSAMPLING = 10_000, 0.04
_WIDE_OVERSAMPLING = 150_000, 0.25

#: The least budget of points for an oversampling on halved pieces.
_HALVED_OVERSAMPLING = 50_000

#: An oversampling keeps at most so many points for the next step.
_KEPT_POINTS = 60_000

#: The largest hole between the points of a Gauss rule is about this many mean distances wide.
_HOLE = 1.8

#: Holes are kept smaller than the narrowest spot by this factor, since other pieces may be larger.
_MARGIN = 1.25

#: The number of fragments that stand for the detail of a datum.
_STEEPEST = 16

#: From this degree of the basis on, the plain rule is as dense as an oversampling.
_DENSE_FROM = 7

#: The budget of a refined rule, and of the search for narrow spots: values in space and time. The
#: former has at least some points in space.
_MOST_VALUES = 5_000_000
_LEAST_POINTS = 50_000


class _Scan(NamedTuple):
    """The fragments of an oversampling.

    Attributes:
        chosen: Whether each piece of the plain rule is oversampled.
        pieces: Those pieces.
        halvings: How often they are halved.
        fragments: The halved pieces.
        parts: The fragments in parts that keep their points, or none if those are too many.
        gap: The distance between the points of this and the plain rule, as a share of a piece,
            where that is largest.
    """

    chosen: Bools
    pieces: Ints
    halvings: int
    fragments: Fragments
    parts: list[Fragments]
    gap: float


class _Step(NamedTuple):
    """A step, with the arguments of :meth:`SpaceSearch.run`.

    Attributes:
        plain: The statistics of the plain rule.
        num_points: The number of its points that have been read, on all ranks.
    """

    span: Span
    rule: TimeRule
    degree: int
    plain: PieceMeans
    fitted: Sequence[PieceMeans]
    num_points: int


class Detail(NamedTuple):
    """Where the plain rule does not resolve a datum.

    Attributes:
        fragments: Fragments that resolve it, and cover their regions completely.
        steepest: The few among them in which it varies most.
    """

    fragments: Fragments
    steepest: Fragments


class SpaceSearch:
    """Finds where the plain rule in space does not resolve a datum. All methods are collective.

    Args:
        plain: The plain rule in space.
        degree: The degree of the plain rule.
        basis_degree: The degree of the basis on the regions.
        datum: The datum.
        diagnostics: Where to record values and warnings.

    Attributes:
        candidates: The candidates for oversampling, which depend on the earlier steps.
    """

    def __init__(
        self,
        plain: PlainRule,
        degree: int,
        basis_degree: int,
        datum: Datum,
        diagnostics: QuadratureDiagnostics,
    ) -> None:
        self._ids = plain.ids
        self._degree = degree
        self._basis_degree = basis_degree
        self._sample_gap = plain.gap
        self._datum = datum
        self._diagnostics = diagnostics
        self._mesh = mesh = plain.mesh
        self._on_facets = plain.on_facets
        self._regions = mesh.facets.regions if self._on_facets else mesh.cells
        self.candidates = CandidateCells(mesh.comm, self._regions)
        #: The record for instants, which belong to no slab of the run's history.
        self._own_record = SearchRecord()
        #: The last oversampling, and the points of each of its parts by the part's identity.
        self._scan: _Scan | None = None
        self._sites: dict[int, Sites] = {}

    def run(
        self,
        readings: list[Reading],
        span: Span,
        rule: TimeRule,
        degree: int,
        suspects: Ints,
        fitted: Sequence[PieceMeans] = (),
    ) -> Detail | None:
        """Return the detail on a step that the plain rule does not resolve, if there is any.

        Args:
            readings: The datum on the plain rule.
            span: The step.
            rule: Its rule in time.
            degree: The degree of its plain rule in time.
            suspects: Pieces that are known to hold a spot.
            fitted: The statistics of the regions that the readings lack, as a polynomial fits the
                datum there or others vary more. They are not searched.
        """
        comm, record = self._mesh.comm, self._record(span)
        if fitted:
            record.add(np.inf, max(self._sample_gap, self._plain_gap) / _HOLE)
        num_points = int(reduce(comm, sum(sums.shape[1] for _, sums in readings)))
        if num_points == 0:
            return None
        if not on_any_rank(comm, len(suspects)) and self._is_resolved(readings, record):
            return None
        plain = PieceMeans.joined(*(integrator.piece_means(*sums) for integrator, sums in readings))
        self.candidates.suspect(suspects)
        self.candidates.wide |= len(rule.knots) > 2
        found = self._search(_Step(span, rule, degree, plain, fitted, num_points), record)
        if record is self._own_record:
            self._diagnostics.warnings |= record.accept(self._datum.name, "space")
        self.candidates.wide = found is not None
        if found is None:
            self.candidates.clear_refined()
            return None
        self.candidates.record_refined(found.fragments)
        self._diagnostics.record_space_refinement(self._datum, found.fragments, found.error)
        steepest = among_the_largest(self._mesh.comm, found.stats.spreads, _STEEPEST, at_least=True)
        return Detail(self._completed(found.fragments), found.fragments.take(steepest))

    def has_found_spots(self, span: Span) -> bool:
        """Tell whether the run has met a spot that all pieces must be searched for."""
        return not self.hides_nothing() and self._record(span).finest < np.inf

    def _record(self, span: Span) -> SearchRecord:
        history = None if span.steady else span.history
        return history.record(self._datum, "space") if history else self._own_record

    def hides_nothing(self) -> bool:
        """Tell whether the datum is known to have no detail that the plain rule could miss."""
        mesh, datum = self._mesh, self._datum
        if self._regions.dim == 0 or datum.is_resolved_by(mesh):
            return True
        return not on_any_rank(mesh.comm, datum.degree_in_space(mesh) > self._degree)

    def _is_resolved(self, readings: list[Reading], record: SearchRecord) -> bool:
        """Tell whether the plain rule is dense, and shows that it has resolved the datum."""
        degree = self._basis_degree
        if self._on_facets or self._mesh.dim == 1 or degree < _DENSE_FROM or record.finest < np.inf:
            return False
        measures = np.concatenate([integrator.measures for integrator, _ in readings])
        moments = np.vstack([integrator.moments(sums[1:])[:, 0] for integrator, sums in readings])
        return is_resolved(self._mesh.comm, measures, moments, self._mesh.dim, degree)

    def _search(self, step: _Step, record: SearchRecord) -> Refinement | None:
        """Oversample and refine, and again more densely while that shows narrower spots."""
        comm, (span, rule, *_) = self._mesh.comm, step
        scan = self._choose(step, record.finest, has_detail=False)
        if scan is None or not self._shows_detail(step, scan):
            # To show nothing at all, spots must miss all points, and not just fit into a hole.
            record.add(np.inf, (scan.gap if scan else self._plain_gap) / _HOLE)
            return None
        self.candidates.wide = True
        scan = self._choose(step, record.finest, has_detail=True) or scan
        points, weights = replace(rule, checks=()).points_and_weights
        modes = legendre(min(len(points) - 1, rule.degree // 2), points) * weights
        sample = partial(self._sample, span, points, modes)
        most_points = max(_MOST_VALUES // max(len(points), 5), _LEAST_POINTS)
        while True:
            found = self._oversampling(step, scan).refine(sample, most_points)
            points_each = self._points_each * 2 ** (scan.halvings * self._regions.dim)
            limit = max(self._plain_gap, _MARGIN * self._dense_gap)
            record.add(narrowest_spot(comm, found, points_each, limit), 0.0)
            closer = self._choose(step, record.finest, True) if record.finest < np.inf else None
            if closer is None or closer.gap >= scan.gap:
                record.add(np.inf, scan.gap)
                return found
            scan = closer

    def _shows_detail(self, step: _Step, scan: _Scan) -> bool:
        """Oversample at one time in each panel, and at all times before a suspect is dropped."""
        span, rule, _, plain, *_ = step
        points, weights = rule.points_and_weights

        def at(weights: Floats, plain: PieceMeans) -> bool:
            used = np.flatnonzero(weights)
            sample = partial(self._sample, span, points[used], weights[None, used])
            return self._oversampling(step._replace(plain=plain), scan).needs_refinement(sample)

        return at(rule.coarse_weights, plain._replace(means=plain.coarse_means)) or (
            self.candidates.has_suspects and at(weights, plain)
        )

    def _choose(self, step: _Step, spot: float, has_detail: bool) -> _Scan | None:
        """Choose the pieces to oversample, given the width of the narrowest spot so far.

        Returns:
            The oversampling, or None if a narrow search selects no piece.
        """
        comm, plain, dim = self._mesh.comm, step.plain, self._regions.dim
        wide = self.candidates.wide
        least, share = _WIDE_OVERSAMPLING if wide else _NARROW_OVERSAMPLING
        points = int(max(least, share * step.num_points * (step.degree // 2 + 1)))
        count = points // self._points_each if spot == np.inf else self._num_pieces
        chosen = self.candidates.choose(plain, count, has_detail)
        if not (wide or on_any_rank(comm, chosen)):
            return None
        max_fragments = max(points, _HALVED_OVERSAMPLING) // self._points_each
        halvings = initial_halvings(comm, plain, chosen, dim, max_fragments)
        if spot < np.inf:
            values = self._num_pieces * self._points_each * len(step.rule.points_and_weights[0])
            affordable = floor(log2(_MOST_VALUES / values) / dim)
            halvings = max(
                halvings, min(ceil(log2(_MARGIN * self._dense_gap / max(spot, 1e-9))), affordable)
            )
        gap = self._dense_gap * 0.5**halvings
        if step.fitted or on_any_rank(comm, ~chosen):
            gap = self._plain_gap
        return self._scan_of(plain.pieces, chosen, halvings, min(gap, self._plain_gap))

    def _scan_of(self, pieces: Ints, chosen: Bools, halvings: int, gap: float) -> _Scan:
        """Halve the chosen pieces, unless the last oversampling has done the same."""
        comm, last = self._mesh.comm, self._scan
        pieces = pieces[chosen]
        reusable = last and last.halvings == halvings and np.array_equal(last.pieces, pieces)
        if not on_any_rank(comm, not reusable) and last:
            return last._replace(chosen=chosen)
        fragments = Fragments.whole(self._regions, self._degree, pieces)
        for _ in range(halvings):
            fragments = fragments.halved()
        are_few = reduce(comm, len(fragments)) * self._points_each <= _KEPT_POINTS
        parts = list(in_parts(comm, fragments)) if are_few else []
        self._sites = {id(part): Sites(self._mesh, part, self._on_facets) for part in parts}
        self._scan = _Scan(chosen, pieces, halvings, fragments, parts, gap)
        return self._scan

    def _oversampling(self, step: _Step, scan: _Scan) -> Oversampling:
        comm = self._mesh.comm
        return Oversampling(comm, step.plain, scan.chosen, scan.fragments, scan.parts, step.fitted)

    def _sample(self, span: Span, points: Floats, weights: Floats, fragments: Fragments) -> Floats:
        """Sum the datum over some points in time, with each row of ``weights``, on fragments."""
        sites = self._sites.get(id(fragments))
        if sites is None:
            sites = Sites(self._mesh, fragments, self._on_facets)
        sums = np.zeros((len(weights), len(sites)))
        readers = [self._datum.bind(sites, strict=False)]
        for group, (values,) in read_in_groups(self._mesh.comm, readers, span.times(points)):
            self._diagnostics.record_values(self._datum, values)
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

    @cached_property
    def _points_each(self) -> int:
        """The number of points in a fragment."""
        return Fragments.whole(self._regions, self._degree, NO_INDICES).points_each

    @cached_property
    def _num_pieces(self) -> int:
        return int(reduce(self._mesh.comm, self._regions.members.counts[self._ids].sum()))

    @property
    def _dense_gap(self) -> float:
        """The largest hole between the points of a fragment, as a share of it."""
        return float(_HOLE * self._points_each ** (-1 / self._regions.dim))

    @cached_property
    def _plain_gap(self) -> float:
        """The distance between the points of the plain rule, as a share of a piece."""
        points = reduce(self._mesh.comm, self._regions.count_points(self._ids, self._degree).sum())
        return float((points / self._num_pieces) ** (-1 / self._regions.dim))
