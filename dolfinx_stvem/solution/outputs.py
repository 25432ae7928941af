"""What a slab and a whole solution both offer to users."""

from typing import TypeVar

import numpy.typing as npt
from dolfinx import fem

from dolfinx_stvem.solution.data import SlabData, SolutionData
from dolfinx_stvem.solution.functions import to_function
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade

Record = TypeVar("Record", SlabData, SolutionData)


class Outputs(Facade[Record]):
    """The temperature ``Π^N u`` at any time. At a knot, it is the limit from earlier times.

    All methods are collective.
    """

    def eval(self, points: npt.ArrayLike, t: float, *, bounds: Bounds = None) -> Floats:
        """Evaluate the temperature at some points.

        At a point that several cells share it is their mean, weighted by conductivity.

        Args:
            points: An array of the shape ``(n, dim)`` or ``(n, 3)``. Each rank gets the values at
                the points that it passes.
            t: The time.
            bounds: If given as ``(low, high)``, where either may be None, the field is limited to
                this range in a way that keeps its total heat.

        Returns:
            An array of the shape ``(n,)``, with NaN outside the domain.
        """
        return limit(self._record.at(t), bounds).eval(points)

    def eval_gradient(self, points: npt.ArrayLike, t: float, *, bounds: Bounds = None) -> Floats:
        """Evaluate the gradient of the temperature at some points.

        Args:
            points: The points, as for :meth:`eval`.
            t: The time.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            An array of the shape ``(n, dim)``, with NaN outside the domain.
        """
        return limit(self._record.at(t), bounds).eval_gradient(points)

    def to_function(
        self, t: float, V: fem.FunctionSpace | None = None, *, bounds: Bounds = None
    ) -> fem.Function:
        """Interpolate the temperature into a DOLFINx space.

        Args:
            t: The time.
            V: A scalar space on any mesh within the domain. By default it is the discontinuous
                space on the background that holds the field exactly.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            A new function with the name ``"temperature"``.
        """
        return to_function(limit(self._record.at(t), bounds), V)

    def heat(self, t: float, *, bounds: Bounds = None) -> float:
        """Compute the heat that the body holds.

        Args:
            t: The time.
            bounds: The range of the field, as for :meth:`eval`.

        Returns:
            The integral of the capacity times the temperature over the domain.
        """
        return limit(self._record.at(t), bounds).heat()
