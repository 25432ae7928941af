"""The choice of the tags among the arrays that have one number for each element."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.elements.listing import Elements
from dolfinx_stvem.util.arrays import Array, Ints, unique
from dolfinx_stvem.util.checks import FilePath, warn

#: What writers call an array of tags, the most telling first.
_PHYSICAL = re.compile(r"physical|name_to_read|cellentityids", re.I)
_OF_FACETS = re.compile(r"boundar|facet|(?<![a-z])(face|edge|patch|side_?set|bc)(?![b-hj-z])", re.I)
_OF_CELLS = (
    re.compile(r"material|(?<![a-z])mat(_?id|$)", re.I),
    re.compile(r"(?<![a-z])tags?(?![a-z])|(cell|mesh)tag|marker|region|domain|label|attrib", re.I),
    re.compile(r":ref$|zone|block_?id|part_?id", re.I),
)

#: An array whose name ends so holds something else, whatever else the name says.
_QUANTITY = re.compile(r"(quality|density|conductivity|capacity|temperature)$", re.I)
#: One with such a name numbers the elements or gives their shapes, unless the name says more.
_NUMBERING = re.compile(
    r"^(cell|elem(ent)?)?_?(ids?|index|num(ber)?s?)$|(cell|elem(ent)?)_?type"
    r"|^vtk|orig|geometrical|global|pedigree|ghost",
    re.I,
)
#: Solvers write such arrays too, so they are named but not taken.
_OF_A_RUN = re.compile(r"rank|proc|partition|owner|level|order|degree|iter|count", re.I)

#: Arcane stores each named set as an array of zeros and ones.
_MASK = "GROUP_"


class Wanted(NamedTuple):
    """The user's arguments: the name of an array, a second file, or None for the usual choice."""

    cell_tags: FilePath | None = None
    facet_tags: FilePath | None = None


