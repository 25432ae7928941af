"""The enthalpy ``H(u) = ∫ c(s, x, t) ds`` from the temperature 0, at each of many points.

It is tabulated for each time at which it is needed, on fixed ranges of temperature as they occur.
A range in which the law has not changed keeps its panels, so a law that ignores the time is
tabulated once. All methods are collective, unless they say otherwise.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dolfinx_stvem.materials.capacity.panels import Panels
from dolfinx_stvem.materials.capacity.peaks import RangeTabulation
from dolfinx_stvem.physics.data import Kind
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Law, NoValue, PhaseChange, of_temperature
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.quadrature.nodes import Nodes
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Comm, collective, extremes, reduce

#: The ends of the ranges, and the position of the temperature 0 among them.
_POWERS = 4.0 ** np.arange(26)
_EDGES = np.concatenate([-_POWERS[::-1], [0], _POWERS])
_ZERO = len(_POWERS)

#: Where the law is not between 0 and this multiple of a typical value, a tiny share of that value
#: stands for it. The solution must not lie there.
_LARGEST = 1e15
_STAND_IN = 1e-12

#: A time for each substep of the cells with each number of substeps.
Times = tuple[float, ...]


class PointCapacity:
    """A law of the capacity at some points, and its enthalpies at the latest times.

    Args:
        law: The law.
        sites: The points.
        space: The space.
        nodes: The nodes that have these points. Those of each substep are read at its own times.
        temperatures: A temperature of each point.
        t: The time of these temperatures.
        change: Latent heat to add.

    Attributes:
        law: The law.
        typical: The law's mean at these temperatures.
        start: The time ``t``, for each substep.
    """

    def __init__(
        self,
        law: Law,
        sites: Sites,
        space: Discretisation,
        nodes: Nodes,
        temperatures: Floats,
        t: float,
        change: PhaseChange | None,
    ) -> None:
        self.law = law
        self._x = sites.x
        self._counts = counts = space.all_substeps
        cells = nodes.integrator.ids
        firsts = offsets_of(np.array(counts))[np.searchsorted(counts, space.substeps[cells])]
        #: The position of each point's substep in a tuple of times.
        self._groups = (firsts + nodes.index - space.element_offsets[cells])[
            nodes.integrator.point_members
        ]
        self.start = times = (t,) * sum(counts)
        self._change = change
        self.comm = comm = sites.mesh.comm
        #: What the law gets where a rank has no points, since it may communicate.
        first = [(float(u), sites.x[:, [0]]) for u in temperatures[:1]]
        self._anchor, self._some_point = next(pair for of in comm.allgather(first) for pair in of)
        #: For some times, the temperatures beyond which the law raises an exception.
        self._ends: dict[float, Floats] = {}
        with collective(comm):
            law.check_pointwise(self._anchor, self._some_point[:, [0, 0]], times[0])
        values = self.checked(temperatures, times)
        self.typical = float(reduce(comm, values.sum())) / sites.total
        self._ranges: dict[int, RangeTabulation] = {}
        #: The enthalpies of the last two slabs are kept, with those at their starts.
        self._kept = 2 * (len(nodes.time.points) + 1)
        self._tables: OrderedDict[Times, dict[int, Panels]] = OrderedDict()

    def times(self, span: Span, fractions: Floats) -> list[Times]:
        """Return the times at some fractions of each substep. This does not communicate."""
        steps = [part for count in self._counts for part in span.split(count)]
        return list(zip(*(part.times_before_end(fractions) for part in steps), strict=True))

    def times_before(self, ends: Times, t: float) -> Times:
        """Return the end of the substep below each, and ``t`` below a first one, on this rank."""
        before = np.roll(ends, 1)
        before[offsets_of(np.array(self._counts))[:-1]] = t
        return tuple(before.tolist())

    def checked(self, u: Floats, times: Times) -> Floats:
        """Evaluate the law for a temperature at each point, and refuse values that are wrong."""
        return self._evaluate(self.law.checked, times, np.arange(len(u)), u)

    def read(self, times: Times, points: Ints, u: Floats) -> Floats:
        """Evaluate the capacity with the latent heat, at any temperatures."""
        values = self._evaluate(self._within_its_ends, times, points, u)
        valid = (values > 0) & (values < _LARGEST * self.typical)
        values = np.where(valid, values, _STAND_IN * self.typical)
        if change := self._change:
            melts = (u >= change.solidus) & (u < change.liquidus)
            values += melts * change.heat / (change.liquidus - change.solidus)
        return values

    def enthalpy(self, times: Times) -> PointEnthalpy:
        """Return the enthalpy at some times. This does not communicate."""
        self._tables[times] = self._tables.pop(times, {})
        if len(self._tables) > self._kept:
            self._tables.popitem(last=False)
        return PointEnthalpy(self.comm, self._tables[times], partial(self._tabulate, times))

    def is_stale(self) -> bool:
        """Tell whether the user's function has changed since it was tabulated."""
        times, table = next(reversed(self._tables.items()), ((), {}))
        read = partial(self.read, times)
        return not all(self._ranges[i].fits(read, panels) for i, panels in table.items())

    @property
    def warnings(self) -> AccuracyWarnings:
        """A warning if the search for peaks has been given up. This does not communicate."""
        unresolved = [part.unresolved for part in self._ranges.values() if part.unresolved]
        if not unresolved:
            return {}
        return {
            "peak": (
                f"{self.law.name} has a peak between the temperatures {np.min(unresolved):.6g} and "
                f"{np.max(unresolved):.6g} that is too narrow to be found at every point, so some "
                "of its heat may be lost. Widen the peak, or give it as latent_heat."
            )
        }

    def _tabulate(self, times: Times, index: int) -> Panels:
        if index not in self._ranges:
            knots = _EDGES[index : index + 2]
            if change := self._change:
                melting = np.clip([change.solidus, change.liquidus], *knots)
                knots = np.union1d(knots, melting.mean())
            self._ranges[index] = RangeTabulation(
                self.comm, self.law.name, len(self._groups), knots, self.typical
            )
        return self._ranges[index].panels(partial(self.read, times), hash(times) % 997 / 997)

    def _within_its_ends(self, u: Floats, x: Floats, t: float) -> Floats:
        """Evaluate the law, and continue it by a constant where it raises an exception."""
        with suppress(Exception):  # as SciPy's interp1d raises outside its table
            return self.law(u.clip(*self._ends[t]) if t in self._ends else u, x, t)

        def ones(u: Floats) -> Floats:
            return np.ones(self.law(u, x[:, [0] * len(u)], t).shape)

        answers = LawRange(Law(self.law.name, of_temperature(ones), Kind.SCALAR), [self._anchor])
        answers.ends = self._ends.setdefault(t, answers.ends)
        answers.excess(np.array([u.min(), u.max()]))
        return self.law(u.clip(*answers.ends), x, t)

    def _evaluate(
        self,
        function: Callable[[Floats, Floats, float], Floats],
        times: Times,
        points: Ints,
        u: Floats,
    ) -> Floats:
        values = np.empty(len(u))
        with collective(self.comm):
            for group, t in enumerate(times):
                chosen = self._groups[points] == group if len(times) > 1 else slice(None)
                if len(u[chosen]):
                    values[chosen] = function(u[chosen], self._x[:, points[chosen]], t)
                else:
                    self.law(np.array([self._anchor]), self._some_point, t)
        return values


