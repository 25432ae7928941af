"""A mesh is the same whichever ranks bring its cells, and has a sound DOLFINx mesh under it."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from foam_cases import shaken
from tessellations import blocks, grid, prism, refined, rotated, scrambled, voronoi

import dolfinx_stvem as stvem
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.geometry.listed.description import CurvedCells, Touching
from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.geometry.listed.loops import list_facets
from dolfinx_stvem.mesh.build import create
from dolfinx_stvem.mesh.build import voronoi as in_parallel
from dolfinx_stvem.mesh.build.create import from_shares
from dolfinx_stvem.mesh.shares import repair
from dolfinx_stvem.mesh.shares.partition import ranks_by_position
from dolfinx_stvem.util import memory
from dolfinx_stvem.util.arrays import Ragged, ranges
from dolfinx_stvem.util.facade import unwrap

pytestmark = pytest.mark.ranks

COMM = MPI.COMM_WORLD


def share_of(whole):
    """Deal the cells out backwards and in turn. The last rank gets only the tagged facets."""
    dealt = max(COMM.size - 1, 1)
    cells = np.arange(whole.num_cells)[::-1]
    cells = cells[cells % dealt == COMM.rank]
    local = np.full(whole.num_cells, -1)
    local[cells] = np.arange(len(cells))
    sizes = np.diff(whole.cell_offsets)[cells]
    loops = whole.loops.take(ranges(whole.cell_offsets[cells], sizes))
    last = len(whole.points) - 1
    tagged = whole.facet_groups if COMM.rank == COMM.size - 1 else {}
    return replace(
        whole,
        points=whole.points[::-1],
        loops=Ragged(last - loops.values, loops.offsets),
        cell_offsets=Ragged.consecutive(sizes).offsets,
        cell_groups={tag: local[it][local[it] >= 0] for tag, it in whole.cell_groups.items()},
        facet_groups={tag: Ragged(last - it.values, it.offsets) for tag, it in tagged.items()},
        curved=tuple(
            CurvedCells(kind, local[some][local[some] >= 0], nodes[local[some] >= 0])
            for kind, some, nodes in whole.curved
        ),
        cell_numbers=cells,
        point_numbers=last - np.arange(last + 1),
    )


def summary(mesh):
    """The corners of each polytope's pieces, and its tags and those of its facets, by label."""
    data = unwrap(mesh)
    assert (np.diff(data.labels) > 0).all()
    nodes = np.split(data.cells.pieces.nodes, data.cells.members.offsets[1:-1])
    sides = np.split(data.facets.of_cells.values, data.facets.of_cells.offsets[1:-1])
    on_boundary = np.isin(np.arange(len(data.facets.regions)), data.facets.boundary)
    rows = {
        label: (
            np.sort(x, axis=0) if data.curved else x,  # DOLFINx reorders curved cells
            data.marks.cell_tags.sets[code],
            sorted(zip(data.facets.codes[facets], on_boundary[facets], strict=True)),
        )
        for label, x, code, facets in zip(data.labels, nodes, data.codes, sides, strict=False)
    }
    return {label: row for some in mesh.comm.allgather(rows) for label, row in some.items()}


def assert_same(mesh, expected):
    assert repr(mesh).split("\n")[1:] == repr(expected).split("\n")[1:]
    found, wanted = summary(mesh), summary(expected)
    assert found.keys() == wanted.keys()
    for label, (x, *tags) in wanted.items():
        assert np.abs(found[label][0] - x).max() < 1e-10
        assert list(found[label][1:]) == tags


def outcome(comm, share):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return from_shares(comm, share), [str(it.message) for it in caught]
        except ValueError as error:
            return None, [str(error)]


def tagged(whole):
    facets = list_facets(whole)
    stray = Ragged.from_matrix(np.array([[0, 5, len(whole.points) - 1]]))
    return replace(
        whole,
        cell_groups={7: np.arange(3), 2: np.arange(2, whole.num_cells)},
        facet_groups={4: facets.take(np.arange(0, len(facets), 3)), 1: stray},
        facet_names={"some": 4},
    )


def bulging():
    whole = blocks(grid(3, 2))
    kind = Map("quadrilateral", 2)
    corners = whole.points[whole.loops.values.reshape(-1, 4)[:, [0, 1, 3, 2]]]
    nodes = Map("quadrilateral").push_forward(corners, kind.nodes)
    nodes[..., 1] += 0.02 * np.sin(3 * np.pi * nodes[..., 0])
    return replace(whole, curved=(CurvedCells(kind, np.arange(9), nodes),))


