"""Heat balances to round-off under extreme data, or the user is warned."""

import numpy as np
import pytest
from meshes import WORLD, box, grid, left

import dolfinx_stvem as stvem

pytestmark = pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])


def right(x):
    return x[0] > 1 - 1e-9


def space(scheme):
    return stvem.SlabSpace(stvem.mesh.from_dolfinx(box("triangle", 4)), 1, scheme=scheme)


@pytest.mark.parametrize(("film", "solver"), [(1e8, "direct"), (1e16, "multigrid"), (1e30, "auto")])
def test_a_huge_film_stands_for_a_fixed_temperature(scheme, film, solver):
    bcs = [stvem.RobinBC(film, 400.0, left), stvem.RobinBC(film, 300.0, right)]
    problem = stvem.HeatProblem(initial=lambda x: 400 - 100 * x[0], bcs=bcs)
    u = stvem.solve(problem, space(scheme), [0, 1], solver=solver)
    assert u.heat_flow(left) == pytest.approx([100], rel=1e-7)
    assert stvem.estimate(problem, u).total < 1e-4
    state = stvem.solve_steady(problem, space(scheme), solver=solver)
    assert state.heat_flow(right) == pytest.approx(-100, rel=1e-7)


def contrast(big):
    return stvem.HeatProblem(
        conductivity=lambda x: np.where(x[0] < 0.5, 1.0, big),
        initial=lambda x: 1 + np.minimum(x[0], 0.5),
        bcs=[stvem.DirichletBC(1.0, left), stvem.NeumannBC(1.0, right)],
    )


def test_an_isothermal_part(scheme):
    u = stvem.solve(contrast(1e11), space(scheme), [0, 10])
    assert u.heat_flow(left) == pytest.approx([-10], rel=1e-8)
    assert stvem.solve_steady(contrast(1e11), space(scheme)).heat_flow(left) == pytest.approx(-1)


def test_a_contrast_beyond_double_precision_is_told(scheme):
    with pytest.warns(UserWarning) as told:
        stvem.solve(contrast(1e17), space(scheme), [0, 1, 2])
    assert sum("heat balances only to" in str(warning.message) for warning in told) == 1


def test_an_insulated_body_in_a_very_long_step(scheme):
    problem = stvem.HeatProblem(source=lambda x, t: 2e-11 * x[0], initial=300.0)
    u = stvem.solve(problem, space(scheme), [0, 1e11])
    assert (u.heat(1e11), *u.eval([[0.3, 0.3]], 1e11)) == pytest.approx((301, 301), rel=1e-10)


def test_a_varying_capacity_across_meshes(scheme):
    """The heat stays, and so does a uniform temperature."""
    meshes = [grid(2, 3), stvem.mesh.create_voronoi(WORLD, 12), grid(2, 2)]
    spaces = [stvem.SlabSpace(mesh, 1, scheme=scheme) for mesh in meshes]

    def run(initial):
        problem = stvem.HeatProblem(
            capacity=lambda x: 2 + np.sin(9 * x[0] * x[1] + 3 * x[0]), initial=initial
        )
        return stvem.solve(problem, spaces, [0, 0.1, 0.2, 0.3])

    u = run(lambda x: 300 + 10 * x[0])
    assert u.heat(0.3) == pytest.approx(u.heat(0), rel=1e-13)
    assert run(300.0).eval([[0.2, 0.7]], 0.3) == pytest.approx([300], rel=1e-12)
