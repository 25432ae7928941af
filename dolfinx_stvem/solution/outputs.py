"""What a slab and a whole solution both offer."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy.typing as npt
from dolfinx import fem

from dolfinx_stvem.solution.functions import to_function
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import ReadOnly


class Outputs(ReadOnly, ABC):
    """The temperature ``Π^N u`` at any time; at a knot, its limit from earlier times.

    All methods are collective. With ``bounds=(low, high)``, where either may be None, they use a
    field that is limited to this range and holds the same heat.
    """

    @abstractmethod
    def _at(self, t: float) -> Snapshot: ...

    def eval(self, points: npt.ArrayLike, t: float, *, bounds: Bounds = None) -> Floats:
        """The temperature at some points.

        At a point that several cells share it is their mean, weighted by conductivity.

        Args:
            points: Shape ``(n, dim)`` or ``(n, 3)``. Each rank gets the values at those it passes.
            t: Time.
            bounds: Limits the field to ``(low, high)`` and keeps its total heat.

        Returns:
            Shape ``(n,)``, with NaN outside the domain.
        """
        return limit(self._at(t), bounds).eval(points)

    def eval_gradient(self, points: npt.ArrayLike, t: float, *, bounds: Bounds = None) -> Floats:
        """The gradient of the temperature, shape ``(n, dim)``; otherwise as :meth:`eval`."""
        return limit(self._at(t), bounds).eval_gradient(points)

    def to_function(
        self, t: float, V: fem.FunctionSpace | None = None, *, bounds: Bounds = None
    ) -> fem.Function:
        """The temperature as a new DOLFINx function.

        Args:
            t: Time.
            V: A scalar space to interpolate into, on any mesh within the domain. By default it is
                the discontinuous space on the background that holds the field exactly.
            bounds: As for :meth:`eval`.
        """
        return to_function(limit(self._at(t), bounds), V)

    def heat(self, t: float, *, bounds: Bounds = None) -> float:
        """The integral of capacity times temperature over the domain."""
        return limit(self._at(t), bounds).heat()
