"""The derivative of the form of diffusion, and of ``Π^N``, by the conductivity in some cells.

The form is linear in the mass matrices of a conductivity that varies. Its projections and its
stabilisation depend on each cell's mean ``κ̄``, in a way that each scheme chooses. Still, the form
doubles if the conductivity does, and ``Π^N`` then stays. That is all that a scalar needs. For a
matrix, each other direction in which ``κ̄`` can change takes one difference, for all cells at once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.vem.forms import Projections, diffusion_factors
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.stacks import Placement
from dolfinx_stvem.util.arrays import Floats, dot

#: The relative change of a matrix ``κ̄`` over which a difference is taken.
_DIFFERENCE = 2.0**-23


class LocalDerivative:
    """The derivative of a sum of weighted forms and fields, in the cells of a batch.

    Local vectors have the shape ``(cells, count, entries)``.

    Args:
        batches: All cells.
        place: The cells of the batch.
        stack: Their geometry. A scalar that cannot vary within them needs none.
        directions: The entries of a matrix that may change, other than the first one.
    """

    def __init__(
        self,
        batches: CellBatches,
        place: Placement,
        stack: Stack | None,
        directions: Sequence[tuple[int, int]],
    ) -> None:
        self._kappa = kappa = batches.medium.conductivity
        self._scheme = batches.space.scheme
        self._projects_gradient = bool(batches.medium.projects_gradient[place.models[0]])
        self._varies = bool(kappa.slots[place.models[0]] >= 0)
        self._cells, self._models = place.cells, place.models
        self._given_stack, self._directions = stack, directions
        self._rows = rows = batches.space.mesh.dim if directions else 1
        count = len(place.cells)
        self._products = np.zeros(count)
        self._rises = np.zeros((len(directions), count))
        needs_masses = stack is not None and kappa.can_vary[place.cells].any()
        size = self._projections.gradient[0].shape[3] if needs_masses else 0
        self._masses = np.zeros((count, rows, rows, size, size))

    def add_forms(self, tests: Floats, trials: Floats, rows: Floats) -> None:
        """Add the forms of some functions, given the rows that the local matrices make of them."""
        self._products += _dot(tests, rows)
        if self._masses.size:
            self._add_masses(tests, trials)
        if self._directions:
            # The difference of the form itself would err by a cell's squared aspect ratio more.
            (test, trial), *changes = self._factors
            of_tests, of_trials = apply(test, tests), apply(trial, trials)
            for rise, (test, trial) in zip(self._rises, changes, strict=True):
                rise += _dot(apply(test, tests), of_trials) + _dot(of_tests, apply(trial, trials))

    def add_fields(self, weights: Floats, functions: Floats) -> None:
        """Add the weighted ``Π^N`` of some functions."""
        field = self._projections.field_matrix(self._stack)
        for rise, (_, projections) in zip(self._rises, self._changes, strict=True):
            rise += _dot(weights, apply(projections.field_matrix(self._stack) - field, functions))

    def add_to(self, weights: CoefficientWeights) -> None:
        """Add to the weights of the conductivity."""
        cells, kappa, rows, masses = self._cells, self._kappa, self._rows, self._masses
        size = masses.shape[-1]
        through_masses = np.einsum("nijaa->nij", masses)
        # The derivative by a change that is uniform in each cell, in the direction of its mean:
        along_the_mean = self._products
        if size:
            weights.add_masses(cells, masses.reshape(len(cells), -1, size, size))
        if size and self._varies:
            along_the_mean += _dot(through_masses, kappa.means[cells, :rows, :rows])
            along_the_mean -= _dot(masses, kappa.mass(cells)[:, :rows, :rows, :size, :size])
        uniform: Floats = (along_the_mean / kappa.sizes[cells])[:, None, None]
        if self._directions:
            slopes = np.zeros((len(cells), rows, rows))
            for (i, j), rise in zip(self._directions, self._rises, strict=True):
                slopes[:, i, j] = slopes[:, j, i] = rise / _DIFFERENCE
            slopes[:, 0, 0] = along_the_mean - np.einsum("nii->n", slopes)
            inverse = np.linalg.inv(self._root)
            uniform = transposed(inverse) @ slopes @ inverse
        weights.add_means(cells, (uniform - through_masses).reshape(len(cells), -1))

    def _add_masses(self, tests: Floats, trials: Floats) -> None:
        """Add the weights of the masses in ``(κ G u, G v)``, for each time mode of ``G``."""
        stack, projections, count, rows = self._stack, self._projections, len(tests), self._rows

        def gradients(matrices: Floats, local: Floats) -> Floats:
            stacked = stack.with_added_moments(matrices.reshape(len(matrices), -1, local.shape[2]))
            return apply(stacked, local).reshape(count, -1, rows * matrices.shape[3])

        of_tests = (projections.test or projections).gradient
        for test, trial in zip(of_tests, projections.gradient, strict=True):
            if modes := trial.shape[3]:
                outer = transposed(gradients(test, tests)) @ gradients(trial, trials)
                outer = outer.reshape(count, rows, modes, rows, modes).swapaxes(2, 3)
                self._masses[..., :modes, :modes] += outer / stack.substeps

    @property
    def _stack(self) -> Stack:
        assert self._given_stack is not None
        return self._given_stack

    @cached_property
    def _projections(self) -> Projections:
        return Projections.of(self._stack, self._kappa.means[self._models])

    @cached_property
    def _root(self) -> Floats:
        """The factor ``L`` of ``κ̄ = L Lᵀ``."""
        return np.linalg.cholesky(self._kappa.means[self._models])

    @cached_property
    def _changes(self) -> list[tuple[Floats, Projections]]:
        """For each direction ``E``, a change ``L E Lᵀ``, and the projections after it."""
        root, means = self._root, self._kappa.means[self._models]
        outers = (root[:, :, None, i] * root[:, None, :, j] for i, j in self._directions)
        changes = (_DIFFERENCE * (outer + transposed(outer)) / 2 for outer in outers)
        return [(change, Projections.of(self._stack, means + change)) for change in changes]

    @cached_property
    def _factors(self) -> list[tuple[Floats, Floats]]:
        """The test factor and the trial factor of the form, followed by each change of them."""
        test, trial = self._factors_after(0 * self._root, self._projections)
        changed = (self._factors_after(*pair) for pair in self._changes)
        return [(test, trial), *((left - test, right - trial) for left, right in changed)]

    def _factors_after(self, change: Floats, projections: Projections) -> tuple[Floats, Floats]:
        stack, kappa = self._stack, self._kappa
        masses = None
        # What varies within a cell adds a constant, unless the correction of G depends on the mean.
        if self._varies and (stack.two_gradients or stack.hoops is not None):
            masses = kappa.mass(self._models) + change[..., None, None] * np.eye(kappa.num_modes)
        means = kappa.means[self._models] + change
        return diffusion_factors(
            stack, self._scheme, projections, means, masses, self._projects_gradient
        )


def _dot(first: Floats, second: Floats) -> Floats:
    """Multiply two arrays entry by entry, and add up all that belongs to each cell."""
    return dot(first.reshape(len(first), -1), second.reshape(len(first), -1))
