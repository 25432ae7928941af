"""Rules in space that follow the spots, edges and layers of a datum.

A dense rule scans the pieces: all of them on a small mesh, and else those in which the plain rule
sees the datum vary most. If it finds something, the pieces are halved where the datum is far from a
polynomial. Errors are shares of how much the datum varies over the whole mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.fragments import Fragments, discount
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, dot, lengths
from dolfinx_stvem.util.parallel import Comm, among_the_largest, on_any_rank, reduce

#: The estimated error that is left alone in one fragment, and in all together.
_ERROR_OF_ONE = 1e-4
_ERROR_OF_ALL = 1e-2

#: The plain rule stays if its integral is this close to that of the scan, and its errors on the
#: single pieces add up to less than ten times as much.
_PLAIN_ERROR = 2e-3

_MOST_HALVINGS = 30

#: Where a spot may have no tails, the scanned pieces are first halved up to so many times.
_FIRST_HALVINGS = 2

#: A wide scan takes in the surroundings of so many pieces.
_CENTRES = 100

#: It returns some sums in time ``(k, n, q)`` of the datum at the points of fragments. The first is
#: the mean. It is collective.
Look = Callable[[Fragments], Floats]


class _Leaves(NamedTuple):
    """What a look at some fragments has shown, with one entry for each.

    Attributes:
        measures: Their lengths, areas or volumes.
        means: The mean of the datum.
        spreads: How far it is from that mean.
        misfits: How far it is from a polynomial.
        errors: An estimate of the error in its integral.
    """

    measures: Floats
    means: Floats
    spreads: Floats
    misfits: Floats
    errors: Floats

    @classmethod
    def of(cls, fragments: Fragments, values: Floats) -> "_Leaves":
        """Examine the values on some fragments. One in which they are not finite is left alone."""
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
    """The search for what the plain rule misses. All methods are collective.

    Args:
        comm: The ranks.
        seen: What the plain rule has seen of the datum's mean in time.
        chosen: Whether each of those pieces is scanned.
        fragments: These pieces, each in equally many parts.
    """

    def __init__(self, comm: Comm, seen: PieceMeans, chosen: Bools, fragments: Fragments) -> None:
        self._comm = comm
        self._others = PieceMeans._make(column[~chosen] for column in seen)
        self._plain = PieceMeans._make(column[chosen] for column in seen)
        self._fragments = fragments

    def finds_something(self, glance: Look) -> bool:
        """Tell whether the plain rule falls short, from a look at a few times."""
        plain = self._plain.glances
        values = glance(self._fragments)
        by_piece = values.reshape(len(plain), values.size // max(len(plain), 1))
        extremes = by_piece.min(axis=1, initial=np.inf), by_piece.max(axis=1, initial=-np.inf)
        if not on_any_rank(self._comm, ~np.isclose(extremes, plain, rtol=1e-12, atol=0)):
            return False
        leaves = _Leaves.of(self._fragments, values)
        variation = self._variation(leaves, self._others.glances)
        measures, integrals = leaves.totals(len(plain))
        gaps = np.where(np.isfinite(extremes).all(axis=0), integrals - plain * measures, 0)
        gaps *= np.abs(gaps) > 1e-6 * np.abs(integrals)
        rough = (leaves.errors > _ERROR_OF_ONE * variation).sum()
        rough, net, gross = reduce(self._comm, [rough, gaps.sum(), np.abs(gaps).sum()])
        if not (rough or max(abs(net), gross / 10) > _PLAIN_ERROR * variation):
            return False
        return not self._is_noise(glance, leaves)

    def refine(self, look: Look, most_points: int) -> tuple[Fragments, float]:
        """Halve the fragments until the datum is resolved, or they have too many points.

        Returns:
            The fragments of the pieces in which the datum varies, and the error that is left.
        """
        comm = self._comm
        fragments = self._fragments
        leaves = _Leaves.of(fragments, look(fragments))
        children = 2**fragments.regions.dim
        room = most_points // (fragments.points_each * children)
        caution = 1.0
        for halvings in range(_MOST_HALVINGS + 1):
            variation = self._variation(leaves, self._others.means)
            error, squares = reduce(comm, [leaves.errors.sum(), leaves.errors @ leaves.errors])
            allowed = _ERROR_OF_ONE * variation
            if error > _ERROR_OF_ALL * variation:
                allowed = min(allowed, squares / error / 2)
            marked = among_the_largest(comm, leaves.errors * (leaves.errors > allowed), room)
            count = int(reduce(comm, marked.sum()))
            if count == 0 or halvings == _MOST_HALVINGS:
                break
            room -= count
            halves = fragments.take(marked).halved()
            finer = _Leaves.of(halves, look(halves))
            caution = self._caution(_Leaves._make(column[marked] for column in leaves), finer)
            pairs = zip(leaves, finer, strict=True)
            leaves = _Leaves(*(np.concatenate([old[~marked], new]) for old, new in pairs))
            fragments = Fragments.concatenate([fragments.take(~marked), halves])
        plain = np.zeros(len(fragments.regions.pieces))
        plain[self._plain.pieces] = self._plain.means
        departures = leaves.spreads + np.abs(leaves.means - plain[fragments.pieces])
        varies = departures * leaves.measures > 1e-3 * _ERROR_OF_ONE * variation
        kept = np.isin(fragments.owners, fragments.owners[varies])
        return fragments.take(kept), float(error and caution * error / variation)

    def _caution(self, whole: _Leaves, halves: _Leaves) -> float:
        """Return a factor for the estimates, which is below 1 if a halving has changed far less."""
        _, integrals = halves.totals(len(whole.means))
        changes = np.abs(integrals - whole.means * whole.measures)
        change, estimate = reduce(self._comm, [changes.sum(), whole.errors.sum()])
        return min(10 * change / estimate, 1)

    def _variation(self, leaves: _Leaves, other_means: Floats) -> float:
        """Integrate the distance of the datum from its mean, over scanned and other pieces."""
        measures = np.concatenate([leaves.measures, self._others.measures])
        means = np.concatenate([leaves.means, other_means])
        spreads = np.concatenate([leaves.spreads, self._others.spreads])
        integral, measure = reduce(self._comm, [measures @ means, measures.sum()])
        return float(reduce(self._comm, measures @ (np.abs(means - integral / measure) + spreads)))

    def _is_noise(self, glance: Look, leaves: _Leaves) -> bool:
        """Tell whether the values are round-off or random, so that they change with a tiny move."""
        roughest = among_the_largest(
            self._comm, leaves.misfits * leaves.measures, 64, at_least=True
        )
        first, second = (glance(self._fragments.take(roughest).shrunk(s))[0] for s in (1e-5, 2e-5))
        changes = np.nan_to_num(np.abs(first - second), posinf=0).mean(axis=1)
        sums = changes.sum(), leaves.misfits[roughest].sum(), leaves.spreads[roughest].sum()
        change, misfit, spread = reduce(self._comm, sums)
        return bool(change > max(0.1 * misfit, 1e-3 * spread))


def first_halvings(comm: Comm, seen: PieceMeans, chosen: Bools, dim: int, room: int) -> int:
    """Tell how often to halve the chosen pieces for a scan, with room for so many fragments.

    If the datum is constant in most pieces, its spots have no tails that would give them away.
    """
    constant = seen.spreads <= 1e-12 * np.abs(seen.means)
    constant, pieces, scanned = reduce(comm, [constant.sum(), len(chosen), chosen.sum()])
    if 2 * constant < pieces:
        return 0
    return sum(scanned * 2 ** (dim * count) <= room for count in range(1, _FIRST_HALVINGS + 1))


def has_settled(comm: Comm, measures: Floats, moments: Floats, dim: int, degree: int) -> bool:
    """Tell from a datum's moments ``(cells, modes)`` that a rule of high degree has resolved it.

    The points of such a rule are as close as those of a scan, which can then be saved.
    """
    lower, middle = dimension(dim, degree - 4), dimension(dim, degree - 2)
    coarse, fine = lengths(moments[:, lower:middle]), lengths(moments[:, middle:])
    errors = measures * (fine - 1e-12 * np.abs(moments[:, 0])) * discount(coarse, fine)
    variation = reduce(comm, measures @ lengths(moments[:, 1:]))
    return not on_any_rank(comm, errors > _ERROR_OF_ONE * variation)


class CandidateCells:
    """The choice of the pieces to scan, from step to step. All methods are collective.

    Attributes:
        wide: Whether the next scan is a wide one.
    """

    def __init__(self, comm: Comm, regions: Regions) -> None:
        self._comm = comm
        self._regions = regions
        #: The highest score with which each piece has been scanned and found smooth.
        self._cleared = np.zeros(len(regions.pieces), dtype=np.float32)
        self._rough = NO_INDICES
        self.wide = True

    def fresh(self) -> "CandidateCells":
        """Return the suspects before the first step."""
        return CandidateCells(self._comm, self._regions)

    def choose(self, seen: PieceMeans, count: int, wide: bool) -> Bools:
        """Choose all pieces if they are at most ``count``, and else about as many as that.

        A wide scan takes those in which the datum varies most, their surroundings, and those that
        were rough on the last step. A narrow one takes only those that newly stand out.
        """
        comm = self._comm
        sums = len(seen.pieces), seen.measures @ seen.means, seen.measures.sum()
        pieces, integral, measure = reduce(comm, sums)
        if pieces <= count:
            return np.ones(len(seen.pieces), dtype=bool)
        # A spot in the middle of a piece looks the same from all of its points.
        scores = seen.measures * (seen.spreads + 1e-3 * np.abs(seen.means - integral / measure))
        if wide:
            chosen = among_the_largest(comm, scores, count)
            chosen |= self._around(seen.pieces, among_the_largest(comm, scores, _CENTRES))
        else:
            usual = np.maximum(self._cleared[seen.pieces], 2 * reduce(comm, scores.sum()) / pieces)
            chosen = among_the_largest(comm, scores * (scores > 2 * usual), count)
        self._cleared = self._cleared.copy()  # a copy of the suspects may share it
        self._cleared[seen.pieces[chosen]] = scores[chosen]
        return chosen | np.isin(seen.pieces, self._rough) if len(self._rough) else chosen

    def remember(self, fragments: Fragments) -> None:
        """Note the pieces that have been cut into fragments on this step."""
        self._rough = np.unique(fragments.pieces[fragments.are_parts])

    def forget(self) -> None:
        """Note that none has."""
        self._rough = NO_INDICES

    def _around(self, pieces: Ints, centres: Bools) -> Bools:
        """Mark the pieces near some of them, into which a feature may reach unseen."""
        corners = self._regions.pieces.corners
        own = corners[pieces[centres]]
        middles = np.vstack(self._comm.allgather(own.mean(axis=1)))
        sizes = np.concatenate(self._comm.allgather(lengths(np.ptp(own, axis=1))))
        if len(middles) == 0:
            return centres
        reach = 1.5 * np.median(sizes)
        everywhere = np.einsum("nvd->nd", corners)[pieces] / corners.shape[1]
        distances, _ = KDTree(middles).query(everywhere, distance_upper_bound=reach)
        return distances < reach