class TagChooser:
    """Chooses the tags of cells and of facets, in all grids of a file.

    Args:
        wanted: The names of arrays that the user has chosen.
        dim: The dimension of the cells.
        cells: Whether the cells get tags from this file.
        facets: Whether the facets do.
    """

    def __init__(self, wanted: Wanted, dim: int, cells: bool = True, facets: bool = True) -> None:
        self._dim = dim
        names = (None if name is None else os.fspath(name) for name in wanted)
        self._wanted = dict(zip((dim, dim - 1), names, strict=True))
        self._arguments = {dim: "cell_tags"} if cells else {}
        self._arguments |= {dim - 1: "facet_tags"} if facets else {}
        self._offered: dict[int, list[str]] = {d: [] for d in self._wanted}
        self._taken: dict[int, list[str]] = {d: [] for d in self._wanted}
        self._passed_over: dict[int, list[str]] = {d: [] for d in self._wanted}

    def tag(self, elements: Elements, arrays: Mapping[str, Array], for_tags: bool = False) -> None:
        """Make the groups of some elements. They may be in the file only ``for_tags``."""
        for dim in self._arguments:
            rows = elements.rows(dim)
            own = {name: values[rows] for name, values in arrays.items() if len(rows)}
            own = {name: values for name, values in own.items() if _is_whole(values)}
            self._offered[dim] += own
            masks = {name: values for name, values in own.items() if _is_mask(name, values)}
            others = {name: values for name, values in own.items() if name not in masks}
            if (wanted := self._wanted[dim]) is not None:
                name = _spelling(wanted, own)
            else:
                name = self._choose(dim, others, for_tags, may_guess=not masks)
                for mask, values in masks.items():
                    if name is None:
                        elements.name(mask.removeprefix(_MASK), rows[values == 1])
                    elif values.any():
                        self._passed_over[dim].append(mask)
            if name is not None:
                self._taken[dim].append(name)
                elements.tag(own[name].astype(np.int64), rows)

    def pass_over(self, arrays: Mapping[str, Array]) -> None:
        """Take note of arrays on the cells, when these have their tags from elsewhere."""
        whole = [name for name, values in arrays.items() if _is_whole(values)]
        self._passed_over[self._dim] += self._telling(self._dim, whole)

    def finish(self) -> None:
        """Refuse the name of an array that has not turned up, and name those that are not used."""
        for dim, argument in self._arguments.items():
            kind = argument.removesuffix("_tags")
            wanted = self._wanted[dim]
            if wanted is not None and not self._taken[dim]:
                raise ValueError(
                    f"{argument}={wanted!r} is not the name of an array of whole numbers on the "
                    f"{kind}s. The file has {_listed(self._offered[dim]) or 'none'}."
                )
            if self._passed_over[dim]:
                taken = _listed(self._taken[dim])
                warn(
                    f"The {kind} tags are {f'those of {taken}, and ' if taken else ''}not taken "
                    f"from {_listed(self._passed_over[dim])}. To choose an array, give its name "
                    f"as {argument}=."
                )

    def _choose(
        self, dim: int, arrays: Mapping[str, Array], for_tags: bool, may_guess: bool
    ) -> str | None:
        """Name the array of whole numbers that holds the tags, if there is good evidence."""
        if for_tags and len(arrays) == 1:
            return next(iter(arrays))
        telling = self._telling(dim, arrays)
        plausible = [n for n in arrays if n not in telling and _is_plausible(n, arrays[n])]
        if telling:
            chosen: str | None = telling[0]
        elif may_guess and len(plausible) == 1:
            chosen = self._guess(dim, plausible[0], arrays, for_tags)
        else:
            chosen = None
        if chosen is None:
            self._passed_over[dim] += plausible
            return None
        self._passed_over[dim] += [
            name
            for name in (*telling, *plausible)
            if name not in self._taken[self._dim]
            and np.ptp(arrays[name]) > 0
            and not np.array_equal(arrays[name], arrays[chosen])
        ]
        return chosen

    def _guess(
        self, dim: int, name: str, arrays: Mapping[str, Array], for_tags: bool
    ) -> str | None:
        """Take the only array that could hold tags, with a warning, unless it says nothing."""
        # Facets are listed only for their tags, even if all have the same.
        says_something = np.ptp(arrays[name]) > 0 or len(arrays) == 1 or dim < self._dim
        if not says_something or _OF_A_RUN.search(name):
            return None
        if not for_tags and name not in self._taken[self._dim]:
            argument = self._arguments[dim]
            warn(
                f"The array {name!r} is taken for the {argument.replace('_', ' ')}, as the only "
                f"one of integers that could be. If that is right, say {argument}={name!r}."
            )
        return name

    def _telling(self, dim: int, names: Iterable[str]) -> list[str]:
        """Sort the names that speak of tags, the most telling first."""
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
            found = [name for name in names if name in self._taken[self._dim]] + found
        return list(dict.fromkeys(found))


def _is_plausible(name: str, values: Array) -> bool:
    """Tell whether an array could hold tags, although its name does not say so."""
    if _QUANTITY.search(name) or _NUMBERING.search(name):
        return False
    if _OF_FACETS.search(name):  # and yet on the cells
        return bool(np.ptp(values) > 0)
    return values.dtype.kind in "iu" and not _numbers_the_elements(values)


def _is_whole(values: Array) -> bool:
    """Tell whether all values are whole numbers, of any type."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind in "iu" or bool(np.all(values == values.astype(np.int32)))


def _is_mask(name: str, values: Array) -> bool:
    return name.startswith(_MASK) and bool(np.all((values == 0) | (values == 1)))


def _numbers_the_elements(values: Ints) -> bool:
    """Tell whether no two elements have the same value, although they are many or count from 0."""
    count = len(values)
    return len(unique(values)) == count and (count > 16 or (count > 2 and values.min() == 0))


def _spelling(wanted: str, names: Iterable[str]) -> str | None:
    """Find a name as it is, or else in another letter case."""
    alike = [name for name in names if name.lower() == wanted.lower()]
    return wanted if wanted in alike else next(iter(alike), None)


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(names)))
