"""Steady states, with every scheme."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from meshes import ALL, WORLD, by_position, grid, scatter
from solutions import Product, orders, polynomial, waves

import dolfinx_stvem as stvem

#: For each scheme, the degree whose field is quadratic.
QUADRATIC = {"standard": 2, "enhanced": 1, "tensor": 1}
SCHEMES = pytest.mark.parametrize("scheme", QUADRATIC)

#: A wall of resistance 1/2 lies between 10 degrees and air behind a resistance of 1/3.
WALL = stvem.HeatProblem(
    conductivity=2, capacity=5, bcs=[stvem.DirichletBC(10, "left"), stvem.RobinBC(3, 0, "right")]
)


def space(mesh, scheme="tensor", **options):
    return stvem.SlabSpace(mesh, QUADRATIC[scheme], scheme=scheme, **options)


@SCHEMES
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_wall(solver, scheme):
    state = stvem.solve_steady(WALL, space(ALL["voronoi"](), scheme), solver=solver)
    points = scatter(2)
    np.testing.assert_allclose(state.eval(points), 10 - 6 * points[:, 0], atol=1e-7)
    np.testing.assert_allclose(state.eval_gradient(points), [[-6, 0]] * len(points), atol=1e-6)
    assert state.heat() == pytest.approx(35)
    assert state.heat_flow("left") == pytest.approx(12)
    assert state.heat_flow() == pytest.approx(0, abs=1e-11)
    assert state.eval(points, bounds=(None, 9)).max() <= 9
    function = state.to_function()
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(function.x.array, 10 - 6 * x, atol=1e-7)


@pytest.mark.parametrize("scheme", QUADRATIC if WORLD.size == 1 else ["tensor"])
@pytest.mark.parametrize("name", ALL)
def test_patch(name, scheme):
    """The data are read at the given time, and substeps play no part."""
    mesh = ALL[name]()
    u, tensor = polynomial(mesh.dim, 2), np.eye(mesh.dim) + 0.3
    problem = stvem.HeatProblem(
        conductivity=tensor,
        source=lambda x, t: -u.laplacian(x, t, tensor),
        bcs=u.mixed_conditions(tensor, lambda x: 2.0),
    )
    V = space(mesh, scheme, substeps=by_position([1, 2], 0))
    state = stvem.solve_steady(problem, V, t=0.7)
    error = stvem.errors(state, u, u.gradient)
    assert max(error.energy, error.l2, error.newton, error.jump) < 1e-10
    assert stvem.errors(state, lambda x: u(x, 0), 0.0).l2 > 1e-3
    assert stvem.estimate(problem, state).total < 1e-9


@SCHEMES
def test_orders_and_the_estimate(scheme):
    u, errors, ratios = Product(waves(2), 0), [], []
    for n in (16, 32):
        state = stvem.solve_steady(u.problem(), space(grid(2, n), scheme))
        error = stvem.errors(state, u, u.gradient)
        errors.append([error.energy, error.l2])
        ratios.append(stvem.estimate(u.problem(), state).total / error.energy)
    energy, l2 = orders(errors)[0]
    assert energy == pytest.approx(2, abs=0.15)
    assert l2 == pytest.approx(3, abs=0.7 if scheme == "standard" else 0.2)
    assert errors[1][0] < 5e-3
    assert 1 < ratios[0] < 10 and ratios[1] == pytest.approx(ratios[0], rel=0.2)


def test_a_run_that_starts_from_the_steady_state_stays_there():
    problem = replace(WALL, source=lambda x, t: np.sin(5 * x[0] + 3 * x[1]))
    V, points = space(ALL["voronoi"]()), scatter(2)
    state = stvem.solve_steady(problem, V)
    solution = stvem.solve(replace(problem, initial=state), V, [0, 0.01, 1])
    for t in (0, 0.01, 1):
        np.testing.assert_allclose(solution.eval(points, t), state.eval(points), atol=1e-10)
    assert solution.heat_flow("left")[1] == pytest.approx(0.99 * state.heat_flow("left"))


def test_it_serves_as_initial_on_another_mesh_and_scheme():
    state = stvem.solve_steady(WALL, space(ALL["voronoi"]()))
    problem = stvem.HeatProblem(capacity=2, initial=state)
    solution = stvem.solve(problem, stvem.SlabSpace(grid(2, 3), 1), [0, 1])
    np.testing.assert_allclose(solution.eval([[0.25, 0.1]], 0), 8.5)
    assert solution.heat(1) == pytest.approx(14)
    with pytest.raises(ValueError, match="same dimension"):
        stvem.solve(problem, stvem.SlabSpace(grid(1, 3), 1), [0, 1])
    with pytest.raises(TypeError, match="initial"):
        stvem.solve(problem, space(grid(2, 3)), [0, 1], start=state)


def test_it_is_written_and_drawn(folder):
    pyvista = pytest.importorskip("pyvista")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    state = stvem.solve_steady(WALL, space(ALL["voronoi"]()), t=3)
    indicators = stvem.estimate(WALL, state)
    stvem.io.VTKWriter(folder / "wall.pvd").write(state, indicators=indicators)
    stvem.plot.solution(state, path=folder / "wall.png")
    stvem.plot.indicators(indicators, path=folder / "indicators.png")
    if WORLD.rank == 0:
        reader = pyvista.get_reader(folder / "wall.pvd")
        cells = reader.read().combine()
        assert reader.time_values == [3]
        np.testing.assert_allclose(cells["temperature"], 10 - 6 * cells.points[:, 0], atol=1e-5)
        assert pyplot.imread(folder / "wall.png").std() > 0.02
        pyplot.close("all")
    WORLD.barrier()


@SCHEMES
@pytest.mark.parametrize("bcs", [[], [stvem.NeumannBC(1)], [stvem.RobinBC(0, 20)]])
def test_a_body_without_a_level_is_refused(bcs, scheme):
    with pytest.raises(ValueError, match=r"Nothing fixes the level .* the body.*DirichletBC"):
        stvem.solve_steady(stvem.HeatProblem(bcs=bcs), space(grid(2, 3), scheme))


def test_each_of_several_bodies_needs_a_level():
    points = [0, 1, 2, 3, 5, 6, 7, 8]
    cells = [[0, 1], [1, 2], [2, 3], [4, 5], [5, 6], [6, 7]]
    V = space(stvem.mesh.create_polytopal(WORLD, points, cells, cell_tags=[1, 1, 1, 7, 7, 7]))
    held = stvem.DirichletBC(1, lambda x: x[0] < 0.5)
    with pytest.raises(ValueError, match=r"3 of 6 cells .* cell tags: 7"):
        stvem.solve_steady(stvem.HeatProblem(bcs=[held]), V)
    cooled = stvem.RobinBC(2, 4, lambda x: x[0] > 7.5)
    state = stvem.solve_steady(stvem.HeatProblem(bcs=[held, cooled]), V)
    np.testing.assert_allclose(state.eval([[2.5], [5.5]]), [1, 4])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"t": np.nan}, ValueError, "finite"),
        ({"t": [0, 1]}, ValueError, "one finite number"),
        ({"solver": "lu"}, ValueError, "'multigrid'"),
        ({"petsc_options": {"ksp_tpye": "cg"}}, ValueError, "ksp_tpye"),
        ({"petsc_options": {"pc_type": "none", "ksp_max_it": 1}}, stvem.ConvergenceError, "steady"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        stvem.solve_steady(WALL, space(ALL["voronoi"]()), **options)


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("name", ["two cells", "voronoi", "prisms"])
def test_same_state_on_any_ranks(name):
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        mesh = ALL[name](comm)
        problem = waves(mesh.dim).problem()
        state = stvem.solve_steady(problem, space(mesh))
        total = stvem.estimate(problem, state).total
        found.append([*state.eval(scatter(mesh.dim)), state.heat_flow(), state.num_dofs, total])
    np.testing.assert_allclose(*found, rtol=1e-10, atol=1e-10)
