"""The gradient is the derivative of the computed numbers: its Taylor remainder has the order 2."""

from dataclasses import replace
from functools import cache, partial

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, at, bent, by_position, halved, left, swirl
from parameters import Parameters

import dolfinx_stvem as stvem
from dolfinx_stvem import Maximum, Mean, Minimum, Power, Probe, of_temperature
from dolfinx_stvem.physics.parameters.inputs import values_of
from dolfinx_stvem.solver.condensed import CondensedSolver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the meshes are far too coarse

KNOTS = [0, 0.1, 0.25]
TIMES = [0.25, 0, 0.07, 0.1]
IN_FULL = {"snes_rtol": 1e-13}
QUANTITIES = [
    Probe((0.3, 0.4)),
    Probe((0.25, 0.5)),
    Mean(cells=2),
    Mean(facets=2),
    Mean(cells=1, facets=5),
    Maximum(),
    Minimum(facets=2),
    Power(1),
    Power(2),
    Power(5, into=1),
]
square = cache(partial(halved, "quadrilateral", 2))


class ByPlace(Parameters):
    """Functions that do not depend on the ranks, so that no change meets a kink of melting."""

    def _random(self, parameter, seed):
        if isinstance(parameter, dolfinx.fem.Constant):
            return super()._random(parameter, seed)
        return np.sin(seed + parameter.function_space.tabulate_dof_coordinates() @ [2, 1, 0]) ** 2


def check_order(solve, parameters, quantities=QUANTITIES, t=TIMES, again=None, step=1e-4):
    """Change all parameters at once. An error of 1e-5 in the gradient would spoil the order."""
    u = solve()
    when = {} if t is None else {"t": t}
    values = u.value(quantities, **when)
    weights = np.cos(np.arange(values.size)).reshape(values.shape)
    slopes = parameters.slopes(stvem.gradient(u, quantities, parameters, weights=weights, **when))
    changes, remainders = parameters.directions(), []
    for h in (step, 2 * step):
        for parameter, change in zip(parameters, changes, strict=True):
            values_of(parameter)[...] += step * change
        rises = (again(u) if again else solve()).value(quantities, **when) - values
        remainders.append(np.vdot(weights, rises) - h * slopes.sum())
    assert remainders[1] / remainders[0] == pytest.approx(4, abs=0.05)


def two_materials(bcs=lambda p: [], **changes):
    """A problem with a parameter in each datum. Each of the changes makes another argument."""
    p = ByPlace(square().background)
    makers = {
        "conductivity": lambda p: {1: p.function(("DG", 0)), 2: p.constant([[3, 1], [1, 2]])},
        "capacity": lambda p: {1: p.constant(2), 2: p.constant(1)},
        "source": lambda p: stvem.of_time([0, 0.2], [1, 4], profile=p.constant(2)),
        "initial": lambda p: p.function(spread=1),
    }
    data = {name: make(p) for name, make in (makers | changes).items()}
    held, film = stvem.DirichletBC(p.function(), 1), stvem.RobinBC(p.constant(2), p.constant(1), 2)
    return stvem.HeatProblem(**data, bcs=[held, film, *bcs(p)]), p


def tensor(mesh=None):
    return stvem.SlabSpace(mesh or square(), 1, scheme="tensor")


def radiation(p):
    return [stvem.RadiationBC(p.constant(0.5), 1.0, 2, absolute_zero=0, stefan_boltzmann=1)]


def film_in_time(p):
    return [stvem.RobinBC(stvem.of_time([0, 0.1], [1, 5], profile=p.constant(1)), 0.0, 2)]


LINEAR = {
    "plain": {},
    "contact and point source": {
        "bcs": lambda p: [
            stvem.Contact(p.constant(4), 5),
            stvem.NeumannBC(p.constant(1), at(1, 1)),
        ],
        "point_sources": lambda p: [stvem.PointSource(p.constant(2), (0.4, 0.7))],
    },
}
NEWTON = {
    "film in time": {"bcs": film_in_time},
    "radiation": {"bcs": radiation, "capacity": lambda p: p.function(("DG", 1))},
    "Kirchhoff": {
        "conductivity": lambda p: {1: of_temperature(np.exp), 2: p.constant(3)},
        "bcs": lambda p: [stvem.Contact(p.constant(4), 5)],
    },
    "local law": {"conductivity": lambda p: of_temperature(lambda u, x, t: 1 + u**2 + x[0])},
    "capacity in time": {"capacity": lambda p: of_temperature(lambda u, x, t: 1 + 3 * u * t)},
    "melting": {"latent_heat": lambda p: stvem.PhaseChange(2.0, 1.4, 1.41)},
}
PHYSICS = LINEAR | NEWTON


