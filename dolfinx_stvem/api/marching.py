"""The solve in time, on given slabs or on slabs that are chosen for a tolerance."""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any, cast

import numpy.typing as npt

from dolfinx_stvem.api.resuming import (
    as_checkpoint,
    check_alike,
    integrator_from,
    resumed_time,
    with_markers_of,
)
from dolfinx_stvem.api.times import agreed_times
from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.checkpoint import Checkpoint
from dolfinx_stvem.solution.restart import FRESH_START
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.stepping.events.detector import EventDetector
from dolfinx_stvem.stepping.given import GivenSteps
from dolfinx_stvem.stepping.loop import Controller, time_loop
from dolfinx_stvem.stepping.tolerance import TemperatureTolerance
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import as_tuple, instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, agreed_limit, check_same, collective
from dolfinx_stvem.util.progress import TimeBar, shows_progress


def march(
    problem: HeatProblem,
    V: SlabSpace | Sequence[SlabSpace],
    times: npt.ArrayLike,
    *,
    tolerance: float | None = None,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    quadrature_degree: int | None = None,
    progress: bool | None = None,
    start: Slab | Checkpoint | None = None,
    events: Iterable[Crossing] = (),
) -> Iterator[Slab]:
    """Solve slab after slab, holding one at a time. All ranks must iterate together.

    Args:
        problem: What to solve. Its functions, constants and callables are read anew on each slab.
        V: The space, or one between each two ``times``. Their meshes must cover the same domain.
        times: The increasing knots. Slabs of equal length in a row share one factorisation.
        tolerance: The error from time stepping that is acceptable, as a temperature. With it, the
            ``times`` are stops that are hit exactly, and the slabs between them are chosen. It does
            not cover the error of the mesh.
        solver: ``"direct"``, ``"multigrid"``, or ``"auto"`` for the one expected to be faster.
        petsc_options: Options for the KSP and the SNES, which override our own. One that PETSc does
            not use is an error, or a warning if another mesh or number of ranks might use it.
        petsc_options_prefix: Their prefix in PETSc's database. The default is ``"stvem_"``.
        quadrature_degree: The degree of the rules for the data, which are refined where the data
            are finer. The default is ``2 p + 1``, and in space it is never below ``2 p``. The
            tensor scheme takes at least ``2 p + 2`` in space and ``2 q + 4`` in time.
        progress: Whether rank 0 shows a progress bar. By default it does on a terminal.
        start: A slab, or a checkpoint, to continue from. The times before its end are skipped.
            Without a tolerance, that end must be one of the ``times``, or an event.
        events: Some :class:`Crossing` objects. A slab ends where one of them occurs, and lists it
            in its ``events``. The run goes on, so the script may change a ``Constant``, or stop.

    Returns:
        An iterator that solves on the next slab each time it is asked for one.

    Raises:
        ConvergenceError: If the linear solver or Newton's method fails on a slab, or the tolerance
            cannot be met.

    Example:
        >>> V = stvem.SlabSpace(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 20), 1)
        >>> for slab in stvem.march(stvem.HeatProblem(source=2.0), V, [0, 0.5, 1]):
        ...     print(f"{slab.mean(slab.t1):.2f}")
        1.00
        2.00
    """
    instance_of("problem", problem, HeatProblem)
    spaces = list(V) if isinstance(V, Sequence) and V else [cast(SlabSpace, V)]
    for space in spaces:
        instance_of("V", space, SlabSpace, "Make one with SlabSpace(mesh, degree).")
    comm = spaces[0].mesh.comm
    knots = agreed_times(comm, times)
    tolerance = agreed_limit(comm, "tolerance", tolerance)
    events = _agreed_events(comm, events)
    with collective(comm):
        settings = Settings.checked(solver, petsc_options, petsc_options_prefix, quadrature_degree)
    spaces = spaces if isinstance(V, Sequence) else spaces * (len(knots) - 1)
    if len(spaces) != len(knots) - 1:
        raise ValueError(f"V has {len(spaces)} spaces for {len(knots) - 1} slabs: give one each.")

    check_alike([space.mesh for space in spaces])
    t, restart = float(knots[0]), FRESH_START
    if start is not None:
        start = as_checkpoint(start)
        if unwrap(start).brings_its_mesh:
            start = with_markers_of(unwrap(problem), start)
        restart = unwrap(start).restart
        cut_short = restart.events is not None and restart.events.shortened
        t = resumed_time(knots, start.t1, anywhere=tolerance is not None or cut_short)
        spaces = [start.space if space is unwrap(start).replaces else space for space in spaces]
        check_alike([spaces[0].mesh, start.space.mesh])

    controller: Controller = GivenSteps(spaces, knots)
    if tolerance is not None:
        # The steps of an adaptive run have served a tolerance that is an energy.
        of_the_steps = FRESH_START if restart.adaptive else restart
        controller = TemperatureTolerance(spaces, knots, tolerance, of_the_steps)

    def slabs() -> Generator[Slab, None, None]:
        earlier = spaces[: int(knots.searchsorted(t))]
        integrator = integrator_from(unwrap(problem), settings, knots, t, start, earlier)
        detector = EventDetector(events, restart.events, controlled=tolerance is not None)
        yield from time_loop(integrator, controller, detector)

    return with_bar(slabs(), knots, t) if shows_progress(comm, progress) else slabs()


def _agreed_events(comm: Comm, events: Iterable[Crossing]) -> tuple[Crossing, ...]:
    """Check a user's events, or a single one, and refuse events that differ among the ranks."""
    with collective(comm):
        listed = as_tuple(events)
        for event in listed:
            instance_of("Each of events", event, Crossing, "Write Crossing(quantity, level).")
    check_same(comm, "The list of events", repr(listed))
    return listed


def solve(
    problem: HeatProblem,
    V: SlabSpace | Sequence[SlabSpace],
    times: npt.ArrayLike,
    **options: Any,
) -> Solution:
    """Solve on all slabs, and keep them.

    Args:
        problem: What to solve.
        V: The space, or one between each two ``times``.
        times: The increasing knots, or with a ``tolerance`` the stops.
        options: The keyword arguments of :func:`march`.

    Returns:
        The solution on all slabs.

    Raises:
        ConvergenceError: If a slab cannot be solved. Its ``solution`` has the earlier slabs.
    """
    return collect(march(problem, V, times, **options))


def collect(slabs: Iterator[Slab]) -> Solution:
    """Keep the slabs of a run, also if it ends with a ConvergenceError."""
    kept: list[Slab] = []
    try:
        for slab in slabs:
            kept.append(slab)
    except ConvergenceError as error:
        error.solution = Solution(kept) if kept else None
        raise
    if not kept:
        raise ValueError("start lies at the last of the times, so there is nothing left to solve.")
    return Solution(kept)


def with_bar(slabs: Generator[Slab, None, None], times: Floats, t: float) -> Iterator[Slab]:
    """Pass on the slabs of a run from ``t``, and show the time that they have reached."""
    with closing(slabs), closing(TimeBar(times[0], t, times[-1])) as bar:
        for slab in slabs:
            bar.advance(slab.t1)
            yield slab
