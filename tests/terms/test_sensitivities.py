"""The derivative of each term by the parameters in its data, against differences."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import ufl
from advection import Advection
from dolfinx import fem
from meshes import WORLD, at, bent, box, by_position, halves
from parameters import Parameters, total_of

import dolfinx_stvem as stvem
from dolfinx_stvem import from_ufl, of_temperature, of_time
from dolfinx_stvem.assembly import sensitivities
from dolfinx_stvem.assembly.linearisation import summed
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.solver.nonlinear.scaling import Packing
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.terms.common.conductivity_weights import add_field_weights
from dolfinx_stvem.terms.registry import CELL_TERMS, FACET_TERMS, TIMED_TERMS
from dolfinx_stvem.util.checks import AccuracyWarning
from dolfinx_stvem.util.facade import unwrap

RADIATING = {"absolute_zero": -3, "stefan_boltzmann": 0.01}


class Slab:
    """The first slab of a problem, and a sum of all that depends on its data at fixed unknowns."""

    def __init__(self, heat, V, steady=False):
        data = unwrap(heat).frozen_at(0.3) if steady else unwrap(heat)
        space = unwrap(V).stationary if steady else unwrap(V)
        self.problem, self.state = InitialDatum(0.0).prepare(
            data, space.revolved(data.symmetry), None
        )
        span, inverse_step = (Span(0.3, 0.3), 0.0) if steady else (Span(0.0, 0.4, True), 2.5)
        self.equations = self.problem.on_slab(span, inverse_step, self.state)
        self.space = space = self.problem.space
        self._packing = Packing(self.problem)
        self.offset = self.equations.context.offset
        self.u = SlabVector.uniform(space, 1 - self.offset) + self.random(0) * 0.1
        self.fields = self.equations.constitutive.evaluate(self.u)
        self.rows, self.others = self.random(1), self.random(2)
        self.rows.facets = np.array([self.rows.facets, self.random(3).facets])

    def random(self, seed):
        rng = np.random.default_rng([seed, WORLD.rank])
        function = self._packing.unpack(rng.uniform(-1, 1, len(self._packing.free)))
        function.cells *= self.space.mask(self.space.scheme.star)
        return function

    def value(self):
        equations, others = self.equations, self.others
        in_cells, on_facets = (
            summed(self.space, [part for term in terms for part in term.residuals(self.fields)])
            for terms in (equations.cell_terms, equations.facet_terms)
        )
        total = np.vdot(self.rows.cells, in_cells.cells) + self.rows.facets[0] @ in_cells.facets
        total += others.facets @ on_facets.facets
        for dofs, values in (term.constraint for term in equations.terms):
            total += others.facets[dofs] @ (
                values + self.offset * self.space.moments.constant[dofs]
            )
        field = self.problem.batches.field(self.fields.potential)
        total += np.vdot(others.cells[..., 1:], field[..., 1:])
        total += np.vdot(others.cells[self.space.first_elements, 0], self.state.star)
        return total_of(total)

    def derivatives(self, parameters):
        problem, equations, others = self.problem, self.equations, self.others
        total = Sensitivities([problem.data], parameters, WORLD)
        rows = SlabVector(self.rows.cells, self.rows.facets[0])
        of_fields, of_start = self.fields.derivative().zero_fields(), StateWeights.zeros(self.space)
        for term in equations.cell_terms:
            term.linearise(self.fields, picard=False).add_transpose(rows, of_fields)
            term.add_start_weights(self.fields, rows, of_start)
        self.fields.add_front_weights(self.state.field, of_fields.enthalpy, of_start.star)
        weights = sensitivities.SlabWeights(rows, others.facets, others.facets, of_fields.enthalpy)
        sensitivities.add_slab(problem, equations, self.fields, weights, total)
        of_field = others.cells * (np.arange(self.space.basis.size) > 0)
        add_field_weights(problem.batches, of_field, self.fields.potential, total)
        of_star = of_start.star + others.cells[self.space.first_elements, 0]
        sensitivities.add_start(problem, of_start.density, of_star, total)
        return total.derivatives()


def check(heat, V, parameters, steady=False, **options):
    slab = Slab(heat, V, steady)
    parameters.check(slab.derivatives(parameters), lambda: Slab(heat, V, steady).value(), **options)
    return slab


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


def squares():
    mesh, tagging = halves("quadrilateral", 4)
    return stvem.mesh.from_dolfinx(mesh, **tagging)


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


def waves(x):
    return x + 0.03 * np.sin(4 * np.pi * x[:, :1]) * np.sin(np.pi * x[:, 1:]) * [0, 1]


def thin_arcs(x):
    angle, radius = 0.2 * x[:, 0], 1 + 0.004 * x[:, 1]
    return np.column_stack([radius * np.sin(angle), radius * np.cos(angle)])


def thin_bricks():
    """Three courses of flat rectangles, each of which is offset by half a length."""
    points = [(i / 4, j / 300) for j in range(4) for i in range(5)]
    ends = [(0, 2, 4), (0, 1, 3, 4), (0, 2, 4)]
    cells = [
        [*range(5 * j + a, 5 * j + b + 1), *range(5 * j + 5 + b, 5 * j + 4 + a, -1)]
        for j, course in enumerate(ends)
        for a, b in pairwise(course)
    ]
    return stvem.mesh.create_polytopal(WORLD, points, cells)


def from_map(cell, n, degree, shape):
    return lambda: stvem.mesh.from_dolfinx(bent(cell, n, degree, shape))


TENSOR = {"degree": 1, "scheme": "tensor"}

FORMS = {
    "polygons": (lambda: stvem.mesh.create_voronoi(WORLD, 8), {"degree": 2, "substeps": 2}),
    "enhanced": (squares, {"degree": 2, "scheme": "enhanced"}),
    "two gradients": (from_map("quadrilateral", 4, 2, waves), TENSOR),
    "thin and bent": (from_map("quadrilateral", 2, 2, thin_arcs), TENSOR),
    "thin and staggered": (thin_bricks, TENSOR),
    "revolved": (squares, {"degree": 1, "scheme": "enhanced"}),
    "tetrahedra": (lambda: stvem.mesh.from_dolfinx(box("tetrahedron", 1)), TENSOR),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["scalars", "matrix", "matrices", "diagonals"])
def test_the_conductivity_has_its_derivative_in_each_form_of_diffusion(form, kind):
    make_mesh, options = FORMS[form]
    mesh = make_mesh()
    p, dim = Parameters(mesh.background), mesh.dim
    matrix = np.eye(dim) + 0.3 * np.arange(1, dim + 1) * np.arange(1, dim + 1)[:, None]
    if kind == "scalars":
        conductivity = p.function()
    elif kind == "matrix":
        conductivity = p.constant(matrix)
    else:
        diagonal = ufl.diag(p.function(("P", 1, (dim,))))
        conductivity = from_ufl(diagonal + p.constant(matrix) if kind == "matrices" else diagonal)
    point = WORLD.bcast(max(WORLD.allgather(mesh.centroids[:, :dim].tolist()))[0])
    heat = stvem.HeatProblem(
        conductivity=conductivity,
        symmetry="axial" if form == "revolved" else None,
        point_sources=[] if "thin" in form else [stvem.PointSource(3.0, point)],
    )
    slab = check(heat, stvem.SlabSpace(mesh, **options), p, tolerance=1e-6)
    assert slab.space.two_gradients == (form == "two gradients")
    thin = slab.space.thin
    assert bool(thin and total_of(thin.lifted.sum())) == ("bent" in form)
    assert bool(thin and total_of(thin.one_sided.sum())) == ("staggered" in form)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_function_that_is_uniform_has_the_derivative_of_one_that_varies(element):
    mesh = stvem.mesh.create_voronoi(WORLD, 8)
    p = Parameters(mesh.background)
    conductivity, capacity = p.function(element, spread=0), p.function(element, spread=0)
    heat = stvem.HeatProblem(
        conductivity=conductivity, capacity=capacity, initial=lambda x: np.exp(3 * x[0])
    )
    check(heat, stvem.SlabSpace(mesh, **TENSOR), p)
    Slab(heat, stvem.SlabSpace(mesh, 1)).derivatives(p)
    with pytest.warns(AccuracyWarning, match="standard scheme then changes its form"):
        Slab(heat, stvem.SlabSpace(mesh, 2)).derivatives(p)


def test_constants_that_are_switched_between_the_cells_cause_no_jump():
    mesh = squares()
    p = Parameters(mesh.background)
    on_the_left = ufl.SpatialCoordinate(p.mesh)[0] < 0.5
    conductivity = from_ufl(ufl.conditional(on_the_left, p.constant(1.0), p.constant(3.0)))
    check(stvem.HeatProblem(conductivity=conductivity), stvem.SlabSpace(mesh, 2), p)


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
