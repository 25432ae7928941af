"""Named sets of nodes, on which finite element codes fix the temperature, as tags of facets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_stvem.formats.elements.namesakes import with_facet_namesake
from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import cell_vertices, is_outer, list_facets
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged

_INSIDE = (
    "The node set(s) {} are left out, as they have nodes inside the mesh or all the nodes of some "
    "cells. If you need one as a tag, save it as a set of elements or of their faces."
)
_NO_FACET = (
    "The node set(s) {} are left out, as they cover no facet of the boundary. Only cells and "
    "facets have tags."
)


def with_node_sets(description: Description, node_sets: Mapping[str, Ints]) -> Description:
    """Tag the facets of the boundary whose vertices are all in a set, with the next free tags.

    A set that has no such facets, or stands for a volume, is left out. That is not reported if the
    set only repeats the nodes of the cells or the facets that have its name.
    """
    if not node_sets:
        return description
    count, dim = description.points.shape
    facets = list_facets(description)
    boundary = facets.take(np.flatnonzero(is_outer(facets, dim)))
    cells = cell_vertices(description)
    is_vertex = _marked(description.loops.values, count)
    inside = is_vertex & ~_marked(boundary.values, count)
    facet_spellings = {name.lower(): name for name in description.facet_names}
    cell_tags = {name.lower(): tag for name, tag in description.cell_names.items()}

    def repeats_a_tag(name: str, member: Bools) -> bool:
        known = []
        if (spelling := facet_spellings.get(name.lower())) is not None:
            known.append(description.facet_groups[description.facet_names[spelling]])
        if (tag := cell_tags.get(name.lower())) is not None:
            known.append(cells.take(description.cell_groups[tag]))
        return any(np.array_equal(member, _marked(rows.values, count)) for rows in known)

    groups = dict(description.facet_groups)
    names = dict(description.facet_names)
    namesakes = []
    for name, nodes in node_sets.items():
        member = _marked(nodes, count) & is_vertex
        covered = np.flatnonzero(boundary.reduce(np.logical_and, member[boundary.values]))
        is_volume = member[inside].any() or (member.any() and _is_whole_cells(member, cells))
        if is_volume or len(covered) == 0:
            if len(nodes) and not repeats_a_tag(name, member):
                leave_out(_INSIDE if is_volume else _NO_FACET, repr(name))
        elif name.lower() not in facet_spellings:
            names[name] = 1 + max(groups, default=0)
            groups[names[name]] = boundary.take(covered)
        elif not repeats_a_tag(name, member):
            namesakes.append((facet_spellings[name.lower()], boundary.take(covered)))
    description = replace(description, facet_groups=groups, facet_names=names)
    for name, rows in namesakes:
        description = with_facet_namesake(description, "node set", name, rows)
    return description


def _marked(nodes: Ints, count: int) -> Bools:
    marked = np.zeros(count, dtype=bool)
    marked[nodes] = True
    return marked


def _is_whole_cells(member: Bools, cells: Ragged) -> bool:
    """Tell whether each marked vertex is in a cell whose vertices are all marked."""
    whole_cells = cells.take(np.flatnonzero(cells.reduce(np.logical_and, member[cells.values])))
    return len(np.unique(whole_cells.values)) == np.count_nonzero(member)
