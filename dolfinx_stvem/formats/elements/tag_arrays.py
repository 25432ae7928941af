"""The choice of the tags among the arrays that have one number for each element."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.formats.elements.shapes import DIMENSION
from dolfinx_stvem.formats.ranks import ALONE, Ranks
from dolfinx_stvem.util.arrays import Array, Ints, unique
from dolfinx_stvem.util.checks import FilePath, warn

#: What writers call an array of tags, the strongest evidence first.
_PHYSICAL = re.compile(r"physical|name_to_read|cellentityids", re.I)
_OF_FACETS = re.compile(r"boundar|facet|(?<![a-z])(face|edge|patch|side_?set|bc)(?![b-hj-z])", re.I)
_OF_CELLS = (
    re.compile(r"material|(?<![a-z])mat(_?id|$)", re.I),
    re.compile(r"(?<![a-z])tags?(?![a-z])|(cell|mesh)tag|marker|region|domain|label|attrib", re.I),
    re.compile(r":ref$|zone|block_?id|part_?id", re.I),
)

#: An array whose name has one of these endings holds a physical quantity, and never tags.
_QUANTITY = re.compile(r"(quality|density|conductivity|capacity|temperature)$", re.I)
#: Names of arrays that number the elements or give their shapes, unless they also suggest tags.
_NUMBERING = re.compile(
    r"^(cell|elem(ent)?)?_?(ids?|index|num(ber)?s?)$|(cell|elem(ent)?)_?type"
    r"|^vtk|orig|geometrical|global|pedigree|ghost",
    re.I,
)
#: Names of arrays that solvers write. They are mentioned in a warning, but not guessed to be tags.
_SOLVER_OUTPUT = re.compile(r"rank|proc|partition|owner|level|order|degree|iter|count", re.I)

#: Arcane stores each named set as an array of zeros and ones.
_MASK = "GROUP_"


class TagSources(NamedTuple):
    """Where the user wants the tags from: an array's name, a second file, or None by default."""

    cell_tags: FilePath | None = None
    facet_tags: FilePath | None = None


