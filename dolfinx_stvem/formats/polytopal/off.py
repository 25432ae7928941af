"""The Object File Format, as a flat mesh of polygons."""

import re
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.elements.listing import polygons
from dolfinx_stvem.formats.parsing.errors import damaged, refuse_any
from dolfinx_stvem.formats.parsing.streams import TextStream
from dolfinx_stvem.formats.parsing.text import read_text, without_comments
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import Floats, Ints

_HEADER = re.compile(rb"\s*(?:st)?c?n??(?P<any_dim>(?-i:n))?off(?P<binary>\s+binary)?", re.I)


def read(path: Path) -> Description:
    """Read the vertices and faces, and ignore their colours, normals and texture coordinates."""
    text = without_comments(read_text(path))
    header = _HEADER.match(text)
    if header and header["binary"]:
        raise ValueError("line 1: binary OFF is not supported. Save the mesh as text.")
    stream = TextStream(text, header.end() if header else 0)
    dim = 3
    if header and header["any_dim"] and stream.end and stream.lines()[1][0] in (1, 4):
        dim = int(stream.integers(1)[0])
        if dim not in (2, 3):
            raise damaged(stream.place(0), f"the vertices have {dim} coordinates, not 2 or 3")
    num_points = stream.count("vertices", 2)
    num_faces = stream.count("faces", 4)
    starts, counts = stream.lines()
    if len(starts) and (counts[0] == 1 or stream.place(int(starts[0])) == stream.place(0)):
        stream.integers(1)  # the number of edges
        starts, counts = stream.lines()

    one_per_line = (
        0 < num_points <= len(starts)
        and np.all(counts[:num_points] == counts[0])
        and counts[0] >= 2
        and (len(starts) == num_points + num_faces or counts[0] != dim)
    )
    if one_per_line:
        points, heads = _by_lines(stream, starts, counts, num_points, num_faces, dim)
    else:
        points = stream.reals(num_points, dim)
        heads = np.array(stream.lists(num_faces))
        stream.finish()
    return polygons(*stream.lists_at(heads, num_points, 0)).describe(points)


def _by_lines(
    stream: TextStream, starts: Ints, counts: Ints, num_points: int, num_faces: int, dim: int
) -> tuple[Floats, Ints]:
    """Read the points and the position of each face, if lines may end with further numbers."""
    heads = starts[num_points:]
    room = counts[num_points:]
    if len(heads) != num_faces:
        problem = f"{num_faces} faces are announced, but {len(heads)} follow the vertices"
        raise damaged(stream.place(1), problem)
    sizes = stream.integers_at(heads)
    refuse_any(
        (sizes < 1) | (sizes >= room) | (room - sizes > 5),  # a colour has up to four numbers
        stream.places(heads),
        lambda i: f"a face announces {sizes[i]} vertices, but lists {room[i] - 1} numbers",
    )
    return stream.reals_at(starts[:num_points, None] + np.arange(min(dim, counts[0]))), heads
