"""The reader of maxima and minima."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.quantities import Maximum, Minimum
from dolfinx_stvem.solution.extremes import Places, overall_bounds, overall_maxima
from dolfinx_stvem.solution.instants import Instants
from dolfinx_stvem.solution.quantities.places import selected_sides
from dolfinx_stvem.solution.quantities.reader import TemperatureReader
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, chunks
from dolfinx_stvem.util.parallel import reduce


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

    def read_state(self, state: Snapshot) -> float:
        maximum = self._maxima(state.field[self._places.cells, None], overall_maxima)
        return self._sign * reduce(self._comm, maximum, MPI.MAX).item()

    def _read(self, instants: Instants, search: Callable[..., Floats]) -> Floats:
        maxima = np.empty(len(instants.times))
        modes = (instants.slabs[0].space.time_degree + 1) * self._basis.size
        for part in chunks(len(maxima), len(self._places.cells) * modes):
            maxima[part] = self._maxima(instants.part(part).fields(self._places.cells), search)
        return self._sign * reduce(self._comm, maxima, MPI.MAX)

    def _maxima(self, fields: Floats, search: Callable[..., Floats]) -> Floats:
        """Return this rank's maximum of the temperature times the sign, for each of some fields."""
        return search(self._cells, self._basis, self._places, self._sign * fields)
