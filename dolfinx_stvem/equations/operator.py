"""The equations (2.25) on one slab, condensed onto the facet moments.

They read ``(M / τ + A) u = load``, with the facet terms added. A solve is one step of Newton's
method from the lifting of the fixed values: take the residual there, solve with the tangent for a
correction on the facets, and recover the unknowns inside the elements. Further steps, from the
solution itself, win back digits that round-off has taken.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.condensation import Condensation, DecoupledCondensation
from dolfinx_stvem.element.forms import conduction_matrix, storage_matrix
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.facet_terms import Contribution
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.stacks import Placement, slab_stacks
from dolfinx_stvem.util.arrays import IN_CACHE, Bools, Floats, chunks
from dolfinx_stvem.util.parallel import collective


class Residual(NamedTuple):
    """The equations of a slab at the lifting, or at an approximate solution.

    Attributes:
        facets: This rank's share of the condensed residual.
        lifting: What is added to the correction on the facets. In a first step it has the fixed
            values, and in further ones it is zero.
        interiors: For each batch, what its condensation needs to recover the interior unknowns.
    """

    facets: Floats
    lifting: Floats
    interiors: list[Floats]


class _Batch:
    """The matrices of a batch of stacks, per unit volume. Only their condensation has a step.

    If the space decouples, the stacks are those of its stationary part. Their matrices then act on
    each time mode alike.

    Attributes:
        rows: The facet unknowns of each cell, as the tangent numbers them.
        held: The positions of the cells that have held unknowns.
        reactions: The rows of ``A`` for the facet moments of those cells.
        levels: The interior unknowns that are constant in space.
        level_moments: Their facet moments, shape ``(k, r, levels)``.
    """

    def __init__(
        self, space: Discretisation, medium: Medium, held: Bools, place: Placement, stack: Stack
    ) -> None:
        kappa = medium.conductivity
        weighted_mass = kappa.mass(place.models) if kappa.slots[place.models[0]] >= 0 else None
        storage = storage_matrix(stack, medium.capacity.mass(place.models)[:, 0, 0])
        conduction, self.projection = conduction_matrix(
            stack, space.scheme, kappa.means[place.models], weighted_mass
        )
        self.star = stack.star
        self.field = stack.field
        self.rows = place.dofs
        self.levels = np.flatnonzero(np.tile(stack.star.space == 0, stack.substeps))
        in_time = stack.in_time[..., : stack.star.time_degree + 1].reshape(*stack.areas.shape, -1)
        means = (stack.in_space[..., 0] > 0.5) & (stack.areas > 0)
        self.level_moments = in_time.round(14) * means[..., None]
        self.condensation: Condensation | DecoupledCondensation
        if space.decouples:
            self.place: Placement = place.for_each_time_mode(space.moments.by_time_mode)
            self.condensation = DecoupledCondensation(storage, conduction, space.time_degree)
        else:
            self.place = place
            self.condensation = Condensation(storage, conduction)

        dofs = self.place.dofs
        self.volumes = space.mesh.cells.measures[place.models].reshape(-1, *[1] * (dofs.ndim - 1))
        self.held = np.flatnonzero(held[dofs].reshape(len(dofs), -1).any(axis=1))
        kept = self.held if len(conduction) > 1 else [0]
        self.reactions = conduction[kept, stack.num_interior :]
        self.held_volumes = self.volumes[kept]

    def twin(self) -> _Batch:
        """Return a batch with the same matrices, which can be condensed for another step."""
        twin = copy(self)
        twin.condensation = copy(self.condensation)
        return twin


class SlabOperator:
    """This rank's share of the equations on a space. Making it is collective.

    Args:
        space: The space.
        medium: The coefficients.
        boundary: The facet terms.
        stacks: The :func:`slab_stacks`, if they are at hand.

    Attributes:
        held: The result of :meth:`Boundary.held`.
        batches: The local matrices.
    """

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        boundary: Boundary,
        stacks: Iterable[tuple[Placement, Stack]] | None = None,
    ) -> None:
        self.space = space
        self.medium = medium
        self.boundary = boundary
        self.held = boundary.held(medium)
        held = np.append(self.held, False)
        stacks = slab_stacks(space, medium) if stacks is None else stacks
        with collective(space.mesh.comm):
            self.batches = [_Batch(space, medium, held, *pair) for pair in stacks]

    def twin(self) -> SlabOperator:
        """Return an operator that shares the local matrices, and takes tangents of its own."""
        twin = copy(self)
        twin.batches = [batch.twin() for batch in self.batches]
        return twin

    def tangent(self, inverse_step: float) -> Iterator[Contribution]:
        """Condense ``M / τ + A`` for a given ``1 / τ``, and yield the shares of the matrix.

        If the space decouples, the shares are on the unknowns of its stationary part, and have one
        matrix for each shift or one for all: shape ``(n, s, r, r)`` or ``(n, 1, r, r)``.

        The other methods refer to the last tangent that has been taken to its end.
        """
        for batch in self.batches:
            schur = batch.condensation.condense(inverse_step)
            for part in chunks(len(schur), IN_CACHE * schur[0].size):
                rows = batch.rows[part] if len(schur) > 1 else batch.rows
                yield rows, schur[part] * batch.volumes[part, None]
        for term in self.boundary.terms:
            shares = term.tangent()
            yield from map(self._in_space, shares) if self.space.decouples else shares

    def residual(self, load: Floats, data: list[Floats]) -> Residual:
        """Evaluate the equations at the lifting, for a table of loads and the boundary's data."""
        lifting = self.boundary.lifting(data)
        padded = np.append(lifting, 0)
        facets = np.append(self.boundary.residual(data, lifting), 0)
        interiors = []
        for batch in self.batches:
            inside = batch.place.take(load, batch.star)
            dofs = batch.place.dofs
            size = inside.shape[-1]
            if len(batch.held):
                lifted = apply(transposed(batch.reactions), padded[dofs[batch.held]])
                inside[batch.held] -= lifted[..., :size]
            interior, condensed = batch.condensation.forward(inside)
            if len(batch.held):
                condensed[batch.held] -= lifted[..., size:]
            np.subtract.at(facets, dofs.ravel(), (condensed * batch.volumes).ravel())
            interiors.append(interior)
        return Residual(facets[:-1], lifting, interiors)

    def residual_at(
        self, unknowns: Unknowns, load: Floats, data: list[Floats], inverse_step: float
    ) -> tuple[Residual, Floats]:
        """Evaluate the equations at an approximate solution, and return its reactions too.

        ``A`` acts on the difference to each cell's own level. Its round-off then makes no heat,
        however large the conductivity or the step is.
        """
        moments = np.append(unknowns.facets, 0)
        facets = np.append(self.boundary.residual(data, unknowns.facets), 0)
        reactions = np.zeros_like(facets)
        interiors = []
        for batch in self.batches:
            dofs = batch.place.dofs
            interior = batch.place.take(unknowns.star, batch.star)
            inside = batch.place.take(load, batch.star)
            inside -= inverse_step * batch.condensation.storage(interior)
            on_facets = moments[dofs] - apply(batch.level_moments, interior[..., batch.levels])
            interior[..., batch.levels] = 0
            conducted, demand = batch.condensation.conduction(interior, on_facets)
            particular, condensed = batch.condensation.forward(inside - conducted)
            np.add.at(facets, dofs.ravel(), ((demand - condensed) * batch.volumes).ravel())
            reactions[dofs] = demand * batch.volumes
            interiors.append(particular)
        return Residual(facets[:-1], np.zeros(len(facets) - 1), interiors), reactions[:-1]

    def recover(self, residual: Residual, correction: Floats) -> tuple[Unknowns, Floats]:
        """Complete the solution whose facet moments are the lifting plus a correction.

        Returns:
            The solution, and its reactions: what the cells demand at the held unknowns.
        """
        unknowns = Unknowns(self.space.zeros(), self.space.zeros(), residual.lifting + correction)
        corrections = np.append(correction, 0)
        facets = np.append(unknowns.facets, 0)
        reactions = np.zeros_like(facets)
        for batch, particular in zip(self.batches, residual.interiors, strict=True):
            dofs = batch.place.dofs
            interior = batch.condensation.backward(particular, corrections[dofs])
            local = np.concatenate([interior, facets[dofs]], axis=-1)
            batch.place.put(unknowns.star, batch.star, interior)
            batch.place.put(unknowns.field, batch.field, apply(batch.projection, local))
            if len(batch.held):  # a held facet has one cell, so nothing needs to be added up
                demand = apply(batch.reactions, local[batch.held])
                reactions[dofs[batch.held]] = demand * batch.held_volumes
        return unknowns, reactions[:-1]

    def inflows(self, data: list[Floats], facets: Floats, reactions: Floats) -> Floats:
        """Return the mean rate at which heat enters through each boundary facet."""
        through_terms = -self.boundary.residual(data, facets)
        return self.boundary.per_facet(np.where(self.held, reactions, through_terms))

    def heat_rates(self, load: Floats, star: Floats, inverse_step: float) -> tuple[Floats, Floats]:
        """Return the heat that a load gives each cell, and the heat that it ends with, per time."""
        space = self.space
        volumes = space.mesh.cells.measures
        given = np.bincount(space.element_cells, load[:, 0, 0], len(volumes))
        capacity = self.medium.capacity
        last = space.element_offsets[1:] - 1
        at_top = legendre_ends(space.time_degree)[1]
        if capacity.varies:
            densities = self.medium.heat_density(at_top @ star[last])[:, 0]
        else:
            densities = capacity.sizes * (star[:, :, 0] @ at_top)[last]
        return volumes * given, inverse_step * volumes * densities

    def storage(self, table: Floats) -> Floats:
        """Multiply a table by ``M``."""
        product = self.space.zeros()
        for batch in self.batches:
            interior = batch.place.take(table, batch.star)
            batch.place.put(product, batch.star, batch.condensation.storage(interior))
        return product

    def _in_space(self, share: Contribution) -> Contribution:
        """Reduce the tangent of a facet term to the matrix that it has for each time mode."""
        dofs, matrices = share
        means = self.space.moments.by_time_mode[0]
        size = dofs.shape[1] // (self.space.time_degree + 1)
        return np.searchsorted(means, dofs[:, :size]), matrices[:, None, :size, :size]
