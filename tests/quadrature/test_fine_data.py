"""Data that are finer than the steps or the cells put in their heat, or the user is warned."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, bent, box, grid, left, merged, swirl

import dolfinx_stvem as stvem

TIMES = np.linspace(0, 1, 11)
SCHEMES = ["standard", "enhanced", "tensor"]

#: Functions of time, with their integrals over [0, 1].
SIGNALS = {
    "pulse": (lambda t: 1.0 * (0.321 <= t < 0.323), 0.002),
    "pulse at the start": (lambda t: 1.0 * (t < 0.002), 0.002),
    "pulse across a knot": (lambda t: 1.0 * (abs(t - 0.6003) < 0.001), 0.002),
    "smooth pulse": (lambda t: np.exp(-(((t - 0.7137) / 5e-4) ** 2)), 5e-4 * np.pi**0.5),
    "train": (lambda t: 1.0 * (t % 0.01 < 0.002), 0.2),
    "switch": (lambda t: 1.0 * (t < 0.33), 0.33),
}


def spot(centre, radius):
    """A Gaussian in the first coordinates, with the integral 1."""
    centre = np.reshape(centre, (-1, 1))
    size = (np.pi**0.5 * radius) ** len(centre)
    return lambda x, t=0: np.exp(-((x[: len(centre)] - centre) ** 2).sum(axis=0) / radius**2) / size


def final_heat(V, times=(0, 1), **data):
    return stvem.solve(stvem.HeatProblem(**data), V, times).heat(times[-1])


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_signal_in_a_source(signal):
    f, right = SIGNALS[signal]
    V = stvem.SlabSpace(grid(1, 4), 1)
    assert final_heat(V, TIMES, source=lambda x, t: f(t)) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize(("scheme", "dim"), list(zip(SCHEMES, (1, 3, 2), strict=True)))
def test_a_pulse_in_each_datum(scheme, dim):
    """The body stays cold against the ambient, so that the film passes all of the pulse."""
    f, right = SIGNALS["pulse"]
    V = stvem.SlabSpace(grid(dim, 2), 1, scheme=scheme)
    for data in (
        {"source": lambda x, t: 2 * f(t) * left(x - 0.5)},
        {"bcs": [stvem.NeumannBC(lambda x, t: f(t), left)]},
        {"bcs": [stvem.RobinBC(1e-6, lambda x, t: 1e6 * f(t), left)]},
    ):
        heat = final_heat(V, [0, 0.3, 1], conductivity=1e3, **data)
        assert heat == pytest.approx(right, rel=1e-4)


def test_a_pulse_in_ufl_and_within_substeps():
    mesh = grid(1, 4)
    t = fem.Constant(mesh.background, 0.0)
    pulse = stvem.from_ufl(ufl.conditional(abs(t - 0.322) < 0.001, 500, 0), time=t)
    V = stvem.SlabSpace(mesh, 1, substeps=lambda x: np.where(x[0] < 0.5, 3, 1))
    assert final_heat(V, source=pulse) == pytest.approx(1, rel=1e-6)


def test_pulses_that_cancel_in_the_sum_over_the_body():
    f, right = SIGNALS["pulse"]
    problem = stvem.HeatProblem(conductivity=1e-9, source=lambda x, t: np.sign(x[0] - 0.5) * f(t))
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 4), 1), TIMES)
    np.testing.assert_allclose(u.eval([[0.1], [0.9]], 1), [-right, right], rtol=0.02)


CELLS_OF_A_FIFTH = {
    "intervals": lambda: grid(1, 5),
    "triangles": lambda: stvem.mesh.from_dolfinx(box("triangle", 5)),
    "curved": lambda: stvem.mesh.from_dolfinx(bent("quadrilateral", 5, 2, swirl)),
    "voronoi": lambda: stvem.mesh.create_voronoi(WORLD, 25),
    "hexahedra": lambda: grid(3, 5),
    "tetrahedra": lambda: stvem.mesh.from_dolfinx(box("tetrahedron", 5)),
}


@pytest.mark.parametrize("name", CELLS_OF_A_FIFTH)
def test_a_spot_a_tenth_of_a_cell_wide(name):
    mesh = CELLS_OF_A_FIFTH[name]()
    centres = [(0.533, 0.517, 0.46), (0.4, 0.6, 0.4), (0.3, 0.3, 0.3)]
    for centre, scheme in zip(centres, SCHEMES, strict=True):
        V = stvem.SlabSpace(mesh, 1, scheme=scheme)
        bump = spot(centre[: mesh.dim], 0.01)
        heat = final_heat(V, source=lambda x, t, bump=bump: 1 + x[0] + 2 * t * bump(x))
        assert heat == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_spot_without_tails_that_comes_late(dim):
    centre = np.array([[0.4151], [0.62], [0.37]])[:dim]
    integral = [16 / 15, np.pi / 3, 32 * np.pi / 105][dim - 1] * 0.03**dim

    def bump(x, t):
        return (t > 1) * (1 - ((x[:dim] - centre) ** 2).sum(axis=0) / 0.03**2).clip(0) ** 2

    heat = final_heat(stvem.SlabSpace(grid(dim, 3), 1), [0, 1, 2, 3], source=bump)
    assert heat == pytest.approx(2 * integral, rel=0.01)


def test_a_spot_that_was_found_is_not_lost():
    """Only the scan of the first step is dense enough for it."""

    def bump(x, t):
        return (1 - ((x - 0.409) ** 2).sum(axis=0) / 0.025**2).clip(0) ** 2

    problem = stvem.HeatProblem(source=bump)
    u = stvem.solve(problem, stvem.SlabSpace(grid(3, 4), 1), [0, 1, 2])
    assert (u.heat(1), u.heat(2) / 2) == pytest.approx([32 * np.pi / 105 * 0.025**3] * 2, rel=0.02)


def test_a_spot_in_each_datum():
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("triangle", 5)), 1)
    inside, along = spot((0.533, 0.517), 0.01), spot(0.533, 0.01)

    def bottom(x):
        return x[1] < 1e-9

    for data in (
        {"source": inside, "conductivity": 1e3},
        {"bcs": [stvem.NeumannBC(along, bottom)]},
        {"bcs": [stvem.RobinBC(1e-6, lambda x, t: 1e6 * along(x), bottom)]},
        {"bcs": [stvem.RobinBC(lambda x: 1e-6 * along(x), 1e6, bottom)]},
        {"initial": inside},
    ):
        assert final_heat(V, **data) == pytest.approx(1, rel=2e-3), data
    stored = final_heat(V, capacity=lambda x: 1e4 + inside(x), initial=1.0)
    assert stored - 1e4 == pytest.approx(1, rel=2e-3)
    steady = stvem.HeatProblem(source=inside, bcs=[stvem.RobinBC(1.0, 0.0)])
    assert stvem.solve_steady(steady, V).heat_flow() == pytest.approx(-1, rel=2e-3)


def test_a_spot_that_flashes_on_merged_facets():
    f, right = SIGNALS["pulse"]
    bump = spot((0.3, 0.43), 0.02)
    laser = stvem.NeumannBC(lambda x, t: f(t) * bump(x[1:]), 1)
    V = stvem.SlabSpace(merged(box("tetrahedron", 3), 3), 0, scheme="tensor")
    assert final_heat(V, bcs=[laser]) == pytest.approx(right, rel=5e-3)


def test_a_thin_absorbing_layer():
    rod = stvem.mesh.from_dolfinx(dolfinx.mesh.create_interval(WORLD, 100, [0, 1e-3]))
    heat = final_heat(stvem.SlabSpace(rod, 1), source=lambda x, t: 1e7 * np.exp(-1e7 * x[0]))
    assert heat == pytest.approx(1, rel=1e-4)


def test_a_spot_anywhere_in_a_cell():
    V = stvem.SlabSpace(grid(1, 10), 2)
    heats = [final_heat(V, source=spot(centre, 0.01)) for centre in np.linspace(0.4, 0.5, 25)]
    np.testing.assert_allclose(heats, 1, rtol=1e-3)


def test_an_edge_where_the_rule_halves_a_cell():
    edge = 0.5 - 5 / 1024
    heat = final_heat(stvem.SlabSpace(grid(1, 4), 1), source=lambda x, t: 1.0 * (x[0] < edge))
    assert heat == pytest.approx(edge, rel=1e-5)


@pytest.mark.slow
def test_what_cannot_be_followed_warns():
    V = stvem.SlabSpace(grid(2, 2), 1)
    with pytest.warns(UserWarning, match="source changes faster .* shorter steps"):
        final_heat(V, source=lambda x, t: 1.0 * (t * 7919.3 % 1 < 0.3))
    with pytest.warns(UserWarning, match=r"source has finer detail .* cell at \(0.75, .* Refine"):
        final_heat(V, source=lambda x, t: (x[0] > 0.5) * np.sin(4e3 * x[0] * x[1]) ** 20)


def test_noise_is_neither_followed_nor_blamed():
    rng = np.random.default_rng(0)
    sizes = []

    def noise(x, t):
        sizes.append(x.shape[1])
        return rng.uniform(0, 2, x.shape[1])

    assert final_heat(stvem.SlabSpace(grid(2, 4), 1), source=noise) == pytest.approx(1, abs=0.1)
    assert sum(sizes) < 100_000


@pytest.mark.parametrize("place", ["source", "inflow"])
def test_the_estimate_sees_a_pulse(place):
    """The same heat, spread over the step, gives nearly the same solution."""

    def estimate(signal):
        inflow = [stvem.NeumannBC(signal, left)]
        problem = stvem.HeatProblem(**{"source": signal} if place == "source" else {"bcs": inflow})
        u = stvem.solve(problem, stvem.SlabSpace(grid(1, 8), 2), TIMES)
        return stvem.estimate(problem, u)

    pulsed = estimate(lambda x, t: 500.0 * (0.349 <= t < 0.351))
    spread = estimate(lambda x, t: 10.0 * (0.3 < t < 0.4))
    assert pulsed.slabs.argmax() == 3 and pulsed.total > 3 * spread.total


def test_adaptivity_finds_a_pulse():
    problem = stvem.HeatProblem(source=lambda x, t: 200.0 * (0.32 <= t < 0.325))
    u = stvem.solve_adaptive(problem, grid(1, 2), [0, 1], 1, tolerance=0.02)
    assert u.stopped_by == "tolerance"
    np.testing.assert_allclose(u.eval([[0.5]], [0.31, 0.34, 1])[:, 0], [0, 1, 1], atol=0.01)


def test_adaptivity_finds_a_spot():
    problem = stvem.HeatProblem(source=spot((0.533, 0.517), 0.01))
    u = stvem.solve_adaptive(problem, grid(2, 5), [0, 1], 1, max_dofs=1500)
    assert u.heat(1) == pytest.approx(1, rel=2e-3)
    assert u.history[-1].estimate < u.history[0].estimate / 3
