"""The meshes that come from a coarsest one."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.refine import refinement
from dolfinx_stvem.mesh.refine.roots import create_forest
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import on_any_rank


class Hierarchy:
    """A maker of refinements of a mesh. All methods are collective.

    Args:
        problem: The problem, whose markers will select the same facets on all refinements.
        coarsest: The mesh, or None if a run goes on from one of its refinements.
    """

    def __init__(self, problem: ProblemData, coarsest: PolytopalMesh | None) -> None:
        self._problem = problem
        self._coarsest = coarsest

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
        changes: Ints,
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
