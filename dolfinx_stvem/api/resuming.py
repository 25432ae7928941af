"""The checks of a user's ``start``, and of the time at which a run resumes from it."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.refine.roots import with_inherited_markers
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.checkpoint import Checkpoint, checkpoint_of
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.space.times import time_slack
from dolfinx_stvem.stepping.integrator import TimeIntegrator
from dolfinx_stvem.stepping.start import Continuation, InitialDatum
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap


def as_checkpoint(start: Slab | Checkpoint) -> Checkpoint:
    """Bring what ``march`` takes as ``start`` into one form."""
    if isinstance(start, Slab):
        return checkpoint_of(start)
    if not isinstance(start, Checkpoint):
        raise TypeError(
            f"start must be a Slab or the result of io.read_checkpoint, not {type(start).__name__}."
            " Other temperatures to start from, such as a SteadyState, are the problem's initial."
        )
    return start


def with_markers_of(problem: ProblemData, start: Checkpoint) -> Checkpoint:
    """Let the refined mesh of a start inherit the markers of a problem. This is collective."""
    V = start.space
    if not unwrap(start).restart.refined:
        return start
    mesh = with_inherited_markers(unwrap(V.mesh), problem.markers)
    if mesh is unwrap(V.mesh):
        return start
    return Checkpoint(
        start.t1, on_mesh(V, PolytopalMesh(mesh), V.degree, V.substeps), unwrap(start)
    )


def resumed_time(knots: Floats, t: float, anywhere: bool) -> float:
    """Return the knot at which a run resumes from a time, or else that time if it may."""
    if anywhere and knots[0] <= t <= knots[-1]:
        nearest = float(knots[np.abs(knots - t).argmin()])
        return nearest if abs(nearest - t) <= 16 * np.spacing(abs(t)) else t
    index = int(np.abs(knots - t).argmin())
    slab = min(index, len(knots) - 2)
    if abs(knots[index] - t) > time_slack(knots[slab], knots[slab + 1]):
        raise ValueError(
            f"start ends at t = {t!r}, which is not {'within' if anywhere else 'one of'} the "
            f"times; the nearest is {knots[index]}. Pass the times of the first run, or times that "
            "begin there."
        )
    return float(knots[index])


def check_alike(meshes: list[PolytopalMesh]) -> None:
    """Refuse meshes that cannot be those of one run."""
    if len({(mesh.dim, mesh.comm.size) for mesh in meshes}) > 1:
        raise ValueError("All meshes of a run must have the same dimension and the same ranks.")


def integrator_from(
    problem: ProblemData,
    settings: Settings,
    knots: Floats,
    t: float,
    checkpoint: Checkpoint | None,
    earlier: Sequence[SlabSpace] = (),
) -> TimeIntegrator:
    """Make the integrator of a run from the initial datum or from a checkpoint. It is collective.

    Args:
        problem: The problem.
        settings: The user's choices.
        knots: The user's times.
        t: The time to start from.
        checkpoint: The state then, or None for the initial datum.
        earlier: The spaces of the slabs before the checkpoint, as far as they are known.
    """
    times = float(knots[0]), float(knots[-1])
    if checkpoint is None:
        return TimeIntegrator(problem, settings, times, InitialDatum(t))
    degree = settings.quadrature_degree
    start = Continuation.from_checkpoint(t, checkpoint, problem, earlier, degree)
    return TimeIntegrator(problem, settings, times, start, unwrap(checkpoint).restart.searches)
