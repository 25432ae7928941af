"""The quasi-linear term at an iterate: its fluxes, and their derivative."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup
from dolfinx_stvem.physics.matrices import as_matrices
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.interface import CellTerm, Jacobian, Residual
from dolfinx_stvem.terms.quasilinear.gradients import (
    FluxResidual,
    GradientMaps,
    Gradients,
    upper_triangle,
)
from dolfinx_stvem.terms.quasilinear.side_ratios import SideRatios
from dolfinx_stvem.util.arrays import Floats


class AtNodes(NamedTuple):
    """The temperatures at some nodes of a law, and the components of the conductivity there."""

    law: LawOnSlab
    group: NodeGroup
    u: Floats
    components: Floats


class State(NamedTuple):
    """The term at some fields.

    Attributes:
        at_nodes: The conductivity at each group of nodes.
        gradients: The gradient and the misfits.
        means: The mean conductivity of each cell over the slab.
        ratios: The mean of each cell's :class:`SideRatios`.
        weights: The factor of each cell's stabilisation, with that mean.
        weight_slopes: Its derivative by the mean conductivity.
    """

    at_nodes: list[AtNodes]
    gradients: Gradients
    means: Floats
    ratios: Floats
    weights: Floats
    weight_slopes: Floats

    @property
    def per_ratio(self) -> Floats:
        """The derivative of the weights by the ratios."""
        return self.weights / np.where(self.ratios > 0, self.ratios, 1)


class Slopes(NamedTuple):
    """The derivatives by the temperature that the law causes.

    Attributes:
        fluxes: That of the flux at each group of nodes.
        weights: That of the factor of each cell's stabilisation, as a table.
        sides: That of the ratios of each law's cells, which is by the facet unknowns too.
    """

    fluxes: list[Floats]
    weights: Floats
    sides: list[tuple[SideRatios, Floats]]


class DiffusionJacobian(Jacobian):
    """The derivative at a state. Without ``slopes``, the conductivity is held fixed."""

    def __init__(
        self,
        term: CellTerm,
        maps: GradientMaps,
        u: Fields,
        state_at: Callable[[Fields], State],
        slopes: Slopes | None,
    ) -> None:
        self._term = term
        self._maps = maps
        self._state = u.cached(state_at)
        self._state_at = state_at
        self._slopes = slopes

    def apply(self, change: Fields) -> Residual:
        maps, state, table = self._maps, self._state, change.potential.cells
        tables, misfits = conducted(maps, state, maps.read(change.potential))
        if self._slopes:
            for (_, group, *_), slopes in zip(state.at_nodes, self._slopes.fluxes, strict=True):
                add_vector_moments(group, slopes * group.nodes.values(table), tables)
            rises = (self._slopes.weights * table).sum(axis=(1, 2))
            rises = np.bincount(maps.space.element_cells, rises, len(state.weights)) * 1.0
            for sides, slopes in self._slopes.sides:
                rises += state.per_ratio * sides.apply(slopes, change.potential)
            misfits = list(map(np.add, misfits, maps.scaled(state.gradients.misfits, rises)))
        return FluxResidual(maps, Gradients(tables, misfits))

    def unpredicted(self, u: Fields) -> Residual:
        """Return what the new conductivity adds after a Picard step, as it may grow on the way."""
        if self._slopes:
            return Residual()
        maps, state = self._maps, u.cached(self._state_at)
        new, old = (conducted(maps, at, state.gradients) for at in (state, self._state))
        misfits = list(map(np.subtract, new.misfits, old.misfits))
        return FluxResidual(maps, Gradients(new.tables - old.tables, misfits))

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        maps, state, space = self._maps, self._state, self._maps.space
        # The rows of the cells are per unit volume, and those of the facets are not.
        volumes = space.element_volumes[:, None, None]
        tests = maps.read(SlabVector(weights.cells / volumes, weights.facets), transpose=True)
        on_facets = padded(np.zeros_like(total.potential.facets))
        for batch, rows in maps.rows(conducted(maps, state, tests), transpose=True):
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
        pairs = upper_triangle(space.mesh.dim)
        modes, size = space.coupled_time_modes, space.basis.size
        masses = np.zeros((len(pairs), len(space.element_cells), modes, modes, size, size))
        for _, group, _, components in self._state.at_nodes:
            matrices = as_matrices(components)
            for (i, j), total in zip(pairs, masses, strict=True):
                if len(matrices) > 1 or i == j:
                    entry = matrices[i, j] if len(matrices) > 1 else components[0]
                    group.nodes.add_masses(entry, total, group.rows)
        return GradientMaps(self._term, batches).blocks(masses, self._state.weights)


def conducted(maps: GradientMaps, state: State, gradients: Gradients) -> Gradients:
    """Multiply some gradients and misfits by the conductivity of a state."""
    misfits = maps.scaled(gradients.misfits, state.weights)
    return Gradients(flux_tables(state, gradients.tables), misfits)


def flux_tables(state: State, gradient: Floats) -> Floats:
    """Return the moments of the conductivity times a gradient, with a table for each component."""
    tables = np.zeros(gradient.shape)
    for _, group, _, components in state.at_nodes:
        add_vector_moments(group, flux_at_nodes(group, components, gradient), tables)
    return tables


def flux_at_nodes(group: NodeGroup, components: Floats, gradient: Floats) -> Floats:
    """Multiply the tables of a gradient by numbers or matrices at some nodes."""
    values = np.array([group.nodes.values(table) for table in gradient])
    if len(components) == 1:
        return components * values
    return np.einsum("ijtn,jtn->itn", as_matrices(components), values)


def add_vector_moments(group: NodeGroup, vectors: Floats, tables: Floats) -> None:
    """Add the moments of vectors at some nodes to a table for each component."""
    for component, table in zip(vectors, tables, strict=True):
        group.nodes.add_moments(component, table)
