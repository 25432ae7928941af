"""Storage: ``(∂t H, v)_K + (H - H⁻, v)_bottom``, the upwind derivative of the enthalpy in (2.22).

For a constant capacity, ``H`` is ``c Π* u``. The moments of ``H`` on the top pass on to the next
slab, so the heat balances with any law.
"""

from collections.abc import Iterable

import numpy as np

from dolfinx_stvem.element.batching import in_time
from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.element.vem.forms import stacked_masses, storage_matrix, upwind_derivative
from dolfinx_stvem.materials.constitutive import Constitutive, FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches, LocalElements
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    CellTerm,
    Forcing,
    Jacobian,
    Residual,
    SlabContext,
    SlabTerm,
)
from dolfinx_stvem.util.arrays import Floats, absolute_sum


class Storage(CellTerm):
    """The heat that the body stores. With ``1 / τ = 0`` it vanishes, which gives a steady state."""

    symmetric = True
    handles_offset = True
    reads_data = False

    def local_matrix(self, elements: LocalElements) -> Floats:
        masses = elements.medium.capacity.mass(elements.place.models)[:, 0, 0]
        return storage_matrix(elements.stack, masses)

    def jacobian(self, batches: CellBatches, inverse_step: float) -> Jacobian:
        return _StorageJacobian(self, batches.space, inverse_step)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _StorageOnSlab(self, context)

    def forcing(self) -> Forcing:
        return Forcing()


class _StorageOnSlab(SlabTerm):
    def __init__(self, term: Storage, context: SlabContext) -> None:
        super().__init__(term, context)
        self._context = context
        self.load = StoredHeat(context.batches.space, context.inverse_step, None, context.heat)

    def residuals(self, u: Fields) -> list[Residual]:
        context = self._context
        return [StoredHeat(context.batches.space, context.inverse_step, u.enthalpy, context.heat)]

    def add_start_weights(self, u: Fields, weights: SlabVector, total: StateWeights) -> None:
        space = self._context.batches.space
        bottom = self._context.inverse_step * legendre_ends(space.time_degree)[0]
        total.density -= bottom @ weights.cells[space.first_elements]

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        batches = self._context.batches
        capacities = batches.medium.capacity.sizes[batches.space.element_cells, None, None]
        total.cells += self._context.inverse_step * capacities

    def strong_form(self, u: Fields) -> StrongForm:
        return _add_strong_form


class StoredHeat(Residual):
    """The upwind derivative of an enthalpy.

    Args:
        space: The space.
        inverse_step: ``1 / τ``.
        enthalpy: The table of the enthalpy, or None for zero.
        before: Its trace from below the slab on each cell, or None for zero.
    """

    def __init__(
        self,
        space: Discretisation,
        inverse_step: float,
        enthalpy: Floats | None,
        before: Floats | None = None,
    ) -> None:
        self._space = space
        self._inverse_step = inverse_step
        self._enthalpy = enthalpy
        self._before = np.zeros((space.mesh.num_cells, 1)) if before is None else before

    def add_to(self, total: SlabVector) -> None:
        space = self._space
        if self._enthalpy is None:
            bottom = legendre_ends(space.time_degree)[0, :, None]
            total.cells[space.first_elements] -= self._inverse_step * bottom * self._before[:, None]
        elif space.all_substeps == [1]:
            rises = self._enthalpy.copy()
            rises[:, 0] -= self._before  # before the product, so that a short step keeps its digits
            total.cells += in_time(self._inverse_step * upwind_derivative(space.time_degree), rises)
        else:
            total.cells += self._inverse_step * _rates(space, self._enthalpy, self._before)

    def add_heat_rates(self, rates: HeatRates) -> None:
        space = self._space
        start = self._before[:, 0]
        if self._enthalpy is None:
            end = np.zeros(len(start))
        else:
            end = self._enthalpy[space.last_elements, :, 0].dot(legendre_ends(space.time_degree)[1])
        factors = self._inverse_step * space.mesh.cells.measures
        rates.stored += factors * (end - start)
        rates.magnitude += absolute_sum(factors * end) + absolute_sum(factors * start)


class _StorageJacobian(Jacobian):
    def __init__(self, term: Storage, space: Discretisation, inverse_step: float) -> None:
        self._term = term
        self._space = space
        self._inverse_step = inverse_step

    def apply(self, change: Fields) -> Residual:
        return StoredHeat(self._space, self._inverse_step, change.enthalpy)

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        space = self._space
        bottom, top = legendre_ends(space.time_degree)
        product = upwind_derivative(space.time_degree).T @ weights.cells
        below = np.flatnonzero(np.diff(space.element_cells) == 0)  # the elements under another
        product[below] -= top[:, None] * (bottom @ weights.cells[below + 1])[:, None]
        total.enthalpy += self._inverse_step * product

    def cell_blocks(self, batches: CellBatches, chain: FieldDerivative) -> Iterable[LocalBlocks]:
        if not (chain.enthalpy_slopes and self._inverse_step):
            return (LocalBlocks(mass=batch.matrices[self._term]) for batch in batches)
        masses = chain.enthalpy_masses(batches.space.coupled_time_modes)
        return (
            LocalBlocks(
                stacked_masses(b.star, masses[b.place.elements[..., 0]], differentiate=True)
            )
            for b in batches
        )


def _rates(space: Discretisation, table: Floats, before: Floats | None) -> Floats:
    """Differentiate a table in time, per substep. With a trace from below, add the upwind jumps."""
    rates = box_derivatives(1, space.time_degree)[0].T @ table
    if before is not None:
        jumps, _ = space.jumps_in_time(table, before)
        rates += legendre_ends(space.time_degree)[0, :, None] * jumps[:, None]
    return rates


def _add_strong_form(u: SlabField, residual: StrongResidual) -> None:
    """Add ``∂t H``. A product scheme takes the upwind derivative, which has no error in time."""
    space, medium = u.space, u.medium
    if u.inverse_step == 0:
        return
    cells = space.element_cells
    per_time = (space.substeps[cells] * u.inverse_step)[:, None, None]
    upwind = space.scheme.product
    if medium.materials is None:
        rates = per_time * _rates(space, u.temperature, u.before if upwind else None)
        residual.cells += medium.capacity.multiply(rates[:, :, None], cells)[:, :, 0]
        return
    modes = space.mask(space.scheme.field)
    relations = Constitutive(space, medium.capacity, medium.materials.each, modes=modes)
    enthalpy = relations.evaluate(SlabVector(u.potential, np.zeros(0))).enthalpy
    before = medium.enthalpy(u.before) if upwind else None
    residual.cells += per_time * _rates(space, enthalpy, before)
