"""Pictures of bodies: cuts, views and lines."""

import numpy as np
import pytest
from meshes import ALL, WORLD, box, grid, halved, total_length
from scipy.spatial import KDTree
from solutions import held

import dolfinx_stvem as stvem

pyvista = pytest.importorskip("pyvista")


@pytest.fixture(autouse=True)
def close_plotters():
    yield
    pyvista.close_all()


def lengths_of_lines(plotter):
    return [total_length(lines.points.reshape(-1, 2, 3)) for lines in plotter.meshes[1:]]


def ball(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 0.47) ** 2 + (x[2] - 0.5) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("name", ["prisms", "warped hexahedra", "tetrahedra"])
def test_a_hidden_core_is_cut_open(name, sign):
    plotter = stvem.plot.solution(held(ALL[name](), lambda x: sign * ball(x)))
    if WORLD.rank == 0:
        skin = plotter.meshes[0]
        np.testing.assert_allclose(skin.active_scalars, sign * ball(skin.points.T), atol=1e-9)
        assert abs(skin.active_scalars).min() < 5e-3
        depth = 1 - skin.bounds[2]
        assert depth == pytest.approx(0.53, abs=0.04)
        assert skin.area == pytest.approx(2 + 4 * depth)  # so it is closed
        assert plotter.camera.direction[1] > 0.7


@pytest.mark.parametrize(("axis", "side"), [(0, -1), (0, 1), (1, 1), (2, -1)])
@pytest.mark.slow
def test_a_whole_body_turns_its_hot_side_to_the_eye(axis, side):
    plotter = stvem.plot.solution(held(grid(3, 1), lambda x: side * x[axis]), cut=None)
    if WORLD.rank == 0:
        assert plotter.meshes[0].area == pytest.approx(6)
        assert side * plotter.camera.direction[axis] < -0.4


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize(
    ("cut", "area", "borders"),
    [
        (None, 6, 12 + 4),
        ("z", 4, 10 + 3),  # in the facets
        ([(0.5, 0.5, 0), (1, 1, 0)], 3 + 2**0.5, 7 + 2 * 2**0.5 + 3),  # through the edges
    ],
)
def test_the_borders_are_the_creases_and_the_interfaces(cell, cut, area, borders):
    plotter = stvem.plot.mesh(halved(cell, 2), cut=cut)
    if WORLD.rank == 0:
        assert plotter.meshes[0].area == pytest.approx(area, rel=1e-4)
        assert lengths_of_lines(plotter)[-1] == pytest.approx(borders, rel=1e-4)


def test_only_the_edges_between_polytopes_are_outlined():
    plotter = stvem.plot.mesh(ALL["prisms"](), cut="z")
    if WORLD.rank == 0:
        assert lengths_of_lines(plotter) == pytest.approx([3, 10], rel=1e-4)


def test_the_ticks_of_the_axes_stand_at_their_coordinates():
    mesh = box("hexahedron", 1)
    mesh.geometry.x[:] = mesh.geometry.x * [4, 2, 3] + [10, 20, 30]
    plotter = stvem.plot.mesh(stvem.mesh.from_dolfinx(mesh), cut=None)
    if WORLD.rank == 0:
        texts = [actor for actor in plotter.actors.values() if isinstance(actor, pyvista.Text)]
        places = {text.input: text.GetActualPositionCoordinate().GetValue() for text in texts}
        assert {"x", "y", "z", "10", "12", "21", "31", "33"} <= places.keys()
        for text in places.keys() - set("xyz"):
            assert places[text][int(text[0]) - 1] == pytest.approx(float(text), abs=0.2)


def test_agglomerates_are_outlined_on_request():
    state = held(stvem.mesh.agglomerate(box("tetrahedron", 3), 8), lambda x: x[0])
    plain, outlined = (
        stvem.plot.solution(state, edges=edges, isotherms=0.45) for edges in (True, "always")
    )
    if WORLD.rank == 0:
        assert lengths_of_lines(plain) == pytest.approx([4, 12])
        assert lengths_of_lines(outlined)[0] > 4


def test_isotherms_join_in_a_cut_along_the_facets():
    """That cut has slivers, in which the lines would crowd."""
    problem = stvem.HeatProblem(source=1.0, bcs=[stvem.RobinBC(5.0, 0.0)])
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("tetrahedron", 4)), 1, scheme="tensor")
    cut = [(0.5, 0.5, 0.5), (0, -1, 0)]
    plotter = stvem.plot.solution(stvem.solve_steady(problem, V), cut=cut, edges=False)
    if WORLD.rank == 0:
        ends = plotter.meshes[1].points
        assert lengths_of_lines(plotter)[0] > 10
        assert KDTree(ends).query(ends, k=2)[0].max() < 1e-4


@pytest.mark.slow
def test_the_bar_stands_beside_the_body_and_text_stays_text(folder):
    state = held(grid(3, 1), lambda x: 1e5 + x[0])
    plotter = stvem.plot.solution(state, label=r"$\cost$ in °C", path=folder / "u.pdf")
    if WORLD.rank == 0:
        assert (folder / "u.pdf").read_bytes().startswith(b"%PDF")
        assert plotter.scalar_bar.GetLabelFormat() % 100000.1 == " 100000.1"
        drawn = (plotter.screenshot() < 250).any(axis=2)
        columns = drawn.any(axis=0)
        bar = round(plotter.scalar_bar.GetPosition()[0] * len(columns))
        assert columns[: bar - 10].mean() > 0.6 and not columns[bar - 10 : bar - 2].any()
        assert not (drawn[[0, -1]].any() or drawn[:, [0, -1]].any())
    WORLD.barrier()


@pytest.mark.slow
def test_subplots_keep_their_own_bars():
    plotter = pyvista.Plotter(shape=(1, 2), off_screen=True)
    for column, slope in enumerate([1, 10]):
        plotter.subplot(0, column)
        stvem.plot.solution(held(grid(3, 1), lambda x, slope=slope: slope * x[0]), ax=plotter)
    if WORLD.rank == 0:
        tops = [bar.GetLookupTable().GetRange()[1] for bar in plotter.scalar_bars.values()]
        assert tops == pytest.approx([1, 10])