class PointEnthalpy:
    """The enthalpy of some points at one time. The last axis of an array is that of the points.

    Attributes:
        ranges: The panels of each range that has been needed.
    """

    def __init__(
        self, comm: Comm, ranges: dict[int, Panels], tabulate: Callable[[int], Panels]
    ) -> None:
        self._comm = comm
        self.ranges = ranges
        self._tabulate = tabulate

    def __call__(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the enthalpy and its slope."""
        self.cover(u)
        flat = u.ravel()
        indices = _EDGES.searchsorted(flat, side="right") - 1
        enthalpy, capacity = np.empty((2, len(flat)))
        for index, below in self._at_the_starts().items():
            (chosen,) = (indices == index).nonzero()
            if len(chosen):
                panels, points = self.ranges[index], chosen % u.shape[-1]
                found = panels.find(points, flat[chosen])
                enthalpy[chosen] = below[points] + panels.integrals(found, flat[chosen])
                capacity[chosen] = panels.values(found, flat[chosen])
        return enthalpy.reshape(u.shape), capacity.reshape(u.shape)

    def integral(self, u: Floats) -> Floats:
        """Return the enthalpy."""
        return self(u)[0]

    def inverse(self, enthalpy: Floats, points: Ints | None = None) -> tuple[Floats, None]:
        """Return the temperatures of some enthalpies, within the ranges so far, on this rank alone.

        Args:
            enthalpy: The enthalpies.
            points: Their points, if the last axis is not that of all points.
        """
        points = np.arange(enthalpy.shape[-1]) if points is None else points
        points = np.broadcast_to(points, enthalpy.shape)
        u = np.full(enthalpy.shape, np.nan)
        starts = self._at_the_starts()
        for index in sorted(starts, reverse=True):
            rises = enthalpy - starts[index][points]
            chosen = np.isnan(u) & ((rises >= 0) | (index == min(starts)))
            u[chosen] = self.ranges[index].inverse(points[chosen], rises[chosen])
        return u, None

    def cover(self, u: Floats) -> None:
        """Tabulate all ranges from the temperature 0 to some temperatures."""
        ends = np.array(extremes(self._comm, np.nan_to_num(u.ravel(), nan=np.inf)))
        if not (np.abs(ends) < _EDGES[-1]).all():
            raise NoValue(
                f"The capacity is not integrated beyond the temperature {_EDGES[-1]:.1g}."
            )
        first, last = _EDGES.searchsorted(ends, side="right") - 1
        for index in (*range(_ZERO, last + 1), *range(_ZERO - 1, first - 1, -1)):
            if index not in self.ranges:
                self.ranges[index] = self._tabulate(index)

    def agrees_with(self, other: PointEnthalpy) -> bool:
        """Tell whether two enthalpies are the same on the ranges that both have."""
        return all(other.ranges.get(i, panels) is panels for i, panels in self.ranges.items())

    def _at_the_starts(self) -> dict[int, Floats]:
        """Return the enthalpy of each point at the start of each range."""
        starts: dict[int, Floats] = {}
        above: Floats = np.zeros(1)
        below: Floats = np.zeros(1)
        for index, panels in self.ranges.items():  # they have been added outwards
            if index >= _ZERO:
                starts[index], above = above + 0 * panels.totals, above + panels.totals
            else:
                starts[index] = below = below - panels.totals
        return starts
