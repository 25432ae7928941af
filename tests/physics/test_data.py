"""The forms that data can take, and what is refused."""

import dataclasses

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, box, grid, labelled, scatter, tags
from solutions import imbalance

import dolfinx_stvem as stvem
from dolfinx_stvem.quadrature import rules as quadrature

TIMES, POINTS = [0, 0.5, 1], scatter(2)


def tutorial(x, t):
    return 1 + x[0] ** 2 + 3 * x[1] ** 2 + 1.2 * t


def run(mesh=None, degree=2, **physics):
    return stvem.solve(
        stvem.HeatProblem(**physics), stvem.SlabSpace(mesh or grid(2, 2), degree), TIMES
    )


def assert_tutorial(solution):
    np.testing.assert_allclose(solution.eval(POINTS, 0.8), tutorial(POINTS.T, 0.8), atol=1e-11)


def two_materials():
    background = box("triangle", 4)
    cells = tags(background, 2, lambda x: 1 + (x[0] > 0.5))
    facets = tags(background, 1, lambda x: 1 * np.isclose(x[0], 0) + 2 * np.isclose(x[0], 1))
    return stvem.mesh.from_dolfinx(background, cell_tags=cells, facet_tags=facets)


def test_the_dolfinx_tutorial_is_exact_at_degree_two():
    mesh = stvem.mesh.from_dolfinx(box("triangle", 5))
    bcs = [stvem.DirichletBC(tutorial)]
    assert_tutorial(run(mesh, source=1.2 - 2 - 6, initial=lambda x: tutorial(x, 0), bcs=bcs))


@pytest.mark.parametrize("host", ["background", "other"])
def test_functions_and_ufl_as_data(host):
    mesh = labelled("quadrilateral", 5)
    domain = mesh.background if host == "background" else box("triangle", 3)
    start = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    start.interpolate(lambda x: tutorial(x, 0))
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[:] = 2
    t, film = fem.Constant(domain, 7.0), fem.Constant(domain, 3.0)
    u = start + 1.2 * t
    flux = ufl.dot(kappa * ufl.grad(u), ufl.FacetNormal(domain))
    solution = run(
        mesh,
        conductivity=kappa,
        source=stvem.from_ufl(
            1.2 - 2 * ufl.div(ufl.grad(tutorial(ufl.SpatialCoordinate(domain), t)))
        ),
        initial=start,
        bcs=[
            stvem.NeumannBC(stvem.from_ufl(flux, time=t), lambda x: np.isclose(x[0], 1)),
            stvem.RobinBC(
                film, stvem.from_ufl(u + flux / film, time=t), lambda x: np.isclose(x[1], 1)
            ),
            stvem.DirichletBC(stvem.from_ufl(u, time=t)),
        ],
    )
    assert_tutorial(solution)
    assert t.value == 7


def test_ufl_operators_agree_with_numpy():
    mesh = grid(2, 3)
    x, t = ufl.SpatialCoordinate(mesh.background), fem.Constant(mesh.background, 0.0)
    step = ufl.conditional(ufl.And(x[0] < 0.5, ufl.Not(t > 0.7)), ufl.exp(x[1]), ufl.sqrt(x[0]))
    source = step + ufl.max_value(ufl.sin(t), abs(x[0] - 1) ** 1.5) + ufl.inner(x, x)
    tensor = ufl.Identity(2) + ufl.outer(x, x)

    def plain(x, t):
        step = np.where((x[0] < 0.5) & (t <= 0.7), np.exp(x[1]), np.sqrt(x[0]))
        return step + np.maximum(np.sin(t), abs(x[0] - 1) ** 1.5) + (x * x).sum(axis=0)

    symbolic = run(mesh, source=stvem.from_ufl(source, time=t), conductivity=stvem.from_ufl(tensor))
    numeric = run(
        mesh, source=plain, conductivity=lambda x: np.eye(2)[..., None] + x[:2, None] * x[:2]
    )
    np.testing.assert_allclose(symbolic.eval(POINTS, 1), numeric.eval(POINTS, 1), rtol=1e-11)


