"""The plain rule on large meshes of polytopes, whose points are too many to keep.

The points are made anew for each reading, a portion at a time. What remains of a reading has the
size of the regions, and not of their pieces. It tells which regions to search for spots.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.reading import Reading
from dolfinx_stvem.quadrature.search.candidates import surroundings, variations
from dolfinx_stvem.util.arrays import Floats, Ints, lengths, pseudo_random
from dolfinx_stvem.util.parallel import Comm, among_the_largest, reduce

#: The regions in which a datum varies most are searched for spots, up to about so many pieces.
_SEARCHED_PIECES = 50_000

#: The points of up to so many pieces are kept.
_KEPT_PIECES = 200_000

#: With fewer pieces in each region, the points take no more memory than the local matrices do.
_PIECES_PER_REGION = 10


def has_too_many_points(comm: Comm, regions: Regions, ids: Ints) -> bool:
    """Tell whether the plain rule on some regions should not be kept. This is collective."""
    pieces, count = reduce(comm, [regions.members.counts[ids].sum(), len(ids)])
    return bool(pieces > max(_KEPT_PIECES, _PIECES_PER_REGION * count))


class Summary(NamedTuple):
    """What is kept of a reading on one portion, with an entry for each region.

    Attributes:
        statistics: Those of the region as a single piece. A quarter of the range of the values
            stands for their spread, so that a spot at a single point stands out.
        at_samples: The sums of the reading at the region's sample point.
    """

    statistics: PieceMeans
    at_samples: Floats


class StreamedRule:
    """The plain rule on some regions, in portions that are not kept. All methods are collective.

    Args:
        comm: The ranks.
        regions: The cells or the facets.
        parts: The regions of each portion. All ranks have equally many portions.
        make: It makes the plain rule on some regions.

    Attributes:
        ids: The regions.
        samples: For each portion that has been read, a random point of each region, with no basis.
    """

    def __init__(
        self, comm: Comm, regions: Regions, parts: list[Ints], make: Callable[[Ints], Portion]
    ) -> None:
        self._comm = comm
        self._regions = regions
        self._parts = parts
        self._make = make
        self._drawn: list[Ints] = []
        self.ids = np.concatenate(parts)
        self.samples: list[Portion] = []

    def __iter__(self) -> Iterator[Portion]:
        return map(self._make, self._parts)

    def read(self, read_portion: Callable[[Portion], Reading]) -> list[Summary]:
        """Make each portion, read a datum on it, and summarise the reading."""
        summaries = []
        for index, portion in enumerate(self):
            if index == len(self.samples):
                self._draw_sample(portion)
            reading = read_portion(portion)
            summaries.append(
                Summary(self._statistics(reading), reading.sums[:, self._drawn[index]])
            )
        return summaries

    def to_search(self, summaries: Sequence[Summary], suspects: Ints) -> tuple[Portion, PieceMeans]:
        """Choose the regions around where the datum varies most, and those with suspected pieces.

        Returns:
            The plain rule on those regions, and the statistics of the others.
        """
        comm, regions, members = self._comm, self._regions, self._regions.members
        statistics = PieceMeans.joined(*(summary.statistics for summary in summaries))
        pieces, count = reduce(comm, [members.counts[self.ids].sum(), len(self.ids)])
        affordable = int(_SEARCHED_PIECES * count / pieces)
        scores = variations(comm, statistics)
        # A spot may reach into the neighbours, between the points of their rules.
        centres = among_the_largest(comm, scores, affordable // 3**regions.dim, at_least=True)
        widths = 1 / lengths(regions.frames.axes[self.ids[centres]]).min(axis=1)
        chosen = surroundings(comm, regions.centroids[self.ids], centres, 1.5 * widths)
        chosen |= among_the_largest(comm, scores, affordable)
        chosen |= np.isin(self.ids, np.searchsorted(members.offsets, suspects, side="right") - 1)
        others = PieceMeans._make(column[~chosen] for column in statistics)
        return self._make(self.ids[chosen]), others

    def _statistics(self, reading: Reading) -> PieceMeans:
        integrator, sums = reading
        low, high = integrator.extremes(sums[:1])
        means, coarse_means = map(integrator.means, sums)
        pieces = self._regions.members.offsets[integrator.ids]
        return PieceMeans(pieces, integrator.measures, means, (high - low)[:, 0] / 4, coarse_means)

    def _draw_sample(self, portion: Portion) -> None:
        integrator, sites = portion
        length = 0.3 * float(sites.mesh.diameter_range[0])
        drawn = integrator.draw(pseudo_random(sites.x, length), 1)
        points = integrator.at_points(drawn, np.zeros((len(drawn), 0, 1)))
        self._drawn.append(drawn.ravel())
        self.samples.append(Portion(points, Sites(sites.mesh, points, sites.on_facets)))
