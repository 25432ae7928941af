"""The derivative of the local matrices, and of ``Π^N``, by the conductivity.

The form of diffusion is linear in the mass matrices of a conductivity that varies. Its projections
and its stabilisation depend on each cell's mean ``κ̄``, in a way that each scheme chooses. Still,
the form doubles if the conductivity does, and ``Π^N`` then stays. That is all that a scalar needs.
For a matrix, each other direction in which ``κ̄`` can change takes a difference of the local
forms, for all cells at once.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.vem.forms import Projections, diffusion_factors
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.parameters.inputs import changed
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches, HasLocalMatrix
from dolfinx_stvem.terms.common.stacks import slab_stacks
from dolfinx_stvem.util.arrays import Bools, Floats, chunks
from dolfinx_stvem.util.checks import AccuracyWarning, warn
from dolfinx_stvem.util.parallel import collective, on_any_rank

#: The relative change of a matrix ``κ̄`` over which a central difference is taken. A one-sided one
#: would err by this times the square of a cell's aspect ratio.
_DIFFERENCE = 2.0**-19

_JUMPS = (
    "The conductivity is uniform within some cells, and a parameter can make it vary there. The "
    "{scheme} scheme then changes its form, and the result jumps by about its discretisation "
    'error. So the gradient is only as accurate as that. Use scheme="tensor" or "enhanced", or '
    "give each cell a single value."
)


def add_form_weights(
    term: HasLocalMatrix,
    batches: CellBatches,
    rows: SlabVector,
    u: SlabVector,
    total: Sensitivities,
) -> None:
    """Add the derivative of some weighted rows of the diffusion of a function."""
    if total.uses(*batches.medium.conductivity.data):
        weights = total.collector(_ConductivityWeights, batches)
        weights.term = term
        weights.forms.append((_padded(rows), _padded(u)))


def add_field_weights(
    batches: CellBatches, table: Floats, u: SlabVector, total: Sensitivities
) -> None:
    """Add the derivative of the weighted table of ``Π^N`` of a function, by the conductivity."""
    if _has_matrices(batches.medium, total):
        total.collector(_ConductivityWeights, batches).fields.append((table, _padded(u)))


def add_size_weights(medium: Medium, weights: Floats, total: Sensitivities) -> None:
    """Add the derivative of the weighted ``sizes`` of the conductivity."""
    if total.uses(*medium.conductivity.data):
        rows = medium.conductivity.means.shape[1] if _has_matrices(medium, total) else 1
        collector = total.collector(CoefficientWeights, medium.conductivity, rows * rows)
        collector.add_means(slice(None), weights[:, None] * np.eye(rows).ravel() / rows)


def _has_matrices(medium: Medium, total: Sensitivities) -> bool:
    """Tell whether a parameter is in a conductivity that is given as a matrix."""
    data = [datum for datum in medium.conductivity.data if total.uses(datum)]
    return any(np.prod(datum.symbolic.shape) > 1 for datum in data if datum.symbolic)


def _padded(vector: SlabVector) -> SlabVector:
    return SlabVector(vector.cells, padded(vector.facets))


class _Pairs(NamedTuple):
    """The local vectors of a batch on some slabs, with the shape ``(cells, vectors, entries)``."""

    left: Floats
    right: Floats


class _ConductivityWeights:
    """The functions of all slabs, which wait so that the geometry is computed only once.

    Attributes:
        term: The term that has the matrices of the diffusion.
        forms: Pairs of the weights of its rows, and the function that it acts on.
        fields: Pairs of the weights of ``Π^N``, and the function that it acts on.
    """

    term: HasLocalMatrix

    def __init__(self, batches: CellBatches) -> None:
        self._batches = batches
        self._kappa = batches.medium.conductivity
        self.forms: list[tuple[SlabVector, SlabVector]] = []
        self.fields: list[tuple[Floats, SlabVector]] = []

    def pull_back(self, total: Sensitivities) -> None:
        batches, kappa = self._batches, self._kappa
        mesh = batches.space.mesh
        rows = mesh.dim if _has_matrices(batches.medium, total) else 1
        weights = total.collector(CoefficientWeights, kappa, rows * rows)
        wanted = np.zeros(mesh.num_cells, dtype=bool)
        for ids, data in kappa.parts:
            wanted[ids] = total.uses(*data)
        self._warn_of_jumps(wanted, total)
        stacks: Iterator[Stack | None] = iter([None] * len(batches))
        if rows > 1 or on_any_rank(mesh.comm, kappa.variable & wanted):
            stacks = (stack for _, stack in slab_stacks(batches.space, batches.medium))
        with collective(mesh.comm):
            for batch, stack in zip(batches, stacks, strict=True):
                if wanted[batch.place.cells].any():
                    self._add_batch(batch, stack, rows, weights)

    def _warn_of_jumps(self, wanted: Bools, total: Sensitivities) -> None:
        """Warn if a change of the parameters gives any of some cells another form of diffusion."""
        space, kappa = self._batches.space, self._kappa
        # For linear fields, and in one dimension, the two forms are the same.
        curved = [p for p in space.all_degrees if space.scheme.field(p).degrees[0] > 1]
        suspects = wanted & kappa.variable & ~self._batches.medium.may_vary
        suspects &= np.isin(space.degrees, curved) & (space.mesh.dim > 1)
        if not on_any_rank(space.mesh.comm, suspects):
            return
        parts = [(ids[suspects[ids]], data) for ids, data in kappa.parts if total.uses(*data)]
        with changed(total.parameters):
            varies = Coefficient(kappa.new_quadrature(), parts, space.mesh.dim).varies
        if varies:
            warn(_JUMPS.format(scheme=space.scheme.name), AccuracyWarning)

    def _add_batch(
        self, batch: CellBatch, stack: Stack | None, rows: int, weights: CoefficientWeights
    ) -> None:
        """Add to the weights of the coefficient, which has some rows, on the cells of a batch."""
        cells, kappa = batch.place.cells, self._kappa
        # The response to a change that is uniform in each cell is known in the direction of κ̄.
        along_the_mean, through_masses = np.zeros(len(cells)), np.zeros((len(cells), rows * rows))
        for left, right in self._form_pairs(batch):
            along_the_mean += _dot(left, batch.multiply(self.term, right))
        if stack is not None and self.forms and kappa.variable[cells].any():
            masses = self._mass_weights(batch, stack, rows)
            size = masses.shape[-1]
            weights.add_masses(cells, masses)
            through_masses = np.einsum("nkaa->nk", masses)
            if kappa.slots[cells[0]] >= 0:
                deviations = kappa.mass(cells) - kappa.means[cells, :, :, None, None] * np.eye(
                    kappa.num_modes
                )
                deviations = deviations[:, :rows, :rows, :size, :size].reshape(masses.shape)
                along_the_mean -= _dot(masses, deviations)
        if stack is None or rows == 1:
            uniform: Floats = (along_the_mean / kappa.sizes[cells])[:, None]
        else:
            uniform = self._matrix_weights(batch, stack, along_the_mean)
        weights.add_means(cells, uniform.reshape(len(cells), -1) - through_masses)

    def _mass_weights(self, batch: CellBatch, stack: Stack, rows: int) -> Floats:
        """Return the weights ``(cells, rows * rows, a, a)`` of the masses in ``(κ G u, G v)``."""
        projections = Projections.of(stack, self._kappa.means[batch.place.models])
        count, size = len(batch.place.cells), projections.gradient[0].shape[3]
        total = np.zeros((count, rows, rows, size, size))
        tests = (projections.test or projections).gradient
        for left, right in self._form_pairs(batch):
            for test, trial in zip(tests, projections.gradient, strict=True):
                if modes := trial.shape[3]:
                    of_test, of_trial = (
                        _gradients(stack, *pair).reshape(count, -1, rows * modes)
                        for pair in ((test, left), (trial, right))
                    )
                    outer = (transposed(of_test) @ of_trial).reshape(count, *[rows, modes] * 2)
                    total[..., :modes, :modes] += outer.swapaxes(2, 3) / stack.substeps
        return total.reshape(count, -1, size, size)

    def _matrix_weights(self, batch: CellBatch, stack: Stack, along_the_mean: Floats) -> Floats:
        """Return the derivative ``(cells, dim, dim)`` by a change that is uniform in each cell.

        The changes are ``L E Lᵀ`` for ``κ̄ = L Lᵀ``, so that they are small in all directions.

        Args:
            batch: The cells.
            stack: Their geometry.
            along_the_mean: The derivative in the direction of ``κ̄``.
        """
        dim = stack.dim
        root = np.linalg.cholesky(self._kappa.means[batch.place.models])
        slopes = np.zeros((len(along_the_mean), dim, dim))
        for i, j in [*((i, i) for i in range(1, dim)), *combinations(range(dim), 2)]:
            outer = root[:, :, None, i] * root[:, None, :, j]
            change = _DIFFERENCE * (outer + transposed(outer)) / 2
            rise = self._with_change(batch, stack, change) - self._with_change(
                batch, stack, -change
            )
            slopes[:, i, j] = slopes[:, j, i] = rise / (2 * _DIFFERENCE)
        slopes[:, 0, 0] = along_the_mean - np.einsum("nii->n", slopes)
        inverse = np.linalg.inv(root)
        return transposed(inverse) @ slopes @ inverse

    def _with_change(self, batch: CellBatch, stack: Stack, change: Floats) -> Floats:
        """Return the sum of the forms and of the fields in each cell, with another conductivity."""
        kappa, models = self._kappa, batch.place.models
        means = kappa.means[models] + change
        projections = Projections.of(stack, means)
        total = np.zeros(len(batch.place.cells))
        if self.forms:
            masses = None
            if kappa.slots[models[0]] >= 0:
                masses = kappa.mass(models) + change[..., None, None] * np.eye(kappa.num_modes)
            scheme, may_vary = self._batches.space.scheme, self._batches.medium.may_vary[models[0]]
            test, trial = diffusion_factors(stack, scheme, projections, means, masses, may_vary)
            for left, right in self._form_pairs(batch):
                total += _dot(apply(test, left), apply(trial, right))
        if self.fields:
            matrices = projections.field_matrix(stack)
            for table, function in self.fields:
                local = batch.subtract_mean(batch.local(function))
                total += _dot(batch.place.take(table, batch.field), apply(matrices, local))
        return total

    def _form_pairs(self, batch: CellBatch) -> Iterator[_Pairs]:
        """Yield the local vectors of the forms, less their means, for some slabs at a time."""
        for some in chunks(len(self.forms), batch.place.dofs.size):
            left, right = (
                np.stack([batch.local(function) for function in functions], axis=1)
                for functions in zip(*self.forms[some], strict=True)
            )
            left, right = (part.reshape(len(part), -1, part.shape[-1]) for part in (left, right))
            left[..., batch.num_interior :] *= batch.volumes.reshape(-1, 1, 1)
            yield _Pairs(batch.subtract_mean(left), batch.subtract_mean(right))


def _gradients(stack: Stack, matrices: Floats, local: Floats) -> Floats:
    """Apply one time mode of ``G`` to some local vectors."""
    rows = matrices.reshape(len(matrices), -1, stack.num_unknowns)
    return apply(stack.with_added_moments(rows), local)


def _dot(first: Floats, second: Floats) -> Floats:
    """Multiply two arrays entry by entry, and add up all that belongs to each cell."""
    return np.einsum("na,na->n", first.reshape(len(first), -1), second.reshape(len(first), -1))
