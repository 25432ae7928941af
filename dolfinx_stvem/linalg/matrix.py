"""A preallocated, blocked PETSc matrix on facet unknowns."""

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import IN_CACHE, Array, Bools, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import Comm


class FacetMatrix:
    """A matrix in which each fixed unknown has a row and a column of the identity.

    Args:
        comm: The ranks.
        dofmap: The unknowns.
        fixed: Whether each unknown of the rank is fixed.
        kind: The format, ``"aij"``, ``"baij"``, or ``"sbaij"`` for the upper triangle.
        order: On one rank, the block of unknowns in each block row, if that is not their own order.
            Fixed ones may then be left out.
        weight: The matrix holds the real part of each contribution times this number.

    Attributes:
        mat: The matrix.
        stored: The same, as the matrix whose entries a preconditioner can read.
    """

    def __init__(
        self,
        comm: Comm,
        dofmap: DofMap,
        fixed: Bools,
        kind: str,
        order: Ints | None = None,
        weight: complex = 1,
    ) -> None:
        self._weight = weight
        self._size = size = dofmap.block_size
        blocks = dofmap.global_blocks.astype(PETSc.IntType)
        num_rows = dofmap.num_owned
        if order is not None:
            blocks = np.full_like(blocks, -1)
            blocks[order] = np.arange(len(order))
            num_rows = len(order) * size
        self._fixed = blocks[fixed[::size] & (blocks >= 0), None]
        # PETSc skips negative indices. The last one serves the padding.
        self._indices = np.append(np.where(fixed[::size], -1, blocks), -1).astype(PETSc.IntType)
        near, far = dofmap.couplings
        if kind == "sbaij":
            near = np.minimum(near, dofmap.upper_couplings(self._indices[:-1]))
        if order is not None:
            near = np.minimum(near[order], len(order))
            far = far[order]
        self.mat = self.stored = PETSc.Mat().create(comm)
        self.mat.setSizes(((num_rows, None), (num_rows, None)), bsize=size)
        self.mat.setType("aij" if kind == "baij" and size == 1 else kind)
        rows = size if kind == "aij" else 1  # "aij" counts entries, and the others blocks
        counts = [np.repeat(rows * n, rows).astype(PETSc.IntType) for n in (near, far)]
        self.mat.setPreallocationNNZ(tuple(counts) if num_rows else (0, 0))
        if kind == "sbaij":
            self.mat.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)

    def clear(self) -> None:
        """Start an assembly. The sparsity pattern stays."""
        if self.mat.assembled:
            self.mat.zeroEntries()
        self._add(self._fixed, np.eye(self._size)[None])

    def add(self, dofs: Ints, matrices: Array) -> None:
        """Add ``matrices`` ``(n, r, r)``, or the only one, at the local unknowns ``dofs``."""
        self._add(self._indices[dofs[:, :: self._size] // self._size], self._real(matrices))

    def assemble(self) -> None:
        """End an assembly."""
        self.mat.assemble()

    def transpose(self) -> None:
        """Transpose the matrix in place."""
        self.mat.transpose()

    def destroy(self) -> None:
        """Release the PETSc matrix."""
        self.mat.destroy()

    def _real(self, matrices: Array) -> Floats:
        return matrices if self._weight == 1 else (self._weight * matrices).real

    def _add(self, blocks: Ints, matrices: Floats) -> None:
        if blocks.size == 0:
            return
        values = np.broadcast_to(matrices, (len(blocks), *matrices.shape[1:]))
        for part in chunks(len(blocks), IN_CACHE * matrices[0].size):
            rows = blocks[part]
            entries = np.ascontiguousarray(values[part]).reshape(len(rows), -1)
            self.mat.setValuesBlockedRCV(rows, rows, entries, PETSc.InsertMode.ADD_VALUES)
