"""The solution on one slab."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.mesh.selection import Where, select
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.outputs import Outputs
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce


@dataclass(frozen=True)
class Unknowns:
    """A discrete function on a slab.

    Attributes:
        star: Table of the coefficients of ``Π* u``.
        field: Table of the coefficients of ``Π^N u``.
        facets: The facet moments.
    """

    star: Floats
    field: Floats
    facets: Floats


@dataclass(frozen=True)
class Record:
    """How a slab came about.

    Attributes:
        problem: What was solved.
        medium: Its coefficients on this slab.
        before: The solution that the slab starts from, in the space of the slab before.
        flows: The heat that entered through each boundary facet.
        iterations: Of the linear solver.
        first: Whether the slab starts from the initial datum.
        resumed: Whether the run started from an earlier one.
    """

    problem: HeatProblem
    medium: Medium
    before: Snapshot
    flows: Floats
    iterations: int
    first: bool
    resumed: bool


def time_slack(t0: float, t1: float) -> float:
    """How far round-off may move a time in a step."""
    return 1e-8 * (t1 - t0) + 4 * float(np.spacing(max(abs(t0), abs(t1))))


class Slab(Outputs):
    """The solution between two knots, as :func:`march` yields it."""

    def __init__(
        self, space: SlabSpace, interval: tuple[float, float], unknowns: Unknowns, record: Record
    ) -> None:
        self._space = space
        self._interval = interval
        self._unknowns = unknowns
        self._record = record

    @property
    def t0(self) -> float:
        """Start."""
        return self._interval[0]

    @property
    def t1(self) -> float:
        """End."""
        return self._interval[1]

    @property
    def space(self) -> SlabSpace:
        """The space of this slab, which has its mesh."""
        return self._space

    @property
    def iterations(self) -> int:
        """Iterations of the linear solver; a direct solve counts as one."""
        return self._record.iterations

    @property
    def num_dofs(self) -> int:
        """Number of moments."""
        return self._space.num_dofs

    def heat_flow(self, where: Where = None) -> float:
        """The heat that entered during the slab through a part of the boundary.

        Args:
            where: A facet tag, a name, a marker or a list of them; None is the whole boundary.
        """
        mesh = self._space.mesh
        return float(reduce(mesh.comm, self._record.flows[select(mesh, where)].sum()))

    def __repr__(self) -> str:
        return f"Slab(t0={self.t0:g}, t1={self.t1:g}, {self._space!r})"

    def _at(self, t: float) -> Snapshot:
        t = float(t)
        slack = time_slack(self.t0, self.t1)
        step = self.t1 - self.t0
        if not self.t0 - slack <= t <= self.t1 + slack:
            raise ValueError(f"t = {t!r} lies outside this slab, [{self.t0!r}, {self.t1!r}].")
        if t <= self.t0 + slack:
            return self._record.before
        space = self._space
        rows = space._elements_at((t - slack - self.t0) / step)
        local = (t - self.t0) / step * space._substeps - (rows - space._elements[:-1])
        values = legendre(space._max_degree, np.minimum(local, 1))
        field, star = (
            np.einsum("jn,nja->na", values, table[rows])
            for table in (self._unknowns.field, self._unknowns.star)
        )
        return Snapshot(space, self._record.medium, field, star)
