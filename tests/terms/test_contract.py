"""What every term promises: its Jacobian and its transpose, its heat rates, and its flags."""

from dataclasses import replace

import numpy as np
import pytest
from advection import Advection
from meshes import WORLD, at, bent, by_position, halved, tags

import dolfinx_stvem as stvem
from dolfinx_stvem import of_temperature
from dolfinx_stvem.assembly.balance import heat_rates
from dolfinx_stvem.assembly.linearisation import Linearisation, summed
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solver.nonlinear.scaling import Packing
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.slab_solver import SlabSolver
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.terms.changing_capacity import ChangingCapacity
from dolfinx_stvem.terms.quasilinear.term import QuasilinearDiffusion
from dolfinx_stvem.terms.registry import CELL_TERMS, FACET_TERMS, TIMED_TERMS
from dolfinx_stvem.util.facade import unwrap

TERMS = [*CELL_TERMS, *FACET_TERMS.values(), *TIMED_TERMS.values(), Advection]


def below(limit):
    return lambda x: at(0.5)(x) & (x[1] < limit + 1e-9)


def above(limit):
    return lambda x: at(0.5)(x) & (x[1] > limit - 1e-9)


def half_of(height, side):
    return lambda x: at(height, axis=1)(x) & (side * (x[0] - 0.5) > -1e-9)


def varying(x):
    return 1 + x[0] * x[1]


#: A problem that has every term. The contacts are of both kinds, tight and loose.
EVERYTHING = stvem.HeatProblem(
    conductivity={1: 1.0, 2: of_temperature(lambda u, x, t: 1 + t * x[0] + u * u)},
    capacity={1: of_temperature(lambda u, x, t: 1 + t * (x[1] + u * u)), 2: varying},
    source={1: lambda x, t: x[0] + t, 2: of_temperature(lambda u, x, t: x[1] - t * u**3)},
    point_sources=[stvem.PointSource(lambda t: 1 + t, lambda t: (0.3 + t, 0.6))],
    initial=lambda x: 1 + x[0] - x[1] / 2,
    bcs=[
        stvem.DirichletBC(lambda x, t: 1 + t * x[1], 1),
        stvem.RobinBC(lambda x: 2 + x[1], lambda x, t: t, 2),
        stvem.NeumannBC(lambda x, t: x[0] - t, half_of(0, -1)),
        stvem.NeumannBC(of_temperature(np.cos), half_of(0, 1)),
        stvem.RobinBC(of_temperature(lambda u: 1 + u * u), 0.5, half_of(1, -1)),
        stvem.RadiationBC(0.7, 1.2, at(1, axis=1), absolute_zero=-3, stefan_boltzmann=0.01),
        stvem.Contact(lambda x: 1 + 500 * (x[1] > 0.25), below(0.5)),
        stvem.Contact(of_temperature(np.exp), above(0.5)),
        stvem.Contact(lambda x, t: 3 + x[1] * np.cos(5 * t), at(0.75)),
        stvem.RobinBC(stvem.of_time([0, 0.1], [9, 0], kind="step"), 0.3, half_of(0, -1)),
        stvem.RadiationBC(lambda x, t: t * x[1], 0.4, 2, absolute_zero=-3, stefan_boltzmann=0.1),
    ],
)

#: The same with laws, whose derivative goes through Kirchhoff's potential and its interfaces.
WITH_MATERIALS = replace(
    EVERYTHING,
    conductivity={
        1: of_temperature([-9, 9], [1, 4]),
        2: of_temperature(lambda u: [[9 * u * u, u], [u, np.exp(u)]]),
    },
    capacity={1: EVERYTHING.capacity[1], 2: of_temperature([-9, 9], [1, 5])},
)

#: The same with a potential on both sides of the contacts. It lacks the terms of other laws.
WITH_POTENTIALS = replace(
    EVERYTHING,
    conductivity={1: of_temperature([-9, 9], [1, 4]), 2: of_temperature([-9, 9], [3, 1])},
    capacity={1: of_temperature([-9, 9], [1, 5]), 2: varying},
)

MATERIALS = {"plain": EVERYTHING, "matrices": WITH_MATERIALS, "potentials": WITH_POTENTIALS}

