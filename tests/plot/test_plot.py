"""Pictures hold what they should."""

import numpy as np
import pytest
from meshes import ALL, WORLD, at, grid, halved, total_length
from scipy.spatial import KDTree
from solutions import held, polynomial

import dolfinx_stvem as stvem

pyplot = pytest.importorskip("matplotlib.pyplot")
Image = pytest.importorskip("PIL.Image")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def solved(mesh, **options):
    u = polynomial(mesh.dim, 1)
    return u, stvem.solve(u.problem(), stvem.SlabSpace(mesh, 2, **options), [0, 0.5, 1])


@pytest.mark.parametrize("name", ["two cells", "comb", "quadrilaterals", "prisms", "hexahedra"])
@pytest.mark.slow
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


def segments(collection):
    return collection.get_paths()[0].vertices.reshape(-1, 3, 2)[:, :2]


def isotherms_of(state, **options):
    figure = stvem.plot.solution(state, **options)
    return None if figure is None else segments(figure.axes[0].collections[2])


@pytest.mark.parametrize("name", ["comb", "curved triangles"])
def test_an_isotherm_is_where_the_field_has_its_value(name):
    state = held(ALL[name](), lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    lines = isotherms_of(state, isotherms=0.16)
    if WORLD.rank == 0:
        np.testing.assert_allclose(np.linalg.norm(lines - 0.5, axis=2), 0.4, atol=1e-4)
        assert total_length(lines) == pytest.approx(0.8 * np.pi, rel=1e-3)


def test_isotherms_join_across_the_jumps_between_cells():
    problem = stvem.HeatProblem(source=1.0, bcs=[stvem.DirichletBC(0.0)])
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 150), 0, scheme="tensor")
    lines = isotherms_of(stvem.solve_steady(problem, V), isotherms=[0.02, 0.05])
    if WORLD.rank == 0:
        ends = lines.reshape(-1, 2)
        assert KDTree(ends).query(ends, k=2)[0].max() < 5e-4  # 6e-3 with the jumps


def test_the_jump_at_a_contact_stays():
    """The temperature falls from 3 to 2.5, and beyond the contact from 0.5 to 0."""
    bcs = [
        stvem.DirichletBC(3.0, at(0)),
        stvem.DirichletBC(0.0, at(1)),
        stvem.Contact(0.5, at(0.5)),
    ]
    state = stvem.solve_steady(stvem.HeatProblem(bcs=bcs), stvem.SlabSpace(grid(2, 2), 1))
    lines = isotherms_of(state, isotherms=[1.5, 2.6])
    if WORLD.rank == 0:
        np.testing.assert_allclose(lines[..., 0], 0.4)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_plateau_has_no_isotherm(slope):
    """The middle third is at 20 but for round-off, as it conducts so well."""
    x = np.linspace(0, 1, 4)
    points = [(a, b) for b in (0, 1) for a in x]
    cells = [[i, i + 1, i + 5, i + 4] for i in range(3)]
    mesh = stvem.mesh.create_polytopal(WORLD, points, cells, cell_tags=[1, 2, 1])
    bcs = [stvem.DirichletBC(20 - 10 * slope, at(0)), stvem.DirichletBC(20 + 10 * slope, at(1))]
    problem = stvem.HeatProblem(conductivity={1: 1.0, 2: 1e4}, bcs=bcs)
    lines = isotherms_of(stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1)))
    if WORLD.rank == 0:
        assert total_length(lines) == pytest.approx(8 * slope)  # at 12, 14, ..., 28 but for 20


def test_the_bar_is_sequential_labelled_and_beside_the_part():
    state = held(halved("triangle", 2), lambda x: x[0])
    figure = stvem.plot.solution(state, clim=(None, 2), label=r"$\cost$ in °C")
    if WORLD.rank == 0:
        figure.canvas.draw()
        part, bar = figure.axes
        image, *_, borders = part.collections
        lightness = image.cmap(np.linspace(0, 1, 32))[:, :3] @ [0.3, 0.59, 0.11]
        assert (np.diff(lightness) > 0).all()
        assert image.get_clim() == pytest.approx((0, 2))
        assert bar.get_ylabel() == r"\$\cost\$ in °C"
        assert bar.get_position().x0 > part.get_position().x1
        assert total_length(segments(borders)) == pytest.approx(5)


