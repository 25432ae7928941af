"""The values of any quantities at any times. All functions are collective."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias, cast
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_stvem.physics.quantities import Maximum, Mean, Minimum, Power, Probe, Quantity
from dolfinx_stvem.solution.quantities.extrema import Extremum
from dolfinx_stvem.solution.quantities.means import CellMean, FacetMean, PointValue
from dolfinx_stvem.solution.quantities.powers import PowerReader
from dolfinx_stvem.solution.quantities.reader import Instants, Reader, TemperatureReader
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import find_slabs, time_slacks
from dolfinx_stvem.util.arrays import Floats, Ints, groups
from dolfinx_stvem.util.parallel import Comm, check_same, collective

#: What users pass to ``value``.
Quantities: TypeAlias = Quantity | Iterable[Quantity]

#: The readers that each space has had, of which the oldest are dropped beyond a number.
_READERS: WeakKeyDictionary[Discretisation, dict[Quantity, Reader]] = WeakKeyDictionary()
_MOST_READERS = 4096


def as_quantities(comm: Comm, given: Any) -> list[Quantity]:
    """Check a user's quantity, or sequence of them, and return it as a list."""
    with collective(comm):
        ordered = np.iterable(given) and not isinstance(given, str | set | frozenset)
        quantities = list(given) if ordered else [given]
        for quantity in quantities:
            if not isinstance(quantity, Quantity):
                raise TypeError(
                    "quantities must be a Probe, Mean, Maximum, Minimum or Power, or a list of "
                    f"them, not {quantity!r:.80}. Examples are Probe((0.5, 0.5)) and Maximum()."
                )
    if comm.size > 1:
        check_same(comm, "The list of quantities", repr(quantities))
    return quantities


def as_asked(values: Floats, given: Quantities) -> float | Floats:
    """Drop the last axis of some values, if the user has given one quantity and no sequence."""
    if not isinstance(given, Quantity):
        return values
    return values[:, 0] if values.ndim > 1 else values.item()


def quantity_values(
    result: SlabResult | SolutionData, quantities: Sequence[Quantity], times: Floats
) -> Floats:
    """Compute some quantities at some times, in any order.

    At a knot, they are the limits from earlier times. At the start of the result, temperatures are
    those of the state before it, and powers are the limits from later times.

    Returns:
        An array of the shape ``(times, quantities)``, which is the same on all ranks.
    """
    solution = result if isinstance(result, SolutionData) else SolutionData([result])
    index, times = find_slabs(solution.times, times)
    first = solution.slabs[0]
    at_start = times <= first.t0 + time_slacks(first.t0, first.t1)
    at_start &= not first.steady
    values = np.empty((len(times), len(quantities)))
    for rows, instants in _by_space(solution, index, times):
        for column, quantity in enumerate(quantities):
            values[rows, column] = _reader(instants.slabs[0], quantity).read(instants)
    if at_start.any():
        columns = [i for i, quantity in enumerate(quantities) if not isinstance(quantity, Power)]
        before = state_values(first.before, [quantities[i] for i in columns])
        values[np.ix_(at_start, columns)] = before
    return values


def extremum_bounds(slab: SlabResult, quantity: Maximum | Minimum, times: Floats) -> Floats:
    """Bound a maximum from above or a minimum from below, at some times after a slab's start."""
    ((_, instants),) = _by_space(SolutionData([slab]), np.zeros(len(times), np.int64), times)
    return cast(Extremum, _reader(slab, quantity)).bound(instants)


def state_values(state: Snapshot, quantities: Sequence[Quantity]) -> Floats:
    """Compute some quantities, none of which is a power, in a state that may be limited."""
    readers = [cast(TemperatureReader, _reader(state, quantity)) for quantity in quantities]
    return np.clip([reader.read_state(state) for reader in readers], *state.bounds)


def _by_space(
    solution: SolutionData, index: Ints, times: Floats
) -> Iterator[tuple[Ints, Instants]]:
    """Group some times by runs of slabs that have one space, and yield their rows too."""
    used, position = np.unique(index, return_inverse=True)
    slabs = [solution.slabs[i] for i in used.tolist()]
    runs = np.cumsum([i > 0 and s.space is not slabs[i - 1].space for i, s in enumerate(slabs)])
    t0, t1 = solution.times[index], solution.times[index + 1]
    steps = np.where(t1 > t0, t1 - t0, np.inf)  # a steady state has no length
    fractions, slacks = (times - t0) / steps, time_slacks(t0, t1) / steps
    for rows in groups(runs[position]):
        low, high = position[rows].min(), position[rows].max() + 1
        columns = position[rows] - low, times[rows], fractions[rows], slacks[rows]
        yield rows, Instants(slabs[low:high], *columns)


def _reader(source: SlabResult | Snapshot, quantity: Quantity) -> Reader:
    """Return the reader of a quantity on the space of a slab or a state. It is made only once."""
    readers = _READERS.setdefault(source.space, {})
    if quantity not in readers:
        if len(readers) == _MOST_READERS:
            del readers[next(iter(readers))]
        readers[quantity] = _new_reader(source, quantity)
    return readers[quantity]


def _new_reader(source: SlabResult | Snapshot, quantity: Quantity) -> Reader:
    space = source.space
    match quantity:
        case Probe():
            return PointValue(space, quantity)
        case Mean(facets=None):
            return CellMean.of_volume(space, quantity)
        case Mean():
            return FacetMean(space, quantity)
        case Maximum() | Minimum():
            return Extremum(space, quantity)
        case Power() if isinstance(source, SlabResult):
            return PowerReader(source.conditions, quantity)
    raise NotImplementedError(f"{quantity} has no reader.")
