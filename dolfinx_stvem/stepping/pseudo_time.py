"""The lengths of the implicit Euler steps that lead a body to its steady state.

These steps need not be accurate, but must end where the body would. While all of the body warms, or
all of it cools, it is enough that no step passes a steady state. While some parts warm and others
cool, the outcome depends on which are faster, and so the error in time is controlled too.
"""

import math

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes, reduce

#: The first step is this share of the shortest time of diffusion across a cell.
_FIRST = 0.01

#: In a step of more than this multiple of the mean such time, round-off hides the stored heat.
_LONGEST = 1e11

#: The error of a step may be this share of the range of temperatures that the body has had.
_TOLERANCE = 2e-3

#: A rejected step is divided by this. Later ones grow by a factor that rises up to the same.
_CUT = 4.0
_LEAST_GROWTH = 1.25

#: A body that speeds up by more than this factor in a step gets shorter ones. Where a source grows
#: exponentially, an implicit step has no solution beyond the factor e.
_SPEED_UP = 2.0

#: The steps aim at this share of what is allowed.
_SAFETY = 0.7


class PseudoSteps:
    """The choice of the steps in pseudo-time. All methods are collective.

    Attributes:
        length: The length of the next step.
        longest: The length that no step exceeds.
        elapsed: The sum of the steps that have been accepted.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        mesh, medium = problem.space.mesh, problem.medium
        self._comm = mesh.comm
        rates = medium.diffusivities / mesh.diameters**2
        weights = medium.cell_capacities
        conductance, capacity = reduce(mesh.comm, [weights @ rates, weights.sum()])
        self.length = _FIRST / float(extremes(mesh.comm, rates)[1])
        self.longest = float(_LONGEST * capacity / conductance)
        self.elapsed = 0.0
        #: The largest factor from one step to the next. It recovers gradually after a rejection.
        self._growth = _CUT
        #: The last accepted step, and the change of each cell's mean in it.
        self._last: tuple[float, Floats] | None = None

    def error(self, changes: Floats, spread: float, ordered: bool) -> float:
        """Estimate the error that matters of the next step, as a multiple of what is allowed.

        Args:
            changes: The change of each cell's mean temperature in the step.
            spread: The width of the range of temperatures that the body has had.
            ordered: Whether a warmer body stays warmer everywhere.
        """
        if self._last is None or spread == 0:
            return 0.0
        last_length, last_changes = self._last
        predicted = self.length / last_length * last_changes
        errors = self.length / (self.length + last_length) * np.abs(changes - predicted)
        error = float(extremes(self._comm, errors)[1])
        if ordered:  # only the lesser of the warming and the cooling can change the outcome
            fall, rise = map(float, extremes(self._comm, np.append(changes, predicted)))
            error = min(error, max(min(-fall, rise), 0))
        return error / (_TOLERANCE * spread)

    def accept(self, changes: Floats, error: float, loop_gain: float) -> None:
        """Choose the next step after one with some changes, an error and a loop gain."""
        speed_up = self._speed_up(changes)
        for_the_speed = _SPEED_UP / speed_up**2 if speed_up > _LEAST_GROWTH else math.inf
        self._last = self.length, changes
        self.elapsed += self.length
        for_the_error = math.sqrt(_SAFETY / error) if error else math.inf
        for_the_gain = max(_SAFETY / loop_gain, _LEAST_GROWTH) if loop_gain else math.inf
        factor = min(self._growth, for_the_error, for_the_gain, for_the_speed)
        self.length = min(factor * self.length, self.longest)
        self._growth = min(max(self._growth**1.5, _LEAST_GROWTH), _CUT)

    def reject(self) -> None:
        """Choose a shorter step."""
        self.length /= _CUT
        self._growth = 1.0

    def _speed_up(self, changes: Floats) -> float:
        """Return the factor by which the fastest cell is faster than that of the last step."""
        if self._last is None:
            return 1.0
        last_length, last_changes = self._last
        _, (now, before) = extremes(self._comm, np.abs(np.column_stack([changes, last_changes])))
        return min(float(now / before) * last_length / self.length, _CUT) if before else 1.0
