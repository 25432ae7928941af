"""Facet unknowns, numbered over all ranks."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Array, Ints, Ragged, offsets_of, ranges, sum_rows
from dolfinx_stvem.util.parallel import Halo, Layout, fetch, first_index


class Ghosts:
    """A ghost update of the unknowns on some facets. Unlike a ``Halo``, it holds no communicator.

    Args:
        facet_map: The layout of the facets over the ranks.
        offsets: The first unknown of each facet of this rank, and their total number.
        facets: The facets to update.
    """

    def __init__(self, facet_map: Layout, offsets: Ints, facets: Ints) -> None:
        self._comm = facet_map.comm
        self._owned = int(offsets[facet_map.size_local])
        starts = Halo(facet_map).share(first_index(self._comm, self._owned) + offsets[:-1])
        facets = facets[facets >= facet_map.size_local]
        counts = np.diff(offsets)[facets]
        self._local = ranges(offsets[facets], counts)
        self._global = ranges(starts[facets], counts)

    def share(self, values: Array) -> Array:
        """Return a copy of ``values`` with the owners' entries in the ghosts. It is collective."""
        shared = values.copy()
        shared[self._local] = fetch(self._comm, values[: self._owned], self._global)
        return shared


class DofMap:
    """Consecutive unknowns on each facet, in blocks, on a DOLFINx index map.

    Args:
        facet_map: The layout of the facets over the ranks.
        cell_facets: The facets of each cell of this rank. A cell couples all of their unknowns.
        counts: The number of unknowns on each facet of this rank, a multiple of ``block_size``.
        block_size: The number of unknowns in a block, which is the same on all ranks.

    Attributes:
        blocks: The number of blocks on each facet.
        global_blocks: The global index of each block of this rank, ghosts included.
        index_map: The layout of the blocks over the ranks.
        num_owned: The number of unknowns that this rank owns. They come first.
        halo: The ghost updates of arrays with one number for each unknown.
    """

    def __init__(
        self, facet_map: Layout, cell_facets: Ragged, counts: Ints, block_size: int
    ) -> None:
        self.comm = facet_map.comm
        self.facet_map = facet_map
        self.cell_facets = cell_facets
        self.block_size = block_size
        self.blocks = counts // block_size
        offsets = offsets_of(self.blocks)
        owned = int(offsets[facet_map.size_local])
        starts = Halo(facet_map).share(first_index(self.comm, owned) + offsets[:-1])
        self.global_blocks = ranges(starts, self.blocks)
        owners = np.repeat(facet_map.owners, self.blocks[facet_map.size_local :])
        self.index_map = compat.index_map(self.comm, owned, self.global_blocks[owned:], owners)
        self.num_owned = owned * block_size
        self.halo = Halo(self.index_map, block_size)

    @cached_property
    def couplings(self) -> tuple[Ints, Ints]:
        """Bounds on the numbers of owned and of other blocks that each owned block couples to."""
        sides = self.cell_facets
        num_facets = self.facet_map.size_local
        blocks = self.blocks[sides.values]
        ghost = sides.values >= num_facets

        # Each side couples to the blocks on the other sides of its cell.
        others = np.bincount(sides.rows, blocks)[sides.rows] - blocks
        ghosts = np.bincount(sides.rows, blocks * ghost)[sides.rows]
        # A cell beside a ghost facet is unknown to the owner, so its blocks count in both bounds.
        bounds = np.where(ghost, others, [others - ghosts, ghosts])
        sums = sum_rows(sides.values, bounds.T, len(self.blocks))
        diagonal, off_diagonal = Halo(self.facet_map, 2).add(sums.astype(np.int64))[:num_facets].T

        owned_blocks = self.blocks[:num_facets]
        diagonal = np.minimum(diagonal + owned_blocks, self.index_map.size_local)
        off_diagonal = np.minimum(
            off_diagonal, self.index_map.size_global - self.index_map.size_local
        )
        return np.repeat(diagonal, owned_blocks), np.repeat(off_diagonal, owned_blocks)

    def upper_couplings(self, rows: Ints) -> Ints:
        """Bound the blocks from the diagonal on to which each owned block couples.

        This is collective.

        Args:
            rows: The row of each block in the matrix, or -1 if it couples to no other.
        """
        sides = self.cell_facets
        blocks = Ragged.consecutive(self.blocks).take(sides.values)
        cells = sides.rows[blocks.rows]
        order = np.lexsort((rows[blocks.values], cells))
        later_in_the_cell = np.cumsum(np.bincount(cells))[cells] - np.arange(len(cells)) - 1
        later = np.bincount(blocks.values[order], later_in_the_cell, len(rows)).astype(np.int64)
        later = Halo(self.index_map).add(later)
        bounds = np.minimum(1 + later * (rows >= 0), rows.max(initial=0) + 1 - rows.clip(0))
        return bounds[: self.index_map.size_local]
