"""The loop over the slabs."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from typing import Any, cast

import numpy.typing as npt
from tqdm import tqdm

from dolfinx_stvem.physics.problem import HeatProblem, ProblemData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.overshoots import MaximumPrinciple
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.start import Checkpoint, as_checkpoint, first_knot
from dolfinx_stvem.solver.stepper import Stepper
from dolfinx_stvem.solver.system import ConvergenceError
from dolfinx_stvem.solver.times import checked_times, step_lengths
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import PROBES_IN_A_RUN, Run
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of, warn_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import collective
from dolfinx_stvem.util.progress import shows_progress


def march(
    problem: HeatProblem,
    V: SlabSpace | Sequence[SlabSpace],
    times: npt.ArrayLike,
    *,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    quadrature_degree: int | None = None,
    progress: bool | None = None,
    start: Slab | Checkpoint | None = None,
) -> Iterator[Slab]:
    """Solve slab after slab, holding one at a time. All ranks must iterate together.

    Args:
        problem: What to solve. Its functions, constants and callables are read anew on each slab.
        V: The space, or one for each slab. Their meshes must cover the same domain.
        times: The increasing knots. Slabs of equal length in a row share one factorisation.
        solver: ``"direct"``, ``"multigrid"``, or ``"auto"`` for the one expected to be faster.
        petsc_options: Options for the KSP, which override the solver's own. One that PETSc does
            not use is an error, unless another solver that might have been chosen uses it.
        petsc_options_prefix: Their prefix in PETSc's database. The default is ``"stvem_"``.
        quadrature_degree: The degree of the rules for the data, which are refined where the data
            are finer. The default is ``2 p + 1``, and in space it is never below ``2 p``. The
            tensor scheme takes at least ``2 p + 2`` in space and ``2 q + 4`` in time.
        progress: Whether rank 0 shows a progress bar. By default it does on a terminal.
        start: A slab, or a checkpoint, to continue from. Its end must be one of the ``times``,
            and the slabs before that are skipped.

    Returns:
        An iterator that solves on the next slab each time it is asked for one.

    Raises:
        ConvergenceError: If the linear solver fails on a slab.
    """
    instance_of("problem", problem, HeatProblem)
    spaces = list(V) if isinstance(V, Sequence) and V else [cast(SlabSpace, V)]
    for space in spaces:
        instance_of("V", space, SlabSpace, "Make one with SlabSpace(mesh, degree).")
    comm = spaces[0].mesh.comm
    with collective(comm):
        knots = checked_times(times)
        settings = Settings.checked(solver, petsc_options, petsc_options_prefix, quadrature_degree)
    if len(set(comm.allgather(hash(tuple(knots))))) > 1:
        raise ValueError("times differ between the ranks. Broadcast them from rank 0.")
    spaces = spaces if isinstance(V, Sequence) else spaces * (len(knots) - 1)
    if len(spaces) != len(knots) - 1:
        raise ValueError(f"V has {len(spaces)} spaces for {len(knots) - 1} slabs: give one each.")

    meshes = {space.mesh for space in spaces}
    skipped = 0
    if start is not None:
        start = as_checkpoint(start)
        skipped = first_knot(knots, start.t1)
        spaces = [start.space if space is unwrap(start).replaces else space for space in spaces]
        meshes.add(start.space.mesh)
    if len({(mesh.dim, mesh.comm.size) for mesh in meshes}) > 1:
        raise ValueError("All meshes of a run must have the same dimension and the same ranks.")
    slabs = _slabs(unwrap(problem), spaces, knots, settings, start, skipped)
    return _with_bar(slabs, skipped, len(spaces)) if shows_progress(comm, progress) else slabs


def solve(
    problem: HeatProblem,
    V: SlabSpace | Sequence[SlabSpace],
    times: npt.ArrayLike,
    **options: Any,
) -> Solution:
    """Solve on all slabs, and keep them.

    Args:
        problem: What to solve.
        V: The space, or one for each slab.
        times: The increasing knots.
        options: The keyword arguments of :func:`march`.

    Returns:
        The solution on all slabs.

    Raises:
        ConvergenceError: If the linear solver fails. Its ``solution`` has the earlier slabs.
    """
    slabs: list[Slab] = []
    try:
        for slab in march(problem, V, times, **options):
            slabs.append(slab)
    except ConvergenceError as error:
        error.solution = Solution(slabs) if slabs else None
        raise
    if not slabs:
        raise ValueError("start lies at the last of the times, so there is nothing left to solve.")
    return Solution(slabs)


def _slabs(
    problem: ProblemData,
    spaces: list[SlabSpace],
    knots: Floats,
    settings: Settings,
    start: Checkpoint | None,
    skipped: int,
) -> Generator[Slab, None, None]:
    """Yield the slabs after the first ``skipped``. Those in a row on one space share a stepper."""
    steps = step_lengths(knots)
    run = Run(knots[skipped], (knots[-1] - knots[0]) / PROBES_IN_A_RUN, resumed=start is not None)
    degree = settings.quadrature_degree
    state = None if start is None else _resumed_state(problem, start, spaces[:skipped], degree)
    principle = MaximumPrinciple(spaces[0].mesh.comm)
    told: set[str] = set()
    for V, group in groupby(range(skipped, len(steps)), key=spaces.__getitem__):
        indices = list(group)
        inputs = Inputs(problem, unwrap(V), degree)
        warn_of(inputs.doubts, told)
        if state is not None:
            inputs.match_capacity(state.medium)
        with closing(Stepper(inputs, settings, steps[indices], run)) as stepper:
            for index in indices:
                t0, t1 = knots[index : index + 2].tolist()
                try:
                    slab = stepper.advance(state, (t0, t1), steps[index])
                except ConvergenceError as error:
                    raise ConvergenceError(f"On slab {index}, [{t0:g}, {t1:g}], {error}.") from None
                state = slab.at(t1)
                last = index + 1 == len(steps)
                if index == skipped and not (slab.first and problem.initial_data):
                    principle.admit_field(slab.before)
                principle.admit_data(inputs)
                overshoot = principle.check(state, f" and t = {t1:g}", last)
                slab = replace(slab, doubts={**slab.doubts, **overshoot})
                warn_of(slab.doubts, told)
                yield Slab(slab, V)
                if not last:
                    stepper.refresh()
                    state = replace(state, medium=inputs.medium)


def _resumed_state(
    problem: ProblemData, start: Checkpoint, earlier: list[SlabSpace], degree: int | None
) -> Snapshot:
    """Give a checkpoint the coefficients that it had after the slabs on the ``earlier`` spaces."""
    record = unwrap(start)
    space = unwrap(start.space)
    space.mesh.check_unmoved()
    medium = Medium(problem, Sampling(space, degree))
    if earlier and earlier[0] is not earlier[-1]:
        medium.match_capacity(Medium(problem, Sampling(unwrap(earlier[0]), degree)))
    return Snapshot(space, medium, record.field, record.star)


def _with_bar(slabs: Generator[Slab, None, None], skipped: int, total: int) -> Iterator[Slab]:
    """Pass the slabs on, and count them in a progress bar."""
    with closing(slabs), tqdm(total=total, initial=skipped, unit="slab", leave=False) as bar:
        for slab in slabs:
            bar.update()
            yield slab
