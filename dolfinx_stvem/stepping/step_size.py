"""The choice of the steps between given stops, from the errors of the slabs so far.

Steps are quantised with the ratio √2, and change with hysteresis, so that their factorisations
serve again. Errors are multiples of what is allowed. All ranks pass the same ones, and so get the
same steps.
"""

import math
from dataclasses import replace

from dolfinx_stvem.solution.restart import StepHistory
from dolfinx_stvem.solver.errors import NewtonFailure, OutOfRange, ToleranceNotReached
from dolfinx_stvem.space.times import Interval, step_lengths
from dolfinx_stvem.stepping.stagnation import StagnationCheck
from dolfinx_stvem.util.arrays import Floats

#: A new step aims at this error.
_AIM = 0.7

#: At one time, the step grows and shrinks by no more than these factors.
_MOST_GROWTH = 16
_MOST_SHRINKING = 256

#: An error that has been falling is expected to fall on, by up to this factor.
_MOST_FALL = 8

#: A step grows by √2 only after so many slabs, times the cost of a change, would have allowed it.
_SLABS_FOR_LEAST_GROWTH = 4

#: From a stop on, and within so many steps of one, the steps are made equal to hit it exactly. The
#: second number holds if the step changes anyway, and no jump suggests that it will come back.
_LAST_STEPS = 8
_NEW_STEPS = 64

#: No step is shorter than so many units of round-off in the time, or than this share of the run.
_LEAST_ULPS = 256
_LEAST_SHARE = 1e-60

