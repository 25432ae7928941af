"""Centroidal Voronoi meshes of a box."""

import numpy as np
import numpy.typing as npt
from scipy.spatial import cKDTree

from dolfinx_stvem.geometry.listed.description import Description
from dolfinx_stvem.geometry.listed.loops import edges
from dolfinx_stvem.geometry.voronoi.diagram import VoronoiDiagram
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, offsets_of
from dolfinx_stvem.util.checks import whole_number

_WALL_NAMES = ("left", "right", "bottom", "top", "back", "front")

#: Lloyd's iteration can converge to a grid, where too many cells meet at a vertex. Moving the
#: seeds at random by this fraction of a cell keeps them in general position.
_JITTER = 1e-5

#: More cells would not fit the memory of the one process that makes them.
_MAX_CELLS = 10**7


def voronoi(
    num_cells: int,
    dim: int = 2,
    box: npt.ArrayLike | None = None,
    lloyd: int = 10,
    seed: int = 0,
) -> Description:
    """Divide a box into the Voronoi cells of random points.

    Args:
        num_cells: The number of cells.
        dim: 1, 2 or 3.
        box: The lowest and the highest corner. The unit box by default.
        lloyd: How often to move each point to the centroid of its cell, which evens the cells out.
        seed: The seed of the random numbers.

    Returns:
        The cells, with the facet tags 1 to ``2 * dim`` for the low and the high end of each axis,
        named left, right, bottom, top, back and front.

    Raises:
        ValueError: If an argument is not valid.
    """
    whole_number("num_cells", num_cells, 1, _MAX_CELLS, ValueError)
    whole_number("lloyd", lloyd, 0, wrong_type=ValueError)
    whole_number("seed", seed, 0, wrong_type=ValueError)
    whole_number("dim", dim, 1, 3, ValueError)
    corners = _corners(box, dim)
    sides = corners[1] - corners[0]
    half = sides / sides.max()
    rng = np.random.default_rng(seed)
    seeds = half * rng.uniform(-1, 1, (num_cells, dim))
    cell_offsets: Ints
    if dim == 1:
        x, loops, walls = _intervals(np.sort(seeds[:, 0]), lloyd)
        cell_offsets = np.arange(num_cells + 1)
    else:
        seeds = seeds[cKDTree(seeds).indices]  # neighbours get close numbers
        for _ in range(lloyd):
            seeds = VoronoiDiagram(seeds, half).centroids()
            seeds += _JITTER * num_cells ** (-1 / dim) * half * rng.uniform(-1, 1, seeds.shape)
        diagram = VoronoiDiagram(seeds, half)
        x = diagram.vertices()
        loops, cell_offsets, walls = (_polygons if dim == 2 else _polyhedra)(diagram, num_cells)
    points = np.clip(corners[0] + (x + half) * (sides.max() / 2), *corners)
    for wall, facets in enumerate(walls):
        axis, end = divmod(wall, 2)
        points[facets.values, axis] = corners[end, axis]
    return Description(
        points,
        loops,
        cell_offsets,
        facet_groups=dict(enumerate(walls, start=1)),
        facet_names={name: tag for tag, name in enumerate(_WALL_NAMES[: 2 * dim], start=1)},
    )


def _corners(box: npt.ArrayLike | None, dim: int) -> Floats:
    """Check the user's box, and return its lowest and its highest corner."""
    if box is None:
        return np.array([np.zeros(dim), np.ones(dim)])
    form = f"box must be (low corner, high corner) with dim={dim} coordinates each, not {box!r}."
    try:
        corners = np.asarray(box).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(form) from None
    if corners.shape == (2,):
        corners = corners[:, None]
    if corners.shape != (2, dim):
        raise ValueError(form)
    if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise ValueError(
            "box must be (low corner, high corner), finite and with the first below the second "
            f"along every axis, not {corners.tolist()}."
        )
    if (corners[1] - corners[0]).min() < 1e-10 * abs(corners).max():
        raise ValueError(
            f"The box {corners.tolist()} is too thin for the round-off of its coordinates. Move "
            "it closer to the origin, or leave out the thin dimension."
        )
    return corners


def _intervals(seeds: Floats, lloyd: int) -> tuple[Floats, Ragged, list[Ragged]]:
    """Return the vertices, the cells and the two ends of a mesh of ``[-1, 1]``."""
    for _ in range(lloyd + 1):
        x = np.r_[-1, (seeds[:-1] + seeds[1:]) / 2, 1]
        seeds = (x[:-1] + x[1:]) / 2
    loops = Ragged.from_matrix(np.arange(len(seeds))[:, None] + np.arange(2))
    return x[:, None], loops, [Ragged.from_counts([end], [1]) for end in (0, len(seeds))]


def _polygons(diagram: VoronoiDiagram, num_cells: int) -> tuple[Ragged, Ints, list[Ragged]]:
    """Return the loops, the first loop of each cell, and the edges on each wall."""
    loops, _ = diagram.loops()
    pairs = np.column_stack(edges(loops))
    walls = []
    for wall in range(4):
        on_wall = (diagram.sites == num_cells + wall).any(axis=1)
        walls.append(Ragged.from_matrix(pairs[on_wall[pairs].all(axis=1)]))
    return loops, np.arange(num_cells + 1), walls


def _polyhedra(diagram: VoronoiDiagram, num_cells: int) -> tuple[Ragged, Ints, list[Ragged]]:
    """Return the loops, the first loop of each cell, and the faces on each wall."""
    faces, sites = diagram.loops()
    listings = Ragged.from_rows(sites.ravel())
    offsets = offsets_of(listings.counts[:num_cells])
    walls = [faces.take(np.flatnonzero(sites[:, 1] == num_cells + wall)) for wall in range(6)]
    return faces.take(listings.values[: offsets[-1]] // 2), offsets, walls
