"""The cells of a rank in batches, each with its projection and the local matrices of the terms."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.vem.forms import Projections
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.thin import ILL_CONDITIONED
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.heat_rates import BACK, FRONT, FacetRows, HeatRates, row_slots
from dolfinx_stvem.terms.common.stacks import Placement, slab_stacks
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.memory import require_memory
from dolfinx_stvem.util.parallel import collective


class LocalElements(NamedTuple):
    """All that a term may need to compute the local matrices of a batch.

    Attributes:
        space: The space.
        medium: The coefficients.
        place: The cells. Matrices are computed for its ``models``.
        stack: Their geometry. If the time modes decouple, it has a single one.
        projections: The projections of their virtual functions.
    """

    space: Discretisation
    medium: Medium
    place: Placement
    stack: Stack
    projections: Projections


class HasLocalMatrix(Protocol):
    """A term, as the batches see it."""

    def local_matrix(self, elements: LocalElements) -> Floats | None:
        """Compute matrices for a batch to keep, or return None."""

    def local_factor(self, elements: LocalElements) -> Floats | None:
        """Compute matrices ``R`` such that ``Rᵀ R`` is the local matrix, or return None."""


class CellBatch:
    """Some cells of equal shape, whose matrices are per unit volume.

    A *local vector* has a row for each cell, with the cell unknowns before the facet unknowns. If
    the time modes decouple, it has a row for each mode of each cell, and the matrices act on each.

    Attributes:
        place: Where the unknowns lie in a :class:`SlabVector`.
        matrix_dofs: The facet unknowns of each cell, as the condensed matrix numbers them.
        star: The modes of ``Π*``.
        field: The modes of ``Π^N``.
        num_interior: The number of cell unknowns in a row of a local vector.
        projection: The matrices of ``Π^N``.
        matrices: The local matrices of each term that has any.
        misfit: On bent cells, matrices whose products have the root mean square of ``u - Π^N u``
            over a cell's facets as their norm. None on other cells.
        volumes: The volume of each cell, or of all, in a shape that multiplies local vectors.
        measured: The positions of the cells that have a side whose flux is wanted.
        measured_place: Where the unknowns of those cells lie.
    """

    def __init__(
        self, elements: LocalElements, terms: Sequence[HasLocalMatrix], measured_sides: Bools
    ) -> None:
        space, _, place, stack, projections = elements
        self._space = space
        self.matrix_dofs = place.dofs
        if space.decouples:
            self.place = place.for_each_time_mode(space.moments.by_time_mode)
        else:  # NumPy would convert any other type of index at each use
            self.place = replace(place, dofs=place.dofs.astype(np.intp))
        self.star = stack.star
        self.field = stack.field
        self.num_interior = stack.num_interior
        self.projection = projections.field_matrix(stack)
        matrices = {term: term.local_matrix(elements) for term in terms}
        self.matrices = {term: matrix for term, matrix in matrices.items() if matrix is not None}
        very_thin = space.thin and space.thin.ratios[place.models].max() > ILL_CONDITIONED
        self._factors = {term: term.local_factor(elements) for term in terms if very_thin}
        self.misfit = _surface_misfit(stack, projections) if stack.lifted else None
        dofs = self.place.dofs
        self.volumes = space.mesh.cells.measures[place.models].reshape(-1, *[1] * (dofs.ndim - 1))

        self._constants, self._as_local = _constant_functions(stack)

        self.measured = np.flatnonzero(measured_sides[place.sides].any(axis=1))
        self.measured_place = self.place.subset(self.measured)
        self._facet_rows: dict[HasLocalMatrix, Floats] = {}

    def local(self, vector: SlabVector, measured_only: bool = False) -> Floats:
        """Gather the local vectors of all cells or of the measured ones, from padded facets."""
        place = self.measured_place if measured_only else self.place
        cells = place.take(vector.cells, self.star)
        return np.concatenate([cells, self._on_facets(vector.facets, place)], axis=-1)

    def on_facets(self, values: Floats) -> Floats:
        """Gather each cell's entries of a padded array, which may have a row for either side."""
        return self._on_facets(values, self.place)

    def add_on_facets(self, values: Floats, total: Floats) -> None:
        """Add each cell's entries to a padded array. This is the transpose of ``on_facets``."""
        if total.ndim == 1:
            np.add.at(total, self.place.dofs.ravel(), values.ravel())
        else:
            np.add.at(total, (self._side_rows(self.place), self.place.dofs), values)

    def subtract_mean(self, local: Floats, measured_only: bool = False) -> Floats:
        """Subtract its cell's mean at each time from each local vector, in place, and return it."""
        functions = self._measured_as_local if measured_only else self._as_local
        local -= apply(functions, local.take(self._constants, axis=-1))
        return local

    def multiply(self, term: HasLocalMatrix, local: Floats, transpose: bool = False) -> Floats:
        """Multiply local vectors by the matrices of a term, or by their transposes.

        On very thin cells, the round-off in a matrix outweighs the conduction along the cell. Its
        factors first take the differences across the cell, whose round-off only moves heat across.
        """
        factor = self._factors.get(term)
        if factor is None:
            matrices = self.matrices[term]
            return apply(transposed(matrices) if transpose else matrices, local)
        return apply(transposed(factor), apply(factor, local))

    def of_measured(self, matrices: Floats) -> Floats:
        """Select the matrices of the measured cells. One that all cells share stays as it is."""
        return matrices[self.measured] if len(matrices) > 1 else matrices

    def measured_facet_rows(self, term: HasLocalMatrix) -> Floats:
        """Return the rows of the facet unknowns, in a term's matrices of the measured cells."""
        if term not in self._facet_rows:
            self._facet_rows[term] = self.of_measured(self.matrices[term][:, self.num_interior :])
        return self._facet_rows[term]

    def add_flux_rows(self, rows: Floats, rates: HeatRates) -> None:
        """Add the facet rows of the measured cells to the fluxes, where they test with a mean."""
        positions, volumes, flux_rows = self._measured_rows
        rates.flux_rows.append((flux_rows, volumes * rows.take(positions)))

    @cached_property
    def _measured_as_local(self) -> Floats:
        return self.of_measured(self._as_local)

    @cached_property
    def _measured_rows(self) -> tuple[Ints, Floats, FacetRows]:
        """The facet unknowns of the measured cells that are means in space.

        These are their positions among all, the volumes of their cells, and where they belong.
        """
        place, moments = self.measured_place, self._space.moments
        uniform = np.append(moments.uniform, False)[place.dofs]
        origins = np.where(self._side_rows(place), BACK, FRONT)
        dofs, sides, origins, volumes = (
            np.broadcast_to(array, uniform.shape)[uniform]
            for array in (place.dofs, place.sides, origins, self.of_measured(self.volumes))
        )
        means = np.flatnonzero(moments.constant[dofs])
        rows = FacetRows(row_slots(dofs, origins), means, sides[means])
        return np.flatnonzero(uniform), volumes, rows

    def _on_facets(self, values: Floats, place: Placement) -> Floats:
        return (
            values[place.dofs] if values.ndim == 1 else values[self._side_rows(place), place.dofs]
        )

    def _side_rows(self, place: Placement) -> Ints:
        """Return 0 for the facet unknowns on a side whose cell leads, and 1 for the others."""
        return (self._space.mesh.facets.signs[place.sides] < 0) * 1


