"""A mistake in a call gets a message that names its cause and a remedy."""

import math
import re
from datetime import date, timedelta

import numpy as np
import pytest
from meshes import WORLD, box, grid, tags

import dolfinx_stvem as stvem


@pytest.fixture(scope="module")
def V():
    domain = box("triangle", 4)
    middle = tags(domain, 1, lambda x: 5 * np.isclose(x[0], 0.5))
    half = tags(domain, 2, lambda x: x[0] < 0.5)
    return stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, facet_tags=middle, cell_tags=half), 1)


def run(V, times=(0, 1), **data):
    return stvem.solve(stvem.HeatProblem(**data), V, times)


HELD = stvem.HeatProblem(bcs=[stvem.DirichletBC(1.0)])

PLACES = {
    "source": lambda f: {"source": f},
    "initial": lambda f: {"initial": f},
    "conductivity": lambda f: {"conductivity": f},
    "capacity": lambda f: {"capacity": f},
    "DirichletBC": lambda f: {"bcs": [stvem.DirichletBC(f)]},
    "NeumannBC": lambda f: {"bcs": [stvem.NeumannBC(f)]},
    "RobinBC": lambda f: {"bcs": [stvem.RobinBC(f, 1.0)]},
}


@pytest.mark.parametrize("name", PLACES)
def test_a_callable_that_does_not_treat_each_point_by_itself(V, name):
    for callable_, hint in [
        (lambda x, t=0: 1 + np.linalg.norm(x), "axis=0"),
        (lambda x, t=0: 1 + x[0] / np.linalg.norm(x), "axis=0"),
        (lambda x, t=0: 1.0 if x[0] < 0.5 else 2.0, "np.where"),
        (lambda x, t=0: math.exp(x[0]), "np.exp"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"{name}.*{hint}"):
            run(V, **PLACES[name](callable_))


def test_a_mistake_that_shows_only_later(V):
    with pytest.raises(ValueError, match="axis=0"):
        run(V, [0, 1, 2], source=lambda x, t: (t > 1) * np.linalg.norm(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: run(V, bcs=[stvem.NeumannBC(1.0, 5)]), "inside the domain"),
        (lambda V: run(V, conductivity={1: 2.0, 0: 1.0}), "no tag"),
        (lambda V: run(V, capacity=lambda x, t: t), "Constant"),
        (lambda V: run(V).heat([0.5, 1]), "Only eval and value take many"),
        (lambda V: run(V).eval([[0.5, 0.5]], []), "at least one"),
        (lambda V: run(V, conductivity=lambda T: 15 + T), "of_temperature"),
        (lambda V: run(V, conductivity=([0, 1, 2], [1, 2, 3])), "of_temperature"),
        (lambda V: run(V, capacity={20: 1.0, 100: 2.0}), "of_temperature"),
        (lambda V: run(V, source=lambda T: T), "of_temperature"),
        (lambda V: stvem.NeumannBC(lambda T: -T), "of_temperature"),
        (lambda V: run(V, bcs=[stvem.RobinBC(lambda T: 1 + T, 0.0)]), "of_temperature"),
        (lambda V: stvem.DirichletBC("left", 0.0), "facets come after the values"),
        (lambda V: stvem.RobinBC(5.0, lambda x: x[0] == 0), "facets come after the values"),
        (lambda V: run(V, bcs={"left": stvem.DirichletBC(0.0)}), "names its own facets"),
        (lambda V: run(V, source=stvem.PointSource(1.0, (0, 0))), "goes into point_sources"),
        (lambda V: run(V, capacity=stvem.PhaseChange(1, 0, 1)), "goes into latent_heat"),
        (lambda V: run(V, source=run(V).slabs[-1]), "to_function"),
        (lambda V: run(V).heat_flow(None, 1.0), "takes no time.* power"),
        (lambda V: run(V).heat_flow(None, 60), "takes no time.* power"),
        (lambda V: run(V).mean("chip"), "order of the arguments"),
        (lambda V: run(V).eval(1.0, [[0.5, 0.5]]), "points come first"),
        (lambda V: stvem.solve_steady(HELD, V).mean(1.0), "take no time"),
        (lambda V: stvem.estimate(HELD, run(V).to_function(1)), "Pass the result of solve"),
    ],
)
def test_messages(V, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(V)


def test_dates_count_only_in_seconds(V):
    hour = np.array(["2024-01-01T00", "2024-01-01T01"], dtype="datetime64[s]")
    u = run(V, hour - hour[0], source=1.0)
    assert u.heat(3600) == pytest.approx(3600)
    for times in (
        hour.astype("datetime64[h]"),
        np.array([0, 1], "timedelta64[ns]"),
        [date(2024, 1, 1), date(2024, 1, 2)],
        [timedelta(0), timedelta(1)],
    ):
        for call in (
            lambda times: run(V, times),
            lambda times: u.eval([[0.5, 0.5]], times),
            lambda times: u.heat(times[0]),
            lambda times: stvem.io.VTKWriter("u.pvd", times=times),
        ):
            with pytest.raises(TypeError, match="For dates, divide"):
                call(times)


def listed(path):
    text = WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)
    return [float(t) for t in re.findall('timestep="([^"]*)"', text)]


@pytest.mark.parametrize(("times", "missing"), [([0.5, 1.5], 1), ([30, 60], 2)])
def test_the_writer_tells_of_times_outside_the_run(V, folder, times, missing):
    with (
        pytest.warns(UserWarning, match=f"lacks {missing} of the times") as told,
        stvem.io.VTKWriter(folder / "u.pvd", times=times) as writer,
    ):
        writer.write(run(V))
    assert len(told) == 1


def test_a_second_run_replaces_the_first_in_a_writer(folder):
    V = stvem.SlabSpace(grid(1, 3), 1)
    writer = stvem.io.VTKWriter(folder / "u.pvd")
    writer.write(run(V, [0, 1, 2]))
    writer.write(first := run(V, [0, 0.5]))
    assert listed(folder / "u.pvd") == [0, 0.5]
    writer.write(stvem.solve(stvem.HeatProblem(), V, [0, 0.5, 3], start=first.slabs[-1]))
    assert listed(folder / "u.pvd") == [0, 0.5, 3]
