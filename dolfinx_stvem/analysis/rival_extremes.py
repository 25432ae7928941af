"""The cells in which a maximum or a minimum may lie, given two solutions.

The adjoint of an extreme sees only the point at which it lies now. Another cell may hide a higher
peak, or overshoot just as much, as all cells along a quenched wall do.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.physics.quantities import Maximum, Minimum, Probe
from dolfinx_stvem.solution.quantities.extrema import Extremum
from dolfinx_stvem.solution.quantities.means import PointValue
from dolfinx_stvem.solution.quantities.values import reader_of
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce

#: A cell is no rival if it falls short of both extremes by so many times their difference,
#: and by more than the earlier error.
_REACH = 4


class Rivals(NamedTuple):
    """The doubt about an extreme, if each cell's own is uncertain by its difference in two degrees.

    Attributes:
        excess: How far the extreme may lie beyond that of the enriched solution.
        shares: The share that each cell of this rank has in the doubt.
    """

    excess: float
    shares: Floats

    @classmethod
    def of(
        cls,
        quantity: Maximum | Minimum,
        states: Sequence[Snapshot],
        extremes: Floats,
        earlier: float,
        hidden: Floats,
    ) -> "Rivals":
        """Compare two solutions on one mesh. This is collective.

        Args:
            quantity: The quantity.
            states: The state of the solution, and that of the enriched one.
            extremes: The quantity in each.
            earlier: Its error in the iteration before, or 0.
            hidden: The dip and the peak that both may miss in each cell.
        """
        comm = states[0].space.mesh.comm
        hidden = hidden[int(isinstance(quantity, Maximum))]
        reach = max(_REACH * float(np.ptp(extremes)), earlier)
        reach += float(reduce(comm, hidden.max(initial=0), MPI.MAX))
        level = extremes.min() - reach if isinstance(quantity, Maximum) else extremes.max() + reach
        own, better = (
            cast(Extremum, reader_of(state, quantity)).of_each_cell(state, float(level))
            for state in states
        )
        doubts = np.maximum(np.abs(better - own), hidden * (better > 0))
        ends = [(better + sign * doubts).max(initial=0) for sign in (-1, 0, 1)]
        least, expected, most = reduce(comm, ends, MPI.MAX)
        shares = np.clip(better + doubts - least, 0, doubts)
        return cls(most - expected, shares / (reduce(comm, shares.sum()) or 1))

    @classmethod
    def at(cls, probe: Probe, state: Snapshot, hidden: Floats) -> "Rivals":
        """Return the doubt about a probe, which may lie in a hidden dip or peak of its cell."""
        comm, cells = state.space.mesh.comm, cast(PointValue, reader_of(state, probe)).cells
        shares = np.zeros(hidden.shape[1])
        shares[cells] = hidden[:, cells].max(axis=0)
        excess = float(reduce(comm, shares.max(initial=0), MPI.MAX))
        return cls(excess, shares / (reduce(comm, shares.sum()) or 1))
