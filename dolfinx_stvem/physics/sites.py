"""The points at which data are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import Locator, Probe
from dolfinx_stvem.util.arrays import CHUNK_SIZE, IN_CACHE, NO_INDICES, Floats, Ints, in_3d
from dolfinx_stvem.util.parallel import on_any_rank


class Points(Protocol):
    """Points in the pieces of cells or of facets, such as those of an integrator."""

    @property
    def x(self) -> Floats:
        """Their coordinates, shape ``(3, N)``."""

    @property
    def point_pieces(self) -> Ints:
        """The piece that each lies in."""

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each: shape ``(N, dim)``."""


class Selection:
    """Some points out of each of several lists, which are given with their indices."""

    def __init__(self, parts: Sequence[tuple[Points, Ints]]) -> None:
        self._parts = parts
        self.x = np.hstack([points.x[:, chosen] for points, chosen in parts])
        self.x.flags.writeable = False

    @property
    def point_pieces(self) -> Ints:
        return np.concatenate([NO_INDICES, *(p.point_pieces[chosen] for p, chosen in self._parts)])

    @property
    def normals(self) -> Floats:
        return np.vstack([points.normals[chosen] for points, chosen in self._parts])


class Sites:
    """Points on cells, or on facets, of a mesh. Making them is collective.

    Attributes:
        x: The points, shape ``(3, N)``.
        total: Their number on all ranks.
        portions: The arrays that a callable gets. All ranks have equally many, so that it may use
            collective methods. Where a rank would have an empty one, it borrows a point.
        slices: The share of ``x`` that each portion holds.
    """

    def __init__(self, mesh: MeshData, points: Points, on_facets: bool) -> None:
        self.mesh = mesh
        self.points = points
        self.on_facets = on_facets
        self.x = mesh.marks.lifted(points.x)
        count = self.x.shape[1]
        own = count, self.x[:, :1].tolist()
        ranks = mesh.comm.allgather(own) if mesh.comm.size > 1 else [own]
        self.total: int = sum(size for size, _ in ranks)
        most, spare = max(ranks)
        calls = -(-most * IN_CACHE // CHUNK_SIZE)
        self.slices = [slice(count * i // calls, count * (i + 1) // calls) for i in range(calls)]
        self.portions = [self.x[:, s] if s.stop > s.start else np.array(spare) for s in self.slices]
        self._probes: dict[Locator, Probe] = {}

    def __len__(self) -> int:
        return self.x.shape[1]

    @cached_property
    def between_cells(self) -> bool:
        """Whether they lie on inner facets. The first use is collective."""
        if not self.on_facets:
            return False
        facets = self.mesh.facets
        own = facets.regions.members.offsets.searchsorted(self.points.point_pieces[:1], "right") - 1
        return on_any_rank(self.mesh.comm, ~np.isin(own, facets.boundary))

    @cached_property
    def normals(self) -> Floats:
        """The outward unit normals, shape ``(3, N)``. The first use is collective."""
        if not self.on_facets or self.between_cells:
            raise ValueError("A FacetNormal has a meaning in boundary data only.")
        return in_3d(self.points.normals).T

    @property
    def cells(self) -> Ints:
        """The cell of the background that each point lies in."""
        behind = (self.mesh.facets if self.on_facets else self.mesh).piece_cells
        return behind[self.points.point_pieces]

    def probe(self, locator: Locator) -> tuple[Probe, Floats]:
        """Search another mesh for the points. This is collective.

        Returns:
            The hits, and a weight for each. On the boundary, a cell on our side takes precedence.
        """
        if locator not in self._probes:
            self._probes[locator] = Probe(locator, self.x[: self.mesh.dim].T)
        probe = self._probes[locator]
        if not self.on_facets or self.between_cells:
            return probe, np.ones(len(probe.cells))
        normals = probe.deliver(self.normals[: self.mesh.dim].T)
        beyond = locator.corners[probe.cells].mean(axis=1) - probe.x
        return probe, np.where((beyond * normals).sum(axis=1) < 0, 1, 1e-30)


class Portion(NamedTuple):
    """A rule in space on some regions, and its points."""

    integrator: Integrator
    sites: Sites