def test_functions_are_read_anew_on_each_slab():
    mesh = grid(2, 3)
    heating, capacity = (
        fem.Function(fem.functionspace(mesh.background, ("DG", 0))) for _ in range(2)
    )
    heating.x.array[:], capacity.x.array[:] = 1, 1
    inflow = fem.Constant(mesh.background, 0.0)
    problem = stvem.HeatProblem(source=heating, capacity=capacity, bcs=[stvem.NeumannBC(inflow)])
    temperatures, flows = [], []
    for slab in stvem.march(problem, stvem.SlabSpace(mesh, 1), range(5)):
        temperatures.append(slab.eval(POINTS[:1], slab.t1)[0])
        flows.append(slab.heat_flow())
        heating.x.array[:] = 6
        capacity.x.array[:] = slab.t1
        inflow.value = float(slab.t1 == 3)
    np.testing.assert_allclose(temperatures[:3], [1, 7, 10])
    np.testing.assert_allclose(flows, [0, 0, 0, 4])


def test_materials_in_series_and_flows_by_tag():
    problem = stvem.HeatProblem(
        conductivity={1: 1.0, 2: lambda x: 3.0, 9: 5.0},
        capacity={1: 2.0, 2: 0.5},
        bcs=[stvem.DirichletBC(10, 1), stvem.RobinBC(3, 0, [2])],
    )
    solution = stvem.solve(problem, stvem.SlabSpace(two_materials(), 1), 1e5 * np.arange(4))
    flux = 10 / (0.5 / 1 + 0.5 / 3 + 1 / 3)
    assert solution.eval([0.5, 0.3], 3e5) == pytest.approx(10 - flux / 2)
    assert solution.heat_flow(1)[-1] == pytest.approx(1e5 * flux)
    assert solution.heat_flow(2)[-1] == pytest.approx(-1e5 * flux)
    assert not solution.heat_flow(lambda x: np.isclose(x[1], 0)).any()


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("scheme", ["standard", "enhanced"])
def test_heat_balances_on_every_slab(scheme, solver):
    problem = stvem.HeatProblem(
        conductivity={1: 1.0, 2: [[30, 4], [4, 10]]},
        capacity=lambda x: 2 + np.sin(5 * x[0]),
        source={2: lambda x, t: 4 * t},
        initial=lambda x: np.cos(4 * x[1]),
        bcs=[
            stvem.DirichletBC(lambda x, t: np.sin(t + x[1]), 1),
            stvem.RobinBC(lambda x: 1 + x[1], 3, 2),
            stvem.NeumannBC(lambda x, t: x[0] - t),
        ],
    )
    V = stvem.SlabSpace(two_materials(), 2, scheme=scheme)
    solution = stvem.solve(problem, V, [0, 0.1, 0.2, 1], solver=solver)
    assert imbalance(solution, lambda t0, t1: t1**2 - t0**2) < 1e-10


def test_a_source_that_is_unbounded_at_the_start_is_never_evaluated_there():
    problem = stvem.HeatProblem(source=lambda x, t: 0.55 * (t - 2) ** -0.45)
    solution = stvem.solve(problem, stvem.SlabSpace(grid(1, 2), 2), [2, 3])
    assert solution.heat(3) == pytest.approx(1, rel=1e-4)