class TagChooser:
    """Chooses the tags of cells and of facets, in all grids of a file.

    Args:
        tag_sources: The names of arrays that the user has chosen.
        dim: The dimension of the cells.
        cells: Whether the cells get tags from this file.
        facets: Whether the facets get tags from this file.
        ranks: The ranks that share the elements. All make the same choices.
    """

    def __init__(
        self,
        tag_sources: TagSources,
        dim: int,
        cells: bool = True,
        facets: bool = True,
        ranks: Ranks = ALONE,
    ) -> None:
        self._ranks = ranks
        self._dim = dim
        names = (None if name is None else os.fspath(name) for name in tag_sources)
        self._requested = dict(zip((dim, dim - 1), names, strict=True))
        self._arguments = {dim: "cell_tags"} if cells else {}
        self._arguments |= {dim - 1: "facet_tags"} if facets else {}
        self._available: dict[int, list[str]] = {d: [] for d in self._requested}
        self._used: dict[int, list[str]] = {d: [] for d in self._requested}
        self._unused: dict[int, list[str]] = {d: [] for d in self._requested}

    def tag(self, elements: Elements, arrays: Mapping[str, Array], for_tags: bool = False) -> None:
        """Group some elements by the array that holds their tags.

        ``for_tags`` says that the elements are in the file only to carry tags.
        """
        ranks = self._ranks
        for dim in self._arguments:
            rows = elements.rows(dim)
            if not ranks.any(len(rows)):
                continue
            on_rows = {name: values[rows] for name, values in arrays.items()}
            on_rows = {name: values for name, values in on_rows.items() if _is_whole(values, ranks)}
            self._available[dim] += on_rows
            masks = {name: own for name, own in on_rows.items() if _is_mask(name, own, ranks)}
            others = {name: values for name, values in on_rows.items() if name not in masks}
            if (wanted := self._requested[dim]) is not None:
                name = _spelling(wanted, on_rows)
            else:
                name = self._choose(dim, others, for_tags, may_guess=not masks)
                for mask, values in masks.items():
                    if name is None:
                        elements.name(mask.removeprefix(_MASK), rows[values == 1])
                    elif ranks.any(values):
                        self._unused[dim].append(mask)
            if name is not None:
                self._used[dim].append(name)
                elements.tag(on_rows[name].astype(np.int64), rows)
        # Elements below the facets lose their tags. Their groups let the mesh report that.
        lower = np.flatnonzero(DIMENSION[elements.shapes] < self._dim - 1)
        for name in self._used[self._dim][:1]:
            if name in arrays and _is_whole(arrays[name][lower], ranks):
                elements.tag(arrays[name][lower].astype(np.int64), lower)

    def record_unused(self, arrays: Mapping[str, Array]) -> None:
        """Record arrays on the cells as unused, since the cells have their tags from elsewhere."""
        whole_numbers = [name for name in arrays if _is_whole(arrays[name], self._ranks)]
        self._unused[self._dim] += self._suggestive_names(self._dim, whole_numbers)

    def finish(self) -> None:
        """Raise a ValueError if a requested array was not found, and warn of unused arrays."""
        for dim, argument in self._arguments.items():
            kind = argument.removesuffix("_tags")
            wanted = self._requested[dim]
            if wanted is not None and not self._used[dim]:
                raise ValueError(
                    f"{argument}={wanted!r} is not the name of an array of whole numbers on the "
                    f"{kind}s. The file has {_listed(self._available[dim]) or 'none'}."
                )
            if self._unused[dim]:
                taken = _listed(self._used[dim])
                warn(
                    f"The {kind} tags are {f'those of {taken}, and ' if taken else ''}not taken "
                    f"from {_listed(self._unused[dim])}. To choose an array, give its name "
                    f"as {argument}=."
                )

    def _choose(
        self, dim: int, arrays: Mapping[str, Array], for_tags: bool, may_guess: bool
    ) -> str | None:
        """Return the name of the array that holds the tags, or None without good evidence."""
        if for_tags and len(arrays) == 1:
            return next(iter(arrays))
        suggestive = self._suggestive_names(dim, arrays)
        others = (name for name in arrays if name not in suggestive)
        plausible = [name for name in others if _is_plausible(name, arrays[name], self._ranks)]
        if suggestive:
            chosen: str | None = suggestive[0]
        elif may_guess and len(plausible) == 1:
            chosen = self._guess(dim, plausible[0], arrays, for_tags)
        else:
            chosen = None
        if chosen is None:
            self._unused[dim] += plausible
            return None
        self._unused[dim] += [
            name
            for name in (*suggestive, *plausible)
            if name not in self._used[self._dim]
            and _varies(arrays[name], self._ranks)
            and self._ranks.any(arrays[name] != arrays[chosen])
        ]
        return chosen

    def _guess(
        self, dim: int, name: str, arrays: Mapping[str, Array], for_tags: bool
    ) -> str | None:
        """Choose the only possible array of tags, with a warning, unless it is uninformative."""
        # Facets are listed only for their tags, even if all have the same.
        informative = _varies(arrays[name], self._ranks) or len(arrays) == 1 or dim < self._dim
        if not informative or _SOLVER_OUTPUT.search(name):
            return None
        if not for_tags and name not in self._used[self._dim]:
            argument = self._arguments[dim]
            warn(
                f"The array {name!r} is taken for the {argument.replace('_', ' ')}, as the only "
                f"one of integers that could be. If that is right, say {argument}={name!r}."
            )
        return name

    def _suggestive_names(self, dim: int, names: Iterable[str]) -> list[str]:
        """Return the names that suggest tags, the strongest evidence first."""
        names = [name for name in names if not _QUANTITY.search(name)]
        if dim == self._dim:
            names = [name for name in names if not _OF_FACETS.search(name)]
        found = [
            name
            for pattern in (_PHYSICAL, _OF_FACETS, *_OF_CELLS)
            for name in names
            if pattern.search(name)
        ]
        # Facets share the array of the cells, unless one is meant for them.
        if dim < self._dim and not any(map(_OF_FACETS.search, names)):
            found = [name for name in names if name in self._used[self._dim]] + found
        return list(dict.fromkeys(found))


def _is_plausible(name: str, values: Array, ranks: Ranks) -> bool:
    """Tell whether an array could hold tags, although its name does not say so."""
    if _QUANTITY.search(name) or _NUMBERING.search(name):
        return False
    if _OF_FACETS.search(name):  # and yet on the cells
        return _varies(values, ranks)
    return values.dtype.kind in "iu" and not _numbers_the_elements(values, ranks)


def _varies(values: Array, ranks: Ranks) -> bool:
    low, high = ranks.extremes(values)
    return bool(low < high)


def _is_whole(values: Array, ranks: Ranks) -> bool:
    """Tell whether all values are whole numbers, of any type."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind in "iu" or not ranks.any(values != values.astype(np.int32))


def _is_mask(name: str, values: Array, ranks: Ranks) -> bool:
    return name.startswith(_MASK) and not ranks.any((values != 0) & (values != 1))


def _numbers_the_elements(values: Ints, ranks: Ranks) -> bool:
    """Tell whether no two elements have the same value, although they are many or count from 0."""
    count = ranks.sum(len(values))
    distinct = unique(values.astype(np.int64))
    if ranks.sum(len(unique(ranks.route(distinct % ranks.size).send(distinct)))) < count:
        return False
    return count > 16 or (count > 2 and ranks.extremes(values)[0] == 0)


def _spelling(wanted: str, names: Iterable[str]) -> str | None:
    """Find a name as it is, or else in another letter case."""
    matches = [name for name in names if name.lower() == wanted.lower()]
    return wanted if wanted in matches else next(iter(matches), None)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(names)))
