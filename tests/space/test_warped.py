"""Warped and merged facets with the unknowns of flat ones."""

from dataclasses import replace

import numpy as np
import pytest
from meshes import WORLD, bent, box, by_position, distorted, scatter, tags, wavy
from solutions import Product, imbalance, orders, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.assembly import joints, warps
from dolfinx_stvem.assembly.problem import discretise
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.terms.common import batches
from dolfinx_stvem.terms.common.stacks import StackedSpace
from dolfinx_stvem.terms.diffusion import Diffusion
from dolfinx_stvem.util.facade import unwrap

TIMES = [0, 0.3, 1]


def hexahedra(n=3):
    return stvem.mesh.from_dolfinx(distorted(box("hexahedron", n)))


def blocks(cell, n):
    """Blocks of 2 boxes to a side, whose merged facets are folded. The halves have cell tags."""
    mesh = box(cell, 2 * n)
    dim = mesh.topology.dim
    labels = tags(mesh, dim, lambda x: 1 + n ** np.arange(3) @ (n * x // 1))
    halves = tags(mesh, dim, lambda x: 1 + (x[0] > 0.5))
    between = tags(mesh, dim - 1, lambda x: 5 * np.isclose(x[0], 0.5))
    tagging = {"labels": labels, "cell_tags": halves, "facet_tags": between}
    return stvem.mesh.from_dolfinx(distorted(mesh), **tagging, merge_facets=True)


MESHES = {
    "hexahedra": hexahedra,
    "merged tetrahedra": lambda n=2: blocks("tetrahedron", n),
    "merged triangles": lambda n=4: blocks("triangle", n),
    "curved": lambda n=3: stvem.mesh.from_dolfinx(bent("quadrilateral", n, 2, wavy)),
}


def space(mesh, degree, time_degree=1, **options):
    return stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree, **options)


def solved_space(solution):
    return unwrap(solution.slabs[-1]).space


def largest_error(solution, u, points=None):
    points = 0.2 + 0.6 * scatter(3) if points is None else points
    return np.abs(solution.eval(points, 1) - u(points.T, 1)).max()


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("name", MESHES)
def test_a_facet_has_the_unknowns_of_a_flat_one_and_the_patch_test_holds(name, degree):
    mesh = MESHES[name]()
    u = Product(polynomial(mesh.dim, degree + 1), 1)
    kappa = (np.eye(3) + 0.3 * np.cos(np.add.outer(range(3), range(3))))[: mesh.dim, : mesh.dim]
    bcs = None if name == "curved" else u.mixed_conditions(kappa, lambda x: 2.0)
    solution = stvem.solve(u.problem(kappa, 1.3, bcs), space(mesh, degree), TIMES)
    each = mesh.dim if degree else 1
    assert (
        solved_space(solution).num_facet_dofs == 2 * each * unwrap(mesh).facets.layout.size_global
    )
    assert largest_error(solution, u) < 1e-12


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_patch_test_holds_with_substeps_and_variable_degree(solver):
    u = Product(polynomial(3, 2), 1)
    V = space(hexahedra(), by_position([1, 2], 0), substeps=by_position([1, 2], 1))
    solution = stvem.solve(u.problem(), V, [0, 1], solver=solver)
    assert solved_space(solution).two_gradients
    assert largest_error(solution, u) < (1e-12 if solver == "direct" else 1e-7)


@pytest.mark.parametrize(
    "conductivity",
    [lambda x: 2 + x[0], stvem.of_temperature(lambda u, x, t: 1 + u)],
    ids=["datum", "law"],
)
def test_the_patch_test_holds_for_a_conductivity_that_varies(conductivity):
    def u(x, t):
        return 1 + x[0]

    bcs = [stvem.DirichletBC(u)]
    problem = stvem.HeatProblem(conductivity=conductivity, source=-1.0, bcs=bcs)
    options = {} if callable(conductivity) else {"snes_rtol": 1e-12}
    state = stvem.solve_steady(problem, space(hexahedra(), 1), petsc_options=options)
    assert unwrap(state).space.two_gradients
    np.testing.assert_allclose(state.eval(scatter(3)), u(scatter(3).T, 0), atol=1e-9)


def test_the_patch_test_holds_in_a_body_of_revolution():
    def u(x, t):
        return x[0] ** 2 + x[1] + 4 * t

    bcs = [stvem.DirichletBC(u)]
    problem = stvem.HeatProblem(initial=lambda x: u(x, 0), bcs=bcs, symmetry="axial")
    solution = stvem.solve(problem, space(blocks("triangle", 4), 1), TIMES)
    assert solved_space(solution).two_gradients
    assert largest_error(solution, u) < 1e-12


@pytest.mark.parametrize("conductance", [2.0, 1e9])
def test_heat_balances_with_a_contact_on_warped_facets(conductance):
    bcs = [stvem.Contact(conductance, 5), stvem.RobinBC(3.0, 0.0)]
    problem = stvem.HeatProblem(conductivity={1: 1.0, 2: 5.0}, source={1: 1.0, 2: 1.0}, bcs=bcs)
    solution = stvem.solve(problem, space(blocks("tetrahedron", 2), 1), TIMES)
    assert solved_space(solution).two_gradients
    assert imbalance(solution, lambda t0, t1: t1 - t0) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(("name", "n"), [("hexahedra", 4), ("merged triangles", 6), ("curved", 6)])
def test_the_orders_and_the_errors_are_those_of_all_traces(name, n, degree, monkeypatch):
    def errors(mesh):
        u = waves(mesh.dim)
        problem = replace(u.problem(), source=lambda x, t: -u.laplacian(x, t, np.eye(mesh.dim)))
        error = stvem.errors(stvem.solve_steady(problem, space(mesh, degree)), u, u.gradient)
        return np.array([error.energy, error.l2])

    coarse, fine = (errors(MESHES[name](count)) for count in (n, 2 * n))
    np.testing.assert_allclose(orders([coarse, fine])[0], degree + np.array([1, 2]), atol=0.25)
    monkeypatch.setattr(joints, "fit_to_warps", lambda V, _: StackedSpace(V.with_one_gradient()))
    assert (coarse < 1.15 * errors(MESHES[name](n))).all()


def least_eigenvalue(problem):
    """Of the symmetric parts of the cells' matrices of diffusion, relative to the largest."""
    (term,) = (term for term in problem.terms if isinstance(term, Diffusion))
    matrices = (batch.matrices[term] for batch in problem.batches)
    values = [np.linalg.eigvalsh(matrix + transposed(matrix)) for matrix in matrices]
    return min(WORLD.allgather(min(((v[:, 0] / v[:, -1]).min() for v in values), default=0)))


def tangled(seed):
    """Polygons of 32 triangles that reach far into each other. Some are not connected."""
    mesh = distorted(box("triangle", 20))
    numbers = np.random.default_rng(seed).uniform(-25, 25, (3, 3))

    def label(x):
        return 1 + np.array([1, 5]) @ ((5 * (x + 0.08 * np.sin(numbers @ x)))[:2].clip(0, 4.5) // 1)

    return stvem.mesh.from_dolfinx(mesh, labels=tags(mesh, 2, label), merge_facets=True)


@pytest.mark.filterwarnings("ignore:The cells of some label")
def test_no_cell_loses_its_coercivity(monkeypatch):
    arguments = unwrap(stvem.HeatProblem()), unwrap(space(tangled(1), 2))
    assert least_eigenvalue(discretise(*arguments)) > -1e-14
    monkeypatch.setattr(warps, "_LEAST_COERCIVITY", -np.inf)
    assert least_eigenvalue(discretise(*arguments)) < -1e-12


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:The cells of some label")
def test_only_the_cells_that_need_traces_get_them():
    u, V = Product(polynomial(2, 3), 1), space(tangled(0), 2)
    solution = stvem.solve(u.problem(), V, TIMES)
    assert solved_space(solution).two_gradients
    assert V.num_dofs < solved_space(solution).num_dofs < 1.1 * V.num_dofs
    assert largest_error(solution, u) < 1e-11


def test_a_facet_that_wraps_around_a_cell_has_traces():
    mesh = box("hexahedron", 3)
    labels = tags(mesh, 3, lambda x: 1 + (np.abs(x - 0.5).max(axis=0) < 0.1))
    nested = stvem.mesh.from_dolfinx(mesh, labels=labels, merge_facets=True)
    u, V = Product(polynomial(3, 3), 1), space(nested, 2)
    assert unwrap(V).num_facet_dofs == 2 * (6 * 6 + 20)
    assert largest_error(stvem.solve(u.problem(), V, TIMES), u) < 1e-11


def test_a_few_curved_facets_do_not_make_the_matrix_unsymmetric():
    def bulge(x):
        return x + 0.02 * np.sin(np.pi * x[:, ::-1]) * (x > 0.999) * [1, 0]

    V = space(stvem.mesh.from_dolfinx(bent("triangle", 6, 2, bulge)), 1)
    assert unwrap(V).two_gradients
    assert discretise(unwrap(stvem.HeatProblem()), unwrap(V)).symmetric


@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "jacobi"}, {"pc_type": "cholesky"}], ids=str
)
def test_methods_for_symmetric_matrices_get_one(options):
    u = Product(polynomial(3, 2), 0)
    solution = stvem.solve(u.problem(), space(hexahedra(), 1, 0), TIMES, petsc_options=options)
    assert largest_error(solution, u) < 1e-6


@pytest.mark.filterwarnings("ignore:.*[Tt]hin")
@pytest.mark.parametrize("degree", [0, 1])
def test_the_narrow_sides_of_thin_cells_may_twist_by_more_than_a_right_angle(degree):
    mesh = box("hexahedron", 3)
    x = mesh.geometry.x
    x += 0.02 * np.sin(x @ [[37, 11, 23], [17, 41, 7], [29, 13, 53]])
    x[:, 2] *= 0.01
    u = Product(polynomial(3, degree + 1), 1)
    solution = stvem.solve(u.problem(), space(stvem.mesh.from_dolfinx(mesh), degree), TIMES)
    assert largest_error(solution, u, (0.2 + 0.6 * scatter(3)) * [1, 1, 0.01]) < 1e-9


def test_the_solve_takes_the_stacks_of_the_check_of_coercivity(monkeypatch):
    monkeypatch.setattr(batches, "slab_stacks", lambda *_: pytest.fail("made a second time"))
    u = Product(polynomial(3, 2), 1)
    solution = stvem.solve(u.problem(), space(hexahedra(), 1), TIMES)
    assert solved_space(solution).two_gradients
    assert largest_error(solution, u) < 1e-11
