"""The static condensation of a linearised slab onto its facet unknowns.

The blocks of all terms are summed in each batch, and the cell unknowns are eliminated. A solve then
has three steps: reduce the right-hand side to the facets, solve there, and recover the cells.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.vem.condensation import (
    Condensation,
    Elimination,
    LocalMatrix,
    PartlyRenewed,
    RenewedCells,
    condensation,
)
from dolfinx_stvem.element.vem.decoupling import decoupling
from dolfinx_stvem.element.vem.forms import stacked_masses
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches
from dolfinx_stvem.terms.interface import FacetBlocks
from dolfinx_stvem.util.arrays import IN_CACHE, Array, Bools, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import collective


class StaticCondensation:
    """The part of the condensation that serves every length of step. Making it is collective.

    Args:
        linearisation: The Jacobian, whose blocks are taken.
        batches: The cells. If their time modes decouple, so do those of the condensed matrix.
        symmetric: Whether all blocks are symmetric in space.
        earlier: A condensation on the same batches, whose work may serve unchanged cells.

    Attributes:
        facet_blocks: The shares of the condensed matrix that come from terms on the facets.
        of_batches: The condensation of each batch.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        batches: CellBatches,
        symmetric: bool,
        earlier: StaticCondensation | None = None,
    ) -> None:
        self._space = space = batches.space
        self._batches = batches.compute()
        jacobians, chain = linearisation
        temperature_slopes, potential_slopes = chain.mean_facet_slopes()
        #: The factor with which the cell on either side sees each facet unknown, unless all are 1.
        self._column_factors = None if potential_slopes is None else padded(potential_slopes)
        self._temperature_slopes = temperature_slopes
        self.facet_blocks = [
            _in_facet_unknowns(space, blocks, temperature_slopes)
            for jacobian in jacobians
            for blocks in jacobian.facet_blocks()
        ]
        time = decoupling(space.time_degree) if space.decouples else None
        of_terms = [jacobian.cell_blocks(batches, chain) for jacobian in jacobians]
        with collective(space.mesh.comm):
            self._matrices = [LocalMatrix.sum_of(blocks) for blocks in zip(*of_terms, strict=True)]
            kept = earlier.of_batches if earlier else [None] * len(self._matrices)
            self.of_batches: list[Condensation] = [
                condensation(matrix, time, symmetric, before)
                for matrix, before in zip(self._matrices, kept, strict=True)
            ]

    def with_facet_blocks(self, blocks: Iterable[FacetBlocks]) -> StaticCondensation:
        """Return the condensation with more blocks on the facets. It shares those of the cells."""
        more = [_in_facet_unknowns(self._space, some, self._temperature_slopes) for some in blocks]
        other = copy(self)
        other.facet_blocks = self.facet_blocks + more
        return other

    def assemble(self, inverse_step: float, add: Callable[[Ints, Array], None]) -> CondensedSlab:
        """Eliminate the cell unknowns for a given ``1 / τ``. This does not communicate.

        Args:
            inverse_step: ``1 / τ``, or 0 for a steady state.
            add: A function that takes the shares of the condensed matrix: some unknowns ``(n, r)``,
                and their matrices ``(n, r, r)`` or one for all. If the time modes decouple, the
                unknowns are those in space, and the matrices have a second axis for the shifts.
        """
        eliminations = []
        for batch, of_batch in zip(self._batches, self.of_batches, strict=True):
            schur, elimination = of_batch.for_step(inverse_step)
            eliminations.append(elimination)
            if self._column_factors is not None:
                factors = batch.on_facets(self._column_factors)
                schur = schur * (factors[:, :1] if self._space.decouples else factors)[..., None, :]
            for part in chunks(len(schur), IN_CACHE * schur[0].size):
                dofs = batch.matrix_dofs[part] if len(schur) > 1 else batch.matrix_dofs
                volumes = batch.volumes[part] if len(batch.volumes) > 1 else batch.volumes
                add(dofs, schur[part] * volumes[:, None])
        for blocks in self.facet_blocks:
            add(*blocks)
        return CondensedSlab(self._batches, eliminations, self._column_factors)

    def renewed_cells(
        self, cells: Bools, chain: FieldDerivative, inverse_step: float
    ) -> list[RenewedCells | None]:
        """Invert the blocks of some cells with the capacity that they have now. It is collective.

        The capacity may vary within the slab, even if the time modes of this matrix decouple.

        Returns:
            For each batch, its cells among those, or None if it has none.
        """
        space = self._space
        elements = cells[space.element_cells]
        masses = inverse_step * chain.enthalpy_masses(space.time_degree + 1, elements)
        positions = np.cumsum(elements) - 1

        def renew(batch: CellBatch, matrix: LocalMatrix) -> RenewedCells | None:
            (rows,) = cells[batch.place.cells].nonzero()
            if len(rows) == 0:
                return None
            star = space.scheme.star(space.degrees[batch.place.cells[0]])
            of_rows = masses[positions[batch.place.elements[rows, :, 0]]]
            return RenewedCells.of(matrix, rows, stacked_masses(star, of_rows, differentiate=True))

        with collective(space.mesh.comm):
            return list(map(renew, self._batches, self._matrices))

    def lift(self, values: Floats, right: SlabVector) -> None:
        """Subtract from a right-hand side the product of the blocks with some prescribed values.

        The values must be zero except on the facets of Dirichlet conditions.
        """
        if not values.any():
            return
        values = padded(values)
        on_facets = np.zeros(len(values))
        for batch, matrix in zip(self._batches, self._matrices, strict=True):
            if len(batch.measured):
                place = batch.measured_place
                in_cells, beside = (
                    apply(batch.of_measured(block), values[place.dofs])
                    for block in (matrix.cell_facet, matrix.facet_facet)
                )
                place.add(right.cells, batch.star, -in_cells)
                beside *= batch.of_measured(batch.volumes)
                np.add.at(on_facets, place.dofs.ravel(), beside.ravel())
        right.facets -= on_facets[:-1]


