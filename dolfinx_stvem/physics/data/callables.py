"""A datum that the user has given as a Python callable, and the checks of how it behaves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dolfinx_stvem.physics.data.kinds import TO_CHANGE_IN_TIME, Kind, takes
from dolfinx_stvem.physics.data.values import ValueFormat
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import reraise_user_error


class UserCallable:
    """A callable ``f(x)`` or ``f(x, t)``. No method communicates.

    Args:
        name: The name of the input, for messages.
        function: The callable.
        timed: Whether it takes the time after the points.
        kind: The values that are allowed.
        hint: What to append to a message about a wrong form.

    Attributes:
        has_varied: Whether it has returned anything but one number for all points, on this rank.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], timed: bool, kind: Kind, hint: str
    ) -> None:
        self._name = name
        self._function = function
        self._timed = timed
        self._format = ValueFormat(name, kind, hint)
        self.has_varied = False
        self._check_signature(kind, hint)

    def evaluate(self, x: Floats, times: Sequence[float], dim: int, values: Floats) -> None:
        """Fill ``values`` ``(m, k, n)`` from the callable. ``n`` is 0 for a dummy point."""
        function = self._function
        count = x.shape[1]
        scalar_shape = (count,) if values.shape[1] == 1 else None
        for i, t in enumerate(times):
            try:
                answer = function(x, t) if self._timed else function(x)
            except Exception as error:
                reraise_user_error(self._name, error)
            # A callable is probed at hundreds of times, so the usual answers take a short cut.
            if scalar_shape and isinstance(answer, (float, int)):
                values[i] = answer
                continue
            usual = (
                type(answer) is np.ndarray
                and answer.shape == scalar_shape
                and answer.dtype == float
            )
            number = not usual and (np.isscalar(answer) or getattr(answer, "shape", None) == ())
            self.has_varied |= not number
            values[i] = answer if usual else self._format.shaped(answer, dim, count)

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        """Refuse a callable whose ``values`` ``(k, N)`` at a time depend on the other points."""
        if not sites.portions:
            return
        x = sites.portions[-1]
        dim = sites.mesh.dim
        start = x.shape[1] // 3
        some = slice(start, start + (5 if x.shape[1] > 10 else 1))
        alone, again = np.empty((2, 1, len(values), some.stop - start))
        for answer in (alone, again):
            self.evaluate(x[:, some], [t], dim, answer)
        together = values[:, sites.slices[-1]]
        if together.size == 0 or (alone != again).any():  # it is random
            return
        gap = np.abs(alone[0] - together[:, some]).max()
        uniform = together.min() == together.max()
        # What is zero but for round-off can depend on the size of the arrays.
        if gap > (0 if uniform else 1e-9) and gap > 1e-3 * np.abs(together).max():
            raise ValueError(
                f"{self._name} has another value at x = {x[:dim, start].tolist()} if it gets fewer "
                "points. It must treat each column of x by itself: give norm, sum, min and max the "
                "argument axis=0."
            )

    def _check_signature(self, kind: Kind, hint: str) -> None:
        """Refuse a callable that does not take the points, and the time if the datum is timed."""
        if takes(self._function, *("x", "t")[: 1 + self._timed]):
            return
        advice = "f(x, t), also if it uses only one of the two." if self._timed else "f(x)."
        if kind not in (Kind.SCALAR, Kind.VECTOR) and takes(self._function, "x", "t"):
            advice += f" It cannot depend on time in this form. {TO_CHANGE_IN_TIME}"
        raise TypeError(
            f"{self._name} must be callable as {advice} The coordinates are x[0], x[1] and x[2]."
            + hint
        )
