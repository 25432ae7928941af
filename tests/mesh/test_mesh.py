"""Polytopal meshes: their measures, their layout over the ranks, and bad input."""

from itertools import combinations

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from meshes import ALL, WORLD, box, comb, from_lists, grid, labelled, tags

import dolfinx_stvem as stvem
from dolfinx_stvem.geometry.clustering.clusters import components
from dolfinx_stvem.mesh.support.background import adjacency
from dolfinx_stvem.util.compat import geometry_dofmap
from dolfinx_stvem.util.facade import unwrap

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def everywhere(values):
    return np.concatenate(WORLD.allgather(values))


@pytest.mark.parametrize("name", ALL)
def test_cells_fill_the_unit_box_and_are_closed(name):
    mesh = ALL[name]()
    volumes, centroids = everywhere(mesh.volumes), everywhere(mesh.centroids)
    assert len(volumes) == mesh.num_cells_global
    assert volumes.sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(volumes @ centroids, 0.5 * (np.arange(3) < mesh.dim), atol=1e-13)
    facets = unwrap(mesh).facets
    sides, signs = facets.around(np.arange(mesh.num_cells))
    space = unwrap(stvem.SlabSpace(mesh, 1))
    normals = space.facet_basis.against(space.basis, sides.values, sides.rows)[1]
    for component in normals[..., 0, 0].T * space.facet_basis.areas[sides.values] * signs:
        np.testing.assert_allclose(np.bincount(sides.rows, component), 0, atol=1e-13)
    outside = WORLD.allreduce(facets.regions.measures[facets.boundary].sum())
    assert outside == pytest.approx(2 * mesh.dim)


def test_measures_of_known_cells():
    mesh = comb()
    order = np.argsort(everywhere(mesh.volumes))
    np.testing.assert_allclose(everywhere(mesh.volumes)[order], [0.2, 0.24, 0.56])
    np.testing.assert_allclose(everywhere(mesh.diameters)[order] ** 2, [1.04, 0.52, 1.64])
    assert list(everywhere(mesh.quality().num_facets)[order]) == [6, 4, 8]


@pytest.mark.ranks
def test_background_is_the_given_mesh_unless_cells_move():
    background = box("triangle", 4)
    assert stvem.mesh.from_dolfinx(background).background is background
    assert stvem.mesh.agglomerate(background, 4).background is background
    whole = stvem.mesh.from_dolfinx(background, labels=tags(background, 2, lambda x: 7 + 0 * x[0]))
    assert sorted(WORLD.allgather(whole.num_cells)) == [0] * (WORLD.size - 1) + [1]
    assert list(everywhere(whole.quality().num_facets)) == [4]


def test_unlabelled_cells_stay_single_and_torn_labels_warn():
    background = box("quadrilateral", 4)
    left = tags(background, 2, lambda x: x[0] < 0.5)
    assert stvem.mesh.from_dolfinx(background, labels=left).num_cells_global == 9
    with pytest.warns(UserWarning, match="not connected"):
        stvem.mesh.from_dolfinx(
            background, labels=tags(background, 2, lambda x: abs(x[0] - 0.5) > 0.25)
        )


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_agglomerates_are_connected_and_of_one_material(cell):
    background = box(cell, 16 if cell == "triangle" else 8)
    dim = background.topology.dim
    materials = tags(background, dim, lambda x: 1 + (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3))
    mesh = stvem.mesh.agglomerate(background, 8, cell_tags=materials)
    assert 55 <= mesh.num_cells_global <= 75
    assert (
        len(np.unique(components(adjacency(background), unwrap(mesh).polytopes))) == mesh.num_cells
    )
    owned = materials.values[: len(unwrap(mesh).polytopes)]
    assert len(set(zip(unwrap(mesh).polytopes, owned, strict=True))) == mesh.num_cells
    coarser = stvem.mesh.agglomerate(mesh, 4)
    assert coarser.cell_tags == {1: None, 2: None}
    assert coarser.num_cells_global < mesh.num_cells_global / 2


