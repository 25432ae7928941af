"""The heat, the mean and the inflow of the cells with some tags."""

import numpy as np
import pytest
from meshes import at, by_position, halved, halves, tags
from solutions import overshoots

import dolfinx_stvem as stvem

SCHEMES = ["tensor", "standard", "enhanced"]
ENDS = [stvem.DirichletBC(1.0, 1), stvem.DirichletBC(0.0, 2)]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_regions_of_a_linear_profile(scheme):
    problem = stvem.HeatProblem(capacity={1: 1.0, 2: 4.0}, initial=lambda x: 1 - x[0], bcs=ENDS)
    V = stvem.SlabSpace(halved("triangle", 4), 1, scheme=scheme)
    u, state = stvem.solve(problem, V, [0, 1, 3]), stvem.solve_steady(problem, V)
    for heat in (lambda *where: u.heat(1, *where), state.heat):
        assert (heat(1), heat(2), heat([1, 2]), heat()) == pytest.approx((0.375, 0.5, 0.875, 0.875))
    for mean in (lambda *where: u.slabs[1].mean(2, *where), state.mean):
        assert (mean(1), mean(2), mean()) == pytest.approx((0.75, 0.25, 0.5))
    np.testing.assert_allclose(u.heat_flow(5, into=2), [1, 2], rtol=1e-12)
    np.testing.assert_allclose(u.heat_flow(at(0.5), into=1), [-1, -2], rtol=1e-12)
    flows = [state.heat_flow(where, into=1) for where in (1, [1, 5], None)]
    np.testing.assert_allclose(flows, [1, 0, 0], atol=1e-12)


def quarters(merge):
    domain, tagging = halves("triangle", 8)
    tagging["cell_tags"] = tags(
        domain, 2, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] + 0.2 * x[0] > 0.6)
    )
    return stvem.mesh.agglomerate(domain, 4 if merge else 1, merge_facets=merge, **tagging)


@overshoots
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("solver", ["multigrid", "direct"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_region_balances_to_round_off(scheme, solver, nonlinear):
    """The flows from the two sides of a facet come from different equations, and must cancel."""
    mesh = quarters(merge=solver == "direct")
    problem = stvem.HeatProblem(
        conductivity={
            1: 1.0,
            2: 30.0,
            3: 0.1,
            4: stvem.of_temperature([0, 2], [1, 3]) if nonlinear else 2.0,
        },
        latent_heat={2: stvem.PhaseChange(2.0, 0.2, 0.5)} if nonlinear else None,
        source={3: lambda x, t: 2 * t},
        initial=lambda x: x[1],
        bcs=[stvem.DirichletBC(1.0, 1), stvem.RobinBC(3.0, -1.0, 2), stvem.Contact(5.0, 5)],
        point_sources=[stvem.PointSource(3.0, lambda t: (0.02 + t, 0.1))],
    )
    V = stvem.SlabSpace(mesh, 1, scheme=scheme, substeps=by_position([1, 2 - nonlinear], 0))
    u = stvem.solve(problem, V, [0, 0.6], solver=solver)
    volume = stvem.solve_steady(stvem.HeatProblem(bcs=[stvem.DirichletBC(1.0)]), V).heat(3)
    given = {1: 3 * 0.48, 2: 3 * 0.12, 3: 0.36 * volume, 4: 0}
    entered = {tag: u.heat_flow(into=tag)[0] for tag in given}
    for tag, heat in given.items():
        assert u.heat(0.6, tag) - u.heat(0, tag) == pytest.approx(heat + entered[tag], abs=1e-12)
    assert sum(entered.values()) == pytest.approx(
        u.heat_flow()[0], abs=1e-7 if nonlinear else 1e-11
    )
    to_the_left, to_the_right = (u.heat_flow(5, into=own)[0] for own in ([1, 3], [2, 4]))
    assert to_the_right > 0.1
    assert to_the_left == pytest.approx(
        -to_the_right, abs=1e-7 if solver == "multigrid" or nonlinear else 1e-11
    )


@pytest.mark.parametrize("contrast", [1e12, 1e-12])
def test_a_contrast_spoils_no_flow(contrast):
    domain, tagging = halves("triangle", 8)
    tagging["cell_tags"] = tags(domain, 2, lambda x: 1 + 4 * x[0] // 1)
    conductivity = {1: 1.0, 2: contrast, 3: contrast, 4: 1.0}
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain, **tagging), 2)
    u = stvem.solve_steady(stvem.HeatProblem(conductivity=conductivity, bcs=ENDS), V)
    flows = [u.heat_flow(at(tag / 4), into=tag + 1) for tag in range(4)]
    np.testing.assert_allclose(flows, 2 / (1 + 1 / contrast), rtol=1e-3 if contrast < 1 else 1e-8)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda u: u.heat_flow(5), ValueError, "5 selects no boundary facet.*inside.*into="),
        (lambda u: u.heat_flow(at(0.5)), ValueError, "inside the domain.*into="),
        (lambda u: u.heat_flow(2, into=1), ValueError, "no facet through which heat enters"),
        (lambda u: u.heat_flow(at(0.25), into=1), ValueError, "give its parts two tags"),
        (lambda u: u.heat_flow(5, into=3), ValueError, "into names 3, which no cell has.*1, 2"),
        (lambda u: u.heat("steel"), ValueError, "where names 'steel', which no cell has"),
        (lambda u: u.mean(at(0.5)), TypeError, "must be a cell tag"),
        (lambda u: u.mean([]), ValueError, "empty list"),
    ],
)
def test_a_wrong_region_is_refused(ask, error, message):
    u = stvem.solve_steady(stvem.HeatProblem(bcs=ENDS), stvem.SlabSpace(halved("triangle", 4), 1))
    with pytest.raises(error, match=message):
        ask(u)
