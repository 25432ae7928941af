"""The projected gradient and the stabilisation of some cells, as maps on whole functions."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.element.vem.forms import stacked_masses
from dolfinx_stvem.element.vem.quasilinear import gradient_modes
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches, HasLocalMatrix
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.interface import Residual
from dolfinx_stvem.util.arrays import Bools, Floats


def has_lifted_form(space: Discretisation, medium: Medium) -> Bools:
    """Tell for each cell whether it has the lifted form of :mod:`.vem.quasilinear`."""
    return medium.matrix_laws & space.scheme.handles_thin_cells


class Gradients(NamedTuple):
    """What the form of diffusion reads of a function, or what it tests such readings with.

    Attributes:
        tables: A table for each component of ``G u``.
        misfits: For each batch, the product of the stabilisation's factor with ``u``.
    """

    tables: Floats
    misfits: list[Floats]


class _Batch(NamedTuple):
    """A batch, the modes of its gradients, and the parts of the term's local matrices."""

    cells: CellBatch
    modes: Modes
    trial: Floats
    test: Floats
    stabilisation: Floats


class GradientMaps:
    """The maps of a term whose local matrices are :func:`.gradient_and_stabilisation`.

    Making them is collective, and using them is not.
    """

    def __init__(self, term: HasLocalMatrix, batches: CellBatches) -> None:
        self.batches = batches
        self.space = space = batches.space
        self._dim = dim = space.mesh.dim
        lifted = has_lifted_form(space, batches.medium)
        two_gradients = space.cells_with_two_gradients
        self._own: list[_Batch] = []
        for batch in batches:
            if term in batch.matrices:
                cell = batch.place.cells[0]
                modes = gradient_modes(dim, batch.field, lifted[cell])
                rows = dim * space.substeps[cell] * len(modes)
                ends = [rows, 2 * rows] if two_gradients[cell] else [rows]
                *gradients, ties = np.split(batch.matrices[term], ends, axis=1)
                self._own.append(_Batch(batch, modes, gradients[0], gradients[-1], ties))

    def read(self, function: SlabVector, transpose: bool = False) -> Gradients:
        """Return the gradient and the misfits of a trial function, or else of a test function."""
        function = SlabVector(function.cells, padded(function.facets))
        tables = np.zeros((self._dim, *function.cells.shape))
        misfits = []
        for batch, modes, trial, test, stabilisation in self._own:
            local = batch.subtract_mean(batch.local(function))
            components = np.split(apply(test if transpose else trial, local), self._dim, axis=-1)
            for table, component in zip(tables, components, strict=True):
                batch.place.put(table, modes, component)
            misfits.append(apply(stabilisation, local))
        return Gradients(tables, misfits)

    def rows(self, tests: Gradients, transpose: bool = False) -> Iterator[tuple[CellBatch, Floats]]:
        """Yield the local rows that test some fluxes and misfits, as means over the elements.

        With ``transpose``, they are tested with the gradient of the trial functions.
        """
        for (batch, modes, trial, test, stabilisation), misfits in zip(
            self._own, tests.misfits, strict=True
        ):
            fluxes = np.concatenate([batch.place.take(t, modes) for t in tests.tables], axis=-1)
            fluxes /= self.space.substeps[batch.place.cells[0]]
            rows = apply(transposed(trial if transpose else test), fluxes)
            yield batch, rows + apply(transposed(stabilisation), misfits)

    def scaled(self, misfits: list[Floats], factors: Floats) -> list[Floats]:
        """Multiply some misfits by a factor for each cell."""
        pairs = zip(self._own, misfits, strict=True)
        return [(values.T * factors[own.cells.place.cells]).T for own, values in pairs]

    def products(self, first: list[Floats], second: list[Floats]) -> Floats:
        """Return the scalar product of two misfits on each cell."""
        sums = np.zeros(self.space.mesh.num_cells)
        for own, a, b in zip(self._own, first, second, strict=True):
            sums[own.cells.place.cells] = (a * b).reshape(len(a), -1).sum(axis=1)
        return sums

    def blocks(self, masses: Floats, weights: Floats) -> Iterator[LocalBlocks]:
        """Yield the matrices of the form on all batches.

        Args:
            masses: The mass matrices of :meth:`.Nodes.add_masses`, weighted by each component of
                the conductivity's upper triangle.
            weights: The factor of each cell's stabilisation.
        """
        own_batches = {own.cells: own for own in self._own}
        for batch in self.batches:
            if batch not in own_batches:
                yield LocalBlocks()
                continue
            _, modes, trial, test, stabilisation = own_batches[batch]
            elements = batch.place.elements[..., 0]
            right, left = (np.split(gradient, self._dim, axis=1) for gradient in (trial, test))
            matrices = transposed(stabilisation) @ stabilisation
            matrices = weights[batch.place.cells, None, None] * matrices
            for (i, j), mass in zip(upper_triangle(self._dim), masses, strict=True):
                stacked = stacked_masses(modes, mass[elements], differentiate=False)
                stacked /= elements.shape[1]
                matrices += (part := transposed(left[i]) @ stacked @ right[j])
                if i != j:  # a cell with a matrix for its law has only one gradient
                    matrices += transposed(part)
            yield LocalBlocks.split(matrices, batch.num_interior)

    def add_diagonal(self, conductivity: Floats, weights: Floats, total: SlabVector) -> None:
        """Add about the diagonal of the form, given each cell's mean conductivity and factor."""
        rows = []
        for batch, _, gradient, _, stabilisation in self._own:
            cells = batch.place.cells
            squares = [(part**2).sum(axis=1) for part in np.split(gradient, self._dim, axis=1)]
            diagonal = sum(conductivity[cells, i, i, None] * squares[i] for i in range(self._dim))
            diagonal /= self.space.substeps[cells, None]
            diagonal += weights[cells, None] * (stabilisation**2).sum(axis=1)
            shape = *batch.place.dofs.shape[:-1], diagonal.shape[1]
            diagonal = diagonal.reshape(len(cells), *[1] * (len(shape) - 2), -1)
            rows.append((batch, np.broadcast_to(diagonal, shape)))
        self.batches.add_rows(rows, total)


class FluxResidual(Residual):
    """The residual of a flux that is tested with ``G v``, and of the stabilisation."""

    def __init__(self, maps: GradientMaps, tests: Gradients) -> None:
        self._batches = maps.batches
        self._rows = list(maps.rows(tests))

    def add_to(self, total: SlabVector) -> None:
        self._batches.add_rows(self._rows, total)

    def add_heat_rates(self, rates: HeatRates) -> None:
        for batch, rows in self._rows:
            batch.add_flux_rows(rows[batch.measured, ..., batch.num_interior :], rates)


def upper_triangle(dim: int) -> list[tuple[int, int]]:
    """List the positions on and above the diagonal of a matrix."""
    return list(combinations_with_replacement(range(dim), 2))
