"""The meshes that come from a coarsest one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_stvem.adapt.borders import forest_with_borders
from dolfinx_stvem.mesh.bodies import warn_if_bodies_touch
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.refine import refinement
from dolfinx_stvem.mesh.refine.merging import merged
from dolfinx_stvem.mesh.refine.roots import create_forest
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, on_any_rank


def mesh_comm(mesh: Any) -> Comm:
    """Return the communicator of a mesh in any form that :meth:`Hierarchy.merging` takes."""
    found = mesh[0] if isinstance(mesh, tuple) and len(mesh) >= 3 else mesh
    if not isinstance(found, PolytopalMesh | Mesh):
        raise TypeError(
            "mesh must be a PolytopalMesh, a DOLFINx mesh, or the MeshData that DOLFINx makes from "
            f"Gmsh, not {type(mesh).__name__}. Read a file with io.read_mesh, and add MeshTags "
            "with mesh.from_dolfinx."
        )
    return found.comm


class Hierarchy:
    """The meshes that come from a coarsest one, made on demand. All methods are collective.

    Args:
        problem: The problem, whose markers will select the same facets on all refinements.
        coarsest: The mesh, or None if all meshes of the run stand on a forest already.
    """

    def __init__(self, problem: ProblemData, coarsest: PolytopalMesh | None) -> None:
        self._problem = problem
        self._coarsest = coarsest

    @classmethod
    def merging(
        cls,
        problem: ProblemData,
        mesh: Any,
        quantities: Iterable[Quantity],
        num_cells: Callable[[int, int], int],
    ) -> tuple[Hierarchy, PolytopalMesh]:
        """Make a hierarchy that starts above a user's mesh, from clusters of its cells.

        Splitting leads down to the user's cells, and then beyond. No mesh depends on the number of
        ranks.

        Args:
            problem: The problem. No polytope reaches across one of its :mod:`.borders`.
            mesh: A polytopal mesh, a DOLFINx mesh, or the ``MeshData`` that DOLFINx makes.
            quantities: The quantities whose facets all meshes keep.
            num_cells: The number of polytopes to start with, as a function of the dimension and
                of the number of pieces. There are more if the borders need more, and never more
                than the mesh has.

        Returns:
            The hierarchy and its coarsest mesh.
        """
        forest, borders = forest_with_borders(problem, mesh, list(quantities))
        count = num_cells(forest.shapes.map.dim, forest.comm.allreduce(len(forest.shapes)))
        start = MeshData(merged(forest, borders, count), merge_facets=True)
        if not isinstance(mesh, PolytopalMesh):
            warn_if_bodies_touch(start)
        return cls(problem, None), PolytopalMesh(start)

    def is_refined(self, mesh: PolytopalMesh) -> bool:
        """Tell whether a mesh is another one than the coarsest."""
        return mesh is not self._coarsest

    def levels(self, mesh: PolytopalMesh) -> Ints:
        """Return the number of splits that have led to each polytope."""
        if mesh is self._coarsest:
            return np.zeros(mesh.num_cells, dtype=np.int64)
        return refinement.levels(self._leaves(mesh))

    def can_split(self, mesh: PolytopalMesh) -> Bools:
        """Tell whether round-off allows each polytope to be split."""
        return refinement.can_split(unwrap(mesh), self._leaves(mesh))

    def changed(
        self,
        mesh: PolytopalMesh,
        changes: Ints | Floats,
        costs: Floats,
        again: refinement.SplitPredicate | None = None,
    ) -> tuple[PolytopalMesh, Ints]:
        """Split and merge the cells of a mesh by :func:`.refinement.adapt`, if round-off allows.

        Returns:
            The new mesh, which is the old one if nothing changes, and the parent of each polytope.
        """
        old = unwrap(mesh)
        if on_any_rank(old.comm, changes):
            changes = np.where(self.can_split(mesh), changes, changes.clip(max=0))
            if adapted := refinement.adapt(old, self._leaves(mesh), changes, costs, again):
                leaves, parents = adapted
                return PolytopalMesh(MeshData(leaves, merge_facets=old.merge_facets)), parents
        return mesh, old.positions

    def _leaves(self, mesh: PolytopalMesh) -> Leaves:
        support = unwrap(mesh).support
        if mesh is not self._coarsest and isinstance(support, Leaves):
            return support
        return self._forest

    @cached_property
    def _forest(self) -> Leaves:
        assert self._coarsest is not None
        return create_forest(unwrap(self._coarsest), self._problem.markers)
