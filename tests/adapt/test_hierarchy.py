"""The meshes from clusters of a user's cells down to these cells, and beyond."""

from mpi4py import MPI

import dolfinx
import meshes
import numpy as np
import pytest
from known_answers.case import block, lines
from meshes import WORLD, at

import dolfinx_stvem as stvem
from dolfinx_stvem.adapt.hierarchy import Hierarchy, mesh_comm
from dolfinx_stvem.mesh.locate import Locator
from dolfinx_stvem.mesh.refine import merging
from dolfinx_stvem.util.arrays import sorting
from dolfinx_stvem.util.facade import unwrap

GIVEN = {
    "intervals": lambda comm: meshes.distorted(meshes.box("interval", 13, comm)),
    "triangles": lambda comm: meshes.box("triangle", 7, comm),
    "quadrilaterals": lambda comm: meshes.distorted(meshes.box("quadrilateral", 6, comm)),
    "curved triangles": lambda comm: meshes.bent("triangle", 4, 2, meshes.wavy, comm),
    "curved quadrilaterals": lambda comm: meshes.bent("quadrilateral", 4, 2, meshes.wavy, comm),
    "polygons": lambda comm: stvem.mesh.create_voronoi(comm, 30),
    "labelled quadrilaterals": lambda comm: meshes.labelled("quadrilateral", 6, comm),
    "tetrahedra": lambda comm: meshes.box("tetrahedron", 2, comm),
    "warped hexahedra": lambda comm: meshes.distorted(meshes.box("hexahedron", 2, comm)),
    "polyhedra": lambda comm: stvem.mesh.create_voronoi(comm, 9, dim=3),
}


def start(mesh, count, problem=None, quantities=()):
    return Hierarchy.merging(
        unwrap(problem or stvem.HeatProblem()), mesh, quantities, lambda *_: count
    )


def split(hierarchy, mesh, changes=1):
    ones = np.ones(mesh.num_cells, dtype=int)
    return hierarchy.changed(mesh, changes * ones, 1.0 * ones)[0]


def cells(mesh):
    """The centroid and the volume of the polytopes of all ranks, in a fixed order."""
    rows = np.vstack(mesh.comm.allgather(np.column_stack([mesh.centroids, mesh.volumes])))
    return rows[np.argsort(rows[:, :3] @ np.sqrt([1, 2, 3]))]


def steady(problem, mesh):
    return stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"))


def with_jumps(conductivity):
    ends = [stvem.DirichletBC(0.0, at(0)), stvem.DirichletBC(1.0, at(1))]
    return stvem.HeatProblem(conductivity=conductivity, bcs=ends)


@pytest.mark.ranks
@pytest.mark.parametrize("name", GIVEN)
def test_meshes_are_those_of_one_rank_and_hold_a_linear_field(name):
    runs = []
    for comm in MPI.COMM_SELF, WORLD:
        hierarchy, coarsest = start(GIVEN[name](comm), 2)
        finer = split(hierarchy, coarsest)
        runs.append([coarsest, finer, split(hierarchy, finer, 1 / finer.dim)])
    for alone, shared in zip(*runs, strict=True):
        np.testing.assert_allclose(cells(shared), cells(alone), atol=1e-12)
    assert [mesh.num_cells_global for mesh in runs[1][::2]] == [2, 2 * finer.num_cells_global]
    np.testing.assert_allclose(cells(split(hierarchy, finer, -1)), cells(coarsest), atol=1e-12)

    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(lambda x, t: x[0] - 2 * x[1])])
    x = cells(finer)[:, :3]
    for mesh in runs[1]:
        np.testing.assert_allclose(steady(problem, mesh).eval(x), x @ [1, -2, 0], atol=1e-9)


