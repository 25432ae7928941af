"""The steady problem, whose equations are those of a slab with ``1 / τ = 0``."""

from contextlib import closing

import numpy as np

from dolfinx_stvem.equations.loads import Load
from dolfinx_stvem.equations.operator import SlabOperator
from dolfinx_stvem.mesh.bodies import connected_to
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.nonlinear import NonlinearSystem
from dolfinx_stvem.solver.overshoots import MaximumPrinciple
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.steady_guess import steady_guess
from dolfinx_stvem.solver.system import ConvergenceError, Solved, System
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import Run, Span
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import coordinates, warn_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Halo, distinct, first_row, reduce
from dolfinx_stvem.util.timing import stage


def steady_slab(problem: ProblemData, V: SlabSpace, t: float, settings: Settings) -> SlabData:
    """Solve with the data at a time, and warn of the result's doubts. This is collective."""
    comm = V.mesh.comm
    instant = Span(t, t)

    space = unwrap(V).revolved(problem.symmetry).stationary
    guess = steady_guess(problem, space, instant, settings) if problem.nonlinear else None
    inputs = Inputs(problem, space, settings.quadrature_degree, guess)
    space, medium, boundary = inputs.space, inputs.medium, inputs.boundary
    with stage("data"):
        anchors, temperatures = boundary.surroundings(instant)
        _check_level(inputs, anchors)
        load = inputs.load(instant)
    told: set[str] = set()
    warn_of(inputs.warnings, told)

    try:
        if guess is None:
            total, count = reduce(comm, [temperatures.sum(), len(temperatures)])
            solved = _solve_linear(inputs, instant, total / count, load, settings)
        else:
            solved = _solve_nonlinear(inputs, instant, guess, load, settings)
    except ConvergenceError as error:
        raise type(error)(f"For the steady state, {error}.") from None
    unknowns, powers, iterations, doubts, terms = solved
    enthalpy = terms.enthalpy[:, 0] if terms and medium.materials else None
    state = Snapshot(space, medium, unknowns.field[:, 0], unknowns.star[:, 0], enthalpy)
    principle = MaximumPrinciple(comm)
    principle.admit_data(inputs)
    doubts = {**inputs.warnings, **doubts, **principle.check(state, "", last=True)}
    warn_of(doubts, told)
    return SlabData(
        space,
        instant.t0,
        instant.t1,
        unknowns,
        inputs.problem,
        medium,
        boundary,
        inputs.readings(instant),
        ({}, {}),
        state,
        flows=powers,
        iterations=iterations,
        warnings=doubts,
        run=Run(instant.t0),
        law_terms=terms,
        points=load.points,
    )


def _solve_linear(
    inputs: Inputs, instant: Span, level: float, load: Load, settings: Settings
) -> Solved:
    with stage("data"):
        data = inputs.boundary.read(instant, level)
        inputs.quadrature.release()
    with stage("local matrices"):
        operator = SlabOperator(inputs.space, inputs.medium, inputs.boundary)
    with closing(System(operator, decide(settings, inputs.space, np.ones(1)))) as system:
        system.assemble(0.0)
        return system.solve(load, data, level)


def _solve_nonlinear(
    inputs: Inputs, instant: Span, guess: Floats, load: Load, settings: Settings
) -> Solved:
    start = inputs.space.zeros()[:, 0]
    start[:, 0] = guess
    with closing(NonlinearSystem(inputs, settings)) as system:
        return system.solve(instant, 0.0, start, np.zeros_like(start), load)


def _check_level(inputs: Inputs, anchors: Ints) -> None:
    """Refuse a body that has no law, and no facet unknown that is tied to a given temperature."""
    space = inputs.space
    mesh = space.mesh
    tied = np.zeros(mesh.num_cells, dtype=bool)
    tied[mesh.facet_cells[space.moments.facets_of(anchors)]] = True
    for cells, _ in inputs.problem.source.laws(mesh):
        tied[cells] = True
    for law in inputs.boundary.nonlinear_terms:
        tied[mesh.facet_cells[law.facets]] |= law.exchanges
    cracks = np.zeros(len(mesh.facets.regions))
    for term in inputs.boundary.terms:
        cracks[term.cracks] = 1
    floating = ~connected_to(mesh, tied, np.flatnonzero(Halo(mesh.facets.layout).share(cracks)))
    count = mesh.comm.allreduce(int(floating.sum()))
    if count == 0:
        return
    body = "the body"
    if count < mesh.num_cells_global:
        point = coordinates(first_row(mesh.comm, mesh.cells.centroids[floating]))
        tags = mesh.marks.cell_tags.describe(np.array(distinct(mesh.comm, mesh.codes[floating])))
        body = (
            f"{count} of {mesh.num_cells_global} cells that do not touch the others or are cut off "
            f"by a crack, such as the one at {point} and with the cell tags: {tags}"
        )
    raise ValueError(
        f"Nothing fixes the level of the temperature in {body}, so there is no unique steady "
        "state. Give each body a DirichletBC, or a RobinBC with a positive coefficient, or a "
        "RadiationBC, or follow it in time with solve."
    )
