"""Solve slab after slab."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, cast

import numpy.typing as npt
from tqdm import tqdm

from dolfinx_stvem.linalg.facet_solver import ConvergenceError
from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.start import Checkpoint, as_checkpoint, first_knot
from dolfinx_stvem.solver.stepper import Stepper
from dolfinx_stvem.solver.times import checked_times, step_lengths
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import collective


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
    """Yield the solution slab by slab, holding one at a time. All ranks must iterate together.

    Args:
        problem: What to solve. Its DOLFINx functions and constants are read anew on each slab.
        V: The space, or one for each slab. Their meshes must cover the same domain.
        times: Increasing knots. Slabs of equal length in a row share one factorisation.
        solver: ``"direct"``, ``"multigrid"``, or ``"auto"`` for the one expected to be faster.
        petsc_options: Options for the KSP, which override the solver's own. One that PETSc does
            not use is an error.
        petsc_options_prefix: Their prefix in PETSc's database; ``"stvem_"`` by default.
        quadrature_degree: Degree of the rules for the data; ``2 p + 1`` by default. In space it is
            never below ``2 p``.
        progress: Whether rank 0 shows a progress bar; by default, if it writes to a terminal.
        start: A slab, or a checkpoint, to continue from. Its end must be one of the ``times``,
            and the slabs before that are skipped.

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

    checkpoint = None if start is None else as_checkpoint(start)
    skipped = 0
    if checkpoint is not None:
        skipped = first_knot(knots, checkpoint.t1)
        spaces = [checkpoint.space if s is checkpoint._replaces else s for s in spaces]
    meshes = {space.mesh for space in [*spaces, *([checkpoint.space] if checkpoint else [])]}
    if len({(mesh.dim, mesh.comm.size) for mesh in meshes}) > 1:
        raise ValueError("All meshes of a run must have the same dimension and the same ranks.")
    shown = comm.rank == 0 and (sys.stderr.isatty() if progress is None else progress)
    return _slabs(problem, spaces, knots, settings, checkpoint, skipped, shown)


def solve(
    problem: HeatProblem,
    V: SlabSpace | Sequence[SlabSpace],
    times: npt.ArrayLike,
    **options: Any,
) -> Solution:
    """Solve on all slabs and keep them. The arguments are those of :func:`march`.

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
    problem: HeatProblem,
    spaces: list[SlabSpace],
    knots: Floats,
    settings: Settings,
    start: Checkpoint | None,
    skipped: int,
    shown: bool,
) -> Iterator[Slab]:
    steps = step_lengths(knots)
    state = None
    if start is not None:
        medium = Medium(problem, Sampling(start.space, settings.quadrature_degree))
        state = Snapshot(start.space, medium, start._field, start._star)
    stepper = None
    bar = tqdm(total=len(steps), initial=skipped, unit="slab", leave=False) if shown else None
    try:
        for space, run in groupby(range(skipped, len(steps)), key=spaces.__getitem__):
            indices = list(run)
            for index in indices:
                if stepper is not None and state is not None:
                    stepper.refresh()
                    state = replace(state, medium=stepper.medium)
                if stepper is None or stepper.space is not space:
                    if stepper is not None:
                        stepper.destroy()
                    stepper = Stepper(problem, space, decide(settings, space, steps[indices]))
                t0, t1 = knots[index : index + 2].tolist()
                first = state is None
                before = state or stepper.initial(t0)
                try:
                    slab = stepper.advance(before, (t0, t1), steps[index], first, start is not None)
                except ConvergenceError as error:
                    raise ConvergenceError(f"On slab {index}, [{t0:g}, {t1:g}], {error}.") from None
                state = slab._at(t1)
                if bar is not None:
                    bar.update()
                yield slab
    finally:
        if stepper is not None:
            stepper.destroy()
        if bar is not None:
            bar.close()
