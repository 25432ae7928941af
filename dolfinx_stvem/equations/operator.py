"""The equations (2.25) on one slab, condensed onto the facet moments.

They read ``(M / τ + A) u = load``, with the facet terms added. A solve is one step of Newton's
method from the lifting of the fixed values: take the residual there, solve with the tangent for a
correction on the facets, and recover the unknowns inside the elements. Further steps, from the
solution itself, win back digits that round-off has taken, or solve a nonlinear problem. The tangent
then takes the :class:`Slopes` of its laws.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.equations.batches import NO_SLOPES, Batch, Slopes
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.facet_terms import Contribution
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.stacks import Placement, slab_stacks
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, chunks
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


class SlabOperator:
    """This rank's share of the equations on a space. Making it is collective.

    Args:
        space: The space.
        medium: The coefficients.
        boundary: The facet terms.
        stacks: The :func:`slab_stacks`, if they are at hand.
        nonlinear: Whether the tangent will take slopes, for which the local matrices are kept.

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
        nonlinear: bool = False,
    ) -> None:
        self._on_interfaces: Floats | None = None
        self.space = space
        self.medium = medium
        self.boundary = boundary
        self.held = boundary.held(medium)
        held = np.append(self.held, False)
        stacks = slab_stacks(space, medium) if stacks is None else stacks
        with collective(space.mesh.comm):
            self.batches = [Batch(space, medium, held, nonlinear, *pair) for pair in stacks]

    def twin(self) -> SlabOperator:
        """Return an operator that shares the local matrices, and takes tangents of its own."""
        twin = copy(self)
        twin.batches = [batch.twin() for batch in self.batches]
        return twin

    def tangent(self, inverse_step: float, slopes: Slopes = NO_SLOPES) -> Iterator[Contribution]:
        """Condense ``M / τ + A`` for a given ``1 / τ``, and yield the shares of the matrix.

        If the space decouples, the shares are on the unknowns of its stationary part, and have one
        matrix for each shift or one for all: shape ``(n, s, r, r)`` or ``(n, 1, r, r)``.

        The other methods refer to the last tangent that has been taken to its end.
        """
        sides = slopes.on_interfaces
        self._on_interfaces = None if sides is None else _padded(sides)
        for batch in self.batches:
            if slopes.capacity is not None or slopes.reaction is not None:
                batch.linearise(slopes)
            schur = batch.condensation.condense(inverse_step)
            if self._on_interfaces is not None:
                factors = batch.on_facets(self._on_interfaces)
                schur = schur * (factors[:, :1] if self.space.decouples else factors)[..., None, :]
            for part in chunks(len(schur), IN_CACHE * schur[0].size):
                rows = batch.rows[part] if len(schur) > 1 else batch.rows
                volumes = batch.volumes[part] if len(batch.volumes) > 1 else batch.volumes
                yield rows, schur[part] * volumes[:, None]
        for term in self.boundary.terms:
            for dofs, matrices in term.tangent():
                if slopes.on_boundary is not None:
                    matrices = matrices * slopes.on_boundary[dofs][:, None]
                yield self._in_space((dofs, matrices)) if self.space.decouples else (dofs, matrices)

    def residual(self, load: Floats, data: list[Floats]) -> Residual:
        """Evaluate the equations at the lifting, for a table of loads and the boundary's data."""
        lifting = self.boundary.lifting(data)
        padded = np.append(lifting, 0)
        facets = np.append(self.boundary.load(data), 0)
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
        """Evaluate linear equations at an approximate solution, and return its reactions too."""
        inside, reactions = self.conduction(unknowns.star, unknowns.facets)
        inside += inverse_step * self.storage(unknowns.star) - load
        on_facets = reactions + self.boundary.residual(data, unknowns.facets)
        return self.condense(inside, on_facets), reactions

    def conduction(self, star: Floats, facets: Floats) -> tuple[Floats, Floats]:
        """Multiply by ``A``, and return a table and what the cells demand at the facet unknowns.

        ``A`` acts on the difference to each cell's own level. Its round-off then makes no heat,
        however large the conductivity or the step is.
        """
        moments = _padded(facets)
        inside = self.space.zeros()
        demand = np.zeros(moments.shape[-1])
        for batch in self.batches:
            interior = batch.place.take(star, batch.star)
            levels = apply(batch.level_moments, interior[..., batch.levels])
            interior[..., batch.levels] = 0
            conducted, own = batch.conduction(interior, batch.on_facets(moments) - levels)
            batch.place.put(inside, batch.star, conducted)
            np.add.at(demand, batch.place.dofs.ravel(), (own * batch.volumes).ravel())
        return inside, demand[:-1]

    def condense(self, inside: Floats, on_facets: Floats) -> Residual:
        """Eliminate the rows inside the elements from a residual, with the last tangent."""
        facets = _padded(on_facets)
        interiors = []
        for batch in self.batches:
            particular, condensed = batch.condensation.forward(
                -batch.place.take(inside, batch.star)
            )
            np.subtract.at(facets, batch.place.dofs.ravel(), (condensed * batch.volumes).ravel())
            interiors.append(particular)
        return Residual(facets[:-1], np.zeros(len(on_facets)), interiors)

    def expand(self, residual: Residual, correction: Floats) -> Floats:
        """Return the table of ``Π*`` that goes with a correction on the facets."""
        star = self.space.zeros()
        seen = _padded(correction)
        seen = seen if self._on_interfaces is None else seen * self._on_interfaces
        for batch, particular in zip(self.batches, residual.interiors, strict=True):
            interior = batch.condensation.backward(particular, batch.on_facets(seen))
            batch.place.put(star, batch.star, interior)
        return star

    def field(self, star: Floats, facets: Floats) -> Floats:
        """Return the table of ``Π^N``."""
        field = self.space.zeros()
        moments = _padded(facets)
        for batch in self.batches:
            local = batch.place.take(star, batch.star), batch.on_facets(moments)
            batch.place.put(field, batch.field, apply(batch.projection, np.concatenate(local, -1)))
        return field

    def diagonal(self) -> tuple[Floats, Floats]:
        """Return the diagonal of ``A``, in the form of :meth:`conduction`."""
        inside = self.space.zeros()
        on_facets = np.zeros(len(self.held) + 1)
        for batch in self.batches:
            dofs = batch.place.dofs
            rows = np.expand_dims(batch.diagonal, tuple(range(1, dofs.ndim - 1)))
            rows = np.broadcast_to(rows, (*dofs.shape[:-1], rows.shape[-1]))
            size = rows.shape[-1] - dofs.shape[-1]
            batch.place.put(inside, batch.star, rows[..., :size])
            np.add.at(on_facets, dofs.ravel(), (rows[..., size:] * batch.volumes).ravel())
        return inside, on_facets[:-1]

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


def _padded(facets: Floats) -> Floats:
    """Append the zero that the padding of a batch refers to."""
    return np.concatenate([facets, np.zeros((*facets.shape[:-1], 1))], axis=-1)
