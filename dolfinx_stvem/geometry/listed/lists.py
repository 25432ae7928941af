"""The conversion of a user's lists of points and cells into a :class:`Description`."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.geometry.listed.description import POLYTOPES, Description
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, groups, offsets_of

_CELL_FORMS = (
    "Each cell must be a pair of vertex indices (1D), a loop of vertex indices (2D) or a list "
    "of such loops, one per face (3D), and all cells must be of the same kind."
)


def describe(
    points: npt.ArrayLike,
    cells: Sequence[Any] | Array,
    cell_tags: npt.ArrayLike | None = None,
) -> Description:
    """Check and convert the arguments of ``create_polytopal``.

    Args:
        points: The coordinates, shape ``(n,)``, ``(n, 1)``, ``(n, 2)`` or ``(n, 3)``.
        cells: For each cell a vertex pair, a vertex loop or a list of faces.
        cell_tags: One integer per cell.

    Raises:
        ValueError: If an argument has the wrong shape or type, or an index is out of range.
    """
    loops, cell_offsets, dim = _convert_cells(cells)
    coordinates = _coordinates(points)
    _check_indices(loops, cell_offsets, len(coordinates))
    cell_groups = {} if cell_tags is None else _cell_groups(cell_tags, len(cell_offsets) - 1)
    return Description(flatten_points(coordinates, dim, [loops]), loops, cell_offsets, cell_groups)


def flatten_points(x: Floats, dim: int, vertex_lists: list[Ragged]) -> Floats:
    """Drop constant coordinates, the last ones first, until ``dim`` are left.

    Args:
        x: The points, with one to three finite coordinates each.
        dim: The dimension of the cells.
        vertex_lists: The vertices of the cells and facets. Other points need not lie in the plane
            of the cells.

    Raises:
        ValueError: If the points do not have ``dim`` coordinates that vary.
    """
    kind = POLYTOPES[dim]
    if x.shape[1] < dim:
        raise ValueError(
            f"The cells are {kind}, so each point needs {dim} coordinates, not {x.shape[1]}."
        )
    if x.shape[1] == dim:
        return np.ascontiguousarray(x)
    used = x[np.flatnonzero(np.bincount(Ragged.concatenate(vertex_lists).values))]
    spread = np.ptp(used, axis=0)
    round_off = 8 * np.spacing(abs(used).max(axis=0))
    constant = np.flatnonzero(spread <= 1e-10 * spread.max() + round_off)
    extra_dims = x.shape[1] - dim
    if len(constant) < extra_dims:
        extents = " by ".join(f"{extent:.3g}" for extent in spread)
        hint = {
            1: "Give one coordinate per point, such as the arc length.",
            2: "Surfaces in space are not supported: rotate a flat one into a plane of constant "
            "z, and give a polyhedron as a list of its faces.",
        }[dim]
        raise ValueError(
            f"The cells are {kind}, but the mesh is not flat along the axes: its points span "
            f"{extents}. {hint}"
        )
    return np.ascontiguousarray(np.delete(x, constant[-extra_dims:], axis=1))


def _check_indices(loops: Ragged, cell_offsets: Ints, num_points: int) -> None:
    """Raise a ValueError that names the first cell with a vertex that does not exist."""
    wrong = np.flatnonzero((loops.values < 0) | (loops.values >= num_points))
    if len(wrong):
        cell = np.searchsorted(cell_offsets, loops.rows[wrong[0]], side="right") - 1
        raise ValueError(
            f"Cell {cell} lists vertex {loops.values[wrong[0]]}, which is out of range: there "
            f"are {num_points} points, and indices count from 0."
        )


def _coordinates(points: npt.ArrayLike) -> Floats:
    """Return finite coordinates in double precision, with one to three columns."""
    try:
        x = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError("The points must be real numbers, equally many for each point.") from None
    if x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or not 1 <= x.shape[1] <= 3:
        raise ValueError(
            f"The points must have shape (n,), (n, 1), (n, 2) or (n, 3), not {x.shape}: "
            "give one row per point."
        )
    wrong = np.flatnonzero(~np.isfinite(x).all(axis=1))
    if len(wrong):
        raise ValueError(f"Point {wrong[0]} is not finite: {x[wrong[0]].tolist()}.")
    return x


def _convert_cells(cells: Any) -> tuple[Ragged, Ints, int]:
    """Return the loops, the first loop of each cell, and the dimension."""
    try:
        if not isinstance(cells, np.ndarray):
            cells = list(cells)
        values, counts = _unnest(cells)
        polyhedra = len(values) > 0 and hasattr(values[0], "__len__")
        cell_offsets = offsets_of(counts) if polyhedra else np.arange(len(counts) + 1)
        if polyhedra:
            values, counts = _unnest(values)
        indices = np.asarray(values)
    except (TypeError, ValueError):
        raise ValueError(_CELL_FORMS) from None
    if len(indices) == 0:
        raise ValueError("The mesh has no cells: give at least one, with its vertices.")
    if indices.ndim != 1:
        raise ValueError(_CELL_FORMS)
    dim = 3 if polyhedra else 1 if counts.max() <= 2 else 2
    return Ragged.from_counts(_integers(indices, "Vertex indices"), counts), cell_offsets, dim


def _unnest(rows: Any) -> tuple[Any, Ints]:
    """Return the items of all rows, and the length of each row."""
    if isinstance(rows, np.ndarray) and rows.ndim > 1:
        items = rows.reshape(rows.shape[0] * rows.shape[1], *rows.shape[2:])
        items = items.tolist() if items.dtype == object else items
        return items, np.full(len(rows), rows.shape[1])
    return list(chain.from_iterable(rows)), np.array([len(row) for row in rows], dtype=np.int64)


def _integers(values: Array, what: str) -> Ints:
    """Convert whole numbers to integers, also if they are stored as floats."""
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{what} must be integers, not of type {values.dtype}.")
    if values.dtype.kind == "f":
        wrong = (values != np.round(values)) | (abs(values) > np.float64(2**53))
        if wrong.any():
            raise ValueError(f"{what} must be integers, but one is {values[wrong][0]}.")
    return values.astype(np.int64)


def _cell_groups(cell_tags: npt.ArrayLike, num_cells: int) -> dict[int, Ints]:
    """Return the cells of each tag, from one tag for each cell."""
    tags = _integers(np.asarray(cell_tags), "cell_tags")
    if tags.shape != (num_cells,):
        raise ValueError(
            f"cell_tags must hold one integer per cell, shape ({num_cells},), not {tags.shape}."
        )
    return {int(tags[cells[0]]): cells for cells in groups(tags)}
