"""The facets and points that several ranks have, found by their keys."""

from functools import cached_property
from itertools import chain

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import ListedFacets, UnmatchedFacets, edges, format_point
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import Comm, on_any_rank
from dolfinx_stvem.util.shared_keys import SharedKeys


class MatchedFacets:
    """The facets of a share, matched with those of the other ranks. All methods are collective.

    Attributes:
        share: The share.
        listed: The facets of the share.
        counts: The number of listings that each facet has on all ranks.
    """

    def __init__(self, comm: Comm, share: Description) -> None:
        self._comm = comm
        self.share = share
        self.listed = ListedFacets(share)
        self._shared = SharedKeys(comm, self.listed.keys)
        self.counts = self._shared.combine(np.add, np.bincount(self.listed.numbers))

    @cached_property
    def unmatched(self) -> UnmatchedFacets:
        """This rank's facets that no second cell lists. They need no communication."""
        return UnmatchedFacets.of(self.share, self.listed, self.counts == 1)

    def check_sharing(self) -> None:
        """Refuse a facet of more than two cells, or one on whose edges its cells disagree."""
        self._refuse(
            self.counts > 2,
            "Cells {cells} share the facet at {where}, but a facet can belong to two cells at "
            "most. Remove the cells that are duplicated or overlap.",
        )
        if self.share.points.shape[1] == 3:
            listed = self.listed
            tails, heads = edges(listed.listings)
            products = listed.point_keys[tails] * listed.point_keys[heads]
            of_edges = listed.listings.reduce(np.add, products)
            self._refuse(
                self._total(of_edges) != self.counts * of_edges[listed.first],
                "Cells {cells} join the vertices of their face at {where} by different edges. "
                "List the vertices of each face in order around it.",
            )

    def check_sides(self, sides: Bools) -> None:
        """Refuse a facet whose two listings have their cells on the same side."""
        self._refuse(
            abs(self._total(2 * sides - 1)) > 1,
            "Cells {cells} overlap: they lie on the same side of their facet at {where}. Remove "
            "a duplicated cell, or move the vertices of one that is folded over.",
        )

    def _total(self, values: Ints) -> Ints:
        """Add up the values of the listings of each facet."""
        sums = np.zeros(len(self.counts), dtype=np.int64)
        np.add.at(sums, self.listed.numbers, values)
        return self._shared.combine(np.add, sums)

    def _refuse(self, wrong: Bools, message: str) -> None:
        """Raise a ValueError for the first cell with a ``wrong`` facet, if there is one."""
        if not on_any_rank(self._comm, wrong):
            return
        listed = self.listed
        cells = self.share.numbers_of_cells[listed.cells]
        keys = listed.keys[listed.numbers]
        first = np.flatnonzero(wrong[listed.numbers])[:1]
        x = self.share.points[listed.listings.take(first).values]
        found = [(cells[i], keys[i], format_point(x)) for i in first]
        _, key, where = min(chain(*self._comm.allgather(found)))
        *others, last = map(str, sorted(chain(*self._comm.allgather(cells[keys == key]))))
        raise ValueError(message.format(cells=f"{', '.join(others)} and {last}", where=where))
