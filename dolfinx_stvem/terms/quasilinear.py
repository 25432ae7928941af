"""Quasi-linear diffusion: ``(κ(Π* u, x, t) G u, G v)_K``, and a stabilisation that follows ``κ``.

It serves the laws that have no Kirchhoff potential. Their unknown is the temperature. The form is
that of :mod:`.element.vem.quasilinear`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.element.vem.quasilinear import gradient_and_stabilisation, stabilisation_weights
from dolfinx_stvem.materials.between_nodes import missed_by_nodes
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup, SampledLaw
from dolfinx_stvem.physics.matrices import as_matrices, summary
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatches, LocalElements
from dolfinx_stvem.terms.common.gradients import (
    FluxResidual,
    GradientMaps,
    Gradients,
    has_lifted_form,
    upper_triangle,
)
from dolfinx_stvem.terms.common.side_ratios import SideRatios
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
from dolfinx_stvem.util.arrays import Floats, Ints


class QuasilinearDiffusion(CellTerm):
    """The term ``-div(κ(u, x, t) ∇u)``, on the cells that the medium's ``conduction`` lists."""

    linear = False
    symmetric = True  # as its blocks are, which leave out the derivative of the law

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
        return [ValidRange(law.range, cells=law.ids) for law in self._laws if law.range]


class _AtNodes(NamedTuple):
    """The temperatures at some nodes of a law, and the components of the conductivity there."""

    law: LawOnSlab
    group: NodeGroup
    u: Floats
    components: Floats


class _State(NamedTuple):
    """The term at some fields.

    Attributes:
        at_nodes: The conductivity at each group of nodes.
        gradients: The gradient and the misfits.
        means: The mean conductivity of each cell over the slab.
        ratios: The mean of each cell's :class:`SideRatios`.
        weights: The factor of each cell's stabilisation, with that mean.
        weight_slopes: Its derivative by the mean conductivity.
    """

    at_nodes: list[_AtNodes]
    gradients: Gradients
    means: Floats
    ratios: Floats
    weights: Floats
    weight_slopes: Floats

    @property
    def per_ratio(self) -> Floats:
        """The derivative of the weights by the ratios."""
        return self.weights / np.where(self.ratios > 0, self.ratios, 1)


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
        return [FluxResidual(self._maps, _fluxes(self._maps, state, state.gradients))]

    def linearise(self, u: Fields, picard: bool) -> Jacobian:
        slopes = None if picard else u.cached(self._slopes)
        return _DiffusionJacobian(self._term, self._maps, u, self._state, slopes)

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
            _add_moments(group, shares * _flux(group, components, state.gradients.tables), tables)
        misfits = [np.zeros_like(values) for values in state.gradients.misfits]
        return Perturbation(ratio, jump, FluxResidual(self._maps, Gradients(tables, misfits)))

    def strong_form(self, u: Fields) -> StrongForm:
        space, batches = self._space, self._maps.batches
        gradients = space.basis.gradient(batches.field(u.potential), space.element_cells)
        tables = _flux_tables(u.cached(self._state), np.moveaxis(gradients, 2, 0))
        elements = np.flatnonzero(batches.medium.local_laws[space.element_cells])
        return partial(_add_strong_form, elements, np.moveaxis(tables, 0, 2)[elements])

    def _state(self, u: Fields) -> _State:
        space, medium = self._space, self._maps.batches.medium
        dim = space.mesh.dim
        at_nodes = []
        sums = np.zeros((len(space.element_cells), dim, dim))
        for law in self._laws:
            for group in law.groups:
                temperatures = group.nodes.values(u.potential.cells)
                components = law.components(group, temperatures)
                at_nodes.append(_AtNodes(law, group, temperatures, components))
                moments = np.zeros((len(sums), len(components), space.basis.size))
                in_time = group.nodes.time.test[0] @ components
                group.nodes.add_moments_in_space(in_time, moments, group.rows)
                rows = len(as_matrices(components))
                means = moments[..., 0].reshape(-1, rows, rows)
                sums += means if rows > 1 else means * np.eye(dim)
        means = np.add.reduceat(sums, space.element_offsets[:-1]) / space.substeps[:, None, None]
        weights, slopes = map(np.array, stabilisation_weights(means, None))
        lifted = has_lifted_form(space, medium)
        weights[lifted], slopes[lifted] = stabilisation_weights(
            means[lifted], space.basis.slopes[lifted]
        )
        ratios = np.sum([sides.means(u.potential) for sides in self._sides], axis=0)
        gradients = self._maps.read(u.potential)
        slopes *= ratios[:, None, None]
        return _State(at_nodes, gradients, means, ratios, weights * ratios, slopes)

    def _slopes(self, u: Fields) -> _Slopes:
        space, state = self._space, u.cached(self._state)
        fluxes, weights = [], space.zeros()
        for law, group, at, components in state.at_nodes:
            slopes = law.component_slopes(group, at, components)
            fluxes.append(_flux(group, slopes, state.gradients.tables))
            by_means = state.weight_slopes[group.cells[group.nodes.integrator.point_members]]
            if len(slopes) == 1:
                group.nodes.add_moments(np.einsum("nii->n", by_means) * slopes[0], weights)
            else:
                rises = np.einsum("nij,ijtn->tn", by_means, as_matrices(slopes))
                group.nodes.add_moments(rises, weights)
        weights /= space.substeps[space.element_cells, None, None]
        return _Slopes(fluxes, weights, [(s, s.slopes(u.potential)) for s in self._sides])


class _Slopes(NamedTuple):
    """The derivatives by ``Π* u`` that the law causes.

    Attributes:
        fluxes: That of the flux at each group of nodes.
        weights: That of the factor of each cell's stabilisation, as a table.
        sides: That of the ratios of each law's cells, which is by the facet unknowns too.
    """

    fluxes: list[Floats]
    weights: Floats
    sides: list[tuple[SideRatios, Floats]]


