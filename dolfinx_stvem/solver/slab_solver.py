"""The solver of the slabs of one problem on one space, whether it is linear or not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.assembly.linearisation import summed
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters.checksums import Checksums
from dolfinx_stvem.solution.result import AdjointData, EstimatorData, SlabResult
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.bent_cells import bent_cell_warnings
from dolfinx_stvem.solver.linear import LinearMethod
from dolfinx_stvem.solver.method import Converged, LinearisedSolve, SolutionMethod
from dolfinx_stvem.solver.nonlinear.newton import NewtonMethod
from dolfinx_stvem.solver.ranges import check_ranges
from dolfinx_stvem.solver.round_off import corrected_transpose, loses_digits
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import Perturbation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.timing import stage

#: The response to a perturbation is computed to this relative residual.
_FEW_DIGITS = 1e-3

#: Data are fingerprinted at this fraction of a slab, where they are unlikely to switch.
_FINGERPRINT_AT = 0.618


class SlabSolver:
    """A context manager that solves the equations (2.25) of slabs. All methods are collective.

    Args:
        problem: The problem on its space.
        settings: The user's choices.
        steps: The lengths of the slabs to come, or a guess, for the choice of a linear solver.

    Attributes:
        problem: The problem on its space.
    """

    def __init__(self, problem: DiscreteProblem, settings: Settings, steps: Floats) -> None:
        self.problem = problem
        self._settings = settings
        self._checksums = Checksums(problem.data)
        self._has_ranges = not problem.linear or any(term.valid_ranges() for term in problem.terms)
        self._method: SolutionMethod = (
            LinearMethod(problem, settings, steps)
            if problem.linear
            else NewtonMethod(problem, settings, steps)
        )

    def __enter__(self) -> SlabSolver:
        return self

    def __exit__(self, *_: object) -> None:
        self._method.close()

    @property
    def refactorisation_cost(self) -> float:
        """What a change of the step costs, in slabs."""
        return self._method.refactorisation_cost

    def solve(self, span: Span, step: float, before: Snapshot) -> SolvedSlab:
        """Solve on one slab.

        Args:
            span: The slab.
            step: Its length, which is the same number for all slabs that shall share a matrix. It
                is infinite for a steady state.
            before: The state at its start. For a steady state, this is the first guess.

        Raises:
            ConvergenceError: If the linear solver or Newton's method fails.
        """
        with stage("data"):
            equations = self.problem.on_slab(span, 1 / step, before)
        solution = self._method.solve(equations)
        result = self._result(solution, step, before)
        return SolvedSlab(result, solution.iterate, solution.linearised)

    def revisit(self, result: SlabResult) -> SolvedSlab:
        """Make the equations of an earlier slab again, with their exact derivative."""
        unknowns, step = result.adjoint_data.unknowns, result.adjoint_data.step
        rules = result.estimator_data.cell_rules, result.estimator_data.facet_rules
        with stage("data"), self.problem.with_rules(*rules):
            equations = self.problem.on_slab(result.span, 1 / step, result.before)
        if offset := equations.context.offset:
            unknowns = unknowns - SlabVector.uniform(equations.space, offset)
        iterate = equations.at(unknowns)
        return SolvedSlab(result, iterate, self._method.linearise(iterate))

    def solve_transpose(
        self, solved: SolvedSlab, right: SlabVector, tolerance: float
    ) -> SlabVector:
        """Solve with the transposed derivative of a slab, and remove any large round-off."""
        if self._loses_digits:
            return corrected_transpose(solved.linearised, right, tolerance)
        return solved.linearised.solve_transpose(right, tolerance)

    @cached_property
    def _loses_digits(self) -> bool:
        return loses_digits(self.problem)

    def _result(self, solution: Converged, step: float, before: Snapshot) -> SlabResult:
        """Collect what is kept of a solve, and check it against the ranges of the laws."""
        problem = self.problem
        iterate = solution.iterate
        span = iterate.equations.context.span
        unknowns, potential = _temperatures(problem, iterate)
        range_warnings = check_ranges(problem, iterate, unknowns) if self._has_ranges else {}
        medium = problem.medium.on_slab(span, iterate.unknowns.cells)
        enthalpy = iterate.fields.enthalpy if medium.materials else None
        has_potentials = medium.materials and medium.materials.potentials
        solved = iterate.unknowns if has_potentials else SlabVector(unknowns.star, unknowns.facets)
        if span.steady:  # it is its own start
            tables = unknowns.field, unknowns.star, enthalpy
            field, star, heat = (None if table is None else table[:, 0] for table in tables)
            assert field is not None and star is not None
            before = Snapshot(problem.space, medium, field, star, heat)
        return SlabResult(
            span=Span(span.t0, span.t1, span.first, span.resolution),  # without the run's state
            problem=problem.data,
            medium=medium,
            conditions=problem.conditions,
            before=before,
            unknowns=unknowns,
            potential=potential,
            enthalpy=enthalpy,
            flows=solution.balance.flows(problem.conditions, 1.0 if span.steady else step),
            report=solution.report,
            warnings={
                **problem.slab_warnings(medium),
                **solution.warnings,
                **bent_cell_warnings(iterate),
                **range_warnings,
            },
            estimator_data=self._estimator_data(iterate),
            adjoint_data=AdjointData(
                solved,
                step,
                self._settings.solver,
                self._settings.options,
                self._checksums.read(),
                solution.balance.missing,
            ),
        )

    def _estimator_data(self, iterate: Iterate) -> EstimatorData:
        problem = self.problem
        span = iterate.equations.context.span
        t = span.t0 + _FINGERPRINT_AT * (span.t1 - span.t0)
        forms = [term.strong_form(iterate.fields) for term in iterate.equations.terms]
        return EstimatorData(
            strong_forms=list(filter(None, forms)),
            constrained=iterate.constrained,
            fingerprints=[f for term in problem.terms for f in term.data_fingerprints(t)],
            cell_rules=dict(problem.quadrature.choices),
            facet_rules=dict(problem.conditions.quadrature.choices),
        )


class SolvedSlab(NamedTuple):
    """A slab that has just been solved. It serves until its solver takes the next one.

    Attributes:
        result: What is kept if the slab is accepted.
        iterate: The equations, evaluated at the solution.
        linearised: The solver for their derivative, and for its transpose.
    """

    result: SlabResult
    iterate: Iterate
    linearised: LinearisedSolve

    def perturbations(self) -> list[Perturbation]:
        """Ask each term what the polynomials in time miss of its data. This is collective."""
        return [term.perturbation(self.iterate.fields) for term in self.iterate.equations.terms]

    def changes(self, perturbations: Sequence[Perturbation]) -> Fields:
        """Return the change of the fields that some perturbations cause. This is collective."""
        equations = self.iterate.equations
        temperature = self.iterate.fields.facet_temperature
        change = equations.prescribed([p.constraint for p in perturbations])
        fixed = equations.change_at_conditions(temperature, change)
        right = -summed(equations.space, (p.load for p in perturbations))
        unknowns = self.linearised.solve(right, fixed, _FEW_DIGITS)
        return self.linearised.linearisation.chain.apply(unknowns)

    def response(self, perturbations: Sequence[Perturbation]) -> Floats:
        """Return the table of the change of ``Π^N u`` that some perturbations cause.

        This is collective.
        """
        return self.field_change(self.changes(perturbations))

    def field_change(self, changes: Fields) -> Floats:
        """Return the table of the change of ``Π^N u`` that belongs to some :meth:`changes`."""
        potential = self.iterate.equations.context.batches.field(changes.potential)
        return self.linearised.linearisation.chain.temperature_change(potential)


def _temperatures(problem: DiscreteProblem, iterate: Iterate) -> tuple[Unknowns, Floats]:
    """Turn the unknowns of a solve into the temperature, and the table of ``Π^N θ``."""
    space, materials = problem.space, problem.medium.materials
    fields = iterate.fields
    potential = field = problem.batches.field(fields.potential)
    star, facets = iterate.unknowns.cells, problem.conditions.share(fields.facet_temperature)
    if materials and materials.potentials:
        field, star = materials.temperatures(potential, star)
        field *= space.mask(space.scheme.field)[:, :1]
        star *= space.mask(space.scheme.star)[:, :1]
    if offset := iterate.equations.context.offset:
        star = star.copy()
        star[:, 0, 0] += offset
        field[:, 0, 0] += offset
        facets = facets + offset * space.moments.constant
    return Unknowns(star, field, facets), potential
