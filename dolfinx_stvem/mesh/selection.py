"""The boundary facets that a user's ``where`` selects."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.tags import as_tag, check_dimension
from dolfinx_stvem.util.arrays import Bools, Floats, in_3d
from dolfinx_stvem.util.checks import blame, warn
from dolfinx_stvem.util.parallel import collective, distinct, on_any_rank, reduce

Marker = Callable[[Floats], Any]
Selector = int | str | Marker
Where = Selector | Sequence[Selector] | None

_COLLECTIONS = list, tuple, set, range, np.ndarray


def selectors(where: Where) -> tuple[Selector, ...] | None:
    """Return ``where`` as a tuple of tags, names and markers."""
    if where is None:
        return None
    given: Any = as_tag(where)
    items = [as_tag(item) for item in given] if isinstance(given, _COLLECTIONS) else [given]
    for item in items:
        if isinstance(item, bool) or not (isinstance(item, int | str) or callable(item)):
            raise TypeError(
                "where must be a facet tag, a name, a marker function of x, a list of them or "
                f"None, not {item!r}."
            )
    if not items:
        raise ValueError("where is an empty list: name at least one tag, or pass None.")
    return tuple(items)


def describe(where: Iterable[Selector]) -> str:
    """Name selectors as a user would recognise them."""
    return ", ".join(
        f"the marker {getattr(item, '__name__', item)}" if callable(item) else repr(item)
        for item in where
    )


def boundary_tags(mesh: MeshData) -> str:
    """List the tags on the boundary, for a message. This is collective."""
    codes = distinct(mesh.comm, mesh.facets.codes[mesh.facets.boundary])
    return f"The tags on the boundary are: {mesh.marks.facet_tags.describe(codes)}."


def select(mesh: MeshData, where: Where) -> Bools:
    """Tell which of this rank's boundary facets ``where`` selects. None selects all.

    Raises:
        ValueError: If a tag, name or marker selects no boundary facet on any rank.
    """
    facets = mesh.facets
    chosen = np.full(len(facets.boundary), where is None)
    for item in selectors(where) or ():
        check_dimension("where", item, mesh.dim - 1)
        known = mesh.marks.facet_tags.having(item)
        if callable(item) and not known.any():
            found = anywhere = _marked(mesh, item)
        else:
            anywhere = known[facets.codes]
            found = anywhere[facets.boundary]
        on_boundary, total = reduce(mesh.comm, [int(found.sum()), int(anywhere.sum())])
        if on_boundary == 0:
            raise ValueError(
                f"where: {describe([item])} selects no boundary facet. {boundary_tags(mesh)} "
                + _why_nothing(mesh, item, known)
            )
        if total > on_boundary:
            warn(f"where: {describe([item])} also has facets inside the domain; they are left out.")
        chosen |= found
    return chosen


def _why_nothing(mesh: MeshData, item: Selector, codes: Bools) -> str:
    """Explain why a selector, which some codes carry, finds no boundary facet."""
    if callable(item):
        return "A marker must be true at all vertices of a facet."
    if on_any_rank(mesh.comm, codes[mesh.marks.facet_codes]):
        return "Its facets lie inside the domain, and conditions act on the boundary only."
    if isinstance(item, str) and not mesh.marks.facet_tags.names:
        return (
            "They have no names, since DOLFINx's MeshTags hold none. Pass the whole MeshData of "
            "model_to_mesh to from_dolfinx, or use its physical_groups[name]."
        )
    return "Pass the facet_tags when you make the polytopal mesh." if len(codes) == 1 else ""


def _marked(mesh: MeshData, marker: Marker) -> Bools:
    """Tell for each boundary facet whether a marker is true at all of its vertices."""
    facets = mesh.facets
    pieces = facets.regions.members.take(facets.boundary)
    corners = facets.regions.pieces.corners[pieces.values]
    shape = corners.shape[:2]
    mesh.check_unmoved()
    x = mesh.marks.lifted(in_3d(corners.reshape(-1, mesh.dim)).T)
    x = x.astype(mesh.support.precision, order="C")
    count = x.shape[1]
    with collective(mesh.comm):
        try:
            answer = np.asarray(marker(x)) if count else np.zeros(0, dtype=bool)
        except Exception as error:
            blame(f"where: {describe([marker])}", error)
        if answer.dtype != bool or answer.shape not in ((), (count,)):
            raise ValueError(
                f"where: {describe([marker])} must return one boolean per point, shape "
                f"({count},), not {answer.dtype} of shape {answer.shape}."
            )
        whole = np.broadcast_to(answer, count).reshape(shape).all(axis=1)
        hits = np.bincount(pieces.rows, whole, len(pieces))
        partial = (hits > 0) & (hits < pieces.counts) & facets.merged[facets.boundary]
        if partial.any():
            place = facets.regions.centroids[facets.boundary[np.argmax(partial)]]
            raise ValueError(
                f"where: {describe([marker])} covers only a part of the merged facet at {place}. "
                "Tag that part, and pass the facet_tags when you make the polytopal mesh."
            )
    return hits == pieces.counts


def with_markers(mesh: MeshData, markers: Iterable[Marker]) -> bg.Marks:
    """Return the mesh's marks, with each marker as a tag on the facets that it selects."""
    facets = mesh.facets
    marks = mesh.marks
    for marker in markers:
        if marks.facet_tags.having(marker).any():
            continue
        pieces = facets.regions.members.take(facets.boundary[select(mesh, marker)]).values
        side = facets.piece_cells[pieces], facets.piece_facets[pieces]
        old = distinct(mesh.comm, marks.facet_codes[side])
        sets = marks.facet_tags.sets
        codes = marks.facet_codes.copy()
        codes[side] = len(sets) + np.searchsorted(old, codes[side])
        added: list[frozenset[Hashable]] = [sets[code] | {marker} for code in old]
        tags = replace(marks.facet_tags, sets=(*sets, *added))
        marks = replace(marks, facet_codes=codes, facet_tags=tags)
    return marks
