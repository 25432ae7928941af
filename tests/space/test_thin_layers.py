"""Layers of thin cells that are staggered, bent or extremely thin, in the tensor scheme."""

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, box, distorted, left

import dolfinx_stvem as stvem

K = 2 * np.pi
ENDS = [left, lambda x: x[0] > 1 - 1e-9]


def space(mesh, degree=1, **options):
    return stvem.SlabSpace(mesh, degree, scheme="tensor", **options)


def bricks(place, closed=False, count=10, layers=3):
    """Layers of bricks in a running bond, on the image of the unit square under ``place``."""
    n = 2 * count + (not closed)
    points = [place(i / 2 / count, j / layers) for j in range(layers + 1) for i in range(n)]
    cells = []
    for j in range(layers):
        for start in range(-(j % 2), 2 * count - closed * (j % 2), 2):
            row = [i % n for i in range(start, start + 3) if closed or 0 <= i < n]
            cells.append([j * n + i for i in row] + [(j + 1) * n + i for i in row[::-1]])
    return stvem.mesh.create_polytopal(WORLD, points, cells)


def wall(height):
    return bricks(lambda s, t: (s, height * t))


def wave(x, t=0):
    return np.sin(K * x[0])


def along(*held, **options):
    """A problem whose steady solution is ``wave``."""
    bcs = [stvem.DirichletBC(wave, [*ENDS, *held])]
    return stvem.HeatProblem(source=lambda x, t: K**2 * wave(x), bcs=bcs, **options)


def largest_error(state, u, height, dim=2):
    points = np.random.default_rng(0).random((40, dim)) * [*[1] * (dim - 1), height]
    return np.abs(state.eval(points) - u(points.T)).max()


@pytest.mark.ranks
@pytest.mark.parametrize(("height", "degree", "error"), [(1e-4, 1, 5e-3), (1e-2, 0, 0.07)])
def test_heat_flows_along_staggered_cells(height, degree, error):
    state = stvem.solve_steady(along(), space(wall(height), degree))
    assert largest_error(state, wave, height) < error


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "n"), [("triangle", 8), ("tetrahedron", 3)])
def test_an_anisotropy_does_not_lock_simplices_that_do_not_line_up(cell, n):
    mesh = stvem.mesh.from_dolfinx(distorted(box(cell, n)))
    conductivity = np.diag([1, 1, 1e10][-mesh.dim :])
    isotropic, anisotropic = (
        stvem.errors(stvem.solve_steady(along(conductivity=kappa), space(mesh)), wave, 0.0).l2
        for kappa in (1.0, conductivity)
    )
    assert anisotropic < 2 * isotropic


@pytest.mark.serial
def test_the_gradient_on_staggered_cells_is_right_and_so_is_its_estimate():
    mesh = stvem.mesh.create_voronoi(WORLD, 50)
    problem = along(conductivity=np.diag([1, 1e6]))
    state = stvem.solve_steady(problem, space(mesh))
    error = stvem.errors(
        state, wave, lambda x, t: np.array([K * np.cos(K * x[0]), 0 * x[0]])
    ).energy
    assert error < 0.06 * K / np.sqrt(2)
    assert 0.5 < stvem.estimate(problem, state).total / error < 4


@pytest.mark.serial
@pytest.mark.parametrize("film", [None, 1e3])
@pytest.mark.parametrize("side", [0, 1])
def test_heat_flows_across_staggered_cells_to_either_side(side, film):
    """The side that holds the layer must be upwind, or the flux would lock."""
    height = 1e-4
    held, heated = (lambda x, y=y: abs(x[1] / height - y) < 1e-6 for y in (side, 1 - side))
    inflow = stvem.NeumannBC(lambda x, t: wave(x) / height, heated)
    sink = stvem.RobinBC(film / height, 0.0, held) if film else stvem.DirichletBC(0.0, held)
    problem = stvem.HeatProblem(conductivity=np.diag([1e-4, 1]), bcs=[inflow, sink])
    mesh = bricks(lambda s, t: (s, height * t), layers=6)

    def u(x):
        return wave(x) * (abs(x[1] / height - side) + (1 / film if film else 0))

    assert largest_error(stvem.solve_steady(problem, space(mesh)), u, height) < 0.02


