"""Lower bounds on the memory of the linear solvers, from counts of their entries."""

import numpy as np

from dolfinx_stvem.solver.costs import count_systems
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.fill import factor_size, is_graded
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.checks import warn
from dolfinx_stvem.util.memory import NEGLIGIBLE, memory_shortage, require_memory

#: The bytes of a number, and of an index.
_NUMBER, _INDEX = 8, 4

#: GMRES allocates its basis in groups of ten vectors, and the first guess keeps five pairs.
_VECTORS = 20

#: On a graded mesh, a good ordering can save this factor on the entries of straight cuts.
_SAVING_IF_GRADED = 3

#: With its work space, a solver takes about so many times the bytes that are counted.
_WITH_WORK_SPACE = 2

#: What needs less memory with any solver.
SMALLER_SYSTEMS = (
    "a lower degree or time_degree, or fewer cells, as stvem.mesh.agglomerate makes them"
)


def may_need_much(space: Discretisation) -> bool:
    """Tell whether the matrices of a space are so large that an estimate is worth its time."""
    return bool(_NUMBER * max(space.num_entries) > NEGLIGIBLE)


def require_solver_memory(
    space: Discretisation, fixed: Bools, settings: Settings, symmetric: bool, thin: Bools | None
) -> None:
    """Raise a ``MemoryError`` on all ranks if a solver cannot fit, and warn if it may not.

    This is collective.

    Args:
        space: The space.
        fixed: Whether each unknown is given.
        settings: The choices for the solver, which must not be ``"auto"``.
        symmetric: Whether the part of the matrix that acts in space is symmetric.
        thin: Whether multigrid factorises the unknowns of each facet, if of any.
    """
    needed = _solver_bytes(space, fixed, settings, symmetric, thin)
    unknowns = f"for {space.num_facet_dofs:,} facet unknowns"
    if settings.solver == "direct":
        work, remedies = f"The direct solver {unknowns}", f'solver="multigrid", {SMALLER_SYSTEMS}'
    elif thin is not None:
        work = f"Multigrid {unknowns}, which factorises those of thin cells,"
        remedies = f"fewer thin cells, {SMALLER_SYSTEMS}"
    else:
        work, remedies = f"The iterative solver {unknowns}", SMALLER_SYSTEMS
    comm = space.mesh.comm
    require_memory(comm, needed, work, remedies)
    if shortage := memory_shortage(comm, _WITH_WORK_SPACE * needed):
        warn(
            f"{work} may run out of memory. With its work space, it is likely to need {shortage}. "
            f"If the run fails or is killed, try {remedies}."
        )


def _solver_bytes(
    space: Discretisation, fixed: Bools, settings: Settings, symmetric: bool, thin: Bools | None
) -> float:
    """Count the bytes of this rank's matrices, factors and Krylov vectors, without work space.

    The arguments are those of :func:`require_solver_memory`. This is collective.
    """
    complex_systems, real_systems = count_systems(space)
    if space.decouples:
        space, fixed = space.stationary, fixed[space.moments.by_time_mode[0]]
    triangles = 1 if symmetric and space.symmetric else 2
    facets = space.moments.facets_of(np.flatnonzero(~fixed))
    counts = np.bincount(facets, minlength=len(space.moments.counts))
    triangle = _matrix_entries(space, counts) / 2 * (_NUMBER + _INDEX / space.block_size**2)

    def factors(counts: Ints) -> float:
        if settings.options.names("mat_", "pc_factor_"):  # they may be compressed, or on a disk
            return 0.0
        entries = factor_size(space.mesh, counts).entries / space.mesh.comm.size
        return _NUMBER * triangles * entries / (_SAVING_IF_GRADED if is_graded(space.mesh) else 1)

    in_real_form = 4 * complex_systems + real_systems
    if settings.solver == "direct":
        numbers = _matrix_entries(space, counts) / 2 * triangles
        return in_real_form * (_NUMBER * numbers + factors(counts))
    unknowns = (2 * complex_systems + real_systems) * len(facets)
    vectors = _NUMBER * _VECTORS * unknowns
    if settings.solver == "custom":
        return in_real_form * 2 * triangle + vectors
    # The other schemes smooth by ILU, whose factors are as large as the matrix.
    by_ilu = not (space.scheme.handles_thin_cells or settings.options.names("mg_levels_"))
    for_each_system = 2 * triangle * (1 + by_ilu) + (0 if thin is None else factors(counts * thin))
    imaginary_parts = complex_systems * triangles * triangle
    return (complex_systems + real_systems) * for_each_system + imaginary_parts + vectors


def _matrix_entries(space: Discretisation, counts: Ints) -> float:
    """Count the couplings in this rank's cells, given the free unknowns of each facet."""
    sides = space.mesh.facets.of_cells
    on_sides = counts[sides.values].astype(float)
    in_cells = np.bincount(sides.rows, on_sides)
    return float(in_cells @ in_cells - on_sides @ on_sides / 2)  # two cells share a facet's block