class ReducedLoad(NamedTuple):
    """A right-hand side after the elimination of the cell unknowns.

    Attributes:
        facets: This rank's share of the right-hand side of the condensed system.
        particular: For each batch, what its elimination needs to recover the cell unknowns.
    """

    facets: Floats
    particular: list[Floats]


class CondensedSlab:
    """The elimination of the cell unknowns for one length of step. It does not communicate."""

    def __init__(
        self,
        batches: list[CellBatch],
        eliminations: list[Elimination],
        column_factors: Floats | None,
    ) -> None:
        self._pairs = list(zip(batches, eliminations, strict=True))
        self._column_factors = column_factors

    def with_cells(self, renewed: Sequence[RenewedCells | None]) -> CondensedSlab:
        """Return the elimination with the result of :meth:`StaticCondensation.renewed_cells`."""
        eliminations: list[Elimination] = [
            PartlyRenewed(elimination, cells) if cells else elimination
            for (_, elimination), cells in zip(self._pairs, renewed, strict=True)
        ]
        return CondensedSlab([b for b, _ in self._pairs], eliminations, self._column_factors)

    def reduce(self, right: SlabVector, transpose: bool = False) -> ReducedLoad:
        """Eliminate the rows of the cells from a right-hand side of the matrix or its transpose."""
        facets = padded(right.facets)
        particulars = []
        for batch, elimination in self._transposed_pairs if transpose else self._pairs:
            load = batch.place.take(right.cells, batch.star)
            if transpose:
                particular, share = elimination.forward(load / batch.volumes)
                share = self._as_seen(batch, share)
            else:
                particular, share = elimination.forward(load)
            batch.add_on_facets(share * batch.volumes, facets)
            particulars.append(particular)
        return ReducedLoad(facets[:-1], particulars)

    def recover(
        self, load: ReducedLoad, facets: Floats, cells: Floats, transpose: bool = False
    ) -> None:
        """Write into a table the cell unknowns that go with a solution on the facets."""
        facets = padded(facets)
        pairs = self._transposed_pairs if transpose else self._pairs
        for (batch, elimination), particular in zip(pairs, load.particular, strict=True):
            local = batch.on_facets(facets)
            if transpose:
                values = batch.volumes * elimination.backward(particular, local)
            else:
                values = elimination.backward(particular, self._as_seen(batch, local))
            batch.place.put(cells, batch.star, values)

    @cached_property
    def _transposed_pairs(self) -> list[tuple[CellBatch, Elimination]]:
        return [(batch, elimination.transposed()) for batch, elimination in self._pairs]

    def _as_seen(self, batch: CellBatch, local: Floats) -> Floats:
        """Multiply the facet entries of each cell by the factors of their columns."""
        if self._column_factors is None:
            return local
        return local * batch.on_facets(self._column_factors)


def _in_facet_unknowns(
    space: Discretisation, blocks: FacetBlocks, temperature_slopes: Floats | None
) -> FacetBlocks:
    """Turn a derivative by the facet temperature into a share of the condensed matrix."""
    dofs, matrices = blocks
    if temperature_slopes is not None:
        matrices = matrices * temperature_slopes[dofs][:, None]
    if not space.decouples:
        return dofs, matrices
    moments = space.moments  # all time modes take the matrix of the first
    first = np.flatnonzero(moments.table.time[moments.rows[dofs[0]]] == 0)
    in_space = np.searchsorted(moments.by_time_mode[0], dofs[:, first])
    return in_space, matrices[:, None, first[:, None], first]
