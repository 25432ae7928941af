"""Rules in space that adapt to the spots, edges and layers of a datum.

A dense rule oversamples the pieces: all of them on a small mesh, and else those in which the datum
varies most on the plain rule. If the dense rule finds unresolved detail, the pieces are halved
where the datum is far from a polynomial. Errors are relative to the variation of the datum over the
whole mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments, error_factor
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.quadrature.search.fragment_stats import FragmentSampler, FragmentStats, in_parts
from dolfinx_stvem.util.arrays import Bools, Floats, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, on_any_rank, reduce

#: The estimated error that is tolerated in one fragment, and in all together.
ERROR_OF_ONE = 1e-4
_ERROR_OF_ALL = 1e-2

#: The plain rule stays if its integral is this close to that of the dense rule, and its errors on
#: the single pieces add up to less than ten times as much.
_PLAIN_ERROR = 2e-3

_MOST_HALVINGS = 30

#: The most halvings before oversampling, where a spot may have no tails that reveal it.
_INITIAL_HALVINGS = 2


class Refinement(NamedTuple):
    """The fragments of the regions in which a datum varies.

    Attributes:
        fragments: The fragments.
        stats: The statistics of the datum on them.
        variation: The integral of the datum's distance from its mean, over all regions.
        error: The share of that variation which the fragments do not resolve.
    """

    fragments: Fragments
    stats: FragmentStats
    variation: float
    error: float


class Oversampling:
    """A dense rule that finds what the plain rule misses. All methods are collective.

    Args:
        comm: The communicator.
        plain: The datum's mean in time, averaged over each piece by the plain rule.
        chosen: Whether each piece of ``plain`` is oversampled.
        fragments: The chosen pieces, each cut into equally many fragments.
        parts: The same :func:`in_parts`, if their points are kept for later steps, and else empty.
        fitted: The same means as ``plain`` for the regions whose pieces are not searched.
    """

    def __init__(
        self,
        comm: Comm,
        plain: PieceMeans,
        chosen: Bools,
        fragments: Fragments,
        parts: list[Fragments],
        fitted: Sequence[PieceMeans],
    ) -> None:
        self._comm = comm
        self._others = PieceMeans._make(column[~chosen] for column in plain).joined(*fitted)
        self._plain = PieceMeans._make(column[chosen] for column in plain)
        self._fragments = fragments
        self._parts = parts

    def needs_refinement(self, sample: FragmentSampler) -> bool:
        """Tell from the datum's mean in time whether the plain rule is not accurate enough."""
        plain = self._plain.means
        stats = self._sampled(sample)
        variation = self._variation(stats)
        measures, integrals, defined = stats.totals(len(plain))
        gaps = defined * (integrals - plain * measures)
        gaps *= np.abs(gaps) > 1e-6 * np.abs(integrals)
        rough = (stats.errors > ERROR_OF_ONE * variation).sum()
        rough, net, gross = reduce(self._comm, [rough, gaps.sum(), np.abs(gaps).sum()])
        if not (rough or max(abs(net), gross / 10) > _PLAIN_ERROR * variation):
            return False
        return not self._is_noise(sample, stats)

    def refine(self, sample: FragmentSampler, most_points: int) -> Refinement:
        """Halve the fragments until the datum is resolved, or they have too many points."""
        comm = self._comm
        fragments = self._fragments
        stats = self._sampled(sample)
        children = 2**fragments.regions.dim
        max_fragments = most_points // (fragments.points_each * children)
        calibration = 1.0
        for halvings in range(_MOST_HALVINGS + 1):
            variation = self._variation(stats)
            error, squares = reduce(comm, [stats.errors.sum(), stats.errors @ stats.errors])
            allowed = ERROR_OF_ONE * variation
            if error > _ERROR_OF_ALL * variation:
                allowed = min(allowed, squares / error / 2)
            marked = among_the_largest(comm, stats.errors * (stats.errors > allowed), max_fragments)
            count = int(reduce(comm, marked.sum()))
            if count == 0 or halvings == _MOST_HALVINGS:
                break
            max_fragments -= count
            halves = fragments.take(marked).halved()
            finer = FragmentStats.sampled(in_parts(comm, halves), sample)
            calibration = self._calibration(stats.take(marked), finer)
            pairs = zip(stats, finer, strict=True)
            stats = FragmentStats._make(np.concatenate([old[~marked], new]) for old, new in pairs)
            fragments = Fragments.concatenate([fragments.take(~marked), halves])
        plain = np.zeros(len(fragments.regions.pieces))
        plain[self._plain.pieces] = self._plain.means
        departures = stats.spreads + np.abs(stats.means - plain[fragments.pieces])
        varies = departures * stats.measures > 1e-3 * ERROR_OF_ONE * variation
        kept = np.isin(fragments.owners, fragments.owners[varies])
        error = float(error and calibration * error / variation)
        return Refinement(fragments.take(kept), stats.take(kept), variation, error)

    def _sampled(self, sample: FragmentSampler) -> FragmentStats:
        return FragmentStats.sampled(self._parts or in_parts(self._comm, self._fragments), sample)

    def _calibration(self, whole: FragmentStats, halves: FragmentStats) -> float:
        """Return a factor for the error estimates, below 1 if a halving finds them too large."""
        _, integrals, _ = halves.totals(len(whole.means))
        changes = np.abs(integrals - whole.means * whole.measures)
        change, estimate = reduce(self._comm, [changes.sum(), whole.errors.sum()])
        return min(10 * change / estimate, 1)

    def _variation(self, stats: FragmentStats) -> float:
        """Integrate the distance of the datum from its mean over all pieces, oversampled or not."""
        measures = np.concatenate([stats.measures, self._others.measures])
        means = np.concatenate([stats.means, self._others.means])
        spreads = np.concatenate([stats.spreads, self._others.spreads])
        integral, measure = reduce(self._comm, [measures @ means, measures.sum()])
        return float(reduce(self._comm, measures @ (np.abs(means - integral / measure) + spreads)))

    def _is_noise(self, sample: FragmentSampler, stats: FragmentStats) -> bool:
        """Tell whether the values are round-off or random, so that they change with a tiny move."""
        roughest = among_the_largest(self._comm, stats.misfits * stats.measures, 64, at_least=True)
        first, second = (sample(self._fragments.take(roughest).shrunk(s))[0] for s in (1e-5, 2e-5))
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
    return not on_any_rank(comm, errors > ERROR_OF_ONE * variation)
