"""The linear solver for a space: one, or one for each shift if its slabs decouple."""

import cmath
import math
from dataclasses import replace
from functools import cache

import numpy as np

from dolfinx_stvem.element.vem.decoupling import decoupling
from dolfinx_stvem.kernels.fronts import has_frontal_kernel
from dolfinx_stvem.linalg.coarse_spaces import CellValues, FacetMeans
from dolfinx_stvem.linalg.complex_matrix import ComplexShift
from dolfinx_stvem.linalg.decoupled import DecoupledSolver
from dolfinx_stvem.linalg.direct import DirectSolver, dissection, graph_order
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.linalg.frontal import FrontalSolver
from dolfinx_stvem.linalg.krylov import KrylovSolver
from dolfinx_stvem.linalg.multigrid import MultigridSolver
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.linalg.ordering import find_fronts
from dolfinx_stvem.linalg.smoothers import Smoother
from dolfinx_stvem.materials.cell_shapes import aspect_ratios
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.solver.memory import may_need_much, require_solver_memory
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.fill import is_graded
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged
from dolfinx_stvem.util.parallel import on_any_rank, reduce

#: Round-off keeps an iteration from going much further.
_LEAST_TOLERANCE = 1e-13

#: The aspect ratio from which the smoother factorises the unknowns of a cell, by the dimension.
#: Sweeps take up to 30 iterations at the first. They take more at the second, where a factorisation
#: has far more fill. ILU copes with cells that are thinner by a factor.
_EXACT_FROM = {2: 4, 3: 20}
_THINNER_WITH_ILU = 1.5

#: If this share of the unknowns are means on the facets, the means are no smaller a space.
_NEARLY_ALL = 0.9

#: On more cells, or with more entries in a factor, the set-up of MUMPS is worth its time.
_MOST_CELLS_FOR_FRONTS = 50_000
_MOST_ENTRIES_IN_FRONTS = 1e7

PetscSolver = FacetSolver | DecoupledSolver
LinearSolver = PetscSolver | FrontalSolver


def create_solver(
    space: Discretisation, medium: Medium, fixed: Bools, settings: Settings, symmetric: bool
) -> LinearSolver:
    """Make the solver that the settings name, which must not be ``"auto"``.

    Args:
        space: The space.
        medium: The coefficients.
        fixed: Whether each unknown is given.
        settings: The user's choices.
        symmetric: Whether the part of the matrix that acts in space is symmetric.

    Raises:
        MemoryError: If the solver cannot fit.
    """
    by_fronts = settings.solver == "direct" and frontal_capacity(space, settings.options) > 0
    if by_fronts and (solver := _frontal_solver(space, fixed, symmetric)):
        return solver
    thin = factorised_facets(space, medium) if settings.solver == "multigrid" else None
    if may_need_much(space):
        require_solver_memory(space, fixed, settings, symmetric, thin)
    if not space.decouples:
        return _FacetSolvers(space, medium, fixed, thin, settings, symmetric).create()
    time = decoupling(space.time_degree)
    modes = space.moments.by_time_mode
    tolerance = max(settings.tolerance / time.amplification, _LEAST_TOLERANCE)
    settings = replace(settings, tolerance=tolerance)
    in_space = _FacetSolvers(space.stationary, medium, fixed[modes[0]], thin, settings, symmetric)
    return DecoupledSolver(time, modes, in_space.create)


def frontal_capacity(space: Discretisation, options: Options) -> float:
    """Return up to how many entries in a factor the direct solver is a :class:`FrontalSolver`."""
    mesh = space.mesh
    if mesh.comm.size > 1 or mesh.num_cells > _MOST_CELLS_FOR_FRONTS or not has_frontal_kernel():
        return 0
    # While Newton's method runs, PETSc's database holds its options too.
    customised = any(not name.startswith("snes_") for name in options.names(""))
    return 0 if customised else _MOST_ENTRIES_IN_FRONTS


def _frontal_solver(space: Discretisation, fixed: Bools, symmetric: bool) -> FrontalSolver | None:
    """Make a :class:`FrontalSolver`, unless its factors would be too large."""
    time = None
    modes: Ints = np.arange(len(fixed))[None]
    if space.decouples:
        time, modes = decoupling(space.time_degree), space.moments.by_time_mode
        space = space.stationary
    fronts = find_fronts(space.mesh.facets.of_cells, space.moments.counts, fixed[modes[0]])
    if fronts.layout.row_starts[-1] > _MOST_ENTRIES_IN_FRONTS:
        return None
    return FrontalSolver(fronts, time, modes, symmetric and space.symmetric)


