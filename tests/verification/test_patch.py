"""Polynomials of the space's degree come out exactly."""

from mpi4py import MPI

import numpy as np
import pytest
from meshes import ALL, WORLD, scatter
from solutions import Product, polynomial, relative_errors

import dolfinx_stvem as stvem

SCHEMES = ["standard", "enhanced", "tensor"]
TIMES = [0, 0.3, 1]


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("name", ALL)
def test_patch(name, scheme):
    mesh = ALL[name]()
    points, highest = scatter(mesh.dim), {1: 8, 2: 6, 3: 3}[mesh.dim]
    x = np.pad(points, ((0, 0), (0, 3 - mesh.dim))).T
    for degree in range(1, highest + 1) if WORLD.size == 1 else (1, 3):
        u = polynomial(mesh.dim, degree)
        V = stvem.SlabSpace(mesh, degree, scheme=scheme)
        solution = stvem.solve(u.problem(0.7, 1.3), V, TIMES)
        for t in (0, 0.2, 0.3, 1):
            for found, exact in (
                (solution.eval(points, t), u(x, t)),
                (solution.eval_gradient(points, t).T, u.gradient(x, t)),
            ):
                assert np.abs(found - exact).max() < 1e-10 * np.abs(exact).max()
        if degree == 2:
            assert relative_errors(solution, u) < 1e-10


def check_product(mesh, degree, time_degree, tolerance, **options):
    u, points = Product(polynomial(mesh.dim, degree + 1), time_degree), scatter(3)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    solution = stvem.solve(u.problem(0.7, 1.3), V, TIMES, **options)
    for t in (0, 0.2, 0.3, 1):
        for found, exact in (
            (solution.eval(points, t), u(points.T, t)),
            (solution.eval_gradient(points, t).T, u.gradient(points.T, t)),
        ):
            assert np.abs(found - exact).max() < tolerance * np.abs(exact).max()


@pytest.mark.parametrize("name", ALL)
def test_the_tensor_scheme_reproduces_products(name):
    mesh = ALL[name]()
    highest = {1: (8, 5), 2: (5, 4), 3: (2, 4)}[mesh.dim]
    for degrees in [(0, 0), (0, 3), (1, 2), (2, 1), highest] if WORLD.size == 1 else [(1, 2)]:
        check_product(mesh, *degrees, 1e-10)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("time_degree", range(9) if WORLD.size == 1 else [0, 1, 8])
def test_every_degree_in_time_is_reproduced(time_degree, solver):
    tolerance = {"direct": 1e-9, "multigrid": 1e-7}[solver]
    check_product(ALL["voronoi"](), 1, time_degree, tolerance, solver=solver)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_cell_whose_facets_are_all_fixed(scheme, solver):
    mesh = stvem.mesh.create_polytopal(WORLD, [(0, 0), (1, 0), (1, 1), (0, 1)], [[0, 1, 2, 3]])
    u, V = polynomial(2, 2), stvem.SlabSpace(mesh, 2, scheme=scheme)
    assert relative_errors(stvem.solve(u.problem(), V, TIMES, solver=solver), u) < 1e-10


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["intervals", "voronoi", "warped hexahedra"])
def test_patch_with_a_tensor_and_all_conditions(name, scheme):
    mesh = ALL[name]()
    root = np.random.default_rng(0).random((mesh.dim, mesh.dim))
    tensor, u = root @ root.T + np.eye(mesh.dim), polynomial(mesh.dim, 2)
    bcs = u.mixed_conditions(tensor, lambda x: 2 + x[1])
    solution = stvem.solve(
        u.problem(tensor, 2.0, bcs), stvem.SlabSpace(mesh, 2, scheme=scheme), TIMES
    )
    assert relative_errors(solution, u) < 1e-10


def corpus_files(corpus):
    return sorted(path for path in corpus.glob("*/*") if path.suffix != ".node")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too thin", "ignore:The cell tags are not taken")
@pytest.mark.filterwarnings("ignore:The group.* of points are left out")
@pytest.mark.parametrize(("scheme", "degree"), [("standard", 2), ("tensor", 1)])
def test_patch_on_public_meshes(corpus, scheme, degree):
    failures = {}
    for path in corpus_files(corpus):
        mesh = stvem.io.read_mesh(WORLD, path)
        size = WORLD.allreduce(mesh.volumes.sum()) ** (1 / mesh.dim)
        centre = WORLD.allreduce(mesh.centroids.sum(axis=0)) / mesh.num_cells_global
        u = polynomial(mesh.dim, 2, origin=centre, size=size)
        V = stvem.SlabSpace(mesh, degree, scheme=scheme)
        solution = stvem.solve(u.problem(size**2), V, [0, 1])
        function = solution.to_function(1)
        exact = u(function.function_space.tabulate_dof_coordinates().T, 1)
        error = WORLD.allreduce(np.abs(function.x.array - exact).max(initial=0), MPI.MAX)
        if not error < 1e-8 * WORLD.allreduce(np.abs(exact).max(initial=0), MPI.MAX):
            failures[path.name] = error
    assert len(corpus_files(corpus)) > 0
    assert failures == {}
