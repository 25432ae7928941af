"""Named sets of nodes, on which finite element codes fix the temperature, as tags of facets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import ListedFacets, cell_vertices
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged


def with_node_sets(description: Description, node_sets: Mapping[str, Ints]) -> Description:
    """Tag the facets of the boundary whose vertices are all in a set, with the next free tags.

    A set is left out if facets have its name, or if it stands for a volume: it has a vertex inside
    the mesh, or is just the vertices of some cells.
    """
    taken = {name.lower() for name in description.facet_names}
    node_sets = {name: nodes for name, nodes in node_sets.items() if name.lower() not in taken}
    if not node_sets:
        return description
    count = len(description.points)
    boundary = ListedFacets(description).unmatched
    cells = cell_vertices(description)
    is_vertex = np.bincount(description.loops.values, minlength=count) > 0
    inside = is_vertex & (np.bincount(boundary.values, minlength=count) == 0)
    groups = dict(description.facet_groups)
    names = dict(description.facet_names)
    for name, nodes in node_sets.items():
        member = np.bincount(nodes, minlength=count) > 0
        if member[inside].any() or _is_whole_cells(member & is_vertex, cells):
            continue
        covered = np.flatnonzero(boundary.reduce(np.logical_and, member[boundary.values]))
        if len(covered):
            names[name] = 1 + max(groups, default=0)
            groups[names[name]] = boundary.take(covered)
    return replace(description, facet_groups=groups, facet_names=names)


def _is_whole_cells(member: Bools, cells: Ragged) -> bool:
    """Tell whether each marked vertex is in a cell whose vertices are all marked."""
    whole_numbers = cells.take(np.flatnonzero(cells.reduce(np.logical_and, member[cells.values])))
    return len(np.unique(whole_numbers.values)) == np.count_nonzero(member)