#: A problem that has every linear term.
LINEAR = replace(
    EVERYTHING,
    conductivity=1.0,
    capacity=varying,
    source=lambda x, t: x[0] + t,
    bcs=[bc for bc in EVERYTHING.bcs if not unwrap(bc).nonlinear],
)


def squares():
    return halved("quadrilateral", 4)


def curved_squares():
    """The inner facets along x are curved."""

    def waves(x):
        return x + 0.03 * np.sin(4 * np.pi * x[:, :1]) * np.sin(np.pi * x[:, 1:]) * [0, 1]

    mesh = bent("quadrilateral", 4, 2, waves)
    ends = tags(mesh, 1, lambda x: at(0)(x) + 2 * at(1)(x))
    halves = tags(mesh, 2, lambda x: 1 + (x[0] > 0.5))
    return stvem.mesh.from_dolfinx(mesh, cell_tags=halves, facet_tags=ends)


SPACES = {
    "two gradients": {"mesh": curved_squares, "degree": 1, "scheme": "tensor"},
    "decoupled": {"degree": 1, "scheme": "tensor"},
    "substeps": {"degree": by_position([1, 2], 0), "substeps": by_position([1, 2], 1)},
}


class Case:
    """The equations of a slab, an iterate, and random functions that do not depend on the ranks."""

    def __init__(self, heat, space):
        options = dict(space)
        V = stvem.SlabSpace(options.pop("mesh", squares)(), **options)
        problem, state = InitialDatum(0.0).prepare(unwrap(heat), unwrap(V), None)
        cell_terms = [t for t in problem.terms if t not in problem.conditions.terms]
        cell_terms.append(Advection(problem.data, problem.quadrature))
        self.problem = DiscreteProblem(
            problem.data, problem.quadrature, problem.medium, cell_terms, problem.conditions
        )
        self.space = problem.space
        assert self.space.two_gradients == ("mesh" in space)
        self.problem.batches.measured_sides[:] = True
        self.state = state
        self.equations = self.problem.on_slab(Span(0.0, 0.4), 2.5, state)
        self.packing = Packing(self.problem)
        self.u = SlabVector.uniform(self.space, 1.0) + self.random(0) * 0.05

    def random(self, seed):
        """A function with equal values on the ranks that share a facet."""
        rng = np.random.default_rng([seed, WORLD.rank])
        function = self.packing.unpack(rng.uniform(-1, 1, len(self.packing.free)))
        function.cells *= self.space.mask(self.space.scheme.star)
        return function

    def terms(self, kind):
        pairs = zip(self.problem.terms, self.equations.terms, strict=True)
        found = [on_slab for term, on_slab in pairs if type(term) is kind]
        assert found, f"add {kind.__name__} to the problem of this test"
        return found

    def parts(self, kind, u):
        fields = self.equations.constitutive.evaluate(u)
        return [part for term in self.terms(kind) for part in term.residuals(fields)]

    def residual(self, kind, u):
        return summed(self.space, self.parts(kind, u))

    def linearisation(self, kind):
        fields = self.equations.constitutive.evaluate(self.u)
        jacobians = [term.linearise(fields, picard=False) for term in self.terms(kind)]
        return Linearisation(jacobians, fields.derivative())

    def rows(self, residual):
        """The sum of all ranks' shares, in the rows that belong to an unknown."""
        cells = residual.cells * self.space.mask(self.space.scheme.star)
        return self.packing.pack_shares(SlabVector(cells, residual.facets))

    def dot(self, function, residual):
        return WORLD.allreduce(self.packing.pack(function) @ self.rows(residual))


CASES = [
    pytest.param((materials, space), kind, id=f"{materials}-{space}-{kind.__name__}")
    for materials in MATERIALS
    for space in SPACES
    for kind in TERMS
    if materials != "potentials" or kind not in (ChangingCapacity, QuasilinearDiffusion)
    if (materials, space) != ("matrices", "two gradients")  # these laws need traces
]


@pytest.fixture(scope="module")
def case(request):
    materials, space = request.param
    return Case(MATERIALS[materials], SPACES[space])


def largest(values):
    return max(WORLD.allgather(np.abs(values).max(initial=0)))


