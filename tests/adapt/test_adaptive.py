"""Refinement, coarsening and the adaptive runs. ``./run bench adaptivity`` shows their gain."""

import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, grid, refiner, scatter, tags
from solutions import imbalance, overshoots, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import Refinement
from dolfinx_stvem.adapt.planning import first_plan, next_plan
from dolfinx_stvem.util.facade import unwrap


def surface(mesh):
    facets = unwrap(mesh).facets
    return WORLD.allreduce(facets.regions.measures[facets.boundary].sum())


def moving_spot(dim, width, comm=WORLD):
    """A problem whose solution is a Gaussian that travels, its gradient, and a coarse mesh."""
    velocity = np.array([0.6, 0.3, 0.2])[:dim, None]

    def offsets(x, t):
        return (x[:dim] - 0.2 - velocity * t) / width

    def exact(x, t):
        return np.exp(-np.minimum((offsets(x, t) ** 2).sum(axis=0), 99))

    def gradient(x, t):
        return -2 / width * offsets(x, t) * exact(x, t)

    def source(x, t):
        curvature = (4 * (offsets(x, t) ** 2).sum(axis=0) - 2 * dim) * exact(x, t) / width**2
        return -(velocity * gradient(x, t)).sum(axis=0) - curvature

    wall = stvem.DirichletBC(0.0, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    problem = stvem.HeatProblem(source=source, initial=lambda x: exact(x, 0), bcs=[wall])
    return problem, exact, gradient, grid(dim, 4, comm)


TENSOR = {"scheme": "tensor", "time_degree": 3}


@pytest.mark.parametrize("name", ALL)
def test_refinement_splits_the_chosen_cells_and_keeps_the_patch_test(name):
    mesh = coarsest = ALL[name]()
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

    # The background has no hanging nodes, which would add to its boundary.
    meshes = coarsest, mesh, stvem.mesh.agglomerate(mesh, 1)
    assert [surface(m) for m in meshes] == pytest.approx([surface(coarsest)] * 3, rel=1e-12)
    merged, _ = change(mesh, np.full(mesh.num_cells, -2))
    volumes = [np.sort(np.concatenate(WORLD.allgather(m.volumes))) for m in (coarsest, merged)]
    np.testing.assert_allclose(*volumes, rtol=1e-12)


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


def test_it_says_why_it_stopped_and_keeps_a_history():
    problem, mesh = waves(1).problem(), grid(1, 3)
    met = stvem.solve_adaptive(problem, mesh, [0, 0.5, 1], 2, tolerance=0.05)
    assert met.stopped_by == "tolerance" and {0, 0.5, 1} <= set(met.times)
    assert met.history[-1].estimate <= 0.05 < met.history[-2].estimate
    assert met.history[-1] == (met.num_dofs, pytest.approx(stvem.estimate(problem, met).total))
    budget = 300
    cut = stvem.solve_adaptive(problem, mesh, [0, 0.5, 1], 2, tolerance=0.05, max_dofs=budget)
    assert cut.stopped_by == "max_dofs" and 0.6 * budget < cut.num_dofs <= budget
    assert cut.history[0] == met.history[0] and len(cut.history) > 2
    with pytest.raises(ValueError, match="tolerance, max_dofs or both"):
        stvem.solve_adaptive(problem, mesh, [0, 1], 1)
    with pytest.raises(TypeError, match="tolerence"):
        stvem.solve_adaptive(problem, mesh, [0, 1], 1, max_dofs=100, tolerence=1)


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


@pytest.mark.ranks
def test_the_ranks_are_rebalanced():
    problem = stvem.HeatProblem(
        source=lambda x, t: 1 / (0.01 + x[0] + x[1]) ** 2, bcs=[stvem.DirichletBC(0)]
    )
    solution = stvem.solve_adaptive(problem, grid(2, 4), [0, 100], 1, max_dofs=3000)
    counts = WORLD.allgather(solution.slabs[-1].space.mesh.num_cells)
    assert sum(counts) > 60 and max(counts) < 1.4 * np.mean(counts)


@pytest.mark.parametrize("name", ["intervals", "quadrilaterals", "voronoi", "hexahedra"])
def test_cells_merge_only_if_all_of_them_may(name):
    coarsest = ALL[name]()
    change = refiner(coarsest)
    fine, _ = change(coarsest, np.ones(coarsest.num_cells, dtype=int))
    distances = np.linalg.norm(fine.centroids - 0.1234 * np.arange(3), axis=1)
    stays = distances == min(WORLD.allgather(distances.min(initial=9)))
    mesh, _ = change(fine, stays - 1)
    assert 0 < mesh.num_cells_global - coarsest.num_cells_global < 2**mesh.dim
    assert change(coarsest, np.full(coarsest.num_cells, -1))[0] is coarsest

    problem = stvem.HeatProblem(initial=lambda x: np.exp(3 * x[0] - x[1]), capacity=2.0)
    u = stvem.solve(problem, [stvem.SlabSpace(m, 2) for m in (fine, mesh, fine)], [0, 1e-3, 1, 2])
    assert u.heat(2) == pytest.approx(u.heat(0), rel=1e-12)


@pytest.mark.slow
@overshoots
@pytest.mark.parametrize(("dim", "width", "tolerance"), [(1, 0.01, 0.3), (2, 0.03, 0.25)])
def test_the_mesh_follows_a_spot_and_coarsens_behind_it(dim, width, tolerance):
    problem, exact, gradient, mesh = moving_spot(dim, width)
    u = stvem.solve_adaptive(problem, mesh, [0, 1], 3, tolerance=tolerance, **TENSOR)
    assert u.stopped_by == "tolerance" and len(u.history) == 2
    assert u.history[-1].estimate == pytest.approx(stvem.estimate(problem, u).total, rel=1e-3)
    assert 0.05 * tolerance < stvem.errors(u, exact, gradient).energy < tolerance
    assert len({slab.space.mesh for slab in u.slabs}) < len(u.slabs) / 3

    def diameter_at_the_start(slab):
        mesh = slab.space.mesh
        near = np.linalg.norm(mesh.centroids[:, :dim] - 0.2, axis=1) < mesh.diameters
        return min(WORLD.allgather(mesh.diameters[near].min(initial=9)))

    assert diameter_at_the_start(u.slabs[-1]) >= 4 * diameter_at_the_start(u.slabs[0])


@overshoots
@pytest.mark.parametrize(
    ("scheme", "degree", "hp", "tolerance"),
    [("standard", 2, False, 0.08), ("enhanced", 2, True, 0.05), ("tensor", 3, False, 0.01)],
)
def test_a_quench_is_followed_as_it_marches(scheme, degree, hp, tolerance):
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)])
    options = {"tolerance": tolerance, "scheme": scheme, "hp": hp}
    u = stvem.Solution(stvem.march_adaptive(problem, grid(1, 2), [0, 0.1, 1], degree, **options))
    assert 0.1 in u.times and 0.2 * tolerance < stvem.estimate(problem, u).total <= tolerance
    assert u.heat(0.1) == pytest.approx(0.302118, abs=tolerance**2)
    assert u.slabs[-1].num_dofs < u.slabs[0].num_dofs / 2 and imbalance(u, lambda *_: 0) < 1e-10


