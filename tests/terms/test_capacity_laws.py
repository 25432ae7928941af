"""Laws of the capacity that take the place and the time."""

import numpy as np
import pytest
from meshes import ALL, at, by_position, halved, interval
from scipy.interpolate import interp1d
from solutions import imbalance, orders, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import DirichletBC, HeatProblem, PhaseChange, SlabSpace, of_temperature
from dolfinx_stvem.materials.capacity import peaks

IN_FULL = {"petsc_options": {"snes_rtol": 1e-9}}


def rod(cells, degree=1):
    return SlabSpace(interval(0, 1, cells), degree, scheme="tensor")


def cosine(x):
    return np.cos(np.pi * x[0])


def test_a_capacity_of_everything_keeps_the_orders_and_the_estimate_follows():
    def capacity(u, x, t):
        return (2 + np.sin(u * x[0])) * np.exp(2 * t * (1 + x[0])) + u * u * t

    def exact(x, t):
        return np.sin(2 * x[0] + 3 * t) / 2 + 0.5

    def slope(x, t):
        return np.cos(2 * x[0] + 3 * t)

    problem = HeatProblem(
        capacity=of_temperature(capacity),
        source=lambda x, t: 1.5 * capacity(exact(x, t), x, t) * slope(x, t) + 4 * exact(x, t) - 2,
        initial=lambda x: exact(x, 0),
        bcs=[DirichletBC(exact)],
    )
    rows = []
    for n in (3, 6):
        u = stvem.solve(problem, rod(n), np.linspace(0, 0.4, n + 1))
        error = stvem.errors(u, exact, slope)
        rows.append([error.l2, error.energy, stvem.estimate(problem, u).total])
        assert max(slab.newton_steps for slab in u.slabs) <= 4
    assert (orders(rows) > [2.7, 1.8, 1.7]).all()
    assert rows[-1][0] < 1e-4
    assert 1 < rows[-1][2] / rows[-1][1] < 6


@overshoots
@pytest.mark.ranks
@pytest.mark.parametrize(
    "space",
    [{"degree": 1, "scheme": "tensor"}, {"degree": 2, "substeps": by_position([1, 2], 0)}],
)
def test_neither_the_zero_of_the_scale_nor_a_restart_changes_the_result(space):
    def problem(zero):
        def capacity(u, x, t):
            return (2 + np.tanh(u - zero) * x[0]) * (1 + 9 * t * x[0] + 20 * (t > 0.1))

        return HeatProblem(
            capacity=of_temperature(capacity),
            conductivity=of_temperature([zero, zero + 1], [1, 2]),
            latent_heat=PhaseChange(1, zero + 0.2, zero + 0.4),
            initial=lambda x: zero + 0.5 + cosine(x) / 3,
        )

    V, times, x = SlabSpace(interval(0, 1, 2), **space), [0, 0.1, 0.3], [0.1, 0.7]
    u, shifted = (stvem.solve(problem(zero), V, times, **IN_FULL) for zero in (0, 7))
    resumed = stvem.solve(problem(0), V, times, start=u.slabs[0], **IN_FULL)
    assert shifted.eval(x, t=0.3) - 7 == pytest.approx(u.eval(x, t=0.3), abs=1e-8)
    assert resumed.eval(x, t=0.3) == pytest.approx(u.eval(x, t=0.3), abs=1e-8)
    assert resumed.heat(0.3) == pytest.approx(u.heat(0.3), rel=1e-8)


def test_a_change_of_the_capacity_keeps_the_temperature_and_changes_the_heat():
    factor = [1.0]
    law = of_temperature(lambda u, x, t: factor[0] * (1 + t * x[0]))
    for slab in stvem.march(HeatProblem(capacity=law, initial=3.0), rod(2), [0, 1, 2]):
        assert slab.eval([0.1, 0.9], t=slab.t1) == pytest.approx(3, abs=1e-10)
        for t in (slab.t0, slab.t1):
            assert slab.heat(t) == pytest.approx(3 * factor[0] * (1 + t / 2))
        factor[0] = 5.0


