"""The rows of one slab at fixed unknowns, whose derivatives by the data are checked."""

import numpy as np
from meshes import WORLD, halves
from parameters import total_of

import dolfinx_stvem as stvem
from dolfinx_stvem.assembly import sensitivities
from dolfinx_stvem.assembly.linearisation import summed
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.solver.nonlinear.scaling import Packing
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.terms.common.conductivity_weights import add_field_weights
from dolfinx_stvem.util.facade import unwrap

TENSOR = {"degree": 1, "scheme": "tensor"}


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


def squares():
    mesh, tagging = halves("quadrilateral", 4)
    return stvem.mesh.from_dolfinx(mesh, **tagging)
