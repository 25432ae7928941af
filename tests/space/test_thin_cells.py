"""Stretched cells and anisotropic materials: the tensor scheme is right, and the others warn."""

import warnings

import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, scatter
from solutions import imbalance

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap

#: The cells across the plate.
KINDS = {
    "quadrilateral": 10,
    "triangle": 10,
    "voronoi": 10,
    "hexahedron": 4,
    "tetrahedron": 4,
    "voronoi 3d": 4,
}
FACES = [lambda x: x[1] < 1e-9, lambda x: x[1] > 1 - 1e-9]


def plate(kind, stretch):
    """The unit box, stretched in all directions but y."""
    n = KINDS[kind]
    labels = None
    if kind.startswith("voronoi"):
        dim = 2 + kind.endswith("3d")
        cells = stvem.mesh.create_voronoi(WORLD, n**dim, dim=dim)
        background, numbers = cells.background, unwrap(cells).marks.labels.astype(np.int32)
        labels = dolfinx.mesh.meshtags(background, dim, np.arange(len(numbers)), numbers)
    else:
        background = box(kind, n)
    background.geometry.x[:, [0, 2]] *= stretch
    return stvem.mesh.from_dolfinx(background, labels=labels)


def heated_near_a_face(conductivity=1.0):
    """A problem whose steady solution varies across the plate, and that solution."""

    def u(x):
        return (1 - x[1] + x[1] * np.exp(-5) - np.exp(-5 * x[1])) / 25

    problem = stvem.HeatProblem(
        conductivity=conductivity,
        source=lambda x, t: np.exp(-5 * x[1]),
        bcs=[stvem.DirichletBC(0, FACES)],
    )
    return problem, u


def steady_error(mesh, degree, conductivity=1.0):
    """The root of the mean square."""
    problem, u = heated_near_a_face(conductivity=conductivity)
    state = stvem.solve_steady(problem, stvem.SlabSpace(mesh, degree, scheme="tensor"))
    return stvem.errors(state, u, 0.0).l2 / np.sqrt(WORLD.allreduce(mesh.volumes.sum()))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_the_error_does_not_grow_with_stretch_or_anisotropy(kind, degree):
    round_cells = plate(kind, 1)
    error = steady_error(round_cells, degree)
    assert error < 0.5 / (2 * KINDS[kind]) ** (degree + 2)
    for stretch in (2, 3, 10, 1e3, 1e6):
        assert steady_error(plate(kind, stretch), degree) < 3 * error
    # With 1e6, Voronoi polyhedra would be needles that do not line up.
    for along in (1e-6,) if kind == "voronoi 3d" else (1e-6, 1e6):
        conductivity = np.diag([along, 1, along][: round_cells.dim])
        assert steady_error(round_cells, degree, conductivity) < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_no_mode_outlives_the_slowest_true_one(kind, degree):
    """Rough data excite all modes. A false one would remain when the true ones have gone."""
    mesh = plate(kind, 1e6)
    problem = stvem.HeatProblem(
        initial=lambda x: 1 + 3 * np.sin(4e-5 * x[0] + 3e-5 * x[2] + 30 * x[1]),
        bcs=[stvem.DirichletBC(0, FACES)],
    )
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=2)
    solution = stvem.solve(problem, V, np.linspace(0, 1.5, 16))
    earlier, later = (stvem.errors(solution.slabs[i], 0.0, 0.0).l2 for i in (9, 14))
    assert np.log(earlier / later) / 0.5 == pytest.approx(np.pi**2, rel=0.06)
    assert imbalance(solution, lambda t0, t1: 0) < 1e-10