#: A slab on which Newton's method fails is cut by this factor, up to so many times.
_CUT = 4
_MOST_CUTS = 20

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
        self._stagnation = StagnationCheck()
        #: The end of a slab that has failed and has not been passed yet, and the failures since.
        self._failed_until = -math.inf
        self._cuts = 0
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

    def propose(self, t: float) -> tuple[Interval, float]:
        """Return the slab to try from a time, and its length as the matrix shall have it.

        Raises:
            ToleranceNotReached: If the next stop will not be reached.
        """
        self._stagnation.check()
        now = self._now
        index = self.last_stop(t)
        start, stop = self._stops[index : index + 2].tolist()
        end = now.jump if t < now.jump < stop else stop
        rest = end - t
        step = max(now.limit, 2 * _LEAST_ULPS * math.ulp(t))
        fewest = math.ceil(rest / step * (1 - _SAME))
        if t == start:
            step = (float(self._lengths[index]) if end == stop else rest) / fewest
        elif 0 < now.step <= step * (1 + _SAME) and _fits(now.step, t, end):
            saves_enough = now.age == 0 and rest / now.step >= fewest + self.refactorisation_cost
            step = step if saves_enough else now.step
        anew = step != now.step and now.jump == -math.inf
        if fewest <= (_NEW_STEPS if anew else _LAST_STEPS) and not _fits(step, t, end):
            step = rest / fewest

        t1 = t + step
        if _fits(step, t, end):
            count = round(rest / step)
            t1 = end if count == 1 else t + rest / count
        return (t, t1), step if abs(t1 - t - step) <= _SAME * step else t1 - t

    def reject(
        self, interval: Interval, error: float, jump: float, most: float = _MOST_SHRINKING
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
                "large. The data may be unbounded or noisy there, or the solution changes within "
                "the round-off of t. Mend the data, raise the tolerance, or count the time from a "
                "later origin"
            )
        order = self._order
        if self._rejected is None:
            now.rejections += 1
        elif self._rejected[0] > step:
            order = min(max(_slope(self._rejected, (step, error)), 0.25), self.orders[1])
        self._rejected = step, error
        factor = min(min(error / _AIM, 1e50) ** (1 / order), most)
        self._shorten(step / factor, after_a_jump=t0 == now.jump)

    def cut(self, interval: Interval, failure: NewtonFailure) -> None:
        """Choose a shorter step after a slab on which Newton's method has failed.

        Raises:
            NewtonFailure: If shorter steps have not helped.
        """
        t0, t1 = interval
        now = self._now
        self._cuts = self._cuts + 1 if t1 <= self._failed_until else 1
        self._failed_until = max(self._failed_until, t1)
        if self._cuts > _MOST_CUTS or t1 - t0 < _CUT * 4 * self._shortest(t0):
            hint = "The solution may run away there, or a law may jump. Smoother laws may help"
            raise type(failure)(
                f"even in a step of {t1 - t0:.2g}, {failure.cause}",
                failure.hint if isinstance(failure, OutOfRange) else hint,
            )
        self._shorten((t1 - t0) / _CUT, after_a_jump=t0 == now.jump)

    def accept(self, interval: Interval, step: float, error: float) -> None:
        """Choose the next step after a slab that is good enough."""
        now = self._now
        unchanged = step == now.step
        error = max(error, 1e-30)
        trend = self._note(step, error, after_a_jump=interval[0] == now.jump)
        expected = error * max(trend, 1 / _MOST_FALL if now.hysteresis == 1 else 1)
        growth = min((_AIM / expected) ** (1 / self._order), _MOST_GROWTH)
        self._note_room(step, growth)

        if interval[1] == now.jump and now.step_after_jump < now.limit:
            self._shorten(now.step_after_jump, after_a_jump=True)
        elif expected > 1 and now.rejections > 1 and unchanged:
            self._shorten(step * max(growth, 0.5), after_a_jump=False)
        elif self._may_grow(trend, growth):
            self._lengthen(step * (growth if now.hysteresis == 1 and growth >= 2 else now.room))
        stop = self._stops[self.last_stop(interval[0]) + 1]
        self._stagnation.note(step * error ** (-1 / self._order), (stop - interval[1]) / now.limit)

    def keep_step(self) -> None:
        """Keep the step after a slab that is good enough, but says nothing of those to come."""
        self._rejected = None

    @property
    def _order(self) -> float:
        return min(max(self._now.order, self.orders[0]), self.orders[1])

    def _note(self, step: float, error: float, after_a_jump: bool) -> float:
        """Note a slab, and return the factor by which the error of equal steps has changed."""
        now = self._now
        trend = 1.0
        if after_a_jump:
            now.step_after_jump = step
        elif now.step > 0:
            if step > 1.9 * now.step and now.error > 1e-6:
                now.order = _slope((now.step, now.error), (step, error))
            trend = error / now.error * (now.step / step) ** self._order
        now.step = step
        now.error = error
        now.age += 1
        now.rejections *= trend >= 1
        self._rejected = None
        return trend

    def _note_room(self, step: float, growth: float) -> None:
        """Count the slabs in a row that would have allowed about the same growth."""
        now = self._now
        if self._quantised(step * growth) <= now.limit:
            now.slabs_with_room = 0
        elif now.slabs_with_room == 0 or growth > 2 * now.room:
            now.slabs_with_room = 1
            now.room = growth
        else:
            now.slabs_with_room += 1
            now.room = min(now.room, growth)

    def _may_grow(self, trend: float, growth: float) -> bool:
        """Tell whether a longer step is likely to last, and to repay its factorisation."""
        now = self._now
        # While the error falls quickly, one change of step later serves for several now.
        falling = now.age == 1 or self.refactorisation_cost * math.log2(trend) < -self._order / 2
        if now.age < self.refactorisation_cost and falling and growth < _MOST_GROWTH / 2:
            return False
        doubles = (growth if now.hysteresis == 1 else now.room) >= 2
        return now.slabs_with_room >= now.hysteresis * (
            1 if doubles else _SLABS_FOR_LEAST_GROWTH * self.refactorisation_cost
        )

    def _shortest(self, t: float) -> float:
        duration = float(self._stops[-1] - self._stops[0])
        return max(_LEAST_ULPS * math.ulp(t), _LEAST_SHARE * duration)

    def _quantised(self, step: float) -> float:
        """Round a step down to a quantised one."""
        base = self._now.base_step
        return base * 2 ** (math.floor(2 * math.log2(step / base) + _SAME) / 2)

    def _shorten(self, limit: float, after_a_jump: bool) -> None:
        now = self._now
        now.limit = self._quantised(limit)
        now.slabs_with_room = now.age = 0
        if after_a_jump or now.limit <= now.former_limit:
            now.hysteresis = 1 if after_a_jump else 2 * now.hysteresis
            now.former_limit = 0

    def _lengthen(self, limit: float) -> None:
        now = self._now
        if self._quantised(limit) > now.limit:
            if now.former_limit:  # the last growth has lasted
                now.hysteresis = max(now.hysteresis // 2, 1)
            now.former_limit = now.limit
            now.limit = self._quantised(limit)
            now.slabs_with_room = now.age = 0


def _fits(step: float, start: float, end: float) -> bool:
    """Tell whether a whole number of steps leads from one time to another, up to round-off."""
    count = max(round((end - start) / step), 1)
    slack = 4 * math.ulp(max(abs(start), abs(end))) + 1e-13 * (end - start)
    return abs(end - start - count * step) <= min(slack, _SAME * step)


def _slope(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return the power of the step that two pairs of a step and an error follow."""
    return math.log(second[1] / first[1]) / math.log(second[0] / first[0])
