"""The nodes and elements of version 2 of Gmsh's format."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from dolfinx_stvem.formats.gmsh.blocks import TYPES, ElementBlock, NodeBlock, node_count
from dolfinx_stvem.formats.parsing.errors import damaged
from dolfinx_stvem.formats.parsing.streams import (
    BinaryStream,
    Stream,
    TextStream,
    finite_coordinates,
    whole_numbers,
)
from dolfinx_stvem.formats.parsing.text import quoted
from dolfinx_stvem.util.arrays import Ints

_NODE = "i4,3f8"
#: The tag of an element, counted from 1, that is its partition. The third counts its partitions.
_PARTITION = 4


def nodes(stream: Stream) -> NodeBlock:
    """Read a section ``$Nodes``."""
    place = stream.place(stream.position)
    if isinstance(stream, BinaryStream):
        count = _text_count(stream, "nodes", stream.width(_NODE))
        locate = stream.locator(_NODE)
        records = stream.take(count, _NODE)
        points = finite_coordinates(records["f1"], lambda i: locate(i // 3))
        return NodeBlock(records["f0"].astype(np.int64), points, place)
    count = stream.count("nodes", 4)
    locate = stream.locator(stride=4)
    table = stream.reals(count, 4)
    return NodeBlock(whole_numbers(table[:, 0], locate), table[:, 1:], place)


def parametric_nodes(stream: Stream) -> NodeBlock:
    """Read a section ``$ParametricNodes``, of ``id x y z dim entity`` and up to two parameters."""
    place = stream.place(stream.position)
    if isinstance(stream, BinaryStream):
        count = _text_count(stream, "nodes", stream.width(_NODE))
    else:
        count = stream.count("nodes", 6)
    ids = np.empty(count, dtype=np.int64)
    points = np.empty((count, 3))
    for i in range(count):
        ids[i] = stream.integers(1)[0]
        points[i] = stream.reals(1, 3)
        stream.take(int(stream.integers(2)[0]) % 3, "f8")  # a volume has no parameters
    return NodeBlock(ids, points, place)


def blocks(stream: Stream) -> Iterator[ElementBlock]:
    """Read a section ``$Elements``."""
    if isinstance(stream, BinaryStream):
        return _binary_blocks(stream)
    return _text_blocks(cast(TextStream, stream))


def _text_blocks(stream: TextStream) -> Iterator[ElementBlock]:
    """Read records ``id type k tag1 ... tagk nodes``, whose first tag is the physical group."""
    count = stream.count("elements", 4)
    starts, lengths = stream.lines()
    if not _are_records(stream, starts, lengths):
        starts = _records(stream)
    if len(starts) != count:
        raise damaged(stream.place(0), f"{count} elements are announced, but {len(starts)} follow")
    codes = stream.integers_at(starts + 1)
    # Gmsh lists the elements type by type, so this keeps their order.
    for first in np.sort(np.unique(codes, return_index=True)[1]):
        rows = np.flatnonzero(codes == codes[first])
        heads = starts[rows]
        locate = stream.places(starts[rows])
        size = node_count(int(codes[first]), locate)
        num_tags = stream.integers_at(heads + 2)
        ids = stream.integers_at((heads + 3 + num_tags)[:, None] + np.arange(size))
        tags = np.where(num_tags > 0, stream.integers_at(heads + 3), 0)
        partitions = stream.integers_at(heads[num_tags >= _PARTITION] + 2 + _PARTITION)
        yield ElementBlock(int(codes[first]), ids, tags[:, None], locate, None, partitions)
    stream.position = stream.end


def _are_records(stream: TextStream, starts: Ints, lengths: Ints) -> bool:
    """Tell whether each line is one element, as Gmsh writes them."""
    if np.any(lengths < 4):
        return False
    codes, kinds = np.unique(stream.integers_at(starts + 1), return_inverse=True)
    sizes = np.array([TYPES[code][1] if code in TYPES else np.nan for code in codes.tolist()])
    num_tags = stream.integers_at(starts + 2)
    return bool(np.all((num_tags >= 0) & (lengths == 3 + num_tags + sizes[kinds])))


def _records(stream: TextStream) -> Ints:
    """Find the start of each element, wherever the lines break."""
    starts = []
    while stream.position < stream.end:
        starts.append(stream.position)
        locate = stream.locator()
        _, code, num_tags = stream.integers(3).tolist()
        size = node_count(code, locate)
        stream.take(num_tags, "i4")
        stream.take(size, "i4")
    return np.array(starts, dtype=np.int64)


def _binary_blocks(stream: BinaryStream) -> Iterator[ElementBlock]:
    """Read headers ``type n k``, each followed by ``n`` records ``id tag1 ... tagk nodes``."""
    left = _text_count(stream, "elements", 8)
    while left:
        locate = stream.locator()
        code, count, num_tags = header = stream.integers(3).tolist()
        size = node_count(code, locate)
        if not 0 <= count <= left or num_tags < 0:
            problem = f"a block announces {count} of the {left} elements, with {num_tags} tags each"
            raise damaged(locate(0), problem)
        width = 1 + num_tags + size
        if count == 1:  # Gmsh itself gives every element a header: take all equal ones at once
            stream.position -= 12
            stride = 3 + width
            count = _repeats(stream, header, stride, left)
        else:
            stride = width
        locate = stream.locator(stride=stride)
        table = stream.integers(count * stride).reshape(count, stride)[:, -width:]
        tags = table[:, 1 : 1 + num_tags]
        partitions = tags[:, _PARTITION - 1 : _PARTITION].ravel()
        yield ElementBlock(code, table[:, -size:], tags[:, :1], locate, None, partitions)
        left -= count


def _repeats(stream: BinaryStream, header: list[int], stride: int, limit: int) -> int:
    """Count the records of ``stride`` integers in a row that start with the header."""
    limit = min(limit, (stream.end - stream.position) // (4 * stride))
    table: Ints = np.frombuffer(stream.data, stream.order + "i4", limit * stride, stream.position)
    count = 1
    while count < limit:
        other = (table.reshape(limit, stride)[count : 8 * count, :3] != header).any(axis=1)
        if other.any():
            return count + int(np.argmax(other))
        count += len(other)
    return count


def _text_count(stream: BinaryStream, what: str, cost: int) -> int:
    """Read the line that counts a binary section's records, of ``cost`` bytes or more each."""
    start = stream.position
    line = stream.data[start : start + 30].partition(b"\n")[0]
    stream.position += len(line) + 1
    room = max(0, stream.end - stream.position) // cost
    if not line.strip().isdigit() or int(line) > room:
        problem = f"{quoted(line)} {what} are announced, but the data hold at most {room}"
        raise damaged(stream.place(start), problem)
    return int(line)
