"""The values of any quantities at any times. All functions are collective."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, cast
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_stvem.physics.quantities import Maximum, Mean, Minimum, Power, Probe, Quantity
from dolfinx_stvem.solution.instants import Instants, sort_times
from dolfinx_stvem.solution.quantities.extrema import Extremum
from dolfinx_stvem.solution.quantities.means import CellMean, FacetMean, PointValue
from dolfinx_stvem.solution.quantities.powers import PowerReader
from dolfinx_stvem.solution.quantities.reader import Reader, TemperatureReader
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, check_same, collective
from dolfinx_stvem.util.recent import Recent

#: What users pass to ``value``.
Quantities: TypeAlias = Quantity | Iterable[Quantity]

#: The readers that each space has had, of which the oldest are dropped beyond a number.
_READERS: WeakKeyDictionary[Discretisation, Recent[Quantity, Reader]] = WeakKeyDictionary()
_MOST_READERS = 4096

_NO_SEQUENCES = Quantity, str, set, frozenset


def as_quantities(comm: Comm, given: Any) -> list[Quantity]:
    """Check a user's quantity, or sequence of them, and return it as a list."""
    with collective(comm):
        ordered = not isinstance(given, _NO_SEQUENCES) and np.iterable(given)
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
    by_space, at_start, first = sort_times(result, times)
    values = np.empty((len(times), len(quantities)))
    for rows, instants in by_space:
        for column, quantity in enumerate(quantities):
            values[rows, column] = reader_of(instants.slabs[0], quantity).read(instants)
    if len(at_start):
        columns = [i for i, quantity in enumerate(quantities) if not isinstance(quantity, Power)]
        before = state_values(first.before, [quantities[i] for i in columns])
        values[np.ix_(at_start, columns)] = before
    return values


def extremum_bounds(slab: SlabResult, quantity: Maximum | Minimum, times: Floats) -> Floats:
    """Bound a maximum from above or a minimum from below, at some times after a slab's start."""
    return cast(Extremum, reader_of(slab, quantity)).bound(Instants.in_slab(slab, times))


def state_values(state: Snapshot, quantities: Sequence[Quantity]) -> Floats:
    """Compute some quantities, none of which is a power, in a state that may be limited."""
    readers = [cast(TemperatureReader, reader_of(state, quantity)) for quantity in quantities]
    return np.clip([reader.read_state(state) for reader in readers], *state.bounds)


def reader_of(source: SlabResult | Snapshot, quantity: Quantity) -> Reader:
    """Return the reader of a quantity on the space of a slab or a state. It is made only once."""
    readers = _READERS.get(source.space) or _READERS.setdefault(source.space, Recent(_MOST_READERS))
    return readers.get(quantity) or readers.keep(quantity, _new_reader(source, quantity))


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
