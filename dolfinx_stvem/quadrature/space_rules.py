"""Rules in space that adapt to the spots, edges and layers of a datum.

A dense rule oversamples the pieces: all of them on a small mesh, and else those in which the datum
varies most on the plain rule. If the dense rule finds unresolved detail, the pieces are halved
where the datum is far from a polynomial. Errors are relative to the variation of the datum over the
whole mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments, error_factor
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, dot, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, on_any_rank, reduce

#: The estimated error that is tolerated in one fragment, and in all together.
_ERROR_OF_ONE = 1e-4
_ERROR_OF_ALL = 1e-2

#: The plain rule stays if its integral is this close to that of the dense rule, and its errors on
#: the single pieces add up to less than ten times as much.
_PLAIN_ERROR = 2e-3

_MOST_HALVINGS = 30

#: The most halvings before oversampling, where a spot may have no tails that reveal it.
_INITIAL_HALVINGS = 2

#: The number of pieces whose surroundings a wide oversampling includes.
_CENTRES = 100

#: A sampler returns weighted sums in time ``(k, n, q)`` of the datum at the points of fragments.
#: The first sum is the mean. A call is collective.
Sampler = Callable[[Fragments], Floats]


class _FragmentStats(NamedTuple):
    """Statistics of a datum on some fragments, with one entry for each fragment.

    Attributes:
        measures: The length, area or volume.
        means: The mean of the datum.
        spreads: The mean distance of the datum from its mean.
        misfits: The mean distance of the datum from a polynomial.
        errors: An estimate of the error in the datum's integral.
    """

    measures: Floats
    means: Floats
    spreads: Floats
    misfits: Floats
    errors: Floats

    @classmethod
    def of(cls, fragments: Fragments, values: Floats) -> "_FragmentStats":
        """Compute the statistics of values on fragments. A fragment with NaN or inf gets zeros."""
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values).all(axis=(0, 2))[:, None], values, 0)
        weights = fragments.weights
        measures = weights.sum(axis=1)
        means = dot(values[0], weights) / measures
        distances = sum(map(np.abs, values[1:]), np.abs(values[0] - means[:, None]))
        misfits, errors = fragments.roughness(values)
        return cls(measures, means, dot(distances, weights) / measures, misfits, errors * measures)

    def totals(self, count: int) -> tuple[Floats, Floats]:
        """Add up the measures, and the integrals, over ``count`` runs of equally many fragments."""
        runs = np.arange(count).repeat(len(self.means) // max(count, 1))
        integrals = self.means * self.measures
        return np.bincount(runs, self.measures, count), np.bincount(runs, integrals, count)


class Oversampling:
    """A dense rule that finds what the plain rule misses. All methods are collective.

    Args:
        comm: The communicator.
        plain: The datum's mean in time, averaged over each piece by the plain rule.
        chosen: Whether each piece of ``plain`` is oversampled.
        fragments: The chosen pieces, each cut into equally many parts.
    """

    def __init__(self, comm: Comm, plain: PieceMeans, chosen: Bools, fragments: Fragments) -> None:
        self._comm = comm
        self._others = PieceMeans._make(column[~chosen] for column in plain)
        self._plain = PieceMeans._make(column[chosen] for column in plain)
        self._fragments = fragments

    def needs_refinement(self, sample_coarsely: Sampler) -> bool:
        """Tell from the values at a few times whether the plain rule is not accurate enough."""
        plain = self._plain.coarse_means
        values = sample_coarsely(self._fragments)
        by_piece = values.reshape(len(plain), values.size // max(len(plain), 1))
        extremes = by_piece.min(axis=1, initial=np.inf), by_piece.max(axis=1, initial=-np.inf)
        if not on_any_rank(self._comm, ~np.isclose(extremes, plain, rtol=1e-12, atol=0)):
            return False
        stats = _FragmentStats.of(self._fragments, values)
        variation = self._variation(stats, self._others.coarse_means)
        measures, integrals = stats.totals(len(plain))
        gaps = np.where(np.isfinite(extremes).all(axis=0), integrals - plain * measures, 0)
        gaps *= np.abs(gaps) > 1e-6 * np.abs(integrals)
        rough = (stats.errors > _ERROR_OF_ONE * variation).sum()
        rough, net, gross = reduce(self._comm, [rough, gaps.sum(), np.abs(gaps).sum()])
        if not (rough or max(abs(net), gross / 10) > _PLAIN_ERROR * variation):
            return False
        return not self._is_noise(sample_coarsely, stats)

    def refine(self, sample: Sampler, most_points: int) -> tuple[Fragments, float]:
        """Halve the fragments until the datum is resolved, or they have too many points.

        Returns:
            The fragments of the pieces in which the datum varies, and the error that is left.
        """
        comm = self._comm
        fragments = self._fragments
        stats = _FragmentStats.of(fragments, sample(fragments))
        children = 2**fragments.regions.dim
        max_fragments = most_points // (fragments.points_each * children)
        calibration = 1.0
        for halvings in range(_MOST_HALVINGS + 1):
            variation = self._variation(stats, self._others.means)
            error, squares = reduce(comm, [stats.errors.sum(), stats.errors @ stats.errors])
            allowed = _ERROR_OF_ONE * variation
            if error > _ERROR_OF_ALL * variation:
                allowed = min(allowed, squares / error / 2)
            marked = among_the_largest(comm, stats.errors * (stats.errors > allowed), max_fragments)
            count = int(reduce(comm, marked.sum()))
            if count == 0 or halvings == _MOST_HALVINGS:
                break
            max_fragments -= count
            halves = fragments.take(marked).halved()
            finer = _FragmentStats.of(halves, sample(halves))
            calibration = self._calibration(
                _FragmentStats._make(column[marked] for column in stats), finer
            )
            pairs = zip(stats, finer, strict=True)
            stats = _FragmentStats(*(np.concatenate([old[~marked], new]) for old, new in pairs))
            fragments = Fragments.concatenate([fragments.take(~marked), halves])
        plain = np.zeros(len(fragments.regions.pieces))
        plain[self._plain.pieces] = self._plain.means
        departures = stats.spreads + np.abs(stats.means - plain[fragments.pieces])
        varies = departures * stats.measures > 1e-3 * _ERROR_OF_ONE * variation
        kept = np.isin(fragments.owners, fragments.owners[varies])
        return fragments.take(kept), float(error and calibration * error / variation)

    def _calibration(self, whole: _FragmentStats, halves: _FragmentStats) -> float:
        """Return a factor for the error estimates, below 1 if a halving finds them too large."""
        _, integrals = halves.totals(len(whole.means))
        changes = np.abs(integrals - whole.means * whole.measures)
        change, estimate = reduce(self._comm, [changes.sum(), whole.errors.sum()])
        return min(10 * change / estimate, 1)

    def _variation(self, stats: _FragmentStats, other_means: Floats) -> float:
        """Integrate the distance of the datum from its mean over all pieces, oversampled or not."""
        measures = np.concatenate([stats.measures, self._others.measures])
        means = np.concatenate([stats.means, other_means])
        spreads = np.concatenate([stats.spreads, self._others.spreads])
        integral, measure = reduce(self._comm, [measures @ means, measures.sum()])
        return float(reduce(self._comm, measures @ (np.abs(means - integral / measure) + spreads)))

    def _is_noise(self, sample_coarsely: Sampler, stats: _FragmentStats) -> bool:
        """Tell whether the values are round-off or random, so that they change with a tiny move."""
        roughest = among_the_largest(self._comm, stats.misfits * stats.measures, 64, at_least=True)
        first, second = (
            sample_coarsely(self._fragments.take(roughest).shrunk(s))[0] for s in (1e-5, 2e-5)
        )
        changes = np.nan_to_num(np.abs(first - second), posinf=0).mean(axis=1)
        sums = changes.sum(), stats.misfits[roughest].sum(), stats.spreads[roughest].sum()
        change, misfit, spread = reduce(self._comm, sums)
        return bool(change > max(0.1 * misfit, 1e-3 * spread))


def initial_halvings(
    comm: Comm, plain: PieceMeans, chosen: Bools, dim: int, max_fragments: int
) -> int:
    """Return how often to halve the chosen pieces before oversampling, within ``max_fragments``.

    If the datum is constant in most pieces, its spots have no tails that would reveal them.
    """
    constant = plain.spreads <= 1e-12 * np.abs(plain.means)
    constant, pieces, oversampled = reduce(comm, [constant.sum(), len(chosen), chosen.sum()])
    if 2 * constant < pieces:
        return 0
    return sum(
        oversampled * 2 ** (dim * count) <= max_fragments
        for count in range(1, _INITIAL_HALVINGS + 1)
    )


def is_resolved(comm: Comm, measures: Floats, moments: Floats, dim: int, degree: int) -> bool:
    """Tell from a datum's moments ``(cells, modes)`` that a rule of high degree has resolved it.

    The points of a rule of high degree are dense enough to make oversampling unnecessary.
    """
    lower, middle = dimension(dim, degree - 4), dimension(dim, degree - 2)
    coarse, fine = lengths(moments[:, lower:middle]), lengths(moments[:, middle:])
    errors = measures * (fine - 1e-12 * np.abs(moments[:, 0])) * error_factor(coarse, fine)
    variation = reduce(comm, measures @ lengths(moments[:, 1:]))
    return not on_any_rank(comm, errors > _ERROR_OF_ONE * variation)


class CandidateCells:
    """The choice of the pieces to oversample, from step to step. All methods are collective.

    Attributes:
        wide: Whether the next oversampling has the larger budget of points.
    """

    def __init__(self, comm: Comm, regions: Regions) -> None:
        self._comm = comm
        self._regions = regions
        #: The highest score with which each piece has been oversampled and found smooth.
        self._smooth_scores = np.zeros(len(regions.pieces), dtype=np.float32)
        self._refined = NO_INDICES
        self.wide = True

    def fresh(self) -> "CandidateCells":
        """Return new candidates for the same regions, in the state before the first step."""
        return CandidateCells(self._comm, self._regions)

    def choose(self, plain: PieceMeans, count: int, wide: bool) -> Bools:
        """Mark all pieces if there are at most ``count``, and else about ``count`` of them.

        A ``wide`` choice takes the pieces in which the datum varies most, and their surroundings. A
        narrow one takes only the pieces that newly stand out. Both add the pieces that were refined
        on the last step.
        """
        comm = self._comm
        sums = len(plain.pieces), plain.measures @ plain.means, plain.measures.sum()
        pieces, integral, measure = reduce(comm, sums)
        if pieces <= count:
            return np.ones(len(plain.pieces), dtype=bool)
        # A spot in the middle of a piece looks the same from all of its points.
        scores = plain.measures * (plain.spreads + 1e-3 * np.abs(plain.means - integral / measure))
        if wide:
            chosen = among_the_largest(comm, scores, count)
            chosen |= self._around(plain.pieces, among_the_largest(comm, scores, _CENTRES))
        else:
            usual = np.maximum(
                self._smooth_scores[plain.pieces], 2 * reduce(comm, scores.sum()) / pieces
            )
            chosen = among_the_largest(comm, scores * (scores > 2 * usual), count)
        self._smooth_scores = self._smooth_scores.copy()  # a copy of this object may share it
        self._smooth_scores[plain.pieces[chosen]] = scores[chosen]
        return chosen | np.isin(plain.pieces, self._refined) if len(self._refined) else chosen

    def record_refined(self, fragments: Fragments) -> None:
        """Record the pieces that have been cut into fragments on this step."""
        self._refined = np.unique(fragments.pieces[fragments.are_parts])

    def clear_refined(self) -> None:
        """Record that no piece has been cut into fragments on this step."""
        self._refined = NO_INDICES

    def _around(self, pieces: Ints, centres: Bools) -> Bools:
        """Mark the pieces near the ``centres``, into which a feature may reach undetected."""
        corners = self._regions.pieces.corners
        selected = corners[pieces[centres]]
        middles = np.vstack(self._comm.allgather(selected.mean(axis=1)))
        sizes = np.concatenate(self._comm.allgather(lengths(np.ptp(selected, axis=1))))
        if len(middles) == 0:
            return centres
        reach = 1.5 * np.median(sizes)
        everywhere = np.einsum("nvd->nd", corners)[pieces] / corners.shape[1]
        distances, _ = KDTree(middles).query(everywhere, distance_upper_bound=reach)
        return distances < reach
