"""GMRES with a two-level preconditioner, whose coarse space is a subset of the unknowns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_stvem.linalg.facet_solver import Adder, LinearSolution
from dolfinx_stvem.linalg.krylov import KrylovSolver
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.linalg.smoothers import Smoother
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, offsets_of
from dolfinx_stvem.util.parallel import Comm

_DEFAULTS: dict[str, Any] = {
    "ksp_max_it": 1000,
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    # A few cycles on the coarse space. A cycle falls short on smooth errors, hence the factor.
    "mg_coarse_ksp_type": "richardson",
    "mg_coarse_ksp_richardson_scale": 1.3,
    "mg_coarse_ksp_norm_type": "none",
    "mg_coarse_ksp_convergence_test": "skip",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_mg_cycle_type": "w",  # with "v", the iterations grow with the mesh
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 1,
}

#: If all unknowns are coarse, their cycles are enough. They then take most of the time, and so
#: does their set-up unless it avoids the square of the matrix.
_ALL_COARSE = {
    "pc_mg_type": "additive",  # it needs no residual
    "mg_levels_ksp_max_it": 0,
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_gamg_aggressive_square_graph": False,
}

_REUSE = "mg_coarse_pc_gamg_reuse_interpolation"

#: An interpolation that is kept is made again once the iterations have grown by this factor.
_MORE_ITERATIONS = 1.5

#: The share of the elimination in the coarse matrix. The rest keeps that regular on thin cells.
_RELAXATION = 0.9


class MultigridSolver(KrylovSolver):
    """A solver that smooths on all unknowns, and runs GAMG on the coarse ones.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        tolerance: The relative residual at which the iteration ends.
        coarse: Whether each unknown belongs to the coarse space, or None if all do.
        stiff: Whether each is one of the others that stays near zero in a smooth function.
        block_size: The number of coarse unknowns in each block.
        smoother: The smoother.

    Attributes:
        keeps_interpolation: Whether GAMG keeps its interpolation for a new matrix, as long as the
            iterations show that it serves. That suits matrices which resemble each other.
    """

    def __init__(
        self,
        dofmap: DofMap,
        fixed: Bools,
        options: Options,
        tolerance: float,
        coarse: Bools | None,
        stiff: Bools,
        block_size: int,
        smoother: Smoother,
    ) -> None:
        if options.names("pc_mg_levels") and options.given("pc_mg_levels") != "2":
            raise ValueError(
                "pc_mg_levels must be 2, since GAMG makes the coarser levels. Limit those with "
                'mg_coarse_pc_mg_levels, or set pc_type="gamg".'
            )
        self._smoother = smoother
        self.keeps_interpolation = False
        #: The most iterations of a solve with each matrix, since GAMG has made its interpolation.
        self._iterations: list[int] = []
        defaults = _DEFAULTS | smoother.defaults()
        if coarse is None:
            super().__init__(dofmap, fixed, options, tolerance, defaults | _ALL_COARSE)
            coarse_before: Ints = np.arange(len(fixed) + 1)
            subspace = dofmap
        else:
            blocked = not options.names("mg_levels_", "pc_mg_")  # few smoothers can take blocks
            super().__init__(dofmap, fixed, options, tolerance, defaults, blocked)
            coarse_before = offsets_of(coarse)
            first_of_facets = offsets_of(dofmap.blocks) * dofmap.block_size
            counts = np.diff(coarse_before[first_of_facets])
            subspace = DofMap(dofmap.facet_map, dofmap.cell_facets, counts, block_size)
            self._matrices.append(_CoarseMatrix(self._comm, subspace, fixed | stiff, coarse))

        # The injection has a 1 in the row of each coarse unknown.
        starts = coarse_before[: dofmap.num_owned + 1].astype(PETSc.IntType)
        columns = subspace.index_map.local_range[0] * block_size + np.arange(subspace.num_owned)
        self._injection = PETSc.Mat().createAIJ(
            ((dofmap.num_owned, None), (subspace.num_owned, None)),
            csr=(starts, columns.astype(PETSc.IntType), np.ones(len(columns))),
            comm=self._comm,
        )

    @contextmanager
    def assembly(self, high_contrast: bool) -> Iterator[Adder]:
        # Aggregates must not cross a large jump, so weak couplings are dropped if there is one.
        self._defaults["mg_coarse_pc_gamg_threshold"] = 0.003 if high_contrast else -1
        self._renew_interpolation_unless(self.keeps_interpolation and self._serves())
        with super().assembly(high_contrast) as add:
            yield add

    def solve(self, b: Floats, transpose: bool = False) -> LinearSolution:
        if transpose != self._transposed:
            self._renew_interpolation_unless(False)
        outcome = super().solve(b, transpose)
        self._iterations[-1] = max(self._iterations[-1], outcome.iterations)
        return outcome

    def destroy(self) -> None:
        self._injection.destroy()
        super().destroy()

    def _serves(self) -> bool:
        """Tell whether the iterations have hardly grown since GAMG has made its interpolation."""
        counts = self._iterations
        return bool(counts) and counts[-1] <= _MORE_ITERATIONS * counts[0]

    def _renew_interpolation_unless(self, keep: bool) -> None:
        """Tell GAMG what to do at its next set-up, unless the user's options do."""
        self._iterations = [*self._iterations[:1], 0] if keep else [0]
        if self._defaults.get(_REUSE) != keep:
            self._defaults[_REUSE] = keep
            if self._configured:
                with self._options.applied(self._defaults):
                    self._ksp.getPC().getMGCoarseSolve().getPC().setFromOptions()

    def _configure(self) -> None:
        super()._configure()
        pc = self._ksp.getPC()
        pc.setMGInterpolation(1, self._injection)
        self._smoother.configure(pc.getMGSmoother(1).getPC())
        pc.getMGCoarseSolve().setOperators(self._matrices[-1].mat)


class _CoarseMatrix(FacetMatrix):
    """The matrix of the coarse unknowns, assembled from the fine contributions.

    Their own rows and columns would be too stiff, since the other moments of a smooth function are
    not zero, and the stabilisation punishes that. So each contribution lets those follow freely.
    """

    def __init__(self, comm: Comm, subspace: DofMap, fixed: Bools, coarse: Bools) -> None:
        super().__init__(comm, subspace, fixed[coarse], "aij")
        padding = int(coarse.sum())
        #: The coarse number of each fine unknown. All others count as padding.
        self._numbers = np.append(np.where(coarse, np.cumsum(coarse) - 1, padding), padding)
        self._coarse = np.append(coarse, False)
        self._following = np.append(~coarse & ~fixed, False)

    def add(self, dofs: Ints, matrices: Floats) -> None:
        """Add what matrices on the fine unknowns give for the coarse ones."""
        for part in chunks(len(dofs), 4 * dofs.shape[1] ** 2):
            models = matrices[part] if len(matrices) > 1 else matrices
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
