"""Data on cells, which may differ from tag to tag."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.support.tags import as_tag, check_dimension
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.laws import AS_A_LAW, Law
from dolfinx_stvem.physics.of_time import OfTime, Tabulated
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import distinct

#: Some cells or facets of this rank, and data on them.
Part = tuple[Ints, tuple[Datum, ...]]


Item = TypeVar("Item")


class ByTag(Generic[Item]):
    """One item for the whole mesh, or one for each of some cell tags.

    Args:
        name: The name of the argument, for messages.
        value: An item as the user gives it, or a mapping from tags and names to such items.
            The profile of a table in time may be such a mapping too.
        convert: The function that makes an item from a name and a value.
        sparse: Whether cells may be left without an item.
        or_law: Whether an item may be a law of the temperature.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        convert: Callable[[str, Any], Item],
        sparse: bool = False,
        or_law: bool = False,
    ) -> None:
        self._name = name
        self._sparse = sparse
        self._data: dict[int | str | None, Item] = {}
        #: A dict with numbers as its keys may have been meant as a table of the temperature.
        self._hint = f" {AS_A_LAW}" if or_law else ""
        if isinstance(value, OfTime) and isinstance(unwrap(value).profile, Mapping):
            table, profiles = unwrap(value)
            value = {key: OfTime(Tabulated(table, item)) for key, item in profiles.items()}
        if not isinstance(value, Mapping):
            self._data[None] = convert(name, value)
            return
        for key, item in value.items():
            key = as_tag(key)
            if not isinstance(key, int | str):
                raise TypeError(
                    f"The keys of {name} must be cell tags or names, not {key!r}.{self._hint}"
                )
            self._data[key] = convert(f"{name}[{key!r}]", item)

    @property
    def items(self) -> list[Item]:
        """The items of all tags."""
        return list(self._data.values())

    def regions(self, mesh: MeshData) -> list[tuple[Ints, Item]]:
        """Return pairs of some cells and their item. This is collective."""
        if not self._data and self._sparse:
            return []
        if None in self._data:
            return [(np.arange(mesh.num_cells), self._data[None])]
        for key in self._data:
            check_dimension(self._name, key, mesh.dim)
        tags = mesh.marks.cell_tags
        present = np.array(distinct(mesh.comm, mesh.codes))
        existing = f"The cell tags of the mesh are: {tags.describe(present)}."
        covered = {key: tags.having(key) for key in self._data}
        counts = sum(covered.values(), np.zeros(len(tags.sets), dtype=int))[present]
        unknown = [key for key, codes in covered.items() if not codes[present].any()]
        if self._sparse and unknown:
            raise ValueError(f"{self._name} names {unknown[0]!r}, which no cell has. {existing}")
        if (counts > 1).any():
            keys = [key for key, codes in covered.items() if codes[present[np.argmax(counts)]]]
            raise ValueError(
                f"{self._name} has several values for the same cells, under {keys}. Keep one. "
                + existing
            )
        if not self._sparse and not all(tags.sets[code] for code in present):
            raise ValueError(
                f"{self._name} is given by tag, but some cells have no tag. Tag all cells, and "
                f"pass these cell_tags when you make the mesh; or give a Function. {existing}"
                + self._hint
            )
        if not self._sparse and (counts == 0).any():
            raise ValueError(
                f"{self._name} has no value for the cells whose tags are: "
                f"{tags.describe(present[counts == 0])}. It has values for {list(self._data)}; "
                f"give one for each material. {existing}"
            )
        return [
            (np.flatnonzero(covered[key][mesh.codes]), item)
            for key, item in self._data.items()
            if key not in unknown
        ]


class CellData(ByTag[Datum | Law]):
    """A property that is a datum on some cells, and may be a law on others."""

    @property
    def data(self) -> list[Datum]:
        """The data of all tags."""
        return [item for item in self.items if isinstance(item, Datum)]

    @property
    def has_laws(self) -> bool:
        """Whether the property depends on the temperature anywhere."""
        return any(isinstance(item, Law) for item in self.items)

    def parts(self, mesh: MeshData) -> list[Part]:
        """Return the cells of each datum. This is collective."""
        return [(ids, (item,)) for ids, item in self.regions(mesh) if isinstance(item, Datum)]

    def laws(self, mesh: MeshData) -> list[tuple[Ints, Law]]:
        """Return the cells of each law. This is collective."""
        regions = self.regions(mesh) if self.has_laws else []
        return [(ids, item) for ids, item in regions if isinstance(item, Law)]
