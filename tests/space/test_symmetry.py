"""Bodies of revolution, given by their sections."""

from dataclasses import replace

import numpy as np
import pytest
from meshes import ALL, WORLD, at, box, by_position, distorted, grid, interval, merged, scatter
from scipy import special
from solutions import imbalance, orders, relative_errors

import dolfinx_stvem as stvem

SCHEMES = ["tensor", "standard", "enhanced"]
POWERS = {"axial": 1, "spherical": 2}


class Even:
    """``u = t + r² + z + z² + r² (z + pace t)``."""

    def __init__(self, symmetry, pace=1):
        self.symmetry = symmetry
        self.pace = pace

    def __call__(self, x, t):
        r, z = x[:2]
        return t + z + z**2 + r**2 * (1 + z + self.pace * t)

    def gradient(self, x, t):
        r, z = x[:2]
        return np.array([2 * r * (1 + z + self.pace * t), 1 + 2 * z + r**2, 0 * r])

    def problem(self, dim):
        def source(x, t):
            r, z = x[:2]
            radial = 2 * (1 + POWERS[self.symmetry]) * (1 + z + self.pace * t)
            return 3 * (1 + self.pace * r**2) - 2 * (radial + 2 * (dim > 1))

        return stvem.HeatProblem(
            conductivity=2.0,
            capacity=3.0,
            source=source,
            initial=lambda x: self(x, 0.0),
            bcs=[stvem.DirichletBC(self)],
            symmetry=self.symmetry,
        )


SECTIONS = {
    "voronoi": ("axial", ALL["voronoi"]),
    "intervals": ("axial", ALL["intervals"]),
    "shells": ("spherical", ALL["intervals"]),
    "two shells": ("spherical", ALL["two cells"]),
    "triangles": ("axial", ALL["triangles"]),
    "curved triangles": ("axial", ALL["curved triangles"]),
    "comb": ("axial", ALL["comb"]),
    "merged": ("axial", lambda: stvem.mesh.agglomerate(box("triangle", 4), 8, merge_facets=True)),
    "stairs": ("axial", lambda: merged(box("triangle", 4), 4)),
}


@pytest.mark.parametrize(("scheme", "degree"), [("tensor", 2), ("standard", 3), ("enhanced", 2)])
@pytest.mark.parametrize("name", SECTIONS)
def test_polynomials_are_exact_up_to_the_axis(name, scheme, degree):
    symmetry, make = SECTIONS[name]
    mesh = make()
    exact = Even(symmetry, pace=scheme != "enhanced")  # its highest terms must not move
    problem = exact.problem(mesh.dim)
    V = stvem.SlabSpace(mesh, degree, scheme=scheme, substeps=by_position([1, 2], 0))
    u = stvem.solve(problem, V, [0, 0.3, 1])
    assert relative_errors(u, exact) < 1e-10
    assert u.eval([[0, 0.3, 0]], 1)[0] == pytest.approx(1.39 if mesh.dim > 1 else 1, abs=1e-9)
    assert stvem.estimate(problem, u).total < 1e-8