@pytest.mark.ranks
@pytest.mark.parametrize("physics", PHYSICS)
def test_a_run(physics):
    problem, parameters = two_materials(**PHYSICS[physics])
    options = IN_FULL if physics in NEWTON else {}
    check_order(partial(stvem.solve, problem, tensor(), KNOTS, petsc_options=options), parameters)


@pytest.mark.slow
@pytest.mark.parametrize("physics", PHYSICS)
def test_the_scheme_of_the_paper_with_substeps_and_two_degrees(physics):
    problem, parameters = two_materials(**PHYSICS[physics])
    V = stvem.SlabSpace(square(), by_position([1, 2], 0), substeps=by_position([1, 2], 1))
    options = IN_FULL if physics in NEWTON else {}
    check_order(partial(stvem.solve, problem, V, KNOTS, petsc_options=options), parameters)


@pytest.mark.parametrize("physics", ["plain", "Kirchhoff"])
def test_a_steady_state(physics):
    problem, parameters = two_materials(**PHYSICS[physics])
    options = IN_FULL if physics in NEWTON else {}
    solve = partial(stvem.solve_steady, problem, tensor(), t=0.1, petsc_options=options)
    check_order(solve, parameters, t=None)


CHOICES = {
    "steps": {"tolerance": 0.5},
    "event": {"events": [stvem.Crossing(Mean(), 1.45)]},
    "multigrid": {"solver": "multigrid", "petsc_options": {"ksp_rtol": 1e-13}},
}


@pytest.mark.parametrize("choice", CHOICES)
def test_the_slabs_of_a_run_are_held_fixed(choice):
    problem, parameters = two_materials(initial=lambda p: 1.0)
    solve = partial(stvem.solve, problem, tensor())
    check_order(
        partial(solve, KNOTS, **CHOICES[choice]), parameters, again=lambda u: solve(u.times)
    )


def test_meshes_that_do_not_match_and_have_other_capacities():
    problem, parameters = two_materials(capacity=lambda p: lambda x: 1 + np.sin(3 * x[0] * x[1]))
    spaces = [tensor(), tensor(halved("triangle", 2))]
    check_order(partial(stvem.solve, problem, spaces, KNOTS), parameters)


@pytest.mark.ranks
def test_curved_meshes_that_do_not_match():
    """The projection that goes the other way would be off by 1e-4."""
    shapes = bent("triangle", 2, 2, swirl), bent("quadrilateral", 3, 2, swirl)
    spaces = [tensor(stvem.mesh.from_dolfinx(shape)) for shape in shapes]
    p = Parameters(shapes[0])
    problem = stvem.HeatProblem(initial=p.function(spread=5), bcs=[stvem.RobinBC(3.0, 0.0)])
    solve, probe = partial(stvem.solve, problem, spaces, KNOTS), Probe((0.4, 0.45))
    p.check(stvem.gradient(solve(), probe, p, t=0.25), lambda: solve().value(probe, 0.25))


def test_an_absolute_tolerance_of_the_solve_does_not_end_the_adjoint():
    mesh = halved("triangle", 6)
    p = Parameters(mesh.background)
    problem = stvem.HeatProblem(
        conductivity=p.constant(2e3), capacity=4e6, source=1e9, bcs=[stvem.DirichletBC(0.0, 1)]
    )
    loose = {"solver": "multigrid", "petsc_options": {"ksp_atol": 1e-2, "ksp_rtol": 0}}
    slopes = [
        stvem.gradient(stvem.solve(problem, tensor(mesh), [0, 1], **o), Probe((0.05, 0.3)), p, t=1)
        for o in ({}, loose)
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-5)


@pytest.mark.slow
def test_an_adaptive_run():
    problem, parameters = two_materials(initial=lambda p: p.constant(1.2))

    def on_the_same_slabs(u):
        assert len({slab.space.mesh for slab in u.slabs}) > 1
        return stvem.solve(problem, [slab.space for slab in u.slabs], u.times)

    solve = partial(stvem.solve_adaptive, problem, square(), [0, 0.25], 1, tolerance=0.3)
    check_order(solve, parameters, again=on_the_same_slabs)


