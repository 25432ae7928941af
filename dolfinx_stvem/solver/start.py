"""The state from which a run starts: the initial datum, the end of a slab, or a checkpoint."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.refine.roots import with_inherited
from dolfinx_stvem.physics.data import Computed, MappedDatum
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.data import Memory, SlabData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.space.times import time_slack
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade, unwrap
from dolfinx_stvem.util.timing import stage


class CheckpointData(NamedTuple):
    """The record behind a checkpoint.

    Attributes:
        space: The space whose basis the coefficients refer to. It may be a revolved one.
        field: The coefficients of ``Π^N u`` on each cell.
        star: The coefficients of ``Π* u`` on each cell.
        enthalpy_correction: :attr:`Snapshot.enthalpy_correction`.
        replaces: The user's space, for which the checkpoint's own one stands.
        memory: That of the slab.
        brings_its_mesh: Whether the mesh has been read from the file.
    """

    space: Discretisation
    field: Floats
    star: Floats
    enthalpy_correction: Floats | None
    replaces: SlabSpace
    memory: Memory
    brings_its_mesh: bool = False


@dataclass(frozen=True, eq=False)
class Checkpoint(Facade[CheckpointData]):
    """The end of a slab, as :func:`dolfinx_stvem.io.read_checkpoint` returns it.

    Attributes:
        t1: The time to continue from.
        space: The space of the slab. It is the one that was passed, or the one that the file
            holds. For an agglomerate of other shapes, ``march`` takes it in place of the former.
    """

    t1: float
    space: SlabSpace
    _record: CheckpointData

    def __repr__(self) -> str:
        return f"Checkpoint(t1={self.t1!r}, {self.space!r})"


@stage("data")
def initial_temperatures(problem: ProblemData, quadrature: Quadrature, t: float) -> Floats:
    """Return the mean of the initial datum on each cell. This is collective."""
    space = quadrature.space
    if isinstance(problem.initial, Computed):
        state = _computed_state(problem.initial, space)
        return transfer(state.field, state.space, space)[:, 0]
    return DataMoments(quadrature, problem.initial.parts(space.mesh)).at(t)[:, 0]


@stage("data")
def initial_state(
    problem: ProblemData, quadrature: Quadrature, medium: Medium, t: float
) -> Snapshot:
    """Project the initial datum so that each cell keeps its heat. This is collective."""
    space = quadrature.space
    if isinstance(problem.initial, Computed):
        state = _computed_state(problem.initial, space)
        field = transfer(state.field, state.space, space)
        # Only the scheme that has computed Π* u gains from it.
        alike = state.space.mesh is space.mesh and state.space.scheme.name == space.scheme.name
        star = transfer(state.star, state.space, space) if alike else field
        return Snapshot(space, medium, field, star)
    parts = problem.initial.parts(space.mesh)
    star = medium.temperature(DataMoments(quadrature, parts, medium.capacity).at(t))
    if medium.materials is None:
        return Snapshot(space, medium, star, star)

    # The enthalpy of the datum's projection would be wrong in a cell that a front runs through.
    enthalpy = medium.enthalpy(star)
    for material in medium.materials.each:
        curve = material.enthalpy
        own = [
            (np.intersect1d(ids, material.cells), (MappedDatum(datum, curve.integral),))
            for ids, (datum,) in parts
        ]
        integrator = material.nodes.integrator
        projected = integrator.moments(
            curve.integral(integrator.values(star[integrator.ids, None]))
        )
        exact = DataMoments(quadrature, own).at(t)
        enthalpy[integrator.ids] += exact[integrator.ids] - projected[:, 0]
    return Snapshot(space, medium, star, star, enthalpy)


def _computed_state(initial: Computed[SlabData], space: Discretisation) -> Snapshot:
    state = unwrap(initial).before
    old = state.space.mesh
    if (old.dim, old.comm.size) != (space.mesh.dim, space.mesh.comm.size):
        raise ValueError("initial must be on a mesh of the same dimension and the same ranks.")
    return state


def as_checkpoint(start: Slab | Checkpoint) -> Checkpoint:
    """Bring what ``march`` takes as ``start`` into one form."""
    if isinstance(start, Slab):
        end = unwrap(start).at(start.t1)
        memory = unwrap(start).memory
        record = CheckpointData(
            end.space, end.field, end.star, end.enthalpy_correction, start.space, memory
        )
        return Checkpoint(start.t1, start.space, record)
    if not isinstance(start, Checkpoint):
        raise TypeError(
            f"start must be a Slab or the result of io.read_checkpoint, not {type(start).__name__}."
            " Other temperatures to start from, such as a SteadyState, are the problem's initial."
        )
    return start


def with_markers_of(problem: ProblemData, start: Checkpoint) -> Checkpoint:
    """Let the refined mesh of a start inherit the markers of a problem. This is collective."""
    V = start.space
    if not unwrap(start).memory.numbers.get("refined"):
        return start
    mesh = with_inherited(unwrap(V.mesh), problem.markers)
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


def resumed_state(
    problem: ProblemData, start: Checkpoint | None, earlier: list[SlabSpace], degree: int | None
) -> Snapshot | None:
    """Give a checkpoint the coefficients that it had after the slabs on the ``earlier`` spaces."""
    if start is None:
        return None
    record = unwrap(start)
    space = unwrap(start.space).revolved(problem.symmetry)
    space.mesh.check_unmoved()
    field, star = (transfer(own, record.space, space) for own in (record.field, record.star))
    enthalpy_correction = (
        None
        if record.enthalpy_correction is None
        else transfer(record.enthalpy_correction, record.space, space)
    )
    medium = Medium(problem, Quadrature(space, degree), field[:, 0])
    medium.scale_capacity(record.memory.numbers.get("capacity_factor", 1.0))
    if earlier and earlier[0] is not earlier[-1]:
        first = unwrap(earlier[0]).revolved(problem.symmetry)
        temperatures = transfer(field, space, first)[:, 0] if medium.materials else None
        medium.match_capacity(Medium(problem, Quadrature(first, degree), temperatures))
    return Snapshot(space, medium, field, star).with_enthalpy_correction(
        medium, enthalpy_correction
    )