@pytest.mark.parametrize("name", ["triangles", "curved quadrilaterals", "polygons", "polyhedra"])
def test_splitting_passes_through_the_given_cells(name):
    given = GIVEN[name](WORLD)
    hierarchy, mesh = start(given, 2)
    wanted = cells(given if name.startswith("poly") else stvem.mesh.from_dolfinx(given))
    for _ in range(4):
        rows = np.column_stack([mesh.centroids, mesh.volumes])
        is_given = (abs(rows[:, None] - wanted).max(axis=2) < 1e-9).any(axis=1)
        mesh = split(hierarchy, mesh, ~is_given)
    np.testing.assert_allclose(cells(mesh), wanted, atol=1e-9)
    assert split(hierarchy, mesh, 0.3).num_cells_global == 2 * len(wanted)


@pytest.mark.ranks
def test_a_single_cell_is_split_while_other_ranks_are_empty():
    hierarchy, mesh = start(meshes.box("quadrilateral", 1), 16)
    assert [each.num_cells_global for each in (mesh, split(hierarchy, mesh))] == [1, 4]


@pytest.mark.ranks
def test_large_meshes_are_merged_in_blocks(monkeypatch):
    monkeypatch.setattr(merging, "_BLOCK", 20)
    alone, shared = (start(GIVEN["polygons"](comm), 12)[1] for comm in (MPI.COMM_SELF, WORLD))
    assert 8 <= shared.num_cells_global <= 16
    np.testing.assert_allclose(cells(shared), cells(alone), atol=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_materials_contacts_and_markers_are_kept(cell):
    def patch(x):
        return at(1)(x) & (x[1] < 0.26)

    problem = stvem.HeatProblem(
        conductivity={1: 1.0, 2: 4.0},
        bcs=[stvem.DirichletBC(0.0, 1), stvem.Contact(2.0, at(0.25)), stvem.NeumannBC(1.0, 2)],
    )
    exact = {
        stvem.Mean(facets=at(0.75)): 1.0625,
        stvem.Maximum(facets=patch): 1.125,
        stvem.Power(patch): 0.25,
        stvem.Power(lambda x: at(0.5)(x) & (x[1] > 0.24), into=1): 0.75,
    }
    hierarchy, mesh = start(meshes.halved(cell, 4), 1, problem, exact)
    assert mesh.num_cells_global == 4
    for each in mesh, split(hierarchy, mesh, 1 + (cell == "triangle")):
        np.testing.assert_allclose(steady(problem, each).value(list(exact)), list(exact.values()))


@pytest.mark.parametrize("name", ["curved triangles", "curved quadrilaterals"])
def test_a_field_passes_from_split_curved_cells_to_an_unrelated_mesh(name):
    given = GIVEN[name](WORLD)
    bcs = [stvem.DirichletBC(lambda x, t: x[0])]
    state = steady(stvem.HeatProblem(bcs=bcs), split(*start(given, 16), 2))
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(GIVEN[name](WORLD)), 1, scheme="tensor")
    u = stvem.solve(stvem.HeatProblem(initial=state, bcs=bcs), V, [0, 1e-3])
    np.testing.assert_allclose(u.eval(V.mesh.centroids, 0), V.mesh.centroids[:, 0], atol=1e-9)


def test_a_marker_of_a_curved_boundary_holds_on_all_meshes():
    def ring(x):
        return (1 + x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    def outside(x):
        return np.isclose(np.hypot(x[0], x[1]), 2, rtol=1e-12)

    inflow = stvem.Power(outside)
    problem = stvem.HeatProblem(bcs=[stvem.RobinBC(1.0, 0.0), stvem.NeumannBC(1.0, outside)])
    hierarchy, mesh = start(meshes.bent("triangle", 2, 2, ring), 2, problem, [inflow])
    for each in mesh, split(hierarchy, mesh, 2):
        assert steady(problem, each).value(inflow) == pytest.approx(2, rel=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("form", ["Function", "callable", "matrix"])
def test_no_polytope_reaches_across_a_jump_of_the_conductivity(form):
    domain = meshes.box("triangle", 8)

    def layers(x):
        return np.where(x[0] < 3 / 8, 1.0, 1.3)

    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("DG", 0)))
    function.interpolate(layers)
    conductivity = {
        "Function": function,
        "callable": layers,
        "matrix": lambda x: np.eye(2)[:, :, None] * [layers(x), 2.3 - layers(x)],
    }[form]
    problem = with_jumps(conductivity)
    mesh = start(domain, 1, problem)[1]
    assert mesh.num_cells_global == 2
    u = steady(problem, mesh)
    assert u.value(stvem.Power(at(1))) == pytest.approx(1 / (3 / 8 + 5 / 8 / 1.3))
    on_the_given = u.to_function(dolfinx.fem.functionspace(domain, ("P", 1)))
    assert WORLD.allreduce(on_the_given.x.array.max(), MPI.MAX) == pytest.approx(1)


