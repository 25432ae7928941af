"""The facets that each condition of a problem holds on. All functions are collective."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import (
    describe,
    list_tags,
    select,
    selection_mask,
)
from dolfinx_stvem.mesh.select.sheets import check_within_polytopes, selected_inner_facets
from dolfinx_stvem.physics.conditions import ConditionData, NeumannBC, may_share, overlap_error
from dolfinx_stvem.util.arrays import NO_INDICES, Ints
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.parallel import first_row, on_any_rank

_WITHIN_POLYTOPES = (
    "a condition can only hold between two. Let the polytopes follow it: agglomerate does if you "
    "pass it in the facet_tags, and labels must differ on its two sides."
)


def condition_facets(conditions: Sequence[ConditionData], mesh: MeshData) -> list[Ints]:
    """Return the facets of each condition on this rank, ghosts included and the axis left out."""
    chosen = [select(mesh, bc.where, bc.inner) if bc.where else NO_INDICES for bc in conditions]
    rest = np.setdiff1d(mesh.facets.boundary, np.concatenate([NO_INDICES, *chosen]))
    chosen = [facets if bc.where else rest for bc, facets in zip(conditions, chosen, strict=True)]
    selected = [facets[mesh.facets.regions.measures[facets] > 0] for facets in chosen]
    if on_any_rank(mesh.comm, np.bincount(np.concatenate([NO_INDICES, *selected])) > 1):
        _check_overlaps(conditions, selected, mesh)
    for condition, facets, off_the_axis in zip(conditions, chosen, selected, strict=True):
        if not on_any_rank(mesh.comm, len(facets)):
            raise ValueError(
                f"{condition} selects no boundary facet: the other conditions claim all. Remove "
                f"it, or give it a where if it shall add to them. {list_tags(mesh)}"
            )
        if not (on_any_rank(mesh.comm, len(off_the_axis)) or _insulates(condition)):
            raise ValueError(
                f"{condition} selects only the axis, which has no area and needs no condition. "
                "Remove it, or give the body a bore. Heat on the axis is a PointSource."
            )
    return selected


def check_unmatched_facets(conditions: Sequence[ConditionData], mesh: MeshData) -> None:
    """Report facets that a condition's ``where`` matches, but that the condition does not get.

    These are inner facets of a boundary condition and boundary facets of an inner one, which give a
    warning, and facets inside a polytope, which are an error for a tag.
    """
    outer, inner = (
        [item for bc in conditions if bc.inner == inside for item in bc.where or ()]
        for inside in (False, True)
    )
    covered = np.zeros(mesh.marks.facet_codes.shape, dtype=bool)
    if inner:
        selected = np.concatenate(condition_facets(conditions, mesh))
        covered = mesh.piece_facet_mask_both_sides(selected)
        between_polytopes = mesh.piece_facet_mask_both_sides(mesh.facets.inner)
        insulated = np.setdiff1d(mesh.facets.boundary, np.append(selected, mesh.facets.axis))
        for item in inner:
            within = selected_inner_facets(mesh, item) & ~between_polytopes
            check_within_polytopes(mesh, "where", item, within, _WITHIN_POLYTOPES)
            if not callable(item) and on_any_rank(mesh.comm, selection_mask(mesh, item, insulated)):
                warn(
                    f"where: {describe([item])} also has facets on the boundary; they stay "
                    "insulated. For those, add a condition without inner=True."
                )
    for item in outer:
        if on_any_rank(mesh.comm, selected_inner_facets(mesh, item) & ~covered):
            warn(
                f"where: {describe([item])} also has facets inside the domain; they are left out. "
                "For those, add a condition with inner=True."
            )


def _check_overlaps(
    conditions: Sequence[ConditionData], selected: list[Ints], mesh: MeshData
) -> None:
    """Refuse two conditions on one facet, unless they may share it."""
    pairs = combinations(zip(conditions, selected, strict=True), 2)
    for (first, first_facets), (second, second_facets) in pairs:
        if may_share(first, second):
            continue
        shared = np.intersect1d(first_facets, second_facets, assume_unique=True)
        if on_any_rank(mesh.comm, len(shared)):
            place = coordinates(first_row(mesh.comm, mesh.facets.regions.centroids[shared]))
            message = overlap_error(first, second, f"the facet at {place}")
            raise ValueError(f"{message} {list_tags(mesh, first.inner)}")


def _insulates(condition: ConditionData) -> bool:
    """Tell whether a condition is a Neumann condition with zero inflow."""
    return condition.kind is NeumannBC and not condition.nonlinear and condition.datum.constant == 0
