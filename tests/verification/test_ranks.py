"""A run on all ranks agrees with one that rank 0 does alone."""

from mpi4py import MPI

import numpy as np
import pytest
from meshes import FIXED, WORLD, by_position, scatter
from solutions import waves

import dolfinx_stvem as stvem

MESHES = {name: make for family in FIXED.values() for name, make in family.items()}
pytestmark = [pytest.mark.ranks, pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")]


def check_same(run):
    together = run(WORLD)
    alone = WORLD.bcast(run(MPI.COMM_SELF) if WORLD.rank == 0 else None)
    np.testing.assert_allclose(together, alone, rtol=1e-10, atol=1e-10)


def results(solution, problem, u, dim):
    corners = np.indices([3] * dim).reshape(dim, -1).T / 2
    points = np.vstack([scatter(dim), corners])
    return np.concatenate(
        [
            solution.eval(points, 0.7),
            solution.eval_gradient(points, 1).ravel(),
            solution.eval(points, 1, bounds=(solution.heat(1) / 2 - 0.2, None)),
            solution.heat_flow(lambda x: np.isclose(x[0], 1)),
            stvem.errors(solution, u, u.gradient),
            [solution.heat(0.5), solution.num_dofs, stvem.estimate(problem, solution).total],
        ]
    )


@pytest.mark.parametrize(
    ("scheme", "degrees", "substeps"),
    [
        ("standard", [2], [1]),
        ("enhanced", [1, 2], [1, 2, 3]),
        ("tensor", [0, 1], [1]),
        ("tensor", [0], [1, 2]),
    ],
)
@pytest.mark.parametrize("name", MESHES)
def test_same_results(name, scheme, degrees, substeps):
    def run(comm):
        mesh = MESHES[name](comm)
        u = waves(mesh.dim)
        bcs = u.mixed_conditions(np.eye(mesh.dim), lambda x: 2 + x[1])
        problem = u.problem(1.0, 2.0, bcs)
        V = stvem.SlabSpace(
            mesh, by_position(degrees, 0), substeps=by_position(substeps, 1), scheme=scheme
        )
        solution = stvem.solve(problem, V, [0, 0.5, 1])
        return results(solution, problem, u, mesh.dim)

    check_same(run)


@pytest.mark.parametrize("scheme", ["standard", "tensor"])
@pytest.mark.parametrize("name", ["two cells", "triangles", "quadrilaterals", "voronoi", "prisms"])
def test_same_adaptive_run(name, scheme):
    def run(comm):
        mesh = MESHES[name](comm)
        u = waves(mesh.dim)
        budget = 12 * stvem.SlabSpace(mesh, 1, scheme=scheme).num_dofs
        solution = stvem.solve_adaptive(
            u.problem(), mesh, [0, 1], 1, scheme=scheme, max_dofs=budget
        )
        assert len(solution.history) > 1
        return [*np.ravel(solution.history), *solution.eval(scatter(mesh.dim), 1)]

    check_same(run)


def test_problems_on_sub_communicators_do_not_disturb_each_other():
    colour = WORLD.rank % 2
    part = WORLD.Split(colour)
    u, found = waves(2, 1 + colour), []
    for comm in (part, MPI.COMM_SELF):
        V = stvem.SlabSpace(stvem.mesh.create_voronoi(comm, 10 + colour), 1 + colour)
        solution = stvem.solve(u.problem(), V, np.linspace(0, 1, 3 + colour))
        found.append(solution.eval(scatter(2), 1))
    np.testing.assert_allclose(*found, atol=1e-10)
    part.Free()
