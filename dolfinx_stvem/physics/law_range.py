"""The temperatures at which a user's function is valid, which are found as they occur.

Beyond its range, a law is continued by a constant. So a trial iterate, or an overshoot on a coarse
mesh, does no harm. The solver checks whether its final result lies within the range.

A failure that the temperature does not explain is no end of a range, but an error of the function.
Each rank meets these by itself, so they are kept until all ranks can raise them together.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.util.arrays import Bools, Floats


class LawRange:
    """The interval around an anchor in which a law of the temperature alone is not known to fail.

    Args:
        law: The law.
        anchors: Typical temperatures. The first at which the law is valid is the anchor.

    Attributes:
        typical: The law's value at the anchor.
        ends: The ends of the interval.
        bounds: The least and the largest value of the law that count as valid.
        hint: The advice in the error message for a temperature outside the interval.
    """

    hint = (
        "Let the law cover that temperature, as a table or np.clip(u, low, high) does, or refine "
        "the mesh if it is an overshoot"
    )

    def __init__(self, law: Law, anchors: Sequence[float]) -> None:
        self.law = law
        self.anchor, self.typical = _anchor(law, anchors)
        self.ends = np.array([-np.inf, np.inf])
        self.bounds = -np.inf, np.inf
        self._error: Exception | None = None

    def check_function(self) -> None:
        """Raise the error that the function has had whatever the temperature, if there is one."""
        if self._error is not None:
            raise self._error

    def values(self, u: Floats) -> Floats:
        """Evaluate the law. A temperature outside the range gets the value at the nearest end."""
        values = self.leading_values(self._clipped(u))
        if len(values) < len(u):
            self._find_ends(u)
        self.check_function()
        return values if len(values) == len(u) else self.law.checked(self._clipped(u))

    def components(self, u: Floats) -> Floats:
        """Evaluate a law that may give matrices, as :meth:`values` does."""
        try:
            return self.law.checked_components(self._clipped(u))
        except Exception:
            self.values(u)
            return self.law.checked_components(self._clipped(u))

    def excess(self, u: Floats) -> Floats:
        """Return how far each temperature lies outside the range."""
        self._find_ends(u)
        self.check_function()
        return np.abs(u - self._clipped(u))

    def has_faded(self, u: float) -> bool:
        """Tell whether the law has fallen below its least valid value at ``u``, and falls on.

        That differs from a law that has a zero, which a temperature may overshoot a little.
        """
        end = self.ends[1]
        if not u > end:
            return False
        try:
            farther = self.law(np.full(2, 2 * end - self.anchor))[0]
        except Exception:
            return False
        return bool(0 < farther < self.bounds[0])

    def describe_violation(self, u: float) -> str:
        """Return the clause of an error message for a temperature outside the range."""
        self._find_ends(np.array([u]))
        end = self._clipped(np.array([u]))[0]
        text = f"but {self.law.name} holds only {'up' if u > end else 'down'} to {end:.6g}"
        try:
            self.law.checked(np.array([u, end + 1e-6 * (u - end)]))
        except Exception as error:
            return f"{text} ({str(error).rstrip('.')})"
        return f"{text}, where it is {self.law(np.full(2, end))[0] / self.typical:.1g} of its start"

    def leading_values(self, u: Floats) -> Floats:
        """Return the values before the first temperature at which the law fails."""
        try:
            values = self.law(u) if len(u) else u
        except Exception as error:  # as SciPy's interp1d does outside its table
            half = len(u) // 2
            first = self.leading_values(u[:half])
            rest = self.leading_values(u[half:]) if len(first) == half > 0 else u[:0]
            if len(first) + len(rest) == len(u):
                self._error = self._error or error
            return np.append(first, rest)
        holds = self._holds(values)
        return values[: len(u) if holds.all() else np.argmin(holds)] * 1.0

    def values_or_nan(self, u: Floats) -> Floats:
        """Evaluate the law without ending its range. The result is NaN where it fails."""
        try:
            values = self.law(u)
        except Exception:
            values = self.leading_values(u)
            return np.append(values, np.full(len(u) - len(values), np.nan))
        return np.where(self._holds(values), values, np.nan)

    def end_before(self, good: float, bad: float) -> float:
        """Find, store and return the end of the range between a valid and a bad temperature."""
        try:
            self.law.checked(np.full(2, self.anchor))
        except Exception as error:
            self._error = self._error or error
        upper = bad > good
        for _ in range(9):
            u = np.linspace(good, bad, 65)
            count = min(max(len(self.leading_values(u)), 1), 64)
            good, bad = u[count - 1 : count + 1].tolist()
        self.ends[int(upper)] = good
        return good

    def _find_ends(self, u: Floats) -> None:
        """Find the ends of the range that lie between the anchor and some temperatures."""
        u = np.sort(self._clipped(u))
        for outwards in (u[u < self.anchor][::-1], u[u > self.anchor]):
            count = len(self.leading_values(outwards))
            if count < len(outwards):
                self.end_before(outwards[count - 1] if count else self.anchor, outwards[count])

    def _holds(self, values: Floats) -> Bools:
        return self.law.allows(values) & (values >= self.bounds[0]) & (values <= self.bounds[1])

    def _clipped(self, u: Floats) -> Floats:
        return u.clip(self.ends[0], self.ends[1])


def _anchor(law: Law, candidates: Sequence[float]) -> tuple[float, float]:
    """Return the first temperature at which a law is valid, and its value there."""
    errors = []
    for candidate in candidates:
        # A body often starts at the very end of a range, and round-off shall not push it out.
        u = float(f"{candidate:.12g}")
        law.check_pointwise(u)
        try:
            return u, float(law.checked(np.full(2, u))[0])
        except Exception as error:
            errors.append(error)
    raise errors[0]
