"""Problems that depend on the temperature: exactness, orders, the heat, and every way to solve."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from meshes import ALL, WORLD, bent, box, by_position, ends, grid, left, scatter, tags, wavy
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import erf
from solutions import imbalance, orders, overshoots, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature

SCHEMES = ["standard", "enhanced", "tensor"]
KELVIN = {"absolute_zero": 0, "stefan_boltzmann": 1}


def right(x):
    return x[0] > 1 - 1e-9


def halves(cell, n):
    """The unit box, with the tags 1 and 2 on either side of x = 1/2."""
    domain = box(cell, n)
    sides = tags(domain, domain.topology.dim, lambda x: 1 + (x[0] > 0.5))
    return stvem.mesh.from_dolfinx(domain, cell_tags=sides, facet_tags=ends(domain))


def source_for(exact, conductivity, slope, capacity):
    """That of an exact solution, given the laws and the derivative of the conductivity."""

    def source(x, t):
        u = exact(x, t)
        conducted = conductivity(u) * exact.laplacian(x, t, np.eye(exact.dim))
        conducted += slope(u) * (exact.gradient(x, t) ** 2).sum(axis=0)
        return capacity(u) * exact.rate(x, t) - conducted

    return source


def patch_problem(exact):
    """The solution is linear, so its potential and its enthalpy are quadratic."""
    kappa, capacity = lambda u: 2 + u / 2, lambda u: 3 - u / 4
    source = source_for(exact, kappa, lambda u: 0.5, capacity)

    def flux(x, t):
        return kappa(exact(x, t)) * exact.gradient(x, t)[0]

    bcs = [
        stvem.NeumannBC(of_temperature(lambda u, x, t: exact(x, t) ** 3 - u**3 - flux(x, t)), left),
        stvem.RobinBC(5.0, lambda x, t: exact(x, t) + flux(x, t) / 5, right),
    ]
    return stvem.HeatProblem(
        conductivity=of_temperature(kappa),
        capacity=of_temperature([-8, 8], [5, 1]),
        source=of_temperature(lambda u, x, t: source(x, t) + np.exp(exact(x, t)) - np.exp(u)),
        initial=lambda x: exact(x, 0),
        bcs=[*bcs, stvem.DirichletBC(exact)] if exact.dim > 1 else bcs,
    )


@pytest.mark.parametrize(
    ("name", "scheme", "varied", "solver"),
    [
        ("voronoi", "tensor", False, "direct"),
        ("two cells", "standard", True, "direct"),
        ("comb", "enhanced", True, "multigrid"),
        ("labelled quadrilaterals", "tensor", True, "multigrid"),
        ("curved triangles", "standard", False, "direct"),
        ("merged tetrahedra", "tensor", False, "multigrid"),
        ("prisms", "enhanced", False, "direct"),
    ],
)
def test_the_patch_test(name, scheme, varied, solver):
    mesh = ALL[name]()
    exact = polynomial(mesh.dim, 1)
    degree, substeps = (by_position([2, 3], 0), by_position([1, 2, 3], 1)) if varied else (2, 1)
    V = stvem.SlabSpace(mesh, degree, scheme=scheme, substeps=substeps)
    options = {"solver": solver, "petsc_options": {"snes_rtol": 1e-12}}
    solution = stvem.solve(patch_problem(exact), V, [0, 0.3, 0.7], **options)
    points = scatter(mesh.dim)
    np.testing.assert_allclose(solution.eval(points, 0.6), exact(points.T, 0.6), atol=1e-9)
    assert max(slab.newton_steps for slab in solution.slabs) <= 5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_constant_laws_give_the_linear_result_in_one_step(scheme):
    def problem(law):
        return stvem.HeatProblem(
            conductivity={1: law(3.0), 2: law(0.5)},
            capacity={1: 2.0, 2: law(4.0)},
            source={2: law(1.0)},
            initial=lambda x: x[0] * x[1],
            bcs=[stvem.NeumannBC(law(2.0), left), stvem.RobinBC(law(3.0), lambda x, t: t, right)],
        )

    V = stvem.SlabSpace(halves("triangle", 4), 2, scheme=scheme)
    results = []
    for law in (float, lambda value: of_temperature(lambda u: value)):
        u = stvem.solve(problem(law), V, [0, 0.1, 0.3], petsc_options={"snes_ksp_rtol": 1e-12})
        indicator = stvem.estimate(problem(law), u).total
        results.append([*u.eval(scatter(2), 0.25), u.heat(0.2), *u.heat_flow(right), indicator])
        assert [slab.newton_steps for slab in u.slabs] == [1, 1]
    np.testing.assert_allclose(*results, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "degree", "rates", "sizes"),
    [
        ("tensor", 0, (1, 2), (0.16, 3.3e-3)),
        ("tensor", 2, (3, 4), (2.7e-4, 3.8e-6)),
        ("standard", 2, (2, 3), (1.1e-2, 4e-4)),
        ("enhanced", 1, (2, 2), (1.2e-2, 1e-3)),
    ],
)
def test_smooth_problems_keep_their_orders_in_three_steps(scheme, degree, rates, sizes):
    exact = waves(2, 2.0)
    kappa, capacity = lambda u: np.exp(u / 4), lambda u: 2 + np.sin(u / 2)
    problem = replace(
        exact.problem(),
        conductivity=of_temperature(kappa),
        capacity=of_temperature(capacity),
        source=source_for(exact, kappa, lambda u: kappa(u) / 4, capacity),
    )
    errors = []
    for n in (4, 8):
        V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, n * n), degree, scheme=scheme)
        solution = stvem.solve(problem, V, np.linspace(0, 1, n + 1))
        error = stvem.errors(solution, exact, exact.gradient)
        errors.append((error.energy, error.l2))
        assert max(slab.newton_steps for slab in solution.slabs) <= 3
    np.testing.assert_allclose(orders(errors)[0], rates, atol=0.35)
    np.testing.assert_allclose(errors[-1], sizes, rtol=0.2)
    assert 3 < stvem.estimate(problem, solution).total / error.energy < 10


@pytest.mark.parametrize(("time_degree", "size"), [(1, 1e-4), (2, 3e-7)])
def test_radiation_and_a_film_keep_the_order_at_the_knots(time_degree, size):
    """So good a conductor has one temperature."""
    film = of_temperature(lambda u, x, t: 1 + u * t)
    emissivity = of_temperature([0, 2], [0.2, 0.8])
    bcs = [stvem.RobinBC(film, 1.0), stvem.RadiationBC(emissivity, lambda x, t: 1 + t, **KELVIN)]
    problem = stvem.HeatProblem(conductivity=1e11, capacity=6.0, initial=0.5, bcs=bcs)

    def rate(t, u):
        return ((1 + u * t) * (1 - u) + (0.2 + 0.3 * u) * ((1 + t) ** 4 - u**4)) / 3

    exact = solve_ivp(rate, (0, 1), [0.5], rtol=1e-13, atol=1e-13, method="DOP853").y[0, -1]
    V = stvem.SlabSpace(grid(1, 3), 0, scheme="tensor", time_degree=time_degree)
    errors = [
        abs(stvem.solve(problem, V, np.linspace(0, 1, n + 1)).eval([0.5], 1)[0] - exact)
        for n in (6, 12)
    ]
    assert orders(errors)[0] == pytest.approx(2 * time_degree + 1, abs=0.4)
    assert errors[-1] < size


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_source_that_is_linear_in_the_temperature_is_implicit(scheme):
    V = stvem.SlabSpace(grid(1, 4), 2, scheme=scheme)
    problem = stvem.HeatProblem(initial=1.0, source=of_temperature(lambda u: -10 * u))
    ends = [stvem.solve(problem, V, np.linspace(0, 1, n)).eval([0.5], 1)[0] for n in (4, 41)]
    assert abs(ends[0]) < 5e-3 and ends[1] == pytest.approx(np.exp(-10), rel=1e-3)
    stiff = replace(problem, source=of_temperature(lambda u: 1e9 * (3 - u)))
    solution = stvem.solve(stiff, V, [0, 10, 20])
    assert max(slab.newton_steps for slab in solution.slabs) <= 2
    assert abs(solution.eval([0.5], 20)[0] - 3) < 1e-9


def test_the_heat_is_the_enthalpy():
    capacity = of_temperature(lambda u: 1 + (u - 300) / 100)
    problem = stvem.HeatProblem(capacity=capacity, source=150.0, initial=300.0)
    V = stvem.SlabSpace(grid(1, 4), 1)
    solution = stvem.solve(problem, V, [0, 0.5, 1], petsc_options={"snes_rtol": 1e-11})
    assert solution.eval([0.5], 1) == pytest.approx(400, rel=1e-10)
    assert solution.heat(0.5) - solution.heat(0) == pytest.approx(75, rel=1e-13)
    assert solution.heat(0.8) - solution.heat(0) == pytest.approx(120, rel=1e-7)

    melting = stvem.PhaseChange(10, 1, 3)
    problem = stvem.HeatProblem(
        capacity=of_temperature([0, 4], [1, 3]), latent_heat=melting, initial=2.0, source=1.0
    )
    solution = stvem.solve(problem, stvem.SlabSpace(grid(1, 4), 1), [0, 10])
    assert solution.heat(0) == pytest.approx(3 + 5) and solution.eval([0.5], 10) == pytest.approx(4)


def mixed_problem():
    """Laws beside constants, a capacity that varies in space, melting, and every condition."""
    return stvem.HeatProblem(
        conductivity={1: of_temperature([1, 1.2], [1, 2.5]), 2: [[2, 0.5], [0.5, 1]]},
        capacity={1: lambda x: 1 + x[1], 2: of_temperature(lambda u: 1 + u * u)},
        latent_heat={1: stvem.PhaseChange(3, 1, 1.001)},
        source={2: 2.0},
        initial=lambda x: 1.3 - x[0] + 0.1 * x[1],
        bcs=[
            stvem.NeumannBC(of_temperature(lambda u: 6 - u), left),
            stvem.RadiationBC(lambda x: 0.5 + x[1] / 4, 0.5, [left, right], **KELVIN),
            stvem.RobinBC(of_temperature([0, 2], [1, 2]), lambda x, t: 1 + t),
        ],
    )


@pytest.mark.parametrize(
    ("scheme", "solver"), [("tensor", "multigrid"), ("standard", "direct"), ("enhanced", "auto")]
)
def test_the_heat_balances_across_a_phase_change_and_other_meshes(scheme, solver):
    V, W = (stvem.SlabSpace(halves("quadrilateral", n), 1, scheme=scheme) for n in (4, 6))
    solution = stvem.solve(mixed_problem(), [V, V, W, V], [0, 0.05, 0.1, 0.15, 0.2], solver=solver)
    assert imbalance(solution, lambda t0, t1: t1 - t0) < 1e-10
    assert solution.heat(0.2) - solution.heat(0) > 0.6


@pytest.mark.parametrize("tolerance", [None, 0.05])
def test_a_restart_keeps_the_heat_of_a_front(tolerance, folder):
    V = stvem.SlabSpace(halves("quadrilateral", 4), 1, scheme="tensor", time_degree=1)
    times = [0, 0.04, 0.08, 0.12]
    whole = stvem.solve(mixed_problem(), V, times, tolerance=tolerance)
    stvem.io.write_checkpoint(folder / "state.h5", whole.slabs[1])
    for start in (whole.slabs[1], stvem.io.read_checkpoint(folder / "state.h5", V)):
        rest = stvem.solve(mixed_problem(), V, times, start=start, tolerance=tolerance)
        np.testing.assert_allclose(rest.times, whole.times[2:], rtol=1e-12)
        assert rest.heat(start.t1) == pytest.approx(whole.heat(start.t1), rel=1e-12)
        np.testing.assert_allclose(*(u.eval(scatter(2), 0.12) for u in (rest, whole)), atol=1e-8)
    WORLD.barrier()


@pytest.mark.ranks
def test_the_result_does_not_depend_on_the_ranks():
    values = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = bent("triangle", 2, 2, lambda x: x + 0.2 * (x * (1 - x)).prod(1)[:, None], comm)
        sides = tags(domain, 2, lambda x: 1 + (x[0] > 0.55))
        V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, cell_tags=sides), 1, scheme="tensor")
        u = stvem.solve(mixed_problem(), V, [0, 0.05, 0.1])
        values.append([*u.eval(scatter(2), 0.1), u.heat(0.1), *u.heat_flow(left)])
    np.testing.assert_allclose(*values, atol=1e-8)


@pytest.mark.parametrize(
    ("scheme", "solver", "merge"), [("tensor", "multigrid", True), ("standard", "direct", False)]
)
def test_the_temperature_and_the_flow_are_continuous_between_two_laws(scheme, solver, merge):
    first, second = lambda u: 1 + u * u, np.exp
    problem = stvem.HeatProblem(
        conductivity={1: of_temperature(first), 2: of_temperature(second)},
        bcs=[stvem.DirichletBC(2, 1), stvem.DirichletBC(0, 2)],
    )
    mesh = stvem.mesh.agglomerate(halves("triangle", 8), 6, merge_facets=merge)
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 2, scheme=scheme), solver=solver)
    middle = brentq(lambda u: quad(first, u, 2)[0] - quad(second, 0, u)[0], 0, 2, xtol=1e-14)
    assert state.heat_flow(1) == pytest.approx(2 * np.expm1(middle), rel=1e-8)
    assert state.heat_flow() == pytest.approx(0, abs=1e-8)
    assert state.eval([0.5, 0.3]) == pytest.approx(middle, abs=5e-3)


def test_curved_facets_keep_the_order_of_a_steady_state():
    exact = waves(2, 1.0)
    kappa = of_temperature(np.exp)
    source = source_for(exact, np.exp, np.exp, lambda u: 0)
    errors = []
    for n in (4, 8):
        domain = bent("triangle", n, 3, wavy)
        sides = tags(domain, 2, lambda x: 1 + (x[0] > x[1]))
        problem = replace(exact.problem(), conductivity={1: kappa, 2: kappa}, source=source)
        V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, cell_tags=sides), 1, scheme="tensor")
        errors.append(stvem.errors(stvem.solve_steady(problem, V), exact, exact.gradient).l2)
    assert orders(errors)[0] == pytest.approx(3, abs=0.3) and errors[1] < 3e-5


def test_a_steady_state_needs_no_guess_and_follows_one():
    V = stvem.SlabSpace(grid(1, 4), 2, scheme="tensor")
    space = stvem.RadiationBC(0.5, 0.0, right, absolute_zero=0)
    lit = stvem.HeatProblem(conductivity=10.0, bcs=[stvem.NeumannBC(1e3, left), space])
    assert stvem.solve_steady(lit, V).eval([1]) == pytest.approx((2e3 / 5.670374419e-8) ** 0.25)

    bistable = stvem.HeatProblem(source=of_temperature(lambda u: (1 - u) * (u - 2) * (u - 3)))
    for initial, state in ((0.0, 1), (4.0, 3)):
        found = stvem.solve_steady(replace(bistable, initial=initial), V)
        assert found.eval([0.3]) == pytest.approx(state)

    steady = stvem.solve_steady(mixed := replace(lit, capacity=of_temperature(np.sqrt)), V)
    resting = stvem.solve(
        replace(mixed, initial=steady), V, [0, 100], petsc_options={"snes_rtol": 1e-11}
    )
    assert resting.heat(100) == pytest.approx(steady.heat(), rel=1e-10)


@overshoots
@pytest.mark.parametrize(("initial", "wall"), [(0.0, 1.0), (5e-4, -1.0)])
def test_a_body_at_its_melting_point_takes_few_newton_steps_on_a_fine_mesh(initial, wall):
    """The heat is that of Neumann's solution, with the Stefan number 0.1."""
    melting = stvem.PhaseChange(10, 0, 5e-4)
    bcs = [stvem.DirichletBC(wall, left)]
    problem = stvem.HeatProblem(latent_heat=melting, initial=initial, bcs=bcs)
    solution = stvem.solve(problem, stvem.SlabSpace(grid(1, 100), 1, scheme="tensor"), [0, 0.05])
    root = brentq(lambda z: z * np.exp(z * z) * erf(z) - 0.1 / np.sqrt(np.pi), 0, 1)
    heat = 2 * wall * np.sqrt(0.05 / np.pi) / erf(root)
    assert solution.heat_flow().sum() == pytest.approx(heat, rel=0.05)
    assert solution.slabs[0].newton_steps < 50


