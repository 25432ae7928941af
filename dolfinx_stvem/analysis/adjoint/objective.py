"""A weighted sum of quantities at some times, and its derivative by what a result keeps."""

from collections.abc import Sequence
from typing import Self, cast

import numpy as np

from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.quantities import Power, Quantity
from dolfinx_stvem.solution.instants import Instants, sort_times
from dolfinx_stvem.solution.quantities.reader import TemperatureReader
from dolfinx_stvem.solution.quantities.values import reader_of
from dolfinx_stvem.solution.quantities.weights import ResultWeights
from dolfinx_stvem.solution.result import SolutionData
from dolfinx_stvem.space.times import find_slabs
from dolfinx_stvem.util.arrays import Floats, groups


class Objective:
    """The sum of ``weights * quantity_values(solution, quantities, times)``. It is collective.

    Args:
        solution: The slabs of one run, or a steady state.
        quantities: The quantities.
        times: The times, in any order. A steady state answers for any.
        weights: The weights, of the shape ``(times, quantities)``.

    Attributes:
        quantities: The quantities.
        slabs: The slabs up to that of the last time. No later one has any effect.
    """

    def __init__(
        self, solution: SolutionData, quantities: Sequence[Quantity], times: Floats, weights: Floats
    ) -> None:
        self.quantities = quantities
        at_start = sort_times(solution, times).at_start
        # At the start, temperatures are those of the state before the first slab.
        of_state = np.array([not isinstance(quantity, Power) for quantity in quantities], bool)
        self._start_weights = weights[at_start].sum(axis=0) * of_state
        weights = weights.copy()
        weights[at_start] *= ~of_state
        index, times = find_slabs(solution.times, times)
        self.slabs = solution.slabs[: index.max(initial=0) + 1]
        self._of_slabs = {
            int(index[rows[0]]): (times[rows], weights[rows]) for rows in groups(index)
        }

    @classmethod
    def without_quantities(cls, solution: SolutionData) -> Self:
        """Return the empty sum at the end of a solution that only a later run reads."""
        return cls(solution, [], solution.times[-1:], np.zeros((1, 0)))

    def add_derivative(self, index: int, total: ResultWeights) -> None:
        """Add the derivative by one of the :attr:`slabs`, with all others held fixed."""
        if index not in self._of_slabs:
            return
        slab = self.slabs[index]
        times, weights = self._of_slabs[index]
        instants = Instants.in_slab(slab, times)
        for quantity, column in zip(self.quantities, weights.T, strict=True):
            if column.any():
                reader_of(slab, quantity).add_derivative(instants, column, total)

    def add_start_derivative(self, total: StateWeights) -> None:
        """Add the derivative by the state before the first slab, with the slabs held fixed."""
        state = self.slabs[0].before
        for quantity, weight in zip(self.quantities, self._start_weights, strict=True):
            if weight:
                reader = cast(TemperatureReader, reader_of(state, quantity))
                reader.add_state_derivative(state, weight, total)
