"""Pictures hold what they should."""

import numpy as np
import pytest
from meshes import ALL, WORLD, grid
from solutions import polynomial

import dolfinx_stvem as stvem

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def solved(mesh, **options):
    u = polynomial(mesh.dim, 1)
    return u, stvem.solve(u.problem(), stvem.SlabSpace(mesh, 2, **options), [0, 0.5, 1])


@pytest.mark.parametrize("name", ["two cells", "comb", "quadrilaterals", "prisms", "hexahedra"])
def test_fields_span_the_range_of_the_solution(name, folder):
    mesh = ALL[name]()
    if mesh.dim == 3:
        pytest.importorskip("pyvista")
    u, solution = solved(mesh)
    figure = stvem.plot.solution(solution, 0.7, path=folder / "field.png")
    stvem.plot.mesh(mesh, path=folder / "mesh.png")
    stvem.plot.indicators(stvem.estimate(u.problem(), solution), 1, path=folder / "indicators.png")
    assert (figure is None) == (WORLD.rank > 0)
    if WORLD.rank == 0:
        drawn = [
            lambda: figure.axes[0].lines[0].get_ydata(),
            lambda: figure.axes[0].collections[0].get_array(),
            lambda: figure.meshes[0].active_scalars,
        ][mesh.dim - 1]()
        corners = u(np.indices([2] * 3).reshape(3, -1), 0.7)
        np.testing.assert_allclose(
            [np.nanmin(drawn), np.nanmax(drawn)], [corners.min(), corners.max()]
        )
        assert all(pyplot.imread(path).std() > 0.02 for path in folder.glob("*.png"))


def test_a_1d_solution_over_space_and_time():
    u, solution = solved(grid(1, 4))
    figure = stvem.plot.solution(solution)
    if WORLD.rank == 0:
        image = figure.axes[0].collections[0].get_array()
        np.testing.assert_allclose(image[-1, [0, -1]], u(np.array([[0, 1]]), 1))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_space_time_mesh_has_one_box_for_each_element_over_the_line(dim):
    figure = stvem.plot.spacetime(
        solved(grid(dim, 3), substeps=lambda x: 1 + 2 * (x[0] > 0.9 - 0.2))[1]
    )
    if WORLD.rank == 0:
        areas = [
            np.ptp(p.vertices, axis=0).prod() for p in figure.axes[0].collections[0].get_paths()
        ]
        np.testing.assert_allclose(np.sort(areas), [1 / 18] * 6 + [1 / 6] * 4)


def test_convergence_names_the_slope_and_keeps_text_as_text():
    figure = stvem.plot.convergence([0.2, 0.1], {r"$\cost$": [4, 1]})
    figure.canvas.draw()
    assert figure.axes[0].get_legend().get_texts()[0].get_text().endswith("slope 2.00")
    with pytest.raises(ValueError, match="shape"):
        stvem.plot.convergence([1, 2], [1])
