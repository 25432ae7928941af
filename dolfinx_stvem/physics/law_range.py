"""The temperatures at which a user's function holds. They are found out as they occur.

Beyond them, a law is continued by a constant. So a trial iterate, or an overshoot of a coarse mesh,
does no harm, and it is for the solver to judge its result.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.util.arrays import Floats


class LawRange:
    """The interval around an anchor in which a law of the temperature alone is not known to fail.

    Args:
        law: The law.
        anchors: Typical temperatures. The first at which the law holds is the anchor.

    Attributes:
        typical: The law's value at the anchor.
        ends: The ends of the interval.
        bounds: The least and the largest value that count as holding.
        hint: What helps if the temperature leaves the interval.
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

    def values(self, u: Floats) -> Floats:
        """Evaluate the law, at the nearest end for temperatures outside."""
        values = self.leading_values(self._clipped(u))
        if len(values) == len(u):
            return values
        self._learn(u)
        return self.law.checked(self._clipped(u))

    def excess(self, u: Floats) -> Floats:
        """Return how far each temperature lies outside."""
        self._learn(u)
        return np.abs(u - self._clipped(u))

    def complaint(self, u: float) -> str:
        """Say what is wrong with the law at a temperature outside."""
        self._learn(np.array([u]))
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
        except Exception:  # as SciPy's interp1d does outside its table
            half = len(u) // 2
            first = self.leading_values(u[:half])
            rest = self.leading_values(u[half:]) if len(first) == half > 0 else u[:0]
            return np.append(first, rest)
        holds = self.law.allows(values) & (values >= self.bounds[0]) & (values <= self.bounds[1])
        return values[: len(u) if holds.all() else np.argmin(holds)] * 1.0

    def end_before(self, good: float, bad: float) -> float:
        """Find and note the end between a temperature that is inside and one that is not."""
        upper = bad > good
        for _ in range(9):
            u = np.linspace(good, bad, 65)
            count = min(max(len(self.leading_values(u)), 1), 64)
            good, bad = u[count - 1 : count + 1].tolist()
        self.ends[int(upper)] = good
        return good

    def _learn(self, u: Floats) -> None:
        """Look for the ends on the way from the anchor to some temperatures."""
        u = np.sort(self._clipped(u))
        for outwards in (u[u < self.anchor][::-1], u[u > self.anchor]):
            count = len(self.leading_values(outwards))
            if count < len(outwards):
                self.end_before(outwards[count - 1] if count else self.anchor, outwards[count])

    def _clipped(self, u: Floats) -> Floats:
        return u.clip(self.ends[0], self.ends[1])


def _anchor(law: Law, candidates: Sequence[float]) -> tuple[float, float]:
    """Return the first temperature at which a law holds, and its value there."""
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
