"""Tags that may overlap, stored as one integer code per entity."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_stvem.util.arrays import Bools, Ints, classify


class PhysicalTag(int):
    """The tag of one of Gmsh's physical groups, which knows the dimension of its members."""

    dim: int


def as_tag(key: Any) -> Any:
    """Turn any integer, or DOLFINx's ``PhysicalGroup``, into a tag. Other keys are unchanged."""
    if isinstance(key, tuple) and getattr(key, "_fields", ()) == ("dim", "tag"):
        group = PhysicalTag(key[1])
        group.dim = key[0]
        return group
    return (
        int(key) if isinstance(key, Integral) and not isinstance(key, bool | PhysicalTag) else key
    )


def check_dimension(name: str, key: object, dim: int) -> None:
    """Refuse a physical group of another dimension, whose tag may stand for something else."""
    if isinstance(key, PhysicalTag) and key.dim != dim:
        raise ValueError(
            f"{name} needs a physical group of dimension {dim}, but that with the tag {key} has "
            f"the dimension {key.dim}."
        )


@dataclass(frozen=True)
class Tags:
    """The table from the codes of cells, or of facets, to their tags. It is equal on all ranks.

    Attributes:
        sets: The tags of an entity with each code. Code 0 has none. Besides integers, a tag can
            be a marker function that has been evaluated on a coarser mesh.
        names: The tag that each name stands for.
    """

    sets: tuple[frozenset[Hashable], ...] = (frozenset(),)
    names: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def from_groups(
        cls, groups: Mapping[int, Ints], names: Mapping[str, int], count: int
    ) -> tuple[Tags, Ints]:
        """Encode the members of each tag among ``count`` entities."""
        sets: list[frozenset[Hashable]] = [frozenset()]
        codes = np.zeros(count, dtype=np.int64)
        for tag, members in groups.items():
            first, kind = classify(codes[members])
            added = [sets[code] | {int(tag)} for code in codes[members[first]]]
            codes[members] = len(sets) + kind
            sets += added
        return cls(tuple(sets), dict(names)), codes

    @property
    def listing(self) -> dict[int, str | None]:
        """Each tag, with its name if it has one."""
        name_of = {tag: name for name, tag in self.names.items()}
        tags = sorted(tag for tag in frozenset().union(*self.sets) if isinstance(tag, int))
        return {tag: name_of.get(tag) for tag in tags}

    def describe(self, codes: Iterable[int] | None = None) -> str:
        """List the tags of some codes, or of all, for a message."""
        sets = self.sets if codes is None else [self.sets[code] for code in codes]
        wanted = frozenset().union(*sets)
        words = [
            str(tag) if name is None else f"{tag} ({name!r})"
            for tag, name in self.listing.items()
            if tag in wanted
        ]
        return ", ".join(words) or "none"

    def having(self, key: Hashable) -> Bools:
        """Tell whether each code carries a tag, given as itself or by its name."""
        tag = self.names.get(key) if isinstance(key, str) else key
        return np.array([tag in tags for tags in self.sets])
