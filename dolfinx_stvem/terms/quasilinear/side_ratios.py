"""How much better a cell would conduct at the temperatures of its sides than at its own.

A law is read at the nodes of a cell, which stay cold while only a side is hot. If the cold material
hardly conducts, a front would then halt at each cell. So the stabilisation, which passes the heat
of the sides to the nodes, is multiplied by the mean of these ratios. For a smooth temperature that
mean is about 1.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.sampled_law import LawOnSlab
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, in_3d


class _Centroids(NamedTuple):
    """Points at which only callables are read."""

    x: Floats
    point_pieces: Ints = NO_INDICES
    normals: Floats = np.zeros((0, 3))


class SideRatios:
    """The ratios of ``n·κn`` on some cells, for the mean temperatures of a slab.

    The law is read at each cell's centroid and at the slab's end. Making this is collective, and so
    are :meth:`means` and :meth:`slopes`.
    """

    def __init__(self, space: Discretisation, law: LawOnSlab, cells: Ints, rows: int) -> None:
        self._space = space
        self._law = law
        mesh, moments, basis = space.mesh, space.moments, space.facet_basis
        of_cells = mesh.facets.of_cells
        sides = mesh.facets.sides_around(cells)
        sides = sides[basis.areas[of_cells.values[sides]] > 0]
        facets, self._cells = of_cells.values[sides], of_cells.rows[sides]
        areas = basis.areas[facets]
        self._shares = areas / np.bincount(self._cells, areas)[self._cells]
        normals = (
            space.facet_normals.vector_areas(facets).T if rows > 1 else np.ones((1, len(sides)))
        )
        self._projectors = (normals[:, None] * normals).reshape(rows**2, 1, -1)

        unknowns = moments.of_sides(sides)
        table = moments.table[moments.rows[unknowns.values]]
        is_mean = (table.time == 0) & (table.space == 0)
        #: The means of the time-like facets: their unknowns, their sides and their durations.
        self._dofs, self._sides = unknowns.values[is_mean], unknowns.rows[is_mean]
        self._durations = (table.end - table.start)[is_mean]
        self._behind = (mesh.facets.signs[sides] < 0)[self._sides] * 1

        x = in_3d(mesh.cells.centroids[self._cells]).T
        x.flags.writeable = False
        last = law.groups[-1]
        sites = Sites(mesh, _Centroids(x), on_facets=False)
        self._group = last._replace(sites=sites, times=last.times[-1:] * 2)

    def means(self, u: SlabVector) -> Floats:
        """Return the mean ratio of each cell of the mesh, which is 0 outside these cells."""
        components = self._law.components(self._group, self._temperatures(u), strict=False)
        at_sides, own = self._along_normals(components)
        with np.errstate(all="ignore"):  # a side without a valid value counts as the cell does
            ratios = np.where(at_sides * own > 0, at_sides / own, 1)
        return self._over_sides(self._shares * ratios)

    def slopes(self, u: SlabVector) -> Floats:
        """Differentiate the :meth:`means` by the temperatures of each side and of its cell."""
        temperatures = self._temperatures(u)
        components = self._law.components(self._group, temperatures, strict=False)
        at_sides, own = values = self._along_normals(components)
        rises = self._law.component_slopes(self._group, temperatures, components)
        with np.errstate(all="ignore"):
            slopes = self._along_normals(rises) / values * [[1], [-1]] * at_sides / own
            return self._shares * np.where(at_sides * own > 0, slopes, 0)

    def apply(self, slopes: Floats, change: SlabVector) -> Floats:
        """Return what a change of the temperature does to the :meth:`means`."""
        return self._over_sides((slopes * self._temperatures(change)).sum(axis=0))

    def add_transpose(self, slopes: Floats, weights: Floats, total: SlabVector) -> None:
        """Add the product of the transpose of :meth:`apply` with a weight for each cell."""
        space = self._space
        of_sides, of_cells = slopes * weights[self._cells]
        np.add.at(total.facets, self._index(total), self._durations * of_sides[self._sides])
        total.cells[:, 0, 0] += (self._over_sides(of_cells) / space.substeps)[space.element_cells]

    def _temperatures(self, u: SlabVector) -> Floats:
        """Return two rows: the mean of each side, and that of its cell."""
        space = self._space
        pieces = self._durations * u.facets[self._index(u)]
        sums = np.bincount(space.element_cells, u.cells[:, 0, 0], space.mesh.num_cells)
        at_sides = np.bincount(self._sides, pieces, len(self._cells))
        return np.array([at_sides, (sums / space.substeps)[self._cells]])

    def _index(self, u: SlabVector) -> tuple[Ints, ...]:
        """Pick the means out of facet moments, which may have a row for either side."""
        return (self._dofs,) if u.facets.ndim == 1 else (self._behind, self._dofs)

    def _along_normals(self, components: Floats) -> Floats:
        """Return ``n·κn``, or NaN where it is not finite."""
        values = (self._projectors * components).sum(axis=0)
        return np.where(np.isfinite(values), values, np.nan)

    def _over_sides(self, values: Floats) -> Floats:
        return np.bincount(self._cells, values, self._space.mesh.num_cells) * 1.0
