"""The records behind a slab, a steady state and a solution."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.flows import Flows
from dolfinx_stvem.equations.point_load import PointTerms
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.select.selection import CellTags, Where
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.change_detection import Fingerprint
from dolfinx_stvem.quadrature.rules import Choices
from dolfinx_stvem.solution.heat_flow import heat_flow
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.times import Interval, Run, Span, find_slab, find_substeps, time_slack
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Comm


class Memory(NamedTuple):
    """What a run has learnt about its steps and its meshes, and a restart needs to know.

    Attributes:
        numbers: Those that are the same on all ranks.
        cells: Those of which there is one for each cell.
    """

    numbers: Mapping[str, float]
    cells: Mapping[str, Ints]

    @property
    def adaptive(self) -> bool:
        """Whether the run chooses its meshes."""
        return "refined" in self.numbers


NO_MEMORY = Memory({}, {})


class LawTerms(NamedTuple):
    """What the temperature on a nonlinear slab does not tell by itself.

    Attributes:
        enthalpy: The table of the enthalpy per volume.
        potential: The table of ``Π^N θ``.
        sources: The moments of the sources that are laws, if there are any.
        losses: The residual of the conditions at each facet unknown.
        held: Whether the temperature is held there, as :meth:`Boundary.held` tells.
        newton_steps: The number of Newton steps.
    """

    enthalpy: Floats
    potential: Floats
    sources: Floats | None
    losses: Floats
    held: Bools
    newton_steps: int


@dataclass(frozen=True, eq=False)
class SlabData:
    """The solution on one slab, and how it came about.

    A steady state is a slab whose start and end are the time at which its data were read. It is its
    own ``before``, answers for every time, and counts as one unit of time in all integrals.

    Attributes:
        space: The space.
        t0: The start of the slab.
        t1: The end of the slab.
        unknowns: The solution.
        problem: What was solved.
        medium: Its coefficients on this slab.
        boundary: Its conditions, with their coefficients on this slab.
        readings: What its source and its boundary data were on this slab.
        rules: Those that they have needed, in the cells and on the boundary.
        before: The solution that the slab starts from, in the space of the slab before.
        flows: The heat that has passed facets.
        iterations: The number of iterations of the linear solver.
        doubts: The reasons to distrust the slab.
        run: The run that it is a part of.
        first: Whether it starts from the initial datum.
        memory: What the choice of the next slabs depends on.
        law_terms: What only a nonlinear problem has. Its facet moments are then those of the
            temperature only where there are conditions.
        points: Its point sources, if it has any.
    """

    space: Discretisation
    t0: float
    t1: float
    unknowns: Unknowns
    problem: ProblemData
    medium: Medium
    boundary: Boundary
    readings: list[Fingerprint]
    rules: tuple[Choices, Choices]
    before: Snapshot
    flows: Flows
    iterations: int
    warnings: AccuracyWarnings
    run: Run
    first: bool = False
    memory: Memory = NO_MEMORY
    law_terms: LawTerms | None = None
    points: PointTerms | None = None

    @property
    def interval(self) -> Interval:
        """The start and the end."""
        return self.t0, self.t1

    @property
    def span(self) -> Span:
        """The slab, as its data were integrated."""
        return Span(self.t0, self.t1, self.first, self.run.resolution)

    @property
    def steady(self) -> bool:
        """Whether this is a steady state."""
        return self.t0 == self.t1

    @property
    def inverse_step(self) -> float:
        """``1 / τ``, which is 0 for a steady state."""
        return 0.0 if self.steady else 1 / (self.t1 - self.t0)

    @property
    def element_measures(self) -> Floats:
        """The volume times the duration of each element."""
        space = self.space
        duration = 1.0 if self.steady else self.t1 - self.t0
        return (space.mesh.cells.measures * duration / space.substeps)[space.element_cells]

    @property
    def comm(self) -> Comm:
        """The ranks."""
        return self.space.mesh.comm

    @property
    def relative_conductivities(self) -> Floats:
        """The conductivity of each element, at its mean temperature, over that of the medium."""
        materials = self.medium.materials
        if materials is None:
            return np.ones(len(self.space.element_cells))
        means = self.unknowns.field[:, 0, 0]
        return materials.relative_conductivities(means, self.space.element_cells)

    def heat_flow(self, where: Where, into: CellTags) -> float:
        """Add up what has entered the body, or some cells, through facets. This is collective."""
        return heat_flow(self.boundary, self.flows, where, into)

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time. At a knot, it is the limit from earlier times."""
        _, t = find_slab(np.array(self.interval), t)
        if t <= self.t0 + time_slack(self.t0, self.t1):
            return self.before
        space = self.space
        tables = [self.unknowns.field, self.unknowns.star]
        if self.law_terms and self.medium.materials:
            tables.append(self.law_terms.enthalpy)
        if space.all_substeps == [1]:
            in_time = legendre(space.time_degree, min((t - self.t0) / (self.t1 - self.t0), 1))
            return self._snapshot(*(in_time @ table for table in tables))
        traces = np.empty((len(tables), space.mesh.num_cells, space.basis.size))
        counts = np.array(space.all_substeps)
        for count, step, fraction in zip(
            counts, *find_substeps(counts, self.interval, t), strict=True
        ):
            cells = space.substeps == count
            elements = space.element_offsets[:-1][cells] + step
            in_time = legendre(space.time_degree, fraction)
            traces[:, cells] = [in_time @ table[elements] for table in tables]
        return self._snapshot(*traces)

    def _snapshot(self, field: Floats, star: Floats, enthalpy: Floats | None = None) -> Snapshot:
        return Snapshot(self.space, self.medium, field, star, enthalpy)


class Round(NamedTuple):
    """One solve of the adaptive loop.

    Attributes:
        num_dofs: The number of moments of all slabs.
        estimate: The total of the error indicators.
    """

    num_dofs: int
    estimate: float


class SolutionData:
    """Some slabs in the order of time, and their knots."""

    def __init__(self, slabs: Iterable[SlabData]) -> None:
        self.slabs = list(slabs)
        self.comm = self.slabs[0].comm
        self.times = np.array([self.slabs[0].t0, *(slab.t1 for slab in self.slabs)])

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time, as :meth:`SlabData.at` does."""
        index, t = find_slab(self.times, t)
        return self.slabs[index].at(t)
