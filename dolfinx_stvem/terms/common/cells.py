"""Terms in the cells that are given by a table of sources, or by one local matrix for each cell."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches, LocalElements
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import CellTerm, Jacobian, Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Bools, Floats


def source_weights(space: Discretisation, modes: Bools) -> Floats:
    """Return the factors that turn the moments of a source into rows, for some test modes."""
    return modes / space.substeps[space.element_cells, None, None]


def cell_integrals(space: Discretisation, rows: Floats) -> Floats:
    """Integrate over each cell the rows of a table that test with the constant."""
    mesh = space.mesh
    return mesh.cells.measures * np.bincount(space.element_cells, rows[:, 0, 0], mesh.num_cells)


class SourceResidual(Residual):
    """The residual ``-(f, v)`` of a source, given the table of ``(f, v)``."""

    def __init__(self, space: Discretisation, rows: Floats) -> None:
        self._space = space
        self._rows = rows

    def add_to(self, total: SlabVector) -> None:
        total.cells -= self._rows

    def add_heat_rates(self, rates: HeatRates) -> None:
        generated, magnitude = self._heat_rates
        rates.generated += generated
        rates.magnitude += magnitude

    @cached_property
    def _heat_rates(self) -> tuple[Floats, float]:
        space = self._space
        swings = np.abs(self._rows[:, 1:, 0]).sum(axis=1)  # heat may come and go within a slab
        magnitude = space.element_volumes.dot(swings)
        return cell_integrals(space, self._rows), float(magnitude)


class MatrixTerm(CellTerm):
    """A linear term that has one matrix on the unknowns of each cell and of its facets.

    The matrix acts on Kirchhoff's potential, which is the temperature unless the conductivity
    follows a law. It need not be symmetric. A subclass gives the matrix and its strong form.

    Attributes:
        conservative: Whether the form vanishes if its trial or its test function is constant in
            space. The matrix then acts on the difference to each cell's mean, so that its round-off
            makes no heat, however large its entries are.
    """

    handles_offset = True
    conservative = False

    @abstractmethod
    def local_matrix(self, elements: LocalElements) -> Floats:
        """Return the form per unit volume and time, of the shape ``(k, unknowns, unknowns)``."""

    @abstractmethod
    def add_strong_form(self, u: SlabField, residual: StrongResidual) -> None:
        """Add the term of the differential equation that the matrix stands for."""

    def jacobian(self, batches: CellBatches, inverse_step: float) -> MatrixJacobian:
        return MatrixJacobian(self, batches)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return MatrixOnSlab(self, context)


class MatrixOnSlab(SlabTerm):
    """A :class:`MatrixTerm` on one slab."""

    jacobian: MatrixJacobian

    def __init__(self, term: MatrixTerm, context: SlabContext) -> None:
        super().__init__(term, context)
        self._term = term
        if context.offset and not term.conservative:
            offset = SlabVector.uniform(context.batches.space, context.offset)
            self.load = _MatrixProduct(term, context.batches, offset)

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self.jacobian.add_diagonal(total)

    def strong_form(self, u: Fields) -> StrongForm:
        return self._term.add_strong_form


class MatrixJacobian(Jacobian):
    """The local matrices of a :class:`MatrixTerm` on all batches."""

    def __init__(self, term: MatrixTerm, batches: CellBatches) -> None:
        self._term = term
        self._batches = batches

    def apply(self, change: Fields) -> Residual:
        return _MatrixProduct(self._term, self._batches, change.potential)

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        on_facets = padded(np.zeros_like(total.potential.facets))
        for batch, local in self._batches.local_vectors(weights):
            local[..., batch.num_interior :] *= batch.volumes
            if self._term.conservative:
                local = batch.subtract_mean(local)
            product = batch.multiply(self._term, local, transpose=True)
            batch.place.add(total.potential.cells, batch.star, product[..., : batch.num_interior])
            batch.add_on_facets(product[..., batch.num_interior :], on_facets)
        total.potential.facets += on_facets[..., :-1]

    def cell_blocks(self, batches: CellBatches, chain: FieldDerivative) -> Iterable[LocalBlocks]:
        return (LocalBlocks.split(b.matrices[self._term], b.num_interior) for b in batches)

    def add_diagonal(self, total: SlabVector) -> None:
        """Add the absolute values of the matrices' diagonals to a vector."""
        self._batches.add_rows(((b, self._diagonal(b)) for b in self._batches), total)

    def _diagonal(self, batch: CellBatch) -> Floats:
        diagonal = np.abs(np.einsum("kaa->ka", batch.matrices[self._term]))
        rows = batch.place.dofs.shape[:-1]
        diagonal = diagonal.reshape(len(diagonal), *[1] * (len(rows) - 1), -1)
        return np.broadcast_to(diagonal, (*rows, diagonal.shape[-1]))


class _MatrixProduct(Residual):
    """The product of a term's matrices with a function. Rows are computed as they are used."""

    def __init__(self, term: MatrixTerm, batches: CellBatches, function: SlabVector) -> None:
        self._term = term
        self._batches = batches
        self._function = function

    def add_to(self, total: SlabVector) -> None:
        self._batches.add_rows(self._rows(), total)

    def add_heat_rates(self, rates: HeatRates) -> None:
        self._add_fluxes(rates)
        if self._term.conservative:
            return
        one = SlabVector.uniform(self._batches.space, 1)
        tests = self._batches.local_vectors(one)
        for (batch, rows), (_, test) in zip(self._rows(), tests, strict=True):
            losses = (batch.volumes * rows * test).reshape(len(rows), -1)
            rates.generated[batch.place.cells] -= losses.sum(axis=1)
            rates.magnitude += np.abs(losses).sum()

    def _rows(self) -> Iterator[tuple[CellBatch, Floats]]:
        for batch, local in self._batches.local_vectors(self._function):
            local = batch.subtract_mean(local) if self._term.conservative else local
            yield batch, batch.multiply(self._term, local)

    def _add_fluxes(self, rates: HeatRates) -> None:
        if self._batches.space.ill_conditioned:  # the fluxes need the round-off of the residual
            for batch, rows in self._rows():
                batch.add_flux_rows(rows[batch.measured, ..., batch.num_interior :], rates)
            return
        function = SlabVector(self._function.cells, padded(self._function.facets))
        for batch in self._batches:
            if len(batch.measured):
                local = batch.local(function, measured_only=True)
                if self._term.conservative:
                    batch.subtract_mean(local, measured_only=True)
                batch.add_flux_rows(apply(batch.measured_facet_rows(self._term), local), rates)
