"""The named sets of an Abaqus file, and the tags that they become."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dolfinx_stvem.formats.abaqus.spelling import squeezed
from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.namesakes import with_cell_namesake, with_facet_namesake
from dolfinx_stvem.formats.elements.node_sets import with_node_sets
from dolfinx_stvem.formats.elements.shapes import DIMENSION
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints

#: What messages and names call each kind of set.
_KINDS = {"nset": "node set", "elset": "element set", "surface": "surface", "material": "material"}

_EMPTY = "These sets are left out, as they hold no node, cell or facet of the mesh: {}."


@dataclass
class NamedSet:
    """Nodes or elements with a name. Several cards may add to them.

    Attributes:
        name: The name, as it is first written.
        parts: The rows of the members that each card adds.
        internal: Whether the file marks the set as internal.
        is_tag: Whether the set becomes a tag.
    """

    name: str
    parts: list[Ints] = field(default_factory=list)
    internal: bool = False
    is_tag: bool = True

    @property
    def rows(self) -> Ints:
        """The rows of all members."""
        return np.concatenate([NO_INDICES, *self.parts])


class Sets:
    """The sets of the kinds nset, elset, surface and material, each in the scope of an instance.

    Letter case does not count in a name, and blanks count only within quotes.
    """

    def __init__(self) -> None:
        self._sets: dict[tuple[str, str, str], NamedSet] = {}

    def get(self, scope: str, kind: str, name: str, quoted: bool = False) -> NamedSet:
        """Return a set, which is made if it does not exist."""
        if (scope, kind, name.lower()) in self._sets or quoted:
            return self._sets.setdefault((scope, kind, name.lower()), NamedSet(name))
        return self._sets.setdefault((scope, kind, squeezed(name)), NamedSet(name))

    def find(self, scope: str, kind: str, name: str) -> NamedSet | None:
        """Return a set that exists, or None."""
        exact = self._sets.get((scope, kind, name.lower()))
        return exact or self._sets.get((scope, kind, squeezed(name)))

    def describe(
        self, elements: Elements, points: Floats, instance_names: Mapping[str, str]
    ) -> Description:
        """Return the mesh, with the sets as its tags.

        If several instances have a set of the same name, each gets its instance's name as a prefix.
        """
        sets = {key: members for key, members in self._sets.items() if members.is_tag}
        uses = Counter((kind, name) for _, kind, name in sets)
        node_sets: dict[str, Ints] = {}
        of_name: dict[str, list[tuple[str, Ints]]] = {}
        for (scope, kind, key), members in sets.items():
            name = members.name
            rows = members.rows
            if scope and uses[kind, key] > 1:
                name = f"{instance_names[scope]}.{name}"
            if len(rows) == 0:
                leave_out(_EMPTY, f"{_KINDS[kind]} {name!r}")
            if kind == "nset":
                node_sets[name] = rows
            else:
                of_name.setdefault(name, []).append((_KINDS[kind], rows))

        namesakes = []
        for name, named in of_name.items():
            is_taken = np.zeros(4, dtype=bool)  # in each dimension
            for position, (kind, rows) in enumerate(named):
                dims = DIMENSION[elements.shapes[rows]]
                comes_last = is_taken[dims] | (kind == "material" and position > 0)
                elements.name(name, rows[~comes_last])
                namesakes.append((kind, name, rows[comes_last]))
                is_taken[dims] = True
        description = with_node_sets(elements.describe(points), node_sets)
        dim = elements.dim
        for kind, name, rows in (namesake for namesake in namesakes if len(namesake[2])):
            dims = DIMENSION[elements.shapes[rows]]
            if len(cells := elements.rows(dim).searchsorted(rows[dims == dim])):
                description = with_cell_namesake(description, kind, name, cells)
            if len(facets := elements.corners(rows[dims == dim - 1])):
                description = with_facet_namesake(description, kind, name, facets)
        return description
