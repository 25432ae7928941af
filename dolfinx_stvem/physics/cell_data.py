"""Data on cells, which may differ from tag to tag."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.tags import as_tag, check_dimension
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import distinct

#: Some cells or facets of this rank, and data on them.
Part = tuple[Ints, tuple[Datum, ...]]


class CellData:
    """One datum for the whole mesh, or one for each of some cell tags.

    Args:
        name: What the user calls it.
        value: A datum as the user gives it, or a mapping from tags and names to such data.
        convert: It makes a datum from a name and a value.
        sparse: Whether cells may be left without a datum.
    """

    def __init__(
        self, name: str, value: Any, convert: Callable[[str, Any], Datum], sparse: bool = False
    ) -> None:
        self._name = name
        self._sparse = sparse
        self._data: dict[int | str | None, Datum] = {}
        if not isinstance(value, Mapping):
            self._data[None] = convert(name, value)
            return
        for key, item in value.items():
            key = as_tag(key)
            if not isinstance(key, int | str):
                raise TypeError(f"The keys of {name} must be cell tags or names, not {key!r}.")
            self._data[key] = convert(f"{name}[{key!r}]", item)

    @property
    def data(self) -> list[Datum]:
        """The data of all tags."""
        return list(self._data.values())

    def parts(self, mesh: MeshData) -> list[Part]:
        """Return the cells of each datum. This is collective."""
        if None in self._data:
            return [(np.arange(mesh.num_cells), (self._data[None],))]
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
            rivals = [key for key, codes in covered.items() if codes[present[np.argmax(counts)]]]
            raise ValueError(
                f"{self._name} has several values for the same cells, under {rivals}. Keep one. "
                + existing
            )
        if not self._sparse and not all(tags.sets[code] for code in present):
            raise ValueError(
                f"{self._name} is given by tag, but some cells have no tag. Tag all cells, and "
                f"pass these cell_tags when you make the mesh; or give a Function. {existing}"
            )
        if not self._sparse and (counts == 0).any():
            raise ValueError(
                f"{self._name} has no value for the cells whose tags are: "
                f"{tags.describe(present[counts == 0])}. It has values for {list(self._data)}; "
                f"give one for each material. {existing}"
            )
        return [
            (np.flatnonzero(covered[key][mesh.codes]), (datum,))
            for key, datum in self._data.items()
            if key not in unknown
        ]
