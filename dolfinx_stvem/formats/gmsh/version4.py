"""The entities, nodes and elements of version 4 of Gmsh's format."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.gmsh.blocks import ElementBlock, NodeBlock, node_count
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import Stream, whole_numbers
from dolfinx_stvem.util.arrays import NO_INDICES, Ints


class Entity(NamedTuple):
    """A point, curve, surface or volume of the model.

    Attributes:
        groups: The physical groups of the entity.
        partitions: The partitions that the entity belongs to.
    """

    groups: Ints
    partitions: Ints


#: The entity of each dimension and number.
Entities = dict[tuple[int, int], Entity]


class FormatVariant(NamedTuple):
    """The variant of version 4 that a file is written in.

    Attributes:
        size: The NumPy code of the counts and ids, if the file is binary.
        old: Whether the file has version 4.0, as text, and not 4.1.
    """

    size: str
    old: bool


def entities(stream: Stream, variant: FormatVariant, partitioned: bool) -> Entities:
    """Read a section ``$Entities`` or ``$PartitionedEntities``."""
    size = variant.size
    if partitioned:
        stream.integers(1, size)
        stream.integers(2 * stream.count("ghost entities", 2, size))
    found = {}
    for dim, count in enumerate([stream.count("entities", 1, size) for _ in range(4)]):
        for _ in range(count):
            number = int(stream.integers(1)[0])
            parent_dim = dim
            partitions = NO_INDICES
            if partitioned:
                parent_dim = int(stream.integers(2)[0])
                partitions = stream.integers(stream.count("partitions", 1, size))
            stream.take(6 if dim or variant.old else 3, "f8")  # the bounding box
            tags = stream.integers(stream.count("physical groups", 1, size))
            # An interface between partitions carries the groups of the entity that it cuts.
            found[dim, number] = Entity(tags if parent_dim == dim else tags[:0], partitions)
            if dim:
                stream.take(stream.count("bounding entities", 1, size), "i4")
    return found


def nodes(stream: Stream, variant: FormatVariant) -> Iterator[NodeBlock]:
    """Read a section ``$Nodes``."""
    place = stream.place(stream.position)
    num_blocks, left = _header(stream, variant, "nodes")
    for _ in range(num_blocks):
        start = stream.position
        dim, _, parametric = _block_header(stream, variant)
        if not 0 <= dim <= 3 or parametric not in (0, 1):
            raise damaged(stream.place(start), "the header of a block of nodes is due")
        count = stream.count("nodes", 4, variant.size)
        width = 3 + dim * parametric
        if variant.old:  # each node has its id before its coordinates
            locate = stream.locator(stride=1 + width)
            table = stream.reals(count, 1 + width)
            yield NodeBlock(whole_numbers(table[:, 0], locate), table[:, 1:4], place)
        else:
            ids = stream.integers(count, variant.size)
            yield NodeBlock(ids, stream.reals(count, width)[:, :3], place)
        left -= count
    if left:
        raise damaged(place, "the blocks do not hold as many nodes as are announced")


def blocks(stream: Stream, variant: FormatVariant, known: Entities) -> Iterator[ElementBlock]:
    """Read a section ``$Elements``."""
    start = stream.position
    size = variant.size
    num_blocks, left = _header(stream, variant, "elements")
    for _ in range(num_blocks):
        locate = stream.locator()
        dim, entity, code = _block_header(stream, variant)
        num_nodes = node_count(code, locate)
        count = stream.count("elements", 1 + num_nodes, size)
        locate = stream.locator(size, 1 + num_nodes)
        table = stream.integers(count * (1 + num_nodes), size).reshape(count, 1 + num_nodes)
        groups = known[dim, entity].groups if (dim, entity) in known else NO_INDICES
        tags = np.broadcast_to(groups, (count, len(groups)))
        yield ElementBlock(code, table[:, 1:], tags, locate, (dim, entity))
        left -= count
    if left:
        raise damaged(
            stream.place(start), "the blocks do not hold as many elements as are announced"
        )


def _header(stream: Stream, variant: FormatVariant, what: str) -> tuple[int, int]:
    """Read the number of blocks, and the total number of items in them."""
    num_blocks = stream.count("blocks", 4, variant.size)
    total = stream.count(what, 2, variant.size)
    stream.take(0 if variant.old else 2, variant.size)  # the lowest and the highest id
    return num_blocks, total


def _block_header(stream: Stream, variant: FormatVariant) -> tuple[int, int, int]:
    """Read the dimension and the number of a block's entity, and the kind of its items."""
    first, second, kind = stream.integers(3).tolist()
    return (second, first, kind) if variant.old else (first, second, kind)