@pytest.mark.slow
@overshoots
def test_a_front_that_melts_into_a_solid_at_its_melting_point():
    """Neumann's solution, with the Stefan number 0.1. A tolerance does not follow the swings."""
    melting = stvem.PhaseChange(10, 0, 1e-4)
    problem = stvem.HeatProblem(latent_heat=melting, bcs=[stvem.DirichletBC(1, left)])
    V = stvem.SlabSpace(grid(1, 40), 1, scheme="tensor", time_degree=1)
    solution = stvem.solve(problem, V, [0, 1], tolerance=1e-2)
    root = brentq(lambda z: z * np.exp(z * z) * erf(z) - 0.1 / np.sqrt(np.pi), 0, 1)
    x = np.array([0.1, 0.2, 0.3])
    np.testing.assert_allclose(solution.eval(x, 1), 1 - erf(x / 2) / erf(root), atol=1e-2)
    assert solution.heat(1) == pytest.approx(2 / np.sqrt(np.pi) / erf(root), rel=3e-3)
    assert len(solution.slabs) < 120


def test_a_tight_tolerance_starts_from_a_datum_that_the_mesh_does_not_resolve():
    """The first slab then jumps, however short it is."""
    law = of_temperature(np.exp)
    problem = stvem.HeatProblem(capacity=law, initial=lambda x: np.cos(np.pi * x[0]))
    V = stvem.SlabSpace(grid(1, 3), 0, scheme="tensor", time_degree=3)
    chosen = stvem.solve(problem, V, [0, 0.1], tolerance=1e-5)
    fine = stvem.solve(problem, V, 0.1 * np.linspace(0, 1, 30) ** 3)
    np.testing.assert_allclose(*(u.eval([0.1, 0.9], 0.1) for u in (chosen, fine)), atol=1e-5)
    assert len(chosen.slabs) < 60


