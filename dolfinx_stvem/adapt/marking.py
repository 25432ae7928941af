"""The choice of the elements to refine, and of the way to refine each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.indicators import Squares
from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, reduce

#: A direction is refined if it holds this share of the error.
_DIRECTION = 0.3

#: This factor allows for the indicator's being several times the error.
_FLOOR = 0.02

#: The field is smooth where its highest terms are this much smaller than the next.
SMOOTH_DECAY = 0.3

#: The hp option raises no degree beyond this, by dimension.
HIGHEST_DEGREE = {1: 10, 2: 6, 3: 4}

#: So many cells cost less than the fixed part of a new mesh, and are added without much need.
_CHEAP_CELLS = 64

#: A cell is split at most so often in one refinement, which is what a ``Hierarchy`` can do.
MOST_SPLITS = 3

#: So many thresholds are tried for a coarsening, each half the last.
_THRESHOLDS = 24

_BINS = 160
_BINS_PER_OCTAVE = 4


class Refinement(NamedTuple):
    """For each element of a slab: whether to split it in space or time, or to raise its degree."""

    space: Bools
    time: Bools
    degree: Bools


def dorfler(
    comm: Comm,
    errors: Sequence[Floats],
    total: float,
    bulk: float,
    costs: Sequence[Floats] | None = None,
    spending: tuple[float, float] = (0, np.inf),
) -> list[Bools]:
    """Mark what holds a share ``bulk`` of the ``total`` of some errors that add up.

    This is Dörfler's rule. The errors are sorted into bins, so that no rank needs all, and equal
    ones fare alike.

    Args:
        comm: The ranks.
        errors: This rank's errors, in any number of arrays.
        total: Their sum over all ranks.
        bulk: The share to mark.
        costs: What it costs to remove each error, which is at least 1. The errors are then marked
            in the order of their ratio to the cost.
        spending: The least and the most that the marked ones may cost, whatever the ``bulk``. The
            first bin is marked in any case.
    """
    shares = np.concatenate(errors) / total
    weights = np.ones(len(shares)) if costs is None else np.concatenate(costs)
    # The offset keeps powers of two, which symmetry produces, away from the edges of bins.
    levels = 0.37 - _BINS_PER_OCTAVE * np.log2(shares / weights + 1e-300)
    bins = levels.clip(0, _BINS - 1).astype(np.int64)
    content = reduce(comm, [np.bincount(bins, values, _BINS) for values in (shares, weights)])
    marked, spent = np.cumsum(content, axis=1)
    last = max(np.searchsorted(marked, bulk), np.searchsorted(spent, spending[0]))
    last = min(last, max(np.searchsorted(spent, spending[1], "right") - 1, np.argmax(spent > 0)))
    return np.split(bins <= last, np.cumsum([len(values) for values in errors[:-1]], dtype=int))


def choose_refinement(slab: SlabResult, squares: Squares, marked: Bools, hp: bool) -> Refinement:
    """Decide what the marked elements lack. With ``hp``, that may be a higher degree."""
    others, pulsed = _directions(squares.whole - squares.from_pulses, squares.from_pulses)
    pulsed &= marked & (squares.from_pulses > 0)
    marked = marked & others
    raised = marked & hp & gains_from_degree(slab)
    spatial, temporal = _directions(*space_and_time(slab, squares))
    if slab.space.scheme.product:  # its degree is in space alone
        return Refinement(marked & spatial & ~raised, marked & temporal | pulsed, raised & spatial)
    return Refinement(marked & spatial & ~raised, marked & temporal & ~raised | pulsed, raised)


def space_and_time(slab: SlabResult, squares: Squares) -> tuple[Floats, Floats]:
    """Split the squared indicators, without their pulses, between the mesh and the step."""
    rest = (squares.whole - squares.from_pulses).clip(0)
    if slab.space.scheme.product or slab.steady:  # the indicator itself keeps the two apart
        return (rest - squares.in_time).clip(0), squares.in_time
    spatial, temporal = _parts_of_total_degree(slab, rest)
    share = temporal / np.maximum(spatial + temporal, np.finfo(float).tiny)
    return rest * (1 - share), rest * share


def gains_from_degree(slab: SlabResult) -> Bools:
    """Tell whether the field's terms decay quickly on each element, and its degree may rise."""
    space = slab.space
    degrees = space.degrees[space.element_cells]
    highest, lower = (_terms(slab, k).sum(axis=(1, 2)) for k in range(2))
    smooth = (highest < SMOOTH_DECAY**2 * lower) | (degrees == space.scheme.lowest_degree)
    return smooth & (degrees < HIGHEST_DEGREE[space.mesh.dim])


def splits_at_once(mesh: MeshData, marked: Bools, excess: float) -> int:
    """Choose how often to split marked cells, if the squared estimate is some times too large."""
    affordable = np.log2(_CHEAP_CELLS / max(float(reduce(mesh.comm, marked.sum())), 1)) / mesh.dim
    needed = 1 + np.log2(excess) / 4  # a split is taken to quarter the error
    return int(np.clip(min(affordable, needed), 1, MOST_SPLITS))


def spare_levels(space: Discretisation, squares: Floats, levels: Ints, allowed: float) -> Ints:
    """Tell how many splits of each cell to undo. This is collective.

    Args:
        space: The space.
        squares: The squared indicators of its elements.
        levels: How many splits of each cell can be undone.
        allowed: What the squares on the merged cells may add up to, if the solution is smooth.
    """
    shares = np.bincount(space.element_cells, squares, len(levels)) / allowed + 1e-100
    gains = 2 * (space.degrees + space.scheme.field(1).degrees[0] - 1)
    # Each row has the levels that keep every merged cell below a threshold.
    headroom = -np.arange(_THRESHOLDS)[:, None] - np.log2(shares)
    spare = np.minimum(headroom // (gains + space.mesh.dim), levels).clip(0)
    sums = reduce(space.mesh.comm, (shares * 2 ** (gains * spare) * (spare > 0)).sum(axis=1))
    return spare[np.argmax(sums <= 1)].astype(np.int64) * (sums[-1] <= 1)


def _terms(slab: SlabResult, below: int) -> Floats:
    """Return the squares of the field's terms whose degree is so much below each element's own."""
    space = slab.space
    upper, lower = (space.mask(space.scheme.star, lower_by=k) for k in (below, below + 1))
    return slab.unknowns.field**2 * (upper & ~lower)


def _directions(spatial: Floats, temporal: Floats) -> tuple[Bools, Bools]:
    """Tell whether space and time each hold enough of the error to be refined."""
    enough = _DIRECTION * (spatial + temporal)
    return spatial >= enough, temporal >= enough


def _parts_of_total_degree(slab: SlabResult, squares: Floats) -> tuple[Floats, Floats]:
    """Split the squares of the field's terms of highest total degree between space and time."""
    space = slab.space
    highest = _terms(slab, 0)

    # A term counts for time by the share that time has in its degree.
    in_time = np.arange(space.time_degree + 1)[:, None]
    in_space = exponents(space.mesh.dim, space.basis.degree).sum(axis=1)
    temporal = np.einsum("nja,ja->n", highest, in_time / np.maximum(in_time + in_space, 1))

    # The spatial terms vanish at an extremum, though the error does not. The indicator, turned
    # from an energy into a mean square, stands in for them.
    stiffness = slab.medium.conductivity.sizes * (space.degrees / space.mesh.diameters) ** 2
    floor = _FLOOR * squares / (stiffness[space.element_cells] * slab.element_measures)
    return np.maximum(highest.sum(axis=(1, 2)) - temporal, floor), temporal
