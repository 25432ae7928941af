"""The equations of a slab and their derivative, on the flat arrays of Newton's method."""

import math
from functools import cached_property, partial

import numpy as np

from dolfinx_stvem.assembly.balance import HeatBalance
from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.assembly.linearisation import Linearisation, summed
from dolfinx_stvem.linalg.newton import Newton
from dolfinx_stvem.linalg.newton_steps import FULL_TOLERANCE
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.nonlinear.preconditioner import LaggedPreconditioner
from dolfinx_stvem.solver.nonlinear.scaling import Packing, RowScaling
from dolfinx_stvem.solver.nonlinear.tolerance import FittedTolerance
from dolfinx_stvem.solver.round_off import relative_size
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank, reduce, reduce_numbers

#: The round-off of a sum, as a share of its terms.
_ROUND_OFF = 3e-14

#: The last correction of a cell is at most this share of its change, or negligible.
_SHARE_IN_A_CELL = 1e-3

#: Steps take the Picard linearisation until the residual has fallen to this share.
_PICARD_UNTIL = 0.05

#: The step that corrects the heat flows of very thin cells is solved to this relative residual.
_FOR_THE_FLOWS = 1e-8

#: A solve with the transpose starts again so many times at most, each with a better preconditioner
#: if there is one.
_MOST_RESTARTS = 20


