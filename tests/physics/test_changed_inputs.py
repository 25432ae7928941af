"""An input that the user changes behind our back is obeyed, or refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import box, grid

import dolfinx_stvem as stvem

TIMES = np.linspace(0, 1, 5)


def test_a_moved_mesh_is_refused_until_it_is_back():
    domain = box("triangle", 2)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 1)
    problem = stvem.HeatProblem(source=1.0)
    u = stvem.solve(problem, V, TIMES)
    slabs = stvem.march(problem, V, TIMES)
    next(slabs)
    domain.geometry.x[:] *= 2
    for call in (
        lambda: stvem.solve(problem, V, TIMES),
        lambda: stvem.solve_steady(problem, V),
        lambda: next(slabs),
        lambda: u.to_function(1),
        lambda: stvem.estimate(problem, u),
        lambda: stvem.errors(u, 0.0, lambda x, t: 0.0),
    ):
        with pytest.raises(ValueError, match=r"have moved .* then call from_dolfinx"):
            call()
    assert (u.heat(1), *u.eval([[0.9, 0.9]], 1)) == pytest.approx((1, 1))
    larger = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 1)
    assert stvem.solve(problem, larger, TIMES).heat(1) == pytest.approx(4)
    domain.geometry.x[:] /= 2
    assert stvem.solve(problem, V, TIMES).heat(1) == pytest.approx(1)


def test_the_mesh_of_a_function_may_move():
    host = box("interval", 4)
    f = fem.Function(fem.functionspace(host, ("P", 1)))
    f.interpolate(lambda x: x[0])
    heats = []
    for slab in stvem.march(stvem.HeatProblem(source=f), stvem.SlabSpace(grid(1, 3), 1), [0, 1, 2]):
        heats.append(slab.heat(slab.t1))
        host.geometry.x[:] *= 2
    assert heats == pytest.approx([0.5, 0.75])


@pytest.mark.parametrize("name", ["conductivity", "capacity", "film"])
def test_a_callable_coefficient_is_read_anew(name):
    V = stvem.SlabSpace(grid(1, 4), 2)
    knob = fem.Constant(V.mesh.background, 1.0)

    def run(value):
        knob.value = 1.0
        data = {"conductivity": 1.0, "capacity": 1.0, "film": 1.0, name: value}
        problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.RobinBC(data.pop("film"), 0.0)], **data)
        for slab in stvem.march(problem, V, TIMES):
            knob.value = 1 + slab.t1
        return slab.eval([[0.3]], 1)

    assert run(lambda x: float(knob.value)) == pytest.approx(run(knob), rel=1e-10)
    assert run(knob) != pytest.approx(run(1.0), rel=0.01)


def test_an_array_that_is_changed_later_does_not_count():
    matrix, times = np.eye(2), TIMES.copy()
    problem = stvem.HeatProblem(conductivity=matrix, source=1.0, bcs=[stvem.DirichletBC(0.0)])
    V = stvem.SlabSpace(grid(2, 2), 2)
    right = stvem.solve(problem, V, times).heat(1)
    slabs = stvem.march(problem, V, times)
    matrix *= 5
    times *= 5
    assert list(slabs)[-1].heat(1) == right


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: lambda x, t=0: c.value * (1 + x[0])])
@pytest.mark.parametrize("name", ["conductivity", "capacity", "source", "film", "ambient"])
def test_an_analysis_is_that_of_the_solve(name, wrap):
    V = stvem.SlabSpace(grid(1, 4), 2)
    knob = fem.Constant(V.mesh.background, 1.0)
    data = {"source": 1.0, "film": 1.0, "ambient": 0.0, name: wrap(knob)}
    problem = stvem.HeatProblem(bcs=[stvem.RobinBC(data.pop("film"), data.pop("ambient"))], **data)
    u = stvem.solve(problem, V, [0, 1])
    for measure in (
        lambda: stvem.errors(u, 0.0, lambda x, t: 0.0),
        lambda: stvem.estimate(problem, u).total,
    ):
        knob.value = 1.0
        right = measure()
        knob.value = 100.0
        try:
            assert measure() == pytest.approx(right, rel=1e-6)
        except ValueError as error:
            assert "changed since the solve" in str(error)


def test_time_in_a_ufl_variable():
    mesh = grid(1, 2)
    t = fem.Constant(mesh.background, 7.0)
    s = ufl.variable(t)
    problem = stvem.HeatProblem(source=stvem.from_ufl(ufl.diff(s**3, s), time=t))
    assert stvem.solve(problem, stvem.SlabSpace(mesh, 2), [0, 1]).heat(1) == pytest.approx(1)
    assert t.value == 7
    with pytest.raises(ValueError, match="cannot depend on time"):
        stvem.HeatProblem(capacity=stvem.from_ufl(1 + s, time=t))


def stated(**changes):
    """Each call gives new callables."""
    bcs = {
        "held": stvem.DirichletBC(lambda x, t: t, lambda x: (x[0] == 0) & (x[1] < 0.8)),
        "film": stvem.RobinBC(stvem.of_temperature(lambda u: 1 + u * u), 0.0),
    }
    bcs = [changes.pop(name, bc) for name, bc in bcs.items()]
    data = {"source": lambda x, t: x[0] * t, "point_sources": [stvem.PointSource(1.0, (0.3, 0.6))]}
    return stvem.HeatProblem(**data | {"bcs": bcs} | changes)


def test_estimate_refuses_another_problem():
    u = stvem.solve(stated(), stvem.SlabSpace(grid(2, 2), 1), [0, 1])
    same = stated(bcs=stated().bcs[::-1], conductivity=np.eye(2), capacity=lambda x: 1.0)
    assert stvem.estimate(same, u).total == stvem.estimate(stated(), u).total
    for name, change in {
        "conductivity": {"conductivity": stvem.of_temperature([0, 1], [1, 2])},
        "capacity": {"capacity": 2.0},
        "source": {"source": lambda x, t: x[1] * t},
        "latent_heat": {"latent_heat": stvem.PhaseChange(1, 0, 1)},
        "symmetry": {"symmetry": "axial"},
        "PointSource power": {"point_sources": [stvem.PointSource(2.0, (0.3, 0.6))]},
        "RobinBC coefficient": {"film": stvem.RobinBC(1.0, 0.0)},
        "place of a DirichletBC": {"held": stvem.DirichletBC(0.0, lambda x: x[0] == 0)},
    }.items():
        with pytest.raises(ValueError, match=f"with another {name}. Pass the problem that was"):
            stvem.estimate(stated(**change), u)


@pytest.mark.serial
def test_estimate_takes_the_first_problem_after_a_restart():
    V = stvem.SlabSpace(grid(2, 2), 1)
    restarted = stated(initial=stvem.solve(stated(), V, [0, 1]).to_function(1))
    u = stvem.solve(restarted, V, [1, 2])
    assert stvem.estimate(stated(), u).total == stvem.estimate(restarted, u).total


def test_estimate_takes_a_copy_of_the_problem_of_a_refined_mesh():
    def copy():
        return stated(film=stvem.RobinBC(1.0, 1.0), point_sources=[])

    u = stvem.solve_steady(copy(), stvem.SlabSpace(grid(2, 2), 1, scheme="tensor"), max_dofs=150)
    assert len(u.history) > 1
    assert stvem.estimate(copy(), u).total == pytest.approx(u.history[-1].estimate)