def test_summary_and_quality_report():
    text = repr(stvem.mesh.create_voronoi(WORLD, 20))
    assert "20 polygons" in text and "1 ('left')" in text
    squares = grid(2, 3).quality()
    np.testing.assert_allclose(squares.ball, 0.5 / np.sqrt(2))
    assert "0 of 9 cells flagged" in repr(squares)
    mesh = comb()
    np.testing.assert_allclose(everywhere(mesh.volumes[mesh.quality().flagged]), [0.56])
    graded = stvem.mesh.create_polytopal(WORLD, [0, 0.01, 1], [[0, 1], [1, 2]]).quality()
    np.testing.assert_allclose(graded.size_ratio, 99)


def from_arrays(cell, x, cells):
    x = np.array(x, dtype=float)
    return from_lists(cells, x, basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],)))


def test_a_flat_mesh_in_space_is_2d():
    background = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x = background.geometry.x + np.array([0, 0, 3])
    mesh = stvem.mesh.from_dolfinx(from_arrays("triangle", x, geometry_dofmap(background)))
    assert mesh.dim == 2
    np.testing.assert_allclose(everywhere(mesh.volumes), np.full(8, 1 / 8))


TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
HOLLOW = [face for first in (0, 4) for face in combinations(range(first, first + 4), 3)]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, [[0, 2, 1, 3]], "cross"),
        ([(0, 0), (1, 0), (2, 0)], [[0, 1, 2]], "no (area|volume)"),
        ([*SQUARE, (0.5, -1)], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], "two cells at most"),
        (SQUARE, [[0, 1, 7]], "out of range"),
        (TETRAHEDRON, [[[0, 1, 2], [0, 1, 3], [0, 2, 3]]], "not closed"),
        ([*TETRAHEDRON, *(0.1 + 0.2 * np.array(TETRAHEDRON))], [HOLLOW], "cavity"),
    ],
)
def test_bad_cells_are_refused_on_every_rank(points, cells, message):
    with pytest.raises(ValueError, match=message):
        stvem.mesh.create_polytopal(WORLD, points, cells)


def test_bad_dolfinx_input():
    background = box("triangle", 3)
    halves, whole = (
        tags(background, 2, rule) for rule in (lambda x: 1 + (x[0] > 0.5), lambda x: x[0] > 0)
    )
    tilted = from_arrays("triangle", [(0, 0, 0), (1, 0, 1), (0, 1, 0)], [range(3)])
    for mesh, options, message in [
        (from_arrays("quadrilateral", SQUARE, [range(4)]), {}, "tensor order"),
        (tilted, {}, "surfaces"),
        (background, {"labels": whole, "cell_tags": halves}, "different cell tags"),
        (background, {"facet_tags": halves}, "dimension 1"),
        (box("triangle", 3), {"cell_tags": halves}, "another mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            stvem.mesh.from_dolfinx(mesh, **options)
    with pytest.raises(ValueError, match="at least 1"):
        stvem.mesh.agglomerate(background, 0)
    with pytest.raises(TypeError, match="COMM_WORLD"):
        stvem.mesh.create_voronoi(10, MPI.COMM_WORLD)


def test_a_condition_on_part_of_a_merged_facet_needs_a_tag():
    def corner(x):
        return np.isclose(x[1], 0) & (x[0] < 0.21)

    def heated(mesh, where):
        problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0, where)])
        return stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 1]).heat(1)

    with pytest.raises(ValueError, match="Tag that part"):
        heated(labelled("quadrilateral", 5), corner)
    background = box("quadrilateral", 5)
    mesh = stvem.mesh.agglomerate(background, 25, facet_tags=tags(background, 1, corner))
    assert heated(mesh, 1) == pytest.approx(0.2, abs=1e-12)