@pytest.mark.serial
@pytest.mark.parametrize("side", [0, 1])
def test_a_metal_sheet_holds_the_coating_on_either_side_of_it(side):
    height = 1e-4

    def depth(x):
        return abs(x[1] / height - side)

    problem = stvem.HeatProblem(
        conductivity=lambda x: np.where(depth(x) < 0.5, 1e5, 1),
        source=lambda x, t: 1e5 * K**2 * wave(x) * (depth(x) > 0.5),
        bcs=[stvem.DirichletBC(0.0, ENDS)],
    )
    state = stvem.solve_steady(problem, space(bricks(lambda s, t: (s, height * t), layers=8)))

    def u(x):
        return wave(x) * (1 + 1e5 * (K * height) ** 2 / 2 * (0.25 - (1 - depth(x).clip(0.5)) ** 2))

    assert largest_error(state, u, height) < 0.01


def pad(y, start, end):
    return lambda x: (abs(x[1] - y) < 1e-10) & (x[0] > start) & (x[0] < end)


@pytest.mark.ranks
def test_a_layer_follows_a_pad_that_holds_it_and_warns_of_two_that_disagree():
    V = space(wall(1e-4))
    top, bottom = pad(1e-4, 0.19, 0.41), pad(0, 0.69, 0.91)
    for held in (top, bottom):
        assert largest_error(stvem.solve_steady(along(held), V), wave, 1e-4) < 5e-3
    with pytest.warns(UserWarning, match="do not line up .* They lock"):
        stvem.solve_steady(along(top, bottom), V)


@pytest.mark.serial
def test_a_wave_decays_around_a_thin_ring_of_bricks():
    """The bricks bend by several thicknesses, and no fixed direction crosses all of them."""

    def ring(s, t):
        return (1 + 3e-3 * t) * np.array([np.cos(K * s), np.sin(K * s)])

    mesh = bricks(ring, closed=True, count=24)
    problem = stvem.HeatProblem(initial=lambda x: np.sin(3 * np.arctan2(x[1], x[0])))
    u = stvem.solve(problem, space(mesh), [0, 1 / 9])
    s = np.arange(48) / 48 + 1e-8
    np.testing.assert_allclose(u.eval(ring(s, 0.4).T, 1 / 9), np.sin(3 * K * s) / np.e, atol=7e-3)


@pytest.mark.serial
@pytest.mark.parametrize("symmetry", [None, "axial"])
def test_staggered_cells_reproduce_polynomials_with_substeps_and_mixed_degrees(symmetry):
    def u(x, t=0):
        return (1 + t) * (1 + x[0] ** 2 + 100 * x[1])

    def source(x, t):
        return u(x) - (1 + t) * ((4 + 8 * x[0] ** 2) if symmetry else (2 + 6 * x[0] ** 2))

    problem = stvem.HeatProblem(
        conductivity=lambda x: 1 + x[0] ** 2,
        source=source,
        initial=u,
        bcs=[stvem.DirichletBC(u)],
        symmetry=symmetry,
    )
    mesh = bricks(lambda s, t: (s, 0.01 * t), count=3)
    V = space(mesh, lambda x: 3 + (x[0] > 0.6), time_degree=1, substeps=lambda x: 1 + (x[0] < 0.4))
    assert stvem.errors(stvem.solve(problem, V, [0, 1]), u, 0.0).l2 < 1e-10


@pytest.mark.serial
def test_needles_that_do_not_line_up_warn_unless_they_are_held():
    V = space(stvem.mesh.from_dolfinx(distorted(box("tetrahedron", 4))), 0)
    conductivity = np.diag([1, 1e6, 1e6])
    with pytest.warns(UserWarning, match="do not line up .* They lock"):
        stvem.solve_steady(along(conductivity=conductivity), V)
    bcs = [stvem.DirichletBC(0.0, lambda x: x[1] < 1e-9)]
    state = stvem.solve_steady(stvem.HeatProblem(conductivity=conductivity, source=3e6, bcs=bcs), V)
    assert state.mean() == pytest.approx(1, rel=0.03)


def warped_layer(warp, height):
    """A layer of hexahedra that is held below, and whose source makes its mean temperature 1."""
    domain = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 1, dolfinx.mesh.CellType.hexahedron)
    bottom = np.sort(dolfinx.mesh.locate_entities_boundary(domain, 2, lambda x: x[2] < 1e-9))
    x = domain.geometry.x
    x[:, 2] = height * x[:, 2] + warp / 2 * np.cos(K * x[:, 0]) * np.cos(K * x[:, 1])
    mesh = stvem.mesh.from_dolfinx(domain, facet_tags=dolfinx.mesh.meshtags(domain, 2, bottom, 1))
    return mesh, stvem.HeatProblem(source=3 / height**2, bcs=[stvem.DirichletBC(0.0, 1)])


