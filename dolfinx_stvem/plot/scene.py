"""The data that a picture of a mesh or of a field shows, gathered on rank 0."""

from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dolfinx_stvem.geometry.primitives.simplices import facet_normals
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot import shapes
from dolfinx_stvem.plot.averaging import corrections
from dolfinx_stvem.plot.colours import Scale
from dolfinx_stvem.plot.lines import find_lines
from dolfinx_stvem.plot.slicing import zero_set
from dolfinx_stvem.plot.view import View
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, in_3d, lengths
from dolfinx_stvem.util.parallel import extremes

#: Whether to outline the cells. True leaves out the outlines of agglomerates in 3D.
Edges: TypeAlias = bool | Literal["always"]

#: Isotherms that a user has not chosen are left out where they are closer than this share of the
#: domain.
_CLOSEST = 1 / 200


class Scene(NamedTuple):
    """Simplices with values, and lines on them.

    Attributes:
        simplices: Segments or triangles, of the shape ``(n, corners, dim)``.
        values: A value at each corner of each simplex, or None.
        averaged: On triangles, the values that the isotherms follow. Otherwise None.
        outlines: The segments between cells, or in 1D the points. They are empty if not wanted.
        borders: The segments or points around the body and its materials.
        view: How a body in 3D is seen.
        axes: The names of the first two coordinates.
    """

    simplices: Floats
    values: Floats | None
    averaged: Floats | None
    outlines: Floats
    borders: Floats
    view: View
    axes: tuple[str, str]

    def isotherms(self, scale: Scale) -> Floats:
        """Return the segments on which the field has one of a scale's levels."""
        if self.averaged is None:
            return self.borders[:0]
        triangles = in_3d(self.simplices.reshape(-1, self.simplices.shape[2])).reshape(-1, 3, 3)
        areas = lengths(facet_normals(triangles))
        levels = scale.levels_on(self.averaged.mean(axis=1), areas)
        shown = np.ones(len(areas), dtype=bool)
        if not scale.chosen:  # crowded lines would hide the colours
            opposite = np.roll(triangles, 1, axis=1) - np.roll(triangles, -1, axis=1)
            slopes_by_areas = lengths(np.einsum("nc,ncx->nx", self.averaged, opposite))
            nearest = _CLOSEST * np.ptp(triangles, axis=(0, 1)).max()
            shown = nearest * slopes_by_areas < np.diff(scale.ticks).min() * areas
        simplices = self.simplices[shown]
        values = self.averaged[shown]
        parts = [zero_set(simplices, values - level)[0] for level in levels]
        return np.concatenate([self.borders[:0], *parts])


class SceneBuilder:
    """A maker of scenes of fields on one mesh, from one view. All its methods are collective.

    Args:
        mesh: The mesh.
        view: How the mesh is seen in 3D.
        edges: Whether to outline the cells.
    """

    def __init__(self, mesh: MeshData, view: View, edges: Edges) -> None:
        if isinstance(edges, str) and edges != "always":
            raise ValueError(f"edges must be True, False or 'always', not {edges!r}.")
        self._mesh = mesh
        self._view = view
        self._clipped = shapes.surface(mesh, view.cut)
        self._tiles = shapes.shown_tiles(self._clipped)
        self._lines = find_lines(mesh, self._tiles)
        # In 3D, the outlines of agglomerates are so ragged that they look like scratches.
        ragged = mesh.dim == 3 and (mesh.agglomeration > 0 or mesh.merge_facets)
        self._edges = edges == "always" or (bool(edges) and not ragged)

    @cached_property
    def _subtiles(self) -> shapes.Subtiles:
        return shapes.fine_subtiles(self._mesh, self._tiles)

    def range_of(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        """Return the lowest and the highest value in the scene of a temperature."""
        simplices, cells = self._subtiles.of(self._tiles)
        return extremes(self._mesh.comm, snapshot.temperatures(cells, simplices).ravel())

    def with_field(self, snapshot: Snapshot) -> Scene | None:
        """Return the scene of a temperature on rank 0, and None on the others."""
        simplices, cells = self._subtiles.of(self._tiles)
        values = snapshot.temperatures(cells, simplices)
        if self._mesh.dim == 1:
            return self._scene(simplices, values, None)
        averaged = values + corrections(snapshot, self._clipped, self._subtiles)
        return self._scene(simplices, values, averaged)

    def with_cell_values(self, values: Floats | None) -> Scene | None:
        """Return the scene of a value for each cell, or of the mesh alone."""
        simplices, cells = self._tiles
        at_corners = None if values is None else values[cells, None].repeat(simplices.shape[1], 1)
        return self._scene(simplices, at_corners, None)

    def _scene(
        self, simplices: Floats, values: Floats | None, averaged: Floats | None
    ) -> Scene | None:
        comm = self._mesh.comm
        simplices = shapes.gather(comm, simplices)
        values = None if values is None else shapes.gather(comm, values)
        averaged = None if averaged is None else shapes.gather(comm, averaged)
        if self._lines is None:
            return None
        outlines, borders = self._lines
        axes = ("x", "y") if self._mesh.symmetry is None else ("r", "z")
        shown = outlines if self._edges else outlines[:0]
        return Scene(simplices, values, averaged, shown, borders, self._view, axes)
