"""The input files of Abaqus and CalculiX. Their sets, surfaces and materials are the tags."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.abaqus import parts
from dolfinx_stvem.formats.abaqus.cards import Card, read_cards
from dolfinx_stvem.formats.abaqus.parts import Instance, Labels
from dolfinx_stvem.formats.abaqus.sets import NamedSet, Sets
from dolfinx_stvem.formats.abaqus.spelling import PARAMETERS, spelt_out, squeezed
from dolfinx_stvem.formats.abaqus.unread import report_interactions, report_sections
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.shapes import DIMENSION
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import is_outer
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, ranges, unique
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.hashes import row_hashes

#: The types whose faces S1 and S2 are the element itself in CalculiX, and S3 and on its edges.
_SHELL = re.compile(r"D?S\d|STRI|M3D", re.I)
_SIDE = re.compile(r"(S|E|END)([1-6])")
_EDGE = re.compile(r"EDGE|(E|END)\d|S[3-6]")
_AXISYMMETRIC = re.compile(r"(DC?C|AC|EMC|COH|CG?)AX", re.I)

_UNKNOWN_TYPE = (
    "The elements of the type(s) {} are left out, as they are not supported. If they are part of "
    "the body, mesh it with other elements."
)
_CONDUCTING = (
    "The shells or links of the section(s) on {} are left out as conductors, as only the elements "
    "of the highest dimension are cells. If they carry heat, mesh them with such elements."
)
_MIXED_SYMMETRY = (
    "The symmetry of the elements of the type(s) {} is left out, as other cells are plane. A "
    'problem has symmetry="axial" in all of its cells or in none.'
)
_OTHER_SURFACE = (
    "The surface(s) {} are left out, as they do not list faces or nodes, or combine surfaces of "
    "faces."
)
_EDGES_OF_SHELLS = (
    "The edges of shells or links in the surface(s) {} are left out: they are no facets."
)
_UNKNOWN_LABELS = "The label(s) {} are left out, as no *NODE or *ELEMENT lists them."
_UNKNOWN_PARAMETER = "The parameter(s) {} are left out, as they are not known. Check the set."


class _Model:
    """The mesh and the sets of a file."""

    def __init__(self, instances: list[Instance]) -> None:
        self._labels: dict[tuple[str, str], Labels] = {}
        self._sets = Sets()
        self._sections: list[tuple[str, Card]] = []
        self._dims: dict[str, int] = {}  # of each type of element
        self._shells = [NO_INDICES]
        self._complete = True  # or some elements are left out
        self._points = np.concatenate([np.zeros((0, 3)), *self._read_nodes(instances)])
        self._elements = Elements.concatenate(self._read_elements(instances))
        self._instance_names = {instance.scope: instance.name for instance in instances}

    @property
    def unused_nodes(self) -> int:
        """The number of nodes that no element has, unless elements are left out."""
        return (len(self._points) - len(unique(self._elements.nodes.values))) * self._complete

    def read_sets(self, instance: Instance) -> None:
        """Read the sets, surfaces and sections of an instance."""
        scope = instance.scope
        # A surface or a section may come before the sets and the surfaces that it names.
        for card in sorted(
            instance.cards, key=lambda c: (not c.keyword.endswith("set"), "combine" in c.parameters)
        ):
            with errors_in_file(card.path):
                if card.keyword in ("nset", "elset"):
                    self._read_set(scope, card)
                elif card.keyword == "surface":
                    self._read_surface(scope, card)
                elif card.keyword.endswith("section"):
                    self._read_section(instance, card)

    def describe(self) -> Description:
        """Return the mesh with its tags."""
        dim = self._elements.dim
        report_sections(self._sections, dim)
        types = [kind for kind in self._dims if self._dims[kind] == dim]
        revolved = list(filter(_AXISYMMETRIC.match, types))
        if revolved != types:
            leave_out(_MIXED_SYMMETRY, *revolved)
        description = self._sets.describe(self._elements, self._points, self._instance_names)
        return replace(description, axisymmetric=revolved == types)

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
            self._labels[instance.scope, "nset"] = Labels.of(labels, first)
            names = {c.parameters.get("nset", "") for c in instance.cards if c.keyword == "node"}
            if len(names) == 1 and (every := self._sets.find(instance.scope, "nset", names.pop())):
                every.is_tag = False  # it only lets other cards refer to all nodes
        return points

    def _read_elements(self, instances: list[Instance]) -> list[Elements]:
        blocks = []
        count = 0
        for instance in instances:
            nodes = self._labels[instance.scope, "nset"]
            labels = []
            first = count
            for card in (card for card in instance.cards if card.keyword == "element"):
                card_labels = NO_INDICES
                with errors_in_file(card.path):
                    kind = squeezed(card.required("type")).upper()
                    if known := parts.element_type(kind):
                        card_labels, block = parts.read_elements(card, *known, nodes)
                        blocks.append(block)
                        self._dims[kind] = max(block.dim, self._dims.get(kind, 0))
                    else:
                        leave_out(_UNKNOWN_TYPE, kind)
                        self._complete = False
                labels.append(card_labels)
                if _SHELL.match(kind):
                    self._shells.append(count + np.arange(len(card_labels)))
                count = self._add_to_named(instance, card, "elset", count, len(card_labels))
            self._labels[instance.scope, "elset"] = Labels.of(labels, first)
        return blocks

    def _add_to_named(
        self, instance: Instance, card: Card, kind: str, first: int, size: int
    ) -> int:
        """Add the rows of a card to the set that it names, if any. Returns the next row."""
        if card.parameters.get(kind):
            self._set(instance.scope, kind, card, kind).parts.append(first + np.arange(size))
        return first + size

    def _set(self, scope: str, kind: str, card: Card, parameter: str) -> NamedSet:
        """Return the set that a parameter of a card names."""
        return self._sets.get(scope, kind, card.required(parameter), parameter in card.quoted)

    def _read_section(self, instance: Instance, card: Card) -> None:
        """Add the elements of a section to its material, and report those that are no cells."""
        has_material = "material" in card.parameters
        name = card.required("elset") if has_material else card.parameters.get("elset", "")
        if not has_material and self._sets.find(instance.scope, "elset", name) is None:
            return
        rows = self._resolve(instance.scope, "elset", [name], card)
        if has_material:
            self._set("", "material", card, "material").parts.append(rows)
        name = f"{instance.name}.{name}" if instance.name else name
        if np.any(DIMENSION[self._elements.shapes[rows]] < self._elements.dim):
            leave_out(_CONDUCTING, repr(name))
        elif len(rows):
            self._sections.append((name, card))

    def _read_set(self, scope: str, card: Card) -> None:
        """Read an ``*NSET`` or an ``*ELSET``. Labels that do not exist are left out."""
        kind = card.keyword
        source = squeezed(card.parameters.get("instance", scope))
        for name in sorted(card.parameters.keys() - PARAMETERS[kind]):
            leave_out(_UNKNOWN_PARAMETER, f"{name.upper()} of {card.required(kind)!r}")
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
        members = self._set(scope, kind, card, kind)
        members.parts += rows
        members.internal = "internal" in card.parameters

    def _read_surface(self, scope: str, card: Card) -> None:
        """Read a ``*SURFACE`` of nodes or of element faces. Other kinds are left out."""
        kind = spelt_out(card.parameters.get("type", "element"), ["element", "node"])
        if "combine" in card.parameters:
            self._combine_surfaces(scope, card)
        elif kind == "node":
            nodes = self._resolve(scope, "nset", [line[0] for line in card.lines()], card)
            self._set(scope, "nset", card, "name").parts.append(nodes)
        elif kind == "element" and "crop" not in card.parameters:
            surface = self._set(scope, "surface", card, "name")
            by_side: dict[str, list[str]] = {}
            for line in card.lines():
                by_side.setdefault(squeezed("".join(line[1:2])).upper(), []).append(line[0])
            for side, fields in by_side.items():
                rows = self._resolve(scope, "elset", fields, card)
                surface.parts.append(self._facets(rows, side, card))
        else:
            leave_out(_OTHER_SURFACE, repr(card.required("name")))

    def _combine_surfaces(self, scope: str, card: Card) -> None:
        """Read the union, the intersection or the difference of surfaces of element faces."""
        names = [self._split_prefix(scope, field) for line in card.lines() for field in line]
        found = [self._sets.find(source, "surface", name) for source, name in names]
        operands = [surface.rows for surface in found if surface]
        if not operands or len(operands) < len(found):
            leave_out(_OTHER_SURFACE, repr(card.required("name")))
            return
        rows = np.concatenate(operands)
        operation = spelt_out(card.parameters["combine"], ["intersection", "difference"])
        if operation in ("intersection", "difference") and len(rows):
            keys = row_hashes(self._elements.corners(rows))
            size = len(operands[0])
            rows = rows[:size][np.isin(keys[:size], keys[size:], invert=operation == "difference")]
        self._set(scope, "surface", card, "name").parts.append(rows)

    def _facets(self, rows: Ints, side: str, card: Card) -> Ints:
        """Return one side of some elements as facets, or their outer sides if none is named."""
        elements = self._elements
        is_cell = DIMENSION[elements.shapes[rows]] == elements.dim
        cells = rows[is_cell]
        # Shells on the faces of solids are facets themselves, but their edges are not.
        shells = rows[~is_cell]
        if len(shells) and _EDGE.fullmatch(side):
            leave_out(_EDGES_OF_SHELLS, repr(card.required("name")))
            shells = NO_INDICES
        if len(cells) == 0:
            return shells
        facets, offsets = elements.sides(cells)
        if side in ("", "EDGE"):
            every_cell = elements.rows(elements.dim)
            every, firsts = elements.sides(every_cell)
            outer = is_outer(every, elements.dim)
            positions = ranges(firsts[every_cell.searchsorted(cells)], np.diff(offsets))
            chosen: Ints = np.flatnonzero(outer[positions])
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
        return np.append(elements.add_facets(facets.take(chosen)), shells)

    def _resolve(
        self, scope: str, kind: str, fields: list[str], card: Card, strictly: bool = True
    ) -> Ints:
        """Return the rows of some labels and set names, each with an optional instance prefix."""
        rows = [NO_INDICES]
        labels: dict[str, list[int]] = {}
        for text in fields:
            source, name = self._split_prefix(scope, text)
            if name.isdecimal() and len(name) < 19 and (source, kind) in self._labels:
                labels.setdefault(source, []).append(int(name))
            elif members := self._sets.find(source, kind, name):
                rows.append(members.rows)
                if members.internal and card.keyword == "surface":  # it is there only for that
                    members.is_tag = False
            else:
                raise damaged(card.place, f"there is no {kind} {text!r}")
        for source, numbers in labels.items():
            found = self._labels[source, kind].find(np.array(numbers))
            unknown = [label for label in np.compress(found < 0, numbers) if label or strictly]
            if unknown and self._complete:
                if strictly:
                    raise damaged(card.place, f"the label {unknown[0]} is out of range")
                others = f" and {len(unknown) - 1} more" * (len(unknown) > 1)
                leave_out(_UNKNOWN_LABELS, f"{unknown[0]}{others} of {card.required(kind)!r}")
            rows.append(found[found >= 0])
        return np.concatenate(rows)

    def _split_prefix(self, scope: str, text: str) -> tuple[str, str]:
        """Return the instance that a field names before a dot, or else the scope, and the rest."""
        for dot in re.finditer(r"\.(?=.)", text):
            if (prefix := squeezed(text[: dot.start()])) in self._instance_names:
                return prefix, text[dot.end() :]
        return scope, text


def read(path: Path) -> Description:
    """Read the nodes and elements of all instances, with their sets."""
    cards = read_cards(path)
    instances = parts.instances(cards)
    model = _Model(instances)
    if cards and cards[-1].keyword == "element" and (count := model.unused_nodes):
        warn(f"{path} may be truncated: it ends with elements, and {count} node(s) are in none.")
    for instance in instances:
        model.read_sets(instance)
        report_interactions(instance.cards)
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
