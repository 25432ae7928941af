"""Refinement and the adaptive loop. The demos show what it gains."""

import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, grid, refiner, scatter, tags
from solutions import imbalance, polynomial, waves

import dolfinx_stvem as stvem


@pytest.mark.parametrize("name", ALL)
def test_refinement_splits_the_chosen_cells_and_keeps_the_patch_test(name):
    mesh = ALL[name]()
    change = refiner(mesh)
    u, points = polynomial(mesh.dim, 1), scatter(3)
    for _ in range(1 + (mesh.dim < 3)):
        distances = np.linalg.norm(mesh.centroids - 0.1234 * np.arange(3), axis=1)
        chosen = distances == min(WORLD.allgather(distances.min(initial=9)))
        fine, parents = change(mesh, chosen)
        volumes, flags = (np.concatenate(WORLD.allgather(a)) for a in (mesh.volumes, chosen))
        children, sums = (
            WORLD.allreduce(np.bincount(parents, w, len(flags))) for w in (None, fine.volumes)
        )
        np.testing.assert_allclose(sums, volumes, rtol=1e-12)
        assert (children[~flags] == 1).all() and (children[flags] > 2 ** (mesh.dim - 1)).all()
        spaces = [stvem.SlabSpace(m, 1) for m in (mesh, fine, mesh)]
        solution = stvem.solve(u.problem(), spaces, [0, 1, 2, 3])
        np.testing.assert_allclose(solution.eval(points, 3), u(points.T, 3), atol=1e-11)
        mesh = fine


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "hexahedron"])
def test_tags_and_materials_survive(cell):
    background = box(cell, 2, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    dim = background.topology.dim
    mesh = stvem.mesh.from_dolfinx(
        background,
        cell_tags=tags(background, dim, lambda x: 1 + (x[0] > 0.5)),
        facet_tags=tags(background, dim - 1, lambda x: 3 * np.isclose(x[0], 1)),
    )

    def only_at_old_vertices(x):
        return np.isclose(x[0], 0) & np.isclose(np.sin(2 * np.pi * x[1]), 0)

    problem = stvem.HeatProblem(
        capacity={1: 1, 2: 5},
        source={2: lambda x, t: 4 * t},
        initial=1,
        bcs=[stvem.NeumannBC(2, 3), stvem.NeumannBC(-7, only_at_old_vertices)],
    )
    budget = 16 * stvem.SlabSpace(mesh, 1).num_dofs
    solution = stvem.solve_adaptive(problem, mesh, [0, 0.1], 1, max_dofs=budget)
    assert solution.slabs[-1].space.mesh.num_cells_global > mesh.num_cells_global
    assert solution.heat(0) == pytest.approx(3)
    assert solution.heat_flow(3).sum() == pytest.approx(0.2)
    assert solution.heat_flow(only_at_old_vertices).sum() == pytest.approx(-0.7)
    assert imbalance(solution, lambda t0, t1: t1**2 - t0**2) < 1e-10


@pytest.mark.slow
def test_it_says_why_it_stopped_and_keeps_a_history():
    problem, mesh = waves(1).problem(), grid(1, 3)
    met = stvem.solve_adaptive(problem, mesh, [0, 0.5, 1], 2, tolerance=0.05)
    assert met.stopped_by == "tolerance" and {0, 0.5, 1} <= set(met.times)
    assert met.history[-1].estimate <= 0.05 < met.history[-2].estimate
    assert met.history[-1] == (met.num_dofs, pytest.approx(stvem.estimate(problem, met).total))
    cut = stvem.solve_adaptive(
        problem, mesh, [0, 0.5, 1], 2, tolerance=0.05, max_dofs=met.num_dofs - 1
    )
    assert cut.stopped_by == "max_dofs" and met.history[-2].num_dofs <= cut.num_dofs < met.num_dofs
    with pytest.raises(ValueError, match="tolerance, max_dofs or both"):
        stvem.solve_adaptive(problem, mesh, [0, 1], 1)
    with pytest.raises(TypeError, match="tolerence"):
        stvem.solve_adaptive(problem, mesh, [0, 1], 1, max_dofs=100, tolerence=1)


@pytest.mark.slow
def test_each_direction_is_refined_only_where_it_is_needed():
    def steady(x, t=0):
        return np.sin(5 * x[0])

    bcs = [stvem.DirichletBC(steady)]
    in_space = stvem.HeatProblem(initial=steady, source=lambda x, t: 25 * steady(x), bcs=bcs)
    solution = stvem.solve_adaptive(in_space, grid(1, 4), [0, 1], 1, max_dofs=400)
    assert len(solution.slabs) == 1 and solution.slabs[0].space.mesh.num_cells_global > 20
    in_time = stvem.HeatProblem(source=lambda x, t: np.exp(2 * t))
    solution = stvem.solve_adaptive(in_time, grid(1, 4), [0, 1], 1, max_dofs=400)
    assert len(solution.slabs) > 4
    assert {slab.space.mesh.num_cells_global for slab in solution.slabs} == {4}


@pytest.mark.slow
def test_hp_raises_the_degree_for_a_smooth_solution():
    u = waves(1)
    h, hp = (
        stvem.solve_adaptive(u.problem(), grid(1, 4), [0, 0.5, 1], 1, max_dofs=600, hp=option)
        for option in (False, True)
    )
    assert min(np.max(slab.space.degree) for slab in hp.slabs) >= 4
    assert stvem.errors(hp, u, u.gradient).energy < 0.01 * stvem.errors(h, u, u.gradient).energy


def test_the_ranks_are_rebalanced():
    problem = stvem.HeatProblem(
        source=lambda x, t: 1 / (0.01 + x[0] + x[1]) ** 2, bcs=[stvem.DirichletBC(0)]
    )
    solution = stvem.solve_adaptive(problem, grid(2, 4), [0, 100], 1, max_dofs=3000)
    counts = WORLD.allgather(solution.slabs[-1].space.mesh.num_cells)
    assert sum(counts) > 60 and max(counts) < 1.4 * np.mean(counts)


def test_graded_times():
    np.testing.assert_allclose(stvem.graded_times(1, 3, 3, ratio=0.1), [1, 1.02, 1.2, 3])
    with pytest.raises(ValueError, match="between 0 and 1"):
        stvem.graded_times(0, 1, 3, ratio=2)
    with pytest.raises(ValueError, match="round-off"):
        stvem.graded_times(1, 2, 80)
