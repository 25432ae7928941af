"""Quasi-linear diffusion: ``(κ(Π* u, x, t) G u, G v)_K``, and a stabilisation that follows ``κ``.

It serves the laws that have no Kirchhoff potential. Their unknown is the temperature. The form is
that of :mod:`.element.vem.quasilinear`.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from dolfinx_stvem.element.vem.quasilinear import gradient_and_stabilisation, stabilisation_weights
from dolfinx_stvem.materials.between_nodes import missed_by_nodes
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.sampled_law import LawOnSlab, SampledLaw
from dolfinx_stvem.physics.matrices import as_matrices, summary
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import LocalElements
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    CellTerm,
    Forcing,
    Jacobian,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
    ValidRange,
)
from dolfinx_stvem.terms.quasilinear.gradients import (
    FluxResidual,
    GradientMaps,
    Gradients,
    has_lifted_form,
)
from dolfinx_stvem.terms.quasilinear.jacobian import (
    AtNodes,
    DiffusionJacobian,
    Slopes,
    State,
    add_vector_moments,
    conducted,
    flux_at_nodes,
    flux_tables,
)
from dolfinx_stvem.terms.quasilinear.side_ratios import SideRatios
from dolfinx_stvem.util.arrays import Floats, Ints


class QuasilinearDiffusion(CellTerm):
    """The term ``-div(κ(u, x, t) ∇u)``, on the cells that the medium's ``conduction`` lists."""

    linear = False
    symmetric = True  # as its blocks are, which leave out the derivative of the law
    reads_data = False

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        super().__init__(problem, quadrature)
        self._quadrature = quadrature
        self._laws: list[SampledLaw] = []

    @classmethod
    def occurs_in(cls, problem: ProblemData) -> bool:
        return problem.conductivity.has_laws  # only the medium knows what a function returns

    def local_matrix(self, elements: LocalElements) -> Floats | None:
        space, medium, place, stack, projections = elements
        cell = place.models[0]
        if not medium.local_laws[cell]:
            return None
        lifted = has_lifted_form(space, medium)[cell]
        return gradient_and_stabilisation(stack, space.scheme, projections, lifted)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        regions = context.batches.medium.conduction
        if not regions:
            return SlabTerm(self, context)
        self._laws = self._laws or [SampledLaw(r.law, self._quadrature, r.cells) for r in regions]
        laws = [law.on_slab(context.span, context.temperature[:, 0]) for law in self._laws]
        return _DiffusionOnSlab(self, context, laws)

    def forcing(self) -> Forcing:
        return Forcing()

    def valid_ranges(self) -> list[ValidRange]:
        if not self._laws:
            return []
        space = self._quadrature.space
        facets = space.mesh.facets.boundary
        facets = facets[space.facet_basis.areas[facets] > 0]
        return [
            ValidRange(law.range, law.ids, facets[np.isin(space.mesh.facet_cells[facets], law.ids)])
            for law in self._laws
            if law.range
        ]


