"""Measures of the shapes of cells, in the metric of the conductivity. Units do not affect them."""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.vem.stack import principal_fluxes
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, classify, dot, lengths
from dolfinx_stvem.util.parallel import first_index


def aspect_ratios(space: Discretisation, medium: Medium) -> Floats:
    """Return the ratio of the longest to the shortest axis of each cell, in the metric ``κ⁻¹``."""
    slopes = space.basis.slopes
    rates = np.linalg.eigvalsh(transposed(slopes) @ medium.conductivity.means @ slopes)
    return np.sqrt(rates[:, -1] / np.maximum(rates[:, 0], 1e-30 * rates[:, -1]))


def side_normals(space: Discretisation) -> Floats:
    """Return the integral of the outward normal over each side, per volume. This is collective."""
    mesh = space.mesh
    sides = mesh.facets.of_cells
    factors = mesh.facets.signs / mesh.cells.measures[sides.rows]
    return space.facet_normals.vector_areas(sides.values) * factors[:, None]


def bends(space: Discretisation, normals: Floats) -> Floats:
    """Return how many times each cell is wider than its material is thick, given its side normals.

    The thickness along a principal axis is the volume over the area that the cell covers, and the
    width is that of a box with the same variance. A box has 1, a triangle 1.6, a tetrahedron 2.3.
    """
    sides = space.mesh.facets.of_cells
    axes = np.linalg.inv(space.basis.slopes)[sides.rows]
    covered = np.abs(np.einsum("sai,si->sa", axes, normals)) / 2
    return np.sqrt(12) * sides.reduce(np.add, covered).max(axis=1)


def warps(space: Discretisation, normals: Floats) -> Floats:
    """Return how far the smooth facets of each cell leave their planes, in its thicknesses."""
    facets = space.mesh.facets
    jagged = facets.merged & (facets.regions.members.counts > 1)
    warped = np.flatnonzero(~facets.regions.flat & ~jagged)
    heights = np.zeros(len(facets.regions))
    if len(warped):
        heights[warped] = 1 / lengths(facets.regions.frames_in_space(warped).axes).max(axis=1)
    sides = facets.of_cells
    return sides.reduce(np.maximum, heights[sides.values] * lengths(normals))


class PrincipalAxes:
    """Some cells along their principal axes in the metric ``κ⁻¹``, of which the thinnest is first.

    Args:
        space: The space.
        medium: The coefficients.
        normals: The :func:`side_normals` of all cells.
        cells: The cells.
        exchanged: Whether the second axis takes the place of the thinnest.

    Attributes:
        cells: The cells.
        sides: Their sides, one cell after the other.
        rows: The position in ``cells`` of each side's cell.
        widths: The width of each cell along each axis, shape ``(n, dim)``.
        ratios: The last of each cell's widths over the first.
        conductances: The conductance across each cell, per area.
        across: The flux across each cell, in an arbitrary sense, shape ``(n, dim)``.
        normals: The components of each side's normal along the axes, shape ``(sides, dim)``.
        facing: The mean square of the cosine between each side's normal and the thinnest axis.
        alignment: The mean of that cosine over its root mean square. It is 1 or -1 on a flat side,
            and near 0 on a jagged one that faces both ways.
    """

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        normals: Floats,
        cells: Ints,
        exchanged: bool = False,
    ) -> None:
        self._arguments = space, medium, normals, cells
        mesh = space.mesh
        self.cells = cells
        self.sides = mesh.facets.sides_around(cells)
        self._facets = facets = mesh.facets.of_cells.take(cells)
        self.rows = rows = facets.rows
        rates, fluxes = principal_fluxes(
            space.basis.slopes[cells], medium.conductivity.means[cells]
        )
        if exchanged:
            rates, fluxes = rates[:, [1, 0, 2]], fluxes[..., [1, 0, 2]]
        self.widths = np.sqrt(12 / rates)
        self.ratios = self.widths[:, -1] / self.widths[:, 0]
        self.across = fluxes[..., 0]
        self.conductances = lengths(self.across) / self.widths[:, 0]
        self.normals = np.einsum("si,sia->sa", normals[self.sides], fluxes[rows])
        squares = ((space.facet_normals.roots(facets.values) @ fluxes[rows]) ** 2).sum(axis=1)
        self.facing = squares[:, 0] / squares.sum(axis=1)
        areas = space.facet_normals.areas[facets.values] / mesh.cells.measures[cells[rows]]
        self.alignment = self.normals[:, 0] / np.maximum(areas * np.sqrt(squares[:, 0]), 1e-300)
        numbers = first_index(mesh.comm, mesh.num_cells) + np.arange(mesh.num_cells)
        pairs = mesh.facets.on_both_sides(numbers)[facets.values]
        self._inner = pairs[:, 0] != pairs[:, 1]
        self._neighbours = classify(rows, pairs.sum(axis=1))[1]
        offsets = mesh.facets.regions.centroids[facets.values] - mesh.cells.centroids[cells[rows]]
        self._offsets = np.einsum("sai,si->sa", np.linalg.inv(fluxes)[rows], offsets)

    def exchanged(self) -> "PrincipalAxes":
        """Return the same cells in 3D with the first two axes exchanged. This is collective."""
        return PrincipalAxes(*self._arguments, exchanged=True)

    def sum(self, values: Floats) -> Floats:
        """Add up the values of each cell's sides."""
        return self._facets.reduce(np.add, values)

    def stagger(self, weights: Floats) -> Floats:
        """Return about how many thicknesses lie between the neighbours of each cell, along it.

        Its square compares two energies of linear functions: that of tying their means on the
        borders with all neighbours to one value, and the true one. It is about 1 in an extruded
        mesh. For staggered cells it grows with the aspect ratio.

        Args:
            weights: The share of the conductivity along each axis with which facets are tied.
        """
        extents = lengths(self.normals * self.widths[self.rows])
        ties = dot(self.normals**2, weights[self.rows]) / np.maximum(extents, 1e-300) * self._inner
        borders = _weighted_means(self._neighbours, ties, self._offsets)
        offsets = (
            borders[self._neighbours] - _weighted_means(self.rows, ties, self._offsets)[self.rows]
        )
        return np.sqrt(self.sum(ties * dot(offsets, offsets)))


def _weighted_means(groups: Ints, weights: Floats, points: Floats) -> Floats:
    """Average the points of each group. One without weight gets the origin."""
    sums = np.column_stack([np.bincount(groups, weights * column) for column in points.T])
    return sums / np.maximum(np.bincount(groups, weights), 1e-300)[:, None]
