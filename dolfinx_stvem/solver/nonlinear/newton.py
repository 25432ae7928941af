"""The solve of a nonlinear problem on a slab, by a Newton-Krylov method."""

from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from numpy.linalg import LinAlgError

from dolfinx_stvem.assembly.balance import HeatBalance, imbalance_warnings
from dolfinx_stvem.assembly.equations import Iterate, SlabEquations
from dolfinx_stvem.assembly.linearisation import Linearisation, summed
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.linalg.newton import Newton, NewtonResult
from dolfinx_stvem.physics.laws import NoValue
from dolfinx_stvem.solution.result import SolverReport
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.method import Converged
from dolfinx_stvem.solver.nonlinear.newton_messages import failure_after_steps, failure_at_the_guess
from dolfinx_stvem.solver.nonlinear.preconditioner import LaggedPreconditioner
from dolfinx_stvem.solver.nonlinear.predictor import Predictor
from dolfinx_stvem.solver.nonlinear.scaling import Packing, RowScaling
from dolfinx_stvem.solver.round_off import relative_size, round_off_warnings
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage

#: The round-off of a sum, as a share of its terms.
_ROUND_OFF = 3e-14

#: Steps take the Picard linearisation until the residual has fallen to this share.
_PICARD_UNTIL = 0.05

#: The user is warned if the heat imbalance exceeds Newton's tolerance by this factor.
_WARNING_FACTOR = 10

#: The step that corrects the heat flows of very thin cells is solved to this relative residual.
_FOR_THE_FLOWS = 1e-8

#: The errors of an iterate that is out of a law's range, or whose preconditioner is singular.
_RECOVERABLE = NoValue, ConvergenceError, LinAlgError


class NewtonMethod:
    """The :class:`SolutionMethod` of a problem that is not linear, or changes within a slab."""

    refactorisation_cost = 1.0  # the preconditioner is renewed often anyway

    def __init__(self, problem: DiscreteProblem, settings: Settings, steps: Floats) -> None:
        self._options = settings.all_options
        self._packing = Packing(problem)
        self._predictor = Predictor(problem.space)
        size = len(self._packing.free)
        comm = problem.space.mesh.comm
        self._newton = Newton(comm, size, settings.newton_options, _RECOVERABLE, problem.linear)
        try:
            self._preconditioner = LaggedPreconditioner(problem, settings, steps)
        except BaseException:
            self._newton.destroy()
            raise
        #: The start of the last slab, and the Newton steps of all attempts from there.
        self._steps_from = np.nan, 0

    def solve(self, equations: SlabEquations) -> Converged:
        context = equations.context
        iterations_before = self._preconditioner.iterations
        with np.errstate(all="ignore"), stage("Newton"):  # trial iterates may overflow
            system, guess, reference = self._start(equations)
            result = self._iterate(system, guess, reference)
        start, earlier_steps = self._steps_from
        steps = result.steps + (earlier_steps if start == context.span.t0 else 0)
        self._steps_from = context.span.t0, steps
        iterate = result.point
        if result.failure:
            if self._options.present:
                result = result._replace(failure=f"{result.failure} under {self._options}")
            residual = self._packing.unpack(system.residual(iterate))
            raise failure_after_steps(result, equations.space, residual, context.span.steady)
        self._predictor.remember(context, iterate.unknowns)
        derivative = None if context.span.steady else result.derivative
        linearised = _KrylovSolve(self._newton, system, iterate, derivative)
        ill_conditioned = equations.space.ill_conditioned
        return Converged(
            iterate,
            linearised.corrected_balance() if ill_conditioned else iterate.balance,
            SolverReport(self._preconditioner.iterations - iterations_before, steps),
            self._warnings(system, iterate),
            linearised,
        )

    def close(self) -> None:
        self._newton.destroy()
        self._preconditioner.close()

    def _iterate(
        self, system: "_ScaledSystem", guess: Iterate, reference: float
    ) -> NewtonResult[Iterate, Linearisation]:
        """Run Newton's method, and again without Picard's steps if a failure may be due to them."""
        equations = guess.equations
        x = self._packing.pack(guess.unknowns)
        settle = equations.context.inverse_step == 0
        result = self._newton.solve(system, x, guess, reference, settle)
        may_cycle = system.uses_picard and any(term.picard_may_cycle for term in equations.terms)
        if not (result.failure and may_cycle):
            return result
        system.uses_picard = False
        second = self._newton.solve(system, x, guess, reference, settle)
        return second._replace(steps=result.steps + second.steps)

    def _warnings(self, system: "_ScaledSystem", solution: Iterate) -> AccuracyWarnings:
        """Say if round-off has kept a solution far from the tolerance."""
        allowed = _WARNING_FACTOR * self._newton.tolerance
        error = system.missing_correction(solution)
        if error > allowed and (warnings := round_off_warnings(error)):
            return warnings
        share = system.missing_heat(solution)
        doubtful = share > allowed and not system.is_round_off(solution)
        return imbalance_warnings(share) if doubtful else {}

    def _start(self, equations: SlabEquations) -> tuple["_ScaledSystem", Iterate, float]:
        """Evaluate the equations at the better of the guesses.

        Returns:
            The equations, scaled at the constant guess; the better guess; and the norm of the
            residual at the constant one.
        """
        constant, *extrapolated = self._predictor.guesses(equations)
        try:
            best = equations.at(constant)
        except NoValue as error:
            raise failure_at_the_guess(error) from None
        system = _ScaledSystem(best, self._packing, self._preconditioner)
        reference = system.norm(best)
        for guess in extrapolated:
            with suppress(NoValue):
                iterate = equations.at(guess)
                best = iterate if system.norm(iterate) < reference else best
        return system, best, reference


