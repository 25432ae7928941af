"""Cells that touch are joined or reported: they never silently enclose an insulated crack."""

from dataclasses import replace

import numpy as np
import pytest
from tessellations import (
    PLACEMENTS,
    area,
    blocks,
    check,
    grid,
    placed,
    prism,
    refined,
    rotated,
    scrambled,
    tessellate,
    volumes,
)

from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.util.arrays import Ragged

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("error", [0, 1e-6])
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_duplicated_nodes_are_merged(dim, error, scale, shift):
    description = blocks(grid(3, dim), share=False)
    errors = np.random.default_rng(0).uniform(-error, error, description.points.shape)
    description = replace(description, points=description.points + errors)
    with pytest.warns(UserWarning, match=f"Merged {6**dim - 4**dim} duplicated"):
        mesh = tessellate(placed(scrambled(description), scale, shift))
    assert check(mesh) / scale ** (dim - 1) == pytest.approx(2 * dim, rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("share", [True, False])
@pytest.mark.parametrize(("scale", "shift"), PLACEMENTS)
def test_hanging_nodes_are_added(dim, share, scale, shift):
    description = placed(scrambled(rotated(blocks(refined(dim, 3), share))), scale, shift)
    with pytest.warns(UserWarning, match="hanging|duplicated"):
        mesh = tessellate(description)
    assert check(mesh) / scale ** (dim - 1) == pytest.approx({2: 6, 3: 10}[dim])
    assert volumes(mesh).sum() / scale**dim == pytest.approx(2)


def test_interface_with_unrelated_nodes_written_to_six_digits():
    left = [((0, i / 3), (1, (i + 1) / 3)) for i in range(3)]
    right = [((1, i / 7), (2, (i + 1) / 7)) for i in range(7)]
    description = rotated(blocks(left + right))
    with pytest.warns(UserWarning, match="Added 8 hanging"):
        mesh = tessellate(replace(description, points=description.points.round(6)))
    assert check(mesh) == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_tag_of_a_divided_facet_covers_its_pieces(dim):
    description = blocks(refined(dim, 2), share=False)
    interface = {2: [2, 3], 3: [4, 5, 7, 6]}[dim]
    tags = {4: Ragged.from_matrix(np.array([interface]))}
    with pytest.warns(UserWarning, match="hanging|duplicated"):
        mesh = tessellate(replace(description, facet_groups=tags))
    assert len(mesh.face_groups[4]) == {2: 3, 3: 7}[dim]
    assert area(mesh, mesh.face_groups[4]) == pytest.approx(1)


@pytest.mark.parametrize("warp", [0, 0.1])
def test_hexahedron_under_two_tetrahedra(warp):
    points, cube = prism([(0, 0), (1, 0), (1, 1), (0, 1)])
    points[4, 2] += warp
    tetrahedra = [[[4, 6, v], [4, 6, 8], [4, v, 8], [6, v, 8]] for v in (5, 7)]
    with pytest.warns(UserWarning, match="Divided 1 face"):
        mesh = tessellate(describe([*points, (0.5, 0.5, 2)], [cube, *tetrahedra]))
    check(mesh)
    assert mesh.faces.max() + 1 == 12


def test_faces_that_overlap_in_part_are_refused():
    description = blocks([((0, 0, 0), (1, 3, 3)), ((1, 1, 1), (2, 2, 2))])
    with pytest.raises(ValueError, match="touch without sharing a facet"):
        tessellate(rotated(description))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_thin_gap_is_kept_and_reported(dim):
    low, high, step = np.zeros(dim), np.ones(dim), np.eye(dim)[0]
    with pytest.warns(UserWarning, match="Cells 0 and 1 are separated by a very thin gap"):
        mesh = tessellate(blocks([(low, high), (low + 1.001 * step, high + 1.001 * step)]))
    assert check(mesh) == pytest.approx(4 * dim)
    tessellate(blocks([(low, high), (low + 1.1 * step, high + 1.1 * step)]))


def test_hanging_node_on_an_arc_is_reported():
    points = [(0, 0), (0, 2), (-2, 1), (0.05, 1), (1, 1)]
    with pytest.warns(UserWarning, match="very thin gap"):
        tessellate(describe(points, [[0, 1, 2], [0, 4, 3], [3, 4, 1]]))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_thin_layers_are_left_alone(dim):
    heights = [0, 1, 1 + 1e-7, 1 + 2e-7, 1 + 3e-7, 2]
    layers = [
        ([0] * (dim - 1) + [heights[i]], [1] * (dim - 1) + [heights[i + 1]]) for i in range(5)
    ]
    mesh = tessellate(rotated(blocks(layers)))
    assert volumes(mesh) == pytest.approx(np.diff(heights), rel=1e-6)


def test_repeated_vertices_are_dropped_silently():
    mesh = tessellate(describe([(0, 0), (1, 0), (1, 1), (0, 1)], [[0, 1, 2, 0], [0, 2, 2, 3]]))
    assert check(mesh) == pytest.approx(4)
    points, cube = prism([(0, 0), (1, 0), (0, 1), (0, 1)])
    mesh = tessellate(describe(points, [cube]))
    assert volumes(mesh) == pytest.approx([0.5])
    assert mesh.faces.max() + 1 == 5
