"""Gmsh files: their sections, and what the two versions of the format have in common."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.elements.curved import GMSH
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.gmsh import version2, version4
from dolfinx_stvem.formats.gmsh.blocks import AMBIGUOUS, TYPES, ElementBlock, NodeBlock
from dolfinx_stvem.formats.parsing.errors import damaged, refuse_any
from dolfinx_stvem.formats.parsing.streams import BinaryStream, Stream, TextStream
from dolfinx_stvem.formats.parsing.text import line_at, normalise, quoted, without_comments
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Ints, Ragged, classify_in_order, unique
from dolfinx_stvem.util.hashes import row_hashes

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d*)?)\s+([01])\s+([48])[^\S\n]*\n?", re.I)
_SECTION = re.compile(rb"\$(\w+)[^\S\n]*\n")
#: The dimension, which version 2.0 omits, the tag and the name of a physical group.
_NAME = re.compile(rb'(?:(\d{1,9})\s+)?-?(\d{1,18})(?:\s*"((?:[^"\n]|"(?=\S))*)"|\s+([^"\s]+))\s*')
_COMMENT = re.compile(rb'(?m)^((?:[^"\n#%!/]|"[^"\n]*")*+)[#%!/][^\n]*')

_OTHER_PARTITIONS = (
    "The partition(s) {} are left out, as their elements are not in this file. Save the mesh with "
    "Mesh.PartitionSplitMeshFiles = 0."
)


class _File:
    """The header of a Gmsh file and the extent of its sections."""

    def __init__(self, data: bytes) -> None:
        header = _FORMAT.search(data, 0, 2**16)
        self.binary = header is not None and header[2] == b"1"
        self.order = "<"
        self._original = data if self.binary else normalise(data)
        self.data = data if self.binary else without_comments(self._original)
        header = _FORMAT.search(self.data)
        if header is None:
            raise ValueError(
                "line 1: there is no complete $MeshFormat section, so this is not a mesh of Gmsh. "
                "Save it from Gmsh in version 4.1."
            )
        self.version = float(header[1])
        self.size = f"i{header[3].decode()}"
        if not (
            2 <= self.version < 3 or self.version == 4.1 or (self.version == 4 and not self.binary)
        ):
            raise ValueError(
                f"{self.place(header.start(1))}: version {header[1].decode()} of the format is not "
                "supported. Convert the file with `gmsh FILE -save -format msh41 -o NEW.msh`."
            )
        if self.binary:
            one = data[header.end() : header.end() + 4]
            if one not in (b"\1\0\0\0", b"\0\0\0\1"):
                raise damaged(self.place(header.end()), "the mark of the byte order is missing")
            self.order = "<" if one[0] else ">"
        self._sections = list(self._scan())

    def place(self, offset: int) -> str:
        """Name the line or byte of an offset."""
        return f"byte {offset}" if self.binary else line_at(self.data, offset)

    def streams(self, name: str, required: bool = True) -> Iterator[Stream]:
        """Yield the numbers of each section of a name. Each stream must be read to its end."""
        spans = [(start, end) for key, start, end in self._sections if key == name.lower()]
        if required and not spans:
            raise damaged(self.place(len(self.data)), f"the file ends with no section ${name}")
        for start, end in spans:
            stream: Stream
            if self.binary:
                stream = BinaryStream(self.data, start, end, self.order)
            else:
                stream = TextStream(self.data, start, end)
            yield stream
            if not self.binary or self.data[stream.position : end].strip():
                stream.finish()

    def has(self, name: str) -> bool:
        """Tell whether there is a section of a name."""
        return any(key == name.lower() for key, *_ in self._sections)

    def names(self) -> dict[tuple[int, int], str]:
        """Read the name of each physical group, by dimension and tag."""
        names = {}
        for start, end in (span for key, *span in self._sections if key == "physicalnames"):
            if self.binary:
                lines = normalise(self.data[start:end]).split(b"\n")
            else:  # a name may hold a comment sign
                first = self.data.count(b"\n", 0, start)
                count = self.data.count(b"\n", start, end)
                lines = self._original.split(b"\n", first + count)[first:-1]
            text = b"\n".join(_COMMENT.sub(rb"\1", line) for line in lines)
            records = b"".join(text.split(None, 1)[1:])  # after their count
            position = 0
            while position < len(records):
                match = _NAME.match(records, position)
                if match is None:
                    record = quoted(records[position:])
                    problem = f"{record} in this section is not 'dimension tag \"name\"'"
                    raise damaged(self.place(start - 1), problem)
                for dim in [int(match[1])] if match[1] else range(4):
                    names[dim, int(match[2])] = (match[3] or match[4] or b"").decode()
                position = match.end()
        return names

    def _scan(self) -> Iterator[tuple[str, int, int]]:
        """Yield the name, the start and the end of each section."""
        position = 0
        while opening := _SECTION.search(self.data, position):
            name = opening[1].decode()
            closing = re.compile(rb"\$End%b\b" % opening[1], re.I).search(self.data, opening.end())
            if closing is None:
                problem = f"the section ${name} that starts here has no $End{name}"
                raise damaged(self.place(opening.start()), problem)
            yield name.lower(), opening.end(), closing.start()
            position = closing.end()


def read(path: Path) -> Description:
    """Read a mesh in version 2 or 4, as text or binary. The physical groups are its tags."""
    file = _File(path.read_bytes())
    names = file.names()
    if file.version < 3:
        if file.has("ParametricNodes") and not file.has("Nodes"):
            nodes = [
                version2.parametric_nodes(stream) for stream in file.streams("ParametricNodes")
            ]
        else:
            nodes = [version2.nodes(stream) for stream in file.streams("Nodes")]
        blocks = [block for stream in file.streams("Elements") for block in version2.blocks(stream)]
        _report_single_partition(path, blocks)
    else:
        variant = version4.FormatVariant(file.size, old=file.version == 4)
        entities: version4.Entities = {}
        for name, partitioned in (("Entities", False), ("PartitionedEntities", True)):
            for stream in file.streams(name, required=False):
                entities |= version4.entities(stream, variant, partitioned)
        nodes = [part for s in file.streams("Nodes") for part in version4.nodes(s, variant)]
        blocks = [
            b for s in file.streams("Elements") for b in version4.blocks(s, variant, entities)
        ]
        _report_partitions(entities, blocks)
    nodes = [n for n in nodes if len(n.ids)]
    blocks = [b for b in blocks if len(b.nodes)]
    if not nodes or not blocks:
        raise ValueError("The file has no cells. Generate the mesh before you save it.")
    elements = _elements(nodes, blocks, repeats=file.version < 3)
    elements.names = names
    if file.version < 3:  # there, 0 stands for no group, unless it has a name
        elements.groups = {k: rows for k, rows in elements.groups.items() if k[1] or k in names}
    elements.order = None if any(block.code in AMBIGUOUS for block in blocks) else GMSH
    points = np.concatenate([part.points for part in nodes])
    try:
        return elements.describe(points)
    except ValueError as error:
        if "not flat" not in str(error):
            raise
        raise ValueError(
            f"{error} If the cells of a higher dimension are missing, put them in a physical "
            "group: once there is a group, Gmsh saves only the elements that are in one."
        ) from None


def _report_single_partition(path: Path, blocks: list[ElementBlock]) -> None:
    """Report a file of version 2 whose elements are all in one partition.

    That version does not say how many partitions there are, so the first may be the only one. It
    is not if the file has the name that Gmsh gives to the first of several.
    """
    partitions = unique(np.concatenate([NO_INDICES, *(block.partitions for block in blocks)]))
    if len(partitions) == 1 and (partitions[0] > 1 or path.stem.endswith("_1")):
        leave_out(_OTHER_PARTITIONS, f"other than {partitions[0]}")


def _report_partitions(entities: version4.Entities, blocks: list[ElementBlock]) -> None:
    """Report the partitions whose cells Gmsh has saved in other files.

    Once there is a physical group, the entities in no group are not saved at all.
    """
    saved = {block.entity for block in blocks if block.entity and len(block.nodes)}
    top = max(saved, default=(0, 0))[0]
    has_groups = any(len(entity.groups) for entity in entities.values())
    missing = {
        int(entity.partitions[0])
        for key, entity in entities.items()
        if key[0] == top and key not in saved and len(entity.partitions) == 1
        if len(entity.groups) or not has_groups
    }
    leave_out(_OTHER_PARTITIONS, *map(str, sorted(missing)))


def _elements(nodes: list[NodeBlock], blocks: list[ElementBlock], repeats: bool) -> Elements:
    """Join the blocks. With ``repeats``, an element is listed once for each of its groups."""
    ids = np.concatenate([part.ids for part in nodes])
    order = np.argsort(ids, kind="stable")
    ids = ids[order]
    refuse_any(
        ids[1:] == ids[:-1], lambda _: nodes[0].place, lambda i: f"node {ids[i]} comes twice"
    )
    parts = [Ragged.from_matrix(order[_find(ids, block)]) for block in blocks]
    counts = [len(part) for part in parts]
    shapes = np.repeat([TYPES[block.code][0] for block in blocks], counts)
    elements = Elements(shapes, Ragged.concatenate(parts))

    rows = []
    tags = []
    start = 0
    for block, count in zip(blocks, counts, strict=True):
        rows.append(start + np.arange(count).repeat(block.tags.shape[1]))
        tags.append(np.abs(block.tags).ravel())  # the sign is an orientation
        start += count
    tagged: Ints = np.concatenate(rows)
    if repeats:
        elements, number = _without_repeats(elements)
        tagged = number[tagged]
    elements.tag(np.concatenate(tags), tagged)
    return elements


def _find(ids: Ints, block: ElementBlock) -> Ints:
    """Find each node of a block among the sorted ``ids``."""
    if int(ids[-1]) - int(ids[0]) == len(ids) - 1:
        found = np.clip(block.nodes - ids[0], 0, len(ids) - 1)
    else:
        found = np.minimum(np.searchsorted(ids, block.nodes), len(ids) - 1)
    refuse_any(
        ids[found] != block.nodes,
        lambda i: block.locate(i // block.nodes.shape[1]),
        lambda i: f"node {block.nodes.flat[i]} is out of range, as $Nodes does not list it",
    )
    return found


def _without_repeats(elements: Elements) -> tuple[Elements, Ints]:
    """Keep the first of the elements with the same corners, and return each one's new number."""
    corners = elements.corners(np.arange(len(elements.shapes)))
    kept, number = classify_in_order(elements.shapes, row_hashes(corners))
    return Elements(elements.shapes[kept], elements.nodes.take(kept)), number