def _constant_functions(stack: Stack) -> tuple[Ints, Floats]:
    """Return the cell unknowns that are constant in space, and those functions as local columns."""
    constants = np.flatnonzero(np.tile(stack.star.space == 0, stack.substeps))
    in_time = stack.in_time[..., : stack.star.time_degree + 1].reshape(*stack.areas.shape, -1)
    is_mean = (stack.in_space[..., 0] > 0.5) & (stack.areas > 0)
    functions = np.zeros((len(in_time), stack.num_unknowns, len(constants)))
    functions[:, constants, range(len(constants))] = 1
    functions[:, stack.num_interior :] = in_time.round(14) * is_mean[..., None]
    return constants, functions


def _surface_misfit(stack: Stack, projections: Projections) -> Floats:
    """Weight the facet moments of ``u - Π^N u`` by their shares of the cell's surface."""
    surfaces = stack.over_surface(stack.areas)
    misfits = stack.facet_misfits(np.concatenate(projections.field, axis=2))
    return stack.with_added_moments(np.sqrt(stack.areas / surfaces[:, None])[..., None] * misfits)


def require_local_memory(space: Discretisation) -> None:
    """Raise a ``MemoryError`` on all ranks unless one matrix for each shape of cell can fit."""
    space = space.stationary if space.decouples else space
    models = np.unique(space.mesh.cells.kinds, return_index=True)[1]
    interior = len(space.scheme.star(space.all_degrees[0])) * space.substeps[models]
    sizes = (interior + space.moments.cell_counts[models]).astype(float)
    work = f"The local matrices of {space.mesh.num_cells_global:,} cells"
    remedies = "a lower degree, fewer substeps, or fewer cells with fewer facets"
    require_memory(space.mesh.comm, 8 * sizes @ sizes, work, remedies)


