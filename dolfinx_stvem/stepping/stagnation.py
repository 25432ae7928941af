"""The check that a run with a tolerance can reach its end."""

import math

import numpy as np

from dolfinx_stvem.solver.errors import ToleranceNotReached

#: A stop is out of reach if it is more than so many steps away, and the steps do not grow.
_MOST_SLABS = 1e7

#: Steps are compared by their means over so many slabs.
_WINDOW = 200

#: The run ends after so many windows in a row in which the steps have shrunk, as they also do when
#: a pulse begins. A window in which they have stayed the same counts as several.
_MOST_STRIKES = 20
_FOR_NO_CHANGE = 7


class StagnationCheck:
    """The trend of the steps. A short step is no bad sign as such, since a quench needs many."""

    def __init__(self) -> None:
        self._logs: list[float] = []
        self._mean = -np.inf
        self._strikes = 0
        self._slabs_ahead = 0.0

    def note(self, ideal_step: float, slabs_ahead: float) -> None:
        """Take the step that would just meet the tolerance, and the steps up to the next stop."""
        self._slabs_ahead = slabs_ahead
        self._logs.append(math.log(ideal_step))
        if len(self._logs) < _WINDOW:
            return
        change = np.mean(self._logs) - self._mean
        if abs(change) < 1e-3 + 0.2 * np.std(self._logs):
            self._strikes += _FOR_NO_CHANGE
        else:
            self._strikes = self._strikes + 1 if change < 0 else 0
        self._mean = float(np.mean(self._logs))
        self._logs = []

    def check(self) -> None:
        """Raise an error if the next stop is out of reach."""
        if self._strikes >= _MOST_STRIKES and self._slabs_ahead > _MOST_SLABS:
            raise ToleranceNotReached(
                f"the next of the times is still {self._slabs_ahead:.1g} steps away, and the steps "
                'do not grow. Raise the tolerance, or use scheme="tensor" with a higher '
                "time_degree, or look for noise or a singularity in the data. If longer steps will "
                "soon serve, add a time there"
            )
