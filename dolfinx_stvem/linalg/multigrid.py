"""GMRES with a two-level preconditioner, whose coarse problem goes to GAMG."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

from dolfinx_stvem.linalg.coarse_spaces import CellValues, FacetMeans
from dolfinx_stvem.linalg.complex_matrix import ComplexMatrix, ComplexShift
from dolfinx_stvem.linalg.facet_solver import Adder, LinearSolution
from dolfinx_stvem.linalg.krylov import KrylovSolver
from dolfinx_stvem.linalg.matrix import FacetMatrix
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.linalg.smoothers import Smoother
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage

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
    "mg_coarse_mg_levels_pc_type": "bjacobi",
}

#: With the cells as the coarse space, smoothing after the coarse solve is enough. The coarse matrix
#: has wide rows, so that its square would take most of the set-up. The fine matrix has short rows,
#: so a long basis of GMRES would take more memory than it does, and save few iterations.
_ON_CELLS = {
    "ksp_gmres_restart": 10,
    "pc_mg_type": "kaskade",
    "mg_coarse_pc_gamg_aggressive_square_graph": False,
}

#: If cells have more facets, a cell and its neighbours in the coarse matrix are dozens already.
#: GAMG's aggressive coarsening would then cost iterations, and on several ranks much work space.
_MANY_FACETS = 10

_REUSE = "mg_coarse_pc_gamg_reuse_interpolation"

#: An interpolation that is kept is made again once the iterations have grown by this factor.
_MORE_ITERATIONS = 1.5


class MultigridSolver(KrylovSolver):
    """A solver that smooths on all unknowns, and runs GAMG on the coarse ones.

    Args:
        dofmap: The unknowns.
        fixed: Whether each unknown is held at zero.
        options: The user's options for PETSc.
        tolerance: The relative residual at which the iteration ends.
        coarse: The coarse space.
        cycles: The number of cycles of GAMG on it.
        smoother: The smoother.
        symmetric: Whether the contributions are symmetric.
        shift: The shift of a complex system. The solver then takes complex contributions, and
            vectors of their real and imaginary parts. Its levels hold real matrices all the same.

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
        coarse: FacetMeans | CellValues,
        cycles: int,
        smoother: Smoother,
        symmetric: bool,
        shift: ComplexShift | None,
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
        on_cells = isinstance(coarse, CellValues)
        defaults = _DEFAULTS | smoother.defaults() | {"mg_coarse_ksp_max_it": cycles}
        if cycles == 1:
            defaults["mg_coarse_ksp_type"] = "preonly"
        if on_cells:
            defaults |= _ON_CELLS
            defaults["mg_coarse_mg_levels_sub_pc_type"] = "icc" if symmetric else "ilu"
            if _facets_per_cell(dofmap) > _MANY_FACETS:
                defaults["mg_coarse_pc_gamg_aggressive_coarsening"] = 0
            if dofmap.comm.size > 1:  # without an overlap, the iterations grow by a quarter
                defaults["mg_coarse_mg_levels_pc_type"] = "asm"
        elif smoother.sweeps or smoother.factorises:  # ILU can break down on the means as well
            defaults["mg_coarse_mg_levels_pc_type"] = "sor"
        # Few smoothers can take blocks, and the product for the coarse matrix cannot.
        plain = on_cells or smoother.factorises or options.names("mg_levels_", "pc_mg_")
        kind = "aij" if plain else "baij"
        layout: dict[str, Any] = {"dofmap": dofmap, "fixed": fixed, "kind": kind}
        if shift:
            matrix = partial(ComplexMatrix, **layout, shift=shift, symmetric=symmetric)
            super().__init__(shift.pairs, fixed.repeat(2), options, tolerance, defaults, matrix)
        else:
            real = partial(FacetMatrix, **layout)
            super().__init__(dofmap, fixed, options, tolerance, defaults, real)
        weight = shift.weight if shift else 1
        self._interpolation, assembled = coarse.create(self._comm, dofmap, fixed, weight)
        #: The coarse matrix if that is a product. It is empty until the first set-up.
        self._galerkin = None if assembled else PETSc.Mat()
        if assembled:
            self._matrices.append(assembled)
        if symmetric:  # GAMG then needs no transposed copy
            self._matrices[-1].stored.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrices[-1].stored.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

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
        self._interpolation.destroy()
        if self._galerkin is not None:
            self._galerkin.destroy()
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
                    self._pc.getMGCoarseSolve().getPC().setFromOptions()

    def _set_up_and_run(self, transpose: bool) -> None:
        if self._galerkin is not None:
            with stage("solver set-up"):
                self._guarded(self._multiply_coarse_matrix)
        super()._set_up_and_run(transpose)

    def _multiply_coarse_matrix(self) -> None:
        """Keep a copy of the product, since on several ranks that holds a large work space."""
        product = self._matrices[0].stored.ptap(self._interpolation)
        if self._galerkin:
            product.copy(self._galerkin, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._galerkin = product.duplicate(copy=True)
        product.destroy()

    def _configure(self) -> None:
        super()._configure()
        pc, matrix = self._pc, self._matrices[0]
        pc.setMGInterpolation(1, self._interpolation)
        self._smoother.configure(pc.getMGSmoother(1).getPC())
        pc.getMGCoarseSolve().setOperators(self._galerkin or self._matrices[-1].mat)
        if isinstance(matrix, ComplexMatrix):
            matrix.precondition(self._ksp, pc)


def _facets_per_cell(dofmap: DofMap) -> float:
    """Return the mean over all ranks. This is collective."""
    sides, cells = reduce(dofmap.comm, [len(dofmap.cell_facets.values), len(dofmap.cell_facets)])
    return float(sides / cells)
