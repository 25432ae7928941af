"""The events of a run, and the side of its level that each quantity is on from slab to slab."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np

from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.quantities import Mean, Power, Quantity
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.solution.quantities.values import quantity_values
from dolfinx_stvem.solution.restart import EventState
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.stepping.events.pulses import HiddenPulses, few_edges
from dolfinx_stvem.stepping.events.search import EventSearch, Outcome
from dolfinx_stvem.stepping.events.trials import Trials
from dolfinx_stvem.stepping.integrator import TimeIntegrator
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.log import log

#: An event may occur so often at one time. A script that switches to and fro would never end.
_MOST_REPEATS = 4

#: Two searches have found the same event if its times differ by this share of the shorter slab.
_SAME_EVENT = 0.01


class EventDetector:
    """Cuts each slab of a run short at its first event. All methods are collective.

    Args:
        events: The events. Without any, no slab is changed.
        restart: The state of the run that is continued, if that has had events.
        controlled: Whether a tolerance chooses the steps.

    Attributes:
        occurred: The events that have ended the last slab.
        warnings: The reasons to think that the script has missed an event.
    """

    def __init__(
        self,
        events: Sequence[Crossing] = (),
        restart: EventState | None = None,
        controlled: bool = False,
    ) -> None:
        self._events = events
        self._restart = restart
        self._controlled = controlled
        self._names = _names(events)
        self._pulses: HiddenPulses | None = None
        self._last: Outcome | None = None
        self._shortened = False
        #: How often each event has occurred since the time has last made progress.
        self._repeats = np.zeros(len(events))
        self.occurred: tuple[Crossing, ...] = ()
        self.warnings: dict[str, str] = {}

    def cut(self, solved: SolvedSlab, integrator: TimeIntegrator) -> SlabResult:
        """Return the part of a slab up to its first event, as the integrator's last solve.

        If the slab hides an event among the edges of a table, the part ends at the first edge.
        """
        slab = solved.result
        if not self._events:
            return slab
        self.warnings = {}
        self._pulses = self._pulses or HiddenPulses(slab.comm, self._events, self._controlled)
        start = self._last or self._first_start(slab)
        trials = Trials(integrator, slab)
        search = self._search(start, slab, trials)
        tables = self._pulses.tables(solved, search.whole, trials)
        end = search.run()
        if tables:
            end = self._checked_at_edges(tables, start, end, slab, trials)
        self._check_chatter(end, at_once=end.t1 - slab.t0 <= 2 * search.shortest)
        self._record(start, end)
        self._shortened = end.t1 < slab.t1
        if self.occurred:
            log(slab.comm, "Ended a slab at t = %.12g for %s.", end.t1, self.occurred)
        return trials.shortened(slab, end.t1)

    def restart_state(self) -> EventState | None:
        """Return all that the next events depend on."""
        if self._last is None:
            return None
        rows = np.column_stack([self._last.sides, self._last.gaps, self._last.setbacks]).tolist()
        return EventState(dict(zip(self._names, rows, strict=True)), self._shortened)

    def _first_start(self, slab: SlabResult) -> Outcome:
        """Return the outcome before the first slab, with what a restart knows of it.

        Two markers may have the same name, so a quantity must also have the stored value, unless
        it is read from the facet unknowns, which a restart lacks.
        """
        known = self._restart.sides if self._restart else {}
        sides, stored, setbacks = np.transpose([known.get(n, [np.nan] * 3) for n in self._names])
        quantities = [event.quantity for event in self._events]
        levels = np.array([event.level for event in self._events])
        (values,) = quantity_values(slab, quantities, np.array([slab.t0]))
        same = np.isclose(values, stored + levels, 1e-9, 1e-12)
        same |= ~np.isnan(stored) & [_reads_facet_unknowns(quantity) for quantity in quantities]
        gaps, sides, setbacks = np.where(
            same, [stored, sides, setbacks], np.broadcast_arrays(values - levels, np.nan, 0.0)
        )
        return Outcome(slab.t0, gaps, sides, np.zeros(len(levels)), setbacks)

    def _search(self, start: Outcome, slab: SlabResult, trials: Trials) -> EventSearch:
        return EventSearch(self._events, start, slab, partial(trials.shortened, slab))

    def _checked_at_edges(
        self,
        tables: Sequence[TimeTable],
        start: Outcome,
        end: Outcome,
        slab: SlabResult,
        trials: Trials,
    ) -> Outcome:
        """Solve from edge to edge, and end the slab with the first part if that finds other events.

        Args:
            tables: The tables that may hide an event.
            start: The outcome before the slab.
            end: The outcome of the search in the whole slab, which is returned if it is confirmed.
            slab: The slab.
            trials: Its trials.
        """
        edges = few_edges(tables, slab.t0, end.t1)
        if edges is None:
            self.warnings["hidden events"] = (
                f"The slab [{slab.t0:g}, {slab.t1:g}] does not resolve a table of of_time, which "
                "may take a quantity across the level of a Crossing unseen. Take steps with fewer "
                "rows of the table. For a temperature, a tolerance serves too."
            )
        if edges is None or len(edges) == 0:
            return end
        parts, before = [start], slab.before
        for t in [*edges.tolist(), min(end.t1 + _SAME_EVENT * (end.t1 - edges[-1]), slab.t1)]:
            part = trials.solve(parts[-1].t1, t, before).result
            parts.append(self._search(parts[-1], part, trials).run())
            if parts[-1].crossed.any():
                break
            before = part.end()
        *_, previous, last = parts
        same_time = abs(last.t1 - end.t1) <= _SAME_EVENT * (last.t1 - previous.t1)
        return end if same_time and np.array_equal(last.crossed, end.crossed) else parts[1]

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

    def _record(self, start: Outcome, end: Outcome) -> None:
        """Go on from the start to the end of a slab."""
        self.occurred = tuple(compress(self._events, end.crossed))
        turned_back = (start.setbacks * end.sides > 0) & (end.crossed == 0)
        for index in np.flatnonzero(turned_back).tolist():
            self.warnings |= self._missed_return(self._events[index], end.sides[index])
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


def _reads_facet_unknowns(quantity: Quantity) -> bool:
    return isinstance(quantity, Power) or (isinstance(quantity, Mean) and bool(quantity.facets))


def _names(events: Sequence[Crossing]) -> list[str]:
    """Name the quantity and the level of each event. Quantities that look alike are numbered."""
    alike: dict[str, dict[Quantity, int]] = defaultdict(dict)
    names = []
    for event in events:
        numbers = alike[text := f"{event.quantity!r} = {event.level!r}"]
        names.append(f"{text} #{numbers.setdefault(event.quantity, len(numbers))}")
    return names