def test_a_budget_that_is_too_small_ends_the_march():
    problem, _, _, mesh = moving_spot(1, 0.004)
    slabs = stvem.march_adaptive(problem, mesh, [0, 1], 1, tolerance=1e-3, max_dofs=200)
    with pytest.raises(stvem.ConvergenceError, match="There, a slab needs more than the 200"):
        next(slabs)
    with pytest.raises(ValueError, match="needs a tolerance"):
        stvem.march_adaptive(problem, mesh, [0, 1], 1, tolerance=None)


@overshoots
def test_a_tolerance_that_round_off_forbids_is_reported_and_a_small_budget_is_not():
    """Times near 1e12 have no digits for the short steps that the quench needs."""
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)])
    options = {"tolerance": 1e-2, "max_dofs": 3000}
    with pytest.warns(UserWarning, match="out of reach with any max_dofs.*round-off"):
        late = stvem.solve_adaptive(problem, grid(1, 2), [1e12, 1e12 + 1], 2, **options)
    early = stvem.solve_adaptive(problem, grid(1, 2), [0, 1], 2, **options)
    assert late.stopped_by != "tolerance" and early.stopped_by == "max_dofs"


@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
def test_a_steady_crack_tip_has_the_order_of_a_smooth_solution(scheme):
    def root(x):
        return np.sqrt(x[0] - 0.5 + 1j * np.abs(x[1]))

    def exact(x, t=0):
        return root(x).imag

    def gradient(x):
        return np.array([(0.5 / root(x)).imag, (0.5 / root(x)).real])

    crack = stvem.NeumannBC(0, lambda x: np.isclose(x[1], 0) & (x[0] < 0.5001))
    problem = stvem.HeatProblem(bcs=[crack, stvem.DirichletBC(exact)])
    V = stvem.SlabSpace(grid(2, 2), 2, scheme=scheme, substeps=1 + (scheme == "enhanced"))
    u = stvem.solve_steady(problem, V, tolerance=0.02)
    assert u.stopped_by == "tolerance" and u.history[-1].estimate <= 0.02 < u.history[-2].estimate
    assert 0.002 < stvem.errors(u, exact, gradient).energy < 0.02 and u.num_dofs < 5000
    assert stvem.solve_steady(problem, u.space).eval([0.6, 0.1]) == pytest.approx(
        u.eval([0.6, 0.1])
    )
    cut = stvem.solve_steady(problem, V, max_dofs=300)
    assert cut.stopped_by == "max_dofs" and 150 < cut.num_dofs <= 300
    assert stvem.solve_steady(problem, V).stopped_by is None


