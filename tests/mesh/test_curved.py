"""Cells of second and higher order stay curved."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, bent, refiner, scatter, tags, wavy
from round_parts import ball
from solutions import imbalance, overshoots, polynomial, relative_errors

import dolfinx_stvem as stvem

SPACES = [("standard", 2), ("enhanced", 2), ("tensor", 1)]
CELLS = [
    ("interval", 3),
    ("triangle", 2),
    ("triangle", 4),
    ("quadrilateral", 3),
    ("tetrahedron", 2),
    ("hexahedron", 2),
]


def integral(integrand, domain, kind="dx"):
    measure = ufl.Measure(kind, domain, metadata={"quadrature_degree": 14})
    return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * measure)))


def exactly(mesh, degree=2):
    """A polynomial, and its solution."""
    u = polynomial(mesh.dim, degree)
    return u, stvem.solve(u.problem(), stvem.SlabSpace(mesh, degree), [0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
@pytest.mark.parametrize(("cell", "order"), CELLS)
def test_measures_agree_with_dolfinx(cell, order, variant):
    domain = bent(cell, 2, order, wavy, variant=basix.LagrangeVariant[variant])
    mesh = stvem.mesh.from_dolfinx(domain)
    assert mesh.background is domain
    assert WORLD.allreduce(mesh.volumes.sum()) == pytest.approx(integral(1, domain), rel=1e-13)
    moment = integral(ufl.SpatialCoordinate(domain)[0], domain)
    assert WORLD.allreduce(mesh.volumes @ mesh.centroids[:, 0]) == pytest.approx(moment, rel=1e-13)
    heated = stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0)])
    slab = next(stvem.march(heated, stvem.SlabSpace(mesh, 1), [0, 1]))
    area = 2 if cell == "interval" else integral(1, domain, "ds")
    assert slab.heat(1) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize(("scheme", "degree"), SPACES)
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    ("cell", "order"), [("triangle", 3), ("quadrilateral", 2), ("tetrahedron", 2)]
)
def test_patch_and_balance_with_all_conditions_on_curved_walls(cell, order, size, scheme, degree):
    """The flux is given through the normal of DOLFINx."""
    domain = bent(cell, 2, order, wavy)
    dim = domain.topology.dim
    sides = tags(domain, dim - 1, lambda x: (x[0] < 0.1) + 2 * (x[0] > 0.9))
    mesh = stvem.mesh.agglomerate(domain, size, facet_tags=sides, merge_facets=size > 1)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    root = 0.3 + x[0] - 0.6 * x[1] + 0.4 * x[dim - 1] + 0.5 * t
    grad = ufl.grad(root**2)
    flux = ufl.dot(grad, ufl.FacetNormal(domain))
    u, gradient, source, inflow, ambient = (
        stvem.from_ufl(datum, time=t)
        for datum in (root**2, grad, root - ufl.div(grad), flux, root**2 + flux / 2)
    )
    bcs = [stvem.NeumannBC(inflow, 1), stvem.RobinBC(2.0, ambient, 2), stvem.DirichletBC(u)]
    problem = stvem.HeatProblem(source=source, initial=u, bcs=bcs)
    V = stvem.SlabSpace(mesh, degree, scheme=scheme)
    error = stvem.errors(stvem.solve(problem, V, [0, 0.3, 1]), u, gradient)
    assert max(error.l2, error.energy) < 1e-10

    rough = stvem.HeatProblem(source=5.0, initial=lambda x: np.exp(3 * x[0]), bcs=bcs)
    heating = 5 * WORLD.allreduce(mesh.volumes.sum())
    assert imbalance(stvem.solve(rough, V, [0, 0.1]), lambda t0, t1: heating * (t1 - t0)) < 1e-12


def errors_in_a_ball(dim, size, order, scheme, degree):
    """The data on the true sphere give 1 - r⁴, times a linear factor."""
    mesh = stvem.mesh.from_dolfinx(ball(dim, size, order))

    def squares(x):
        return (x**2).sum(axis=0)

    problem = stvem.HeatProblem(
        source=lambda x, t: 1 - squares(x) ** 2 + t * 4 * (dim + 2) * squares(x),
        bcs=[stvem.DirichletBC(0.0)],
    )
    V = stvem.SlabSpace(mesh, degree, scheme=scheme)
    solution = stvem.solve(problem, V, np.linspace(0, 0.1, round(0.4 / size) + 1))
    error = stvem.errors(
        solution, lambda x, t: t * (1 - squares(x) ** 2), lambda x, t: -4 * t * squares(x) * x[:dim]
    )
    return mesh.num_cells_global ** (-1 / dim), error.energy, error.l2


@pytest.mark.parametrize(
    ("dim", "order", "scheme", "degree", "rate", "size"),
    [
        (2, 2, "standard", 2, 2, 2.5e-5),
        (2, 2, "enhanced", 1, 2, 2.5e-5),
        (2, 3, "standard", 3, 3, 7e-7),
        (2, 3, "tensor", 2, 3, 2.5e-8),
        pytest.param(3, 2, "standard", 2, 2, 6e-4, marks=pytest.mark.slow),
        pytest.param(3, 2, "tensor", 1, 2, 8e-5, marks=pytest.mark.slow),
    ],
)
def test_a_disc_and_a_ball_keep_the_order(dim, order, scheme, degree, rate, size):
    sizes = (0.2, 0.1) if dim == 2 else (0.4, 0.25)
    coarse, fine = np.array([errors_in_a_ball(dim, h, order, scheme, degree) for h in sizes])
    shrinking, energy, l2 = np.log(coarse / fine)
    assert energy / shrinking > rate - 0.2 and l2 / shrinking > rate + 0.7
    assert fine[2] < size


def test_straight_cells_lose_it():
    straight, curved = (errors_in_a_ball(2, 0.2, order, "tensor", 2)[2] for order in (1, 3))
    assert straight > 100 * curved


@pytest.mark.parametrize(("cell", "order"), CELLS)
def test_points_are_found_up_to_the_curved_boundary(cell, order):
    def bulging(x):
        return x + 0.2 * np.roll(x * (1 - x), 1, axis=1)

    mesh = stvem.mesh.from_dolfinx(bent(cell, 2, order, bulging))
    u, solution = exactly(mesh)
    unit = scatter(mesh.dim, 60)
    for level, inside in (-1e-3, False), (0, True), (1e-3, True), (1, True), (1.001, False):
        unit[:, 0] = level
        points = bulging(unit)
        expected = u(points.T, 1) if inside else np.nan
        np.testing.assert_allclose(solution.eval(points, 1), expected, atol=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_points_of_the_true_sphere_are_found(dim):
    u, solution = exactly(stvem.mesh.from_dolfinx(ball(dim, 0.6, 2)))
    points = scatter(dim, 200) - 0.5
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    np.testing.assert_allclose(solution.eval(points, 1), u(points.T, 1), atol=1e-10)
    assert np.isnan(solution.eval(1.05 * points, 1)).all()


@pytest.mark.parametrize(
    ("cell", "order"), [("triangle", 3), ("quadrilateral", 2), ("tetrahedron", 2)]
)
def test_functions_live_on_the_curved_mesh(cell, order):
    domain = bent(cell, 2, order, wavy)
    u, solution = exactly(stvem.mesh.agglomerate(domain, 2, merge_facets=True))
    assert integral(solution.to_function(1), domain) == pytest.approx(solution.heat(1), rel=1e-11)
    for other in domain, bent(cell, 3, 2, lambda x: 0.2 + 0.6 * x):
        V = fem.functionspace(other, ("Lagrange", 2))
        exact = u(V.tabulate_dof_coordinates().T, 1)
        np.testing.assert_allclose(solution.to_function(1, V).x.array, exact, atol=1e-11)


@pytest.mark.parametrize(("cell", "order"), CELLS)
def test_a_written_file_holds_the_curved_cells(cell, order, folder):
    pyvista = pytest.importorskip("pyvista")
    mesh = stvem.mesh.from_dolfinx(bent(cell, 2, order, wavy))
    volume = WORLD.allreduce(mesh.volumes.sum())
    u, solution = exactly(mesh, 1)
    with stvem.io.VTKWriter(folder / "u.pvd") as writer:
        writer.write(solution.slabs[0])
    reader = pyvista.get_reader(folder / "u.pvd")
    reader.set_active_time_value(1)
    fine = reader.read().combine().tessellate(max_n_subdivide=4, merge_points=False)
    np.testing.assert_allclose(fine["temperature"], u(fine.points.T, 1), atol=1e-6)
    sizes = fine.compute_cell_sizes()[("Length", "Area", "Volume")[mesh.dim - 1]]
    assert np.abs(sizes).sum() == pytest.approx(volume, rel=2e-3)
    WORLD.barrier()


@pytest.mark.parametrize("dim", [2, 3])
def test_pictures_show_the_curved_boundary(dim):
    pytest.importorskip("matplotlib" if dim == 2 else "pyvista")
    figure = stvem.plot.mesh(stvem.mesh.agglomerate(ball(dim, 0.8, 2), 5, merge_facets=True))
    if WORLD.rank > 0:
        return
    if dim == 3:
        assert figure.meshes[0].area == pytest.approx(4 * np.pi, rel=0.01)
    else:
        ends = np.concatenate(figure.axes[0].collections[-1].get_segments())
        assert len(np.unique(ends[np.hypot(*ends.T) > 0.999].round(9), axis=0)) >= 4 * 8


@pytest.mark.parametrize("dim", [2, 3])
def test_a_refinement_keeps_the_shape_and_the_field(dim):
    coarse = stvem.mesh.agglomerate(ball(dim, 0.8, 2), 3, merge_facets=True)
    chosen = coarse.centroids[:, 0] > 0
    fine = refiner(coarse)(coarse, chosen)[0]
    assert fine.num_cells_global > coarse.num_cells_global
    volumes = [WORLD.allreduce(mesh.volumes.sum()) for mesh in (coarse, fine)]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-12)

    u, solution = exactly(coarse)
    onward = stvem.solve(u.problem(), stvem.SlabSpace(fine, 2), [1, 2], start=solution.slabs[0])
    assert relative_errors(onward, u) < 1e-9
    insulated = stvem.HeatProblem(initial=lambda x: np.exp(2 * x[0]))
    before = next(stvem.march(insulated, stvem.SlabSpace(fine, 1), [0, 0.01]))
    after = next(stvem.march(insulated, stvem.SlabSpace(coarse, 1), [0.01, 1], start=before))
    assert after.heat(1) == pytest.approx(before.heat(0), rel=1e-12)


@overshoots
def test_bounds_hold_in_the_bulges():
    mesh = stvem.mesh.from_dolfinx(ball(2, 0.8, 2))
    problem = stvem.HeatProblem(initial=800, bcs=[stvem.DirichletBC(400)])
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 2), [0, 1e-3])
    assert np.nanmax(solution.eval(2 * scatter(2, 500) - 1, 1e-3)) > 801
    function = solution.to_function(1e-3, bounds=(400, 800))
    assert (
        400 - 1e-9
        <= function.x.array.min(initial=500)
        <= function.x.array.max(initial=500)
        <= 800 + 1e-9
    )
    assert integral(function, mesh.background) == pytest.approx(solution.heat(1e-3), rel=1e-10)


def test_a_cell_that_folds_over_is_flattened_with_a_warning():
    def dented(x):
        return x + (np.hypot(x[:, 0] - 0.25, x[:, 1]) < 0.01)[:, None] * [0, 0.3]

    with pytest.warns(UserWarning, match=r"1 curved cell\(s\) fold over.*HighOrderOptimize"):
        mesh = stvem.mesh.from_dolfinx(bent("triangle", 2, 2, dented))
    assert 0.9 < WORLD.allreduce(mesh.volumes.sum()) < 0.98
    u, solution = exactly(mesh)
    assert relative_errors(solution, u) < 1e-10


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_a_thin_cell_that_bends_is_straightened_with_a_warning(cell):
    """A source heats a coating whose faces are held at 0, to a mean of 1."""

    def mean_temperature(thickness):
        def coating(x):
            radius = 1 + thickness * x[:, 1]
            return np.column_stack([radius * np.cos(x[:, 0]), radius * np.sin(x[:, 0]), x[:, 2:]])

        def is_face(x):
            level = (np.hypot(x[0], x[1]) - 1) / thickness
            return np.isclose(level, 0) | np.isclose(level, 1)

        mesh = stvem.mesh.from_dolfinx(bent(cell, 3, 2, coating))
        problem = stvem.HeatProblem(source=12 / thickness**2, bcs=[stvem.DirichletBC(0, is_face)])
        steady = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"))
        return steady.heat() / WORLD.allreduce(mesh.volumes.sum())

    assert mean_temperature(0.1) == pytest.approx(1, abs=0.02)
    with pytest.warns(UserWarning, match="bend by more than their thickness.*shorter"):
        assert mean_temperature(1e-4) == pytest.approx(1, abs=0.04)
