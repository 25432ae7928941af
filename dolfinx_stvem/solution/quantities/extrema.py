"""The reader of maxima and minima."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.quantities import Maximum, Minimum
from dolfinx_stvem.solution.extremes import (
    Places,
    basis_at_maxima,
    overall_bounds,
    overall_maxima,
    place_maxima,
)
from dolfinx_stvem.solution.instants import Instants
from dolfinx_stvem.solution.quantities.places import selected_sides
from dolfinx_stvem.solution.quantities.reader import TemperatureReader
from dolfinx_stvem.solution.quantities.weights import SparseWeights
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks
from dolfinx_stvem.util.parallel import reduce

#: Points tie for an extreme if they are within these shares of the field's range and of its size.
_OF_THE_RANGE = 1e-9
_OF_THE_SIZE = 1e-13


class Extremum(TemperatureReader):
    """The largest or the least value of the cells' polynomials, in cells or on their facets."""

    def __init__(self, space: Discretisation, quantity: Maximum | Minimum) -> None:
        mesh = space.mesh
        self._comm = mesh.comm
        self._cells, self._basis = mesh.cells, space.basis
        self._sign = 1 if isinstance(quantity, Maximum) else -1
        if quantity.facets is None:
            cells = np.flatnonzero(select_cells(mesh, "cells", quantity.cells))
            self._places = Places(mesh.cells, cells, cells)
        else:
            sides, chosen = mesh.facets.of_cells, selected_sides(mesh, quantity)
            self._places = Places(mesh.facets.regions, sides.values[chosen], sides.rows[chosen])

    def read(self, instants: Instants) -> Floats:
        return self._read(instants, overall_maxima)

    def bound(self, instants: Instants) -> Floats:
        """Return an upper bound of a maximum, or a lower one of a minimum, at some times."""
        return self._read(instants, overall_bounds)

    def of_each_cell(self, state: Snapshot, level: float) -> Floats:
        """Return by how much the extreme of each cell passes a level, or 0 if it does not."""
        cells, level = self._places.cells, self._sign * level
        field = self._sign * state.field[cells]
        maxima = place_maxima(self._cells, self._basis, self._places, field, level)
        excesses = np.zeros(len(state.field))
        np.maximum.at(excesses, cells, maxima - level)
        return excesses

    def read_state(self, state: Snapshot) -> float:
        maximum = self._maxima(state.field[self._places.cells, None], overall_maxima)
        return self._sign * reduce(self._comm, maximum, MPI.MAX).item()

    def add_derivative(self, instants: Instants, weights: Floats, total: SparseWeights) -> None:
        cells = self._places.cells
        modes = (instants.slabs[0].space.time_degree + 1) * self._basis.size
        # The ranks take the same parts, since they look for each extreme together.
        for part in chunks(len(weights), int(reduce(self._comm, len(cells), MPI.MAX)) * modes):
            some = instants.part(part)
            places, times, slopes = self._slopes(some.fields(cells))
            elements, in_time = some.time_modes(cells, places, times)
            products = (weights[part][times, None] * in_time)[..., None] * slopes[:, None]
            entries = modes * elements[:, None] + np.arange(modes)
            total.add("field", some.positions[times, None], entries, products.reshape(-1, modes))

    def add_state_derivative(self, state: Snapshot, weight: float, total: StateWeights) -> None:
        cells = self._places.cells
        places, _, slopes = self._slopes(state.field[cells, None])
        np.add.at(total.field, cells[places], weight * slopes)

    def _slopes(self, fields: Floats) -> tuple[Ints, Ints, Floats]:
        """Differentiate the extreme of each of some fields ``(places, k, modes)``.

        The derivative is the basis at the extreme's point. If several points tie, it is their mean.

        Returns:
            Some places, the field of each, and the derivative by its polynomial there.
        """
        signed = self._sign * fields
        means = signed[..., 0]
        swings = np.abs(signed[..., 1:]) @ np.ones(signed.shape[2] - 1)
        ends = [(sign * means + swings).max(axis=0, initial=-np.inf) for sign in (1, -1)]
        height, depth = reduce(self._comm, ends, MPI.MAX)
        margins = _OF_THE_RANGE * (height + depth) + _OF_THE_SIZE * np.abs(height)
        found = basis_at_maxima(self._cells, self._basis, self._places, signed, margins)
        places, columns, tops, sums = found
        highest = np.full(len(margins), -np.inf)
        np.maximum.at(highest, columns, tops)
        tied = tops >= (reduce(self._comm, highest, MPI.MAX) - margins)[columns]
        places, columns, sums = places[tied], columns[tied], sums[tied]
        counts = reduce(self._comm, np.bincount(columns, sums[:, 0], len(margins)))
        return places, columns, sums / counts[columns, None]

    def _read(self, instants: Instants, search: Callable[..., Floats]) -> Floats:
        maxima = np.empty(len(instants.times))
        modes = (instants.slabs[0].space.time_degree + 1) * self._basis.size
        for part in chunks(len(maxima), len(self._places.cells) * modes):
            maxima[part] = self._maxima(instants.part(part).fields(self._places.cells), search)
        return self._sign * reduce(self._comm, maxima, MPI.MAX)

    def _maxima(self, fields: Floats, search: Callable[..., Floats]) -> Floats:
        """Return this rank's maximum of the temperature times the sign, for each of some fields."""
        return search(self._cells, self._basis, self._places, self._sign * fields)
