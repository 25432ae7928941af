"""Turn a user's ``where`` into boundary facets."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_stvem.geometry.simplices import facet_vertices
from dolfinx_stvem.mesh import background as bg
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import collective, distinct, reduce

Marker = Callable[[Floats], Any]
Selector = int | str | Marker
Where = Selector | Sequence[Selector] | None


def selectors(where: Where) -> tuple[Selector, ...] | None:
    """``where`` as a tuple of tags, names and markers."""
    if where is None:
        return None
    items: Any = (
        list(where) if isinstance(where, list | tuple | set | range | np.ndarray) else [where]
    )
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
    """Selectors as a user would recognise them."""
    return ", ".join(
        f"the marker {getattr(item, '__name__', item)}" if callable(item) else repr(item)
        for item in where
    )


def select(mesh: PolytopalMesh, where: Where) -> Bools:
    """Which of this rank's boundary facets ``where`` selects; None selects all.

    Raises:
        ValueError: If a tag, name or marker selects no boundary facet on any rank.
    """
    facets = mesh._facets
    tags = mesh._marks.facet_tags
    items = selectors(where)
    chosen = np.full(len(facets.boundary), items is None)
    for item in items or ():
        known = tags.having(item)
        inner = 0
        if callable(item) and not known.any():
            found = _marked(mesh, item)
        else:
            found = known[facets.codes[facets.boundary]]
            inner = int(known[facets.codes].sum() - found.sum())
        outside, inside = reduce(mesh.comm, [int(found.sum()), inner])
        if outside == 0:
            existing = tags.describe(distinct(mesh.comm, facets.codes[facets.boundary]))
            raise ValueError(
                f"where: {describe([item])} selects no boundary facet. The tags on the boundary "
                f"are: {existing}. A marker must be true at all vertices of a facet."
            )
        if inside > 0:
            warnings.warn(
                f"where: {describe([item])} also has facets inside the domain; they are left out.",
                stacklevel=2,
            )
        chosen |= found
    return chosen


def _marked(mesh: PolytopalMesh, marker: Marker) -> Bools:
    facets = mesh._facets
    background = mesh.background
    pieces = facets.regions.pieces.take(facets.boundary)
    vertices = facet_vertices(bg.cell_name(background))[facets.piece_facets[pieces.values]]
    nodes = bg.cell_nodes(background)[facets.piece_cells[pieces.values, None], vertices]
    x = background.geometry.x[nodes.ravel()].T.copy()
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


def with_markers(mesh: PolytopalMesh, markers: Iterable[Marker]) -> bg.Marks:
    """The mesh's marks, with each marker as a tag on the facets that it selects.

    A refinement inherits them. It must not ask the markers again: one that is true on a circle
    is false between the vertices.
    """
    facets = mesh._facets
    marks = mesh._marks
    for marker in markers:
        if marks.facet_tags.having(marker).any():
            continue
        pieces = facets.regions.pieces.take(facets.boundary[select(mesh, marker)]).values
        side = facets.piece_cells[pieces], facets.piece_facets[pieces]
        old = distinct(mesh.comm, marks.facet_codes[side])
        sets = marks.facet_tags.sets
        codes = marks.facet_codes.copy()
        codes[side] = len(sets) + np.searchsorted(old, codes[side])
        added: list[frozenset[Hashable]] = [sets[code] | {marker} for code in old]
        tags = replace(marks.facet_tags, sets=(*sets, *added))
        marks = replace(marks, facet_codes=codes, facet_tags=tags)
    return marks
