"""Static condensation: the elimination of the cell unknowns from a batch of local matrices.

A local matrix is ``M / τ + A``. Its blocks have the shape ``(k, rows, columns)``, where ``k`` is 1
if all cells of the batch share them. If the time modes decouple, the blocks act in space alone, the
matrix is ``D / τ ⊗ M + I ⊗ A``, and vectors have the shape ``(cells, time modes, unknowns)``.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_stvem.element.batching import apply, in_time, invert_lower, jacobi_scale, transposed
from dolfinx_stvem.element.vem.decoupling import Decoupling
from dolfinx_stvem.util.arrays import Array, Complexes, Floats, Ints


class LocalBlocks(NamedTuple):
    """What one term adds to the local matrices of a batch. None stands for a block of zeros.

    Attributes:
        mass: ``M``, which couples the cell unknowns only.
        cell_cell: The block of ``A`` in the rows and the columns of the cell unknowns.
        cell_facet: The block in the rows of the cell unknowns and the columns of the facet ones.
        facet_cell: The block in the rows of the facet unknowns and the columns of the cell ones.
        facet_facet: The block in the rows and the columns of the facet unknowns.
    """

    mass: Floats | None = None
    cell_cell: Floats | None = None
    cell_facet: Floats | None = None
    facet_cell: Floats | None = None
    facet_facet: Floats | None = None

    @classmethod
    def split(cls, matrices: Floats, num_interior: int) -> LocalBlocks:
        """Cut whole matrices ``A``, whose cell unknowns come first, into their four blocks."""
        parts = slice(num_interior), slice(num_interior, None)
        return cls(None, *(matrices[:, rows, columns] for rows in parts for columns in parts))


class LocalMatrix(NamedTuple):
    """The sum of the :class:`LocalBlocks` of all terms, in which every block is present."""

    mass: Floats
    cell_cell: Floats
    cell_facet: Floats
    facet_cell: Floats
    facet_facet: Floats

    @classmethod
    def sum_of(cls, terms: Iterable[LocalBlocks]) -> LocalMatrix:
        """Add up the blocks of some terms. A block that only one term has is not copied."""
        present = ([b for b in blocks if b is not None] for blocks in zip(*terms, strict=True))
        return cls(*(reduce(np.add, blocks) for blocks in present))


class Elimination(Protocol):
    """The two substitutions of a block elimination, for one length of step."""

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """Return what ``backward`` needs of a load on the cells, and its share on the facets."""

    def backward(self, particular: Floats, facets: Floats) -> Floats:
        """Return the cell unknowns, given the first result of ``forward`` and the facet ones."""

    def transposed(self) -> Elimination:
        """Return the elimination for the transposed matrices."""


class Condensation(Protocol):
    """The part of the elimination that does not depend on the step."""

    def for_step(self, inverse_step: float) -> tuple[Array, Elimination]:
        """Return the Schur complements for a given ``1 / τ``, and the elimination.

        The complements have the shape ``(k, r, r)``, or with decoupling ``(k, shifts, r, r)``.
        """


def condensation(
    matrix: LocalMatrix, time: Decoupling | None, symmetric: bool, earlier: Condensation | None
) -> Condensation:
    """Choose the cheapest condensation of some local matrices.

    Args:
        matrix: The matrices.
        time: The decoupling of the time modes, or None if the matrices act on all modes together.
        symmetric: Whether ``M`` and ``A`` are symmetric in space.
        earlier: A condensation of the same cells, whose work may serve those that are unchanged.
    """
    if time is None:
        return _CoupledCondensation(matrix)
    if not symmetric:
        return _ShiftedCondensation(matrix, time)
    kept = earlier.eigenpairs if isinstance(earlier, _ModalCondensation) else None
    return _ModalCondensation(matrix, time, _Eigenpairs.of(matrix.cell_cell, matrix.mass, kept))


class _CoupledCondensation(NamedTuple):
    """The condensation of all time modes together, by the inverse of the block of the cell."""

    matrix: LocalMatrix

    def for_step(self, inverse_step: float) -> tuple[Floats, Elimination]:
        mass, cell_cell, cell_facet, facet_cell, facet_facet = self.matrix
        inverse = _scaled_inverse(inverse_step * mass + cell_cell)
        extension = inverse @ cell_facet
        elimination = _CoupledElimination(inverse, cell_facet, facet_cell, extension)
        return facet_facet - facet_cell @ extension, elimination


class _CoupledElimination(NamedTuple):
    inverse: Floats
    cell_facet: Floats
    facet_cell: Floats
    extension: Floats

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        particular = apply(self.inverse, load)
        return particular, -apply(self.facet_cell, particular)

    def backward(self, particular: Floats, facets: Floats) -> Floats:
        return particular - apply(self.extension, facets)

    def transposed(self) -> Elimination:
        inverse = transposed(self.inverse)
        cell_facet, facet_cell = transposed(self.facet_cell), transposed(self.cell_facet)
        return _CoupledElimination(inverse, cell_facet, facet_cell, inverse @ cell_facet)


class _Eigenpairs(NamedTuple):
    """The solution of ``A Q = M Q diag(μ)`` with ``Qᵀ M Q = I``, for a batch of matrices."""

    stiffness: Floats
    mass: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, stiffness: Floats, mass: Floats, earlier: _Eigenpairs | None) -> _Eigenpairs:
        """Solve for the matrices that differ from earlier ones."""
        if earlier is None or len(earlier.values) != max(len(mass), len(stiffness)):
            return cls(stiffness, mass, *_eigenpairs(stiffness, mass))
        changed = ((mass != earlier.mass) | (stiffness != earlier.stiffness)).any(axis=(1, 2))
        values, vectors = earlier.values.copy(), earlier.vectors.copy()
        if changed.any():
            blocks = (block[changed] for block in np.broadcast_arrays(stiffness, mass))
            values[changed], vectors[changed] = _eigenpairs(*blocks)
        return cls(stiffness, mass, values, vectors)


class _ModalCondensation:
    """The condensation of a decoupled, symmetric matrix in the eigenvectors of its cell block.

    The eigenvectors of ``A`` against ``M`` and those of ``D`` make that block diagonal, with the
    entries ``μ + λ / τ``. So all shifts share products with real matrices, and a new step needs no
    inversion.
    """

    def __init__(self, matrix: LocalMatrix, time: Decoupling, eigenpairs: _Eigenpairs) -> None:
        self._time = time
        self.eigenpairs = eigenpairs
        self._eigenvalues, self._eigenvectors = eigenpairs.values, eigenpairs.vectors
        self._coupling = matrix.facet_cell @ self._eigenvectors
        self._facet_facet = matrix.facet_facet

    def for_step(self, inverse_step: float) -> tuple[Complexes, Elimination]:
        inverse = 1 / (self._eigenvalues[:, None] + inverse_step * self._time.shifts[:, None])
        parts = np.array([inverse.real.swapaxes(0, 1), inverse.imag.swapaxes(0, 1)])
        coupling = self._coupling[:, None]
        responses = np.multiply(-inverse[..., None], transposed(coupling), order="C")
        schur = (coupling @ responses.view(float)).view(complex)  # one product of real matrices
        schur.real += self._facet_facet[:, None]
        return schur, _ModalElimination(self._eigenvectors, self._coupling, parts, self._time)


class _ModalElimination:
    def __init__(
        self, eigenvectors: Floats, coupling: Floats, inverse: Floats, time: Decoupling
    ) -> None:
        self._eigenvectors = eigenvectors
        self._coupling = coupling
        self._inverse = inverse
        self._time = time
        _, analysis, synthesis = time
        self._analysis = np.vstack([analysis.real, analysis.imag])
        self._synthesis = np.hstack(
            [synthesis.real, -synthesis.imag, -synthesis.imag, -synthesis.real]
        )

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        particular = self._solve(apply(transposed(self._eigenvectors), load))
        return particular, -apply(self._coupling, particular)

    def backward(self, particular: Floats, facets: Floats) -> Floats:
        response = self._solve(apply(transposed(self._coupling), facets))
        return apply(self._eigenvectors, particular - response)

    def transposed(self) -> Elimination:
        time = self._time.transposed()
        return _ModalElimination(self._eigenvectors, self._coupling, self._inverse, time)

    def _solve(self, load: Floats) -> Floats:
        """Invert ``D / τ + μ`` for each eigenvector in space."""
        # This is Re(synthesis @ (inverse * (analysis @ load))), in real arithmetic.
        n, _, i = load.shape
        shifted = in_time(self._analysis, load).swapaxes(0, 1).reshape(2, -1, n, i)
        products = (self._inverse[:, None] * shifted).reshape(-1, n, i)
        return in_time(self._synthesis, products.swapaxes(0, 1))


class _ShiftedCondensation(NamedTuple):
    """The condensation of any decoupled matrix, by one complex inverse for each shift."""

    matrix: LocalMatrix
    time: Decoupling

    def for_step(self, inverse_step: float) -> tuple[Array, Elimination]:
        mass, cell_cell, cell_facet, facet_cell, facet_facet = (b[:, None] for b in self.matrix)
        inverse = _scaled_inverse(inverse_step * self.time.shifts[:, None, None] * mass + cell_cell)
        elimination = _ShiftedElimination(inverse, cell_facet[:, 0], facet_cell[:, 0], self.time)
        return facet_facet - facet_cell @ inverse @ cell_facet, elimination


class _ShiftedElimination(NamedTuple):
    inverse: Complexes
    cell_facet: Floats
    facet_cell: Floats
    time: Decoupling

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        particular = self._solve(load)
        return particular, -apply(self.facet_cell, particular)

    def backward(self, particular: Floats, facets: Floats) -> Floats:
        return particular - self._solve(apply(self.cell_facet, facets))

    def transposed(self) -> Elimination:
        inverse = self.inverse.swapaxes(-1, -2)
        cell_facet, facet_cell = transposed(self.facet_cell), transposed(self.cell_facet)
        return _ShiftedElimination(inverse, cell_facet, facet_cell, self.time.transposed())

    def _solve(self, load: Floats) -> Floats:
        """Invert ``D / τ ⊗ M + I ⊗ A`` on the cell unknowns."""
        shifted = self.inverse @ (self.time.analysis @ load)[..., None]
        return (self.time.synthesis @ shifted[..., 0]).real


class RenewedCells(NamedTuple):
    """The exact inverses of the cell blocks of some cells in a batch, for all time modes together.

    Attributes:
        rows: The positions of the cells in their batch.
        inverse: The inverses.
        cell_facet: The block of that name of the local matrices, as the batch has it.
        facet_cell: The block of that name.
    """

    rows: Ints
    inverse: Floats
    cell_facet: Floats
    facet_cell: Floats

    @classmethod
    def of(cls, matrix: LocalMatrix, rows: Ints, storage: Floats) -> RenewedCells:
        """Invert the cell blocks of some cells, given their ``M / τ`` for all time modes."""
        _, cell_cell, cell_facet, facet_cell = (b[rows] if len(b) > 1 else b for b in matrix[:4])
        size = cell_cell.shape[1]
        block = storage.copy()
        for start in range(0, block.shape[1], size):  # if the time modes decouple, each has it
            block[:, start : start + size, start : start + size] += cell_cell
        return cls(rows, _scaled_inverse(block), cell_facet, facet_cell)

    def solve(self, load: Floats) -> Floats:
        """Apply the inverses to a load on these cells."""
        return apply(self.inverse, load.reshape(len(load), -1)).reshape(load.shape)

    def transposed(self) -> RenewedCells:
        """Return the same for the transposed matrices."""
        blocks = self.inverse, self.facet_cell, self.cell_facet
        return RenewedCells(self.rows, *map(transposed, blocks))


class PartlyRenewed(NamedTuple):
    """An :class:`Elimination` in which some cells have other blocks than its Schur complements."""

    others: Elimination
    cells: RenewedCells

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        rows = self.cells.rows
        particular, share = self.others.forward(load)
        particular[rows] = of_these = self.cells.solve(load[rows])
        share[rows] = -apply(self.cells.facet_cell, of_these)
        return particular, share

    def backward(self, particular: Floats, facets: Floats) -> Floats:
        rows = self.cells.rows
        values = self.others.backward(particular, facets)
        response = self.cells.solve(apply(self.cells.cell_facet, facets[rows]))
        values[rows] = particular[rows] - response
        return values

    def transposed(self) -> Elimination:
        return PartlyRenewed(self.others.transposed(), self.cells.transposed())


def _scaled_inverse(matrices: Array) -> Array:
    """Invert some matrices after scaling their diagonals to 1, which keeps digits in thin cells."""
    scale = jacobi_scale(matrices.reshape(-1, *matrices.shape[-2:]))
    scale = (scale * transposed(scale)).reshape(matrices.shape)
    return np.linalg.inv(matrices * scale) * scale


def _eigenpairs(stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Solve ``stiffness Q = mass Q diag(μ)`` with ``Qᵀ mass Q = I``, for a batch of matrices."""
    capacity = mass[:, :1, :1]
    if (mass == capacity * np.eye(mass.shape[1])).all():  # as with a constant capacity
        eigenvalues, eigenvectors = np.linalg.eigh(stiffness / capacity)
        return eigenvalues, eigenvectors / np.sqrt(capacity)
    root = invert_lower(np.linalg.cholesky(mass))
    eigenvalues, eigenvectors = np.linalg.eigh(root @ stiffness @ transposed(root))
    return eigenvalues, transposed(root) @ eigenvectors
