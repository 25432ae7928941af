"""The statistics of a datum on fragments, which are all that is kept of its many values there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from math import ceil
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.util.arrays import CHUNK_SIZE, IN_CACHE, Bools, Floats, dot
from dolfinx_stvem.util.parallel import Comm, reduce

#: A sampler returns weighted sums in time ``(k, n, q)`` of the datum at the points of fragments.
#: The first sum is the mean. A call is collective.
FragmentSampler = Callable[[Fragments], Floats]


def in_parts(comm: Comm, fragments: Fragments) -> Iterator[Fragments]:
    """Cut fragments into parts whose points fit into the cache, equally many on all ranks."""
    most = reduce(comm, len(fragments), MPI.MAX) * fragments.points_each
    count = max(ceil(most * IN_CACHE / CHUNK_SIZE), 1)
    return map(fragments.take, np.array_split(np.arange(len(fragments)), count))


class FragmentStats(NamedTuple):
    """Statistics of a datum on some fragments, with one entry for each fragment.

    Attributes:
        measures: The length, area or volume.
        defined: Whether all values are finite. If not, the entries below are zero.
        means: The mean of the datum.
        spreads: The mean distance of the datum from its mean.
        misfits: The mean distance of the datum from a polynomial.
        errors: An estimate of the error in the datum's integral.
    """

    measures: Floats
    defined: Bools
    means: Floats
    spreads: Floats
    misfits: Floats
    errors: Floats

    @classmethod
    def sampled(cls, parts: Iterable[Fragments], sample: FragmentSampler) -> FragmentStats:
        """Sample a datum on the result of :func:`in_parts`. This is collective."""
        stats = [cls._of(part, sample(part)) for part in parts]
        return (
            stats[0]
            if len(stats) == 1
            else cls._make(map(np.concatenate, zip(*stats, strict=True)))
        )

    @classmethod
    def _of(cls, fragments: Fragments, values: Floats) -> FragmentStats:
        defined = np.ones(len(fragments), dtype=bool)
        if not np.isfinite(values).all():
            defined = np.isfinite(values).all(axis=(0, 2))
            values = np.where(defined[:, None], values, 0)
        weights = fragments.weights
        measures = weights.sum(axis=1)
        if len(values) == 1 and (values == values[..., :1]).all():
            return cls(measures, defined, values[0, :, 0].copy(), *np.zeros((3, len(measures))))
        means = dot(values[0], weights) / measures
        distances = sum(map(np.abs, values[1:]), np.abs(values[0] - means[:, None]))
        misfits, errors = fragments.roughness(values)
        spreads = dot(distances, weights) / measures
        return cls(measures, defined, means, spreads, misfits, errors * measures)

    def take(self, chosen: Bools) -> FragmentStats:
        """Select some of the fragments."""
        return FragmentStats._make(column[chosen] for column in self)

    def totals(self, count: int) -> tuple[Floats, Floats, Bools]:
        """Combine ``count`` runs of equally many fragments.

        Returns:
            The measure of each run, its integral, and whether the datum is defined on all of it.
        """
        integrals = self.means * self.measures
        if count == len(integrals):
            return self.measures, integrals, self.defined
        measures, integrals = np.reshape([self.measures, integrals], (2, count, -1)).sum(axis=2)
        return measures, integrals, np.asarray(self.defined.reshape(count, -1).all(axis=1))
