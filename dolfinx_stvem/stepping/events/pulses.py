"""The edges of tables in time that may hide an event, because a slab does not resolve them."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.quantities import Power
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.stepping.events.gaps import Gaps
from dolfinx_stvem.stepping.events.trials import Trials
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.stepping.tables.deviation import deviation
from dolfinx_stvem.stepping.tables.edges import edges_between
from dolfinx_stvem.stepping.tables.planner import TablePlanner
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm

#: A slab resolves a table or a quantity if it errs by less than this share of the range.
_RESOLVED = 0.1

#: No more edges than these are followed in a slab, since the cost may grow with their square.
_MOST_EDGES = 32


class HiddenPulses:
    """Finds the tables that vary too fast for a slab to show its events. This is collective.

    Args:
        comm: The ranks.
        events: The events.
        controlled: Whether a tolerance bounds what the slabs miss of the temperature.
    """

    def __init__(self, comm: Comm, events: Sequence[Crossing], controlled: bool) -> None:
        self._powers = np.array([isinstance(event.quantity, Power) for event in events], bool)
        self._temperatures = ~self._powers & (not controlled)
        self._planner = TablePlanner(comm, None)
        #: The binary exponents of the lengths of the pulses whose response has been measured.
        self._measured: set[int] = set()

    def tables(self, solved: SolvedSlab, gaps: Gaps, trials: Trials) -> list[TimeTable]:
        """Return the tables that may take a quantity to its level unseen, in a slab just solved.

        Any table that the slab does not resolve may do so for a power. For a temperature, the
        body's response must also bridge the distance to the level.
        """
        if not (self._powers | self._temperatures).any():
            return []
        slab, problem = solved.result, trials.problem
        tables = [table for term in problem.terms for table in term.tables()]
        tables = [table for table in tables if table.count_edges(*slab.interval)]
        span, degree = Span(*slab.interval), slab.space.time_degree
        missed = {table: deviation(table, span, degree) for table in tables}
        missed = {table: pulses for table, pulses in missed.items() if len(pulses.heights)}
        if missed and self._temperatures.any():
            amount = np.maximum(gaps.distances, _RESOLVED * gaps.ranges)[self._temperatures].min()
            duration = min(pulses.durations[0] for pulses in missed.values())
            if self._may_change_temperature(amount, duration, solved, trials):
                return list(missed)
        return [
            table
            for table, pulses in missed.items()
            if self._powers.any() and pulses.heights[0] > _RESOLVED * np.ptp(table.range)
        ]

    def _may_change_temperature(
        self, amount: float, duration: float, solved: SolvedSlab, trials: Trials
    ) -> bool:
        """Tell whether the pulses that a slab misses, from some duration up, exceed an amount."""
        if amount == 0:  # nothing varies
            return False
        slab, planner = solved.result, self._planner
        planner.enter(trials.problem, amount)
        planner.measure(solved)
        # The response on the slab is a poor bound for that to a much shorter pulse.
        duration = max(duration, 4 * shortest_step(slab.t1))
        _, exponent = math.frexp(duration)
        if planner.error(slab.interval) > 1 and exponent not in self._measured:
            self._measured.add(exponent)
            planner.measure(trials.solve(slab.t0, slab.t0 + duration))
        return planner.error(slab.interval) > 1


def few_edges(tables: Sequence[TimeTable], t0: float, t1: float) -> Floats | None:
    """Return the times of the edges of some tables within a slab, or None if there are many."""
    if sum(table.count_edges(t0, t1) for table in tables) > _MOST_EDGES:
        return None
    shortest = 4 * max(shortest_step(t0), shortest_step(t1))
    edges = [edges_between(table, t0, t1 - shortest, t1 - t0) for table in tables]
    times = np.sort(np.concatenate([[t0], *(times[sizes > 0] for times, sizes, _ in edges)]))
    return times[1:][np.diff(times) > shortest]