class ScaledSystem:
    """The equations of a slab as a :class:`NonlinearSystem`, whose rows are temperatures.

    Args:
        iterate: The equations, at the unknowns from which the scale of the rows is taken.
        packing: The maps to flat arrays.
        preconditioner: The preconditioner.
        linear: Whether the equations are linear.

    Attributes:
        correctable: Whether the solve may end early, with a correction. A steady state has no step
            whose error is known, and on very thin cells round-off needs all digits.
        uses_picard: Whether steps far from the solution take the Picard linearisation.
    """

    def __init__(
        self, iterate: Iterate, packing: Packing, preconditioner: LaggedPreconditioner, linear: bool
    ) -> None:
        self._equations = equations = iterate.equations
        self._comm = equations.space.mesh.comm
        self._guess = iterate
        self.packing = packing
        self.preconditioner = preconditioner
        self.uses_picard = not equations.context.before.pseudo_step
        self.correctable = not (
            linear or equations.context.span.steady or equations.space.ill_conditioned
        )
        self._linearised = False
        self._of_cells = iterate.diagonal(equations.cell_terms)
        self.scaling = RowScaling(packing, self._of_cells + iterate.diagonal(equations.facet_terms))
        materials = equations.context.batches.medium.materials
        magnitude = materials.magnitude() if materials else 0.0
        if equations.context.span.steady:  # it may be 0 everywhere, with no heat flowing
            magnitude = max(magnitude, equations.context.before.magnitude())
        uniform = SlabVector.uniform(equations.space, magnitude)
        self._magnitudes = packing.pack(uniform) * packing.free
        #: The norm of unknowns that have the round-off of the laws, or of a steady solve's start.
        self._least_size = float(np.sqrt(reduce(self._comm, self._magnitudes @ self._magnitudes)))

    def tolerance(self, point: Iterate) -> float:
        return self._fitted_tolerance(point.unknowns - self._guess.unknowns)

    @cached_property
    def _fitted_tolerance(self) -> FittedTolerance:
        return FittedTolerance(self._equations.context)

    def is_small(self, correction: Floats, point: Iterate, tolerance: float) -> bool:
        """Compare a correction with the change on the slab, as a whole and in each cell.

        The whole alone would hide any error in a part that changes far less than another.
        """
        change = self.packing.pack(point.unknowns - self._guess.unknowns)
        squares = reduce_numbers(self._comm, [correction @ correction, change @ change])
        size, whole = map(math.sqrt, squares)
        if not size <= tolerance * whole:
            return False
        in_cells = self._largest(self.packing.unpack_shares(correction).cells)
        allowed = _SHARE_IN_A_CELL * self.changes(point) + FULL_TOLERANCE * whole
        return not on_any_rank(self._comm, in_cells > allowed)

    def changes(self, point: Iterate) -> Floats:
        """Return the largest change of any unknown in each cell, from the start of the slab."""
        return self._largest(point.unknowns.cells - self._guess.unknowns.cells)

    def evaluate(self, x: Floats) -> Iterate:
        return self._equations.at(self.packing.unpack(x))

    def residual(self, point: Iterate) -> Floats:
        return self.scaling.scaled(point.residual)

    def norm(self, point: Iterate) -> float:
        """Return the norm of the scaled residual."""
        residual = self.residual(point)
        return float(np.sqrt(reduce(self._comm, residual @ residual)))

    def magnitude(self, point: Iterate) -> float:
        if not self._equations.constitutive.materials:
            return self._least_size
        rows = SlabVector.zeros(self._equations.space)
        rows.cells[:, 0, 0] = self._storage_magnitudes(point)
        scaled = self.scaling.scaled(rows)
        return max(self._least_size, float(np.sqrt(reduce(self._comm, scaled @ scaled))))

    def imbalance(self, point: Iterate) -> float:
        return max(self.missing_heat(point), self.missing_correction(point))

    def missing_correction(self, point: Iterate) -> float:
        """Return the relative size of the next step on very thin cells, and 0 on others.

        The rows of such cells have huge diagonals, which hide any error along the cells.
        """
        if not self._equations.space.ill_conditioned:
            return 0.0
        if not self._linearised:
            return 1.0 if self.norm(point) else 0.0
        return relative_size(self.preconditioner.apply(point.residual), point)

    def missing_heat(self, point: Iterate) -> float:
        """Return the share of the flowing heat that goes missing, beyond round-off."""
        equations, balance = self._equations, point.balance
        if balance.missing <= _ROUND_OFF * balance.magnitude:
            return 0.0
        means = equations.conditions.open_means
        of_cells = self._of_cells.facets * point.unknowns.facets
        of_films = point.diagonal(equations.facet_terms).facets * point.fields.facet_temperature
        sizes = np.where(
            point.constrained[means.mean_facets], of_cells[means.dofs], of_films[means.dofs]
        )
        volumes = equations.space.element_volumes
        cancelled = np.abs(sizes).sum() + volumes @ self._storage_magnitudes(point)
        noise = _ROUND_OFF * (balance.magnitude + float(reduce(self._comm, cancelled)))
        flowing = balance.flowing
        if equations.context.span.steady and 2 * balance.missing > flowing:
            # In equilibrium, the residual is all that flows, and its share would never fall.
            rates = self._guess.balance.rates
            gains = np.abs(rates.generated).sum() + np.abs(rates.inflows).sum()
            flowing = max(flowing, float(reduce(self._comm, gains)))
        return max(balance.missing - noise, 0) / (flowing or 1)

    def is_round_off(self, point: Iterate) -> bool:
        """Tell whether the laws' round-off can change the balance by the heat that is missing."""
        if self._least_size == 0:
            return False
        moved = self.evaluate(self.packing.pack(point.unknowns) + _ROUND_OFF * self._magnitudes)
        return point.balance.missing <= abs(moved.balance.missing - point.balance.missing)

    def linearise(
        self, point: Iterate, previous: Linearisation | None, reached: float
    ) -> Linearisation:
        far = self.uses_picard and reached > _PICARD_UNTIL
        linearisation = point.linearise(far, previous)
        self.preconditioner.update(linearisation, self._equations.context.inverse_step)
        self._linearised = True
        return linearisation

    def damping_residual(self, point: Iterate, derivative: Linearisation) -> Floats:
        """Leave out what the terms excuse, and the bends of the enthalpy, which secants follow."""
        bends = derivative.parts(derivative.chain.unpredicted(point.laws))
        bends += [jacobian.unpredicted(point.fields) for jacobian in derivative.jacobians]
        return self.scaling.scaled(point.residual - summed(self._equations.space, bends))

    def multiply(self, derivative: Linearisation, x: Floats) -> Floats:
        return self.scaling.scaled(derivative.apply(self.packing.unpack(x)))

    def precondition(self, b: Floats) -> Floats:
        return self.packing.pack(self.preconditioner.apply(self.scaling.unscaled(b)))

    def _largest(self, table: Floats) -> Floats:
        """Return the largest absolute coefficient of a table in each cell."""
        space = self._equations.space
        largest = np.zeros(space.mesh.num_cells)
        np.maximum.at(largest, space.element_cells, np.abs(table).max(axis=(1, 2)))
        return largest

    def _storage_magnitudes(self, point: Iterate) -> Floats:
        """Return the rate per volume whose round-off the storage term has on each element."""
        return self._equations.context.inverse_step * point.laws.enthalpy_magnitudes