class CellBatches:
    """The batches of a rank. They are computed at their first use, which is collective.

    Args:
        space: The space.
        medium: The coefficients.
        terms: The terms that may have local matrices.
        measured_sides: Whether the flux is wanted through each side of a cell.
        stacks: The geometry of all batches, if that has been made already.
    """

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        terms: Sequence[HasLocalMatrix],
        measured_sides: Bools,
        stacks: list[tuple[Placement, Stack]] | None = None,
    ) -> None:
        self.space = space
        self.medium = medium
        self.measured_sides = measured_sides
        self._terms = terms
        self._stacks = stacks
        self._keeps_stacks = False
        self._batches: list[CellBatch] | None = None

    def __iter__(self) -> Iterator[CellBatch]:
        return iter(self.compute())

    def __len__(self) -> int:
        return len(self.compute())

    def compute(self) -> list[CellBatch]:
        """Return the batches, and compute them if that has not been done."""
        if self._batches is None:
            require_local_memory(self.space)
            stacks = slab_stacks(self.space, self.medium) if self._stacks is None else self._stacks
            with collective(self.space.mesh.comm):
                self._batches = [self._batch(*pair) for pair in stacks]
            if not self._keeps_stacks:
                self._stacks = None
        return self._batches

    def keep_stacks(self) -> list[tuple[Placement, Stack]]:
        """Return the geometry of all batches. Otherwise it is dropped once it has been used."""
        self._keeps_stacks = True
        if self._stacks is None:
            stacks = slab_stacks(self.space, self.medium)
            with collective(self.space.mesh.comm):
                self._stacks = list(stacks)
        return self._stacks

    def coupled(self) -> CellBatches:
        """Return the same cells, with matrices that act on all time modes together."""
        if not self.space.decouples:
            return self
        return CellBatches(self.space.coupled(), self.medium, self._terms, self.measured_sides)

    def local_vectors(self, vector: SlabVector) -> Iterator[tuple[CellBatch, Floats]]:
        """Yield each batch with its local vectors of a function."""
        vector = SlabVector(vector.cells, padded(vector.facets))
        for batch in self.compute():
            yield batch, batch.local(vector)

    def add_rows(self, rows: Iterable[tuple[CellBatch, Floats]], total: SlabVector) -> None:
        """Add the local rows of each batch, which are per unit volume, to a residual."""
        on_facets = np.zeros(len(total.facets) + 1)
        for batch, local in rows:
            batch.place.add(total.cells, batch.star, local[..., : batch.num_interior])
            batch.add_on_facets(local[..., batch.num_interior :] * batch.volumes, on_facets)
        total.facets += on_facets[:-1]

    def field(self, vector: SlabVector) -> Floats:
        """Return the table of ``Π^N`` of a function."""
        field = self.space.zeros()
        for batch, local in self.local_vectors(vector):
            batch.place.put(field, batch.field, apply(batch.projection, local))
        return field

    def add_field_transpose(self, weights: Floats, total: SlabVector) -> None:
        """Add the product of the transpose of :meth:`field` with the weights of a table."""
        on_facets = padded(np.zeros_like(total.facets))
        for batch in self.compute():
            local = apply(transposed(batch.projection), batch.place.take(weights, batch.field))
            batch.place.add(total.cells, batch.star, local[..., : batch.num_interior])
            batch.add_on_facets(local[..., batch.num_interior :], on_facets)
        total.facets += on_facets[..., :-1]

    def _batch(self, place: Placement, stack: Stack) -> CellBatch:
        projections = Projections.of(stack, self.medium.conductivity.means[place.models])
        elements = LocalElements(self.space, self.medium, place, stack, projections)
        return CellBatch(elements, self._terms, self.measured_sides)