@pytest.mark.ranks
def test_a_warped_layer_has_the_right_mean_and_warns_of_its_point_values():
    mesh, problem = warped_layer(0.016, 0.002)
    with pytest.warns(UserWarning, match="Thin cells bend too much"):
        assert stvem.solve_steady(problem, space(mesh)).mean() == pytest.approx(1, rel=0.04)
    state = stvem.solve_steady(problem, space(mesh, 3))
    assert state.eval([[0.25, 0.25, 0.001]]) == pytest.approx([9 / 8], rel=0.01)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.*maximum principle")  # which the hot facets violate
@pytest.mark.parametrize("degree", [0, 2])
def test_a_result_that_a_bend_has_spoilt_does_not_hide_its_warning(degree):
    """Some facets of this tube's agglomerates are tens of times hotter than the tube."""
    domain = box("triangle", 8)
    inside = np.sort(dolfinx.mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9))
    s, t, _ = domain.geometry.x.T
    domain.geometry.x[:, :2] = ((1 + 1e-4 * t) * [np.cos(2 * s), np.sin(2 * s)]).T
    mesh = stvem.mesh.agglomerate(domain, 6, facet_tags=dolfinx.mesh.meshtags(domain, 1, inside, 1))
    problem = stvem.HeatProblem(source=3e8, bcs=[stvem.DirichletBC(0.0, 1)])
    with pytest.warns(UserWarning, match="Thin cells bend too much"):
        stvem.solve_steady(problem, space(mesh, degree))


@pytest.mark.serial
def test_a_slight_warp_and_heat_along_a_warped_layer_give_no_warning():
    mesh, problem = warped_layer(1e-4, 0.002)
    assert stvem.solve_steady(problem, space(mesh, 0)).mean() == pytest.approx(1, rel=0.1)
    problem = stvem.HeatProblem(source=12.0, bcs=[stvem.DirichletBC(0.0, ENDS)])
    state = stvem.solve_steady(problem, space(warped_layer(0.016, 0.002)[0]))
    assert state.mean() == pytest.approx(1, rel=0.01)


@pytest.mark.serial
def test_a_warp_does_not_hide_a_thin_layer_from_the_warning_of_the_standard_scheme():
    mesh, _ = warped_layer(0.3, 1e-3)
    with pytest.warns(UserWarning, match="too thin for the standard scheme"):
        stvem.solve(stvem.HeatProblem(), stvem.SlabSpace(mesh, 1), [0, 1])


def film(ratio, **options):
    """A strip of boxes of an aspect ratio, its height, and a problem with a cubic solution."""
    height = 0.2 / ratio
    domain = dolfinx.mesh.create_rectangle(
        WORLD, [(0, 0), (1, height)], (10, 2), dolfinx.mesh.CellType.quadrilateral
    )
    bcs = [stvem.DirichletBC(300.0, ENDS)]
    problem = stvem.HeatProblem(source=lambda x, t: 6 * x[0] - 3, bcs=bcs, **options)
    return space(stvem.mesh.from_dolfinx(domain), 2), height, problem


def cubic(x):
    return 300 + x[0] * (1 - x[0]) * (x[0] - 0.5)


@pytest.mark.ranks
@pytest.mark.parametrize("law", [False, True])
def test_a_very_thin_film_keeps_its_digits(law):
    """The errors are antisymmetric, so the heat balance does not show them."""
    conductivity = stvem.of_temperature(lambda u: 1 + 1e-14 * u) if law else 1.0
    V, height, problem = film(2e5, conductivity=conductivity, initial=300.0)
    state = stvem.solve_steady(problem, V)
    assert largest_error(state, cubic, height) < 1e-8
    assert state.heat_flow(left) == pytest.approx(height / 2, rel=1e-7)


@pytest.mark.serial
def test_a_very_thin_film_keeps_its_digits_in_time():
    V, height, problem = film(2e5, initial=cubic)
    u = stvem.solve(problem, V, [0, 1])
    assert u.eval([[0.25, height / 3]], 1) == pytest.approx([cubic([0.25])], abs=1e-9)


@pytest.mark.serial
def test_a_film_beyond_double_precision_is_told():
    V, _, problem = film(1e9)
    with pytest.warns(UserWarning) as caught:
        stvem.solve_steady(problem, V)
    assert any("Round-off has spoilt" in str(warning.message) for warning in caught)