class KrylovSolve:
    """The :class:`LinearisedSolve` at the end of Newton's method, with its preconditioner."""

    def __init__(
        self,
        newton: Newton,
        system: ScaledSystem,
        solution: Iterate,
        last_derivative: Linearisation | None,
    ) -> None:
        self._newton = newton
        self._system = system
        self._solution = solution
        self._last_derivative = last_derivative

    @cached_property
    def linearisation(self) -> Linearisation:
        return self._last_derivative or self._system.linearise(self._solution, None, 0.0)

    def solve(self, right: SlabVector, fixed: Floats, tolerance: float) -> SlabVector:
        system = self._system
        lifting = SlabVector(np.zeros_like(right.cells), fixed)
        b = system.scaling.scaled(right - self.linearisation.apply(lifting))
        multiply = partial(system.multiply, self.linearisation)
        x = self._newton.solve_linear(multiply, system.precondition, b, tolerance)
        return system.packing.unpack(x) + lifting

    def corrected_balance(self) -> HeatBalance:
        """Return the heat balance after one more step, which is too small to change the unknowns.

        On very thin cells, the last digits of the unknowns carry as much heat as flows in truth.
        """
        residual, linearisation = self._solution.residual, self.linearisation
        change = self.solve(-residual, np.zeros_like(residual.facets), _FOR_THE_FLOWS)
        effect = linearisation.chain.apply(change)
        return self._solution.corrected(change, effect, linearisation).balance

    def solve_transpose(self, right: SlabVector, tolerance: float) -> SlabVector:
        packing, scaling = self._system.packing, self._system.scaling
        preconditioner, linearisation = self._system.preconditioner, self.linearisation
        equations = self._solution.equations
        # The rows of the transpose are integrals in the cells too, and the scaling takes means.
        volumes = equations.space.element_volumes[:, None, None]

        def scaled(rows: SlabVector) -> Floats:
            return scaling.scaled(SlabVector(rows.cells / volumes, rows.facets))

        def multiply(x: Floats) -> Floats:
            return scaled(linearisation.apply_transpose(packing.unpack(x)))

        def precondition(b: Floats) -> Floats:
            rows = scaling.unscaled(b)
            rows.cells *= volumes
            return packing.pack(preconditioner.apply(rows, transpose=True))

        residual = b = scaled(right)
        x = np.zeros(len(b))
        size = remaining = math.sqrt(reduce(equations.space.mesh.comm, b @ b))
        for restart in range(_MOST_RESTARTS):
            if remaining <= tolerance * size:
                return packing.unpack(x)
            if restart:
                preconditioner.update(linearisation, equations.context.inverse_step)
                residual = b - multiply(x)
            x += self._newton.solve_linear(
                multiply, precondition, residual, min(tolerance * size / remaining, 0.5)
            )
            remaining = self._newton.linear_residual
        raise ConvergenceError(f"the iteration has left {remaining / size:.1g} of its residual")
