"""The choice of the steps between given stops, from the errors of the slabs so far.

This is a PI controller with a dead band. Its steps are quantised with the ratio √2, so that their
factorisations serve again. Errors are multiples of what is allowed. All ranks pass the same ones,
and so get the same steps.
"""

import math
from collections import deque
from dataclasses import replace

from dolfinx_stvem.physics.time_table import round_off
from dolfinx_stvem.solution.restart import StepHistory
from dolfinx_stvem.solver.errors import NewtonFailure, OutOfRange, ToleranceNotReached
from dolfinx_stvem.space.times import Interval, step_lengths
from dolfinx_stvem.util.arrays import Floats

#: A new step aims at this error.
_AIM = 0.7

#: The proportional gain, times the order of the error. The integral gain is 1 on that scale.
_PROPORTIONAL_GAIN = 0.7

#: At one time, the step grows by no more than this factor, and shrinks by no more than its square.
_MOST_GROWTH = 16

#: A longer step must promise to save this multiple of the cost of its factorisation.
_PAYBACK = 2

#: From a stop on, and within so many steps of one, the steps are made equal to hit it exactly.
_LAST_STEPS = 8

#: No step is shorter than so many units of round-off in the time, or than this share of the run.
_LEAST_ULPS = 256
_LEAST_SHARE = 1e-60

#: A slab on which Newton's method fails is cut by this factor. The run ends after so many cuts
#: within it, unless a window of slabs (see below) would reach its end.
_CUT = 4
_MOST_CUTS = 20

#: A stop is out of reach if, after so many more slabs, it would still be so many steps away. That
#: is extrapolated from the growth of the steps between two windows of slabs.
_MOST_SLABS = 1e7
_WINDOW = 2000

#: With edges of tables, so many steps are remembered, for their factorisations to serve again.
_REMEMBERED = 64

#: Steps that differ by less than this share are the same.
_SAME = 1e-6