def test_a_film_that_grows_with_the_temperature_does_not_mislead_the_steps():
    """At the start, a warmer surface would gain more heat."""
    film = stvem.RobinBC(of_temperature(lambda u: 1e6 * (1 + u * u)), 3.0)
    V = stvem.SlabSpace(grid(1, 4), 1, scheme="tensor")
    solution = stvem.solve(stvem.HeatProblem(initial=1.0, bcs=film), V, [0, 1, 9])
    assert solution.eval([0.5], 9) == pytest.approx(3, abs=1e-2)
    assert solution.slabs[0].newton_steps <= 6


def test_a_steep_fall_of_the_conductivity_makes_no_wild_field():
    """Marshak's wave runs into a conductivity of 1e-5. It is at 0.3422 for x = 1/2 and t = 0.3."""
    law = of_temperature(lambda u: u**2.5)
    problem = stvem.HeatProblem(conductivity=law, initial=0.01, bcs=stvem.DirichletBC(1, left))
    V = stvem.SlabSpace(grid(1, 40), 1, scheme="tensor", time_degree=1)
    with pytest.warns(UserWarning, match="The temperature reaches"):
        solution = stvem.solve(problem, V, np.linspace(0, 0.3, 11))
    values = solution.eval(np.linspace(0, 1, 201), 0.3)
    assert np.abs(values - 0.5).max() < 1 and values[100] == pytest.approx(0.342, abs=0.03)


