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
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.equations.batches import NO_SLOPES, Batch, Slopes
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.facet_terms import Contribution
from dolfinx_stvem.equations.point_load import PointTerms
from dolfinx_stvem.equations.stacks import Placement, slab_stacks
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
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


class Push(NamedTuple):
    """A load on ``Π^N v`` that holds no heat, as one on the unknowns.

    Attributes:
        inside: Its table.
        on_facets: This rank's share of it on the facet unknowns.
        on_sides: What it takes off the demand at each gauged side.
    """

    inside: Floats | float = 0.0
    on_facets: Floats | float = 0.0
    on_sides: Floats | float = 0.0


NO_PUSH = Push()


class SlabOperator:
    """This rank's share of the equations on a space. Making it is collective.

    The *demand* at a side is the rate at which its cell takes heat through it. It is computed on
    the gauged sides, which are those of held facets and :attr:`Boundary.borders`.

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
        gauged = self.held[space.moments.offsets[space.mesh.facets.of_cells.values]]
        gauged[boundary.borders] = True
        self._num_sides = len(gauged)
        stacks = slab_stacks(space, medium) if stacks is None else stacks
        with collective(space.mesh.comm):
            self.batches = [Batch(space, medium, gauged, nonlinear, *pair) for pair in stacks]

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

    def residual(self, load: Floats, data: list[Floats], push: Push = NO_PUSH) -> Residual:
        """Evaluate the equations at the lifting, for a table of loads and the boundary's data."""
        lifting = self.boundary.lifting(data)
        padded = np.append(lifting, 0)
        load = load if push is NO_PUSH else load + push.inside
        facets = np.append(self.boundary.load(data) - push.on_facets, 0)
        interiors = []
        for batch in self.batches:
            inside = batch.place.take(load, batch.star)
            dofs = batch.place.dofs
            size = inside.shape[-1]
            if len(batch.gauged):
                lifted = apply(transposed(batch.reactions), padded[dofs[batch.gauged]])
                inside[batch.gauged] -= lifted[..., :size]
            interior, condensed = batch.condensation.forward(inside)
            if len(batch.gauged):
                condensed[batch.gauged] -= lifted[..., size:]
            np.subtract.at(facets, dofs.ravel(), (condensed * batch.volumes).ravel())
            interiors.append(interior)
        return Residual(facets[:-1], lifting, interiors)

    def residual_at(
        self, unknowns: Unknowns, load: Floats, data: list[Floats], inverse_step: float, push: Push
    ) -> Residual:
        """Evaluate linear equations at an approximate solution."""
        inside, on_facets = self.conduction(unknowns.star, unknowns.facets)
        inside += inverse_step * self.storage(unknowns.star) - load - push.inside
        on_facets += self.boundary.residual(data, unknowns.facets) - push.on_facets
        return self.condense(inside, on_facets)

    def conduction(self, star: Floats, facets: Floats) -> tuple[Floats, Floats]:
        """Multiply by ``A``, and return a table and the rows of the facet unknowns."""
        return self._assembled(self._conducted(star, facets))

    def demands(self, star: Floats, facets: Floats) -> Floats:
        """Return the demands that :meth:`conduction` makes."""
        return self._on_sides(self._conducted(star, facets))

    def push(self, points: PointTerms | None) -> Push:
        """Test some point sources with ``Π^N v`` less its mean, which is that of ``Π* v``."""
        if points is None:
            return NO_PUSH
        table = points.table * (np.arange(points.table.shape[2]) > 0)
        rows = []
        for batch in self.batches:
            local = apply(transposed(batch.projection), batch.place.take(table, batch.field))
            inside, on_facets = np.split(local, [-batch.place.dofs.shape[-1]], axis=-1)
            rows.append((inside, on_facets))
        return Push(*self._assembled(rows), self._on_sides(rows))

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
            The solution, and the demands that its conduction makes.
        """
        unknowns = Unknowns(self.space.zeros(), self.space.zeros(), residual.lifting + correction)
        corrections = np.append(correction, 0)
        facets = np.append(unknowns.facets, 0)
        demands = np.zeros(self._num_sides)
        for batch, particular in zip(self.batches, residual.interiors, strict=True):
            dofs = batch.place.dofs
            interior = batch.condensation.backward(particular, corrections[dofs])
            local = np.concatenate([interior, facets[dofs]], axis=-1)
            batch.place.put(unknowns.star, batch.star, interior)
            batch.place.put(unknowns.field, batch.field, apply(batch.projection, local))
            if len(batch.gauged):
                batch.add_to_sides(apply(batch.reactions, local[batch.gauged]), demands)
        return unknowns, demands

    def inflows(self, data: list[Floats], facets: Floats, demands: Floats) -> Floats:
        """Return the mean rate at which heat enters through each of :attr:`Boundary.facets`."""
        boundary = self.boundary
        demanded = np.bincount(self.space.mesh.facets.of_cells.values, demands)[boundary.facets]
        held = self.held[self.space.moments.offsets[boundary.facets]]
        return np.where(held, demanded, -boundary.per_facet(boundary.residual(data, facets)))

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

    def _conducted(self, star: Floats, facets: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the product with ``A`` for each batch: its rows inside, and those on the facets.

        ``A`` acts on the difference to each cell's own level. Its round-off then makes no heat,
        however large the conductivity or the step is.
        """
        moments = _padded(facets)
        for batch in self.batches:
            interior = batch.place.take(star, batch.star)
            levels = apply(batch.level_moments, interior[..., batch.levels])
            interior[..., batch.levels] = 0
            yield batch.conduction(interior, batch.on_facets(moments) - levels)

    def _assembled(self, rows: Iterable[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Put such rows of all batches into a table, and add them up on the facet unknowns."""
        table = self.space.zeros()
        total = np.zeros(len(self.held) + 1)
        for batch, (inside, on_facets) in zip(self.batches, rows, strict=True):
            batch.place.put(table, batch.star, inside)
            np.add.at(total, batch.place.dofs.ravel(), (on_facets * batch.volumes).ravel())
        return table, total[:-1]

    def _on_sides(self, rows: Iterable[tuple[Floats, Floats]]) -> Floats:
        """Add up the means among them on the gauged sides."""
        total = np.zeros(self._num_sides)
        for batch, (_, on_facets) in zip(self.batches, rows, strict=True):
            batch.add_to_sides(on_facets[batch.gauged], total)
        return total

    def _in_space(self, share: Contribution) -> Contribution:
        """Reduce the tangent of a facet term to the matrix that it has for each time mode."""
        dofs, matrices = share
        moments = self.space.moments
        first = np.flatnonzero(moments.table.time[moments.rows[dofs[0]]] == 0)
        in_space = np.searchsorted(moments.by_time_mode[0], dofs[:, first])
        return in_space, matrices[:, None, first[:, None], first]


def _padded(facets: Floats) -> Floats:
    """Append the zero that the padding of a batch refers to."""
    return np.concatenate([facets, np.zeros((*facets.shape[:-1], 1))], axis=-1)
