"""The derivative of each term by the parameters in its data, against differences."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from advection import Advection
from dolfinx import fem
from first_slab import TENSOR, Slab, check, squares
from meshes import at, by_position
from parameters import Parameters

import dolfinx_stvem as stvem
from dolfinx_stvem import from_ufl, of_temperature, of_time
from dolfinx_stvem.terms.registry import CELL_TERMS, FACET_TERMS, TIMED_TERMS

RADIATING = {"absolute_zero": -3, "stefan_boltzmann": 0.01}


def part_of(axis, value, low, high):
    """The marker of the facets in a plane, between two values of the other coordinate."""
    return lambda x: at(value, axis)(x) & (x[1 - axis] > low - 1e-9) & (x[1 - axis] < high + 1e-9)


def linear(p):
    """A problem with every linear term, and with a parameter in each place that takes one."""
    x, t = ufl.SpatialCoordinate(p.mesh), fem.Constant(p.mesh, 0.0)

    def timed():
        return from_ufl(p.function() * ufl.exp(p.constant(0.7) * t * x[1]), time=t)

    def table(profile):
        return of_time([0, 0.1, 0.5], [0.5, 0.2, 0.7], profile=profile)

    return stvem.HeatProblem(
        conductivity={1: p.constant(2.0), 2: p.function()},
        capacity={1: p.function(), 2: p.function(("DG", 0))},
        source={1: timed(), 2: table(p.function(("P", 2)))},
        initial={1: p.function(), 2: from_ufl(ufl.sin(p.constant(2.0) * x[1]))},
        point_sources=[
            stvem.PointSource(p.constant(0.3), p.constant([0.3, 0.6])),
            stvem.PointSource(table(p.constant(0.0)), lambda t: (0.3 + t, 0.6)),
            stvem.PointSource(1.0, (0.5, 0.3)),
        ],
        bcs=[
            stvem.DirichletBC(timed(), part_of(0, 0, 0, 0.5)),
            stvem.DirichletBC(table(p.constant(2.0)), part_of(0, 0, 0.5, 1)),
            stvem.DirichletBC(p.function(), part_of(0, 0.25, 0.25, 0.5), inner=True),
            stvem.RobinBC(p.function(), timed(), 2),
            stvem.RobinBC(p.constant(3.0), p.function(), 2),
            stvem.RobinBC(p.function(spread=0), lambda x, t: np.exp(3 * x[1] + t), 2),
            stvem.RobinBC(p.function(), table(p.function()), at(0, axis=1)),
            stvem.RobinBC(table(p.function()), table(p.constant(2.0)), at(0, axis=1)),
            stvem.RobinBC(timed(), table(p.function()), at(1, axis=1)),
            stvem.RobinBC(table(p.constant(2.0)), timed(), at(1, axis=1)),
            stvem.NeumannBC(p.constant(5.0), at(1, axis=1), total=True),
            stvem.NeumannBC(p.function(("DG", 0)), part_of(0, 0.25, 0.5, 1), inner=True),
            stvem.Contact(p.function(), part_of(0, 0.5, 0, 0.25)),
            stvem.Contact(p.constant(900.0), part_of(0, 0.5, 0.5, 0.75)),
            stvem.Contact(timed(), part_of(0, 0.75, 0, 0.5)),
            stvem.Contact(table(p.constant(2.0)), part_of(0, 0.75, 0.5, 1)),
        ],
    )


def nonlinear(p):
    """A problem with the other terms, and with latent heat."""
    x, t = ufl.SpatialCoordinate(p.mesh), fem.Constant(p.mesh, 0.0)
    pulses = of_time([0, 0.1], [0.6, 0.2], kind="step", profile=p.function())
    warming = of_time([0, 1], [0.5, 2], profile=p.function())
    share = from_ufl(p.constant(0.5) * t * x[1], time=t)
    return stvem.HeatProblem(
        conductivity={1: p.function(), 2: of_temperature(lambda u, x, t: 1 + t * x[0] + u * u)},
        capacity={1: p.function(), 2: of_temperature(lambda u, x, t: 1 + t * (x[1] + u * u))},
        latent_heat={1: stvem.PhaseChange(2.0, -5.0, 9.0)},
        source={1: p.constant(1.0), 2: of_temperature(np.sin)},
        initial=p.function(),
        bcs=[
            stvem.RobinBC(of_temperature(lambda u: 1 + u * u), p.function(), 1),
            stvem.RadiationBC(p.function(size=0.5), p.function(), 2, **RADIATING),
            stvem.RadiationBC(p.constant(0.5), warming, 2, **RADIATING),
            stvem.RadiationBC(pulses, warming, at(0, axis=1), **RADIATING),
            stvem.RadiationBC(share, p.constant(2.0), at(1, axis=1), **RADIATING),
            stvem.NeumannBC(of_temperature(np.cos), 1),
            stvem.Contact(of_temperature(np.exp), 5),
        ],
    )


SPACES = {
    "decoupled": {"degree": 1, "scheme": "tensor"},
    "substeps": {"degree": by_position([1, 2], 0), "substeps": by_position([1, 2], 1)},
}


@pytest.mark.ranks
@pytest.mark.parametrize("space", SPACES)
def test_all_terms_have_the_derivatives_of_their_rows(space):
    mesh = squares()
    checked = set()
    for make in (linear, nonlinear):
        p = Parameters(mesh.background)
        slab = check(make(p), stvem.SlabSpace(mesh, **SPACES[space]), p)
        checked |= {type(term) for term in slab.problem.terms}
    assert checked == {*CELL_TERMS, *FACET_TERMS.values(), *TIMED_TERMS.values()}


def test_a_steady_state_takes_its_data_at_one_time():
    mesh = squares()
    p = Parameters(mesh.background)
    heat = linear(p)
    del p[2:4]  # those of the capacity
    heat = replace(heat, capacity=1.0)
    check(heat, stvem.SlabSpace(mesh, 1, scheme="tensor"), p, steady=True)


def test_a_capacity_has_its_derivative_beside_kirchhoff_potentials():
    mesh = squares()
    p = Parameters(mesh.background)
    heat = stvem.HeatProblem(
        conductivity={1: of_temperature([-9, 9], [1, 4]), 2: p.constant([[2, 0.5], [0.5, 1]])},
        capacity=from_ufl(p.function() * p.constant(2.0)),
        initial=1.0,
        bcs=[stvem.DirichletBC(p.constant(0.5), 1), stvem.Contact(p.constant(3.0), 5)],
    )
    check(heat, stvem.SlabSpace(mesh, 2), p, tolerance=1e-7)


@pytest.mark.parametrize("amplitude", [9.0, 0.0])
def test_the_derivative_has_the_rules_that_spots_and_pulses_need(amplitude):
    mesh = squares()
    p = Parameters(mesh.background)
    x, t = ufl.SpatialCoordinate(p.mesh), fem.Constant(p.mesh, 0.0)
    spot = ufl.exp(-(((x[0] - 0.97) ** 2 + (x[1] - 0.4) ** 2) / 0.04**2))
    pulse = ufl.exp(-(((t - 0.13) / 0.02) ** 2))
    heat = stvem.HeatProblem(
        capacity=from_ufl(1 + p.constant(30.0) * spot),
        source=from_ufl(300 * p.constant(amplitude) * spot * pulse, time=t),
        initial=from_ufl(p.constant(amplitude) * spot),
        bcs=[
            stvem.RobinBC(from_ufl(p.constant(50.0) * spot), p.function(), 2),
            stvem.RobinBC(from_ufl(p.constant(50.0) * spot * pulse, time=t), p.function(), 2),
        ],
    )
    slab = check(heat, stvem.SlabSpace(mesh, **TENSOR), p)
    choices = slab.problem.conditions.quadrature.choices.values()
    assert any(choice.in_time and choice.in_space is not None for choice in choices)


@pytest.mark.ranks
def test_a_point_source_is_refused_where_its_load_has_no_derivative():
    mesh = squares()
    p, V = Parameters(mesh.background), stvem.SlabSpace(mesh, 1)
    on_a_facet = stvem.PointSource(1.0, p.constant([0.5, 0.3]))
    heat = stvem.HeatProblem(point_sources=[on_a_facet])
    with pytest.raises(ValueError, match=r"in PointSource position: .* lies on a facet"):
        Slab(heat, V).derivatives(p)
    with pytest.raises(ValueError, match="between two materials"):
        Slab(replace(heat, conductivity={1: 1.0, 2: of_temperature(np.exp)}), V).derivatives(p)


def test_a_term_without_the_method_is_refused():
    mesh = squares()
    p = Parameters(mesh.background)
    slab = Slab(stvem.HeatProblem(capacity=p.constant(2.0)), stvem.SlabSpace(mesh, 1))
    problem, equations = slab.problem, slab.equations
    term = Advection(problem.data, problem.quadrature)
    problem.terms.append(term)
    slab.equations = equations._replace(facet_terms=[term.on_slab(equations.context)])
    with pytest.raises(NotImplementedError, match="add_sensitivities"):
        slab.derivatives(p)
