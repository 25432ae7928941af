"""The uncertainty of extremes and probes that the difference of two values does not show.

The adjoint of an extreme sees only the point at which it lies now. Another cell may hide a higher
peak, or overshoot just as much, as all cells along a quenched wall do. A probe may lie in a peak
that the polynomials of both degrees miss.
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

#: A cell cannot hold the extreme if it falls short of both extremes by so many times their
#: difference, and by more than the earlier error.
_REACH = 4


class Uncertainty(NamedTuple):
    """How uncertain a value is, and which cells make it so.

    Attributes:
        excess: How far the true value may lie from that of the enriched solution.
        shares: The share that each cell of this rank has in that.
    """

    excess: float
    shares: Floats

    @classmethod
    def of_extreme(
        cls,
        quantity: Maximum | Minimum,
        states: Sequence[Snapshot],
        extremes: Floats,
        earlier: float,
        hidden: Floats,
    ) -> "Uncertainty":
        """Compare the extremes of two solutions in each cell of their mesh. This is collective.

        The extreme of a cell is uncertain by their difference, or by its hidden peak.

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
        plain, enriched = (
            cast(Extremum, reader_of(state, quantity)).of_each_cell(state, float(level))
            for state in states
        )
        margins = np.maximum(np.abs(enriched - plain), hidden * (enriched > 0))
        ends = [(enriched + sign * margins).max(initial=0) for sign in (-1, 0, 1)]
        least, expected, most = reduce(comm, ends, MPI.MAX)
        shares = np.clip(enriched + margins - least, 0, margins)
        return cls(most - expected, shares / (reduce(comm, shares.sum()) or 1))

    @classmethod
    def of_probe(cls, probe: Probe, state: Snapshot, hidden: Floats) -> "Uncertainty":
        """Take the larger of the hidden dip and peak in a probe's cell. This is collective."""
        comm, cells = state.space.mesh.comm, cast(PointValue, reader_of(state, probe)).cells
        shares = np.zeros(hidden.shape[1])
        shares[cells] = hidden[:, cells].max(axis=0)
        excess = float(reduce(comm, shares.max(initial=0), MPI.MAX))
        return cls(excess, shares / (reduce(comm, shares.sum()) or 1))
