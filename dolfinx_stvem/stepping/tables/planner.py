"""The error that tables in time cause on a slab, and the longest slab on which it is small enough.

The error is known before the slab is solved. It is the :mod:`.deviation` of each table from its
polynomial, times the body's step response, which the slabs so far have measured.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.solution.restart import NamedNumbers
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.times import Interval, Span
from dolfinx_stvem.stepping.step_size import shortest_step
from dolfinx_stvem.stepping.tables.deviation import Pulses, deviation
from dolfinx_stvem.stepping.tables.edges import edges_between, prominent_edges
from dolfinx_stvem.stepping.tables.responses import StepResponse, load_size, measure_response
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, check_same

#: The search for the end of a slab lengthens it by this factor, and shortens it by at least that.
_LONGER = 8
_SHORTER = math.sqrt(2)

#: A load has grown if it exceeds the last one by this factor.
_GROWN = 1.01

#: A slab has so many ends, and its polynomials take about this share of it for each.
_ENDS = 2
_END_OF_A_SLAB = 1 / 16


class Reach(NamedTuple):
    """How far the tables let a slab go.

    Attributes:
        edge: An edge at which a slab must end, or infinity.
        longest: The longest step, or infinity.
    """

    edge: float = math.inf
    longest: float = math.inf


class TablePlanner:
    """Plans slabs for the tables of a problem. All ranks get the same numbers.

    Args:
        comm: The ranks.
        state: The :attr:`state` of a run that is continued, if there is one.

    Attributes:
        allowed: The error that the tables may cause, as a temperature.
    """

    def __init__(self, comm: Comm, state: NamedNumbers | None) -> None:
        self._comm = comm
        self._continued = state or {}
        #: The tables of all terms, and the response to each by a name that is the same in all runs.
        self._tables: list[TimeTable] = []
        self._responses: dict[str, StepResponse] = {}
        self._degree = 0
        self.allowed = math.inf
        self._deviations: dict[tuple[TimeTable, Interval, int], Pulses] = {}

    @property
    def state(self) -> NamedNumbers | None:
        """All that has been measured, or None if there are no tables."""
        return {name: response.state for name, response in self._responses.items()} or None

    def enter(self, problem: DiscreteProblem, allowed: float) -> None:
        """Plan for a problem, with an error that is allowed as a temperature. It is collective."""
        self._degree, self.allowed = problem.space.time_degree, allowed
        if self._tables:
            return
        self._tables = [table for term in problem.terms for table in term.tables()]
        for number, table in enumerate(self._tables):
            check_same(self._comm, "A table of of_time", table.checksum)
            name = f"{number}_{table.checksum}"
            self._responses[name] = StepResponse(self._continued.get(name, [0.0]))

    def reach(self, t: float, first: float, last: float) -> Reach:
        """Look ahead from a time, over ever longer slabs, until the error is too large.

        Args:
            t: The start of the slabs.
            first: The end of the shortest one.
            last: The end of the longest one.
        """
        end = min(first, last)
        while self.error((t, end)) <= 1:
            if end == last:
                return Reach()
            end = min(t + _LONGER * (end - t), last)
        return self._shortened(t, end)

    def error(self, interval: Interval) -> float:
        """Return the error of the tables on a slab, as a multiple of what is allowed."""
        if interval[1] - interval[0] < 4 * shortest_step(interval[0]):  # it cannot be helped
            return 0.0
        return float(self._errors(interval).sum())

    def ripple_in_jump(self, interval: Interval) -> float:
        """Return the part of a slab's upwind jump that shorter slabs would have too.

        The ends of a slab cut a ripple at any phase, and the polynomials answer the heat that is
        left over as they would a pulse. The result is a multiple of what is allowed.
        """
        duration = (interval[1] - interval[0]) * _END_OF_A_SLAB
        total = 0.0
        for table, response in zip(self._tables, self._responses.values(), strict=True):
            heat = self._deviation(table, interval).ripple(duration) if response.load else 0.0
            total += heat / duration * response(np.array([duration]))[0]
        return _ENDS * total / self.allowed

    def edge_size(self, t: float, step: float) -> float:
        """Return by how much the edges at a time change the temperature within a step."""
        slack = shortest_step(t)
        total = 0.0
        for table, response in zip(self._tables, self._responses.values(), strict=True):
            if not table.period or table.period > slack:
                _, sizes, durations = edges_between(table, t - slack, t + slack, step)
                total += float(sizes @ response(np.minimum(durations, step)))
        return total

    def first_edge(self, interval: Interval) -> float:
        """Return the first prominent edge within a slab, or infinity."""
        edges = [prominent_edges(table, *interval) for table in self._tables]
        return float(np.concatenate([[math.inf], *edges]).min())

    def count_edges(self, t0: float, t1: float) -> int:
        """Count the edges of all tables between two times."""
        return sum(table.count_edges(t0, t1) for table in self._tables)

    def measure(self, solved: SolvedSlab) -> bool:
        """Measure those responses on a slab that are new or needed. This is collective.

        Returns:
            Whether a table has a larger load than it had on the slab before.
        """
        if not self._tables:
            return False
        has_grown = False
        slab, iterate = solved.result, solved.iterate
        interval, length = (slab.t0, slab.t1), slab.t1 - slab.t0
        rises = [r for term in iterate.equations.terms for r in term.table_rises(iterate.fields)]
        for table, response, rise in zip(
            self._tables, self._responses.values(), rises, strict=True
        ):
            before, response.load = response.load, load_size(solved, rise)
            has_grown |= 0 < _GROWN * before < response.load
            needed = not response.knows(length) or len(self._deviation(table, interval).heights)
            if needed and response.load > 0:
                response.record(length, measure_response(solved, rise, self.allowed))
        self._deviations = {key: p for key, p in self._deviations.items() if key[1][0] == slab.t0}
        return has_grown

    def _shortened(self, t: float, end: float) -> Reach:
        """Shorten a slab whose error is too large: to an edge if one stands out, or by a factor."""
        reach = Reach()
        while (error := self.error((t, end))) > 1:
            worst = self._tables[int(self._errors((t, end)).argmax())]
            if len(edges := prominent_edges(worst, t, end)):
                end = float(edges[-1])
                reach = Reach(edge=end)
            else:
                factor = min(max(error ** (1 / (self._degree + 2)), _SHORTER), _LONGER)
                end = t + (end - t) / factor
                reach = Reach(longest=end - t)
        return reach

    def _errors(self, interval: Interval) -> Floats:
        """Return the error that each table causes on a slab."""
        errors = np.zeros(len(self._tables))
        for i, response in enumerate(self._responses.values()):
            if response.load > 0:
                heights, durations = self._deviation(self._tables[i], interval)
                errors[i] = (heights * response(durations)).max(initial=0)
        return errors / self.allowed

    def _deviation(self, table: TimeTable, interval: Interval) -> Pulses:
        key = table, interval, self._degree
        if key not in self._deviations:
            self._deviations[key] = deviation(table, Span(*interval), self._degree)
        return self._deviations[key]
