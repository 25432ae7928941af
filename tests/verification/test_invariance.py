"""The answer depends on neither units, placement nor numbering."""

import dolfinx
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from meshes import WORLD, box, scatter
from scipy.linalg import expm
from tessellations import voronoi

import dolfinx_stvem as stvem


def lists(dim):
    if dim == 1:
        return np.array([[0], [0.2], [0.5], [0.6], [1]]), [[[i, i + 1]] for i in range(4)]
    mesh = voronoi(7, dim, None, 5, 0)
    loops = np.split(mesh.loops.values, mesh.loops.offsets[1:-1])
    return mesh.points, [
        loops[a:b] for a, b in zip(mesh.cell_offsets, mesh.cell_offsets[1:], strict=False)
    ]


def answer(dim, length=1.0, time=1.0, shift=0.0, seed=None, **options):
    points, cells = lists(dim)
    rotation = np.eye(dim)
    if seed is not None:
        rng = np.random.default_rng(seed)
        turn = rng.normal(size=(dim, dim))
        rotation, order = expm(turn - turn.T), rng.permutation(len(points))
        points, index = points[order], np.argsort(order)
        cells = [
            [
                np.roll(index[loop][:: rng.choice([1, -1])], rng.integers(9))
                for loop in cells[i][::-1]
            ]
            for i in rng.permutation(len(cells))
        ]

    def place(x):
        return length * (x @ rotation.T + shift)

    def back(x):
        return rotation.T @ (x[:dim] / length - shift)

    mesh = stvem.mesh.create_polytopal(
        WORLD, place(points), cells if dim == 3 else [c[0] for c in cells]
    )
    kappa = 7 * length**2 / time
    problem = stvem.HeatProblem(
        conductivity=kappa * rotation @ np.diag([1, 2, 3][:dim]) @ rotation.T,
        capacity=7,
        source=lambda x, t: 7 / time * np.sin(3 * back(x)[0] + t / time),
        initial=lambda x: 300 + np.cos(2 * back(x).sum(axis=0)),
        bcs=[
            stvem.DirichletBC(300, lambda x: back(x)[0] < 1e-6),
            stvem.RobinBC(kappa / length, lambda x, t: 301 + t / time),
        ],
    )
    V = stvem.SlabSpace(mesh, 2, scheme="enhanced")
    solution = stvem.solve(problem, V, time * np.array([0, 0.05, 0.1]), **options)
    corners = np.indices([2] * dim).reshape(dim, -1).T
    return solution.eval(place(np.vstack([scatter(dim), corners])), 0.1 * time)


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=6)
@example(length=-9, time=9, shift=1e5, seed=0)
@example(length=6, time=-12, shift=0, seed=1)
@given(st.floats(-9, 6), st.floats(-12, 9), st.sampled_from([0, 1e5]), st.integers(0, 999))
def test_units_placement_and_numbering(dim, length, time, shift, seed):
    length, time, shift, seed = WORLD.bcast((length, time, shift, seed))
    expected = answer(dim)
    found = answer(dim, 10**length, 10**time, shift, seed)
    assert np.abs(found - expected).max() < 1e-8 * np.ptp(expected)


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1e9), (1e6, 1e-12)])
def test_multigrid_does_not_depend_on_units(length, time):
    expected = answer(2)
    assert np.abs(answer(2, length, time, solver="multigrid") - expected).max() < 1e-8 * np.ptp(
        expected
    )


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_steel_in_equilibrium_stays_there(solver):
    mesh = stvem.mesh.create_voronoi(WORLD, 30, box=[(0, 0), (0.1, 0.05)])
    problem = stvem.HeatProblem(
        capacity=3e6, conductivity=50, initial=300, bcs=[stvem.RobinBC(25, 300)]
    )
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 2), [0, 1e-6, 1, 1e6], solver=solver)
    np.testing.assert_allclose(solution.eval(0.05 * scatter(2), 1e6), 300, rtol=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_eval_on_vertices_and_facets_of_a_mesh_of_micrometres(dim):
    points, _ = lists(dim)
    mesh = stvem.mesh.create_voronoi(WORLD, 7, dim=dim, box=[[0] * dim, [1e-6] * dim], lloyd=5)
    problem = stvem.HeatProblem(
        initial=lambda x: 1e6 * x[0], bcs=[stvem.DirichletBC(lambda x, t: 1e6 * x[0])]
    )
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1e-12])
    probes = np.vstack([points, (points + np.roll(points, 1, axis=0)) / 2])
    np.testing.assert_allclose(solution.eval(1e-6 * probes, 1e-12), probes[:, 0], atol=1e-11)
    assert np.isnan(solution.eval([1.000001e-6] * dim, 1e-12))


def test_insulated_pieces_each_keep_their_heat():
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    mesh = stvem.mesh.create_polytopal(
        WORLD, np.vstack([square, square + 2]), [range(4), range(4, 8)]
    )
    problem = stvem.HeatProblem(initial=lambda x: x[0])
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 2), np.arange(4) * 1e3)
    np.testing.assert_allclose(solution.eval([(0.1, 0.9), (2.2, 2.7)], 3e3), [0.5, 2.5], rtol=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_single_cell_whose_unknowns_are_all_given(solver):
    mesh = stvem.mesh.create_polytopal(WORLD, [(0, 0), (1, 0), (0, 1)], [range(3)])
    problem = stvem.HeatProblem(source=1, bcs=[stvem.DirichletBC(lambda x, t: t)])
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1, 2], solver=solver)
    assert solution.eval([0.2, 0.2], 1.5) == pytest.approx(1.5, abs=1e-12)


def test_a_mesh_in_single_precision():
    mesh = stvem.mesh.from_dolfinx(box("quadrilateral", 3, dtype=np.float32))
    start = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh.background, ("DG", 0)), dtype=np.float32
    )
    problem = stvem.HeatProblem(source=1, initial=start, bcs=[stvem.DirichletBC(lambda x, t: t)])
    solution = stvem.solve(problem, stvem.SlabSpace(mesh, 2), [0, 0.3])
    np.testing.assert_allclose(solution.eval([(1 / 3, 1), (0.5, 0.5)], 0.3), 0.3, rtol=1e-12)
    np.testing.assert_allclose(solution.to_function(0.3).x.array, 0.3, rtol=1e-6)