def l_shaped():
    points, cell = prism([(0, 0), (9, 0), (9, 1), (1, 1), (1, 9), (0, 9)])
    copies = [[np.add(face, 12 * i) for face in cell] for i in range(3)]
    return describe(np.vstack([points + 20 * i for i in range(3)]), copies)


def collapsed_edge():
    whole = blocks(grid(3, 2))
    points = whole.points.copy()
    points[5] = points[6]
    return replace(whole, points=points)


def miswired():
    whole = blocks(grid(2, 3))
    loops = whole.loops.values.copy()
    loops[[4, 5]] = loops[[5, 4]]
    return replace(whole, loops=Ragged(loops, whole.loops.offsets))


def two_bad_cells():
    whole = blocks([((i, 0), (i + 0.5, 1)) for i in range(6)])
    points = whole.points.copy()
    points[whole.loops.values[16:20]] = np.linspace(4, 4.5, 4)[:, None]
    points[whole.loops.values[4:6]] = points[whole.loops.values[5:3:-1]]
    return replace(whole, points=points)


ROW = [((i, 0), (i + 1, 1)) for i in range(4)]
MESHES = {
    "polyhedra": (lambda: tagged(scrambled(voronoi(12, 3))), "Ignored 1 of the 1"),
    "intervals": (lambda: blocks(grid(5, 1)), ""),
    "one cell": (lambda: blocks(grid(1, 3)), ""),
    "duplicates": (lambda: tagged(blocks(grid(3, 2), share=False)), "Merged 20"),
    "hanging nodes": (lambda: tagged(rotated(blocks(refined(3, 2)))), "Divided 4"),
    "one hanging node": (lambda: blocks([*ROW, ((0, 1), (1, 2)), ((1, 1), (3, 2))]), "Added 1"),
    "cracks": (lambda: replace(blocks(ROW, share=False), touching=Touching.CRACKED), ""),
    "null edge": (collapsed_edge, ""),
    "curved": (bulging, ""),
    "not star-shaped": (l_shaped, ""),
    "tangled": (lambda: describe(*shaken(5)), "Moved 1"),
    "gap": (lambda: blocks([*ROW[:2], ((2.001, 0), (4, 1))]), "Cells 1 and 2 are separated"),
    "overlap": (lambda: blocks([*ROW, ((0.2, 0.2), (3.5, 0.4))]), "overlap"),
    "three at a facet": (lambda: blocks([*ROW, ROW[2]]), "Cells 1, 2 and 4 share"),
    "folded": (lambda: blocks([*ROW[:2], ((1.5, 0), (2, 1))]), "overlap"),
    "other edges": (miswired, "by different edges"),
    "two bad cells": (two_bad_cells, "Cell 1 crosses"),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_shares_do_not_matter(name):
    make, said = MESHES[name]
    whole = make()
    expected, messages = outcome(MPI.COMM_SELF, whole)
    assert said in " ".join(messages) and bool(said) == bool(messages)
    mesh, of_shares = outcome(COMM, share_of(whole))
    assert of_shares == messages
    if expected is not None:
        assert_same(mesh, expected)


def test_points_without_a_number_belong_to_one_share():
    triangle = describe([(COMM.rank, 0), (COMM.rank + 1, 0), (COMM.rank, 1)], [[0, 1, 2]])
    numbers = np.array([COMM.rank, COMM.rank + 1, -1])
    share = replace(triangle, cell_numbers=np.array([10 * COMM.rank]), point_numbers=numbers)
    background = from_shares(COMM, share).background
    assert background.geometry.index_map().size_global == 2 * COMM.size + 1


def test_a_sound_mesh_is_balanced_and_never_gathered(monkeypatch):
    if COMM.size > 1:
        monkeypatch.delattr(repair, "gather_around")
    assert from_shares(COMM, share_of(blocks(grid(6, 2)))).num_cells == 36 // COMM.size


def test_the_partition_is_balanced_on_a_graded_mesh():
    points = np.random.default_rng(0).uniform(size=(600, 2)) ** 8
    whole = ranks_by_position(
        COMM, points[: 600 * (COMM.rank == 0)], np.ones(600 * (COMM.rank == 0))
    )
    mine = slice(COMM.rank, None, COMM.size)
    ranks = ranks_by_position(COMM, points[mine], np.ones(600)[mine])
    assert np.array_equal(ranks, COMM.bcast(whole)[mine])
    assert (COMM.allreduce(np.bincount(ranks, minlength=COMM.size)) == 600 // COMM.size).all()


@pytest.mark.parametrize(("count", "dim", "lloyd"), [(60, 3, 2), (200, 2, 0), (2, 3, 1), (7, 1, 1)])
def test_a_voronoi_mesh_is_the_same_on_any_number_of_ranks(monkeypatch, count, dim, lloyd):
    monkeypatch.setattr(in_parallel, "_MARGIN", 0.3)  # so that the margin has to grow
    options = {"dim": dim, "lloyd": lloyd, "box": [(0, 0, 0)[:dim], (5, 1, 1)[:dim]]}
    assert_same(
        stvem.mesh.create_voronoi(COMM, count, **options),
        stvem.mesh.create_voronoi(MPI.COMM_SELF, count, **options),
    )


def test_a_voronoi_mesh_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda: [memory.Limit("the limit", "all", 1e9, 0)])
    with pytest.raises(MemoryError, match="Voronoi mesh of 1,000,000 cells"):
        stvem.mesh.create_voronoi(COMM, 10**6, dim=3)


def test_voronoi_cells_that_do_not_fit_together_are_refused(monkeypatch):
    def with_a_crack(*arguments):
        share = in_parallel.voronoi(*arguments)
        loops = share.loops.values.copy()
        loops[0] = len(share.points)
        points = np.vstack([share.points, share.points[share.loops.values[0]]])
        loops = Ragged(loops, share.loops.offsets)
        return replace(
            share, points=points, loops=loops, point_numbers=np.append(share.point_numbers, -1)
        )

    monkeypatch.setattr(create, "voronoi", with_a_crack)
    with pytest.raises(ValueError, match="another random seed"):
        stvem.mesh.create_voronoi(COMM, 20)


def test_a_seed_keeps_its_voronoi_mesh():
    mesh = stvem.mesh.create_voronoi(COMM, 50, dim=3, seed=1)
    weights = np.sin(unwrap(mesh).labels)
    assert COMM.allreduce(weights @ mesh.volumes) == pytest.approx(-0.013832397200292, abs=1e-12)


@pytest.mark.parametrize(("count", "dim"), [(10, 3), (1, 2)])
def test_dolfinx_can_use_the_background(count, dim):
    mesh = stvem.mesh.create_voronoi(COMM, count, dim=dim)
    if COMM.rank == 0:  # one rank may ask alone
        assert mesh.background.topology.index_map(dim).size_global == unwrap(mesh).num_pieces_global
    background = mesh.background
    assert mesh.with_cell_tags(lambda x: x[0] < 0.5).background is background
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(background, ("P", 2)))
    u.interpolate(lambda x: x[0] ** 2)
    form = dolfinx.fem.form(u.dx(0) * ufl.FacetNormal(background)[0] * ufl.ds)
    assert COMM.allreduce(dolfinx.fem.assemble_scalar(form)) == pytest.approx(2)
    indices = np.concatenate(COMM.allgather(background.topology.original_cell_index))
    labels = np.concatenate(COMM.allgather(unwrap(mesh).marks.labels))
    assert np.array_equal(np.argsort(labels, kind="stable"), np.argsort(indices))


def test_a_mesh_outlives_the_communicator_that_it_was_made_with():
    comm = COMM.Dup()
    mesh = stvem.mesh.create_voronoi(comm, 12)
    comm.Free()
    tagged = mesh.with_cell_tags(lambda x: x[0] < 0.5)
    assert COMM.allreduce(tagged.volumes.sum()) == pytest.approx(1)
    assert tagged.background is mesh.background


def test_a_solve_needs_neither_dolfinx_nor_a_copy_of_all_corners():
    mesh = stvem.mesh.create_voronoi(MPI.COMM_SELF, 20, dim=3)
    problem = stvem.HeatProblem(initial=lambda x: x[0], bcs=[stvem.DirichletBC(0.0, where="left")])
    stvem.solve(problem, stvem.SlabSpace(mesh, 0, scheme="tensor"), [0, 0.1], progress=False)
    data = unwrap(mesh)
    assert data.support.host is None
    assert "nodes" not in vars(data.cells.pieces) | vars(data.facets.regions.pieces)
