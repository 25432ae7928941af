"""What the integration of data shows besides their integrals."""

import numpy as np

from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import Comm, first_row

#: Beyond this estimate of the error that is left, the user is warned. True errors are smaller.
_DOUBTFUL = 0.05


class QuadratureDiagnostics:
    """What has been seen of some data so far.

    Attributes:
        ranges: The least and the largest value that this rank has seen of each datum.
        refined: The data for which a plain rule has fallen short.
        doubts: What has not been resolved.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self.ranges: dict[Datum, tuple[float, float]] = {}
        self.refined: set[Datum] = set()
        self.warnings: dict[str, str] = {}

    def see(self, datum: Datum, values: Floats) -> None:
        """Widen the range of a datum by some of its values. NaN does not count."""
        low, high = self.ranges.get(datum, (np.inf, -np.inf))
        self.ranges[datum] = (
            np.fmin.reduce(values, axis=None, initial=low),
            np.fmax.reduce(values, axis=None, initial=high),
        )

    def refined_in_time(self, datum: Datum, span: Span, error: float) -> None:
        """Note that the rule on a step has been refined, and the error that it has left."""
        self.refined.add(datum)
        self.doubt_in_time(datum.name, span, error)

    def doubt_in_time(self, name: str, span: Span, error: float) -> None:
        """Note the error that the rule on a step has left in the input of a name."""
        if error > _DOUBTFUL:
            self.warnings[f"{name} in time"] = (
                f"{name} changes faster than the quadrature can follow between t = "
                f"{span.t0:g} and {span.t1:g}, so its integral may be wrong by more than 1%. Take "
                "shorter steps, or give its mean over the fast changes."
            )

    def refined_in_space(self, datum: Datum, fragments: Fragments, error: float) -> None:
        """Note the same for the rule on some fragments. This is collective."""
        self.refined.add(datum)
        if error > _DOUBTFUL:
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