def test_a_smooth_conductivity_is_no_reason_to_keep_cells_apart():
    problem = with_jumps(lambda x: np.exp(9 * x[0] + 3 * x[1]))
    assert start(meshes.box("triangle", 8), 4, problem)[1].num_cells_global == 4


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_small_jumps_are_merged_as_far_as_the_accuracy_allows(accuracy):
    problem = with_jumps(lambda x: 1 + 0.008 * (-1) ** np.floor(400 * x[0]))
    flow = stvem.Power(at(1))
    u = stvem.simulate(problem, meshes.box("interval", 400), accuracy={flow: accuracy})
    error = abs(u.value(flow) - (1 - 0.008**2))
    assert error <= u.error(flow) <= accuracy
    assert accuracy < 1e-4 or (u.space.mesh.num_cells_global < 40 and u.error(flow) < 2 * error)


@pytest.mark.ranks
def test_the_error_counts_fins_that_are_far_thinner_than_their_polytopes():
    def comb(fins, fine):
        grid = lines((fins / 40, 4 * fins * fine)), lines((0.5, 10 * fine), (0.55, 2 * fine))
        whole = block("quadrilateral", *grid)
        solid = meshes.tags(whole, 2, lambda x: (x[1] < 0.5) | (abs(40 * x[0] % 1 - 0.5) < 0.25))
        return dolfinx.mesh.create_submesh(whole, 2, solid.indices)[0]

    problem = stvem.HeatProblem(
        bcs=[stvem.NeumannBC(100.0, at(0, 1)), stvem.RobinBC(5.0, 0.0, lambda x: x[1] > 0.499)]
    )
    base = stvem.Mean(facets=at(0, 1))
    exact = steady(problem, stvem.mesh.from_dolfinx(comb(1, 6))).value(base)
    u = stvem.simulate(problem, comb(40, 1), accuracy={base: 5.0})
    assert u.space.mesh.num_cells_global < 160
    assert 1 / 3 < u.error(base) / abs(u.value(base) - exact) < 3


@pytest.mark.ranks
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_on_the_given_mesh_take_a_search_only_in_split_cells(dtype, monkeypatch):
    domain = meshes.box("triangle", 6, dtype=dtype)
    given = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("P", 2)), dtype=dtype)
    given.interpolate(lambda x: x[0] ** 2 - x[1] ** 2)
    problem = stvem.HeatProblem(bcs=[stvem.DirichletBC(given)])
    sought, containing = [], Locator.containing

    def counted(locator, points, *arguments):
        sought.append(len(points))
        return containing(locator, points, *arguments)

    hierarchy, coarsest = start(domain, 4, problem)
    monkeypatch.setattr(Locator, "containing", counted)
    for mesh in coarsest, split(hierarchy, coarsest, 3 * (coarsest.centroids[:, 0] < 0.5)):
        u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 2, scheme="tensor"))
        assert sum(sought) == 0
        found = u.to_function(given.function_space)
        np.testing.assert_allclose(found.x.array, given.x.array, atol=1e-5)
        assert WORLD.allreduce(sum(sought)) == 0 or mesh is not coarsest


@pytest.mark.serial
def test_packed_sorting_is_lexicographic_and_stable():
    small = np.random.default_rng(0).integers(-3, 4, (3, 5000))
    for keys in small, small << [[58], [0], [20]], small * (2**61 + 1), small.astype(np.int8) * 40:
        np.testing.assert_array_equal(sorting(*keys), np.lexsort(keys[::-1]))


def test_other_objects_are_no_mesh():
    with pytest.raises(TypeError, match="Read a file with"):
        mesh_comm("part.msh")
