"""The normals of facets of any shape, which need no basis."""

import numpy as np

from dolfinx_stvem.element.basis.surfaces import rule_degree
from dolfinx_stvem.element.basis.traces import root
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, dot, unit_vectors
from dolfinx_stvem.util.parallel import Halo, collective, on_any_rank

#: A facet wraps around an edge if it covers less of its mean plane than this share of its area.
#: Parts that face opposite ways cancel.
_LEAST_COVERED = 0.4


class FacetNormals:
    """The means of the unit normal, and of its square, over each facet. Making this is collective.

    A ghost has the numbers of its owner.

    Attributes:
        areas: The measure of each facet.
        wraps: Whether each facet is so far from flat that its mean plane cannot stand for it.
    """

    def __init__(self, mesh: MeshData) -> None:
        self._regions = regions = mesh.facets.regions
        self.areas, self._means = regions.measures, regions.normals
        self.wraps: Bools = np.zeros(len(regions), dtype=bool)
        self._roots = np.zeros((0, mesh.dim, mesh.dim))
        if on_any_rank(mesh.comm, ~regions.flat):
            layout = mesh.facets.layout
            self.areas, self._means = self.areas.copy(), self._means.copy()
            self._roots = np.zeros((len(regions), mesh.dim, mesh.dim))
            self._roots[:, 0] = regions.normals
            with collective(mesh.comm):
                self._integrate(np.flatnonzero(~regions.flat[: layout.size_local]))
            self.areas = Halo(layout).share(self.areas)
            self.wraps = Halo(layout).share(self.wraps * 1) > 0
            self._means = Halo(layout, mesh.dim).share(self._means)
            self._roots = Halo(layout, mesh.dim**2).share(self._roots)

    def vector_areas(self, ids: Ints) -> Floats:
        """Return the integral of the unit normal over some facets."""
        return self.areas[ids, None] * self._means[ids]

    def roots(self, ids: Ints) -> Floats:
        """Return vectors whose outer products add up to the mean of ``n nᵀ`` over some facets.

        They have the shape ``(n, vectors, dim)``. A flat facet needs only one, its normal.
        """
        regions = self._regions
        return regions.normals[ids, None] if regions.flat[ids].all() else self._roots[ids]

    def _integrate(self, ids: Ints) -> None:
        """Fill in the rows of some facets that are not flat."""
        regions = self._regions
        for rule in regions.rules(ids, rule_degree(1) if regions.pieces.curved.any() else 0):
            assert rule.normals is not None
            rows = ids[rule.batch.members]
            self.areas[rows] = rule.measures
            self._means[rows] = (rule.weights[:, None] @ rule.normals)[:, 0]
            self._roots[rows] = root(rule.normals * np.sqrt(np.abs(rule.weights))[..., None])
        across = unit_vectors(regions.frames_in_space(ids).axes[:, 0])
        self.wraps[ids] = np.abs(dot(self._means[ids], across)) < _LEAST_COVERED
