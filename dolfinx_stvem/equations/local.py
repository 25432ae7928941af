"""The local matrices of all cells, and their condensation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.condensation import Condensation
from dolfinx_stvem.element.forms import conduction_matrix, storage_matrix
from dolfinx_stvem.element.stack import Stack
from dolfinx_stvem.solution.slab import Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.stacks import Placement, stacks
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, classify

#: Unknowns ``(n, r)`` and the matrices ``(n, r, r)`` that couple them.
Contribution = tuple[Ints, Floats]


class _Batch:
    """The matrices of a batch of stacks, per unit volume. They do not depend on the step."""

    def __init__(
        self, place: Placement, models: Ints, stack: Stack, medium: Medium, volumes: Floats
    ) -> None:
        self.place = place
        self.volumes = volumes[place.cells, None]
        conductivity = medium.conductivity
        weighted = conductivity.mass(models) if conductivity.slots[models[0]] >= 0 else None
        self.storage = storage_matrix(stack, medium.capacity.mass(models)[:, 0, 0])
        self.conduction, self.field = conduction_matrix(stack, conductivity.means[models], weighted)
        self.condensation: Condensation


class LocalOperator:
    """``M / τ + A`` on each cell of a rank, and the elimination of its interior unknowns.

    Args:
        space: The space.
        medium: The coefficients.
        fixed: Whether each facet unknown is given by a Dirichlet condition.
    """

    def __init__(self, space: SlabSpace, medium: Medium, fixed: Bools) -> None:
        self._space = space
        self._size = len(fixed)
        self._fixed = np.append(fixed, False)
        capacity = medium.capacity
        conductivity = medium.conductivity
        columns = conductivity.means.reshape(-1, space.mesh.dim**2).T
        materials = classify(capacity.sizes, capacity.slots, conductivity.slots, *columns)[1]
        self._batches = [
            _Batch(*batch, medium, space.mesh._cells.measures)
            for batch in stacks(space, (conductivity.slots >= 0) * 1, materials)
        ]
        self._rim: list[tuple[Ints, Floats, Floats]] = []

    def condense(self, step: float) -> Iterator[Contribution]:
        """Prepare for a step length, and yield the cells' shares of the condensed matrix."""
        self._rim = []
        for batch in self._batches:
            batch.condensation = Condensation(batch.storage, batch.conduction, step)
            dofs = batch.place.dofs
            schur = batch.condensation.matrix()
            touching = self._fixed[dofs].any(axis=1)
            if touching.any():
                kept = schur if len(schur) == 1 else schur[touching]
                self._rim.append((dofs[touching], kept, batch.volumes[touching]))
            schur = np.broadcast_to(schur, (len(dofs), *schur.shape[1:]))
            for part in chunks(len(dofs), schur[0].size):
                yield dofs[part], schur[part] * batch.volumes[part, None]

    def rim_product(self, unknowns: Floats) -> Floats:
        """The condensed matrix of the cells with fixed unknowns, times a vector."""
        padded = np.append(unknowns, 0)
        return self._sum(
            [(dofs, apply(schur, padded[dofs]) * volumes) for dofs, schur, volumes in self._rim]
        )

    def forward(self, load: Floats) -> tuple[list[Floats], Floats]:
        """Condense a table of loads per unit volume.

        Returns:
            What :meth:`backward` needs, and this rank's share of the load on the facets.
        """
        particulars = []
        terms = []
        for batch in self._batches:
            place = batch.place
            interior = place.take(load, place.star).reshape(len(place.cells), -1)
            particular, facet = batch.condensation.forward(interior)
            particulars.append(particular)
            terms.append((place.dofs, facet * batch.volumes))
        return particulars, self._sum(terms)

    def backward(self, particulars: list[Floats], facets: Floats) -> Unknowns:
        """Recover the interior unknowns from the facet moments."""
        star = self._space._table()
        field = self._space._table()
        padded = np.append(facets, 0)
        for batch, particular in zip(self._batches, particulars, strict=True):
            place = batch.place
            around = padded[batch.place.dofs]
            interior = batch.condensation.backward(particular, around)
            place.put(star, place.star, interior)
            place.put(field, place.field, apply(batch.field, np.hstack([interior, around])))
        return Unknowns(star, field, facets)

    def storage_product(self, star: Floats) -> Floats:
        """``M`` times a table of coefficients."""
        product = self._space._table()
        for batch in self._batches:
            place = batch.place
            interior = place.take(star, place.star).reshape(len(place.cells), -1)
            place.put(product, place.star, apply(batch.storage, interior))
        return product

    def _sum(self, terms: Sequence[Contribution]) -> Floats:
        total = np.zeros(self._size + 1)
        for dofs, values in terms:
            np.add.at(total, dofs.ravel(), values.ravel())
        return total[:-1]
