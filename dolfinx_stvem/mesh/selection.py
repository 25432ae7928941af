"""The boundary facets that a user's ``where`` selects."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import collective, distinct, reduce

Marker = Callable[[Floats], Any]
Selector = int | str | Marker
Where = Selector | Sequence[Selector] | None

_COLLECTIONS = list, tuple, set, range, np.ndarray


def selectors(where: Where) -> tuple[Selector, ...] | None:
    """Return ``where`` as a tuple of tags, names and markers."""
    if where is None:
        return None
    items: Any = list(where) if isinstance(where, _COLLECTIONS) else [where]
    for item in items:
        if isinstance(item, bool) or not (isinstance(item, Integral | str) or callable(item)):
            raise TypeError(
                "where must be a facet tag, a name, a marker function of x, a list of them or "
                f"None, not {item!r}."
            )
    if not items:
        raise ValueError("where is an empty list: name at least one tag, or pass None.")
    return tuple(int(item) if isinstance(item, Integral) else item for item in items)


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
        known = mesh.marks.facet_tags.having(item)
        if callable(item) and not known.any():
            found = anywhere = _marked(mesh, item)
        else:
            anywhere = known[facets.codes]
            found = anywhere[facets.boundary]
        on_boundary, total = reduce(mesh.comm, [int(found.sum()), int(anywhere.sum())])
        if on_boundary == 0:
            raise ValueError(
                f"where: {describe([item])} selects no boundary facet. {boundary_tags(mesh)} A "
                "marker must be true at all vertices of a facet."
            )
        if total > on_boundary:
            warnings.warn(
                f"where: {describe([item])} also has facets inside the domain; they are left out.",
                stacklevel=2,
            )
        chosen |= found
    return chosen


def _marked(mesh: MeshData, marker: Marker) -> Bools:
    """Tell for each boundary facet whether a marker is true at all of its vertices."""
    facets = mesh.facets
    pieces = facets.regions.members.take(facets.boundary)
    side = facets.piece_cells[pieces.values], facets.piece_facets[pieces.values]
    nodes = bg.facet_nodes(mesh.background, *side)
    x = mesh.background.geometry.x[nodes.ravel()].T.copy()
    with collective(mesh.comm):
        answer = np.asarray(marker(x)) if nodes.size else np.zeros(0, dtype=bool)
        if answer.dtype != bool or answer.shape not in ((), (nodes.size,)):
            raise ValueError(
                f"where: {describe([marker])} must return one boolean per point, shape "
                f"({nodes.size},), not {answer.dtype} of shape {answer.shape}."
            )
        whole = np.broadcast_to(answer, nodes.size).reshape(nodes.shape).all(axis=1)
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
    """Return the mesh's marks, with each marker as a tag on the facets that it selects.

    A refinement inherits them. It must not ask the markers again: one that is true on a circle
    is false between the vertices.
    """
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
