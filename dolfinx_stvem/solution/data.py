"""The records behind a slab and a solution."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.times import Interval, find_slab, find_substeps, time_slack
from dolfinx_stvem.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class SlabData:
    """The solution on one slab, and how it came about.

    Attributes:
        space: The space.
        t0: The start of the slab.
        t1: The end of the slab.
        unknowns: The solution.
        problem: What was solved.
        medium: Its coefficients on this slab.
        before: The solution that the slab starts from, in the space of the slab before.
        flows: The heat that entered through each boundary facet.
        iterations: The number of iterations of the linear solver.
        first: Whether the slab starts from the initial datum.
        resumed: Whether the run started from an earlier one.
    """

    space: Discretisation
    t0: float
    t1: float
    unknowns: Unknowns
    problem: ProblemData
    medium: Medium
    before: Snapshot
    flows: Floats
    iterations: int
    first: bool
    resumed: bool

    @property
    def interval(self) -> Interval:
        """The start and the end."""
        return self.t0, self.t1

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time. At a knot, it is the limit from earlier times."""
        _, t = find_slab(np.array(self.interval), t)
        if t <= self.t0 + time_slack(self.t0, self.t1):
            return self.before
        steps, fractions = find_substeps(self.space.substeps, self.interval, t)
        elements = self.space.element_offsets[:-1] + steps
        in_time = legendre(self.space.time_degree, fractions)
        field = np.einsum("jn,nja->na", in_time, self.unknowns.field[elements])
        star = np.einsum("jn,nja->na", in_time, self.unknowns.star[elements])
        return Snapshot(self.space, self.medium, field, star)


class SolutionData:
    """Some slabs in the order of time, and their knots."""

    def __init__(self, slabs: Iterable[SlabData]) -> None:
        self.slabs = list(slabs)
        self.times = np.array([self.slabs[0].t0, *(slab.t1 for slab in self.slabs)])

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time, as :meth:`SlabData.at` does."""
        index, t = find_slab(self.times, t)
        return self.slabs[index].at(t)
