"""The nodes and elements of an Abaqus file, in each instance of a part and outside them."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_stvem.formats.abaqus.cards import Card
from dolfinx_stvem.formats.abaqus.spelling import squeezed
from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any
from dolfinx_stvem.formats.parsing.streams import TextStream
from dolfinx_stvem.formats.parsing.text import line_at
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, lengths

_SOLIDS = {4: Shape.TETRAHEDRON, 10: Shape.TETRAHEDRON, 5: Shape.PYRAMID, 13: Shape.PYRAMID}
_SOLIDS |= {6: Shape.PRISM, 15: Shape.PRISM} | dict.fromkeys([8, 20, 27], Shape.HEXAHEDRON)
_FLAT = dict.fromkeys([3, 6], Shape.TRIANGLE) | dict.fromkeys([4, 8, 9], Shape.QUADRILATERAL)
_LINES = dict.fromkeys([2, 3], Shape.LINE)

#: The name of a type starts with its family and its number of nodes.
_FAMILIES = (
    (r"(?:DC?C|[AF]?C|F|EMC|Q|COH|GK)3D(\d+)|SC(\d)", _SOLIDS),
    (r"(?:CPS|CPEG?|CG?AX|(?:DC?C|AC|EMC|COH)(?:2D|AX)|D?S|STRI|(?:SF)?M3D|R3D)(\d)", _FLAT),
    (r"(?:T[23]D|DC?C1D|DCCAX|R2D)(\d)", _LINES),
)
_BEAMS = {"B21": 2, "B23": 2, "B31": 2, "B33": 2, "B22": 3, "B32": 3}

#: The nodes have the order of VTK, but for the middle of a line and the faces of a hexahedron.
_ORDERS = {
    (Shape.LINE, 3): [0, 2, 1],
    (Shape.HEXAHEDRON, 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}

#: These keywords make or move nodes and elements.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")

#: A line in which some commas have a blank after them, and others stand between digits.
_MIXED_COMMAS = re.compile(rb"(?m)^[ \t]*\d+,[ \t]+(?=[^\n]*,[ \t]+[-+\d])[^\n]*\d,\d")

_NO_INSTANCE = "The part(s) {} are left out, as the assembly has no instance of them."


@dataclass
class Labels:
    """The labels by which a file refers to some nodes or elements.

    Attributes:
        labels: The labels, in increasing order.
        rows: The position of each label's node or element in the whole mesh.
    """

    labels: Ints
    rows: Ints

    @classmethod
    def of(cls, parts: list[Ints], first_row: int) -> "Labels":
        """Sort the labels of consecutive rows. If a label is repeated, its last row counts."""
        labels = np.concatenate([NO_INDICES, *parts])
        distinct, from_the_end = np.unique(labels[::-1], return_index=True)
        return cls(distinct, first_row + len(labels) - 1 - from_the_end)

    def find(self, labels: Ints) -> Ints:
        """Return the row of each label, or -1."""
        found = np.searchsorted(self.labels, labels)
        known = found < len(self.labels)
        known[known] = self.labels[found[known]] == labels[known]
        rows = np.full(labels.shape, -1)
        rows[known] = self.rows[found[known]]
        return rows

    def between(self, first: int, last: int, step: int) -> Ints:
        """Return the rows of the existing labels from ``first`` to ``last``, with a step."""
        some = slice(*np.searchsorted(self.labels, [first, last + 1]))
        return self.rows[some][(self.labels[some] - first) % step == 0]


@dataclass
class Instance:
    """The cards of one instance of a part, which share their labels.

    Attributes:
        name: The name of the instance, or empty for the cards outside of all parts.
        cards: The cards of the part, and then the cards of the instance itself.
        placement: The ``*INSTANCE`` card, if there is one.
    """

    name: str
    cards: list[Card]
    placement: Card | None = None

    @property
    def scope(self) -> str:
        """The name in the form in which it is compared."""
        return squeezed(self.name)


def instances(cards: list[Card]) -> list[Instance]:
    """Sort the cards by instance.

    The last instance has the cards outside of all parts, which may refer to the other instances.
    """
    parts: dict[str, Instance] = {}
    placed: list[Instance] = []
    current = outside = Instance("", [])
    for card in cards:
        with errors_in_file(card.path):
            _refuse_generators(card)
            if card.keyword == "part":
                current = Instance(card.required("name"), [])
                parts[current.scope] = current
            elif card.keyword == "instance":
                if (part := parts.get(squeezed(card.required("part")))) is None:
                    raise damaged(card.place, f"there is no part {card.required('part')!r}")
                placed.append(current := Instance(card.required("name"), list(part.cards), card))
            elif card.keyword in ("endpart", "endinstance"):
                current = outside
            else:
                current.cards.append(card)
    if current is not outside:
        raise damaged(cards[-1].place, f"the file ends within {current.name!r}")
    if placed:
        used = {squeezed(i.placement.required("part")) for i in placed if i.placement}
        leave_out(_NO_INSTANCE, *(repr(p.name) for p in parts.values() if p.scope not in used))
    return [*(placed or parts.values()), outside]


def _refuse_generators(card: Card) -> None:
    transformed = card.keyword == "node" and card.parameters.get("system", "R")[:1].upper() != "R"
    if transformed or (card.keyword in _GENERATORS and card.data.strip()):
        raise ValueError(
            f"{card.place}: nodes and elements that *{card.keyword.upper()} makes or moves "
            "are not supported. Import the file into Abaqus/CAE, and write it again with parts."
        )


def read_nodes(card: Card, placement: Card | None) -> tuple[Ints, Floats]:
    """Return the labels and the points of a ``*NODE``. Coordinates that are left out are 0."""
    stream = card.numbers()
    starts, counts = stream.lines()
    _refuse_decimal_commas(card, stream)
    points = np.zeros((len(starts), 3))
    nodes, axes = np.nonzero(np.arange(1, 4) < counts[:, None])
    points[nodes, axes] = stream.reals_at(starts[nodes] + 1 + axes)
    return stream.integers_at(starts), points if placement is None else _placed(points, placement)


def _refuse_decimal_commas(card: Card, stream: TextStream) -> None:
    """Refuse nodes whose coordinates are split at decimal commas.

    Their numbers have no decimal point. Either the fields after the third coordinate are not the
    cosines of a normal, or the commas are of two kinds and give the lines unlikely lengths.
    """
    starts, counts = stream.lines()
    if b"." in card.data or len(starts) == 0:
        return
    lines, fields = np.nonzero(np.arange(4, 7) < counts[:, None])
    squares = np.bincount(lines, stream.values[starts[lines] + 4 + fields] ** 2, len(starts))
    wrong = np.flatnonzero((squares != 0) & (squares != 1))
    mixed = _MIXED_COMMAS.search(card.data) if counts.max() > counts.min(initial=4) else None
    if len(wrong) or mixed:
        place = (
            line_at(card.text, card.start + mixed.end())
            if mixed
            else stream.place(int(starts[wrong[0]]))
        )
        raise ValueError(
            f"{place}: the coordinates of this node seem to have decimal commas. Write numbers "
            "with a decimal point, as commas separate the fields."
        )


def _placed(points: Floats, placement: Card) -> Floats:
    """Shift and rotate points as the two data lines of an ``*INSTANCE`` say."""
    shift, rotation = _placement_lines(placement)
    points = points + shift
    if angle := rotation[6]:
        origin, tip = rotation[:6].reshape(2, 3)
        if np.array_equal(origin, tip):
            raise damaged(placement.place, "the axis of the rotation has no length")
        turn = Rotation.from_rotvec(angle * (tip - origin) / lengths(tip - origin), degrees=True)
        points = origin + turn.apply(points - origin)
    return points


def _placement_lines(placement: Card) -> tuple[Floats, Floats]:
    """Read the 3 numbers of a shift and the 7 of a rotation. Those that are left out are 0."""
    stream = placement.numbers()
    starts, counts = stream.lines()
    numbers = stream.reals(1, stream.end)[0]
    if len(numbers) == 10:
        return numbers[:3], numbers[3:]
    if counts.tolist() == [7]:  # the line of the shift is empty
        return np.zeros(3), numbers
    texts = re.findall(rb"(?m)^.*[^\s,].*", placement.data)
    lines = [
        np.append([0.0] * text.lstrip().startswith(b","), numbers[start : start + count])
        for text, start, count in zip(texts, starts, counts, strict=True)
    ]
    shift, rotation, *rest = lines + [np.zeros(0)] * (2 - len(lines))
    if rest or len(shift) > 3 or len(rotation) > 7:
        raise damaged(placement.place, "a shift of 3 numbers and a rotation of 7 are due")
    return np.pad(shift, (0, 3 - len(shift))), np.pad(rotation, (0, 7 - len(rotation)))


def element_type(name: str) -> tuple[Shape, int] | None:
    """Return the shape and the number of nodes of a type, or None for springs and the like."""
    name = name.upper()
    if name[:3] in _BEAMS:
        return Shape.LINE, _BEAMS[name[:3]]
    for pattern, shapes in _FAMILIES:
        match = re.match(pattern, name)
        if match and (size := int(match[match.lastindex or 0])) in shapes:
            return shapes[size], size
    return None


def read_elements(card: Card, shape: Shape, size: int, nodes: Labels) -> tuple[Ints, Elements]:
    """Return the labels and the elements of an ``*ELEMENT``."""
    stream = card.numbers()
    starts, counts = stream.lines()
    if np.any(counts <= size):  # an element goes on in the next line
        on_lines = np.isin(np.arange(0, stream.end + 1, 1 + size), np.append(starts, stream.end))
        starts = np.arange(0, stream.end, 1 + size)
        refuse_any(
            ~np.append(on_lines[1:], False)[: len(starts)],
            stream.places(starts),
            lambda _: f"an element does not have {size} nodes",
        )
    positions = starts[:, None] + 1 + np.array(_ORDERS.get((shape, size), range(size)))
    labels = stream.integers_at(positions)
    rows = nodes.find(labels)
    refuse_any(
        rows < 0,
        stream.places(positions),
        lambda i: f"node {labels.flat[i]} is out of range, as no *NODE lists it",
    )
    return stream.integers_at(starts), uniform_elements(shape, rows)
