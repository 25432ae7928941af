"""The solve of a nonlinear problem on a slab, by a Newton-Krylov method."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from dolfinx_stvem.assembly.balance import imbalance_warnings
from dolfinx_stvem.assembly.equations import Iterate, SlabEquations
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.linalg.newton import Newton, NewtonResult
from dolfinx_stvem.physics.laws import NoValue
from dolfinx_stvem.solution.result import SolverReport
from dolfinx_stvem.solver.errors import ConvergenceError
from dolfinx_stvem.solver.method import Converged
from dolfinx_stvem.solver.nonlinear.continuation import wider_melting
from dolfinx_stvem.solver.nonlinear.correction import corrected_result
from dolfinx_stvem.solver.nonlinear.newton_messages import failure_after_steps, failure_at_the_guess
from dolfinx_stvem.solver.nonlinear.preconditioner import LaggedPreconditioner
from dolfinx_stvem.solver.nonlinear.predictor import Predictor
from dolfinx_stvem.solver.nonlinear.scaling import Packing
from dolfinx_stvem.solver.nonlinear.system import KrylovSolve, ScaledSystem
from dolfinx_stvem.solver.round_off import round_off_warnings
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.timing import stage

#: The user is warned if the heat imbalance exceeds Newton's tolerance by this factor.
_WARNING_FACTOR = 10

#: A front that is slightly out of place leaves a larger residual than one that has not moved. So
#: after a slab on which it was close, an extrapolation may have so many times that residual.
_LENIENCE_AT_A_FRONT = 5

#: The errors of an iterate that is out of a law's range, or whose preconditioner is singular.
_RECOVERABLE = NoValue, ConvergenceError, LinAlgError

_Result = NewtonResult[Iterate, Linearisation]


class NewtonMethod:
    """The :class:`SolutionMethod` of a problem that is not linear, or changes within a slab."""

    refactorisation_cost = 1.0  # the preconditioner is renewed often anyway

    def __init__(self, problem: DiscreteProblem, settings: Settings, steps: Floats) -> None:
        self._options = settings.all_options
        self._packing = Packing(problem)
        self._linear = problem.linear
        self._has_latent_heat = problem.data.has_latent_heat
        self._follows_a_front = False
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
            guesses = self._predictor.guesses(equations)
            system, guess, reference = self._start(equations, guesses)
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
        if result.correction is not None:
            iterate = corrected_result(self._newton, system, result)
        self._predictor.remember(context, iterate.unknowns)
        if self._has_latent_heat:
            self._follows_a_front = self._predictor.was_close(guesses, iterate.unknowns)
        derivative = None if context.span.steady else result.derivative
        linearised = KrylovSolve(self._newton, system, iterate, derivative)
        ill_conditioned = equations.space.ill_conditioned
        return Converged(
            iterate,
            linearised.corrected_balance() if ill_conditioned else iterate.balance,
            SolverReport(self._preconditioner.iterations - iterations_before, steps),
            self._warnings(system, iterate),
            linearised,
        )

    def linearise(self, solution: Iterate) -> KrylovSolve:
        system = ScaledSystem(solution, self._packing, self._preconditioner, self._linear)
        return KrylovSolve(self._newton, system, solution, None)

    def close(self) -> None:
        self._newton.destroy()
        self._preconditioner.close()

    def _iterate(self, system: ScaledSystem, guess: Iterate, reference: float) -> _Result:
        """Run Newton's method, and after a failure try the remedies that suit the problem."""
        equations = guess.equations
        result = self._run(system, guess, reference)
        may_cycle = system.uses_picard and any(term.picard_may_cycle for term in equations.terms)
        if result.failure and may_cycle:
            system.uses_picard = False
            result = self._run(system, guess, reference, result.steps)
        if result.failure == "DIVERGED_MAX_IT":
            result = self._continue_in_the_melting_range(system, guess, reference, result)
        return result

    def _continue_in_the_melting_range(
        self, system: ScaledSystem, guess: Iterate, reference: float, failed: _Result
    ) -> _Result:
        """Solve again by way of wider melting ranges, or return a failure if there are none."""
        unknowns, steps = guess.unknowns, failed.steps
        for equations in wider_melting(failed.point):
            start = equations.at(guess.unknowns)
            easier = ScaledSystem(start, self._packing, self._preconditioner, self._linear)
            result = self._run(easier, equations.at(unknowns), reference, steps)
            unknowns, steps = result.point.unknowns, result.steps
            if result.failure:
                return failed._replace(steps=steps)
        if unknowns is guess.unknowns:
            return failed
        return self._run(system, guess.equations.at(unknowns), reference, steps)

    def _run(
        self, system: ScaledSystem, guess: Iterate, reference: float, earlier_steps: int = 0
    ) -> _Result:
        """Run Newton's method once, and add its steps to some earlier ones."""
        x = self._packing.pack(guess.unknowns)
        settle = guess.equations.context.inverse_step == 0
        result = self._newton.solve(system, x, guess, reference, settle)
        return result._replace(steps=earlier_steps + result.steps)

    def _warnings(self, system: ScaledSystem, solution: Iterate) -> AccuracyWarnings:
        """Say if round-off has kept a solution far from the tolerance."""
        allowed = _WARNING_FACTOR * self._newton.tolerance
        error = system.missing_correction(solution)
        if error > allowed and (warnings := round_off_warnings(error)):
            return warnings
        share = system.missing_heat(solution)
        doubtful = share > allowed and not system.is_round_off(solution)
        return imbalance_warnings(share) if doubtful else {}

    def _start(
        self, equations: SlabEquations, guesses: list[SlabVector]
    ) -> tuple[ScaledSystem, Iterate, float]:
        """Evaluate the equations at the better of the guesses.

        Returns:
            The equations, scaled at the constant guess; the better guess; and the norm of the
            residual at the constant one.
        """
        constant, *extrapolated = guesses
        try:
            best = equations.at(constant)
        except NoValue as error:
            raise failure_at_the_guess(error) from None
        system = ScaledSystem(best, self._packing, self._preconditioner, self._linear)
        reference = system.norm(best)
        allowed = reference * (_LENIENCE_AT_A_FRONT if self._follows_a_front else 1)
        for guess in extrapolated:
            with suppress(NoValue):
                iterate = equations.at(guess)
                best = iterate if system.norm(iterate) < allowed else best
        return system, best, reference