@pytest.mark.ranks
@pytest.mark.parametrize(("case", "kind"), CASES, indirect=["case"], scope="module")
def test_a_term_keeps_its_contract(case, kind):
    residual = case.residual(kind, case.u)
    linearisation = case.linearisation(kind)
    change, weights = case.random(1), case.random(2)
    product = linearisation.apply(change)
    size = max(largest(case.rows(residual)), largest(case.rows(product)))
    assert size > 1e-3 or kind.__name__ == "Dirichlet"  # which has constraints in place of rows

    ahead, behind = (case.residual(kind, case.u + change * h) for h in (1e-5, -1e-5))
    difference = (ahead - behind) * 0.5e5
    assert largest(case.rows(difference - product)) <= 1e-6 * size

    transposed = case.dot(change, linearisation.apply_transpose(weights))
    assert transposed == pytest.approx(case.dot(weights, product), abs=1e-11 * size)

    mesh, moments = case.space.mesh, case.space.moments
    rates = heat_rates(mesh, case.parts(kind, case.u))
    sides = mesh.facets.of_cells
    in_cells = np.bincount(case.space.element_cells, residual.cells[:, 0, 0], mesh.num_cells)
    kept = rates.stored - rates.generated - np.bincount(sides.rows, rates.fluxes, mesh.num_cells)
    assert largest(mesh.cells.measures * in_cells - kept) <= 1e-12 * size
    facets = moments.facets_of(np.arange(len(moments)))
    on_facets = np.bincount(facets, residual.facets * moments.constant, len(rates.inflows))
    taken = np.bincount(sides.values, rates.fluxes, len(rates.inflows)) - rates.inflows
    assert largest(on_facets - taken) <= 1e-12 * size


@pytest.fixture(scope="module")
def linear_case():
    return Case(LINEAR, SPACES["decoupled"])


@pytest.mark.parametrize("kind", [k for k in TERMS if k.linear], ids=lambda kind: kind.__name__)
def test_a_linear_term_keeps_what_its_flags_promise(linear_case, kind):
    case = linear_case
    (term,) = (term for term in case.problem.terms if type(term) is kind)
    context, linearisation = case.equations.context, case.linearisation(kind)
    residual = case.residual(kind, case.u)
    load = summed(case.space, (on_slab.load for on_slab in case.terms(kind)))
    product = linearisation.apply(case.u)
    noise = 1e-12 * max(largest(case.rows(load)), largest(case.rows(product)))
    assert largest(case.rows(load + product - residual)) <= noise

    if term.constant_in_time:
        jacobian = term.jacobian(context.batches, context.inverse_step)
        assembled = linearisation._replace(jacobians=[jacobian])
        assert largest(case.rows(assembled.apply(case.u) - product)) <= noise

    if term.symmetric:
        u, v = case.random(1), case.random(2)
        for function in (u, v):  # they are constant in time
            function.cells[:, 1:] = function.facets[case.space.moments.by_time_mode[1:]] = 0
        of_u, of_v = linearisation.apply(u), linearisation.apply(v)
        for rows in (of_u, of_v):  # those in the cells are per unit volume
            rows.cells *= case.space.mesh.cells.measures[:, None, None]
        assert abs(case.dot(v, of_u) - case.dot(u, of_v)) <= 10 * noise

    if term.handles_offset:
        assert context.offset > 1
        absolute = term.on_slab(replace(context, offset=0.0, heat=case.state.density))
        u = case.u + SlabVector.uniform(case.space, context.offset)
        parts = absolute.residuals(case.equations.constitutive.evaluate(u))
        assert largest(case.rows(summed(case.space, parts) - residual)) <= 10 * noise


@pytest.mark.parametrize("space", ["decoupled", "two gradients"])
def test_the_blocks_of_the_linear_terms_are_exact(space):
    case = Case(LINEAR, SPACES[space])
    x = case.packing.pack(case.random(1)) * case.packing.free
    with SlabSolver(case.problem, Settings.checked("direct"), np.ones(1)) as solver:
        linearised = solver.solve(Span(0.0, 0.4), 0.4, case.state).linearised
        right = linearised.linearisation.apply(case.packing.unpack(x))
        found = linearised.solve(right, np.zeros(len(case.space.moments)), 0.0)
    assert largest(case.packing.pack(found) - x) < 1e-9
