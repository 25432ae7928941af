"""The heat that enters through the facets which a user selects. All functions are collective."""

from collections.abc import Hashable, Iterable
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_stvem.assembly.balance import HeatFlows
from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import (
    CellTags,
    Selector,
    Where,
    cell_tags,
    describe,
    empty_selection_error,
    evaluate_marker,
    inside,
    select_cells,
    selection_mask,
    selectors,
)
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import refuse_time
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.parallel import collective, on_any_rank, reduce, reduce_numbers
from dolfinx_stvem.util.recent import Recent

#: So many selections are kept for a space.
_MOST_SELECTIONS = 256

_INTO = "For the flow across inner facets, name the cells that it enters with into=."

_NO_TIME = (
    "heat_flow takes no time: it is the heat that has entered during each slab. For the power at a "
    "time, call value(Power(where), t). For a steady state, heat_flow is a power already."
)


class Passages(NamedTuple):
    """Some entries of the :class:`HeatFlows` on a space.

    Attributes:
        entering: Their positions in ``HeatFlows.entering``.
        across: Their positions in ``HeatFlows.across``.
        dofs: The facet unknown of each of them.
        warnings: What the user has been warned of when they were selected.
    """

    entering: Ints
    across: Ints
    dofs: Ints
    warnings: list[str]

    def of(self, flows: HeatFlows) -> Floats:
        """Return these entries."""
        return np.concatenate((flows.entering[self.entering], flows.across[self.across]))


class _Selections:
    """The passages that have been selected on a space. This must not refer to the space."""

    def __init__(self) -> None:
        self._known: Recent[Hashable, Passages] = Recent(_MOST_SELECTIONS)
        self._corners: Floats | None = None

    def amounts(self, conditions: Conditions, where: Where, into: CellTags) -> Passages:
        """Return the :func:`passages` that are amounts of heat, and select them only once."""
        mesh = conditions.space.mesh
        with collective(mesh.comm):
            for argument in (where, into):
                refuse_time(argument, _NO_TIME)
            items, tags = selectors(where), cell_tags("into", into)
        on_this_rank = (
            tuple(self._meaning(conditions, item) for item in items or ()),
            tuple(map(_tag_key, tags or ())),
        )
        # Whether a selection is refused depends on the other ranks too, so they add a checksum.
        checksum = float(hash((mesh.comm.rank, on_this_rank)) % 2**32)
        key = on_this_rank, *reduce_numbers(mesh.comm, [checksum])
        if on_any_rank(mesh.comm, key not in self._known):
            entering, across, dofs, warnings = passages(conditions, where, into, _NO_TIME)
            kept, count = conditions.space.moments.constant[dofs], len(entering)
            chosen = entering[kept[:count]], across[kept[count:]], dofs[kept]
            return self._known.keep(key, Passages(*chosen, warnings))
        for message in self._known[key].warnings:
            warn(message)
        return self._known[key]

    def _meaning(self, conditions: Conditions, item: Selector) -> Hashable:
        """Tell selectors apart. A marker is known by its answers, since those may change."""
        if not callable(item):
            return _tag_key(item)
        mesh = conditions.space.mesh
        if self._corners is None:
            regions = mesh.facets.regions
            pieces = regions.members.take(_candidates(conditions)).values
            self._corners = regions.pieces.corners_of(pieces)
        inherited = (mesh.marks.facet_tags.having(it).tobytes() for it in (item, inside(item)))
        return evaluate_marker(mesh, item, self._corners).tobytes(), *inherited


_SELECTIONS: WeakKeyDictionary[Discretisation, _Selections] = WeakKeyDictionary()


