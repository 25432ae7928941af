"""What a slab and a whole solution both offer to users."""

from typing import TypeVar

import numpy.typing as npt
from dolfinx import fem

from dolfinx_stvem.mesh.select.selection import CellTags
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.solution.functions import to_function
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.point_values import point_values
from dolfinx_stvem.solution.quantities.values import (
    Quantities,
    as_asked,
    as_quantities,
    quantity_values,
)
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.times import as_times, one_time
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import agreed_array, collective

Record = TypeVar("Record", SlabResult, SolutionData)


class Outputs(Computed[Record]):
    """The temperature ``Π^N u`` at any time. At a knot, it is the limit from earlier times.

    All methods are collective.
    """

    def eval(self, points: npt.ArrayLike, t: npt.ArrayLike, *, bounds: Bounds = None) -> Floats:
        """Evaluate the temperature at some points.

        At a point that several cells share it is their mean, weighted by conductivity.

        Args:
            points: An array of the shape ``(n, dim)`` or ``(n, 3)``. Each rank gets the values at
                the points that it passes.
            t: A time, or a sequence of times. It must be the same on all ranks.
            bounds: If given as ``(low, high)``, where either may be None, the field is limited to
                this range in a way that keeps its total heat.

        Returns:
            An array of the shape ``(n,)``, or ``(times, n)`` for a sequence, with NaN outside the
            domain.
        """
        return self._evaluate(points, t, bounds, gradient=False)

    def eval_gradient(
        self, points: npt.ArrayLike, t: npt.ArrayLike, *, bounds: Bounds = None
    ) -> Floats:
        """Evaluate the gradient of the temperature at some points.

        Args:
            points: The points, as for :meth:`eval`.
            t: The time or times, as for :meth:`eval`.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            An array of the shape ``(n, dim)`` or ``(times, n, dim)``, with NaN outside the domain.
        """
        return self._evaluate(points, t, bounds, gradient=True)

    def to_function(
        self, t: float, V: fem.FunctionSpace | None = None, *, bounds: Bounds = None
    ) -> fem.Function:
        """Interpolate the temperature into a DOLFINx space.

        Args:
            t: The time.
            V: A scalar space on any mesh within the domain, which may be a mesh of facets. At a
                contact, a node gets the temperature of the side on which its cells lie. The default
                is the discontinuous space on the background that holds the field exactly.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            A new function with the name ``"temperature"``.
        """
        return to_function(self._at(t, bounds), V)

    def heat(self, t: float, where: CellTags = None, *, bounds: Bounds = None) -> float:
        """Compute the heat that the body, or a region of it, holds.

        Args:
            t: The time.
            where: A cell tag, a name or a list of them. None is the whole body.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            The integral of the capacity times the temperature. With laws or latent heat, it is that
            of the enthalpy.
        """
        return self._at(t, bounds).heat(where)

    def mean(self, t: float, where: CellTags = None, *, bounds: Bounds = None) -> float:
        """Average the temperature over the volume of the body, or of a region.

        Args:
            t: The time.
            where: The cells, as for :meth:`heat`.
            bounds: The range of the field, as for :meth:`eval`.
        """
        return self._at(t, bounds).mean(where)

    def value(self, quantities: Quantities, t: npt.ArrayLike) -> float | Floats:
        """Compute probes, means, extremes and powers.

        Args:
            quantities: A :class:`Probe`, :class:`Mean`, :class:`Maximum`, :class:`Minimum` or
                :class:`Power`, or a sequence of them.
            t: A time, or a sequence of times in any order.

        Returns:
            An array of the shape ``(times, quantities)``, which is the same on all ranks. An axis
            is dropped where the argument is no sequence, so one quantity at one time is a float.

        Example:
            >>> hottest = u.value(stvem.Maximum(), t=1.0)
            >>> means, powers = u.value([stvem.Mean(), stvem.Power()], u.times).T
        """
        listed = as_quantities(self._record.comm, quantities)
        times = self._agreed(t)
        if times.ndim > 1:
            raise ValueError(f"t must be a time or a list of times, not of shape {times.shape}.")
        values = quantity_values(self._record, listed, times.ravel())
        return as_asked(values if times.ndim else values[0], quantities)

    def _at(self, t: float, bounds: Bounds) -> Snapshot:
        return limit(self._record.at(one_time(self._agreed(t))), bounds)

    def _evaluate(
        self, points: npt.ArrayLike, t: npt.ArrayLike, bounds: Bounds, gradient: bool
    ) -> Floats:
        times = self._agreed(t)
        if times.ndim > 1 or times.size == 0:
            raise ValueError(
                f"t must be a time or a list of at least one, not {t!r:.80}. The points come "
                "first, and then t."
            )
        values = point_values(self._record, points, times.ravel(), bounds, gradient)
        return values if times.ndim else values[0]

    def _agreed(self, t: npt.ArrayLike) -> Floats:
        """Check a user's times. Each rank evaluates its cells for the points of all."""
        comm = self._record.comm
        with collective(comm):
            times = as_times("t", t)
        return agreed_array(comm, "t", times)