def left(x):
    return np.isclose(x[0], 0)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("physics", "error", "message"),
    [
        ({"conductivity": 0}, ValueError, "conductivity must be positive"),
        ({"capacity": -1}, ValueError, "capacity must be positive"),
        ({"capacity": lambda x: x[0] - 0.1}, ValueError, "capacity must be positive.*at x"),
        ({"conductivity": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"conductivity": [[1, 0.1], [0, 1]]}, ValueError, "symmetric"),
        ({"conductivity": np.eye(3)}, ValueError, r"\(2, 2\)"),
        ({"conductivity": {1: 1}}, ValueError, "no value for the cells whose tags are: 2"),
        ({"source": {"hot": 1}}, ValueError, "'hot', which no cell has.*1, 2"),
        ({"source": np.nan}, ValueError, "source must be finite"),
        ({"source": lambda x, t: np.where(x[0] > 0.9, np.inf, 0)}, ValueError, "finite.*t ="),
        ({"source": lambda x, t: x}, ValueError, "source has values of shape"),
        ({"source": lambda x, t: None}, TypeError, "real numbers"),
        ({"source": lambda x: 1}, TypeError, r"f\(x, t\)"),
        ({"source": 1j}, TypeError, "real numbers"),
        ({"initial": [1, 2]}, ValueError, "not an array"),
        ({"conductivty": 1}, TypeError, "conductivty"),
        ({"bcs": [0]}, TypeError, "DirichletBC"),
        ({"bcs": [stvem.DirichletBC(0, 5)]}, ValueError, "5 selects no.*are: 1, 2"),
        ({"bcs": [stvem.DirichletBC(0, lambda x: x[0] > 2)]}, ValueError, "selects no"),
        ({"bcs": [stvem.DirichletBC(0, lambda x: x[0])]}, ValueError, "boolean"),
        ({"bcs": [stvem.DirichletBC(0, 1), stvem.NeumannBC(1, left)]}, ValueError, "both claim"),
        ({"bcs": [stvem.DirichletBC(0), stvem.NeumannBC(1)]}, ValueError, "both claim"),
        (
            {"bcs": [stvem.DirichletBC(0, lambda x: True), stvem.NeumannBC(1)]},
            ValueError,
            "selects no",
        ),
        ({"bcs": [stvem.RobinBC(lambda x: -x[0], 0)]}, ValueError, "zero or positive"),
    ],
)
def test_bad_physics_is_refused_on_every_rank(physics, error, message):
    with pytest.raises(error, match=message):
        run(two_materials(), **physics)


def test_misplaced_dolfinx_objects_are_refused():
    mesh = grid(2, 2)
    x, t = ufl.SpatialCoordinate(mesh.background), fem.Constant(mesh.background, 0.0)
    half = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [2, 2])
    with pytest.raises(TypeError, match="from_ufl"):
        run(mesh, source=x[0])
    with pytest.raises(ValueError, match="cannot depend on time"):
        run(mesh, capacity=stvem.from_ufl(1 + t, time=t))
    with pytest.raises(ValueError, match="does not cover"):
        run(mesh, initial=fem.Function(fem.functionspace(half, ("DG", 0))))
    with pytest.raises(ValueError, match="boundary data only"):
        run(mesh, initial=stvem.from_ufl(ufl.FacetNormal(mesh.background)[0]))


def test_a_problem_is_immutable():
    tensor = np.eye(2)
    problem = stvem.HeatProblem(conductivity=tensor, source=1)
    tensor[:] = -1
    with pytest.raises(AttributeError):
        problem.source = 2
    V = stvem.SlabSpace(grid(2, 2), 1)
    assert stvem.solve(problem, V, TIMES).heat(1) == pytest.approx(1)
    assert stvem.solve(dataclasses.replace(problem, conductivity=1, source=2), V, TIMES).heat(
        1
    ) == pytest.approx(2)


def test_data_may_be_integrated_in_portions(monkeypatch):
    """A portion has one or two cells here, or none."""
    monkeypatch.setattr(quadrature, "_PORTION", 1)
    bcs = [stvem.DirichletBC(tutorial)]
    solution = run(grid(2, 3), source=lambda x, t: -6.8, initial=lambda x: tutorial(x, 0), bcs=bcs)
    assert_tutorial(solution)
    assert stvem.errors(solution, tutorial, lambda x, t: [2 * x[0], 6 * x[1]]).energy < 1e-11
