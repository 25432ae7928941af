"""The equations (2.25) on one slab, condensed onto the facet moments.

They read ``(M / τ + A) u = load``, with the facet terms added. A solve is one step of Newton's
method from the lifting of the fixed values: take the residual there, solve with the tangent for a
correction on the facets, and recover the unknowns inside the elements.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.condensation import Condensation
from dolfinx_stvem.element.forms import conduction_matrix, storage_matrix
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.facet_terms import Contribution
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.stacks import Placement, stacks
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, classify
from dolfinx_stvem.util.parallel import collective


class Residual(NamedTuple):
    """The equations of a slab at the lifting.

    Attributes:
        facets: This rank's share of the condensed residual.
        lifting: The facet moments that have the fixed values, and are zero otherwise.
        load: This rank's share of the cells' load, condensed onto the facets.
        interiors: For each batch, the interior unknowns if all facet moments were zero.
        data: The data of the facet terms.
    """

    facets: Floats
    lifting: Floats
    load: Floats
    interiors: list[Floats]
    data: list[Floats]


class _Batch:
    """The matrices of a batch of stacks, per unit volume. Only their condensation has a step."""

    def __init__(
        self, space: Discretisation, medium: Medium, place: Placement, stack: Stack
    ) -> None:
        self.place = place
        self.star = stack.star
        self.field = stack.field
        self.volumes = space.mesh.cells.measures[place.cells, None]
        kappa = medium.conductivity
        weighted_mass = kappa.mass(place.models) if kappa.slots[place.models[0]] >= 0 else None
        self.storage = storage_matrix(stack, medium.capacity.mass(place.models)[:, 0, 0])
        self.conduction, self.projection = conduction_matrix(
            stack, space.scheme, kappa.means[place.models], weighted_mass
        )
        self.condensation: Condensation


class SlabOperator:
    """This rank's share of the equations on a space. Making it is collective.

    Args:
        space: The space.
        medium: The coefficients.
        boundary: The facet terms.
    """

    def __init__(self, space: Discretisation, medium: Medium, boundary: Boundary) -> None:
        self.space = space
        self.medium = medium
        self.boundary = boundary
        capacity = medium.capacity
        kappa = medium.conductivity
        components = kappa.means.reshape(-1, space.mesh.dim**2).T
        with collective(space.mesh.comm):
            materials = classify(capacity.sizes, capacity.slots, kappa.slots, *components)[1]
            batches = stacks(space, (kappa.slots >= 0) * 1, materials)
            self._batches = [_Batch(space, medium, *batch) for batch in batches]
        #: The unknowns, Schur complements and volumes of the cells that have fixed unknowns.
        self._constrained: list[tuple[Ints, Floats, Floats]] = []

    def tangent(self, inverse_step: float) -> Iterator[Contribution]:
        """Condense ``M / τ + A`` for a given ``1 / τ``, and yield the shares of the matrix.

        The other methods refer to the last tangent that has been taken to its end.
        """
        fixed = np.append(self.boundary.fixed, False)
        self._constrained = []
        for batch in self._batches:
            batch.condensation = Condensation(batch.storage, batch.conduction, inverse_step)
            dofs = batch.place.dofs
            schur = batch.condensation.matrix()
            touching = fixed[dofs].any(axis=1)
            if touching.any():
                kept = schur if len(schur) == 1 else schur[touching]
                self._constrained.append((dofs[touching], kept, batch.volumes[touching]))
            schur = np.broadcast_to(schur, (len(dofs), *schur.shape[1:]))
            for part in chunks(len(dofs), schur[0].size):
                yield dofs[part], schur[part] * batch.volumes[part, None]
        for term in self.boundary.terms:
            yield from term.tangent()

    def residual(self, load: Floats, data: list[Floats]) -> Residual:
        """Evaluate the equations at the lifting, for a table of loads and the boundary's data."""
        interiors = []
        shares = []
        for batch in self._batches:
            interior, share = batch.condensation.forward(batch.place.take(load, batch.star))
            interiors.append(interior)
            shares.append((batch.place.dofs, share * batch.volumes))
        condensed = self._assemble(shares)
        lifting = self.boundary.lifting(data)
        facets = self._constrained_product(lifting) - condensed
        facets += self.boundary.residual(data, lifting)
        return Residual(facets, lifting, condensed, interiors, data)

    def recover(self, residual: Residual, correction: Floats) -> Unknowns:
        """Return the solution whose facet moments are the lifting plus a correction."""
        unknowns = Unknowns(self.space.zeros(), self.space.zeros(), residual.lifting + correction)
        padded = np.append(unknowns.facets, 0)
        for batch, interior in zip(self._batches, residual.interiors, strict=True):
            around = padded[batch.place.dofs]
            interior = batch.condensation.backward(interior, around)
            field = apply(batch.projection, np.hstack([interior, around]))
            batch.place.put(unknowns.star, batch.star, interior)
            batch.place.put(unknowns.field, batch.field, field)
        return unknowns

    def heat_flow(self, residual: Residual, facets: Floats) -> Floats:
        """Return the mean rate at which heat enters through each boundary facet.

        It is what the equations give for the test function 1 on that facet.
        """
        moments = self.space.moments
        reactions = self._constrained_product(facets) - residual.load
        flows = self.boundary.heat_flow(residual.data, facets, reactions) * moments.constant
        outer = moments.of_facets(self.space.mesh.facets.boundary)
        return np.bincount(outer.rows, flows[outer.values])

    def storage(self, table: Floats) -> Floats:
        """Multiply a table by ``M``."""
        product = self.space.zeros()
        for batch in self._batches:
            interior = batch.place.take(table, batch.star)
            batch.place.put(product, batch.star, apply(batch.storage, interior))
        return product

    def _constrained_product(self, facets: Floats) -> Floats:
        """Multiply by the condensed matrix of only those cells that have fixed unknowns.

        That is the whole product in the fixed rows, and in all rows for a lifting.
        """
        padded = np.append(facets, 0)
        return self._assemble(
            (dofs, apply(schur, padded[dofs]) * volumes)
            for dofs, schur, volumes in self._constrained
        )

    def _assemble(self, shares: Iterable[tuple[Ints, Floats]]) -> Floats:
        """Add up vectors on the unknowns of cells, and drop their padding."""
        total = np.zeros(len(self.space.moments) + 1)
        for dofs, values in shares:
            np.add.at(total, dofs.ravel(), values.ravel())
        return total[:-1]