@pytest.mark.parametrize("where", ["source", "inflow", "film"])
def test_a_law_sees_a_pulse_between_its_nodes(where):
    def pulse(t):
        return 100.0 * (0.302 < t < 0.312)

    inputs = {
        "source": {"source": of_temperature(lambda u, x, t: pulse(t) * (2 - u))},
        "inflow": {
            "bcs": stvem.NeumannBC(of_temperature(lambda u, x, t: pulse(t) * (2 - u)), left)
        },
        "film": {"bcs": stvem.RobinBC(of_temperature(lambda u, x, t: pulse(t)), 2.0, left)},
    }
    problem = stvem.HeatProblem(conductivity=1e6, **inputs[where])
    V = stvem.SlabSpace(grid(1, 3), 0, scheme="tensor", time_degree=2)
    exact = 2 - 2 / np.e
    assert stvem.solve(problem, V, [0, 1]).eval([0.5], 1) == pytest.approx(exact, rel=0.25)
    solution = stvem.solve(problem, V, [0, 1], tolerance=1e-3)
    assert solution.eval([0.5], 1) == pytest.approx(exact, abs=1e-3)


def test_a_law_sees_a_spot_between_its_nodes():
    def spot(u, x, t):
        return (1 + 1e-9 * u) * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.41) ** 2) / 0.03**2)

    problem = stvem.HeatProblem(source=of_temperature(spot))
    solution = stvem.solve(problem, stvem.SlabSpace(grid(2, 4), 1, scheme="tensor"), [0, 1])
    assert solution.heat(1) == pytest.approx(np.pi * 0.03**2, rel=3e-3)