class _ScaledSystem:
    """The equations of a slab as a :class:`NonlinearSystem`, whose rows are temperatures.

    Args:
        iterate: The equations, at the unknowns from which the scale of the rows is taken.
        packing: The maps to flat arrays.
        preconditioner: The preconditioner.

    Attributes:
        uses_picard: Whether steps far from the solution take the Picard linearisation.
    """

    def __init__(
        self, iterate: Iterate, packing: Packing, preconditioner: LaggedPreconditioner
    ) -> None:
        self._equations = equations = iterate.equations
        self._comm = equations.space.mesh.comm
        self._guess = iterate
        self.packing = packing
        self.preconditioner = preconditioner
        self.uses_picard = not equations.context.before.pseudo_step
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
        equations = self._equations
        means = equations.conditions.open_means
        of_cells = self._of_cells.facets * point.unknowns.facets
        of_films = point.diagonal(equations.facet_terms).facets * point.fields.facet_temperature
        sizes = np.where(
            point.constrained[means.mean_facets], of_cells[means.dofs], of_films[means.dofs]
        )
        balance = point.balance
        volumes = equations.space.mesh.cells.measures[equations.space.element_cells]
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
        bends = derivative.parts(derivative.chain.unpredicted(point.fields))
        bends += [jacobian.unpredicted(point.fields) for jacobian in derivative.jacobians]
        return self.scaling.scaled(point.residual - summed(self._equations.space, bends))

    def multiply(self, derivative: Linearisation, x: Floats) -> Floats:
        return self.scaling.scaled(derivative.apply(self.packing.unpack(x)))

    def precondition(self, b: Floats) -> Floats:
        return self.packing.pack(self.preconditioner.apply(self.scaling.unscaled(b)))

    def _storage_magnitudes(self, point: Iterate) -> Floats:
        """Return the rate per volume whose round-off the storage term has on each element."""
        return self._equations.context.inverse_step * point.fields.enthalpy_magnitudes


class _KrylovSolve:
    """The :class:`LinearisedSolve` at the end of Newton's method, with its preconditioner."""

    def __init__(
        self,
        newton: Newton,
        system: _ScaledSystem,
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
        return self._solution.balance_with(linearisation.parts(linearisation.chain.apply(change)))

    def solve_transpose(self, right: SlabVector, tolerance: float) -> SlabVector:
        packing, scaling = self._system.packing, self._system.scaling
        linearisation = self.linearisation

        def multiply(x: Floats) -> Floats:
            return scaling.scaled(linearisation.apply_transpose(packing.unpack(x)))

        def precondition(b: Floats) -> Floats:
            return packing.pack(self._system.preconditioner.apply(scaling.unscaled(b), True))

        b = scaling.scaled(right)
        return packing.unpack(self._newton.solve_linear(multiply, precondition, b, tolerance))