@pytest.mark.parametrize("stretch", [5, 1e6])
@pytest.mark.parametrize("kind", ["quadrilateral", "voronoi", "tetrahedron"])
def test_multigrid_agrees_with_the_direct_solver(kind, stretch):
    mesh = plate(kind, stretch)
    V = stvem.SlabSpace(mesh, 1, scheme="tensor")
    points = scatter(3) * [stretch, 1, stretch]
    direct, multigrid = (
        stvem.solve(heated_near_a_face()[0], V, [0, 1], solver=name)
        for name in ("direct", "multigrid")
    )
    assert multigrid.slabs[0].iterations < 100
    np.testing.assert_allclose(multigrid.eval(points, 1), direct.eval(points, 1), rtol=0, atol=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_coating_on_round_cells(solver):
    """Some ranks may have no thin cells, and only the facets around them gain unknowns."""
    background = box("quadrilateral", 12)
    y = background.geometry.x[:, 1]
    y[:] = np.interp(y, [0, 1 / 6, 1], [0, 1e-4, 1])
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(background), 1, scheme="tensor", time_degree=0)
    problem, u = heated_near_a_face()
    state = stvem.solve_steady(problem, V, solver=solver)
    assert state.num_dofs == V.num_dofs + 3 * 12 + 2 * 13
    assert stvem.errors(state, u, 0.0).l2 < 1e-5


def test_a_checkpoint_on_thin_cells(folder):
    pytest.importorskip("h5py")
    V = stvem.SlabSpace(plate("triangle", 100), 1, scheme="tensor")
    problem, points = heated_near_a_face()[0], scatter(2) * [100, 1]
    whole = stvem.solve(problem, V, [0, 0.1, 0.2])
    stvem.io.write_checkpoint(folder / "state.h5", whole.slabs[0])
    start = stvem.io.read_checkpoint(folder / "state.h5", V)
    resumed = stvem.solve(problem, V, [0.1, 0.2], start=start)
    np.testing.assert_allclose(resumed.eval(points, 0.2), whole.eval(points, 0.2), atol=1e-13)
    WORLD.barrier()


@pytest.mark.parametrize("scheme", ["standard", "enhanced"])
@pytest.mark.parametrize(("stretch", "along"), [(30, 1), (1, 1e-3)])
def test_the_older_schemes_warn_once(stretch, along, scheme):
    problem, _ = heated_near_a_face(conductivity=np.diag([along, 1]))
    mesh = plate("quadrilateral", stretch)
    V, W = (stvem.SlabSpace(mesh, degree, scheme=scheme) for degree in (1, 2))
    for run in (
        lambda: stvem.solve(problem, [V, W, V], [0, 1, 2, 3]),
        lambda: stvem.solve_steady(problem, V),
        lambda: stvem.solve_adaptive(problem, mesh, [0, 1], 1, scheme=scheme, max_dofs=1500),
    ):
        with pytest.warns(
            UserWarning, match=rf'(\d+) of \1 .* {scheme} .* scheme="tensor"'
        ) as caught:
            warnings.filterwarnings("ignore", "The temperature reaches")
            run()
        assert len(caught) == 1


@pytest.mark.serial
def test_thin_cells_hide_no_overshoot():
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)])
    with (
        pytest.warns(UserWarning, match="too thin"),
        pytest.warns(UserWarning, match="The temperature reaches"),
    ):
        stvem.solve(problem, stvem.SlabSpace(plate("quadrilateral", 30), 1), [0, 1e-4])


def test_the_conductivity_can_make_thin_cells_round():
    problem, u = heated_near_a_face(conductivity=np.diag([1e6, 1]))
    with warnings.catch_warnings(action="error"):
        state = stvem.solve_steady(problem, stvem.SlabSpace(plate("quadrilateral", 1e3), 2))
    assert stvem.errors(state, u, 0.0).l2 < 1e-4 * np.sqrt(1e3)


@pytest.mark.parametrize("name", ALL)
def test_ordinary_meshes_cause_no_warning(name):
    with warnings.catch_warnings(action="error", category=UserWarning):
        solution = stvem.solve(stvem.HeatProblem(source=1), stvem.SlabSpace(ALL[name](), 1), [0, 1])
    assert solution.heat(1) == pytest.approx(1)