def test_laws_are_read_anew_on_each_slab():
    mesh = grid(1, 4)
    capacity = [1.0]
    emissivity = fem.Constant(mesh.background, 0.0)
    problem = stvem.HeatProblem(
        capacity=of_temperature(lambda u: capacity[0]),
        source=1.0,
        initial=1.0,
        bcs=stvem.RadiationBC(emissivity, 0.0, **KELVIN),
    )
    slabs = stvem.march(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"), [0, 1, 2, 2.01])
    assert next(slabs).eval([0.5], 1) == pytest.approx(2)
    capacity[0] = 4.0
    assert next(slabs).eval([0.5], 2) == pytest.approx(2.25)
    emissivity.value = 0.01
    assert next(slabs).heat_flow() == pytest.approx(-2e-4 * 2.25**4, rel=0.03)


def test_adaptivity_meets_its_tolerance():
    exact = waves(1, 5.0)

    def kappa(u):
        return np.exp(u / 2)

    laws = {"conductivity": of_temperature(kappa), "capacity": of_temperature(kappa)}
    source = source_for(exact, kappa, lambda u: kappa(u) / 2, kappa)
    problem = replace(exact.problem(), source=source, **laws)
    u = stvem.solve_adaptive(problem, grid(1, 2), [0, 1], 1, scheme="tensor", tolerance=0.05)
    assert 0.002 < stvem.errors(u, exact, exact.gradient).energy < 0.05

    problem = replace(problem, source=source_for(exact, kappa, lambda u: kappa(u) / 2, lambda u: 0))
    V = stvem.SlabSpace(grid(1, 2), 1, scheme="tensor")
    state = stvem.solve_steady(problem, V, tolerance=1e-3)
    assert state.stopped_by == "tolerance"
    assert 5e-5 < stvem.errors(state, exact, exact.gradient).energy < 1e-3


def test_the_written_flux_has_the_conductivity_at_the_temperature(folder):
    pyvista = pytest.importorskip("pyvista")
    bcs = [stvem.DirichletBC(1, left), stvem.DirichletBC(0, right)]
    problem = stvem.HeatProblem(conductivity=of_temperature([0, 1], [1, 2]), bcs=bcs)
    state = stvem.solve_steady(problem, stvem.SlabSpace(grid(2, 4), 3, scheme="tensor"))
    with stvem.io.VTKWriter(folder / "state.pvd") as writer:
        writer.write(state)
    WORLD.barrier()
    data = pyvista.get_reader(folder / "state.pvd").read().combine()
    np.testing.assert_allclose(data["heat_flux"][:, 0], 1.5, rtol=1e-3)
    WORLD.barrier()


@pytest.mark.serial
@pytest.mark.parametrize("step", [1e-7, 1e-10])
def test_round_off_in_a_narrow_melting_range_is_no_failure(step):
    """The heat of the short slab changes only the last digits of the temperature, if any."""
    melting = stvem.PhaseChange(50.0, 50.0, 50.01)
    problem = stvem.HeatProblem(initial=20.0, source=10.0, latent_heat=melting)
    V = stvem.SlabSpace(grid(1, 2), 1, scheme="tensor")
    u = stvem.solve(problem, V, [0, 3, 7, 7 + step, 8.001, 12])
    assert u.eval([0.3], 12.0).item() == pytest.approx(90)
