"""Wavefront OBJ, as a flat mesh of polygons with named groups of faces and lines."""

import re
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.parsing.errors import damaged, refuse_any, zero_based
from dolfinx_stvem.formats.parsing.streams import TextStream
from dolfinx_stvem.formats.parsing.text import SOFT_BREAK, line_at, quoted, read_text
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Ints, Ragged, ranges, unique

# Each keyword is replaced by one of these numbers, so that the file parses in one go.
_VERTEX, _FACE, _LINE, _LABEL = range(4)
_OTHER_STATEMENT = re.compile(rb"\n(?![vfl] |\n)(\S*)([^\n]*)")
_BLANKS = bytes.maketrans(b"\t\f\v", b"   ")
#: In a name, as in ``Part#1`` or ``Material #25``, the sign starts no comment.
_COMMENT = re.compile(rb"(?mi)^( *(?:g|o|usemtl) (?:[^#\n]|(?<! )#|#(?=\d))*+)[^\n]*|#[^\n]*")
_FREE_FORM = frozenset(b"cstype deg bmat step curv curv2 surf parm trim hole end".split())
_LABELS = (b"g", b"usemtl", b"o")
_IGNORED = frozenset(
    b"vt vn vp p s mg mtllib maplib usemap lod bevel c_interp d_interp shadow_obj trace_obj".split()
)

_OTHER_LABELS = (
    "The name(s) {} are left out, as the tags come from the first of g, usemtl and o that the file "
    "uses. Export the parts that you need as groups."
)


def read(path: Path) -> Description:
    """Read the statements ``v``, ``f`` and ``l``. Groups are tagged 1, 2, ... as they appear."""
    text, labels = _as_numbers(read_text(path))
    stream = TextStream(text)
    starts, counts = stream.lines()
    kinds = stream.integers_at(starts)
    starts = starts + 1
    counts = counts - 1
    refuse_any(
        counts < np.array([2, 3, 2, 0])[kinds],
        stream.places(starts - 1),
        lambda i: f"a {('vertex', 'face', 'line')[kinds[i]]} has only {counts[i]} numbers",
    )
    vertices = np.flatnonzero(kinds == _VERTEX)
    dim = min(3, int(counts[vertices].max(initial=2)))
    refuse_any(
        counts[vertices] < dim, stream.places(starts[vertices]), lambda _: "a coordinate is missing"
    )
    points = stream.reals_at(starts[vertices, None] + np.arange(dim))

    # A face is one element, and so is each segment of a line.
    rows = np.flatnonzero((kinds == _FACE) | (kinds == _LINE))
    pieces = np.where(kinds[rows] == _LINE, counts[rows] - 1, 1)
    first = ranges(starts[rows], pieces)
    rows = np.repeat(rows, pieces)
    is_face = kinds[rows] == _FACE
    if not is_face.any():
        place = line_at(text, len(text))
        raise ValueError(f"{place}: the file ends before the first face. Export it with its faces.")
    sizes = np.where(is_face, counts[rows], 2)
    positions = ranges(first, sizes)
    indices = stream.integers_at(positions)
    so_far = np.repeat(np.searchsorted(vertices, rows), sizes)
    indices = np.where((indices < 0) & (indices >= -so_far), indices + so_far + 1, indices)
    nodes = Ragged.from_counts(zero_based(indices, len(points), 1, stream.places(positions)), sizes)
    elements = Elements(np.where(is_face, Shape.POLYGON, Shape.LINE), nodes)
    _group(elements, labels, np.searchsorted(rows, np.flatnonzero(kinds == _LABEL)))
    return elements.describe(points)


def _as_numbers(text: bytes) -> tuple[bytes, list[tuple[bytes, str]]]:
    """Reduce the text to numbers, and list the keyword and argument of each naming statement."""
    text = text.translate(_BLANKS)
    if b"#" in text:
        text = _COMMENT.sub(lambda match: match[1] or b"", text)
    text = re.sub(rb"\\ *\n", b" " + SOFT_BREAK, text)
    text = re.sub(rb"\n +", b"\n", b"\n" + text)
    for letter in (b"V", b"F", b"L"):
        text = text.replace(b"\n%b " % letter, b"\n%b " % letter.lower())
    labels = []

    def replace(match: re.Match[bytes]) -> bytes:
        keyword = match[1].lower()
        breaks = SOFT_BREAK * match[2].count(SOFT_BREAK)
        if keyword in _LABELS:
            labels.append((keyword, match[2].decode().strip()))
            return b"\n%d" % _LABEL + breaks
        if keyword in _IGNORED or keyword[:1] in b"%!/":
            return b"\n" + breaks
        place = line_at(text[1:], match.start())
        problem = f"{quoted(match[0].strip())} is not a statement of a polygon mesh"
        if keyword in _FREE_FORM:
            raise ValueError(f"{place}: {problem}. Export curves and surfaces as polygons.")
        raise damaged(place, problem)

    text = re.sub(rb"/\S*", b"", _OTHER_STATEMENT.sub(replace, text))
    for kind, letter in ((_VERTEX, b"v"), (_FACE, b"f"), (_LINE, b"l")):
        text = text.replace(b"\n%b " % letter, b"\n%d " % kind)
    return text[1:], labels


def _group(elements: Elements, labels: list[tuple[bytes, str]], firsts: Ints) -> None:
    """Make groups from the first kind of label in use, given the first element after each.

    Labels of the other kinds are reported, unless they stand for a group or for all elements.
    """
    count = len(elements.shapes)
    kinds = {keyword: _members(keyword, labels, firsts, count) for keyword in _LABELS}
    chosen = next(filter(None, kinds.values()), {})
    for tag, (name, rows) in enumerate(chosen.items(), start=1):
        for dim, shape in ((2, Shape.POLYGON), (1, Shape.LINE)):
            elements.groups[dim, tag] = rows[elements.shapes[rows] == shape]
            elements.names[dim, tag] = name
    known = {rows.tobytes() for rows in chosen.values()}
    for keyword, members in kinds.items():
        for name, rows in members.items():
            if len(rows) < count and rows.tobytes() not in known:
                leave_out(_OTHER_LABELS, f"{name!r} of {keyword.decode()}")


def _members(
    keyword: bytes, labels: list[tuple[bytes, str]], firsts: Ints, count: int
) -> dict[str, Ints]:
    """Return which of ``count`` elements each name has that the labels of one kind give."""
    runs = [(name, first) for (k, name), first in zip(labels, firsts, strict=True) if k == keyword]
    ends = [first for _, first in runs[1:]] + [count]
    members: dict[str, list[Ints]] = {}
    for (argument, first), end in zip(runs, ends, strict=False):
        for name in argument.split() if keyword == b"g" else [argument]:
            if name and name != "default" and first < end:
                members.setdefault(name, []).append(np.arange(first, end))
    return {name: unique(np.concatenate(parts)) for name, parts in members.items()}
