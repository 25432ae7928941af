"""Solves on meshes from files: odd polyhedra, baffles, cracks and units."""

from pathlib import Path

import numpy as np
import pytest
from foam_cases import bricks, ends, horseshoe, shaken, write_case
from meshes import WORLD, at, box, distorted, scatter, swirl
from solutions import polynomial

import dolfinx_stvem as stvem


def read_case(folder, *arguments, **options):
    if WORLD.rank == 0:
        write_case(folder, *arguments, **options)
    return stvem.io.read_mesh(WORLD, folder)


def volume(mesh):
    return WORLD.allreduce(mesh.volumes.sum())


def conductance(mesh, left="left", right="right"):
    bcs = [stvem.DirichletBC(1.0, left), stvem.DirichletBC(0.0, right)]
    V = stvem.SlabSpace(mesh, 1, scheme="tensor")
    return stvem.solve_steady(stvem.HeatProblem(bcs=bcs), V).heat_flow(left)


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["tensor", "standard"])
@pytest.mark.parametrize("cells", [horseshoe(), shaken(8)], ids=["filled", "untangled"])
def test_cells_that_are_not_star_shaped_pass_the_patch_test_on_all_ranks(cells, scheme, folder):
    mesh = read_case(folder, *cells, ends, style="binary compact")
    assert volume(mesh) == pytest.approx(1, abs=1e-13)
    u, points = polynomial(3, 1), scatter(3, 200)
    solution = stvem.solve(u.problem(), stvem.SlabSpace(mesh, 1, scheme=scheme), [0, 0.5])
    np.testing.assert_allclose(solution.eval(points, 0.5), u(points.T, 0.5), atol=1e-10)


def test_zones_are_materials(folder):
    mesh = read_case(folder, *bricks(2, 1, 1), ends, {"wood": [0], "steel": [1]})
    bcs = [stvem.DirichletBC(1.0, "left"), stvem.DirichletBC(0.0, "right")]
    problem = stvem.HeatProblem(conductivity={"wood": 1.0, "steel": 3.0}, bcs=bcs)
    assert stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1)).heat_flow("left") == pytest.approx(
        1.5
    )


def sides_of_the_middle(face, cell):
    return ("front" if cell[0] < 0.5 else "back") if np.isclose(face[0], 0.5) else ends(face, cell)


def test_a_baffle_is_two_walls(folder):
    mesh = read_case(folder, *bricks(2, 2, 1), sides_of_the_middle, baffle=at(0.5))
    assert conductance(mesh) == pytest.approx(0, abs=1e-12)
    assert conductance(mesh, ["left", "right"], ["front", "back"]) == pytest.approx(4)
    assert conductance(mesh, ["left", "right", "back"], "front") == pytest.approx(2)


def test_a_concave_baffle_is_two_walls_too(folder):
    """It lies between two horseshoes, one on top of the other."""
    points, cells = horseshoe()
    points = np.vstack([points, np.add(points[8:], [0, 0, 1])])
    cells = [cells[0], [np.add(face, 8).tolist() for face in cells[0]]]
    mesh = read_case(folder, points, cells, ends, baffle=at(1, axis=2))
    assert volume(mesh) == pytest.approx(2 * 0.68)
    assert conductance(mesh, at(0, axis=2), at(2, axis=2)) == pytest.approx(0, abs=1e-12)


def test_listed_hexahedra_have_their_trilinear_volumes():
    points, cells = bricks(2, 2, 2)
    listed = stvem.mesh.create_polytopal(WORLD, swirl(points), cells)
    trilinear = stvem.mesh.from_dolfinx(distorted(box("hexahedron", 2)))
    volumes = [np.sort(np.concatenate(WORLD.allgather(m.volumes))) for m in (listed, trilinear)]
    np.testing.assert_allclose(*volumes, rtol=1e-13)


def test_version_1_of_warped_faces_that_were_cut_along_diagonals():
    """The file holds a quadratic at t = 0.5. The first release wrote it."""
    path = Path(__file__).parents[1] / "io" / "checkpoints" / "v1_listed_warped.h5"
    V = stvem.SlabSpace(stvem.mesh.create_polytopal(WORLD, *shaken(0, amplitude=0.08)), 2)
    u, points = polynomial(3, 2), scatter(3)
    solution = stvem.solve(u.problem(), V, [0.5, 0.6], start=stvem.io.read_checkpoint(path, V))
    np.testing.assert_allclose(solution.eval(points, 0.6), u(points.T, 0.6), atol=1e-11)
    other = stvem.SlabSpace(stvem.mesh.create_polytopal(WORLD, *bricks(3, 3, 3)), 2)
    with pytest.raises(ValueError, match="another mesh"):
        stvem.io.read_checkpoint(path, other)


#: Two squares side by side. They share the node (1, 0), and each has its own at (1, 1).
SLIT = "OFF\n7 2 0\n0 0 0\n1 0 0\n2 0 0\n0 1 0\n1 1 0\n1 1 0\n2 1 0\n4 0 1 4 3\n4 1 2 6 5\n"


def read_text(folder, name, text, **options):
    if WORLD.rank == 0:
        (folder / name).write_text(text)
    return stvem.io.read_mesh(WORLD, folder / name, **options)


def test_a_crack_is_welded_unless_it_shall_stay(folder):
    with pytest.warns(UserWarning, match="weld=False"):
        assert conductance(read_text(folder, "slit.off", SLIT), at(0), at(2)) == pytest.approx(0.5)
    cracked = read_text(folder, "slit.off", SLIT, weld=False)
    assert conductance(cracked, at(0), at(2)) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="overlap, even along a crack"):
        read_text(folder, "fold.off", SLIT.replace("1 1 0\n2", "-1 1 0\n2"), weld=False)


def test_a_scale_converts_the_units_of_curved_cells_too(folder):
    text = (
        "*NODE\n1,0,0\n2,30,0\n3,0,30\n4,15,-3\n5,15,15\n6,0,15\n*ELEMENT,TYPE=DC2D6\n1,1,2,3,4,5,6"
    )
    assert volume(read_text(folder, "arc.inp", text, scale=1e-3)) == pytest.approx(510e-6)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scale": 0}, ValueError, "scale must be positive"),
        ({"scale": np.nan}, ValueError, "scale must be positive"),
        ({"scale": "mm"}, TypeError, "1e-3 for millimetres"),
        ({"weld": "no"}, TypeError, "True or False"),
        ({"cell_tags": [1, 2]}, TypeError, "name of an array"),
        ({"cell_tags": "material"}, ValueError, "omit cell_tags"),
    ],
)
def test_wrong_options_are_refused_on_every_rank(options, error, message, folder):
    with pytest.raises(error, match=message):
        read_text(folder, "slit.off", SLIT, **options)
