"""The way of a body in pseudo-time, and the signs that it leads to no steady state."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.shifted_law import Shifts
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.stepping.pseudo_time import PseudoSteps
from dolfinx_stvem.stepping.step_error import peaks
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import extremes, first_row, reduce

#: A move is short, or is rest, below these shares of the range of the temperatures.
_SHORT = 1e-3
_AT_REST = 1e-9

#: A move below this share of the temperature is round-off.
_ROUND_OFF = 1e-12

#: A body runs away exponentially if its temperature has grown by this factor.
_GROWTH = 1e20

#: It blows up if its range still widens in a step of this share of the time so far.
_BLOW_UP = 1e-14

#: It drifts for ever if a move in the longest step is still this share of the one before.
_DRIFT = 0.9

#: A body oscillates if it has turned so often from gaining heat to losing it, or back.
_MOST_TURNS = 40


class Move(NamedTuple):
    """The way from one state to another.

    Attributes:
        changes: The change of each cell's mean.
        shifts: Where the first state lies, as seen from the second.
        distance: The largest change of a mean.
        bounds: The least and the largest temperature that the body has had, up to the second.
    """

    changes: Floats
    shifts: Shifts
    distance: float
    bounds: tuple[float, float]

    @property
    def spread(self) -> float:
        """The width of the bounds."""
        return self.bounds[1] - self.bounds[0]

    @property
    def size(self) -> float:
        """The largest absolute temperature within the bounds."""
        return max(map(abs, self.bounds))

    @property
    def at_rest(self) -> bool:
        """Whether the two states are the same, to the accuracy of a solve."""
        return self.within(_AT_REST)

    @property
    def short(self) -> bool:
        """Whether the two states are the same for a user's purposes."""
        return self.within(_SHORT)

    def within(self, share: float) -> bool:
        """Tell whether the distance is at most a share of the spread, apart from round-off."""
        return self.distance <= share * self.spread + _ROUND_OFF * self.size


class Trajectory:
    """The states that a body passes from its start. All methods are collective.

    Attributes:
        state: The state that the body has reached.
        milestones: How often the moves have added up to one that is not short. As long as this
            count rises, the body makes progress.
    """

    def __init__(self, start: Snapshot) -> None:
        self._comm = start.space.mesh.comm
        self.state = start
        self.milestones = 0
        self._since_the_milestone = 0.0
        self._bounds = _bounds(start)
        #: The first size of the temperatures that is not 0.
        self._first_size = 0.0
        #: The distance of the last move that has taken the longest step.
        self._in_the_longest_step = math.inf
        #: The sign of the last gain of heat, and how often that has changed.
        self._direction = 0.0
        self._turns = 0

    def move_to(self, state: Snapshot) -> Move:
        """Measure the way from the state that the body has reached to another."""
        back = self.state.field - state.field
        means, variations = back[:, 0], _variations(state, back)
        shifts = Shifts(np.minimum(means - variations, 0), np.maximum(means + variations, 0))
        _, distance = extremes(self._comm, np.abs(means))
        low, high = _bounds(state)
        bounds = min(low, self._bounds[0]), max(high, self._bounds[1])
        return Move(-means, shifts, float(distance), bounds)

    def advance(self, state: Snapshot, move: Move, steps: PseudoSteps) -> None:
        """Go on to a state, by a step that has the current length of some steps.

        Raises:
            ConvergenceError: If the body runs away or oscillates.
        """
        widens = np.ptp(self._bounds) < (1 - _SHORT) * move.spread
        self.state, self._bounds = state, move.bounds
        self._since_the_milestone += move.distance
        if self._since_the_milestone > _SHORT * move.spread:
            self._since_the_milestone = 0.0
            self.milestones += 1
        self._first_size = self._first_size or move.size
        blows_up = widens and steps.length < _BLOW_UP * steps.elapsed
        if blows_up or move.size > _GROWTH * self._first_size or self._drifts(move, steps):
            raise self._runaway()
        if not move.short:
            self._count_turns(move)

    def _drifts(self, move: Move, steps: PseudoSteps) -> bool:
        """Tell whether the body keeps its speed in steps that are as long as they can be."""
        if steps.length < steps.longest or move.at_rest:
            return False
        before, self._in_the_longest_step = self._in_the_longest_step, move.distance
        return move.distance > _DRIFT * before

    def _count_turns(self, move: Move) -> None:
        gain = reduce(self._comm, self.state.medium.cell_capacities @ move.changes)
        self._turns += bool(gain * self._direction < 0)
        self._direction = float(np.sign(gain))
        if self._turns > _MOST_TURNS:
            raise ConvergenceError(
                "the body oscillates and does not come to rest, as a thermal switch may make it. "
                "Follow it with solve, or let the law change more gradually"
            )

    def _runaway(self) -> ConvergenceError:
        means = self.state.field[:, 0]
        _, largest = extremes(self._comm, np.abs(means))
        rows = np.column_stack([means, self.state.space.mesh.cells.centroids])
        u, *point = first_row(self._comm, rows[np.abs(means) == largest])
        return ConvergenceError(
            "Newton's method has found none that the body reaches from its start. The temperature "
            f"runs away: followed in time, it passes {u:.3g} in the cell at {coordinates(point)} "
            "and does not slow down. There may be no steady state at all. Check that the sources "
            "do not outgrow the losses, and that heat can leave and enter each part, also through "
            "films and contacts whose laws are 0"
        )


def _variations(state: Snapshot, polynomials: Floats) -> Floats:
    """Estimate how far a polynomial on each cell departs from its mean."""
    return peaks(state.space, polynomials * (np.arange(polynomials.shape[1]) > 0))


def _bounds(state: Snapshot) -> tuple[float, float]:
    """Estimate the least and the largest temperature of a state. This is collective."""
    means, variations = state.field[:, 0], _variations(state, state.field)
    low, high = extremes(state.space.mesh.comm, np.append(means - variations, means + variations))
    return float(low), float(high)
