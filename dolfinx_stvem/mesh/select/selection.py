"""The facets and the cells that a user's ``where`` selects."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.tags import as_tag, check_dimension
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, in_3d
from dolfinx_stvem.util.checks import reraise_user_error
from dolfinx_stvem.util.parallel import collective, distinct, on_any_rank

Marker = Callable[[Floats], Any]
Selector = int | str | Marker
Where = Selector | Sequence[Selector] | None
CellTags = int | str | Sequence[int | str] | None

_COLLECTIONS = list, tuple, set, range, np.ndarray

_ON_THE_BOUNDARY = (
    "Its facets lie on the boundary. Parts that touch must share their facets, as they do after "
    "occ.fragment in Gmsh."
)


@dataclass(frozen=True)
class InnerMarker:
    """A marker of inner facets. Refined meshes inherit it separately from a boundary marker."""

    marker: Marker

    def __call__(self, x: Floats) -> Any:
        return self.marker(x)


def selectors(where: Where, name: str = "where") -> tuple[Selector, ...] | None:
    """Return ``where`` as a tuple of tags, names and markers."""
    if where is None:
        return None
    items = _listed(name, where)
    for item in items:
        if not (_is_tag(item) or callable(item)):
            raise TypeError(
                f"{name} must be a facet tag, a name, a marker function of x, a list of them or "
                f"None, not {item!r}."
            )
    return items


def cell_tags(name: str, tags: CellTags) -> tuple[int | str, ...] | None:
    """Return the argument ``name`` as a tuple of cell tags and names."""
    if tags is None:
        return None
    items = _listed(name, tags)
    for tag in items:
        if not _is_tag(tag):
            raise TypeError(
                f"{name} must be a cell tag, a name or a list of them, not {tag!r:.80}. Pass the "
                "cell_tags of the region when you make the polytopal mesh."
            )
    return items


def inside(item: Selector) -> Selector:
    """Return a selector that refers to inner facets. Tags and names stay as they are."""
    return InnerMarker(item) if callable(item) else item


def describe(where: Iterable[Selector]) -> str:
    """Name selectors as a user would recognise them."""
    items = (item.marker if isinstance(item, InnerMarker) else item for item in where)
    return ", ".join(
        f"the marker {getattr(item, '__name__', item)}" if callable(item) else repr(item)
        for item in items
    )


def list_tags(mesh: MeshData, inner: bool = False) -> str:
    """List the tags on the boundary, or on inner facets, for a message. This is collective."""
    facets = mesh.facets
    codes = distinct(mesh.comm, facets.codes[facets.inner if inner else facets.boundary])
    place = "inner facets" if inner else "the boundary"
    return f"The tags on {place} are: {mesh.marks.facet_tags.describe(codes)}."


def selection_mask(mesh: MeshData, item: Selector, facets: Ints, name: str = "where") -> Bools:
    """Tell which of the given facets a tag, a name or a marker selects. This is collective."""
    check_dimension(name, item, mesh.dim - 1)
    known = mesh.marks.facet_tags.having(item)
    if callable(item) and not known.any():
        return _marked(mesh, item, facets)
    return known[mesh.facets.codes[facets]]


def select(mesh: MeshData, where: Iterable[Selector], inner: bool = False) -> Ints:
    """Return this rank's boundary facets, or its inner ones, that ``where`` selects.

    Raises:
        ValueError: If a tag, name or marker selects none on any rank.
    """
    facets = mesh.facets.inner if inner else mesh.facets.boundary
    chosen = np.zeros(len(facets), dtype=bool)
    for item in where:
        found = selection_mask(mesh, item, facets)
        if not on_any_rank(mesh.comm, found):
            raise empty_selection_error(mesh, item, inner, "Pass inner=True for a condition there.")
        chosen |= found
    return facets[chosen]


def empty_selection_error(
    mesh: MeshData, item: Selector, inner: bool, if_inside: str
) -> ValueError:
    """Make the error for a selector that finds no boundary or inner facet. This is collective.

    Args:
        mesh: The mesh.
        item: The selector.
        inner: Whether inner facets were looked for.
        if_inside: The hint if boundary facets were looked for, but the selector finds inner ones.
    """
    tags = mesh.marks.facet_tags
    others = mesh.facets.boundary if inner else mesh.facets.inner
    if callable(item):
        elsewhere = evaluate_marker(mesh, item, _corners(mesh, others)).all(axis=1)
    else:
        elsewhere = tags.having(item)[
            mesh.facets.codes[others] if inner else mesh.marks.facet_codes
        ]

    why = "A marker must be true at all vertices of a facet. " if callable(item) else ""
    if on_any_rank(mesh.comm, elsewhere):
        why += _ON_THE_BOUNDARY if inner else f"Its facets lie inside the domain. {if_inside}"
    elif callable(item):
        why += "The facets must follow the line or the sheet." if inner else ""
    elif isinstance(item, str) and not tags.names:
        why = (
            "They have no names, since DOLFINx's MeshTags hold none. Pass the whole MeshData of "
            "model_to_mesh to from_dolfinx, or use its physical_groups[name]."
        )
    elif len(tags.sets) == 1:
        why = "Pass the facet_tags when you make the polytopal mesh."
    return ValueError(
        f"where: {describe([item])} selects no {'inner' if inner else 'boundary'} facet. "
        f"{list_tags(mesh, inner)} {why}".strip()
    )


def select_cells(mesh: MeshData, name: str, tags: CellTags, hint: str = "") -> Bools:
    """Tell which cells have one of some tags, where None selects all. This is collective.

    The ``hint`` ends the message about a tag that no cell has.
    """
    if tags is None:
        return np.ones(mesh.num_cells, dtype=bool)
    chosen = np.zeros(mesh.num_cells, dtype=bool)
    for tag in cell_tags(name, tags) or ():
        check_dimension(name, tag, mesh.dim)
        found = mesh.marks.cell_tags.having(tag)[mesh.codes]
        if not on_any_rank(mesh.comm, found):
            present = mesh.marks.cell_tags.describe(distinct(mesh.comm, mesh.codes))
            raise ValueError(
                f"{name} names {tag!r}, which no cell has. The cell tags of the mesh are: "
                f"{present}. {hint}".strip()
            )
        chosen |= found
    return chosen


def evaluate_marker(mesh: MeshData, marker: Marker, points: Floats) -> Bools:
    """Evaluate a marker at points ``(..., dim)``, and check its result. This is collective."""
    mesh.check_unmoved()
    x = mesh.marks.lifted(in_3d(points.reshape(-1, mesh.dim)).T)
    x = x.astype(mesh.support.precision, order="C")
    count = x.shape[1]
    with collective(mesh.comm):
        try:
            answer = np.asarray(marker(x)) if count else np.zeros(0, dtype=bool)
        except Exception as error:
            reraise_user_error(f"where: {describe([marker])}", error)
        if answer.dtype != bool or answer.shape not in ((), (count,)):
            raise ValueError(
                f"where: {describe([marker])} must return one boolean per point, shape "
                f"({count},), not {answer.dtype} of shape {answer.shape}."
            )
    return np.broadcast_to(answer, count).reshape(points.shape[:-1])


def with_markers(mesh: MeshData, markers: Iterable[Marker]) -> bg.Marks:
    """Return the mesh's marks, with each marker as a tag on the facets that it selects."""
    marks = mesh.marks
    for marker in markers:
        if not marks.facet_tags.having(marker).any():
            facets = select(mesh, [marker], isinstance(marker, InnerMarker))
            marks = with_tag(mesh, marks, marker, facets)
    return marks


