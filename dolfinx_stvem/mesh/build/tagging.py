"""New cell tags for the polytopes of a mesh."""

from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.mesh.support.tags import Tags
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Ints, classify
from dolfinx_stvem.util.checks import reraise_user_error
from dolfinx_stvem.util.parallel import Comm, collective, distinct, on_any_rank
from dolfinx_stvem.util.timing import stage


@stage("mesh")
def with_cell_tags(mesh: MeshData, given: Any) -> MeshData:
    """Return the same polytopes, on the same ranks, with a user's tags. This is collective."""
    mesh.check_unmoved()
    with collective(mesh.comm):
        values = _checked(mesh, _at_centroids(mesh, given) if callable(given) else given)
    tags, codes = _encoded(mesh.comm, values)
    support = mesh.support.background() if isinstance(mesh.support, Leaves) else mesh.support
    polytopes = classify(support.marks.labels)[1]
    marks = replace(support.marks, cell_tags=tags, cell_codes=codes[polytopes])
    return MeshData(support.with_marks(marks), mesh.agglomeration, mesh.merge_facets)


def _at_centroids(mesh: MeshData, function: Any) -> Array:
    """Evaluate a user's function, which may return one tag for all points."""
    if mesh.num_cells == 0:
        return NO_INDICES
    try:
        answer = np.asarray(function(mesh.centroids.T))
    except Exception as error:
        reraise_user_error("The function of with_cell_tags", error)
    return answer if answer.ndim else np.full(mesh.num_cells, answer)


def _checked(mesh: MeshData, given: Any) -> Array:
    """Return an integer for each polytope of this rank, or else a name for each."""
    values = np.asarray(given)
    if values.shape != (mesh.num_cells,):
        found = f"the shape {values.shape}" if values.ndim else f"{given!r:.60}"
        raise ValueError(
            f"with_cell_tags needs one tag for each of the {mesh.num_cells} polytopes of rank "
            f"{mesh.comm.rank}, in the order of mesh.centroids, but has got {found}. A function "
            "of the centroids x, of the shape (3, n), serves on any number of ranks."
        )
    if values.dtype == object:
        values = np.array(values.tolist())
    if values.dtype.kind == "U":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64) if values.dtype.kind in "biuf" else None
    if whole is None or (whole != values).any():
        wrong = values[0] if whole is None else values[np.argmax(whole != values)]
        raise TypeError(
            f"with_cell_tags needs integers or names, not {wrong}. For a property that varies from "
            "cell to cell, number the cells and give the property as a dict by tag."
        )
    return whole


def _encoded(comm: Comm, values: Array) -> tuple[Tags, Ints]:
    """Return the table of the tags of all ranks, and the code of each value in it."""
    named = values.dtype.kind == "U"
    if on_any_rank(comm, named and len(values)) and on_any_rank(comm, not named and len(values)):
        raise TypeError("with_cell_tags has got names on some ranks and numbers on others.")
    known: list[Any] = distinct(comm, values)
    numbers = range(1, len(known) + 1)
    names = dict(zip(known, numbers, strict=True)) if isinstance(known[0], str) else {}
    sets = (frozenset([tag]) for tag in (numbers if names else known))
    codes = np.searchsorted(known, values) + 1 if len(values) else NO_INDICES
    return Tags((frozenset(), *sets), names), codes
