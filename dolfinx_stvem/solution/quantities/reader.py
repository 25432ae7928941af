"""The interface that reads one quantity on one space, at many times at once."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.instants import Instants
from dolfinx_stvem.solution.quantities.weights import SparseWeights
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, classify, dot, sum_rows
from dolfinx_stvem.util.recent import Recent

#: A script tends to read each slab at the same shares of it. So many of those are kept.
_MOST_ROWS = 16


class Reader(ABC):
    """A quantity whose points, cells and facets have been found in a space.

    A reader is kept as long as its space, so it must not refer to that. All methods are collective,
    and their results are the same on all ranks.
    """

    @abstractmethod
    def read(self, instants: Instants) -> Floats:
        """Return the value at each of some times."""

    @abstractmethod
    def add_derivative(self, instants: Instants, weights: Floats, total: SparseWeights) -> None:
        """Add the derivative of a weighted sum of the values at some times."""


class TemperatureReader(Reader):
    """The reader of a quantity that the state before a slab has too."""

    @abstractmethod
    def read_state(self, state: Snapshot) -> float:
        """Return the value in a state."""

    @abstractmethod
    def add_state_derivative(self, state: Snapshot, weight: float, total: StateWeights) -> None:
        """Add the weighted derivative of the value in a state that no slab has led to."""


class TimeModes:
    """A list of Legendre polynomials in time, each on a part of the slab and zero elsewhere.

    Args:
        starts: The share of the slab at which each part starts.
        ends: The share at which it ends.
        degrees: The degree of each polynomial.
    """

    def __init__(self, starts: Floats, ends: Floats, degrees: Ints) -> None:
        first, self._classes = classify(starts, ends, degrees)
        self._starts, self._ends, self._degrees = starts[first], ends[first], degrees[first]
        self._degree = int(self._degrees.max(initial=0))
        self._has_parts = bool((self._ends - self._starts < 1).any())
        self._rows: Recent[tuple[float, float], Floats] = Recent(_MOST_ROWS)

    @classmethod
    def of_elements(cls, space: Discretisation, elements: Ints) -> "TimeModes":
        """List all time modes of some elements, element after element."""
        cells = space.element_cells[elements]
        steps = elements - space.element_offsets[cells]
        count = space.time_degree + 1
        starts, ends = (np.repeat(s / space.substeps[cells], count) for s in (steps, steps + 1))
        return cls(starts, ends, np.tile(np.arange(count), len(elements)))

    @classmethod
    def of_facet_dofs(cls, space: Discretisation, dofs: Ints) -> "TimeModes":
        """List the time mode of each of some facet unknowns."""
        rows = space.moments.table[space.moments.rows[dofs]]
        return cls(rows.start, rows.end, rows.time)

    def collect(self, coefficients: Floats) -> Floats:
        """Add up the coefficients of the polynomials that are the same."""
        return np.bincount(self._classes, coefficients, len(self._degrees))

    def evaluate(self, collected: list[Floats], instants: Instants) -> Floats:
        """Sum the polynomials at some times, given their collected coefficients on each slab."""
        _, positions, _, fractions, earliest = instants
        if len(positions) == 1:
            return self.at(fractions.item(), earliest.item()).dot(collected[positions.item()])
        coefficients = np.array(collected)
        values = np.empty(len(positions))
        for part in chunks(len(values), len(self._degrees) * (self._degree + 1)):
            table = self._tabulate(fractions[part], earliest[part])
            values[part] = dot(coefficients[positions[part]], table)
        return values

    def sums(self, instants: Instants, weights: Floats) -> Floats:
        """Return the weighted sum of each polynomial of the list over the times of each slab."""
        slabs, positions, _, fractions, earliest = instants
        sums = np.zeros((len(slabs), len(self._degrees)))
        for part in chunks(len(weights), len(self._degrees) * (self._degree + 1)):
            table = weights[part, None] * self._tabulate(fractions[part], earliest[part])
            sums += sum_rows(positions[part], table, len(slabs))
        return sums[:, self._classes]

    def at(self, fraction: float, earliest: float) -> Floats:
        """Return the distinct polynomials at one of some :class:`Instants`, as a row."""
        key = fraction, earliest if self._has_parts else 0
        if key not in self._rows:
            self._rows.keep(key, self._tabulate(np.array([fraction]), np.array([earliest])))
        return self._rows[key]

    def _tabulate(self, fractions: Floats, earliest: Floats) -> Floats:
        """Evaluate the distinct polynomials. The time between two parts belongs to the earlier."""
        earlier = earliest[:, None]
        inside = ((self._starts < earlier) | (self._starts == 0)) & (earlier <= self._ends)
        local = ((fractions[:, None] - self._starts) / (self._ends - self._starts)).clip(0, 1)
        table = legendre(self._degree, local)[self._degrees, :, np.arange(len(self._degrees))]
        return table.T * inside
