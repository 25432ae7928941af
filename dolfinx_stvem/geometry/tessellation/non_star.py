"""The repair of polyhedra that are not star-shaped, where some cones from the apex are inverted.

A cell that is not star-shaped gets other tetrahedra. If none are found, because its faces cut
through each other, the centres of its warped faces move until it is star-shaped, and its vertices
move only if that is not enough.
"""

import numpy as np

from dolfinx_stvem.geometry.listed.description import Description, Tessellation
from dolfinx_stvem.geometry.listed.loops import find_rows, format_point
from dolfinx_stvem.geometry.primitives.simplices import OUTWARD, facet_normals, volumes
from dolfinx_stvem.geometry.tessellation.filling import fill
from dolfinx_stvem.geometry.tessellation.untangling import untangle
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, classify, lengths, unit_vectors
from dolfinx_stvem.util.checks import warn

#: The kinds of points: inside a cell, at the centre of a face, and given.
_INNER, _CENTRE, _VERTEX = range(3)
#: The cost of moving a point of each kind.
_COSTS = np.array([1e-2, 1, 1e2])
#: How far a point of each kind may move, as a fraction of the radius of its smallest cell.
_REACHES = np.array([1, 1, 0.5])
#: The factor on the cost of moving a point on the boundary.
_BOUNDARY_FACTOR = 10
#: The least height of a cone, as a fraction of the mean height in its cell.
_LEAST_HEIGHT = 0.01
#: A face is flat if its triangles turn by less than this angle.
_FLAT = 1e-7


def fill_non_star_cells(
    mesh: Tessellation, inward: Bools, non_star: Ints, description: Description
) -> tuple[Tessellation, Ints]:
    """Cut cells that are not star-shaped into other tetrahedra.

    Args:
        mesh: Whole tetrahedra, and cones whose last vertex is the apex. It is overwritten.
        inward: Whether the base of each cone points into its cell.
        non_star: The cells that are not star-shaped.
        description: The cells as they are listed.

    Returns:
        The new mesh, and the cells that stay *tangled* because no tetrahedra were found. In their
        cones, the apex comes first and the base points outward.

    Raises:
        ValueError: If a cell with flat faces cannot be filled.
    """
    parts = {}
    for cell, start, stop in zip(
        non_star, *np.searchsorted(mesh.polytopes, [non_star, non_star + 1]), strict=True
    ):
        cones = np.arange(start, stop)
        _turn_apex_first(mesh, cones, inward[cones])
        if part := _filled(mesh, cones, len(description.points)):
            parts[cell] = part
        elif _has_flat_faces(mesh, cones):  # its shape is not in doubt
            raise _cannot_fill_error(mesh, cell, description.numbers_of_cells[cell])
    return _replace_cones(mesh, parts), np.setdiff1d(non_star, list(parts))


def _turn_apex_first(mesh: Tessellation, cones: Ints, positive: Bools) -> None:
    """Put the last vertex of some cones first, and let their bases point outward."""
    order = np.where(positive[:, None], [3, 0, 2, 1], [3, 0, 1, 2])
    for rows in (mesh.simplices, mesh.faces):
        rows[cones] = np.take_along_axis(rows[cones], order, 1)


def _filled(mesh: Tessellation, cones: Ints, num_vertices: int) -> Tessellation | None:
    """Find other tetrahedra for the cones of one cell.

    Returns:
        The tetrahedra with only the new points, which are numbered after the points of the mesh.
        None if no tetrahedra are found.
    """
    bases = mesh.simplices[cones, 1:]
    # The centres of faces are sorted by their first cones, as their indices depend on the share.
    _, first, rows = np.unique(bases.ravel(), return_index=True, return_inverse=True)
    distinct, triangles = classify(np.minimum(bases.ravel(), num_vertices), first[rows])
    given = np.append(bases.ravel()[distinct], mesh.simplices[cones[0], 0])
    triangles = triangles.reshape(-1, 3)
    filled = fill(mesh.points[given], triangles)
    if filled is None:
        return None
    points, tetrahedra = filled
    sides = Ragged.from_matrix(tetrahedra[:, OUTWARD].reshape(-1, 3))
    base = find_rows(Ragged.from_matrix(triangles), sides).reshape(-1, 4)
    faces = np.where(base >= 0, mesh.faces[cones[base], 0], -1)
    numbers = np.append(given, len(mesh.points) + np.arange(len(points) - len(given)))
    cells = mesh.polytopes[cones[:1]].repeat(len(tetrahedra))
    return Tessellation(points[len(given) :], numbers[tetrahedra], cells, faces)


def _replace_cones(mesh: Tessellation, parts: dict[int, Tessellation]) -> Tessellation:
    """Replace the cones of some cells by other tetrahedra, given for each cell."""
    kept = ~np.isin(mesh.polytopes, list(parts))
    simplices = [mesh.simplices[kept]]
    added = 0
    for part in parts.values():
        simplices.append(part.simplices + added * (part.simplices >= len(mesh.points)))
        added += len(part.points)
    cells = np.concatenate([mesh.polytopes[kept], *(part.polytopes for part in parts.values())])
    faces = np.concatenate([mesh.faces[kept], *(part.faces for part in parts.values())])
    points = np.concatenate([mesh.points, *(part.points for part in parts.values())])
    order = np.argsort(cells, kind="stable")
    joined = np.concatenate(simplices, dtype=np.int32)
    return Tessellation(points, joined[order], cells[order], faces[order], mesh.keys)


