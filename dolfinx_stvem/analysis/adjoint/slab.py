"""The adjoint of one slab: from the weights of its result to those of its rows and of its start.

Each step is the transpose of one that the solve has taken, and they come in the opposite order.
"""

from functools import cached_property

import numpy as np

from dolfinx_stvem.assembly.balance import HeatFlows, row_weights
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.quantities.weights import ResultWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.slab_solver import SlabSolver
from dolfinx_stvem.space.transfer import transfer, transfer_transpose
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.heat_rates import CONDITION
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank, reduce_numbers


class SlabAdjoint:
    """The derivatives of an objective by all that enters a slab's equations. It is collective.

    With ``R(u) = 0`` for the equations and ``J(u)`` for the objective, the multipliers ``λ`` solve
    ``R'ᵀ λ = -J'``. So a small addition ``r`` to the residual changes ``J`` by ``λ · r``.

    Args:
        solver: The solver of the problem on the slab's space.
        result: The slab.
        weights: The derivative of the objective by the slab's result, later slabs included.
        tolerance: The relative residual at which an outer iteration may stop.

    Attributes:
        problem: The problem on the slab's space.
        result: The slab.
        iterate: Its equations, evaluated at the solution.
        weights: The derivative of the objective by its result.
        of_projection: The derivative by the table of ``Π^N θ``.
        multipliers: ``λ``, which is zero at the fixed unknowns.
        of_cell_terms: The weights of the rows of the terms in the cells. These are ``λ`` and, as a
            power is a sum of rows, its weights for the cells on either side of each facet.
        of_facet_terms: The same for the terms of the conditions.
    """

    def __init__(
        self, solver: SlabSolver, result: SlabResult, weights: ResultWeights, tolerance: float
    ) -> None:
        self.problem = solver.problem
        self.result, self.iterate, linearised = solved = solver.revisit(result)
        self.weights = weights
        self._linearisation = linearisation = linearised.linearisation
        self.of_projection, self._of_outputs = self._output_weights()
        of_powers = self._power_weights()
        total = self._field_weights(of_powers) if of_powers else self._of_outputs
        right = linearisation.chain.apply_transpose(total)
        self.multipliers = multipliers = solver.solve_transpose(solved, -right, tolerance)
        self.of_cell_terms = multipliers + of_powers[0] if of_powers else multipliers
        self.of_facet_terms = multipliers + of_powers[1] if of_powers else multipliers

    @property
    def function(self) -> SlabVector:
        """The solution of the adjoint heat equation, as a function of the slab's space.

        Its value at a place and a time is what a unit of heat that is put in there adds to the
        objective. In a steady state, that is a unit of power.
        """
        space = self.problem.space
        volumes = space.element_volumes[:, None, None]
        cells, facets = self.multipliers.cells, self.multipliers.facets
        return SlabVector(cells / volumes, facets) * (-1 / self.result.duration)

    @cached_property
    def of_fields(self) -> Fields:
        """The derivative by the fields. Its product with a change of free unknowns is zero."""
        return self._field_weights((self.of_cell_terms, self.of_facet_terms))

    def of_prescribed(self) -> Floats:
        """Return the derivative by the prescribed temperatures, on the ranks that own them."""
        problem = self.problem
        shares = self._linearisation.chain.apply_transpose(self.of_fields).facets
        weights = self._on_owners(shares) * problem.conditions.fixed
        if kirchhoff := problem.constitutive.kirchhoff:
            return kirchhoff.weights_at_conditions(self.iterate.equations.prescribed(), weights)
        return weights

    def of_start(self) -> StateWeights:
        """Return the derivative by the state that the slab has started from, on its own space."""
        equations, before = self.iterate.equations, self.result.before
        old, new = before.space, equations.space
        total = StateWeights.zeros(new)
        for term in equations.cell_terms:
            term.add_start_weights(self.iterate.fields, self.of_cell_terms, total)
        if self.problem.data.has_latent_heat and not self.result.steady:
            start = equations.context.temperature
            self.iterate.laws.add_front_weights(start, self.of_fields.enthalpy, total.field)
        if old is new:
            return total
        arrays = total.field, total.star, total.density
        field, star, density = (transfer_transpose(array, old, new) for array in arrays)
        if self.problem.has_offset:
            star[:, 0] += self._through_the_offset(total.density)
        return StateWeights(field, star, density, np.zeros(len(field)))

    def _output_weights(self) -> tuple[Floats, Fields]:
        """Turn the weights of temperature and heat into those of ``Π^N θ`` and of the fields."""
        problem, weights, result = self.problem, self.weights, self.result
        space, materials = problem.space, problem.medium.materials
        total = self._linearisation.chain.zero_fields()
        field, star = weights.field, weights.star
        if materials and materials.potentials:
            field, star = materials.potential_weights(
                result.potential,
                self.iterate.unknowns.cells,
                field * space.mask(space.scheme.field)[:, :1],
                star * space.mask(space.scheme.star)[:, :1],
            )
        problem.batches.add_field_transpose(field, total.potential)
        total.potential.cells += star
        for region in problem.medium.conduction:  # a result's conductivity is the law's mean there
            if on_any_rank(result.comm, weights.conductivities[region.cells]):
                table = self.iterate.unknowns.cells
                region.add_means_transpose(
                    result.span, table, weights.conductivities, total.potential.cells
                )
        total.facet_temperature += self._on_owners(weights.facets)
        total.enthalpy += weights.density
        return field, total

    def _power_weights(self) -> tuple[SlabVector, SlabVector] | None:
        """Turn the weights of the flows into those of the rows of the cells and the conditions."""
        if self.weights.flows is None:
            return None
        duration = 1.0 if self.result.steady else self.result.adjoint_data.step
        powers = HeatFlows(*(duration * weights for weights in self.weights.flows))
        rows = row_weights(powers, self.iterate.constrained, self.problem.conditions)
        zeros = self.problem.space.zeros()
        return SlabVector(zeros, rows[:CONDITION]), SlabVector(zeros, rows[CONDITION])

    def _field_weights(self, rows: tuple[SlabVector, SlabVector]) -> Fields:
        """Add to the weights of the outputs those of the rows of the cells and the conditions."""
        total = self._linearisation.chain.zero_fields()
        count = len(self.iterate.equations.cell_terms)
        for i, jacobian in enumerate(self._linearisation.jacobians):
            jacobian.add_transpose(rows[i >= count], total)
        return total.plus(self._of_outputs)

    def _on_owners(self, shares: Floats) -> Floats:
        """Move the ghosts' shares of some weights of the facet unknowns to their owners."""
        space = self.problem.space
        if space.mesh.comm.size == 1:
            return shares
        total = self.problem.halo.add(shares)
        total[space.moments.offsets[space.mesh.facets.layout.size_local] :] = 0
        return total

    def _through_the_offset(self, of_density: Floats) -> Floats:
        """Return the weights of the earlier cells' means, by way of the slab's offset.

        Only the heat beyond the offset is transferred. That matters where the two meshes do not
        have the same capacity.
        """
        before, medium, space = self.result.before, self.problem.medium, self.problem.space
        old, new = (
            np.eye(1, s.basis.size).repeat(s.mesh.num_cells, 0) for s in (before.space, space)
        )
        moved = transfer(before.medium.heat_density(old), before.space, space)
        capacities = before.medium.cell_capacities
        sums = np.vdot(of_density, medium.heat_density(new) - moved), capacities.sum()
        of_offset, capacity = reduce_numbers(space.mesh.comm, sums)
        return of_offset * capacities / capacity