class Mode:
    """``e^-t`` times ``J₀(3 r) cos(2 z)``, or times ``sin(3 r) / (3 r)``."""

    def __init__(self, symmetry, dim):
        self.axial = symmetry == "axial"
        self.problem = stvem.HeatProblem(
            source=lambda x, t: (8 + 4 * (dim > 1)) * self(x, t),
            initial=lambda x: self(x, 0.0),
            bcs=[stvem.DirichletBC(self)],
            symmetry=symmetry,
        )

    def radial(self, r, order):
        return special.jv(order, 3 * r) if self.axial else special.spherical_jn(order, 3 * r)

    def __call__(self, x, t):
        return np.exp(-t) * self.radial(x[0], 0) * np.cos(2 * x[1])

    def gradient(self, x, t):
        outward = -3 * self.radial(x[0], 1) * np.cos(2 * x[1])
        upward = -2 * self.radial(x[0], 0) * np.sin(2 * x[1])
        return np.exp(-t) * np.array([outward, upward, 0 * upward])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "degree", "order"),
    [
        ("tensor", 1, 2),
        ("tensor", 0, 1),
        ("standard", 1, 1),
        ("standard", 2, 2),
        ("enhanced", 1, 2),
    ],
)
@pytest.mark.parametrize(("symmetry", "dim"), [("spherical", 1), ("axial", 1), ("axial", 2)])
def test_the_order_holds_up_to_the_axis(symmetry, dim, scheme, degree, order):
    """On the axis itself the error has the order of that in L2, but for a logarithm."""
    exact = Mode(symmetry, dim)
    axis = np.outer(np.linspace(0.01, 0.99, 50), [0, dim > 1, 0])
    in_l2 = 2 if scheme == "enhanced" else order + 1
    rows = []
    for n in (16, 32) if dim == 1 else (6, 12):
        mesh = grid(1, n) if dim == 1 else stvem.mesh.from_dolfinx(distorted(box("triangle", n)))
        V = stvem.SlabSpace(mesh, degree, scheme=scheme)
        u = stvem.solve(exact.problem, V, np.linspace(0, 0.5, n // 2 + 1))
        error = stvem.errors(u, exact, exact.gradient)
        on_axis = np.abs(u.eval(axis, 0.5) - exact(axis.T, 0.5)).max()
        assert on_axis < np.log2(n) / n**in_l2
        rows.append([error.energy, error.l2, stvem.estimate(exact.problem, u).total])
    energy, l2, estimate = orders(rows)[0]
    assert (energy, estimate) == pytest.approx((order, order), abs=0.3)
    assert in_l2 - 0.1 < l2 < order + 1.5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("symmetry", "dim", "volume", "area"),
    [
        ("axial", 2, np.pi, 2 * np.pi),
        ("axial", 1, np.pi, 2 * np.pi),
        ("spherical", 1, 4 * np.pi / 3, 4 * np.pi),
    ],
)
def test_heat_flows_and_norms_are_those_of_the_whole_body(symmetry, dim, volume, area, scheme):
    problem = stvem.HeatProblem(
        capacity=2.0,
        source=5.0,
        initial=1.0,
        bcs=[stvem.NeumannBC(3.0, "right")],
        symmetry=symmetry,
    )
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 7, dim=dim), 1, scheme=scheme)
    u = stvem.solve(problem, V, [0, 1])
    assert u.heat(0) == pytest.approx(2 * volume, rel=1e-12)
    assert u.heat_flow("right")[0] == pytest.approx(3 * area, rel=1e-12)
    assert u.heat_flow("left")[0] == 0
    assert 2 * volume * u.mean(1) == pytest.approx(7 * volume + 3 * area, rel=1e-12)
    still = stvem.solve(replace(problem, source=0.0, bcs=[]), V, [0, 1])
    assert stvem.errors(still, 0.0, lambda x, t: 0.0).l2 == pytest.approx(volume**0.5, rel=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("symmetry", "expected"),
    [("axial", [84.46747, 95.98411, 65.89840]), ("spherical", [91.78753, 91.78753, 58.30052])],
)
def test_heated_shells(symmetry, expected, scheme):
    problem = stvem.HeatProblem(
        conductivity=stvem.of_temperature(lambda u: 1 + 0.001 * u),
        source=1200.0,
        bcs=[stvem.DirichletBC(0.0)],
        symmetry=symmetry,
    )
    u = stvem.solve_steady(problem, stvem.SlabSpace(interval(0.2, 1, 16), 4, scheme=scheme))
    np.testing.assert_allclose(u.eval([0.4, 0.6, 0.8]), expected, atol=1e-4)
    volume = np.pi * (1 - 0.2**2) if symmetry == "axial" else 4 * np.pi / 3 * (1 - 0.2**3)
    assert u.heat_flow() == pytest.approx(-1200 * volume, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_cold_shock_in_a_pipe(scheme):
    def fluid(x, t):
        return np.interp(t, [0, 12], [289, 20])

    problem = stvem.HeatProblem(
        conductivity=19.97,
        capacity=4.89488e6,
        initial=289.0,
        bcs=[stvem.RobinBC(40000.0, fluid, at(0.417))],
        symmetry="axial",
    )
    V = stvem.SlabSpace(interval(0.417, 0.496, 16), 3 if scheme == "tensor" else 4, scheme=scheme)
    u = stvem.solve(problem, V, [0, 100, 600], tolerance=0.02)
    expected = [[24.024, 286.943], [21.454, 159.633]]
    np.testing.assert_allclose(u.eval([0.417, 0.496], [100, 600]), expected, atol=0.005)
    assert imbalance(u, lambda t0, t1: 0) < 1e-10


def test_a_tolerance_holds_at_the_centre_of_a_ball():
    problem = stvem.HeatProblem(
        initial=lambda x: np.sinc(x[0]) + np.sinc(4 * x[0]),
        bcs=[stvem.DirichletBC(0.0)],
        symmetry="spherical",
    )
    u = stvem.solve(
        problem, stvem.SlabSpace(grid(1, 6), 6, scheme="tensor"), [0, 0.3], tolerance=1e-4
    )
    t = np.linspace(0, 0.3, 301)
    errors = u.eval([0], t)[:, 0] - np.exp(-(np.pi**2) * t) - np.exp(-16 * np.pi**2 * t)
    assert 1e-6 < np.abs(errors).max() < 1.5e-4


def test_a_narrow_spot_on_the_axis_has_its_power():
    def spot(x, t):
        return np.exp(-((x[0] / 0.02) ** 2)) / (np.pi * 0.02**2)

    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(spot, "top")], symmetry="axial")
    u = stvem.solve(problem, stvem.SlabSpace(ALL["voronoi"](), 2), [0, 1])
    assert u.heat(1) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_other_meshes_and_a_restart_keep_a_polynomial(scheme, folder):
    exact = Even("axial")
    problem = exact.problem(2)
    V, W = (stvem.SlabSpace(ALL[name](), 3, scheme=scheme) for name in ("voronoi", "triangles"))
    u = stvem.solve(problem, [V, W], [0, 0.4, 1])
    stvem.io.write_checkpoint(folder / "state.h5", u.slabs[0])
    for start in (stvem.io.read_checkpoint(folder / "state.h5", V), u.slabs[0]):
        assert relative_errors(stvem.solve(problem, V, [0.4, 1], start=start), exact) < 1e-10
    assert relative_errors(u, exact) < 1e-10
    WORLD.barrier()