def untangled_points(patch: Tessellation, tangled: Ints, num_vertices: int) -> Floats:
    """Make some cells star-shaped by moving their points, and if need be their neighbours'.

    Args:
        patch: The tetrahedra of these cells and of two layers around them. Face 1 stands for the
            boundary of the whole mesh, and face 0 for all other faces. The patch is overwritten.
        tangled: The cells, by the numbers that ``patch.polytopes`` has.
        num_vertices: The points from this one on are centres of faces, and apexes.

    Raises:
        ValueError: If no such movement is found.
    """
    turned = patch.polytopes[patch.faces[:, 3] < 0]  # the cells that are not star-shaped
    cones = np.flatnonzero(~np.isin(patch.polytopes, turned))
    _turn_apex_first(patch, cones, volumes(patch.points[patch.simplices[cones]]) > 0)

    points, failed = _moved(patch, tangled, num_vertices)
    if len(failed):
        points, failed = _moved(patch, _with_neighbours(patch, tangled), num_vertices)
    if len(failed):
        cell = tangled[np.isin(tangled, failed).argmax()]
        raise _cannot_fill_error(patch, cell, cell)
    return points


def _has_flat_faces(mesh: Tessellation, cones: Ints) -> bool:
    """Tell whether the bases of some cones point the same way within each face."""
    normals = unit_vectors(facet_normals(mesh.points[mesh.simplices[cones, 1:]]))
    first, faces = classify(mesh.faces[cones, 0])
    return bool(lengths(normals - normals[first][faces]).max() < _FLAT)


def _cannot_fill_error(mesh: Tessellation, cell: int, number: int) -> ValueError:
    """Make the error for a cell that cannot be cut into tetrahedra."""
    where = format_point(mesh.points[mesh.simplices[mesh.polytopes == cell, 0]])
    return ValueError(
        f"Cell {number} at {where} is not star-shaped, and no tetrahedra were found that fill it: "
        "its faces may cut through each other. Split it, or mesh it with tetrahedra and group "
        "those by labels."
    )


def _points_of(mesh: Tessellation, cells: Ints) -> Bools:
    """Mark the points that belong to some cells."""
    simplices = mesh.simplices[np.isin(mesh.polytopes, cells)]
    return np.bincount(simplices.ravel(), minlength=len(mesh.points)) > 0


def _with_neighbours(mesh: Tessellation, cells: Ints) -> Ints:
    """Return the given cells, and all cells that share a point with one of them."""
    return np.unique(mesh.polytopes[_points_of(mesh, cells)[mesh.simplices].any(axis=1)])


def _moved(mesh: Tessellation, free: Ints, num_vertices: int) -> tuple[Floats, Ints]:
    """Untangle the mesh by moving the points of the ``free`` cells, and warn if a vertex moves.

    Returns:
        All points, and the cells that still have a tetrahedron inside out.
    """
    near = np.isin(mesh.polytopes, _with_neighbours(mesh, free))
    numbers, tetrahedra = np.unique(mesh.simplices[near], return_inverse=True)
    tetrahedra = tetrahedra.reshape(-1, 4)
    x = mesh.points[numbers]
    cells = np.unique(mesh.polytopes[near], return_inverse=True)[1]

    def mark(facets: Bools) -> Bools:
        return np.bincount(tetrahedra[:, OUTWARD][facets].ravel(), minlength=len(x)) > 0

    faces = mesh.faces[near]
    kinds = np.select([numbers < num_vertices, mark(faces >= 0)], [_VERTEX, _CENTRE], _INNER)
    costs = _COSTS[kinds] * np.where(mark(faces == 1), _BOUNDARY_FACTOR, 1)
    costs[~_points_of(mesh, free)[numbers] & (kinds != _INNER)] = np.inf
    least, radii = _measures(x[tetrahedra], faces, cells)
    reach = np.full(len(x), np.inf)
    np.minimum.at(reach, tetrahedra, radii[cells, None])
    moved = untangle(x, tetrahedra, least, costs, _REACHES[kinds] * reach)

    failed = mesh.polytopes[near][volumes(moved[tetrahedra]) < least / 100]
    if len(failed) == 0:
        given = kinds == _VERTEX
        _warn_of_moves(x[given], moved[given], reach[given])
    points = mesh.points.copy()
    points[numbers] = moved
    return points, failed


def _measures(x: Floats, faces: Ints, cells: Ints) -> tuple[Floats, Floats]:
    """Return the volume that each tetrahedron shall have, and the radius of each cell."""
    sizes = volumes(x)
    areas = lengths(facet_normals(x[:, OUTWARD].reshape(-1, 3, 3))).reshape(-1, 4)
    surfaces = np.bincount(cells, (areas * (faces >= 0)).sum(axis=1))
    bases = np.maximum(areas[:, 0], 1e-12 * surfaces[cells])
    least = _LEAST_HEIGHT * bases * (np.bincount(cells, sizes) / surfaces)[cells]
    is_valid = (np.bincount(cells, sizes <= 1e-3 * least) == 0)[cells]
    return np.where(is_valid, np.minimum(least, sizes), least), np.sqrt(surfaces / (8 * np.pi))


def _warn_of_moves(before: Floats, after: Floats, radii: Floats) -> None:
    shares = lengths(after - before) / (2 * radii)
    if shares.any():
        warn(
            f"Moved {np.count_nonzero(shares)} node(s) by up to {100 * shares.max():.2g}% of a "
            f"cell's size, at {format_point(before[shares.argmax()])}, since no tetrahedra were "
            "found that fill the cells as they are. Their faces may cut through each other."
        )
