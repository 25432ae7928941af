"""The result of an error estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_stvem.solution.functions import discontinuous_space
from dolfinx_stvem.solution.slab import time_slack
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Indicators:
    """Estimates of the energy error. Their squares add up.

    Attributes:
        total: Over all slabs and ranks.
        times: The knots.
        slabs: For each slab, over all ranks.
        elements: For each slab, one for each element of this rank: cell after cell, and over each
            cell its substeps in order.
    """

    total: float
    times: Floats
    slabs: Floats
    elements: tuple[Floats, ...]
    _spaces: tuple[SlabSpace, ...]

    def to_function(self, t: float) -> fem.Function:
        """The indicators of the elements at a time, as a cellwise constant on the background."""
        space, values = self._at(t)
        V = discontinuous_space(space.mesh, 0)
        function = fem.Function(V, name="indicator", dtype=V.mesh.geometry.x.dtype)
        cells = space.mesh._polytopes
        function.x.array[V.dofmap.list[: len(cells), 0]] = values[cells]
        function.x.scatter_forward()
        return function

    def __repr__(self) -> str:
        return f"Indicators(total={self.total:.6g}, {len(self.slabs)} slabs)"

    def _at(self, t: float) -> tuple[SlabSpace, Floats]:
        """The space at a time, and the indicator over each of its cells."""
        slacks = np.array(
            [time_slack(*pair) for pair in zip(self.times, self.times[1:], strict=False)]
        )
        if not self.times[0] - slacks[0] <= t <= self.times[-1] + slacks[-1]:
            raise ValueError(f"t = {t} lies outside [{self.times[0]}, {self.times[-1]}].")
        index = int(np.searchsorted(self.times[1:-1] + slacks[1:], t))
        space = self._spaces[index]
        t0, t1 = self.times[index : index + 2]
        return space, self.elements[index][space._elements_at((t - slacks[index] - t0) / (t1 - t0))]
