"""What gradient returns for each form of its arguments, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from meshes import WORLD, grid, halved, left

import dolfinx_stvem as stvem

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
