"""A problem on a space, as a list of terms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.assembly.equations import SlabEquations
from dolfinx_stvem.assembly.joints import fitted
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.constitutive import Constitutive, FieldDerivative
from dolfinx_stvem.materials.kirchhoff import Kirchhoff
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.state import ThermalState
from dolfinx_stvem.materials.thin_cells import thin_cell_warnings
from dolfinx_stvem.physics.condition_facets import check_unmatched_facets
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature, RuleChoices
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.stacks import Placement
from dolfinx_stvem.terms.interface import CellTerm, SlabContext, Term
from dolfinx_stvem.terms.registry import CELL_TERMS
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import Halo, collective

_NOT_REVOLVED = (
    "The mesh was read from axisymmetric elements, but is solved as a plane one. For the body of "
    'revolution, give the problem symmetry="axial".'
)


class DiscreteProblem:
    """The terms of a problem on a space, with its coefficients as they were when this was made.

    Use :func:`discretise` to make one. All methods are collective.

    Attributes:
        data: The problem as the user has stated it.
        quadrature: The rules on the cells.
        medium: The coefficients.
        conditions: The terms on the facets.
        space: The space to solve in, which may have more moments at thin cells and at contacts.
        terms: All terms, those in the cells first.
        batches: The cells with their local matrices, which are computed at their first use.
        linear: Whether the equations are linear and local, so that one condensed solve can give the
            solution. All other problems are solved by Newton's method.
        has_offset: Whether the unknowns of a slab are measured from its mean temperature.
    """

    def __init__(
        self,
        data: ProblemData,
        quadrature: Quadrature,
        medium: Medium,
        cell_terms: Sequence[CellTerm],
        conditions: Conditions,
        stacks: list[tuple[Placement, Stack]] | None = None,
    ) -> None:
        self.data = data
        self.quadrature = quadrature
        self.medium = medium
        self.conditions = conditions
        self.space = conditions.space
        self._cell_terms = cell_terms
        self.terms: list[Term] = [*cell_terms, *conditions.terms]
        measured_sides = conditions.measured_sides()
        self.batches = CellBatches(self.space, medium, cell_terms, measured_sides, stacks)
        self.linear = medium.materials is None and all(
            term.linear and term.local for term in self.terms
        )
        self.has_offset = self.linear and all(term.handles_offset for term in self.terms)
        #: The inputs of the terms that the user can change.
        self._fingerprints = [
            (term, fingerprint)
            for term in self.terms
            for fingerprint in term.coefficient_fingerprints()
            if len(fingerprint.digest)
        ]
        self._thin_cell_warnings = thin_cell_warnings(self.space, medium)

    @property
    def symmetric_terms(self) -> bool:
        """Whether the local blocks are symmetric in space. Interfaces between laws do not count."""
        return all(term.symmetric for term in self.terms) and not self.space.two_gradients

    @property
    def symmetric(self) -> bool:
        """Whether the part of the condensed matrix that acts in space is symmetric."""
        kirchhoff = self.constitutive.kirchhoff
        return self.symmetric_terms and not (kirchhoff and kirchhoff.has_interfaces)

    @cached_property
    def halo(self) -> Halo:
        """The ghost updates of the facet unknowns."""
        return self.space.dofmap().halo

    @cached_property
    def constitutive(self) -> Constitutive:
        """The map from the unknowns to the fields that the terms read."""
        space, medium, conditions = self.space, self.medium, self.conditions
        if medium.materials is None:
            return Constitutive(space, medium.capacity)
        kirchhoff = None
        if medium.materials.potentials:
            kirchhoff = Kirchhoff(
                conditions.quadrature, conditions.facets, medium.materials, self.halo
            )
        # With more moments of the enthalpy than those of Π*, the schemes of a total degree are no
        # more accurate, and Newton's method often fails at a front.
        modes = space.mask(space.scheme.star)
        return Constitutive(space, medium.capacity, medium.materials.each, kirchhoff, modes)

    @property
    def warnings(self) -> AccuracyWarnings:
        """The reasons to distrust a result that the coefficients and the data have given so far."""
        in_cells, on_facets = self.quadrature.diagnostics, self.conditions.quadrature.diagnostics
        of_data = in_cells.warnings | on_facets.warnings
        is_plane = self.space.mesh.marks.axisymmetric and self.data.symmetry is None
        of_mesh = {"symmetry": _NOT_REVOLVED} if is_plane else {}
        return {**of_mesh, **self.medium.warnings, **self._thin_cell_warnings, **of_data}

    def slab_warnings(self, medium: Medium) -> AccuracyWarnings:
        """Return the :attr:`warnings`, and those of a solved slab's medium. This is collective."""
        changed = medium.conductivity is not self.medium.conductivity
        of_shapes = thin_cell_warnings(self.space, medium) if changed else {}
        return {**self.warnings, **medium.transfer_warnings, **of_shapes}

    def on_slab(self, span: Span, inverse_step: float, before: ThermalState) -> SlabEquations:
        """Integrate the data of all terms over a slab.

        Args:
            span: The slab.
            inverse_step: Its ``1 / τ``, or 0 for a steady state.
            before: The state at its start.
        """
        offset, heat = before.excess_heat() if self.has_offset else (0.0, before.density)
        heat = transfer(heat, before.space, self.space)
        context = SlabContext(span, inverse_step, before, self.batches, offset, heat)
        in_cells = [term.on_slab(context) for term in self._cell_terms]
        on_facets = self.conditions.on_slab(context)
        relations = self.constitutive.on_slab(span)
        if self.data.has_latent_heat and not span.steady:
            relations = relations.with_fronts(context.temperature)
        return SlabEquations(context, in_cells, on_facets, relations, self.conditions)

    def linear_part(self, inverse_step: float) -> Linearisation:
        """Return the Jacobian of the linear terms, with typical values in place of laws."""
        jacobians = [term.jacobian(self.batches, inverse_step) for term in self.terms]
        without_laws = Constitutive(self.space, self.medium.capacity)
        return Linearisation(jacobians, FieldDerivative(without_laws))

    def refreshed(self) -> DiscreteProblem:
        """Return the problem with the coefficients read anew, or itself if none has changed."""
        self.space.mesh.check_unmoved()
        stale = [term for term, fingerprint in self._fingerprints if fingerprint.is_stale()]
        if not (self.medium.is_stale() or stale):
            return self
        cell_terms = [
            type(term)(self.data, self.quadrature) if term in stale else term
            for term in self._cell_terms
        ]
        medium = Medium(self.data, self.quadrature, self.medium.temperatures, self.medium.t)
        medium.scale_capacity(self.medium.capacity_factor)
        return _with_conditions(
            self.data, self.quadrature, medium, cell_terms, self.conditions.degree
        )

    @contextmanager
    def with_rules(self, in_cells: RuleChoices, on_facets: RuleChoices) -> Iterator[None]:
        """Integrate the data with the rules of an earlier solve during a block."""
        cells, facets = self.quadrature, self.conditions.quadrature
        cells.prescribed_choices, facets.prescribed_choices = dict(in_cells), dict(on_facets)
        try:
            yield
        finally:
            cells.prescribed_choices, facets.prescribed_choices = {}, {}

    def save_state(self) -> Callable[[], None]:
        """Return a function that makes the rules for the data forget the slabs from now on."""
        in_cells, on_facets = self.quadrature.save_state(), self.conditions.quadrature.save_state()

        def undo() -> None:
            in_cells()
            on_facets()

        return undo


