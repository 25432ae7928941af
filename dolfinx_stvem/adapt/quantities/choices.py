"""The refinements of a mesh and of its steps, with their costs and the errors that they remove."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.marking import HIGHEST_DEGREE, MOST_SPLITS, SMOOTH_DECAY, dorfler
from dolfinx_stvem.analysis.quantities.contributions import Contributions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: Where the solution is not smooth, a split leaves this share of the error, as it does at a crack.
_LEFT_IF_ROUGH = 0.5

#: One more degree is not expected to leave less than this share of the error.
_BEST_DECAY = 0.1

#: A slab is halved at most so often in one iteration, since the expected rate may not hold so far.
_MOST_HALVINGS = 4

#: A split leaves no neighbour more than so many levels larger than the parts.
_STEEPEST = 3

#: Setting up a space takes about as long as so many factorisations.
_SETUP = 2


class Choice(NamedTuple):
    """The refinements that have been chosen for the next iteration.

    Attributes:
        splits: How often to split each cell of this rank. A step of ``1 / dim`` doubles its parts.
        raised: Whether to raise the degree of each cell of this rank.
        halvings: How often to halve each slab.
    """

    splits: Floats
    raised: Bools
    halvings: Ints


def cell_work(dim: int, degrees: Ints) -> Floats:
    """Return a measure of the work that cells of some degrees cause in an iteration.

    It follows the entries of the enriched matrix, which couple the unknowns of two facets.
    """
    on_a_facet = (degrees + 2.0) * ((degrees + 3) / 2 if dim == 3 else 1)
    return on_a_facet ** min(dim, 2)


class Candidates:
    """All refinements that the next iteration can have. All methods are collective.

    Each cell and each slab has a sequence of refinements, which come one after the other. Each
    doubles the number of its parts, but the first one of a smooth cell may raise its degree. The
    benefits are shares of the total error. The costs are counted in cells of the mean work, for all
    slabs, so the present iteration costs as much as it has cells.

    Args:
        space: The space of all slabs.
        errors: The contributions to the error.
        can_split: Whether each cell can be split.
        can_halve: Whether each slab can be halved.
        refactorisation_cost: What a factorisation costs, in slabs.
        reduction: The share of the error that may remain, besides what is not attainable.
        hp: Whether degrees may rise.

    Attributes:
        attainable: The share of the error that all refinements together would remove.
    """

    def __init__(
        self,
        space: Discretisation,
        errors: Contributions,
        can_split: Bools,
        can_halve: Bools,
        refactorisation_cost: float,
        reduction: float,
        hp: bool,
    ) -> None:
        self._space, self._errors, self._reduction = space, errors, reduction
        self._smooth = errors.decay < SMOOTH_DECAY
        self._raises = self._smooth & (space.degrees + 1 < HIGHEST_DEGREE[space.mesh.dim]) & hp
        self._of_cells = self._cell_sequences(can_split)
        self._of_slabs = self._slab_sequences(can_halve, refactorisation_cost)
        removed = self._of_cells.benefits.sum() + self._of_slabs.benefits.sum()
        self.attainable = float(reduce(space.mesh.comm, removed))

    def choose(self, least: float, most: float) -> Choice:
        """Choose the cheapest refinements that reach the reduction.

        Args:
            least: The least factor by which the work shall grow, whatever the reduction.
            most: The largest such factor.
        """
        mesh = self._space.mesh
        both = self._of_cells, self._of_slabs
        marked = dorfler(
            mesh.comm,
            [sequences.benefits.ravel() for sequences in both],
            total=1.0,
            bulk=self.attainable - self._reduction,
            costs=[sequences.costs.ravel() for sequences in both],
            spending=((least - 1) * mesh.num_cells_global, (most - 1) * mesh.num_cells_global),
        )
        of_cells, halvings = (s.count_marked(flags) for s, flags in zip(both, marked, strict=True))
        raised = self._raises & (of_cells > 0)
        return Choice(_graded(mesh, (of_cells - raised) / mesh.dim), raised, halvings)

    def _cell_sequences(self, can_split: Bools) -> _Sequences:
        """List the refinements of this rank's cells."""
        mesh, degrees, errors = self._space.mesh, self._space.degrees, self._errors
        dim, raises = mesh.dim, self._raises
        work = cell_work(dim, degrees)
        costs = work * (mesh.num_cells_global / reduce(mesh.comm, work.sum()))
        left_by_a_split = np.where(self._smooth, 0.5 ** (2 * degrees + 2), _LEFT_IF_ROUGH)
        left = np.tile(np.where(can_split, left_by_a_split ** (1 / dim), 1), (dim * MOST_SPLITS, 1))
        growths = np.full(left.shape, 2.0)
        left[0, raises] = np.maximum(errors.decay, _BEST_DECAY)[raises]
        growths[0, raises] = (cell_work(dim, degrees + 1) / work)[raises]
        return _Sequences.of(errors.cells / (errors.total or 1.0), costs, left, growths)

    def _slab_sequences(self, can_halve: Bools, refactorisation_cost: float) -> _Sequences:
        """List the halvings of all slabs. Each rank has an equal share of each."""
        mesh, errors = self._space.mesh, self._errors
        count, ranks = len(errors.slabs), mesh.comm.size
        # No more halvings are offered than would do if each only quartered the error.
        halvings = np.clip(np.ceil(-np.log2(self._reduction) / 2), 1, _MOST_HALVINGS)
        left_by_a_halving = np.where(can_halve, 0.5 ** (2 * self._space.time_degree + 1), 1)
        left = np.tile(left_by_a_halving, (int(halvings), 1))
        shares = errors.slabs / (errors.total or 1.0) / ranks
        cost = mesh.num_cells_global / (count + _SETUP * refactorisation_cost) / ranks
        return _Sequences.of(shares, np.full(count, cost), left, np.full(left.shape, 2.0))


def _graded(mesh: MeshData, splits: Floats) -> Floats:
    """Add splits for the cells that would be far larger than a neighbour. This is collective.

    A large cell insulates a small one beside it at any degree, and shows no error itself.
    """
    sides, levels = mesh.facets.of_cells, np.log2(mesh.diameters)
    for _ in range(MOST_SPLITS):
        of_parts = np.where(splits > 0, levels - splits, np.inf)
        smallest = mesh.facets.on_both_sides(of_parts).min(axis=1)
        needed = levels - sides.reduce(np.minimum, smallest[sides.values]) - _STEEPEST
        splits = np.maximum(splits, np.minimum(np.round(needed), MOST_SPLITS))
    return splits


class _Sequences(NamedTuple):
    """Successive refinements, with a row for each and a column for each cell or slab.

    Attributes:
        benefits: What each refinement removes of the error.
        costs: What it adds to the cost.
    """

    benefits: Floats
    costs: Floats

    @classmethod
    def of(cls, errors: Floats, costs: Floats, left: Floats, growths: Floats) -> _Sequences:
        """Start from some errors and costs, which each row of ``left`` and ``growths`` scales."""
        remaining = np.cumprod(np.vstack([errors, left]), axis=0)
        spent = np.cumprod(np.vstack([costs, growths]), axis=0)
        return cls(-np.diff(remaining, axis=0), np.diff(spent, axis=0))

    def count_marked(self, flags: Bools) -> Ints:
        """Count the marked refinements in each column, without those that remove nothing."""
        return (flags.reshape(self.benefits.shape) & (self.benefits > 0)).sum(axis=0)
