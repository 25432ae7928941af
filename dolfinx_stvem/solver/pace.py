"""The choice of the steps between given stops, from the errors of the slabs so far.

Steps come from a ladder with the ratio √2, and change reluctantly, so that their factorisations
serve again. Errors are multiples of what is allowed. All ranks pass the same ones, and so get the
same steps.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields

from dolfinx_stvem.solver.newton_failures import NewtonFailure, OutOfRange
from dolfinx_stvem.solver.outlook import Outlook
from dolfinx_stvem.solver.system import OutOfReach
from dolfinx_stvem.solver.times import step_lengths
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Floats

#: A new step aims at this error.
_AIM = 0.7

#: At one time, the step grows and shrinks by no more than these factors.
_MOST_GROWTH = 16
_MOST_SHRINKING = 256

#: An error that has been falling is expected to fall on, by up to this factor.
_MOST_FALL = 8

#: A step grows by a single rung only after so many slabs, times the price, would have allowed it.
_SLABS_FOR_A_RUNG = 4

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


@dataclass
class _Memory:
    """All that the next steps depend on.

    Attributes:
        limit: The longest step to take, which is a rung of the ladder.
        rung: Any rung.
        after_event: The first step that has been accepted after a jump in the data.
        event: The time of the last such jump. It is a stop while it lies ahead.
        step: The last step that has been accepted, or 0.
        error: Its error.
        order: The power of the step that the error has been seen to follow.
        age: The number of slabs since the limit has changed.
        calm: For how many slabs in a row a longer step would have served.
        room: By what factor at least.
        patience: How many such slabs it takes. It doubles whenever a longer step has not lasted,
            so that the step does not follow each swing of a periodic load.
        former: The limit before it was last raised, or 0 once it has been lowered to that again.
        descent: How many slabs have been rejected at first since the error has last fallen. From
            the second on, the step shrinks before it is too long.
    """

    limit: float
    rung: float
    after_event: float
    event: float = -math.inf
    step: float = 0
    error: float = 0
    order: float = math.inf
    age: float = 0
    calm: float = 0
    room: float = 1
    patience: float = 1
    former: float = 0
    descent: float = 0


class Pace:
    """A controller of the step.

    Args:
        stops: The times that must be knots.
        first_step: The longest step to try first.
        memory: The :attr:`memory` of a run that is continued, or else an empty mapping.

    Attributes:
        orders: The least and the largest power of the step that the error may follow.
        price: The cost of a change of step, in slabs.
    """

    def __init__(self, stops: Floats, first_step: float, memory: Mapping[str, float]) -> None:
        self._stops = stops
        self._lengths = step_lengths(stops)
        first = {"limit": first_step, "rung": float(self._lengths[0]), "after_event": first_step}
        known = {item.name: memory[item.name] for item in fields(_Memory) if item.name in memory}
        self._now = _Memory(**first | known)
        self._now.limit = self._on_the_ladder(self._now.limit)
        #: The step and the error of the last attempt, if it has been rejected.
        self._rejected: tuple[float, float] | None = None
        self._outlook = Outlook()
        #: The end of a slab that has failed and has not been passed yet, and the failures since.
        self._failed_until = -math.inf
        self._cuts = 0
        self.orders: tuple[float, float] = 1, 1
        self.price = 1.0

    @property
    def memory(self) -> dict[str, float]:
        """What a restart needs, to choose the same steps."""
        return dict(vars(self._now))

    def last_stop(self, t: float) -> int:
        """Return the number of the last stop up to a time."""
        return int(self._stops.searchsorted(t, side="right")) - 1

    def propose(self, t: float) -> tuple[Interval, float]:
        """Return the slab to try from a time, and its length as the matrix shall have it.

        Raises:
            OutOfReach: If the next stop will not be reached.
        """
        self._outlook.check()
        now = self._now
        index = self.last_stop(t)
        start, stop = self._stops[index : index + 2].tolist()
        end = now.event if t < now.event < stop else stop
        rest = end - t
        step = max(now.limit, 2 * _LEAST_ULPS * math.ulp(t))
        fewest = math.ceil(rest / step * (1 - _SAME))
        if t == start:
            step = (float(self._lengths[index]) if end == stop else rest) / fewest
        elif 0 < now.step <= step * (1 + _SAME) and _fits(now.step, t, end):
            saves_enough = now.age == 0 and rest / now.step >= fewest + self.price
            step = step if saves_enough else now.step
        anew = step != now.step and now.event == -math.inf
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
            OutOfReach: If there is no shorter step.
        """
        now = self._now
        t0, t1 = interval
        step = t1 - t0
        shortest = self._shortest(t0)
        if t0 + shortest < jump < t1 - shortest:
            now.event = jump
            self._rejected = None
            return
        if step < 4 * shortest:
            raise OutOfReach(
                f"the step has shrunk to {step:.2g}, and its error is still {error:.2g} times too "
                "large. The data may be unbounded or noisy there, or the solution changes within "
                "the round-off of t. Mend the data, raise the tolerance, or count the time from a "
                "later origin"
            )
        order = self._order
        if self._rejected is None:
            now.descent += 1
        elif self._rejected[0] > step:
            order = min(max(_slope(self._rejected, (step, error)), 0.25), self.orders[1])
        self._rejected = step, error
        factor = min(min(error / _AIM, 1e50) ** (1 / order), most)
        self._shorten(step / factor, after_an_event=t0 == now.event)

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
        self._shorten((t1 - t0) / _CUT, after_an_event=t0 == now.event)

    def accept(self, interval: Interval, step: float, error: float) -> None:
        """Choose the next step after a slab that is good enough."""
        now = self._now
        unchanged = step == now.step
        error = max(error, 1e-30)
        trend = self._note(step, error, after_an_event=interval[0] == now.event)
        expected = error * max(trend, 1 / _MOST_FALL if now.patience == 1 else 1)
        growth = min((_AIM / expected) ** (1 / self._order), _MOST_GROWTH)
        self._note_room(step, growth)

        if interval[1] == now.event and now.after_event < now.limit:
            self._shorten(now.after_event, after_an_event=True)
        elif expected > 1 and now.descent > 1 and unchanged:
            self._shorten(step * max(growth, 0.5), after_an_event=False)
        elif self._may_grow(trend, growth):
            self._lengthen(step * (growth if now.patience == 1 and growth >= 2 else now.room))
        stop = self._stops[self.last_stop(interval[0]) + 1]
        self._outlook.note(step * error ** (-1 / self._order), (stop - interval[1]) / now.limit)

    def hold(self) -> None:
        """Keep the step after a slab that is good enough, but says nothing of those to come."""
        self._rejected = None

    @property
    def _order(self) -> float:
        return min(max(self._now.order, self.orders[0]), self.orders[1])

    def _note(self, step: float, error: float, after_an_event: bool) -> float:
        """Note a slab, and return the factor by which the error of equal steps has changed."""
        now = self._now
        trend = 1.0
        if after_an_event:
            now.after_event = step
        elif now.step > 0:
            if step > 1.9 * now.step and now.error > 1e-6:
                now.order = _slope((now.step, now.error), (step, error))
            trend = error / now.error * (now.step / step) ** self._order
        now.step = step
        now.error = error
        now.age += 1
        now.descent *= trend >= 1
        self._rejected = None
        return trend

    def _note_room(self, step: float, growth: float) -> None:
        """Count the slabs in a row that would have allowed about the same growth."""
        now = self._now
        if self._on_the_ladder(step * growth) <= now.limit:
            now.calm = 0
        elif now.calm == 0 or growth > 2 * now.room:
            now.calm = 1
            now.room = growth
        else:
            now.calm += 1
            now.room = min(now.room, growth)

    def _may_grow(self, trend: float, growth: float) -> bool:
        """Tell whether a longer step is likely to last, and to repay its factorisation."""
        now = self._now
        # While the error falls quickly, one change of step later serves for several now.
        falling = now.age == 1 or self.price * math.log2(trend) < -self._order / 2
        if now.age < self.price and falling and growth < _MOST_GROWTH / 2:
            return False
        doubles = (growth if now.patience == 1 else now.room) >= 2
        return now.calm >= now.patience * (1 if doubles else _SLABS_FOR_A_RUNG * self.price)

    def _shortest(self, t: float) -> float:
        duration = float(self._stops[-1] - self._stops[0])
        return max(_LEAST_ULPS * math.ulp(t), _LEAST_SHARE * duration)

    def _on_the_ladder(self, step: float) -> float:
        """Round a step down to a rung."""
        rung = self._now.rung
        return rung * 2 ** (math.floor(2 * math.log2(step / rung) + _SAME) / 2)

    def _shorten(self, limit: float, after_an_event: bool) -> None:
        now = self._now
        now.limit = self._on_the_ladder(limit)
        now.calm = now.age = 0
        if after_an_event or now.limit <= now.former:
            now.patience = 1 if after_an_event else 2 * now.patience
            now.former = 0

    def _lengthen(self, limit: float) -> None:
        now = self._now
        if self._on_the_ladder(limit) > now.limit:
            if now.former:  # the last growth has lasted
                now.patience = max(now.patience // 2, 1)
            now.former = now.limit
            now.limit = self._on_the_ladder(limit)
            now.calm = now.age = 0


def _fits(step: float, start: float, end: float) -> bool:
    """Tell whether a whole number of steps leads from one time to another, up to round-off."""
    count = max(round((end - start) / step), 1)
    slack = 4 * math.ulp(max(abs(start), abs(end))) + 1e-13 * (end - start)
    return abs(end - start - count * step) <= min(slack, _SAME * step)


def _slope(first: tuple[float, float], second: tuple[float, float]) -> float:
    """Return the power of the step that two pairs of a step and an error follow."""
    return math.log(second[1] / first[1]) / math.log(second[0] / first[0])
