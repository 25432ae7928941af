"""The refinements of a mesh and of its steps, with their costs and the errors that they remove."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.marking import HIGHEST_DEGREE, MOST_SPLITS, SMOOTH_DECAY, dorfler
from dolfinx_stvem.analysis.contributions import Contributions
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: A split leaves this share of the error where the solution is not smooth, as at a crack.
_IF_ROUGH = 0.5

#: One more degree is not expected to leave less than this share of the error.
_BEST_DECAY = 0.1

_MOST_HALVINGS = 4

#: A split leaves no neighbour more than so many levels larger than the parts.
_STEEPEST = 3

#: Setting up a space takes about as long as so many factorisations.
_SETUP = 2


class Marks(NamedTuple):
    """A refinement.

    Attributes:
        splits: How often to split each cell of this rank, which may be a fraction.
        raised: Whether to raise the degree of each.
        halvings: How often to halve each slab.
    """

    splits: Floats
    raised: Bools
    halvings: Ints


def cell_work(dim: int, degrees: Ints) -> Floats:
    """Return a measure of the work that cells of some degrees cause in an iteration."""
    on_a_facet = (degrees + 2.0) * ((degrees + 3) / 2 if dim == 3 else 1)
    return on_a_facet ** min(dim, 2)


class Choices:
    """All refinements that the next iteration can have. All methods are collective.

    Each cell and each slab has a column of refinements, which come one after the other. Each
    doubles the number of its parts, but the first one of a smooth cell raises its degree.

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
        self._mesh = space.mesh
        self._comm = comm = space.mesh.comm
        self._dim = dim = space.mesh.dim
        p = space.degrees
        #: The costs are counted in cells of the mean work, for all slabs.
        self._cost = space.mesh.num_cells_global
        work = cell_work(dim, p)
        work *= self._cost / reduce(comm, work.sum())
        total = errors.total or 1.0

        smooth = errors.decay < SMOOTH_DECAY
        self._raises = raises = smooth & (p + 1 < HIGHEST_DEGREE[dim]) & hp
        of_a_split = np.where(smooth, 0.5 ** (2 * p + 2), _IF_ROUGH)
        gains = np.tile(np.where(can_split, of_a_split ** (1 / dim), 1), (dim * MOST_SPLITS, 1))
        factors = np.full(gains.shape, 2.0)
        gains[0, raises] = np.maximum(errors.decay, _BEST_DECAY)[raises]
        factors[0, raises] = (cell_work(dim, p + 1) / cell_work(dim, p))[raises]
        self._of_cells = _Columns.of(errors.cells / total, work, gains, factors)

        # All ranks list the slabs, each with its share.
        count = len(errors.slabs)
        of_a_halving = np.where(can_halve, 0.5 ** (2 * space.time_degree + 1), 1)
        # No more halvings are offered than would do if each only quartered the error.
        halvings = np.clip(np.ceil(-np.log2(reduction) / 2), 1, _MOST_HALVINGS)
        gains = np.tile(of_a_halving, (int(halvings), 1))
        shares = errors.slabs / total / comm.size
        costs = np.full(count, self._cost / (count + _SETUP * refactorisation_cost) / comm.size)
        self._of_slabs = _Columns.of(shares, costs, gains, np.full(gains.shape, 2.0))
        removed = self._of_cells.benefits.sum() + self._of_slabs.benefits.sum()
        self.attainable = float(reduce(comm, removed))
        self._reduction = reduction

    def mark(self, least: float, most: float) -> Marks:
        """Choose the cheapest refinements for the reduction, within two factors on the work."""
        both = self._of_cells, self._of_slabs
        marked = dorfler(
            self._comm,
            [columns.benefits.ravel() for columns in both],
            1.0,
            self.attainable - self._reduction,
            [columns.costs.ravel() for columns in both],
            ((least - 1) * self._cost, (most - 1) * self._cost),
        )
        of_cells, halvings = (c.count_marked(flags) for c, flags in zip(both, marked, strict=True))
        raised = self._raises & (of_cells > 0)
        return Marks(_graded(self._mesh, (of_cells - raised) / self._dim), raised, halvings)


def _graded(mesh: MeshData, splits: Floats) -> Floats:
    """Split the far larger neighbours of the cells that are split too. This is collective.

    A large cell insulates a small one beside it at any degree, and shows no error itself.
    """
    sides, levels = mesh.facets.of_cells, np.log2(mesh.diameters)
    for _ in range(MOST_SPLITS):
        of_parts = np.where(splits > 0, levels - splits, np.inf)
        smallest = mesh.facets.on_both_sides(of_parts).min(axis=1)
        needed = levels - sides.reduce(np.minimum, smallest[sides.values]) - _STEEPEST
        splits = np.maximum(splits, np.minimum(np.round(needed), MOST_SPLITS))
    return splits


class _Columns(NamedTuple):
    """What each of some refinements in turn removes of an error, and adds to a cost."""

    benefits: Floats
    costs: Floats

    @classmethod
    def of(cls, errors: Floats, costs: Floats, gains: Floats, factors: Floats) -> "_Columns":
        """Multiply some errors by one row of gains after the other, and their costs by factors."""
        left = np.cumprod(np.vstack([errors, gains]), axis=0)
        spent = np.cumprod(np.vstack([costs, factors]), axis=0)
        return cls(-np.diff(left, axis=0), np.diff(spent, axis=0))

    def count_marked(self, flags: Bools) -> Ints:
        """Count the marked refinements in each column, without those that remove nothing."""
        return (flags.reshape(self.benefits.shape) & (self.benefits > 0)).sum(axis=0)