def heat_flow(
    slabs: Iterable[tuple[Conditions, HeatFlows]], where: Where, into: CellTags
) -> Floats:
    """Add up on each of some slabs what enters the body, or some cells, through some facets."""
    sums = []
    for space, run in groupby(slabs, key=lambda slab: slab[0].space):
        conditions, flows = zip(*run, strict=True)
        selections = _SELECTIONS.get(space) or _SELECTIONS.setdefault(space, _Selections())
        chosen = selections.amounts(conditions[0], where, into)
        sums.append(np.array([chosen.of(on_slab) for on_slab in flows]).sum(axis=1))
    return reduce(space.mesh.comm, np.concatenate(sums))


def passages(conditions: Conditions, where: Where, into: CellTags, hint: str = "") -> Passages:
    """Select what enters the body, or the cells with some tags, through some facets.

    The ``hint`` ends the message about a tag that no cell has.
    """
    mesh = conditions.space.mesh
    with collective(mesh.comm):
        items = selectors(where)
    count = len(conditions.open_facets)
    facets = _candidates(conditions)
    warnings = []
    if into is None:
        eligible: Ints = np.arange(count)
    else:
        eligible = _around(conditions, select_cells(mesh, "into", into, hint))
    chosen = np.zeros(len(facets), dtype=bool)
    chosen[eligible] = items is None
    for item in items or ():
        found = eligible[_selected(mesh, item, facets[eligible])]
        if into is None:
            warnings += _check_from_outside(mesh, item, facets[found])
        elif not on_any_rank(mesh.comm, len(found)):
            raise ValueError(
                f"where: {describe([item])} selects no facet through which heat enters the cells "
                f"of into={into!r}. Such facets lie on the boundary, between cells of different "
                "tags, or have a condition. To measure across a material, give its parts two tags."
            )
        chosen[found] = True
    opened, borders = conditions.open_flows, conditions.border_flows
    entering = np.flatnonzero(chosen[:count][opened.owners])
    across = np.flatnonzero(chosen[count:][borders.owners])
    for message in warnings:
        warn(message)
    dofs = np.append(opened.dofs[entering], borders.dofs[across])
    return Passages(entering, across, dofs, warnings)


def _candidates(conditions: Conditions) -> Ints:
    """List the open facets, and then the facets of the borders."""
    sides = conditions.space.mesh.facets.of_cells
    return np.append(conditions.open_facets, sides.values[conditions.borders])


def _tag_key(tag: int | str) -> Hashable:
    """Tell a tag from a physical group that has its number and another dimension."""
    return tag, getattr(tag, "dim", None)


def _around(conditions: Conditions, cells: Bools) -> Ints:
    """Find the boundary facets and borders of some cells, in the open facets and then borders."""
    mesh = conditions.space.mesh
    outer = mesh.facets.boundary[cells[mesh.facet_cells[mesh.facets.boundary]]]
    inner = np.flatnonzero(cells[mesh.facets.of_cells.rows[conditions.borders]])
    return np.append(
        conditions.open_facets.searchsorted(outer), len(conditions.open_facets) + inner
    )


def _selected(mesh: MeshData, item: Selector, facets: Ints) -> Bools:
    """Tell which of some facets a selector means, on the boundary and inside."""
    outer = np.isin(facets, mesh.facets.boundary)
    found = np.empty(len(facets), dtype=bool)
    found[outer] = selection_mask(mesh, item, facets[outer])
    found[~outer] = selection_mask(mesh, inside(item), facets[~outer])
    return found


def _check_from_outside(mesh: MeshData, item: Selector, found: Ints) -> list[str]:
    """Refuse a selector that has found no facet, and return a warning for a tag that has more."""
    if not on_any_rank(mesh.comm, len(found)):
        raise empty_selection_error(mesh, item, False, _INTO)
    if not callable(item):
        tagged = mesh.marks.facet_tags.having(item)[mesh.facets.codes]
        if on_any_rank(mesh.comm, tagged.sum() > len(found)):
            return [
                f"where: {describe([item])} also has facets inside the domain; they are left out, "
                f"as they have no condition with inner=True. {_INTO}"
            ]
    return []
