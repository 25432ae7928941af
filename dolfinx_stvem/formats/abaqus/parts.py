"""The nodes and elements of an Abaqus file, in each instance of a part and outside them."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_stvem.formats.abaqus.cards import Card
from dolfinx_stvem.formats.elements.listing import Elements, uniform_elements
from dolfinx_stvem.formats.elements.shapes import Shape
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any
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
                current = parts[card.required("name").lower()] = Instance(card.required("name"), [])
            elif card.keyword == "instance":
                if (part := parts.get(card.required("part").lower())) is None:
                    raise damaged(card.place, f"there is no part {card.required('part')!r}")
                placed.append(current := Instance(card.required("name"), list(part.cards), card))
            elif card.keyword in ("endpart", "endinstance"):
                current = outside
            else:
                current.cards.append(card)
    if current is not outside:
        raise damaged(cards[-1].place, f"the file ends within {current.name!r}")
    return [*(placed or parts.values()), outside]


def _refuse_generators(card: Card) -> None:
    transformed = card.keyword == "node" and card.parameters.get("system", "R").upper() != "R"
    if transformed or (card.keyword in _GENERATORS and card.data.strip()):
        raise ValueError(
            f"{card.place}: nodes and elements that *{card.keyword.upper()} makes or moves "
            "are not supported. Import the file into Abaqus/CAE, and write it again with parts."
        )


def read_nodes(card: Card, placement: Card | None) -> tuple[Ints, Floats]:
    """Return the labels and the points of a ``*NODE``. Coordinates that are left out are 0."""
    stream = card.numbers()
    starts, counts = stream.lines()
    refuse_any(counts < 2, stream.places(starts), lambda _: "a node has no coordinates")
    points = np.zeros((len(starts), 3))
    nodes, axes = np.nonzero(np.arange(1, 4) < counts[:, None])
    points[nodes, axes] = stream.reals_at(starts[nodes] + 1 + axes)
    return stream.integers_at(starts), points if placement is None else _placed(points, placement)


def _placed(points: Floats, placement: Card) -> Floats:
    """Shift and rotate points as the two data lines of an ``*INSTANCE`` say."""
    stream = placement.numbers()
    if stream.end not in (0, 3, 10):
        raise damaged(placement.place, "a shift of 3 numbers and a rotation of 7 are due")
    if stream.end:
        points = points + stream.reals(1, 3)
    if stream.end == 10:
        origin, tip = stream.reals(2, 3)
        angle = stream.reals(1, 1).item()
        if np.array_equal(origin, tip):
            raise damaged(placement.place, "the axis of the rotation has no length")
        turn = Rotation.from_rotvec(angle * (tip - origin) / lengths(tip - origin), degrees=True)
        points = origin + turn.apply(points - origin)
    return points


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