def test_a_history_follows_each_slab_while_it_marches():
    u = polynomial(2, 2)
    slabs = stvem.march(u.problem(), stvem.SlabSpace(ALL["comb"](), 2), [0, 0.4, 1])
    probes = {r"_$\a$": (0.1, 0.2), "lid": (0.5, 0.9)}
    figure = stvem.plot.history(slabs, probes)
    if WORLD.rank == 0:
        figure.canvas.draw()
        assert len(figure.axes[0].get_legend().get_texts()) == 2
        for curve, point in zip(figure.axes[0].lines, probes.values(), strict=True):
            times, values = curve.get_data()
            assert (times[0], times[-1]) == (0, 1) and np.diff(times).min() >= 0
            assert np.diff(times).max() < 0.1
            np.testing.assert_allclose(values, [u(np.c_[[*point]], t)[0] for t in times])


def test_a_history_gives_powers_their_own_axis():
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.RobinBC(2.0, 0.0)])
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 4), 2), [0, 0.1])
    mixed = stvem.plot.history(u, [stvem.Power(), stvem.Maximum(), 0.25], bounds=(None, 1))
    alone = stvem.plot.history(u, stvem.Power())
    if WORLD.rank == 0:
        assert [ax.get_ylabel() for ax in alone.axes] == ["power"]
    stvem.plot.history(u, {"$mean$": stvem.Mean()}, ax=alone and alone.axes[0])
    times = WORLD.bcast(mixed and mixed.axes[1].lines[0].get_xdata())
    powers, maxima = u.value([stvem.Power(), stvem.Maximum()], times).T
    if WORLD.rank == 0:
        assert [ax.get_ylabel() for ax in mixed.axes] == ["temperature", "power"]
        assert [ax.get_ylabel() for ax in alone.axes] == ["power", "temperature"]
        legend = [text.get_text() for text in mixed.axes[0].get_legend().get_texts()]
        assert legend == ["Maximum()", "(0.25)", "Power()"]
        assert mixed.axes[1].lines[0].get_ydata() == pytest.approx(powers)
        assert maxima.max() > 1.001 and mixed.axes[0].lines[0].get_ydata().max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_animation_keeps_its_scale_as_the_mesh_changes(dim, folder):
    if dim == 3:
        pytest.importorskip("pyvista")
    problem = stvem.HeatProblem(source=3.0, initial=lambda x: x[0], conductivity=0.1)
    solution = stvem.solve(problem, [stvem.SlabSpace(grid(dim, n), 1) for n in (1, 2)], [0, 1, 2])
    stvem.plot.animation(solution, folder / "u.gif", times=[0.5, 2], fps=4)
    with Image.open(folder / "u.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (2, 250)
        first = np.array(film.convert("RGB"))
        film.seek(1)
        changed = (first != np.array(film.convert("RGB"))).any(axis=2)
    scale = slice(None, 50) if dim == 1 else slice(-first.shape[1] // 7, None)
    assert changed.mean() > (0.2 if dim > 1 else 0.002) and not changed[:, scale].any()
    WORLD.barrier()


@pytest.mark.ranks
def test_bad_input_is_named_on_every_rank(folder):
    solution = solved(grid(2, 2))[1]
    solid = solved(grid(3, 1))[1]
    state = held(grid(2, 1), lambda x: x[0])
    gif = folder / "u.gif"
    plot = stvem.plot
    for kind, message, call in [
        (ValueError, "this mesh is 2D", lambda: plot.solution(solution, cut="x")),
        (ValueError, "cut must be", lambda: plot.solution(solid, cut=True)),
        (ValueError, "cut must be", lambda: plot.solution(solid, cut=[(0, 0, 0), (0, 0, 0)])),
        (ValueError, "misses the body", lambda: plot.solution(solid, cut=[(20, 0, 0), (1, 0, 0)])),
        (ValueError, "isotherms must be", lambda: plot.solution(solution, isotherms="many")),
        (ValueError, "clim must be", lambda: plot.solution(solution, clim=(2, 1))),
        (ValueError, "edges must be", lambda: plot.solution(solution, edges="never")),
        (TypeError, "pyvista.Plotter", lambda: plot.solution(solid, ax=pyplot.gca())),
        (ValueError, r"\(20, 20\) lies outside", lambda: plot.history(solution, [(20, 20)])),
        (TypeError, "no history", lambda: plot.history(state, [(0, 0)])),
        (TypeError, "does not move", lambda: plot.animation(state, gif)),
        (ValueError, "suffix .gif", lambda: plot.animation(solution, folder / "u.mp4")),
        (ValueError, "times is empty", lambda: plot.animation(solution, gif, times=[])),
        (ValueError, "fps must be", lambda: plot.animation(solution, gif, fps=0)),
    ]:
        with pytest.raises(kind, match=message):
            call()
    assert not gif.exists()
    WORLD.barrier()
