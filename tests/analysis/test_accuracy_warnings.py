"""A result that cannot be trusted comes with one warning, and one that can with none."""

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from meshes import WORLD, box, grid, left, tags

import dolfinx_stvem as stvem

SCHEMES = ["standard", "enhanced", "tensor"]


def layer(x):
    return (x[0] > 0.5) & (x[0] < 0.55)


def flow(mesh, **data):
    bcs = [stvem.DirichletBC(1.0, left), stvem.RobinBC(1.0, 0.0, lambda x: x[0] > 1 - 1e-9)]
    V = stvem.SlabSpace(mesh, 1, scheme="tensor")
    return stvem.solve_steady(stvem.HeatProblem(bcs=bcs, **data), V).heat_flow(left)


def test_a_material_inside_an_agglomerate():
    domain = box("triangle", 20)
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(layer(x), 1e-3, 1))
    with pytest.warns(UserWarning, match=r"conductivity jumps .* at \(0\.[456].* before merging"):
        flow(stvem.mesh.agglomerate(domain, 16), conductivity=k)
    tagged = stvem.mesh.agglomerate(domain, 16, cell_tags=tags(domain, 2, lambda x: 1 + layer(x)))
    for mesh in (tagged, stvem.mesh.from_dolfinx(domain)):
        assert flow(mesh, conductivity=k) == pytest.approx(1 / 51.95)


@pytest.mark.parametrize(
    ("dim", "name"), [(1, "capacity"), (2, "conductivity"), (3, "conductivity")]
)
def test_a_layer_that_the_plain_rule_does_not_meet(dim, name):
    with pytest.warns(UserWarning, match=rf"{name} jumps inside a cell, by a factor 1e\+03"):
        flow(grid(dim, 2), **{name: lambda x: np.where(abs(x[0] - 0.7) < 0.02, 1e-3, 1)})


def test_a_steep_but_smooth_coefficient_is_no_jump():
    conduction = 3 / (1 - np.exp(-3))
    right = conduction / (1 + conduction)
    assert flow(grid(2, 4), conductivity=lambda x: np.exp(3 * x[0])) == pytest.approx(right, 0.01)


def quench(dim, cells, times, scheme="standard", **data):
    problem = stvem.HeatProblem(initial=800.0, bcs=[stvem.DirichletBC(400.0, left)], **data)
    return stvem.solve(problem, stvem.SlabSpace(grid(dim, cells), 2, scheme=scheme), times)


@pytest.mark.parametrize(("dim", "scheme"), list(zip((2, 3, 1), SCHEMES, strict=True)))
def test_an_overshoot_is_told_once(dim, scheme):
    with pytest.warns(UserWarning, match="keeps it below 800.* refinement.* bounds=") as told:
        quench(dim, 2, [0, 1e-3, 2e-3, 3e-3], scheme)
    assert len(told) == 1 and told[0].filename == __file__


def test_a_resolved_quench_is_not():
    u = quench(1, 40, stvem.graded_times(0, 0.1, 6))
    assert u.eval([[0.5]], 0.1) == pytest.approx([694.3], abs=2)


def test_a_source_lifts_one_bound_only():
    u = quench(1, 40, stvem.graded_times(0, 0.1, 6), source=1e4)
    assert u.eval([[1.0]], 0.1) > 1700
    with pytest.warns(UserWarning, match="keeps it below 800"):
        quench(1, 2, [0, 1e-3], source=-1.0)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_flows_that_underflow_are_no_imbalance(solver):
    """The flow of a body that comes to rest falls by a factor of about 1e5 in each step."""
    problem = stvem.HeatProblem(initial=25.0, bcs=[stvem.RobinBC(1.0, 5.0, left)])
    V = stvem.SlabSpace(grid(1, 4), 1, scheme="tensor")
    u = stvem.solve(problem, V, 1e5 * np.arange(75), solver=solver)
    assert u.mean(u.times[-1]) == pytest.approx(5, rel=1e-14)


@pytest.mark.parametrize(("zero", "melts"), [(0.0, True), (273.15, False)])
def test_a_swing_ahead_of_a_laser(zero, melts):
    """The undershoot is a thirtieth of the peak, and all given temperatures are equal."""
    plate = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (8, 2)], (8, 3), CellType.quadrilateral)

    def beam(x, t):
        return np.exp(-((x[0] - 2 - 2 * t) ** 2))

    absorbed = stvem.of_temperature(lambda u, x, t: (1 + u / 10) * beam(x, t)) if melts else beam
    laser = stvem.NeumannBC(absorbed, lambda x: x[1] == 0)
    problem = stvem.HeatProblem(
        initial=zero,
        latent_heat=stvem.PhaseChange(0.1, zero + 0.3, zero + 0.4) if melts else None,
        bcs=[laser],
    )
    mesh, times = stvem.mesh.from_dolfinx(plate), np.linspace(0, 1.2, 5)
    with pytest.warns(UserWarning, match='keeps it above.* scheme="tensor"'):
        stvem.solve(problem, stvem.SlabSpace(mesh, 1), times)
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"), times)
    assert u.to_function(1.2).x.array.min(initial=zero) > zero - 0.005


@pytest.mark.serial
def test_a_steady_state_of_the_tensor_scheme_is_not_referred_to_that_scheme():
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(box("tetrahedron", 4)), 0, scheme="tensor")
    bcs = [stvem.DirichletBC(lambda x, t: np.exp(3 * x[0]) * np.sin(3 * x[1]))]
    with pytest.warns(UserWarning, match="keeps it above.* or the writer.$"):
        stvem.solve_steady(stvem.HeatProblem(bcs=bcs), V)


def test_corners_that_stick_out_at_a_held_boundary_are_no_swing():
    problem = stvem.HeatProblem(source=1.0, initial=20.0, bcs=[stvem.DirichletBC(20.0)])
    u = stvem.solve(problem, stvem.SlabSpace(grid(2, 2), 2), [0, 1, 2])
    assert u.eval([[0, 0]], 2) < 19.99


@pytest.mark.parametrize(
    ("name", "bcs"),
    [
        ("conductivity", [stvem.RobinBC(9.0, 0.0)]),
        ("capacity", [stvem.DirichletBC(0.0)]),
        ("conductivity", []),
    ],
)
def test_a_law_comes_to_rest_at_zero_degrees(name, bcs):
    """There the round-off of the table is larger than the temperature."""
    law = stvem.of_temperature([-5, 25], [1, 2])
    problem = stvem.HeatProblem(**{name: law}, initial=lambda x: len(bcs) + x[0] - 0.5, bcs=bcs)
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 4), 1, scheme="tensor"), 1e4 * np.arange(8))
    assert u.mean(7e4) == pytest.approx(0, abs=1e-9)
