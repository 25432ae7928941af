"""The events of a run, and the side of its level that each quantity is on from slab to slab."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress

import numpy as np

from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.quantities import Power, Quantity
from dolfinx_stvem.solution.quantities.values import quantity_values
from dolfinx_stvem.solution.restart import EventState
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.stepping.events.search import EventSearch, Outcome
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.log import log

#: An event may occur so often at one time. A script that switches to and fro would never end.
_MOST_REPEATS = 4


class EventDetector:
    """Cuts each slab of a run short at its first event. All methods are collective.

    Args:
        events: The events. Without any, no slab is changed.
        restart: The state of the run that is continued, if that has had events.

    Attributes:
        occurred: The events that have ended the last slab.
        warnings: The reasons to think that the script has missed an event.
    """

    def __init__(self, events: Sequence[Crossing] = (), restart: EventState | None = None) -> None:
        self._events = events
        self._restart = restart
        self._names = _names(events)
        self._last: Outcome | None = None
        #: For each quantity that is still at its level after an event, the direction of that event.
        self._arrivals = np.zeros(len(events))
        #: How often each event has occurred since the time has last made progress.
        self._repeats = np.zeros(len(events))
        self.occurred: tuple[Crossing, ...] = ()
        self.warnings: AccuracyWarnings = {}

    def cut(self, slab: SlabResult, integrator: TimeIntegrator) -> SlabResult:
        """Return the part of a slab up to its first event, as the integrator's last solve."""
        if not self._events:
            return slab
        latest = slab

        def solve(t: float) -> SlabResult:
            nonlocal latest
            if t != latest.t1:
                latest = integrator.solve(Step((slab.t0, t), t - slab.t0)).result
            return latest

        sides = self._last.sides if self._last else self._stored_sides(slab)
        search = EventSearch(self._events, sides, slab, solve)
        end = search.run()
        self._check_chatter(end, at_once=end.t1 - slab.t0 <= 2 * search.shortest)
        self._record(end)
        if self.occurred:
            log(slab.comm, "Ended a slab at t = %.12g for %s.", end.t1, self.occurred)
        return solve(end.t1)

    def restart_state(self) -> EventState | None:
        """Return all that the next events depend on."""
        if self._last is None:
            return None
        pairs = np.column_stack([self._last.sides, self._last.gaps]).tolist()
        return EventState(dict(zip(self._names, pairs, strict=True)), bool(self.occurred))

    def _stored_sides(self, slab: SlabResult) -> Floats:
        """Return the sides before the first slab that a restart knows, and NaN for the others.

        Two markers may have the same name, so a temperature must also have the stored value.
        """
        known = self._restart.sides if self._restart else {}
        sides, gaps = np.transpose([known.get(name, [np.nan] * 2) for name in self._names])
        quantities = [event.quantity for event in self._events]
        (values,) = quantity_values(slab, quantities, np.array([slab.t0]))
        same = np.isclose(values, gaps + [event.level for event in self._events], 1e-9, 1e-12)
        return np.where(same | [isinstance(q, Power) for q in quantities], sides, np.nan)

    def _check_chatter(self, end: Outcome, at_once: bool) -> None:
        """Raise an error if an event comes back in slabs that each end just after their start."""
        self._repeats = (self._repeats + np.abs(end.crossed)) * at_once
        if self._repeats.max() > _MOST_REPEATS:
            event = self._events[int(self._repeats.argmax())]
            raise ConvergenceError(
                f"{event.quantity!r} jumps across {event.level:g} again and again, and the time "
                "stands still. A power jumps when the script switches a datum, and so does the "
                "temperature beside it if the cells there are large. Move the levels further "
                'apart, use scheme="tensor", refine the mesh at the switched datum, or watch a '
                "point away from it"
            )

    def _record(self, end: Outcome) -> None:
        """Go on to the end of a slab."""
        self.occurred = tuple(compress(self._events, end.crossed))
        turned_back = (self._arrivals * end.sides < 0) & (end.crossed == 0)
        self.warnings = {}
        for index in np.flatnonzero(turned_back).tolist():
            self.warnings = self._missed_return(self._events[index], end.sides[index])
        self._arrivals = np.where(end.crossed, end.crossed, self._arrivals) * (end.sides == 0)
        self._last = end

    def _missed_return(self, event: Crossing, direction: float) -> AccuracyWarnings:
        """Warn of a quantity that has turned back at its level, if a switch seems to await that."""
        one_level = all(other.level == event.level for other in self._events)
        watched = [other.direction for other in self._events if other.quantity == event.quantity]
        if not (one_level and {0, direction} & set(watched)):
            return {}
        return {
            "turned back": f"{event.quantity!r} has reached {event.level:g} and turned back at "
            "once, which is no second crossing. A switch that waits for one stays as it is. Give a "
            "thermostat two levels, one to switch off and one to switch on."
        }


def _names(events: Sequence[Crossing]) -> list[str]:
    """Name the quantity and the level of each event. Quantities that look alike are numbered."""
    alike: dict[str, dict[Quantity, int]] = defaultdict(dict)
    names = []
    for event in events:
        numbers = alike[text := f"{event.quantity!r} = {event.level!r}"]
        names.append(f"{text} #{numbers.setdefault(event.quantity, len(numbers))}")
    return names