@pytest.mark.parametrize("name", ["voronoi", "triangles"])
def test_a_state_serves_a_problem_of_another_symmetry(name):
    V = stvem.SlabSpace(ALL["voronoi"](), 2)
    held = stvem.DirichletBC(lambda x, t: x[0])
    state = stvem.solve_steady(stvem.HeatProblem(bcs=[held]), V)
    W = V if name == "voronoi" else stvem.SlabSpace(ALL[name](), 2)
    u = stvem.solve(stvem.HeatProblem(initial=state, symmetry="axial"), W, [0, 1])
    np.testing.assert_allclose(u.eval(scatter(2), 0), scatter(2)[:, 0], atol=1e-10)
    assert u.heat(1) == pytest.approx(2 * np.pi / 3, rel=1e-10)


def test_adaptivity_keeps_the_heat_of_the_whole_body():
    def initial(x):
        return np.exp(-(x[0] ** 2 + (x[1] - 0.5) ** 2) / 0.02)

    problem = stvem.HeatProblem(initial=initial, symmetry="axial")
    u = stvem.solve_adaptive(problem, grid(2, 4), [0, 0.01], 1, scheme="tensor", tolerance=2e-2)
    assert max(slab.space.mesh.num_cells_global for slab in u.slabs) > 16
    assert u.heat(0.01) == pytest.approx(u.heat(0), rel=1e-11)
    assert u.heat(0) == pytest.approx((0.02 * np.pi) ** 1.5, rel=1e-3)
    assert u.eval([[0, 0.5]], 0.01)[0] == pytest.approx(3**-1.5, abs=0.01)


def test_an_insulated_axis_may_be_stated():
    bcs = [stvem.NeumannBC(0.0, "left"), stvem.DirichletBC(0.0, "right")]
    problem = stvem.HeatProblem(source=4.0, bcs=bcs, symmetry="axial")
    u = stvem.solve_steady(problem, stvem.SlabSpace(ALL["voronoi"](), 2))
    assert u.eval([[0, 0.5]])[0] == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize(
    ("mesh", "arguments", "message"),
    [
        (lambda: interval(-0.5, 1, 3), {"symmetry": "axial"}, r"radius.*negative.*-0\.5"),
        (lambda: grid(2, 2), {"symmetry": "spherical"}, "dimension 1, but this one has 2"),
        (lambda: grid(3, 2), {"symmetry": "axial"}, "dimension 1 or 2"),
        (lambda: grid(1, 3), {"symmetry": "cylindrical"}, "'axial' or 'spherical'"),
        (
            lambda: grid(2, 2),
            {"symmetry": "axial", "bcs": [stvem.DirichletBC(1.0, at(0))]},
            "only the axis",
        ),
    ],
)
def test_what_cannot_be_revolved_is_refused(mesh, arguments, message):
    with pytest.raises(ValueError, match=message):
        stvem.solve(stvem.HeatProblem(**arguments), stvem.SlabSpace(mesh(), 1), [0, 1])