def discretise(
    problem: ProblemData,
    space: Discretisation,
    degree: int | None = None,
    temperatures: Floats | None = None,
    t: float = 0.0,
) -> DiscreteProblem:
    """Read the coefficients of a problem on a space, and make its terms. This is collective.

    Args:
        problem: The problem.
        space: The space, revolved if the problem has a symmetry.
        degree: The degree of the rules for the data, or None for the default.
        temperatures: A temperature of each cell, if the problem has materials.
        t: The time of these temperatures.
    """
    mesh = space.mesh
    mesh.check_unmoved()
    with collective(mesh.comm):
        quadrature = Quadrature(space, degree)
    problem.check_same_on(mesh.comm)
    cell_terms = _cell_terms(problem, quadrature)
    medium = Medium(problem, quadrature, temperatures, t)
    discrete = _with_conditions(problem, quadrature, medium, cell_terms, degree)
    check_unmatched_facets(problem.conditions, mesh)
    return discrete


def rediscretise(problem: ProblemData, solved: Conditions) -> DiscreteProblem:
    """Make new terms on the space and in the medium of an earlier solve. This is collective."""
    space, medium, degree = solved.space, solved.medium, solved.degree
    space.mesh.check_unmoved()
    quadrature = Quadrature(space, degree)
    conditions = Conditions(problem, space, medium, degree)
    return DiscreteProblem(
        problem, quadrature, medium, _cell_terms(problem, quadrature), conditions
    )


def _cell_terms(problem: ProblemData, quadrature: Quadrature) -> list[CellTerm]:
    return [term(problem, quadrature) for term in CELL_TERMS if term.occurs_in(problem)]


def _with_conditions(
    problem: ProblemData,
    quadrature: Quadrature,
    medium: Medium,
    cell_terms: Sequence[CellTerm],
    degree: int | None,
) -> DiscreteProblem:
    """Fit the space to a medium and to the conditions, and add the terms on the facets."""
    space, stacks = fitted(problem, quadrature.space, medium)
    conditions = Conditions(problem, space, medium, degree)
    return DiscreteProblem(problem, quadrature, medium, cell_terms, conditions, stacks)
