"""The facets that each condition of a problem holds on. All functions are collective."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import Selector, among, describe, list_tags, select
from dolfinx_stvem.mesh.select.sheets import meant_inside, place_of
from dolfinx_stvem.physics.conditions import ConditionData, NeumannBC, may_share
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Ints
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.parallel import first_row, on_any_rank


def condition_facets(conditions: Sequence[ConditionData], mesh: MeshData) -> list[Ints]:
    """Return the facets of each condition on this rank, ghosts included and the axis left out."""
    chosen = [select(mesh, bc.where, bc.inner) if bc.where else NO_INDICES for bc in conditions]
    rest = np.setdiff1d(mesh.facets.boundary, np.concatenate([NO_INDICES, *chosen]))
    chosen = [own if bc.where else rest for bc, own in zip(conditions, chosen, strict=True)]
    claimed = [own[mesh.facets.regions.measures[own] > 0] for own in chosen]
    if on_any_rank(mesh.comm, np.bincount(np.concatenate([NO_INDICES, *claimed])) > 1):
        _check_rivals(conditions, claimed, mesh)
    for condition, own, off_the_axis in zip(conditions, chosen, claimed, strict=True):
        if not on_any_rank(mesh.comm, len(own)):
            raise ValueError(
                f"{condition} selects no boundary facet: the other conditions claim all. Remove "
                f"it. {list_tags(mesh)}"
            )
        if not (on_any_rank(mesh.comm, len(off_the_axis)) or _insulates(condition)):
            raise ValueError(
                f"{condition} selects only the axis, which has no area and needs no condition. "
                "Remove it, or give the body a bore. Heat on the axis is a PointSource."
            )
    return claimed


def check_sheets(conditions: Sequence[ConditionData], mesh: MeshData) -> None:
    """Tell the user of the facets that a condition plainly means, and does not get."""
    outer, inner = (
        [item for bc in conditions if bc.inner == inside for item in bc.where or ()]
        for inside in (False, True)
    )
    served = np.zeros(mesh.marks.facet_codes.shape, dtype=bool)
    if inner:
        claimed = np.concatenate(condition_facets(conditions, mesh))
        served = mesh.beside(claimed)
        between_polytopes = mesh.beside(mesh.facets.inner)
        insulated = np.setdiff1d(mesh.facets.boundary, np.append(claimed, mesh.facets.axis))
        for item in inner:
            _check_swallowed(mesh, item, meant_inside(mesh, item) & ~between_polytopes)
            if not callable(item) and on_any_rank(mesh.comm, among(mesh, item, insulated)):
                warn(
                    f"where: {describe([item])} also has facets on the boundary; they stay "
                    "insulated. For those, add a condition without inner=True."
                )
    for item in outer:
        if on_any_rank(mesh.comm, meant_inside(mesh, item) & ~served):
            warn(
                f"where: {describe([item])} also has facets inside the domain; they are left out. "
                "For those, add a condition with inner=True."
            )


def _check_swallowed(mesh: MeshData, item: Selector, swallowed: Bools) -> None:
    """Refuse a tag that has facets within polytopes. A marker may fit one by chance, and warns."""
    if not on_any_rank(mesh.comm, swallowed):
        return
    place = coordinates(first_row(mesh.comm, place_of(mesh, swallowed)))
    message = (
        f"where: {describe([item])} runs through a polytope at {place}, but a condition can only "
        "hold between two. Let the polytopes follow it: agglomerate does if you pass it in the "
        "facet_tags, and labels must differ on its two sides."
    )
    if not callable(item):
        raise ValueError(message)
    warn(message)


def _check_rivals(conditions: Sequence[ConditionData], claimed: list[Ints], mesh: MeshData) -> None:
    """Refuse two conditions on one facet, unless they may share it."""
    pairs = combinations(zip(conditions, claimed, strict=True), 2)
    for (first, own), (second, others) in pairs:
        disputed = np.intersect1d(own, others, assume_unique=True)
        if not may_share(first, second) and on_any_rank(mesh.comm, len(disputed)):
            place = first_row(mesh.comm, mesh.facets.regions.centroids[disputed])
            raise ValueError(
                f"{first} and {second} both claim the facet at {place}. Give each facet one "
                "condition; only radiation may join a film or an inflow. "
                + list_tags(mesh, first.inner)
            )


def _insulates(condition: ConditionData) -> bool:
    """Tell whether a condition says no more than that no heat passes."""
    return condition.kind is NeumannBC and not condition.nonlinear and condition.datum.constant == 0
