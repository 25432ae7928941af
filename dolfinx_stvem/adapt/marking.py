"""The choice of the elements to refine, and of the way to refine each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import Comm, reduce

#: A direction is refined if it holds this share of the error.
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


def choose_refinement(
    slab: SlabData,
    indicators: Floats,
    in_time: Floats,
    from_pulses: Floats,
    marked: Bools,
    hp: bool,
) -> Refinement:
    """Decide what the marked elements lack.

    Args:
        slab: The solution.
        indicators: The indicator of each element.
        in_time: The part of its square that comes from the jump in time.
        from_pulses: The part that comes from data that the step does not resolve.
        marked: Whether each element shall be refined.
        hp: Whether degrees may rise.
    """
    others, pulsed = _directions(indicators**2 - from_pulses, from_pulses)
    pulsed &= marked & (from_pulses > 0)
    marked = marked & others
    indicators = np.sqrt((indicators**2 - from_pulses).clip(0))

    space = slab.space
    degrees = space.degrees[space.element_cells]
    own, lower, lowest = (space.mask(space.scheme.star, lower_by=k) for k in range(3))
    squares = slab.unknowns.field**2
    highest = squares * (own & ~lower)
    decays = highest.sum(axis=(1, 2)) < _DECAY**2 * (squares * (lower & ~lowest)).sum(axis=(1, 2))
    smooth = decays | (degrees == space.scheme.lowest_degree)
    raised = marked & hp & smooth & (degrees < _HIGHEST[space.mesh.dim])

    if space.scheme.product:  # its indicator keeps space and time apart, and its degree is in space
        spatial, temporal = _directions(indicators**2 - in_time, in_time)
        return Refinement(marked & spatial & ~raised, marked & temporal | pulsed, raised & spatial)
    spatial, temporal = _directions(*_parts_of_total_degree(slab, highest, indicators))
    return Refinement(marked & spatial & ~raised, marked & temporal & ~raised | pulsed, raised)


def _directions(spatial: Floats, temporal: Floats) -> tuple[Bools, Bools]:
    """Tell whether space and time each hold enough of the error to be refined."""
    enough = _DIRECTION * (spatial + temporal)
    return spatial >= enough, temporal >= enough


def _parts_of_total_degree(
    slab: SlabData, highest: Floats, indicators: Floats
) -> tuple[Floats, Floats]:
    """Split the squares of the field's terms of highest total degree between space and time."""
    space = slab.space

    # A term counts for time by the share that time has in its degree.
    in_time = np.arange(space.time_degree + 1)[:, None]
    in_space = exponents(space.mesh.dim, space.basis.degree).sum(axis=1)
    temporal = np.einsum("nja,ja->n", highest, in_time / np.maximum(in_time + in_space, 1))

    # The spatial terms vanish at an extremum, though the error does not. The indicator, turned
    # from an energy into a mean square, stands in for them.
    stiffness = slab.medium.conductivity.sizes * (space.degrees / space.mesh.diameters) ** 2
    floor = _FLOOR * indicators**2 / (stiffness[space.element_cells] * slab.element_measures)
    return np.maximum(highest.sum(axis=(1, 2)) - temporal, floor), temporal