def with_tag(mesh: MeshData, marks: bg.Marks, tag: Hashable, facets: Ints) -> bg.Marks:
    """Add a tag on some facets, of which there may be none, to the marks of a mesh's pieces."""
    side = mesh.piece_facet_mask_both_sides(facets)
    old = distinct(mesh.comm, marks.facet_codes[side]) or [0]
    sets = marks.facet_tags.sets
    codes = marks.facet_codes.astype(np.int64)
    codes[side] = len(sets) + np.searchsorted(old, codes[side])
    tags = replace(marks.facet_tags, sets=(*sets, *(sets[code] | {tag} for code in old)))
    return replace(marks, facet_codes=codes, facet_tags=tags)


def _listed(name: str, given: Any) -> tuple[Any, ...]:
    given = as_tag(given)
    items = tuple(map(as_tag, given)) if isinstance(given, _COLLECTIONS) else (given,)
    if not items:
        raise ValueError(f"{name} is an empty list: name at least one tag, or pass None.")
    return items


def _is_tag(item: Any) -> bool:
    return isinstance(item, int | str) and not isinstance(item, bool)


def _corners(mesh: MeshData, facets: Ints) -> Floats:
    """Return the corners of the pieces of some facets."""
    regions = mesh.facets.regions
    return regions.pieces.corners_of(regions.members.take(facets).values)


def _marked(mesh: MeshData, marker: Marker, facets: Ints) -> Bools:
    """Tell for some facets whether a marker is true at all of their vertices."""
    regions = mesh.facets.regions
    pieces = regions.members.take(facets)
    whole = evaluate_marker(mesh, marker, _corners(mesh, facets)).all(axis=1)
    hits = np.bincount(pieces.rows, whole, len(pieces))
    partial = (hits > 0) & (hits < pieces.counts) & mesh.facets.merged[facets]
    with collective(mesh.comm):
        if partial.any():
            place = regions.centroids[facets[np.argmax(partial)]]
            raise ValueError(
                f"where: {describe([marker])} covers only a part of the merged facet at {place}. "
                "Tag that part, and pass the facet_tags when you make the polytopal mesh. With "
                "simulate, it is enough to list a quantity with this marker in the accuracy."
            )
    return hits == pieces.counts