@pytest.mark.slow
def test_a_result_of_simulate():
    """It has merged cells, and its own degrees."""
    mesh = halved("triangle", 8)
    p = Parameters(mesh.background)
    bcs = [stvem.RobinBC(p.constant(20), p.constant(1), 1)]
    problem = stvem.HeatProblem(conductivity=p.constant(1), source=p.function(), bcs=bcs)
    solve = partial(stvem.simulate, problem, mesh, [0, 0.25], accuracy={Probe((0.3, 0.4)): 1e-2})

    def on_the_same_slabs(u):
        return stvem.solve(problem, [slab.space for slab in u.slabs], u.times)

    check_order(solve, p, again=on_the_same_slabs)


def test_a_restart_holds_its_temperature_fixed():
    problem, parameters = two_materials(initial=lambda p: 1.0)
    solve = partial(stvem.solve, problem, tensor(), KNOTS)
    check_order(partial(solve, start=solve().slabs[0]), parameters, t=[0.1, 0.2])


@pytest.mark.parametrize("physics, steady", [("plain", False), ("Kirchhoff", True)])
def test_the_adjoint_goes_on_through_the_result_that_a_run_starts_from(physics, steady):
    problem, parameters = two_materials(**PHYSICS[physics])
    options = {"petsc_options": IN_FULL if physics in NEWTON else {}}
    first = stvem.solve_steady if steady else partial(stvem.solve, times=[0, 0.1])

    def solve():
        later = replace(problem, initial=first(problem, tensor(), **options), source=1.0)
        return stvem.solve(later, tensor(halved("triangle", 2)), [0, 0.25], **options)

    check_order(solve, parameters)


def test_a_mean_on_facets_whose_unknowns_are_not_the_temperature():
    """Within a material with Kirchhoff's potential, it takes the traces of the cells."""
    problem, parameters = two_materials(conductivity=lambda p: of_temperature(np.exp))
    solve = partial(stvem.solve, problem, tensor(), [0, 0.1], petsc_options=IN_FULL)
    check_order(solve, parameters, [Mean(facets=5)], t=0.07)


def test_the_limit_of_the_temperature_ahead_of_a_steep_front():
    mesh = halved("interval", 6)
    p = Parameters(mesh.background)
    problem = stvem.HeatProblem(
        conductivity=of_temperature(lambda u: 1e-3 + u**4),
        initial=p.constant(0.05),
        bcs=[stvem.DirichletBC(p.constant(1), 1)],
    )
    solve = partial(stvem.solve, problem, tensor(mesh), [0, 0.1], petsc_options=IN_FULL)
    check_order(solve, p, [Probe([x]) for x in np.linspace(0.02, 0.6, 12)], t=0.1)


def test_round_off_on_very_thin_cells_is_corrected():
    """Without corrections, the gradient is off by 3e-3."""
    corners = [[0, 0], [1, 1e-6]]
    foil = dolfinx.mesh.create_rectangle(
        WORLD, corners, [4, 3], dolfinx.mesh.CellType.quadrilateral
    )
    p = Parameters(foil)
    bcs = [stvem.RobinBC(p.constant(2), 0.0, left)]
    problem = stvem.HeatProblem(conductivity=p.constant(2), source=p.constant(1), bcs=bcs)
    solve = partial(stvem.solve, problem, tensor(stvem.mesh.from_dolfinx(foil)), KNOTS)
    check_order(solve, p, [Mean()], step=1e-3)


def test_one_solve_for_each_slab_and_one_matrix_for_each_step(monkeypatch):
    """The slabs after the last time take none."""
    problem, parameters = two_materials()
    u = stvem.solve(problem, tensor(), [0, 1, 2, 3, 5, 7, 10])
    calls = []

    def count(name):
        method = getattr(CondensedSolver, name)

        def counted(*arguments, **options):
            calls.append(name)
            return method(*arguments, **options)

        monkeypatch.setattr(CondensedSolver, name, counted)

    count("solve"), count("assemble")
    stvem.gradient(u, QUANTITIES, parameters, t=[1, 6.5])
    assert (calls.count("solve"), calls.count("assemble")) == (5, 2)
