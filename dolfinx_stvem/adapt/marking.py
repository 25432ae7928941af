"""Decide which elements to refine, and in which way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.norms import element_cells, element_measures
from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import Comm, reduce

#: A direction is refined if it holds this share of the field's highest terms.
_DIRECTION = 0.3

#: Allows for the indicator's being several times the error.
_FLOOR = 0.02

#: The field is smooth where its highest terms are this much smaller than the next.
_DECAY = 0.3

#: The hp option raises no degree beyond this, by dimension.
_HIGHEST = {1: 10, 2: 6, 3: 4}

_BINS = 160
_BINS_PER_OCTAVE = 4


class Wishes(NamedTuple):
    """For each element of a slab: whether to split it in space or time, or to raise its degree."""

    space: Bools
    time: Bools
    degree: Bools


def largest(comm: Comm, indicators: Sequence[Floats], total: float, bulk: float) -> list[Bools]:
    """Dörfler's marking of a share ``bulk`` of the squared estimate, over all slabs and ranks.

    Indicators are sorted into bins, so that no rank needs all, and equal ones fare alike.
    """
    shares = [(values / total) ** 2 for values in indicators]
    # The offset keeps powers of two, which symmetry produces, away from the edges of bins.
    levels = [0.37 - _BINS_PER_OCTAVE * np.log2(share + 1e-300) for share in shares]
    bins = [level.clip(0, _BINS - 1).astype(np.int64) for level in levels]
    content = reduce(comm, np.bincount(np.concatenate(bins), np.concatenate(shares), _BINS))
    last = np.searchsorted(np.cumsum(content), bulk)
    return [values <= last for values in bins]


def wishes(slab: Slab, indicators: Floats, marked: Bools, hp: bool) -> Wishes:
    """Read from the field's terms of highest degree what the marked elements lack."""
    space = slab.space
    dim = slab.space.mesh.dim
    cells = element_cells(space)
    degrees = space._degrees[cells]
    in_time = np.arange(space._max_degree + 1)[:, None]
    excess = exponents(dim, space._basis.degree).sum(axis=1) + in_time - degrees[:, None, None]
    squares = slab._unknowns.field**2
    highest, below = ((squares * (excess == k)).sum(axis=(1, 2)) for k in (0, -1))
    temporal = (squares * (excess == 0) * in_time).sum(axis=(1, 2)) / degrees
    smooth = (degrees == 1) | (highest < _DECAY**2 * below)
    # The spatial terms vanish at an extremum, though the error does not. The indicator, turned
    # from an energy into a mean square, stands in for them.
    stiffness = (
        slab._record.medium.conductivity.sizes * (space._degrees / space.mesh._diameters) ** 2
    )
    floor = _FLOOR * indicators**2 / (stiffness[cells] * element_measures(space, slab._interval))
    spatial = np.maximum(highest - temporal, floor)
    raised = marked & hp & smooth & (degrees < _HIGHEST[dim])
    split = marked & ~raised
    return Wishes(
        space=split & (spatial >= _DIRECTION * (spatial + temporal)),
        time=split & (temporal >= _DIRECTION * (spatial + temporal)),
        degree=raised,
    )
