"""The steady problem, whose equations are those of a slab with ``1 / τ = 0``."""

from collections.abc import Mapping
from contextlib import closing
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.bodies import connected_to
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.overshoots import MaximumPrinciple
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.system import ConvergenceError, System
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import Run, Span
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.checks import coordinates, instance_of, warn_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import collective, distinct, first_row, reduce
from dolfinx_stvem.util.timing import stage


def solve_steady(
    problem: HeatProblem,
    V: SlabSpace,
    *,
    t: float = 0.0,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    quadrature_degree: int | None = None,
) -> SteadyState:
    """Solve ``-div(conductivity ∇u) = source``. This is collective.

    Args:
        problem: What to solve. Its initial datum is not used, and its capacity only for ``heat``.
        V: A space of any scheme. Its degree in time and its substeps are not used.
        t: The time at which the data are read.
        solver: As for :func:`march`.
        petsc_options: As for :func:`march`.
        petsc_options_prefix: As for :func:`march`.
        quadrature_degree: As for :func:`march`.

    Returns:
        The steady temperature.

    Raises:
        ValueError: If nothing fixes the level of the temperature in some connected body.
        ConvergenceError: If the linear solver fails.
    """
    instance_of("problem", problem, HeatProblem)
    instance_of("V", V, SlabSpace, "Make one with SlabSpace(mesh, degree).")
    comm = V.mesh.comm
    with collective(comm):
        settings = Settings.checked(solver, petsc_options, petsc_options_prefix, quadrature_degree)
        if not isinstance(t, Real) or isinstance(t, np.timedelta64) or not np.isfinite(float(t)):
            raise ValueError(f"t must be one finite number, not {t!r:.80}.")
    if len(set(comm.allgather(t))) > 1:
        raise ValueError("t differs between the ranks. Broadcast it from rank 0.")
    instant = Span(float(t), float(t))

    inputs = Inputs(unwrap(problem), unwrap(V).stationary, quadrature_degree)
    space, medium, boundary = inputs.space, inputs.medium, inputs.boundary
    with stage("data"):
        anchors, temperatures = boundary.surroundings(instant)
        _check_level(space, anchors)
        total, count = reduce(comm, [temperatures.sum(), len(temperatures)])
        level = total / count
        load = inputs.source(instant)
        data = boundary.read(instant, level)
        inputs.sampling.release()
    told: set[str] = set()
    warn_of(inputs.doubts, told)

    with closing(System(space, medium, boundary, decide(settings, space, np.ones(1)))) as system:
        system.assemble(0.0)
        try:
            unknowns, powers, iterations, doubts = system.solve(load, data, level)
        except ConvergenceError as error:
            raise ConvergenceError(f"For the steady state, {error}.") from None
    state = Snapshot(space, medium, unknowns.field[:, 0], unknowns.star[:, 0])
    principle = MaximumPrinciple(comm)
    principle.admit_data(inputs)
    doubts = {**inputs.doubts, **doubts, **principle.check(state, "", last=True)}
    warn_of(doubts, told)
    record = SlabData(
        space,
        instant.t0,
        instant.t1,
        unknowns,
        inputs.problem,
        medium,
        boundary,
        inputs.readings(instant),
        state,
        flows=powers,
        iterations=iterations,
        doubts=doubts,
        run=Run(instant.t0),
    )
    return SteadyState(record)


def _check_level(space: Discretisation, anchors: Ints) -> None:
    """Refuse a body that has none of the facet unknowns that are tied to a given temperature."""
    mesh = space.mesh
    tied = np.zeros(len(mesh.facets.regions), dtype=bool)
    tied[np.searchsorted(space.moments.offsets, anchors, side="right") - 1] = True
    floating = ~connected_to(mesh, tied)
    count = mesh.comm.allreduce(int(floating.sum()))
    if count == 0:
        return
    body = "the body"
    if count < mesh.num_cells_global:
        point = coordinates(first_row(mesh.comm, mesh.cells.centroids[floating]))
        tags = mesh.marks.cell_tags.describe(np.array(distinct(mesh.comm, mesh.codes[floating])))
        body = (
            f"{count} of {mesh.num_cells_global} cells that do not touch the others, such as the "
            f"one at {point} and with the cell tags: {tags}"
        )
    raise ValueError(
        f"Nothing fixes the level of the temperature in {body}, so there is no unique steady "
        "state. Give each body a DirichletBC, or a RobinBC with a positive coefficient, or follow "
        "it in time with solve."
    )