class _DiffusionOnSlab(SlabTerm):
    picard_may_cycle = True

    def __init__(
        self, term: QuasilinearDiffusion, context: SlabContext, laws: list[LawOnSlab]
    ) -> None:
        super().__init__(term, context)
        self._term = term
        self._maps = GradientMaps(term, context.batches)
        self._space = context.batches.space
        self._laws = laws
        self._sides = [
            SideRatios(self._space, law, region.cells, region.law.rows)
            for law, region in zip(laws, context.batches.medium.conduction, strict=True)
        ]

    def residuals(self, u: Fields) -> list[Residual]:
        state = u.cached(self._state)
        return [FluxResidual(self._maps, conducted(self._maps, state, state.gradients))]

    def linearise(self, u: Fields, picard: bool) -> Jacobian:
        slopes = None if picard else u.cached(self._slopes)
        return DiffusionJacobian(self._term, self._maps, u, self._state, slopes)

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        state = u.cached(self._state)
        self._maps.add_diagonal(state.means, state.weights, total)

    def perturbation(self, u: Fields) -> Perturbation:
        """Change each element's flux by the share of its conductivity that is missed in time."""
        space, state = self._space, u.cached(self._state)
        modes = space.mask(space.scheme.star)
        parts = [law.oscillation(modes) for law in self._laws]
        parts += [missed_by_nodes(law, group, at, modes) for law, group, at, _ in state.at_nodes]
        moments, ratio, jump = DataOscillation.of_sum(parts)
        tables = np.zeros_like(state.gradients.tables)
        for _, group, _, components in state.at_nodes:
            shares = group.nodes.values(moments) / summary(components)
            add_vector_moments(
                group, shares * flux_at_nodes(group, components, state.gradients.tables), tables
            )
        misfits = [np.zeros_like(values) for values in state.gradients.misfits]
        return Perturbation(ratio, jump, FluxResidual(self._maps, Gradients(tables, misfits)))

    def strong_form(self, u: Fields) -> StrongForm:
        space, batches = self._space, self._maps.batches
        gradients = space.basis.gradient(batches.field(u.potential), space.element_cells)
        tables = flux_tables(u.cached(self._state), np.moveaxis(gradients, 2, 0))
        elements = np.flatnonzero(batches.medium.local_laws[space.element_cells])
        return partial(_add_strong_form, elements, np.moveaxis(tables, 0, 2)[elements])

    def _state(self, u: Fields) -> State:
        space, medium = self._space, self._maps.batches.medium
        at_nodes = []
        for law in self._laws:
            for group in law.groups:
                values = group.nodes.values(u.potential.cells)
                at_nodes.append(AtNodes(law, group, values, law.components(group, values)))
        means = _cell_means(space, at_nodes)
        weights, slopes = map(np.array, stabilisation_weights(means, None))
        lifted = has_lifted_form(space, medium)
        weights[lifted], slopes[lifted] = stabilisation_weights(
            means[lifted], space.basis.slopes[lifted]
        )
        ratios = np.sum([sides.means(u.potential) for sides in self._sides], axis=0)
        gradients = self._maps.read(u.potential)
        slopes *= ratios[:, None, None]
        return State(at_nodes, gradients, means, ratios, weights * ratios, slopes)

    def _slopes(self, u: Fields) -> Slopes:
        space, state = self._space, u.cached(self._state)
        fluxes, weights = [], space.zeros()
        for law, group, at, components in state.at_nodes:
            slopes = law.component_slopes(group, at, components)
            fluxes.append(flux_at_nodes(group, slopes, state.gradients.tables))
            by_means = state.weight_slopes[group.cells[group.nodes.integrator.point_members]]
            if len(slopes) == 1:
                group.nodes.add_moments(np.einsum("nii->n", by_means) * slopes[0], weights)
            else:
                rises = np.einsum("nij,ijtn->tn", by_means, as_matrices(slopes))
                group.nodes.add_moments(rises, weights)
        weights /= space.substeps[space.element_cells, None, None]
        return Slopes(fluxes, weights, [(s, s.slopes(u.potential)) for s in self._sides])


def _cell_means(space: Discretisation, at_nodes: list[AtNodes]) -> Floats:
    """Average the conductivity over each cell and the slab, as matrices."""
    dim = space.mesh.dim
    sums = np.zeros((len(space.element_cells), dim, dim))
    for _, group, _, components in at_nodes:
        moments = np.zeros((len(sums), len(components), space.basis.size))
        in_time = group.nodes.time.test[0] @ components
        group.nodes.add_moments_in_space(in_time, moments, group.rows)
        rows = len(as_matrices(components))
        means = moments[..., 0].reshape(-1, rows, rows)
        sums += means if rows > 1 else means * np.eye(dim)
    return np.add.reduceat(sums, space.element_offsets[:-1]) / space.substeps[:, None, None]


def _add_strong_form(
    elements: Ints, fluxes: Floats, u: SlabField, residual: StrongResidual
) -> None:
    """Add what the flux has beyond that of each cell's mean conductivity, which is diffusion's."""
    basis, cells = u.space.basis, u.space.element_cells[elements]
    gradients = basis.gradient(u.potential[elements], cells)
    fluxes = fluxes - u.medium.conductivity.multiply(gradients, cells)
    residual.fluxes[elements] += fluxes
    residual.cells[elements] -= basis.divergence(fluxes, cells)