class _DiffusionJacobian(Jacobian):
    """The derivative at a state. Without ``slopes``, the conductivity is held fixed."""

    def __init__(
        self,
        term: QuasilinearDiffusion,
        maps: GradientMaps,
        u: Fields,
        state_at: Callable[[Fields], _State],
        slopes: _Slopes | None,
    ) -> None:
        self._term = term
        self._maps = maps
        self._state = u.cached(state_at)
        self._state_at = state_at
        self._slopes = slopes

    def apply(self, change: Fields) -> Residual:
        maps, state, table = self._maps, self._state, change.potential.cells
        tables, misfits = _fluxes(maps, state, maps.read(change.potential))
        if self._slopes:
            for (_, group, *_), slopes in zip(state.at_nodes, self._slopes.fluxes, strict=True):
                _add_moments(group, slopes * group.nodes.values(table), tables)
            rises = (self._slopes.weights * table).sum(axis=(1, 2))
            rises = np.bincount(maps.space.element_cells, rises, len(state.weights)) * 1.0
            for sides, slopes in self._slopes.sides:
                rises += state.per_ratio * sides.apply(slopes, change.potential)
            misfits = list(map(np.add, misfits, maps.scaled(state.gradients.misfits, rises)))
        return FluxResidual(maps, Gradients(tables, misfits))

    def unpredicted(self, u: Fields) -> Residual:
        """Picard's steps may raise the residual on their way, as the conductivity grows."""
        if self._slopes:
            return Residual()
        maps, state = self._maps, u.cached(self._state_at)
        new, old = (_fluxes(maps, at, state.gradients) for at in (state, self._state))
        misfits = list(map(np.subtract, new.misfits, old.misfits))
        return FluxResidual(maps, Gradients(new.tables - old.tables, misfits))

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        maps, state, space = self._maps, self._state, self._maps.space
        # The rows of the cells are per unit volume, and those of the facets are not.
        volumes = space.mesh.cells.measures[space.element_cells, None, None]
        tests = maps.read(SlabVector(weights.cells / volumes, weights.facets))
        on_facets = padded(np.zeros_like(total.potential.facets))
        for batch, rows in maps.rows(_fluxes(maps, state, tests)):
            rows *= batch.volumes
            batch.place.add(total.potential.cells, batch.star, rows[..., : batch.num_interior])
            batch.add_on_facets(rows[..., batch.num_interior :], on_facets)
        total.potential.facets += on_facets[..., :-1]
        if self._slopes:
            table = space.zeros()
            for (_, group, *_), slopes in zip(state.at_nodes, self._slopes.fluxes, strict=True):
                values = np.array([group.nodes.values(component) for component in tests.tables])
                group.nodes.add_moments((slopes * values).sum(axis=0), table)
            table /= space.substeps[space.element_cells, None, None]
            products = maps.products(state.gradients.misfits, tests.misfits)
            table += products[space.element_cells, None, None] * self._slopes.weights
            total.potential.cells += volumes * table
            products *= space.mesh.cells.measures * state.per_ratio
            for sides, slopes in self._slopes.sides:
                sides.add_transpose(slopes, products, total.potential)

    def cell_blocks(self, batches: CellBatches, chain: FieldDerivative) -> Iterable[LocalBlocks]:
        space = batches.space
        pairs, modes, size = (
            upper_triangle(space.mesh.dim),
            space.coupled_time_modes,
            space.basis.size,
        )
        masses = np.zeros((len(pairs), len(space.element_cells), modes, modes, size, size))
        for _, group, _, components in self._state.at_nodes:
            matrices = as_matrices(components)
            for (i, j), total in zip(pairs, masses, strict=True):
                if len(matrices) > 1 or i == j:
                    entry = matrices[i, j] if len(matrices) > 1 else components[0]
                    group.nodes.add_masses(entry, total, group.rows)
        return GradientMaps(self._term, batches).blocks(masses, self._state.weights)


def _fluxes(maps: GradientMaps, state: _State, gradients: Gradients) -> Gradients:
    """Multiply some gradients and misfits by the conductivity of a state."""
    misfits = maps.scaled(gradients.misfits, state.weights)
    return Gradients(_flux_tables(state, gradients.tables), misfits)


def _flux_tables(state: _State, gradient: Floats) -> Floats:
    """Return the moments of the conductivity times a gradient, with a table for each component."""
    tables = np.zeros(gradient.shape)
    for _, group, _, components in state.at_nodes:
        _add_moments(group, _flux(group, components, gradient), tables)
    return tables


def _flux(group: NodeGroup, components: Floats, gradient: Floats) -> Floats:
    """Multiply the tables of a gradient by numbers or matrices at some nodes."""
    values = np.array([group.nodes.values(table) for table in gradient])
    if len(components) == 1:
        return components * values
    return np.einsum("ijtn,jtn->itn", as_matrices(components), values)


def _add_moments(group: NodeGroup, vectors: Floats, tables: Floats) -> None:
    for component, table in zip(vectors, tables, strict=True):
        group.nodes.add_moments(component, table)


def _add_strong_form(
    elements: Ints, fluxes: Floats, u: SlabField, residual: StrongResidual
) -> None:
    """Add what the flux has beyond that of each cell's mean conductivity, which is diffusion's."""
    basis, cells = u.space.basis, u.space.element_cells[elements]
    gradients = basis.gradient(u.potential[elements], cells)
    fluxes = fluxes - u.medium.conductivity.multiply(gradients, cells)
    residual.fluxes[elements] += fluxes
    residual.cells[elements] -= basis.divergence(fluxes, cells)
