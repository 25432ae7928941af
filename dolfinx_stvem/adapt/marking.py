"""The choice of the elements to refine, and of the way to refine each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import Comm, reduce

#: A direction is refined if it holds this share of the field's highest terms.
_DIRECTION = 0.3

#: This factor allows for the indicator's being several times the error.
_FLOOR = 0.02

#: The field is smooth where its highest terms are this much smaller than the next.
_DECAY = 0.3

#: The hp option raises no degree beyond this, by dimension.
_HIGHEST = {1: 10, 2: 6, 3: 4}

_BINS = 160
_BINS_PER_OCTAVE = 4


class Refinement(NamedTuple):
    """For each element of a slab: whether to split it in space or time, or to raise its degree."""

    space: Bools
    time: Bools
    degree: Bools


def dorfler(comm: Comm, indicators: Sequence[Floats], total: float, bulk: float) -> list[Bools]:
    """Mark the elements that hold a share ``bulk`` of the squared estimate (Dörfler's rule).

    Indicators are sorted into bins, so that no rank needs all, and equal ones fare alike.
    """
    shares = [(values / total) ** 2 for values in indicators]
    # The offset keeps powers of two, which symmetry produces, away from the edges of bins.
    levels = [0.37 - _BINS_PER_OCTAVE * np.log2(share + 1e-300) for share in shares]
    bins = [level.clip(0, _BINS - 1).astype(np.int64) for level in levels]
    content = reduce(comm, np.bincount(np.concatenate(bins), np.concatenate(shares), _BINS))
    last = np.searchsorted(np.cumsum(content), bulk)
    return [values <= last for values in bins]


def choose_refinement(slab: SlabData, indicators: Floats, marked: Bools, hp: bool) -> Refinement:
    """Read from the field's terms of highest degree what the marked elements lack."""
    space = slab.space
    cells = space.element_cells
    degrees = space.degrees[cells]
    own, lower, lowest = (space.mask(space.scheme.star, lower_by=k) for k in range(3))
    squares = slab.unknowns.field**2
    highest = squares * (own & ~lower)
    total = highest.sum(axis=(1, 2))
    smooth = (degrees == 1) | (total < _DECAY**2 * (squares * (lower & ~lowest)).sum(axis=(1, 2)))

    # A term counts for time by the share that time has in its degree.
    in_time = np.arange(space.time_degree + 1)[:, None]
    in_space = exponents(space.mesh.dim, space.basis.degree).sum(axis=1)
    temporal = np.einsum("nja,ja->n", highest, in_time / np.maximum(in_time + in_space, 1))

    # The spatial terms vanish at an extremum, though the error does not. The indicator, turned
    # from an energy into a mean square, stands in for them.
    stiffness = slab.medium.conductivity.sizes * (space.degrees / space.mesh.diameters) ** 2
    floor = _FLOOR * indicators**2 / (stiffness[cells] * space.element_measures(slab.interval))
    spatial = np.maximum(total - temporal, floor)
    raised = marked & hp & smooth & (degrees < _HIGHEST[space.mesh.dim])
    split = marked & ~raised
    return Refinement(
        space=split & (spatial >= _DIRECTION * (spatial + temporal)),
        time=split & (temporal >= _DIRECTION * (spatial + temporal)),
        degree=raised,
    )
