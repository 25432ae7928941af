"""The linear solver for a space: one, or one for each shift if its slabs decouple."""

import math
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from dolfinx_stvem.element.vem.decoupling import decoupling
from dolfinx_stvem.kernels.fronts import has_frontal_kernel
from dolfinx_stvem.linalg.decoupled import DecoupledSolver
from dolfinx_stvem.linalg.direct import DirectSolver, dissection, graph_order
from dolfinx_stvem.linalg.facet_solver import FacetSolver
from dolfinx_stvem.linalg.frontal import FrontalSolver
from dolfinx_stvem.linalg.krylov import KrylovSolver
from dolfinx_stvem.linalg.multigrid import MultigridSolver
from dolfinx_stvem.linalg.options import Options
from dolfinx_stvem.linalg.ordering import find_fronts
from dolfinx_stvem.linalg.smoothers import GaussSeidel, PartlyExact, Smoother
from dolfinx_stvem.materials.cell_shapes import aspect_ratios
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.dofmap import DofMap
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import on_any_rank

#: Round-off keeps an iteration from going much further.
_LEAST_TOLERANCE = 1e-13

#: On cells with a larger aspect ratio than this, sweeps alone would take hundreds of iterations.
_EXACT_FROM = 20

#: A mesh is graded if the diameters of its cells differ by more than this factor.
_GRADED = 3.5

#: On more cells, or with more entries in a factor, the set-up of MUMPS is worth its time.
_MOST_CELLS_FOR_FRONTS = 50_000
_MOST_ENTRIES_IN_FRONTS = 1e7

LinearSolver = FacetSolver | DecoupledSolver | FrontalSolver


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
    """
    by_fronts = settings.solver == "direct" and frontal_capacity(space, settings.options) > 0
    if by_fronts and (solver := _frontal_solver(space, fixed, symmetric)):
        return solver
    if not space.decouples:
        return _FacetSolvers(space, medium, fixed, settings, symmetric).create(1)
    time = decoupling(space.time_degree)
    modes = space.moments.by_time_mode
    tolerance = max(settings.tolerance / time.amplification, _LEAST_TOLERANCE)
    settings = replace(settings, tolerance=tolerance)
    in_space = _FacetSolvers(space.stationary, medium, fixed[modes[0]], settings, symmetric)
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

    These are the facets of very thin cells. The result is None if no rank has one.
    """
    if not space.scheme.handles_thin_cells or space.mesh.dim == 1:
        return None
    thin = aspect_ratios(space, medium.at_the_start()) > _EXACT_FROM
    if not on_any_rank(space.mesh.comm, thin):
        return None
    return np.asarray(space.mesh.facets.on_both_sides(thin * 1.0).any(axis=1))


class _FacetSolvers:
    """A maker of solvers on one space, which share their dof maps and their ordering."""

    def __init__(
        self,
        space: Discretisation,
        medium: Medium,
        fixed: Bools,
        settings: Settings,
        symmetric: bool,
    ) -> None:
        self._symmetric = symmetric and space.symmetric
        self._space = space
        self._medium = medium
        self._fixed = fixed
        self._settings = settings
        self._dofmap = dofmap = cache(space.dofmap)
        mesh = space.mesh
        graded = mesh.dim > 1 and mesh.diameter_range[1] > _GRADED * mesh.diameter_range[0]
        self._dissection = cache(
            lambda: (
                graph_order(dofmap(1)) if graded else dissection(dofmap(1), mesh.cells.centroids)
            )
        )

    def create(self, width: int) -> FacetSolver:
        """Make a solver that has ``width`` consecutive numbers for each unknown."""
        solver = self._new(width)
        solver.checks_residual = not self._settings.preconditions
        if isinstance(solver, MultigridSolver):
            solver.keeps_interpolation = self._settings.preconditions
        if self._settings.change_over and isinstance(solver, KrylovSolver):
            solver.stop_when(self._settings.change_over.pays)
        return solver

    def _new(self, width: int) -> FacetSolver:
        space = self._space
        settings = self._settings
        dim = space.mesh.dim
        dofmap = self._dofmap(width)
        common = dofmap, self._fixed.repeat(width), settings.options, settings.tolerance
        if settings.solver == "direct":
            return DirectSolver(
                *common, dim, self._dissection, self._symmetric, space.ill_conditioned
            )
        if settings.solver == "custom":
            return KrylovSolver(*common)
        all_modes = space.moments.flat_modes + space.moments.trace_modes
        block_size = width * math.gcd(*(modes.time_degree + 1 for modes in all_modes))
        # The coarse space is the facet moments that are constant in space, but no jumps. In 1D
        # those are all too, but the smoother is then exact.
        jumps = space.moments.jumps.repeat(width)
        if dim > 1 and space.facet_basis.size == 1 and not on_any_rank(space.mesh.comm, jumps):
            return MultigridSolver(*common, None, jumps, block_size, Smoother(dofmap))
        coarse = (space.moments.table.space == 0)[space.moments.rows].repeat(width) & ~jumps
        return MultigridSolver(*common, coarse, jumps, block_size, self._smoother(dofmap, width))

    def _smoother(self, dofmap: DofMap, width: int) -> Smoother:
        """Choose the smoother by the scheme and by the shapes of the cells."""
        space = self._space
        if not space.scheme.handles_thin_cells or space.mesh.dim == 1:
            return Smoother(dofmap)
        if self._on_thin_cells is None:
            return GaussSeidel(dofmap)
        return PartlyExact(dofmap, self._on_thin_cells.repeat(width))

    @cached_property
    def _on_thin_cells(self) -> Bools | None:
        """Whether each unknown is on a very thin cell, or None if no rank has such a cell."""
        facets = factorised_facets(self._space, self._medium)
        return None if facets is None else facets.repeat(self._space.moments.counts)
