"""The input files of Abaqus and CalculiX. Their sets, surfaces and materials are the tags."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.abaqus import parts
from dolfinx_stvem.formats.abaqus.cards import Card, read_cards
from dolfinx_stvem.formats.abaqus.parts import Instance, Labels
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.node_sets import with_node_sets
from dolfinx_stvem.formats.elements.shapes import DIMENSION
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import fingerprints
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, unique
from dolfinx_stvem.util.checks import warn

#: The types whose faces S1 and S2 are the element itself in CalculiX, and S3 and on its edges.
_SHELL = re.compile(r"D?S\d|STRI|M3D", re.I)
_SIDE = re.compile(r"(S|E|END)([1-6])")


@dataclass
class _Set:
    """Nodes or elements with a name. Several cards may add to them."""

    name: str
    parts: list[Ints] = field(default_factory=list)
    internal: bool = False
    is_tag: bool = True

    @property
    def rows(self) -> Ints:
        return np.concatenate([NO_INDICES, *self.parts])


class _Model:
    """The mesh and the sets of a file. Sets are of the kinds nset, elset, surface and material."""

    def __init__(self, instances: list[Instance]) -> None:
        self._labels: dict[tuple[str, str], Labels] = {}
        self._sets: dict[tuple[str, str, str], _Set] = {}
        self._shells = [NO_INDICES]
        self._complete = True  # or some elements are left out
        self._points = np.concatenate([np.zeros((0, 3)), *self._read_nodes(instances)])
        self._elements = Elements.concatenate(self._read_elements(instances))
        self._instance_names = {instance.name.lower(): instance.name for instance in instances}

    @property
    def unused_nodes(self) -> int:
        """The number of nodes that no element has, unless elements are left out."""
        return (len(self._points) - len(unique(self._elements.nodes.values))) * self._complete

    def read_sets(self, instance: Instance) -> None:
        """Read the sets, surfaces and sections of an instance."""
        scope = instance.name.lower()
        # A surface or a section may come before the sets that it names.
        for card in sorted(instance.cards, key=lambda card: not card.keyword.endswith("set")):
            with errors_in_file(card.path):
                if card.keyword in ("nset", "elset"):
                    self._read_set(scope, card)
                elif card.keyword == "surface":
                    self._read_surface(scope, card)
                elif card.keyword.endswith("section") and "material" in card.parameters:
                    rows = self._resolve(scope, "elset", [card.required("elset")], card)
                    self._set("", "material", card.required("material")).parts.append(rows)

    def describe(self) -> Description:
        """Return the mesh with its tags.

        If several instances have a set of the same name, each gets its instance's name as a prefix.
        """
        sets = {key: members for key, members in self._sets.items() if members.is_tag}
        uses = Counter((kind, name) for _, kind, name in sets)
        of_elements: dict[str, Ints] = {}
        of_nodes: dict[str, Ints] = {}
        for (scope, kind, key), members in sets.items():
            name = members.name
            if scope and uses[kind, key] > 1:
                name = f"{self._instance_names[scope]}.{name}"
            named = of_nodes if kind == "nset" else of_elements
            if kind != "material" or name not in named:
                named[name] = np.append(named.get(name, NO_INDICES), members.rows)
        for name, rows in of_elements.items():
            self._elements.name(name, rows)
        return with_node_sets(self._elements.describe(self._points), of_nodes)

    def _read_nodes(self, instances: list[Instance]) -> list[Floats]:
        points = []
        count = 0
        for instance in instances:
            labels = []
            first = count
            for card in (card for card in instance.cards if card.keyword == "node"):
                with errors_in_file(card.path):
                    card_labels, x = parts.read_nodes(card, instance.placement)
                labels.append(card_labels)
                points.append(x)
                count = self._add_to_named(instance, card, "nset", count, len(card_labels))
            self._labels[instance.name.lower(), "nset"] = Labels.of(labels, first)
        return points

    def _read_elements(self, instances: list[Instance]) -> list[Elements]:
        blocks = []
        count = 0
        for instance in instances:
            nodes = self._labels[instance.name.lower(), "nset"]
            labels = []
            first = count
            for card in (card for card in instance.cards if card.keyword == "element"):
                card_labels = NO_INDICES
                with errors_in_file(card.path):
                    kind = card.required("type")
                    if known := parts.element_type(kind):
                        card_labels, block = parts.read_elements(card, *known, nodes)
                        blocks.append(block)
                    else:
                        warn(f"The elements of the type {kind} are left out: it is not supported.")
                        self._complete = False
                labels.append(card_labels)
                if _SHELL.match(kind):
                    self._shells.append(count + np.arange(len(card_labels)))
                count = self._add_to_named(instance, card, "elset", count, len(card_labels))
            self._labels[instance.name.lower(), "elset"] = Labels.of(labels, first)
        return blocks

    def _add_to_named(
        self, instance: Instance, card: Card, kind: str, first: int, size: int
    ) -> int:
        """Add the rows of a card to the set that it names, if any. Returns the next row."""
        if name := card.parameters.get(kind):
            self._set(instance.name.lower(), kind, name).parts.append(first + np.arange(size))
        return first + size

    def _set(self, scope: str, kind: str, name: str) -> _Set:
        return self._sets.setdefault((scope, kind, name.lower()), _Set(name))

    def _read_set(self, scope: str, card: Card) -> None:
        """Read an ``*NSET`` or an ``*ELSET``. Labels that do not exist are ignored."""
        kind = card.keyword
        source = card.parameters.get("instance", scope).lower()
        if (source, kind) not in self._labels:
            raise damaged(card.place, f"there is no instance {card.parameters['instance']!r}")
        labels = self._labels[source, kind]
        if kind == "nset" and "elset" in card.parameters:
            elements = self._resolve(source, "elset", [card.required("elset")], card)
            rows = [self._elements.nodes.take(elements).values]
        elif "generate" in card.parameters:
            rows = [labels.between(*numbers) for numbers in _ranges(card)]
        else:
            fields = [field for line in card.lines() for field in line]
            rows = [self._resolve(source, kind, fields, card, strictly=False)]
        members = self._set(scope, kind, card.required(kind))
        members.parts += rows
        members.internal = "internal" in card.parameters

    def _read_surface(self, scope: str, card: Card) -> None:
        """Read a ``*SURFACE`` of nodes or of element faces. Other kinds are left out."""
        kind = card.parameters.get("type", "element").lower()
        name = card.required("name")
        if kind == "node":
            nodes = self._resolve(scope, "nset", [line[0] for line in card.lines()], card)
            self._set(scope, "nset", name).parts.append(nodes)
        elif kind == "element" and card.parameters.get("combine", "").lower() in ("", "union"):
            by_side: dict[str, list[str]] = {}
            for line in card.lines():
                if "combine" in card.parameters:
                    rows = self._resolve(scope, "surface", line, card)
                    self._set(scope, "surface", name).parts.append(rows)
                else:
                    by_side.setdefault("".join(line[1:2]).upper(), []).append(line[0])
            for side, fields in by_side.items():
                facets = self._facets(self._resolve(scope, "elset", fields, card), side, card)
                self._set(scope, "surface", name).parts.append(facets)
        else:
            warn(f"The surface {name!r} is left out, as it does not list faces or nodes.")

    def _facets(self, rows: Ints, side: str, card: Card) -> Ints:
        """Return one side of some elements as facets, or their outer sides if none is named."""
        elements = self._elements
        is_cell = DIMENSION[elements.shapes[rows]] == elements.dim
        cells = rows[is_cell]
        facets, offsets = elements.sides(cells)
        if side in ("", "EDGE"):
            every = fingerprints(elements.sides(elements.rows(elements.dim))[0], len(self._points))
            keys, counts = np.unique(every, return_counts=True)
            key_indices = np.searchsorted(keys, fingerprints(facets, len(self._points)))
            chosen: Ints = np.flatnonzero(counts[key_indices] == 1)
        elif side in ("SPOS", "SNEG", "SP", "SN"):
            chosen = NO_INDICES
        elif match := _SIDE.fullmatch(side):
            local = np.full(len(cells), int(match[2]) - 1)
            if match[1] == "S":
                local -= 2 * np.isin(cells, np.concatenate(self._shells))
            if np.any(local >= np.diff(offsets)):
                raise damaged(card.place, f"an element has no face {side}")
            chosen = (offsets[:-1] + local)[local >= 0]
        else:
            raise damaged(card.place, f"{side!r} is not the name of a face")
        # Shells on the faces of solids are facets themselves.
        return np.append(elements.add_facets(facets.take(chosen)), rows[~is_cell])

    def _resolve(
        self, scope: str, kind: str, fields: list[str], card: Card, strictly: bool = True
    ) -> Ints:
        """Return the rows of some labels and set names, each with an optional instance prefix."""
        rows = [NO_INDICES]
        labels: dict[str, list[int]] = {}
        for text in map(str.lower, fields):
            instance, _, rest = text.partition(".")
            source, name = (
                (instance, rest) if rest and instance in self._instance_names else (scope, text)
            )
            if name.isdecimal() and len(name) < 19 and (source, kind) in self._labels:
                labels.setdefault(source, []).append(int(name))
            elif members := self._sets.get((source, kind, name)):
                rows.append(members.rows)
                if members.internal and card.keyword == "surface":  # it is there only for that
                    members.is_tag = False
            else:
                raise damaged(card.place, f"there is no {kind} {text!r}")
        for source, numbers in labels.items():
            found = self._labels[source, kind].find(np.array(numbers))
            if strictly and self._complete and found.min() < 0:
                raise damaged(card.place, f"the label {numbers[found.argmin()]} is out of range")
            rows.append(found[found >= 0])
        return np.concatenate(rows)


def read(path: Path) -> Description:
    """Read the nodes and elements of all instances, with their sets."""
    cards = read_cards(path)
    instances = parts.instances(cards)
    model = _Model(instances)
    if cards and cards[-1].keyword == "element" and (count := model.unused_nodes):
        warn(f"{path} may be truncated: it ends with elements, and {count} node(s) are in none.")
    for instance in instances:
        model.read_sets(instance)
    return model.describe()


def _ranges(card: Card) -> list[list[int]]:
    """Read the first label, the last one and the step from each line."""
    stream = card.numbers()
    starts, counts = stream.lines()
    numbers = stream.integers(stream.end)
    steps = np.where(counts == 3, numbers[starts + counts - 1], 1)
    refuse_any(
        (counts < 2) | (counts > 3) | (steps < 1),
        stream.places(starts),
        lambda _: "a first label, a last one and a step are due",
    )
    return np.column_stack([numbers[starts], numbers[starts + 1], steps]).tolist()
