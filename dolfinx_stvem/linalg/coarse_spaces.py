"""The two coarse spaces of multigrid: the means on the facets, and one value in each cell."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, Ragged, chunks, offsets_of
from dolfinx_stvem.util.parallel import Comm

#: The share of the elimination in the coarse matrix. The rest keeps that regular on thin cells.
_RELAXATION = 0.9


class FacetMeans(NamedTuple):
    """The unknowns that are constant in space. The others are zero in the interpolation.

    Attributes:
        means: Whether each unknown belongs to the coarse space.
        stiff: Whether each is one of the others that stays near zero in a smooth function.
        block_size: The number of coarse unknowns in each block.
    """

    means: Bools
    stiff: Bools
    block_size: int

    def create(
        self, comm: Comm, dofmap: DofMap, fixed: Bools, weight: complex
    ) -> tuple[PETSc.Mat, FacetMatrix | None]:
        """Make the interpolation, and a coarse matrix that takes the fine contributions."""
        before = offsets_of(self.means)
        counts = np.diff(before[offsets_of(dofmap.blocks) * dofmap.block_size])
        subspace = DofMap(dofmap.facet_map, dofmap.cell_facets, counts, self.block_size)
        first = subspace.index_map.local_range[0] * self.block_size
        columns = Ragged(first + np.arange(subspace.num_owned), before[: dofmap.num_owned + 1])
        injection = _sparse(comm, columns, np.ones(subspace.num_owned), subspace.num_owned)
        return injection, _CoarseMatrix(comm, subspace, fixed | self.stiff, self.means, weight)


class CellValues(NamedTuple):
    """A value for each cell and time mode. A mean on a facet is an average of those beside it.

    This suits a space in which nearly all unknowns are means. A polyhedron has about seven of
    those, and aggregates of them would make poor approximations of linear functions.

    Attributes:
        means: The unknowns that are means on the facets of each cell, for one time mode after the
            other, and then for the next cell.
        weights: The weight of each cell in the averages.
        block_size: The number of time modes in all substeps.
    """

    means: Ragged
    weights: Floats
    block_size: int

    def create(
        self, comm: Comm, dofmap: DofMap, fixed: Bools, weight: complex
    ) -> tuple[PETSc.Mat, FacetMatrix | None]:
        """Make the interpolation, and no coarse matrix, as that is the Galerkin product.

        Fixed unknowns take part too. Otherwise a chequerboard could interpolate to zero.
        """
        dofs, size = self.means.values, dofmap.block_size
        shares = self.weights[self.means.rows // self.block_size]
        shares /= dofmap.halo.share(dofmap.halo.add(np.bincount(dofs, shares, len(fixed))))[dofs]
        columns = dofmap.global_blocks[dofs // size] * size + dofs % size
        order = np.lexsort((columns, self.means.rows))
        rows = Ragged(columns[order], self.means.offsets)
        matrix = _sparse(comm, rows, shares[order], dofmap.num_owned, (self.block_size, size))
        interpolation = matrix.transpose(PETSc.Mat())
        matrix.destroy()
        return interpolation, None


def _sparse(
    comm: Comm,
    columns: Ragged,
    values: Floats,
    owned_columns: int,
    blocks: tuple[int, int] = (1, 1),
) -> PETSc.Mat:
    """Make a matrix from the sorted global columns of this rank's rows, and their entries."""
    indices = (array.astype(PETSc.IntType) for array in (columns.offsets, columns.values))
    sizes = (len(columns), None), (owned_columns, None)
    return PETSc.Mat().createAIJ(sizes, blocks, csr=(*indices, values), comm=comm)


class _CoarseMatrix(FacetMatrix):
    """The matrix of the coarse unknowns, assembled from the fine contributions.

    Their own rows and columns would be too stiff, since the other moments of a smooth function are
    not zero, and the stabilisation punishes that. So each contribution lets those follow freely.
    """

    def __init__(
        self, comm: Comm, subspace: DofMap, fixed: Bools, coarse: Bools, weight: complex
    ) -> None:
        super().__init__(comm, subspace, fixed[coarse], "aij")
        self._fine_weight = weight
        padding = int(coarse.sum())
        #: The coarse number of each fine unknown. All others count as padding.
        self._numbers = np.append(np.where(coarse, np.cumsum(coarse) - 1, padding), padding)
        self._coarse = np.append(coarse, False)
        self._following = np.append(~coarse & ~fixed, False)

    def add(self, dofs: Ints, matrices: Array) -> None:
        """Add what matrices on the fine unknowns give for the coarse ones."""
        for part in chunks(len(dofs), 4 * dofs.shape[1] ** 2):
            models = matrices[part] if len(matrices) > 1 else matrices
            models = (self._fine_weight * models).real
            kept = _columns(self._coarse[dofs[part]])
            super().add(
                np.take_along_axis(self._numbers[dofs[part]], kept, axis=1),
                _relaxed(models, kept, self._following[dofs[part]]),
            )


def _columns(chosen: Bools) -> Ints:
    """List the chosen positions of each row, and fill the shorter lists up with other ones."""
    return np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]


def _relaxed(matrices: Floats, kept: Ints, following: Bools) -> Floats:
    """Return some rows and columns of each matrix, after most of the elimination of others.

    Args:
        matrices: The matrices ``(n, r, r)``, or one for all.
        kept: The rows and columns of the result, shape ``(n, c)``.
        following: Whether each unknown is eliminated, shape ``(n, r)``.
    """
    cells = np.arange(len(kept))[:, None, None] % len(matrices)

    def block(rows: Ints, columns: Ints) -> Floats:
        return matrices[cells, rows[:, :, None], columns[:, None]]

    others = _columns(following)
    real = np.take_along_axis(following, others, axis=1)[:, :, None]
    inner = block(others, others) * (real & real.swapaxes(1, 2))
    # The shift serves the padding, and a film that vanishes on some of its facet.
    size = np.abs(inner).max(axis=(1, 2), keepdims=True, initial=0)
    inner += np.where(size > 0, 1e-14 * size, 1) * np.eye(others.shape[1])
    response = np.linalg.solve(inner, block(others, kept) * real)
    return block(kept, kept) - _RELAXATION * block(kept, others) @ response
