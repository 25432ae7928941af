"""The points at which data are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Locator, PointLocation
from dolfinx_stvem.mesh.refine.hosts import cells_around
from dolfinx_stvem.util.arrays import CHUNK_SIZE, IN_CACHE, NO_INDICES, Floats, Ints, in_3d
from dolfinx_stvem.util.parallel import on_any_rank


class Points(Protocol):
    """Points in the pieces of cells or of facets, such as those of an integrator."""

    @property
    def x(self) -> Floats:
        """The coordinates of the points, shape ``(3, N)``."""

    @property
    def point_pieces(self) -> Ints:
        """The piece that each point lies in."""

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each point: shape ``(N, dim)``."""


class Selection:
    """A subset of points, given as pairs of a list of points and the indices chosen from it."""

    def __init__(self, parts: Sequence[tuple[Points, Ints]]) -> None:
        self._parts = parts
        self.x = np.hstack([points.x[:, chosen] for points, chosen in parts])
        self.x.flags.writeable = False

    @property
    def point_pieces(self) -> Ints:
        """The piece that each point lies in."""
        return np.concatenate([NO_INDICES, *(p.point_pieces[chosen] for p, chosen in self._parts)])

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each point: shape ``(N, dim)``."""
        return np.vstack([points.normals[chosen] for points, chosen in self._parts])


class Sites:
    """The points at which data are evaluated, on cells or on facets. Making them is collective.

    Attributes:
        x: The points, shape ``(3, N)``.
        total: The number of points on all ranks.
        portions: The arrays that a callable gets. All ranks have equally many, so that it may use
            collective methods. Where a rank would have an empty one, it gets one dummy point from
            another rank.
        slices: The share of ``x`` that each portion holds.
    """

    def __init__(self, mesh: MeshData, points: Points, on_facets: bool) -> None:
        self.mesh = mesh
        self.points = points
        self.on_facets = on_facets
        self.x = mesh.marks.lifted(points.x)
        count = self.x.shape[1]
        local = count, self.x[:, :1].tolist()
        ranks = mesh.comm.allgather(local) if mesh.comm.size > 1 else [local]
        self.total: int = sum(size for size, _ in ranks)
        max_count, dummy = max(ranks)
        calls = -(-max_count * IN_CACHE // CHUNK_SIZE)
        self.slices = [slice(count * i // calls, count * (i + 1) // calls) for i in range(calls)]
        self.portions = [self.x[:, s] if s.stop > s.start else np.array(dummy) for s in self.slices]
        self._probes: dict[Locator, PointLocation] = {}

    def __len__(self) -> int:
        return self.x.shape[1]

    @cached_property
    def between_cells(self) -> bool:
        """Whether the points lie on inner facets. The first use is collective."""
        if not self.on_facets:
            return False
        facets = self.mesh.facets
        first_facet = (
            facets.regions.members.offsets.searchsorted(self.points.point_pieces[:1], "right") - 1
        )
        return on_any_rank(self.mesh.comm, ~np.isin(first_facet, facets.boundary))

    @cached_property
    def normals(self) -> Floats:
        """The outward unit normals, shape ``(3, N)``. The first use is collective."""
        if not self.on_facets or self.between_cells:
            raise ValueError("A FacetNormal has a meaning in boundary data only.")
        return in_3d(self.points.normals).T

    @property
    def cells(self) -> Ints:
        """The cell of the background that each point lies in."""
        piece_cells = (self.mesh.facets if self.on_facets else self.mesh).piece_cells
        return piece_cells[self.points.point_pieces]

    def probe(self, locator: Locator, host: Mesh) -> tuple[PointLocation, Floats]:
        """Find the points in a DOLFINx mesh, given its search structure. This is collective.

        Returns:
            The hits, and a weight for each. On the boundary, a cell on the inner side takes
            precedence.
        """
        if locator not in self._probes:
            around = None if self.between_cells else cells_around(self.mesh, host)
            known = None if around is None else around[self.cells]
            self._probes[locator] = PointLocation(locator, self.x[: self.mesh.dim].T, known=known)
        probe = self._probes[locator]
        if not self.on_facets or self.between_cells:
            return probe, np.ones(len(probe.cells))
        normals = probe.deliver(self.normals[: self.mesh.dim].T)
        beyond = locator.shapes.corners_of(probe.cells).mean(axis=1) - probe.x
        return probe, np.where((beyond * normals).sum(axis=1) < 0, 1, 1e-30)


class Portion(NamedTuple):
    """A rule in space on some regions, and its points."""

    integrator: Integrator
    sites: Sites
