"""The facets that each condition of a problem holds on. All functions are collective."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.selection import among, describe, list_tags, select
from dolfinx_stvem.mesh.sheets import meant_inside, place_of
from dolfinx_stvem.physics.conditions import ConditionData, NeumannBC, may_share
from dolfinx_stvem.util.arrays import NO_INDICES, Ints
from dolfinx_stvem.util.checks import coordinates, warn
from dolfinx_stvem.util.parallel import collective, first_row, on_any_rank

_SWALLOWED = (
    "A condition can only hold between polytopes: give the cells on either side different "
    "cell_tags before you merge them, or let the mesh follow it."
)


def claims(conditions: Sequence[ConditionData], mesh: MeshData) -> list[Ints]:
    """Return the facets of each condition on this rank, ghosts included and the axis left out."""
    chosen = [select(mesh, bc.where, bc.inner) if bc.where else NO_INDICES for bc in conditions]
    rest = np.setdiff1d(mesh.facets.boundary, np.concatenate([NO_INDICES, *chosen]))
    chosen = [own if bc.where else rest for bc, own in zip(conditions, chosen, strict=True)]
    claimed = [own[mesh.facets.regions.measures[own] > 0] for own in chosen]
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
    inner = [bc for bc in conditions if bc.inner]
    for item in (item for bc in inner for item in bc.where or ()):
        swallowed = meant_inside(mesh, item) & ~mesh.beside(np.arange(len(mesh.facets.regions)))
        if on_any_rank(mesh.comm, swallowed):
            place = coordinates(first_row(mesh.comm, place_of(mesh, swallowed)))
            message = (
                f"where: {describe([item])} runs through the polytope at {place}. {_SWALLOWED}"
            )
            if not callable(item):
                raise ValueError(message)
            warn(message)

    claimed = np.concatenate([NO_INDICES, *claims(conditions, mesh)]) if inner else NO_INDICES
    served = mesh.beside(claimed) if inner else False
    insulated = np.setdiff1d(mesh.facets.boundary, np.append(claimed, mesh.facets.axis))
    for condition in conditions:
        for item in condition.where or ():
            name = f"where: {describe([item])}"
            if not condition.inner:
                if on_any_rank(mesh.comm, meant_inside(mesh, item) & ~np.asarray(served)):
                    warn(
                        f"{name} also has facets inside the domain; they are left out. For those, "
                        "add a condition with inner=True."
                    )
            elif not callable(item) and on_any_rank(mesh.comm, among(mesh, item, insulated)):
                warn(
                    f"{name} also has facets on the boundary; they stay insulated. For those, add "
                    "a condition without inner=True."
                )


def _check_rivals(conditions: Sequence[ConditionData], claimed: list[Ints], mesh: MeshData) -> None:
    """Refuse two conditions on one facet, unless they may share it."""
    tags = [list_tags(mesh, inner) for inner in {False, any(bc.inner for bc in conditions)}]
    with collective(mesh.comm):
        for (first, own), (second, others) in combinations(
            zip(conditions, claimed, strict=True), 2
        ):
            disputed = np.intersect1d(own, others, assume_unique=True)
            if len(disputed) and not may_share(first, second):
                raise ValueError(
                    f"{first} and {second} both claim the facet at "
                    f"{mesh.facets.regions.centroids[disputed[0]]}. Give each facet one condition; "
                    f"only radiation may join a film or an inflow. {tags[first.inner]}"
                )


def _insulates(condition: ConditionData) -> bool:
    """Tell whether a condition says no more than that no heat passes."""
    return condition.kind is NeumannBC and not condition.nonlinear and condition.datum.constant == 0
