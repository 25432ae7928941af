"""The entities, nodes and elements of version 4.1 of Gmsh's format.

The argument ``size`` is the NumPy code of the counts and ids in a binary file.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_stvem.formats.errors import damaged
from dolfinx_stvem.formats.gmsh_blocks import Block, Nodes, node_count
from dolfinx_stvem.formats.streams import Stream
from dolfinx_stvem.util.arrays import NO_INDICES, Ints

#: The physical groups of each entity, by its dimension and number.
Physical = dict[tuple[int, int], Ints]


def entities(stream: Stream, size: str, partitioned: bool) -> Physical:
    """Read a section ``$Entities`` or ``$PartitionedEntities``."""
    if partitioned:
        stream.integers(1, size)
        stream.integers(2 * stream.count("ghost entities", 2, size))
    physical = {}
    for dim, count in enumerate([stream.count("entities", 1, size) for _ in range(4)]):
        for _ in range(count):
            number = int(stream.integers(1)[0])
            parent_dim = dim
            if partitioned:
                parent_dim = int(stream.integers(2)[0])
                stream.take(stream.count("partitions", 1, size), "i4")
            stream.take(6 if dim else 3, "f8")  # the bounding box
            tags = stream.integers(stream.count("physical groups", 1, size))
            # An interface between partitions carries the groups of the entity that it cuts.
            physical[dim, number] = tags if parent_dim == dim else tags[:0]
            if dim:
                stream.take(stream.count("bounding entities", 1, size), "i4")
    return physical


def nodes(stream: Stream, size: str) -> Iterator[Nodes]:
    """Read a section ``$Nodes``."""
    place = stream.place(stream.position)
    num_blocks, left = _header(stream, size, "nodes")
    for _ in range(num_blocks):
        start = stream.position
        dim, _, parametric = stream.integers(3).tolist()
        if not 0 <= dim <= 3 or parametric not in (0, 1):
            raise damaged(stream.place(start), "the header of a block of nodes is due")
        count = stream.count("nodes", 4, size)
        ids = stream.integers(count, size)
        yield Nodes(ids, stream.reals(count, 3 + dim * parametric)[:, :3], place)
        left -= count
    if left:
        raise damaged(place, "the blocks do not hold as many nodes as are announced")


def blocks(stream: Stream, size: str, physical: Physical) -> Iterator[Block]:
    """Read a section ``$Elements``."""
    start = stream.position
    num_blocks, left = _header(stream, size, "elements")
    for _ in range(num_blocks):
        locate = stream.locator()
        dim, entity, code = stream.integers(3).tolist()
        num_nodes = node_count(code, locate)
        count = stream.count("elements", 1 + num_nodes, size)
        locate = stream.locator(size, 1 + num_nodes)
        table = stream.integers(count * (1 + num_nodes), size).reshape(count, 1 + num_nodes)
        tags = physical.get((dim, entity), NO_INDICES)
        yield Block(code, table[:, 1:], np.broadcast_to(tags, (count, len(tags))), locate)
        left -= count
    if left:
        raise damaged(
            stream.place(start), "the blocks do not hold as many elements as are announced"
        )


def _header(stream: Stream, size: str, what: str) -> tuple[int, int]:
    """Read the number of blocks, and that of the items in them."""
    num_blocks = stream.count("blocks", 4, size)
    total = stream.count(what, 2, size)
    stream.take(2, size)  # the lowest and the highest id
    return num_blocks, total