def test_a_jump_in_time_ends_a_slab_or_is_reported():
    law = of_temperature(lambda u, x, t: 100.0 if t < 0.37 else 1.0)
    problem = HeatProblem(capacity=law, initial=lambda x: 0.5 + cosine(x) / 3)
    u = stvem.solve(problem, rod(6, 2), [0, 0.5], tolerance=3e-3)
    exact = 0.5 + np.cos(0.1 * np.pi) * np.exp(-(np.pi**2) * (0.0037 + 0.13)) / 3
    assert u.eval([0.1], t=0.5) == pytest.approx(exact, abs=1e-4)
    with pytest.warns(UserWarning, match=r"jump or a pulse within the slab \[0.3, 0.5\]"):
        stvem.solve(problem, rod(6), [0, 0.3, 0.5])


@pytest.mark.ranks
@pytest.mark.parametrize(
    "peak",
    [
        lambda u, x: 500 * (np.abs(u - 6 - x[0]) < 0.001),
        lambda u, x: 2 * x[0] * np.exp(-(((u - 6.3) / 0.001) ** 2)) / (0.001 * np.sqrt(np.pi)),
    ],
    ids=["moving box", "bell"],
)
def test_a_narrow_peak_keeps_its_heat(peak):
    law = of_temperature(lambda u, x, t: 1 + x[0] + 3 * peak(u, x))
    problem = HeatProblem(conductivity=1e5, capacity=law, initial=5.0, source=9.0)
    u = stvem.solve(problem, rod(2), [0, 1])
    assert u.mean(1) == pytest.approx(9, abs=1e-4)
    assert [u.heat(0), u.heat(1)] == pytest.approx([7.5, 16.5], rel=1e-9)


def test_a_peak_that_cannot_be_found_everywhere_is_reported(monkeypatch):
    monkeypatch.setattr(peaks, "_MOST_PROBES", 1000)
    law = of_temperature(lambda u, x, t: 1 + 100 * (np.abs(u - 0.1 - 0.8 * x[0]) < 3e-4))
    with pytest.warns(UserWarning, match="too narrow to be found at every point"):
        stvem.solve(HeatProblem(capacity=law, initial=0.95), rod(8), [0, 1])


@overshoots
def test_a_front_is_the_same_by_a_peak_and_by_latent_heat():
    melting, V, x = PhaseChange(2, 0, 0.01), rod(8), np.linspace(0, 1, 9)
    forms = [
        {"latent_heat": melting},
        {"latent_heat": melting, "capacity": of_temperature(lambda u, x, t: 1.0)},
        {"capacity": of_temperature(lambda u, x, t: 1 + 200 * ((u > 0) & (u < 0.01)))},
    ]
    bcs = [DirichletBC(0.9, at(0))]
    first, *others = (
        stvem.solve(HeatProblem(**form, initial=-0.5, bcs=bcs), V, [0, 0.1, 0.2], **IN_FULL)
        for form in forms
    )
    for u, t in zip(others, (0.2, 0.1), strict=True):  # only latent heat is spread at a front
        assert u.eval(x, t=t) == pytest.approx(first.eval(x, t=t), abs=1e-8)
        assert imbalance(u, lambda t0, t1: 0) < 1e-9


@pytest.mark.ranks
def test_a_function_that_raises_beyond_its_table_has_the_heat_of_a_law_of_the_temperature():
    table = interp1d([2, 3.5], [1, 2])
    capacity = {1: of_temperature(lambda u, x, t: table(u)), 2: of_temperature(table)}
    V = SlabSpace(halved("triangle", 2), 1, scheme="tensor")
    u = stvem.solve(HeatProblem(capacity=capacity, initial=2.3, source=1.0), V, [0, 1])
    assert u.heat(1, 1) == pytest.approx(u.heat(1, 2), rel=1e-8)
    assert u.heat(1) == pytest.approx(2.33 + 1, rel=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("law", "text"),
    [
        (lambda u, x, t: x[0] - 0.5, "positive, but is -.* temperature 0.5, x ="),
        (lambda u, x, t: np.sqrt(0.7 - t), "finite, but is nan .*, x = .*, t = 1"),
        (lambda u, x, t: 1 + u.mean(), "each temperature by itself"),
    ],
)
def test_a_wrong_capacity_is_refused(law, text):
    V = SlabSpace(ALL["two cells"](), 1, scheme="tensor")
    with pytest.raises(ValueError, match=f"capacity.*{text}"):
        stvem.solve(HeatProblem(capacity=of_temperature(law), initial=0.5), V, [0, 1])
