"""Facet unknowns, numbered over all ranks."""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.util import compat
from dolfinx_stvem.util.arrays import Ints, offsets_of, ranges
from dolfinx_stvem.util.parallel import Halo, rank_offsets


class DofMap:
    """Consecutive unknowns on each facet, in blocks, on a DOLFINx index map.

    Args:
        mesh: The mesh.
        counts: Number of unknowns on each facet of this rank, a multiple of ``block_size``.
        block_size: The same on all ranks.

    Attributes:
        blocks: Number of blocks on each facet.
        global_blocks: Global index of each block of this rank, ghosts included.
        num_owned: Number of unknowns that this rank owns; they come first.
        halo: Updates arrays with one number per unknown.
    """

    def __init__(self, mesh: PolytopalMesh, counts: Ints, block_size: int) -> None:
        self.mesh = mesh
        self.block_size = block_size
        self.blocks = counts // block_size
        facet_map = mesh._facets.index_map
        offsets = offsets_of(self.blocks)
        owned = int(offsets[facet_map.size_local])
        starts = Halo(facet_map).share(
            rank_offsets(mesh.comm, owned)[mesh.comm.rank] + offsets[:-1]
        )
        self.global_blocks = ranges(starts, self.blocks)
        owners = np.repeat(facet_map.owners, self.blocks[facet_map.size_local :])
        self.index_map = compat.index_map(mesh.comm, owned, self.global_blocks[owned:], owners)
        self.num_owned = owned * block_size
        self.halo = Halo(self.index_map, block_size)

    def couplings(self) -> tuple[Ints, Ints]:
        """Upper bounds on the owned and on the other blocks that each owned block couples to."""
        facets = self.mesh._facets
        sides = facets.of_cells
        num_facets = facets.index_map.size_local
        blocks = self.blocks[sides.values]
        ghost = sides.values >= num_facets
        near, far = (np.bincount(sides.rows, blocks * pick)[sides.rows] for pick in (~ghost, ghost))
        # A cell beside a ghost facet cannot be seen from the owner, so it counts as both.
        bounds = [np.where(ghost, near + far, own) - blocks for own in (near, far + blocks)]
        sums = np.column_stack([np.bincount(sides.values, b, len(self.blocks)) for b in bounds])
        near, far = Halo(facets.index_map, 2).add(sums.astype(np.int64))[:num_facets].T
        owned = self.index_map.size_local
        total = self.index_map.size_global
        repeats = self.blocks[:num_facets]
        near = np.minimum(near + repeats, owned)
        far = np.minimum(far, total - owned)
        return np.repeat(near, repeats), np.repeat(far, repeats)
