"""The ranges of data and the accuracy warnings that their integration yields."""

from collections.abc import Iterable

import numpy as np

from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import Comm, first_row

#: The user is warned if the estimate of the remaining error exceeds these. In space, the true
#: errors are far smaller than their estimates.
_WARNING_IN_TIME = 0.005
_WARNING_IN_SPACE = 0.05


class QuadratureDiagnostics:
    """A record of the values of some data, and of the rules that they have needed so far.

    Attributes:
        ranges: The least and the largest value that this rank has seen of each datum.
        refined: The data for which a plain rule has been refined.
        warnings: The accuracy warnings about data that the refined rules have not resolved.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.ranges: dict[Datum, tuple[float, float]] = {}
        self.refined: set[Datum] = set()
        self.warnings: dict[str, str] = {}

    def record_values(self, datum: Datum, values: Floats) -> None:
        """Widen the range of a datum to include some of its values. NaN is ignored."""
        low, high = self.ranges.get(datum, (np.inf, -np.inf))
        self.ranges[datum] = (
            float(np.fmin.reduce(values, axis=None, initial=low)),
            float(np.fmax.reduce(values, axis=None, initial=high)),
        )

    def range_of(self, data: Iterable[Datum]) -> tuple[float, float]:
        """Return the least and the largest value that this rank has seen of any of some data."""
        least, largest = np.inf, -np.inf
        for datum in data:
            if seen := self.ranges.get(datum):
                least, largest = min(least, seen[0]), max(largest, seen[1])
        return least, largest

    def record_time_refinement(self, datum: Datum, span: Span, error: float) -> None:
        """Record that the rule in time has been refined for a datum, and the remaining error."""
        self.refined.add(datum)
        self.record_time_error(datum.name, span, error)

    def record_time_error(self, name: str, span: Span, error: float) -> None:
        """Add an accuracy warning if the error in time of the input ``name`` is large."""
        if error > _WARNING_IN_TIME:
            self.warnings[f"{name} in time"] = (
                f"{name} changes faster than the quadrature can follow between t = "
                f"{span.t0:g} and {span.t1:g}, so its integral may be wrong by more than 1%. Take "
                "shorter steps, give it as a table with of_time, or give its mean over the fast "
                "changes."
            )

    def record_space_refinement(self, datum: Datum, fragments: Fragments, error: float) -> None:
        """Record that the rule in space has been refined for a datum. This is collective.

        If the remaining error is large, an accuracy warning names the region with most fragments.
        """
        self.refined.add(datum)
        if error > _WARNING_IN_SPACE:
            regions = fragments.regions
            counts = np.bincount(fragments.owners, minlength=len(regions))
            worst = counts == max(self._comm.allgather(counts.max(initial=0)))
            place = coordinates(first_row(self._comm, regions.centroids[worst]))
            self.warnings[f"{datum.name} in space"] = (
                f"{datum.name} has finer detail than the quadrature can follow, as in the "
                f"{'facet' if regions.dim < regions.gdim else 'cell'} at {place}, so its integral "
                "may be wrong by more than 1%. Refine the mesh there, and let edges fall on "
                "facets. A thin heated layer at the boundary is better given as a NeumannBC."
            )
