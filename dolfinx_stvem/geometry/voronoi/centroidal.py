"""The steps towards a centroidal Voronoi mesh of a box, for some of its seeds."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.spatial import cKDTree

from dolfinx_stvem.geometry.listed.description import Description, Touching
from dolfinx_stvem.geometry.listed.loops import edges
from dolfinx_stvem.geometry.voronoi.diagram import VoronoiDiagram
from dolfinx_stvem.kernels import voronoi
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged
from dolfinx_stvem.util.checks import whole_number

_WALL_NAMES = ("left", "right", "bottom", "top", "back", "front")

#: Lloyd's iteration can converge to a grid, where too many cells meet at a vertex. Moving the
#: seeds at random by this fraction of a cell keeps them in general position.
_JITTER = 1e-5

#: One process draws and sorts all seeds, which takes about 100 bytes for each.
_MAX_CELLS = 10**7


class Seeds(NamedTuple):
    """Some seeds whose cells are wanted, among their neighbours.

    Attributes:
        numbers: The numbers of all these seeds, sorted.
        x: Their coordinates.
        own: The indices of the seeds whose cells are wanted, sorted.
    """

    numbers: Ints
    x: Floats
    own: Ints


class Cells(NamedTuple):
    """Some Voronoi cells.

    Attributes:
        description: The cells, whose points have no numbers yet.
        sites: The seeds and walls that meet at each point, by their numbers in the whole mesh.
    """

    description: Description
    sites: Ints


class VoronoiBox:
    """A box that is to be divided into the Voronoi cells of random points, its seeds.

    The seeds lie in a scaled copy of the box around the origin.

    Args:
        num_cells: The number of cells.
        dim: 1, 2 or 3.
        box: The lowest and the highest corner, or None for the unit box.
        lloyd: How often to move each point to the centroid of its cell, which evens the cells out.
        seed: The seed of the random numbers.

    Attributes:
        half: Half the sides of the scaled box, the longest of them 1.
        spacing: The usual distance between two neighbouring seeds.

    Raises:
        ValueError: If an argument is not valid.
    """

    def __init__(
        self, num_cells: int, dim: int, box: npt.ArrayLike | None, lloyd: int, seed: int
    ) -> None:
        whole_number("num_cells", num_cells, 1, _MAX_CELLS, ValueError)
        whole_number("lloyd", lloyd, 0, wrong_type=ValueError)
        whole_number("seed", seed, 0, wrong_type=ValueError)
        whole_number("dim", dim, 1, 3, ValueError)
        self.num_cells, self.dim, self.lloyd = int(num_cells), int(dim), int(lloyd)
        self._seed = seed
        self._corners = _corners(box, dim)
        sides = self._corners[1] - self._corners[0]
        self.half = sides / sides.max()
        self.spacing = voronoi.spacing(2 * self.half, num_cells)

    def random_seeds(self) -> Floats:
        """Draw all seeds, in an order that gives neighbours close numbers."""
        x = self._random(0, self.num_cells)
        return x[cKDTree(x).indices]

    def jitter(self, iteration: int, start: int, stop: int) -> Floats:
        """Return the small random steps that a range of seeds takes after one iteration."""
        size = _JITTER * self.num_cells ** (-1 / self.dim)
        return size * self._random((iteration + 1) * self.num_cells + start, stop - start)

    def centroids(self, seeds: Seeds) -> tuple[Floats, Floats]:
        """Return the centroids of the wanted cells, and their radii around their seeds."""
        if compiled := voronoi.centroids(seeds.x, self.half, seeds.own):
            return compiled
        diagram = VoronoiDiagram(seeds.x, self.half)
        return diagram.centroids()[seeds.own], diagram.radii()[seeds.own]

    def cells(self, seeds: Seeds) -> tuple[Cells, Floats]:
        """Return the wanted cells, and their radii around their seeds."""
        diagram = VoronoiDiagram(seeds.x, self.half)
        loops, cell_offsets, walls = (_polygons if self.dim == 2 else _polyhedra)(diagram, seeds)
        used = np.bincount(loops.values, minlength=len(diagram.sites)) > 0
        indices = np.cumsum(used) - 1
        loops, *walls = (Ragged(indices[rows.values], rows.offsets) for rows in (loops, *walls))
        numbers = np.append(seeds.numbers, self.num_cells + np.arange(2 * self.dim))
        description = self._described(
            diagram.vertices()[used], loops, cell_offsets, walls, seeds.numbers[seeds.own]
        )
        return Cells(description, numbers[diagram.sites[used]]), diagram.radii()[seeds.own]

    def intervals(self) -> Description:
        """Describe the whole mesh in one dimension."""
        seeds = np.sort(self._random(0, self.num_cells)[:, 0])
        for _ in range(self.lloyd + 1):
            x = np.r_[-1, (seeds[:-1] + seeds[1:]) / 2, 1]
            seeds = (x[:-1] + x[1:]) / 2
        cells = np.arange(self.num_cells)
        loops = Ragged.from_matrix(cells[:, None] + np.arange(2))
        walls = [Ragged.from_counts([end], [1]) for end in (0, self.num_cells)]
        return self._described(x[:, None], loops, np.arange(self.num_cells + 1), walls, cells)

    def _random(self, skipped: int, count: int) -> Floats:
        """Return a part of the one sequence of random points in the box."""
        bits = np.random.PCG64(self._seed)
        bits.advance(skipped * self.dim)
        return self.half * np.random.Generator(bits).uniform(-1, 1, (count, self.dim))

    def _described(
        self, x: Floats, loops: Ragged, cell_offsets: Ints, walls: list[Ragged], numbers: Ints
    ) -> Description:
        """Put some cells into the user's box, and tag its walls."""
        low, high = self._corners
        points = np.clip(low + (x + self.half) * ((high - low).max() / 2), low, high)
        for wall, facets in enumerate(walls):
            axis, end = divmod(wall, 2)
            points[facets.values, axis] = self._corners[end, axis]
        return Description(
            points,
            loops,
            cell_offsets,
            facet_groups=dict(enumerate(walls, start=1)),
            facet_names={name: tag for tag, name in enumerate(_WALL_NAMES[: len(walls)], start=1)},
            touching=Touching.AS_LISTED,
            cell_numbers=numbers,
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


def _polygons(diagram: VoronoiDiagram, seeds: Seeds) -> tuple[Ragged, Ints, list[Ragged]]:
    """Return the loops of the wanted cells, the first loop of each, and the edges on each wall."""
    loops = diagram.loops()[0].take(seeds.own)
    pairs = np.column_stack(edges(loops))
    walls = []
    for wall in range(4):
        on_wall = (diagram.sites == len(seeds.x) + wall).any(axis=1)
        walls.append(Ragged.from_matrix(pairs[on_wall[pairs].all(axis=1)]))
    return loops, np.arange(len(loops) + 1), walls


def _polyhedra(diagram: VoronoiDiagram, seeds: Seeds) -> tuple[Ragged, Ints, list[Ragged]]:
    """Return the loops of the wanted cells, the first loop of each, and the faces on each wall."""
    faces, sites = diagram.loops()
    listings = Ragged.from_rows(sites.ravel()).take(seeds.own)
    listed = listings.values // 2
    walls = [faces.take(listed[sites[listed, 1] == len(seeds.x) + wall]) for wall in range(6)]
    return faces.take(listed), listings.offsets, walls