def test_a_solution_without_finite_energy_ends():
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(lambda x, t: 1.0 * (x[0] > 0.5))])
    with pytest.warns(UserWarning, match="maximum principle"):
        u = stvem.solve_steady(
            problem, stvem.SlabSpace(grid(2, 2), 2), tolerance=0.01, max_dofs=4000
        )
    assert u.stopped_by in ("limit", "max_dofs") and u.history[-1].estimate > 0.1


@pytest.mark.slow
def test_meshes_take_no_communicators():
    """MPICH has 2048, and a mesh of DOLFINx takes five."""
    coarsest = grid(1, 2)
    change = refiner(coarsest)
    meshes = [change(coarsest, np.ones(coarsest.num_cells, dtype=int))[0] for _ in range(450)]
    held = meshes[0].background
    assert sum(mesh.background.topology.index_map(1).size_global for mesh in meshes) == 4 * 450
    assert meshes[0].background is held


def test_more_than_100_slabs_can_have_their_own_meshes():
    mesh = grid(1, 110)
    hierarchy = Hierarchy(unwrap(stvem.HeatProblem()), mesh)
    plan = first_plan(stvem.SlabSpace(mesh, 1), range(111))
    own = (mesh.centroids[:, 0] * 110).astype(int) == np.arange(110)[:, None]
    refinements = [Refinement(cells, cells < 0, cells < 0) for cells in own]
    finer = next_plan(hierarchy, plan, refinements, [np.zeros(mesh.num_cells, dtype=int)] * 110, 1)
    assert {entry.space.mesh.num_cells_global for entry in finer} == {111}


def test_functions_serve_as_data_and_as_results():
    background = box("triangle", 2)
    kappa = dolfinx.fem.Function(dolfinx.fem.functionspace(background, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    walls = stvem.DirichletBC(lambda x, t: x[0], lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    coarsest = stvem.mesh.from_dolfinx(background)
    mesh, _ = refiner(coarsest)(coarsest, 2 * (coarsest.centroids[:, 1] < 0.2))
    problem = stvem.HeatProblem(conductivity=kappa, bcs=[walls])
    u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1))
    for V in (None, dolfinx.fem.functionspace(mesh.background, ("P", 1))):
        function = u.to_function(V)
        x = function.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(function.x.array, np.minimum(1.5 * x, 0.5 + x / 2), atol=1e-12)
    assert stvem.estimate(problem, u).to_function().function_space.mesh is mesh.background


def test_graded_times():
    np.testing.assert_allclose(stvem.graded_times(1, 3, 3, ratio=0.1), [1, 1.02, 1.2, 3])
    with pytest.raises(ValueError, match="between 0 and 1"):
        stvem.graded_times(0, 1, 3, ratio=2)
    with pytest.raises(ValueError, match="round-off"):
        stvem.graded_times(1, 2, 80)
