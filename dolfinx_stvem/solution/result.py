"""The records behind a slab, a steady state and a solution."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.balance import HeatFlows
from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.select.selection import CellTags, Where
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.change_detection import Fingerprint
from dolfinx_stvem.quadrature.rules import RuleChoices
from dolfinx_stvem.solution.heat_flow import heat_flow
from dolfinx_stvem.solution.restart import FRESH_START, RestartState
from dolfinx_stvem.solution.snapshot import FacetTemperature, Snapshot
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.times import Interval, Run, Span, find_slab, find_substeps, time_slack
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.strong_form import StrongForm
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Comm

_NO_RUN = Run(np.nan)


class SolverReport(NamedTuple):
    """The work that the solve on a slab has taken.

    Attributes:
        iterations: The iterations of the linear solver, over all its solves.
        newton_steps: The steps of Newton's method. A linear problem takes one.
    """

    iterations: int
    newton_steps: int


class EstimatorData(NamedTuple):
    """What the error estimator needs of the terms on a slab.

    Attributes:
        strong_forms: The terms of the differential equation.
        constrained: Whether each facet's temperature is prescribed, or tied by a very strong film.
        fingerprints: They show whether the user has changed the data since the solve.
        cell_rules: The refined rules that the data in the cells have needed.
        facet_rules: The refined rules that the data on the facets have needed.
    """

    strong_forms: list[StrongForm]
    constrained: Bools
    fingerprints: list[Fingerprint]
    cell_rules: RuleChoices
    facet_rules: RuleChoices


class AdjointData(NamedTuple):
    """What the equations of a slab are made from again, and solved with.

    Attributes:
        unknowns: The solution of the equations, with their offset added. Unless the conductivity
            follows a law, these are the arrays of the temperature.
        step: The length of the slab in its matrix, which is infinite for a steady state.
        solver: The solver that the user has asked for.
        options: The user's options for it.
        checksums: Those of the problem's constants and functions, on this rank.
        missing_heat: The rate at which the solution has left the heat out of balance.
    """

    unknowns: SlabVector
    step: float
    solver: str
    options: Options
    checksums: list[int]
    missing_heat: float


class SlabResult(NamedTuple):
    """The solution on one slab, and how it came about.

    A steady state is a slab whose start and end are the time at which its data were read. It is its
    own ``before``, answers for every time, and counts as one unit of time in all integrals.

    Attributes:
        span: The slab, as its data were integrated.
        problem: The problem that was solved.
        medium: Its coefficients on this slab.
        conditions: Its conditions, with their coefficients on this slab.
        before: The solution that the slab starts from, in the space of the slab before.
        unknowns: The temperature. If the conductivity follows a law, the facet moments are those of
            the temperature only where there are conditions.
        potential: The table of ``Π^N θ``, which is the field unless the conductivity follows a law.
        enthalpy: The table of the heat per volume, if there are materials.
        flows: The heat that has passed facets.
        report: The work of the solver.
        warnings: The reasons to distrust the slab.
        estimator_data: What the error estimator needs.
        adjoint_data: What the adjoint needs besides.
        run: The run that the slab is a part of, once it has been accepted.
        restart: The state of that run's controllers after the slab.
    """

    span: Span
    problem: ProblemData
    medium: Medium
    conditions: Conditions
    before: Snapshot
    unknowns: Unknowns
    potential: Floats
    enthalpy: Floats | None
    flows: HeatFlows
    report: SolverReport
    warnings: AccuracyWarnings
    estimator_data: EstimatorData
    adjoint_data: AdjointData
    run: Run = _NO_RUN
    restart: RestartState = FRESH_START

    @property
    def space(self) -> Discretisation:
        """The space of the unknowns."""
        return self.conditions.space

    @property
    def t0(self) -> float:
        """The start of the slab."""
        return self.span.t0

    @property
    def t1(self) -> float:
        """The end of the slab."""
        return self.span.t1

    @property
    def interval(self) -> Interval:
        """The start and the end of the slab."""
        return self.t0, self.t1

    @property
    def name(self) -> str:
        """What a message calls the slab."""
        return "the steady state" if self.steady else f"the slab [{self.t0:g}, {self.t1:g}]"

    @property
    def steady(self) -> bool:
        """Whether this is a steady state."""
        return self.span.steady

    @property
    def inverse_step(self) -> float:
        """``1 / τ``, which is 0 for a steady state."""
        return 0.0 if self.steady else 1 / (self.t1 - self.t0)

    @property
    def duration(self) -> float:
        """The length of the slab, which is 1 for a steady state."""
        return 1.0 if self.steady else self.t1 - self.t0

    @property
    def element_measures(self) -> Floats:
        """The volume times the duration of each element."""
        space = self.space
        return (space.mesh.cells.measures * self.duration / space.substeps)[space.element_cells]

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

    @property
    def facet_temperature(self) -> FacetTemperature:
        """The facet unknowns."""
        return FacetTemperature(self.unknowns.facets, self.conditions, self.medium)

    def heat_flow(self, where: Where, into: CellTags) -> float:
        """Add up what has entered the body, or some cells, through facets. This is collective."""
        return heat_flow([(self.conditions, self.flows)], where, into).item()

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time. At a knot, it is the limit from earlier times."""
        _, t = find_slab(np.array(self.interval), t)
        if t <= self.t0 + time_slack(self.t0, self.t1):
            return self.before
        return self.within(t)

    def within(self, t: float) -> Snapshot:
        """Return the solution at a time of the slab, whose start is the limit from later times."""
        if self.steady:
            return self.before
        space = self.space
        tables = self._tables
        if space.all_substeps == [1]:
            in_time = legendre(space.time_degree, min((t - self.t0) / (self.t1 - self.t0), 1))
            return self._snapshot(*(in_time @ table for table in tables), t=t)
        traces = np.empty((len(tables), space.mesh.num_cells, space.basis.size))
        counts = np.array(space.all_substeps)
        for count, step, fraction in zip(
            counts, *find_substeps(counts, self.interval, t), strict=True
        ):
            cells = space.substeps == count
            elements = space.element_offsets[:-1][cells] + step
            in_time = legendre(space.time_degree, fraction)
            traces[:, cells] = [in_time @ table[elements] for table in tables]
        return self._snapshot(*traces, t=t)

    def end(self) -> Snapshot:
        """Return the solution at the end of the slab."""
        if self.steady:
            return self.before
        top = legendre_ends(self.space.time_degree)[1]
        last = self.space.last_elements
        field, star, *enthalpy = [top @ table[last] for table in self._tables]
        heat = enthalpy[0] if enthalpy else None
        return Snapshot(self.space, self.medium, field, star, heat, facets=self.facet_temperature)

    @property
    def _tables(self) -> list[Floats]:
        """The tables that a snapshot has the traces of."""
        tables = [self.unknowns.field, self.unknowns.star]
        return tables if self.enthalpy is None else [*tables, self.enthalpy]

    def _snapshot(
        self, field: Floats, star: Floats, enthalpy: Floats | None = None, *, t: float
    ) -> Snapshot:
        return Snapshot(self.space, self.medium, field, star, enthalpy, t=t)


class HistoryEntry(NamedTuple):
    """One solve of the adaptive loop.

    Attributes:
        num_dofs: The number of moments of all slabs.
        estimate: The total of the error indicators.
    """

    num_dofs: int
    estimate: float


class SolutionData:
    """Some slabs in the order of time, and their knots."""

    def __init__(self, slabs: Iterable[SlabResult]) -> None:
        self.slabs = list(slabs)
        self.comm = self.slabs[0].comm
        self.times = np.array([self.slabs[0].t0, *(slab.t1 for slab in self.slabs)])

    def at(self, t: float) -> Snapshot:
        """Return the solution at a time. At a knot, it is the limit from earlier times."""
        index, t = find_slab(self.times, t)
        return self.slabs[index].within(t) if index else self.slabs[0].at(t)

    def heat_flow(self, where: Where, into: CellTags) -> Floats:
        """Return the :meth:`SlabResult.heat_flow` of each slab. This is collective."""
        return heat_flow(((slab.conditions, slab.flows) for slab in self.slabs), where, into)
