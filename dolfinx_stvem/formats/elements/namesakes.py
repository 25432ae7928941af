"""Sets of different kinds that have the same name, as a material and a set of elements may.

The first keeps the name. A later one gets the next free tag, so it must be added after all others.
"""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.util.arrays import Ints, Ragged, unique
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.hashes import row_hashes


def with_cell_namesake(description: Description, kind: str, name: str, cells: Ints) -> Description:
    """Tag cells with a name, or as ``NAME (KIND)`` if other cells have that name already."""
    groups = description.cell_groups
    names = description.cell_names
    if name in names:
        if np.array_equal(unique(cells), groups[names[name]]):
            return description
        name = renamed(kind, name, "cells")
    tag = 1 + max(groups, default=0)
    return replace(
        description, cell_groups=groups | {tag: unique(cells)}, cell_names=names | {name: tag}
    )


def with_facet_namesake(
    description: Description, kind: str, name: str, facets: Ragged
) -> Description:
    """Tag facets with a name, or as ``NAME (KIND)`` if other facets have that name already."""
    groups = description.facet_groups
    names = description.facet_names
    if name in names:
        new, known = (unique(row_hashes(rows)) for rows in (facets, groups[names[name]]))
        if np.array_equal(new, known):
            return description
        name = renamed(kind, name, "facets")
    tag = 1 + max(groups, default=0)
    return replace(
        description, facet_groups=groups | {tag: facets}, facet_names=names | {name: tag}
    )


def renamed(kind: str, name: str, members: str) -> str:
    """Return the name for a set of some ``members`` whose own name is taken, with a warning."""
    new = f"{name} ({kind})"
    warn(f"The {kind} {name!r} is named {new!r}, as a set of other {members} has its name.")
    return new
