"""The derivative by the conductivity, which enters the diffusion, ``Π^N``, and its ``sizes``.

The functions of all slabs are kept, so that the derivative of each cell's matrices is taken once.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.parameters.inputs import perturbed
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches, HasLocalMatrix
from dolfinx_stvem.terms.common.local_derivative import LocalDerivative
from dolfinx_stvem.terms.common.stacks import slab_stacks
from dolfinx_stvem.util.arrays import Bools, Floats, chunks
from dolfinx_stvem.util.checks import AccuracyWarning, warn
from dolfinx_stvem.util.parallel import collective, on_any_rank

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
        weights = total.collector(_ConductivityWeights, batches)
        if table[..., 1:].any():  # the means of the field are unknowns
            weights.fields.append((table, _padded(u)))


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


def _directions(medium: Medium, total: Sensitivities) -> list[tuple[int, int]]:
    """List the entries of a matrix conductivity, other than the first, that need a derivative."""
    dim = medium.conductivity.means.shape[1]
    data = [datum for datum in medium.conductivity.data if total.uses(datum)]
    diagonal = [(i, i) for i in range(1, dim)]
    if all(datum.symbolic.is_diagonal for datum in data if datum.symbolic):
        return diagonal
    return [*diagonal, *combinations(range(dim), 2)]


def _padded(vector: SlabVector) -> SlabVector:
    return SlabVector(vector.cells, padded(vector.facets))


class _ConductivityWeights:
    """The weighted functions of all slabs on a space.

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
        directions = _directions(batches.medium, total) if rows > 1 else []
        self._warn_of_jumps(wanted, total)
        stacks: Iterator[Stack | None] = iter([None] * len(batches))
        if rows > 1 or on_any_rank(mesh.comm, kappa.can_vary & wanted):
            stacks = (stack for _, stack in slab_stacks(batches.space, batches.medium))
        with collective(mesh.comm):
            for batch, stack in zip(batches, stacks, strict=True):
                if wanted[batch.place.cells].any():
                    local = LocalDerivative(batches, batch.place, stack, directions)
                    self._add_functions(batch, local)
                    local.add_to(weights)

    def _add_functions(self, batch: CellBatch, local: LocalDerivative) -> None:
        """Add the forms and the fields on a batch, for some slabs at a time."""
        cost = 4 * batch.place.dofs.size
        for some in chunks(len(self.forms), cost):
            rows, functions = zip(*self.forms[some], strict=True)
            tests, trials = _stacked(map(batch.local, rows)), _stacked(map(batch.local, functions))
            tests[..., batch.num_interior :] *= batch.volumes.reshape(-1, 1, 1)
            trials = batch.subtract_mean(trials)
            local.add_forms(batch.subtract_mean(tests), trials, batch.multiply(self.term, trials))
        for some in chunks(len(self.fields), cost):
            tables, functions = zip(*self.fields[some], strict=True)
            weights = _stacked(batch.place.take(table, batch.field) for table in tables)
            local.add_fields(weights, batch.subtract_mean(_stacked(map(batch.local, functions))))

    def _warn_of_jumps(self, wanted: Bools, total: Sensitivities) -> None:
        """Warn if a change of the parameters gives any of some cells another form of diffusion."""
        space, kappa = self._batches.space, self._kappa
        # For linear fields, and in one dimension, the two forms are the same.
        higher = [p for p in space.all_degrees if space.scheme.field(p).degrees[0] > 1]
        suspects = wanted & kappa.can_vary & ~self._batches.medium.projects_gradient
        suspects &= np.isin(space.degrees, higher) & (space.mesh.dim > 1)
        if not on_any_rank(space.mesh.comm, suspects):
            return
        parts = [(ids[suspects[ids]], data) for ids, data in kappa.parts if total.uses(*data)]
        with perturbed(total.parameters):
            varies = Coefficient(kappa.new_quadrature(), parts, space.mesh.dim).varies
        if varies:
            warn(_JUMPS.format(scheme=space.scheme.name), AccuracyWarning)


def _stacked(vectors: Iterable[Floats]) -> Floats:
    """Join the local vectors of some slabs, to the shape ``(cells, count, entries)``."""
    return np.hstack([local.reshape(len(local), -1, local.shape[-1]) for local in vectors])
