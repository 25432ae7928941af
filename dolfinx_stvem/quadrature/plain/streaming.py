"""The plain rule on large meshes of polytopes, whose points are too many to keep.

The points are made anew for each reading, a portion at a time. What remains of a reading has the
size of the regions, and not of their pieces. It tells which regions to search for spots.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dolfinx_stvem.element.basis.integrator import PieceMeans
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.plain.interface import Integrate, Pass, PlainRule
from dolfinx_stvem.quadrature.reading import Reading
from dolfinx_stvem.quadrature.search.candidates import surroundings, variations
from dolfinx_stvem.util.arrays import Bools, Ints, lengths, pseudo_random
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


class StreamedRule(PlainRule):
    """The plain rule on some regions, in portions that are not kept.

    Its ``samples`` have a random point of each region, with no basis.

    Args:
        mesh: The mesh.
        on_facets: Whether the regions are facets.
        parts: The regions of each portion. All ranks have equally many portions.
        make: It makes the plain rule on some regions.
    """

    def __init__(
        self, mesh: MeshData, on_facets: bool, parts: list[Ints], make: Callable[[Ints], Portion]
    ) -> None:
        self.mesh, self.on_facets = mesh, on_facets
        self._regions = mesh.facets.regions if on_facets else mesh.cells
        self._parts = parts
        self._make = make
        self._drawn: list[Ints] = []
        self.ids = np.concatenate(parts)
        self.samples = []

    def read(self, integrate: Integrate) -> Pass:
        at_samples, statistics = [], []
        for index, portion in enumerate(map(self._make, self._parts)):
            if index == len(self.samples):
                self._draw_sample(portion)
            reading = integrate(portion)
            at_samples.append(reading.sums[:, self._drawn[index]])
            statistics.append(self._statistics(reading))
        return Pass([], at_samples, statistics)

    def portions(self, fits: Sequence[Bools]) -> Iterator[tuple[Portion, Bools | bool]]:
        return ((self._make(ids), True) for ids in self._parts)

    def to_search(self, last: Pass, integrate: Integrate, suspects: Ints) -> Pass:
        """Read again around where the datum varies most, and in the regions with suspects."""
        comm, regions, members = self.mesh.comm, self._regions, self._regions.members
        statistics = PieceMeans.joined(*last.others)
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
        return Pass([integrate(self._make(self.ids[chosen]))], last.at_samples, [others])

    def _statistics(self, reading: Reading) -> PieceMeans:
        """Describe each region of a reading as a single piece.

        A quarter of the range of the values stands for their spread, so that a spot at a single
        point stands out.
        """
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
