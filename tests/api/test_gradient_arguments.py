"""What gradient returns for each form of its arguments, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, grid, halved, interval, left

import dolfinx_stvem as stvem
from dolfinx_stvem.util.checks import AccuracyWarning

MEAN = stvem.Mean()


class Bar:
    """An insulated bar, whose mean temperature is ``initial + t source / 2``."""

    def __init__(self, cells=2):
        self.V = stvem.SlabSpace(mesh := grid(1, cells), 1)
        self.source = fem.Constant(mesh.background, 3.0)
        self.initial = fem.Function(fem.functionspace(mesh.background, ("P", 1)), name="warmth")
        self.problem = stvem.HeatProblem(capacity=2.0, source=self.source, initial=self.initial)
        self.u = stvem.solve(self.problem, self.V, [0, 1, 2])


@pytest.mark.ranks
def test_the_derivatives_are_complete_on_all_ranks():
    """On three ranks, one has no cell."""
    bar = Bar()
    by_source, by_nodes = stvem.gradient(bar.u, MEAN, [bar.source, bar.initial], t=1.5)
    x = bar.initial.function_space.tabulate_dof_coordinates()[:, 0]
    assert by_source.shape == () and by_source == pytest.approx(0.75)
    np.testing.assert_allclose(by_nodes, np.where(np.isclose(x, 0.5), 0.5, 0.25))


def test_weights_broadcast_to_the_values():
    bar = Bar()

    def slope(quantities, **arguments):
        (derivative,) = stvem.gradient(bar.u, quantities, bar.source, **arguments)
        return derivative

    both = [MEAN, stvem.Maximum()]
    assert slope(MEAN, t=[2, 0, 1, 1], weights=[1, 9, 2, 4]) == pytest.approx(4)
    assert slope(both, t=[1, 2, 2], weights=[1, 2]) == pytest.approx(7.5)
    assert slope(both, t=[1, 2], weights=[[1], [2]]) == pytest.approx(5)
    assert slope(both, t=1, weights=0) == slope([], t=1) == slope(MEAN, t=[]) == 0
    assert slope(MEAN, t=[1, 2], weights=np.ma.masked_invalid([4, np.nan])) == pytest.approx(2)
    assert slope(MEAN, t=2, weights=1e-200) / 1e-200 == pytest.approx(1)
    assert stvem.gradient(bar.u, MEAN, [], t=1) == []
    slabs = stvem.march(bar.problem, bar.V, [0, 1, 2])
    assert stvem.gradient(slabs, MEAN, [bar.source] * 2, t=2) == pytest.approx([1, 1])


def test_bad_arguments():
    bar = Bar()
    good = {"u": bar.u, "quantities": MEAN, "parameters": [bar.source], "t": [1, 2]}
    unused = fem.Function(bar.initial.function_space, name="spare")
    steady = stvem.solve_steady(replace(bar.problem, bcs=[stvem.DirichletBC(0.0)]), bar.V)
    resumed = stvem.solve(bar.problem, bar.V, [0, 1, 2], start=bar.u.slabs[0])
    for changes, error, words in [
        ({"u": bar.problem}, TypeError, "result of solve"),
        ({"u": bar.u.slabs[1]}, ValueError, "from its start at t = 0"),
        ({"u": [bar.u.slabs[0], *resumed.slabs]}, ValueError, "all slabs of one run"),
        ({"u": steady}, TypeError, "leave t out"),
        ({"u": resumed, "parameters": [bar.initial]}, ValueError, "'warmth'.* given a start"),
        ({"quantities": "mean"}, TypeError, "quantities must be"),
        ({"parameters": [bar.source, unused]}, ValueError, r"not use parameters\[1\].*'spare'"),
        ({"parameters": [3.0]}, TypeError, "must be a Constant or a Function"),
        ({"parameters": {bar.source}}, TypeError, "no set"),
        ({"t": None}, TypeError, "pass t=2"),
        ({"t": 2.5}, ValueError, "outside the computed times"),
        ({"weights": [1, 2, 3]}, ValueError, r"does not broadcast to \(2,\)"),
        ({"weights": [1, np.nan]}, ValueError, "finite"),
        ({"weights": [[1], [2, 3]]}, ValueError, "rows differ"),
        ({"weights": 1j}, TypeError, "real numbers"),
    ]:
        with pytest.raises(error, match=words):
            stvem.gradient(**good | changes)


@pytest.mark.ranks
def test_changed_data_are_refused_on_all_ranks():
    bar = Bar(4)
    bar.initial.x.array[: WORLD.rank == WORLD.size - 1] = 1e-12
    with pytest.raises(ValueError, match="'warmth' in initial has changed"):
        stvem.gradient(bar.u, MEAN, [bar.source], t=2)

    slabs = []
    for slab in stvem.march(bar.problem, bar.V, [0, 1, 2, 3]):
        slabs.append(slab)
        bar.source.value = 3.0 * (slab.t1 > 1)
    with pytest.raises(ValueError, match=r"Constant in source has changed .* slab \[1, 2\]"):
        stvem.gradient(slabs, MEAN, [bar.source], t=3)
    assert stvem.gradient(slabs, MEAN, [bar.source], t=1) == pytest.approx([0.5])

    if WORLD.size > 1:
        with pytest.raises(ValueError, match="weights differs between the ranks"):
            stvem.gradient(slabs, MEAN, [bar.source], t=1, weights=WORLD.rank)


@pytest.mark.parametrize("of_temperature", [False, True])
def test_a_film_whose_function_has_changed_is_refused(of_temperature):
    bar, level = Bar(), [1.0]
    film = (
        stvem.of_temperature(lambda u: level[0] + 0 * u) if of_temperature else lambda x: level[0]
    )
    u = stvem.solve(replace(bar.problem, bcs=[stvem.RobinBC(film, 0.0, left)]), bar.V, [0, 1])
    level[0] = 1.1
    with pytest.raises(ValueError, match="has changed since the solve"):
        stvem.gradient(u, MEAN, [bar.source], t=1)


def test_a_conductivity_whose_function_has_changed_is_refused():
    bar, level = Bar(), [1.0]
    u = stvem.solve(replace(bar.problem, conductivity=lambda x: level[0]), bar.V, [0, 1])
    level[0] = 1.1
    with pytest.raises(ValueError, match="conductivity or the capacity has changed"):
        stvem.gradient(u, MEAN, [bar.source], t=1)


def test_an_earlier_result_must_be_unchanged_only_if_it_has_a_parameter():
    bar = Bar()
    later = fem.Constant(bar.V.mesh.background, 1.0)
    u = stvem.solve(replace(bar.problem, initial=bar.u, source=later), bar.V, [2, 3])
    assert stvem.gradient(u, MEAN, [bar.source, later], t=3) == pytest.approx([1, 0.5])
    revolved = stvem.solve(replace(bar.problem, initial=bar.u, symmetry="axial"), bar.V, [2, 3])
    with pytest.raises(ValueError, match="another symmetry"):
        stvem.gradient(revolved, MEAN, [bar.source], t=3)
    bar.source.value = 0
    assert stvem.gradient(u, MEAN, [later], t=3) == pytest.approx([0.5])
    with pytest.raises(ValueError, match=r"has changed .* the problem's initial"):
        stvem.gradient(u, MEAN, [bar.source], t=3)


def test_a_probe_on_a_contact_beside_a_law_must_name_its_side():
    mesh = halved("interval", 4)
    contact = fem.Constant(mesh.background, 1.0)
    problem = stvem.HeatProblem(
        conductivity={1: stvem.of_temperature([0, 1], [1, 2]), 2: 1.0},
        bcs=[stvem.DirichletBC(1.0, 1), stvem.DirichletBC(0.0, 2), stvem.Contact(contact, 5)],
    )
    u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 2))
    assert stvem.gradient(u, stvem.Probe([0.5], cells=2), [contact])[0] > 0
    with pytest.raises(ValueError, match="Name one side"):
        stvem.gradient(u, stvem.Probe([0.5]), [contact])


@pytest.mark.ranks
@pytest.mark.filterwarnings("error", "ignore:The temperature reaches")
def test_a_probe_beside_a_law_is_doubted_if_the_start_has_a_parameter():
    mesh = halved("interval", 2)
    initial, source = (fem.Constant(mesh.background, 1.0) for _ in range(2))
    conductivity = {1: stvem.of_temperature(np.exp), 2: 1.0}
    problem = stvem.HeatProblem(conductivity=conductivity, initial=initial, source=source)
    u = stvem.solve(problem, stvem.SlabSpace(mesh, 1), [0, 0.1])
    stvem.gradient(u, stvem.Probe([0.5]), [source], t=0.1)
    stvem.gradient(u, stvem.Probe([0.5], cells=1), [initial], t=0.1)
    with pytest.warns(AccuracyWarning, match="Name one side"):
        stvem.gradient(u, stvem.Probe([0.5]), [initial], t=0.1)


def test_a_capacity_that_varies_within_cells_is_refused_if_the_mesh_changes():
    bar = Bar()
    bar.initial.interpolate(lambda x: 1 + x[0])
    spaces = [bar.V, stvem.SlabSpace(grid(1, 4), 1)]
    u = stvem.solve(replace(bar.problem, capacity=bar.initial), spaces, [0, 1, 2])
    with pytest.raises(ValueError, match=r"'warmth', in capacity: .* Solve on one mesh"):
        stvem.gradient(u, MEAN, [bar.initial], t=2)


def test_equal_capacities_are_refused_if_their_border_moves_with_the_mesh():
    meshes = [interval(0, 1, n).with_cell_tags(lambda x: 1 + (x[0] > 0.499)) for n in (2, 51)]
    capacity = fem.Constant(meshes[0].background, 2.0)
    spaces = [stvem.SlabSpace(mesh, 1) for mesh in meshes]
    u = stvem.solve(stvem.HeatProblem(capacity={1: capacity, 2: 2.0}), spaces, [0, 1, 2])
    with pytest.raises(ValueError, match="Solve on one mesh"):
        stvem.gradient(u, MEAN, [capacity], t=2)


@pytest.mark.ranks
@pytest.mark.filterwarnings("error")
def test_a_feature_that_a_zero_amplitude_hides_is_resolved_or_warned_of():
    V = stvem.SlabSpace(mesh := grid(1, 2), 1, scheme="tensor")
    amplitude, t = (fem.Constant(mesh.background, 0.0) for _ in range(2))
    x = ufl.SpatialCoordinate(mesh.background)[0]
    spot, pulse = (ufl.exp(-(((s - 0.31) / 0.01) ** 2)) / (0.01 * np.pi**0.5) for s in (x, t))

    def slope(**data):
        u = stvem.solve(stvem.HeatProblem(**data), V, [0, 1])
        return stvem.gradient(u, MEAN, [amplitude], t=1)[0]

    assert slope(source=stvem.from_ufl(amplitude * spot)) == pytest.approx(1, rel=1e-3)
    assert slope(source=stvem.from_ufl(1 + amplitude * x)) == pytest.approx(0.5)
    with pytest.warns(AccuracyWarning, match="source has a narrow spot"):
        slope(source=stvem.from_ufl(1 + amplitude * spot))
    with pytest.warns(AccuracyWarning, match="coefficient has a narrow spot or pulse"):
        slope(bcs=[stvem.RobinBC(stvem.from_ufl(amplitude * pulse, time=t), 1.0, left)])
