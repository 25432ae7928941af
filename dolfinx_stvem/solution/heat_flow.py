"""The heat that enters through the facets which a user selects. All functions are collective."""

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
    "heat_flow takes no time: it is the heat that has entered during each slab, which gives a "
    "power if you divide it by the slab's length. For a steady state it is a power already."
)


def heat_flow(conditions: Conditions, flows: HeatFlows, where: Where, into: CellTags) -> float:
    """Add up what enters the body, or the cells with some tags, through some facets."""
    mesh = conditions.space.mesh
    with collective(mesh.comm):
        for argument in (where, into):
            refuse_time(argument, _NO_TIME)
        items = selectors(where)
    if into is None:
        facets, amounts = conditions.open_facets, flows.entering
    else:
        facets, amounts = _around(conditions, flows, select_cells(mesh, "into", into, _NO_TIME))
    chosen = np.full(len(facets), items is None)
    for item in items or ():
        found = _selected(mesh, item, facets)
        if into is None:
            _check_from_outside(mesh, item, facets[found])
        elif not on_any_rank(mesh.comm, found):
            raise ValueError(
                f"where: {describe([item])} selects no facet through which heat enters the cells "
                f"of into={into!r}. Such facets lie on the boundary, between cells of different "
                "tags, or have a condition. To measure across a material, give its parts two tags."
            )
        chosen |= found
    return float(reduce(mesh.comm, amounts[chosen].sum()))


def _around(conditions: Conditions, flows: HeatFlows, cells: Bools) -> tuple[Ints, Floats]:
    """Return the facets of some cells on the boundary and on borders, and what each lets in."""
    mesh = conditions.space.mesh
    sides = mesh.facets.of_cells
    outer = mesh.facets.boundary[cells[mesh.facet_cells[mesh.facets.boundary]]]
    inner = cells[sides.rows[conditions.borders]]
    return (
        np.append(outer, sides.values[conditions.borders[inner]]),
        np.append(
            flows.entering[np.searchsorted(conditions.open_facets, outer)], flows.across[inner]
        ),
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