def factorised_facets(space: Discretisation, medium: Medium) -> Bools | None:
    """Tell for each facet whether the smoother of multigrid solves for its unknowns exactly.

    These are the facets of thin cells. The result is None if no rank has one.
    """
    if space.mesh.dim == 1:
        return None
    limit = _EXACT_FROM[space.mesh.dim] * (
        1 if space.scheme.handles_thin_cells else _THINNER_WITH_ILU
    )
    thin = aspect_ratios(space, medium.at_the_start()) > limit
    if not on_any_rank(space.mesh.comm, thin):
        return None
    return np.asarray(space.mesh.facets.on_both_sides(thin * 1.0).any(axis=1))


def _has_mostly_means(space: Discretisation) -> bool:
    """Tell whether nearly all unknowns are means on the facets. This is collective."""
    means, unknowns = reduce(space.mesh.comm, [space.moments.uniform.sum(), len(space.moments)])
    return bool(means >= _NEARLY_ALL * unknowns)


def _coarse_space(space: Discretisation, medium: Medium) -> FacetMeans | CellValues:
    """Describe the coarse space of multigrid. This is collective."""
    moments, mesh = space.moments, space.mesh
    # In 1D, the smoother is exact with any coarse space.
    if mesh.dim == 1 or len(space.all_substeps) > 1 or not _has_mostly_means(space):
        all_modes = moments.planar_modes + moments.trace_modes
        block_size = math.gcd(*(modes.time_degree + 1 for modes in all_modes))
        return FacetMeans(moments.uniform, moments.jumps, block_size)
    sides, table, per_substep = mesh.facets.of_cells, moments.table, space.time_degree + 1
    modes = space.all_substeps[0] * per_substep
    means = moments.uniform_among(moments.of_sides(np.arange(len(sides.values))))
    in_time = (per_substep * table.piece + table.time)[moments.rows[means.values]]
    rows = modes * sides.rows[means.rows] + in_time
    counts = np.bincount(rows, minlength=modes * mesh.num_cells)
    by_row = Ragged.from_counts(means.values[np.argsort(rows, kind="stable")], counts)
    return CellValues(by_row, medium.conductivity.sizes / mesh.diameters, modes)


class _FacetSolvers:
    """A maker of solvers on one space, which share their dof maps and their ordering."""

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        fixed: Bools,
        thin: Bools | None,
        settings: Settings,
        symmetric: bool,
    ) -> None:
        self._symmetric = symmetric and space.symmetric
        self._space = space
        self._medium = medium
        self._fixed = fixed
        self._thin = thin
        self._settings = settings
        self._dofmap = dofmap = cache(space.dofmap)
        mesh = space.mesh
        graded = is_graded(mesh)
        self._dissection = cache(
            lambda: (
                graph_order(dofmap(1)) if graded else dissection(dofmap(1), mesh.cells.centroids)
            )
        )

    def create(self, shift: complex = 1) -> FacetSolver:
        """Make a solver. For a complex shift, it has two consecutive numbers for each unknown."""
        settings = self._settings
        if shift.imag and settings.solver != "direct":
            settings = replace(settings, options=settings.options.for_complex_system())
        width = 2 if shift.imag else 1
        common = (
            self._dofmap(width),
            self._fixed.repeat(width),
            settings.options,
            settings.tolerance,
        )
        solver: FacetSolver
        if settings.solver == "direct":
            dim, ill_conditioned = self._space.mesh.dim, self._space.ill_conditioned
            solver = DirectSolver(*common, dim, self._dissection, self._symmetric, ill_conditioned)
        else:
            solver = (
                self._multigrid(shift, settings)
                if settings.solver == "multigrid"
                else KrylovSolver(*common)
            )
            if settings.change_over:
                solver.stop_when(settings.change_over.pays)
        solver.checks_residual = not settings.preconditions
        return solver

    def _multigrid(self, shift: complex, settings: Settings) -> MultigridSolver:
        space, dofmap = self._space, self._dofmap(1)
        dim = space.mesh.dim
        coarse = _coarse_space(space, self._medium)
        if isinstance(coarse, CellValues):
            sweeps, cycles = 1, 1 if dim == 3 else 2
        elif space.scheme.handles_thin_cells and not _has_mostly_means(space):
            sweeps, cycles = 2, 3  # sweeps are weaker than ILU, also within GAMG
        else:
            sweeps, cycles = 0, 3 if dofmap.comm.size > 2 else 2
        solver = MultigridSolver(
            dofmap,
            self._fixed,
            settings.options,
            settings.tolerance,
            coarse,
            cycles,
            Smoother(dofmap, sweeps, self._thin, dim, self._symmetric),
            self._symmetric,
            ComplexShift(cmath.phase(shift), self._dofmap(2)) if shift.imag else None,
        )
        solver.keeps_interpolation = settings.preconditions
        return solver