class StepSizeController:
    """The choice of the next step.

    Args:
        stops: The times that must be knots.
        history: The :attr:`history` of a run that is continued, if there is one.

    Attributes:
        orders: The least and the largest power of the step that the error may follow.
        refactorisation_cost: The cost of a change of step, in slabs.
    """

    def __init__(self, stops: Floats, history: StepHistory | None) -> None:
        self._stops = stops
        self._lengths = step_lengths(stops)
        self._continued = history
        #: The step and the error of the last attempt, if it has been rejected.
        self._rejected: tuple[float, float] | None = None
        #: The end of a slab that has failed and has not been passed yet, and the failures since.
        self._failed_until = -math.inf
        self._cuts = 0
        #: The ideal steps of the latest slabs in a row that were too far from their stop.
        self._far_steps: list[float] = []
        #: The latest steps since one has been fitted to an edge of a table.
        self._fitted: deque[float] = deque(maxlen=_REMEMBERED)
        self.orders: tuple[float, float] = 1, 1
        self.refactorisation_cost = 1.0

    def begin(self, first_step: float) -> None:
        """Set the longest step to try first, unless a run is continued. Call this first."""
        fresh = StepHistory(first_step, float(self._lengths[0]), first_step)
        self._now = replace(self._continued or fresh)
        self._now.limit = self._quantised(self._now.limit)

    @property
    def history(self) -> StepHistory:
        """A copy of all that the next steps depend on."""
        return replace(self._now)

    def last_stop(self, t: float) -> int:
        """Return the number of the last stop up to a time."""
        return int(self._stops.searchsorted(t, side="right")) - 1

    def steps(self, t: float) -> tuple[float, float]:
        """Return the last step and the longest one to take, within the digits of a time."""
        least = 2 * shortest_step(t)
        return max(self._now.step or self._now.limit, least), max(self._now.limit, least)

    def next_stop(self, t: float) -> float:
        """Return the first stop after a time."""
        return float(self._stops[self.last_stop(t) + 1])

    def propose(
        self, t: float, edge: float = math.inf, longest: float = math.inf
    ) -> tuple[Interval, float]:
        """Return the slab to try from a time, and its length as the matrix shall have it.

        Args:
            t: The time.
            edge: A later time that the slab must not pass, and that counts as a stop.
            longest: A bound on the step, for this slab alone.

        Raises:
            ToleranceNotReached: If the next stop will not be reached.
        """
        self._check_progress(t)
        now = self._now
        index = self.last_stop(t)
        start, stop = self._stops[index : index + 2].tolist()
        end = min(now.jump if t < now.jump < stop else stop, edge)
        rest = end - t
        step = max(
            now.limit if longest >= now.limit else self._quantised(longest), 2 * shortest_step(t)
        )
        fewest = math.ceil(rest / step * (1 - _SAME))
        if t == start:
            step = (float(self._lengths[index]) if end == stop else rest) / fewest
        elif (
            0 < now.step <= step * (1 + _SAME)
            and _fits(now.step, t, end)
            and round(rest / now.step) < fewest + self.refactorisation_cost
        ):
            step = now.step
        elif fewest <= _LAST_STEPS and not _fits(step, t, end):
            step = rest / fewest

        t1 = t + step
        if _fits(step, t, end):
            count = round(rest / step)
            t1 = end if count == 1 else t + rest / count
        if end == edge or self._fitted:
            step = self._as_before(step, t1)
        return (t, t1), step if abs(t1 - t - step) <= _SAME * step else t1 - t

    def reject(
        self, interval: Interval, error: float, jump: float, most: float = _MOST_GROWTH**2
    ) -> None:
        """Choose a shorter step after a slab whose error is too large.

        Args:
            interval: The slab.
            error: Its error.
            jump: The time of the first jump of the data in it, or infinity.
            most: The largest factor by which to shrink the step.

        Raises:
            ToleranceNotReached: If there is no shorter step.
        """
        now = self._now
        t0, t1 = interval
        step = t1 - t0
        shortest = self._shortest(t0)
        if t0 + shortest < jump < t1 - shortest:
            now.jump = jump
            self._rejected = None
            return
        if step < 4 * shortest:
            raise ToleranceNotReached(
                f"the step has shrunk to {step:.2g}, and its error is still {error:.2g} times too "
                "large. The temperature may run away there, the data may be unbounded or noisy, "
                "or the solution changes within the round-off of t. Check the laws and the data, "
                "raise the tolerance, or count the time from a later origin"
            )
        order = self._order
        if self._rejected is not None and self._rejected[0] > step:  # the error may fall slowly
            order = min(max(_slope(self._rejected, (step, error)), 0.25), self.orders[1])
        self._rejected = step, error
        factor = min(min(error / _AIM, 1e50) ** (1 / order), most)
        self._shorten(step / factor)

    def halve(self, interval: Interval) -> None:
        """Keep the next steps below half of a slab, even after a shorter slab in between."""
        self._shorten(min((interval[1] - interval[0]) / 2, self._now.limit))

    def cut(self, interval: Interval, failure: NewtonFailure) -> None:
        """Choose a shorter step after a slab on which Newton's method has failed.

        Raises:
            NewtonFailure: If shorter steps have not helped.
        """
        t0, t1 = interval
        self._cuts = self._cuts + 1 if t1 <= self._failed_until else 1
        self._failed_until = max(self._failed_until, t1)
        stuck = self._cuts > _MOST_CUTS and self._failed_until - t0 > _WINDOW * (t1 - t0)
        if stuck or t1 - t0 < _CUT * 4 * self._shortest(t0):
            hint = "The temperature may run away there, or a law may jump. Smoother laws may help"
            raise type(failure)(
                f"even in a step of {t1 - t0:.2g}, {failure.cause}",
                failure.hint if isinstance(failure, OutOfRange) else hint,
            ) from failure.__cause__
        self._shorten((t1 - t0) / _CUT)

    def accept(self, interval: Interval, step: float, error: float) -> None:
        """Choose the next step after a slab that is good enough."""
        now = self._now
        error = max(error, 1e-30)
        if now.error and step > now.step * (1 + _SAME):
            now.order = _slope((now.step, now.error), (step, error))
        ideal = self._ideal_step(step, error)
        trend = ideal / self._ideal_step(now.step, now.error) if now.error else 1.0
        growth = min(ideal / step * trend**_PROPORTIONAL_GAIN, _MOST_GROWTH)
        # The dead band: a longer step is expected to serve for as many slabs as this one has.
        pays = (now.age + 1) * (growth - 1) >= _PAYBACK * self.refactorisation_cost
        self._rejected = None
        now.step, now.error = step, error
        now.age += 1

        t0, t1 = interval
        if t0 == now.jump:
            now.step_after_jump = step
        if t1 == now.jump:
            now.error = 0
        if t1 == now.jump and now.step_after_jump < now.limit:
            self._set_limit(now.step_after_jump)
        elif pays and self._quantised(step * growth) > now.limit:
            self._set_limit(step * growth)

        if self._steps_to_stop(t0) > _MOST_SLABS:
            self._far_steps.append(ideal)
        else:
            self._far_steps.clear()

    def expect_edge(self, size: float) -> None:
        """Shorten the step after an edge of a table, by comparison with the last such edge.

        Args:
            size: By how much the edge changes the temperature within :attr:`step_after_edge`.
        """
        now = self._now
        if size == 0 or now.jump_size == 0:
            return
        ratio = now.jump_size / size
        # Under a flux, the error may fall as slowly as the root of the step.
        factor = ratio ** (1 / self.orders[1]) if ratio >= 1 else min(ratio / _AIM, 1) ** 2
        if now.step_after_jump * factor < now.limit:
            self._set_limit(now.step_after_jump * factor)
            now.error = 0

    @property
    def step_after_edge(self) -> float:
        """The step that has followed the last edge of a table, or the last jump of other data."""
        return self._now.step_after_jump

    def record_edge(self, step: float, error: float, size: float) -> None:
        """Remember the slab after an edge, which has changed the temperature by ``size``."""
        self._now.step_after_jump = step
        self._now.jump_size = size * _AIM / max(error, 1e-30)

    def keep_step(self) -> None:
        """Keep the step after a slab that is good enough, but says nothing of those to come."""
        self._rejected = None

    @property
    def _order(self) -> float:
        """The power of the step that the error followed when the step last grew, within bounds."""
        return min(max(self._now.order, self.orders[0]), self.orders[1])

    def _ideal_step(self, step: float, error: float) -> float:
        """Return the step with which a slab would have had the error that is aimed at."""
        return float(step * (_AIM / error) ** (1 / self._order))

    def _steps_to_stop(self, t: float) -> float:
        return (self.next_stop(t) - t) / self._now.limit

    def _check_progress(self, t: float) -> None:
        """Raise an error if the next stop is out of reach. A quench has short steps that grow."""
        steps = self._far_steps
        if len(steps) < 2 * _WINDOW:
            return
        ahead = self._steps_to_stop(t)
        growth = sum(steps[_WINDOW:]) / sum(steps[:_WINDOW])
        if growth < (ahead / _MOST_SLABS) ** (_WINDOW / _MOST_SLABS):
            raise ToleranceNotReached(
                f"the next of the times is still {ahead:.1g} steps away, and the steps "
                'do not grow. Raise the tolerance, or use scheme="tensor" with a higher '
                "time_degree, or look for a thermal runaway, or for noise or a singularity in the "
                "data. If longer steps will soon serve, add a time there"
            )
        del steps[:_WINDOW]

    def _shortest(self, t: float) -> float:
        duration = float(self._stops[-1] - self._stops[0])
        return max(shortest_step(t), _LEAST_SHARE * duration)

    def _quantised(self, step: float) -> float:
        """Round a step down to a quantised one."""
        base = self._now.base_step
        return base * 2 ** (math.floor(2 * math.log2(step / base) + _SAME) / 2)

    def _as_before(self, step: float, t: float) -> float:
        """Return an earlier step in place of one that differs by the round-off of a time."""
        for earlier in self._fitted:
            if abs(earlier - step) <= min(round_off(t), _SAME * step / 2):
                return earlier
        self._fitted.append(step)
        return step

    def _shorten(self, limit: float) -> None:
        """Lower the limit after a slab that was too long, and keep it beyond the next slab."""
        self._set_limit(limit)
        self._now.age = -1
        self._now.error = 0

    def _set_limit(self, limit: float) -> None:
        self._now.limit = self._quantised(limit)
        self._now.age = 0


def shortest_step(t: float) -> float:
    """Return the shortest step that a time has the digits for."""
    return _LEAST_ULPS * math.ulp(t)


def _fits(step: float, start: float, end: float) -> bool:
    """Tell whether a whole number of steps leads from one time to another, up to round-off."""
    count = max(round((end - start) / step), 1)
    slack = 4 * math.ulp(max(abs(start), abs(end))) + 1e-13 * (end - start)
    return abs(end - start - count * step) <= min(slack, _SAME * step)


def _slope(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return the power of the step that two pairs of a step and an error follow."""
    return math.log(second[1] / first[1]) / math.log(second[0] / first[0])
