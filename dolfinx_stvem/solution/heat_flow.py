"""The heat that enters through the facets which a user selects. All functions are collective."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.balance import HeatFlows
from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import (
    CellTags,
    Selector,
    Where,
    describe,
    empty_selection_error,
    inside,
    select_cells,
    selection_mask,
    selectors,
)
from dolfinx_stvem.space.times import refuse_time
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.parallel import collective, on_any_rank, reduce

_INTO = "For the flow across inner facets, name the cells that it enters with into=."

_NO_TIME = (
    "heat_flow takes no time: it is the heat that has entered during each slab. For the power at a "
    "time, call value(Power(where), t). For a steady state, heat_flow is a power already."
)


class Passages(NamedTuple):
    """Some entries of the :class:`HeatFlows` on a space.

    Attributes:
        entering: Whether each entry of ``HeatFlows.entering`` is among them.
        across: Whether each entry of ``HeatFlows.across`` is.
        dofs: The facet unknown of each of them.
    """

    entering: Bools
    across: Bools
    dofs: Ints

    def of(self, flows: HeatFlows) -> Floats:
        """Return these entries."""
        return np.concatenate([flows.entering[self.entering], flows.across[self.across]])


def heat_flow(
    conditions: Conditions, flows: list[HeatFlows], where: Where, into: CellTags
) -> Floats:
    """Add up on each of some slabs what enters the body, or some cells, through some facets."""
    comm = conditions.space.mesh.comm
    with collective(comm):
        for argument in (where, into):
            refuse_time(argument, _NO_TIME)
    chosen = passages(conditions, where, into, _NO_TIME)
    amounts = conditions.space.moments.constant[chosen.dofs]
    return reduce(comm, [chosen.of(on_slab)[amounts].sum() for on_slab in flows])


def passages(conditions: Conditions, where: Where, into: CellTags, hint: str = "") -> Passages:
    """Select what enters the body, or the cells with some tags, through some facets.

    The ``hint`` ends the message about a tag that no cell has.
    """
    mesh = conditions.space.mesh
    with collective(mesh.comm):
        items = selectors(where)
    count = len(conditions.open_facets)
    facets = np.append(conditions.open_facets, mesh.facets.of_cells.values[conditions.borders])
    if into is None:
        eligible: Ints = np.arange(count)
    else:
        eligible = _around(conditions, select_cells(mesh, "into", into, hint))
    chosen = np.zeros(len(facets), dtype=bool)
    chosen[eligible] = items is None
    for item in items or ():
        found = eligible[_selected(mesh, item, facets[eligible])]
        if into is None:
            _check_from_outside(mesh, item, facets[found])
        elif not on_any_rank(mesh.comm, len(found)):
            raise ValueError(
                f"where: {describe([item])} selects no facet through which heat enters the cells "
                f"of into={into!r}. Such facets lie on the boundary, between cells of different "
                "tags, or have a condition. To measure across a material, give its parts two tags."
            )
        chosen[found] = True
    opened, borders = conditions.open_flows, conditions.border_flows
    entering, across = chosen[:count][opened.owners], chosen[count:][borders.owners]
    return Passages(entering, across, np.append(opened.dofs[entering], borders.dofs[across]))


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


def _check_from_outside(mesh: MeshData, item: Selector, found: Ints) -> None:
    """Refuse a selector that has found no facet, and warn of a tag that has more."""
    if not on_any_rank(mesh.comm, len(found)):
        raise empty_selection_error(mesh, item, False, _INTO)
    if not callable(item):
        tagged = mesh.marks.facet_tags.having(item)[mesh.facets.codes]
        if on_any_rank(mesh.comm, tagged.sum() > len(found)):
            warn(
                f"where: {describe([item])} also has facets inside the domain; they are left out, "
                f"as they have no condition with inner=True. {_INTO}"
            )
