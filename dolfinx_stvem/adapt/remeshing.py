"""The choice of the mesh for the next attempt at a slab.

A new mesh costs as much as several slabs. So a mesh is kept for as long as it serves, is refined
ahead of a feature that moves, and is coarsened only when that has become worth while.
"""

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import dorfler, gains_from_degree, spare_levels, splits_at_once
from dolfinx_stvem.adapt.motion import PredictedPath
from dolfinx_stvem.solution.restart import MeshHistory, RestartState
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import ToleranceNotReached
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import fetch, on_any_rank, reduce

#: What a new mesh costs, in slabs.
_REMESHING_COST = 4

#: A feature that moves will soon ask for a new mesh anyway, so a coarsening waits this much longer.
_DELAY_IF_MOVING = 4

#: With no more than this multiple of the allowed error, an attempt shows how the solution moves.
_RESOLVED = 10

#: A refinement aims at this share of what the mesh is allowed, within these shares of the error.
_AIM = 0.2
_BULKS = 0.5, 0.97

#: The cells that are coarsened may get this share of what the mesh is allowed.
_FOR_COARSE_CELLS = 0.4


class Remesher:
    """The spaces of an adaptive march. All methods are collective.

    Args:
        hierarchy: The meshes.
        V: The first space.
        hp: Whether degrees may change.
        restart: The state of the adaptive run that is continued.

    Attributes:
        coarsening: The splits of each cell that are to be undone before the next slab, if any are.
    """

    def __init__(self, hierarchy: Hierarchy, V: SlabSpace, hp: bool, restart: RestartState) -> None:
        self._hierarchy = hierarchy
        self._space = V
        self._hp = hp
        history = restart.meshes or MeshHistory(0, unwrap(V).all_degrees[0])
        self._lowest_degree = int(history.lowest_degree)
        #: The number of slabs that the mesh has served for.
        self._age = history.age
        self.coarsening = restart.coarsening

    @property
    def history(self) -> MeshHistory:
        """What a restart needs besides the coarsening, to choose the same meshes."""
        return MeshHistory(self._age, self._lowest_degree)

    @property
    def refined(self) -> bool:
        """Whether the current mesh is another one than the user's."""
        return self._hierarchy.is_refined(self._space.mesh)

    def space(self) -> SlabSpace:
        """Return the space of the next attempt."""
        if self.coarsening is not None:
            none = np.zeros_like(self.coarsening)
            self._change(none, none > 0, self.coarsening)
            self.coarsening = None
        return self._space

    def accept(self, slab: SlabResult, spatial: Floats, allowed: float) -> None:
        """Note a slab that is good enough. The arguments are those of :meth:`refine`."""
        self._age += 1
        spare = self._spare_levels(slab, spatial, allowed)
        if self._waste(spare) >= _REMESHING_COST:
            path, _, spare = self._predict(slab, spare)
            if self._waste(spare) >= _REMESHING_COST * (_DELAY_IF_MOVING if path.exists else 1):
                self.coarsening = spare

    def refine(self, slab: SlabResult, spatial: Floats, allowed: float) -> int:
        """Refine after an attempt whose mesh has too large an error.

        Args:
            slab: The attempt.
            spatial: The parts of its squared indicators that are owed to the mesh.
            allowed: What they may add up to.

        Returns:
            How often the worst cells are split.

        Raises:
            ToleranceNotReached: If round-off allows no finer mesh.
        """
        mesh = slab.space.mesh
        total = float(reduce(mesh.comm, spatial.sum()))
        spare = self._spare_levels(slab, spatial, allowed)
        path = None
        on_the_path = np.zeros(mesh.num_cells, dtype=bool)
        if self._age or total < _RESOLVED * allowed:
            path, on_the_path, spare = self._predict(slab, spare)
        bulk = float(np.clip(1 - _AIM * allowed / total, *_BULKS))
        (marked,) = dorfler(mesh.comm, [spatial], total, bulk)
        raised = marked & self._hp & gains_from_degree(slab)
        marked &= ~raised
        depth = 1 if self._age else splits_at_once(mesh, marked, total / allowed)
        spare *= ~raised & (self._age > 0)  # two attempts shall not undo each other's work
        if not self._change(np.maximum(depth * marked, on_the_path), raised, spare, path):
            raise ToleranceNotReached(
                "the cells with the largest error are as small as round-off allows. The solution "
                "may have no finite energy there: mend the data, or raise the tolerance"
            )
        return depth

    def _predict(self, slab: SlabResult, spare: Ints) -> tuple[PredictedPath, Bools, Ints]:
        """Return the path of what moves, the cells that it splits, and the levels still spare."""
        mesh = slab.space.mesh
        needed = (spare == 0) & (self._hierarchy.levels(self._space.mesh) > 0)
        path = PredictedPath.ahead_of(slab, needed)
        levels = path.levels(mesh.cells.centroids, mesh.diameters)
        return path, levels < 0, np.minimum(spare, levels.clip(0)).astype(np.int64)

    def _waste(self, spare: Ints) -> float:
        """Guess what the cells that could go have cost so far, in slabs on the coarser mesh."""
        mesh = unwrap(self._space.mesh)
        merges, lowerings = self._savings(spare)
        saving = reduce(mesh.comm, (1 - 0.5 ** (mesh.dim * merges + lowerings / 2)).sum())
        return float(self._age * saving / (mesh.num_cells_global - saving))

    def _spare_levels(self, slab: SlabResult, squares: Floats, allowed: float) -> Ints:
        levels = self._hierarchy.levels(self._space.mesh) + self._excess_degrees()
        return spare_levels(slab.space, squares, levels, _FOR_COARSE_CELLS * allowed)

    def _excess_degrees(self) -> Ints:
        """Return by how much each cell's degree may fall."""
        return (unwrap(self._space).degrees - self._lowest_degree) * self._hp

    def _savings(self, spare: Ints) -> tuple[Ints, Ints]:
        """Spend the spare levels of each cell on a lower degree first, and then on merges."""
        lowerings = np.minimum(spare, self._excess_degrees())
        return spare - lowerings, lowerings

    def _change(
        self, splits: Ints, raised: Bools, spare: Ints, path: PredictedPath | None = None
    ) -> bool:
        """Go on to another space, and tell whether it is finer anywhere."""
        V = self._space
        comm = V.mesh.comm
        merges, lowerings = self._savings(spare)
        splits = splits * self._hierarchy.can_split(V.mesh)
        degrees = unwrap(V).degrees + raised - lowerings
        costs = (degrees + 1.0) ** V.mesh.dim
        changes = np.where(splits, splits, -merges)
        again = path.splits if path else None
        mesh, parents = self._hierarchy.changed(V.mesh, changes, costs, again)
        degrees = fetch(comm, degrees, parents)
        if mesh is not V.mesh or not unwrap(V).has(degrees, unwrap(V).substeps):
            self._space = on_mesh(V, mesh, degrees)
        self._age = 0
        return on_any_rank(comm, (splits > 0) | raised)
