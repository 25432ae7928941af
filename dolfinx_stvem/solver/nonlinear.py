"""The solve on one slab of a problem that depends on the temperature."""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from dolfinx_stvem.equations.flows import Flows, balanced_flows
from dolfinx_stvem.equations.kirchhoff import Kirchhoff
from dolfinx_stvem.equations.loads import Load
from dolfinx_stvem.equations.nonlinear import Given, NonlinearEquations, Rows
from dolfinx_stvem.linalg.newton import Newton
from dolfinx_stvem.solution.data import LawTerms
from dolfinx_stvem.solver.guess import Guess
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.newton_failures import after_steps, at_the_guess
from dolfinx_stvem.solver.ranges import check_ranges
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.system import ConvergenceError, Solved, imbalance_doubts
from dolfinx_stvem.solver.tangent import KeptTangent
from dolfinx_stvem.solver.vectors import Vectors
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage

#: The round-off of a sum, as a share of its terms.
_ROUND_OFF = 3e-14

#: Steps are cautious until the residual has fallen to this share.
_CAUTIOUS = 0.05

#: The errors with which a tangent says that it is singular.
_SETBACKS = ConvergenceError, LinAlgError


class NonlinearSystem:
    """Newton's method on the slabs of a space. All methods are collective; :meth:`close` is last.

    Args:
        inputs: The problem on the space.
        settings: The user's choices.
    """

    _given: Given
    _stepped: bool

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self._inputs = inputs
        self._space = space = inputs.space
        self._comm = space.mesh.comm
        self._vectors = Vectors(space, inputs.boundary.fixed)
        self._kirchhoff = Kirchhoff(inputs.boundary, inputs.medium.materials, self._vectors.halo)
        self._guess = Guess(inputs, self._kirchhoff)
        self._newton = Newton(self._comm, len(self._vectors), settings.newton_options, _SETBACKS)
        self._tangent = KeptTangent(inputs, settings, self._kirchhoff.has_interfaces)
        operator = self._tangent.operator
        self._equations = NonlinearEquations(operator, inputs.reaction, self._kirchhoff)
        self._diagonal = Rows(*operator.diagonal())
        #: The start of the last slab, and the Newton steps of all attempts from there.
        self._attempts = np.nan, 0

    def solve(
        self, span: Span, inverse_step: float, start: Floats, density: Floats, load: Load
    ) -> Solved:
        """Solve on a slab.

        Args:
            span: The slab.
            inverse_step: Its ``1 / τ``.
            start: The temperature at its start, as a polynomial on each cell.
            density: The moments of the enthalpy then.
            load: The sources that are no laws.

        Raises:
            NewtonFailure: If Newton's method fails, or its result is out of a law's range.
        """
        inputs = self._inputs
        with stage("data"):
            inputs.follow(span, start[:, 0])
            push = self._equations.operator.push(load.points)
            data = inputs.boundary.read(span, 0.0)
            self._given = Given(inverse_step, density, load.table, data, push)
        self._equations.begin(self._given)
        self._tangent.iterations = 0
        with np.errstate(all="ignore"), stage("Newton"):  # trial iterates may overflow
            guess, norm = self._start(*self._guess.candidates(span, start, self._given.data))
            residual = self._vectors.scaled(self._equations.last.residual)
            outcome = self._newton.solve(self, guess, residual, norm)
        self._stepped = outcome.steps > 0
        retried = self._attempts[0] == span.t0
        self._attempts = span.t0, outcome.steps + retried * self._attempts[1]
        if outcome.failure:
            rows = self._vectors.unpack(self._vectors.scaled(self._equations.last.residual))
            raise after_steps(outcome, self._space, rows, steady=inverse_step == 0)
        self._guess.remember(span, self._equations.last.unknowns)
        solved = self._result(self._attempts[1])
        doubts = check_ranges(inputs, span, start[:, 0], solved.unknowns)
        return solved._replace(warnings={**solved.warnings, **doubts})

    def response(self, load: Floats, data: list[Floats]) -> Floats:
        """Return how the field of the last slab changes with a load and with boundary data."""
        boundary = self._inputs.boundary
        operator = self._equations.operator
        last = self._equations.last
        if not self._stepped:
            self.linearise(0.0)
        fixed = self._kirchhoff.of_boundary(last.temperatures + boundary.lifting(data))
        fixed -= self._kirchhoff.of_boundary(last.temperatures)
        inside, on_facets = self._equations.multiply(Rows(self._space.zeros(), fixed))
        right = -self._vectors.scaled(Rows(inside - load, on_facets + boundary.load(data)))
        change = self._vectors.unpack(self._newton.solve_linear(self, right))
        _, potentials = self._kirchhoff.linear(last.derivatives, change.on_facets + fixed)
        return self._equations.storage.temperature_change(operator.field(change.inside, potentials))

    def close(self) -> None:
        """Release the PETSc objects."""
        self._newton.destroy()
        self._tangent.close()

    def residual(self, x: Floats) -> Floats:
        """Evaluate the equations. This and the next five methods serve :class:`Newton`."""
        return self._vectors.scaled(self._equations.evaluate(self._vectors.unpack(x)).residual)

    def foreseen_residual(self) -> Floats:
        """Leave out the bends of the enthalpy, which its secants take care of."""
        inside, on_facets = self._equations.last.residual
        return self._vectors.scaled(Rows(inside - self._equations.unforeseen_storage(), on_facets))

    def linearise(self, reached: float) -> None:
        """Take the derivative, and a new tangent if the kept one no longer serves."""
        self._equations.linearise(cautious=reached > _CAUTIOUS)
        self._tangent.update(self._equations, self._given.inverse_step)

    def multiply(self, x: Floats) -> Floats:
        """Apply the derivative."""
        return self._vectors.scaled(self._equations.multiply(self._vectors.unpack(x)))

    def precondition(self, b: Floats) -> Floats:
        """Solve with the tangent."""
        return self._vectors.pack(self._tangent.step(self._vectors.unscaled(-b)))

    def imbalance(self) -> float:
        """Return the share of the flowing heat that goes missing, beyond round-off."""
        given, kept, sizes = self._equations.heat_rates()
        inflows, on_boundary = self._inflows()
        sums = (
            (given - kept).sum() + inflows.sum(),
            sum(np.abs(term).sum() for term in (given, kept, inflows)),
            _ROUND_OFF * (sizes.sum() + on_boundary),
        )
        missing, flowing, noise = reduce(self._comm, sums)
        return float(max(abs(missing) - noise, 0) / (flowing or 1))

    def _start(self, constant: Rows, line: Rows | None = None) -> tuple[Floats, float]:
        """Evaluate the equations at the better of two guesses.

        Returns:
            That guess, and the norm of the residual at the constant one.
        """
        try:
            self._equations.evaluate(constant)
        except Exception as error:
            raise at_the_guess(error) from None
        self._weigh()
        norm = self._norm(self._vectors.scaled(self._equations.last.residual))
        if line is not None:
            with suppress(Exception):  # it may lie outside the range of a law
                if self._norm(self.residual(self._vectors.pack(line))) < norm:
                    return self._vectors.pack(line), norm
            self._equations.evaluate(constant)
        return self._vectors.pack(constant), norm

    def _norm(self, x: Floats) -> float:
        return float(np.sqrt(reduce(self._comm, x @ x)))

    def _weigh(self) -> None:
        """Take the sizes of the rows from the last iterate."""
        space = self._space
        rates = self._given.inverse_step * self._inputs.medium.capacity.sizes[space.element_cells]
        films = self._inputs.boundary.film_diagonal()
        inside, on_facets = self._diagonal
        self._vectors.set_sizes(Rows(inside + rates[:, None, None], on_facets + films))

    def _inflows(self) -> tuple[Floats, float]:
        """Return the inflow through each of the facets, and the size of the terms that make it."""
        last = self._equations.last
        boundary = self._inputs.boundary
        held = boundary.held(self._inputs.medium)
        sizes = self._diagonal.on_facets * np.abs(last.unknowns.on_facets)
        sizes = np.where(held, sizes, self._equations.film_sizes())
        inflows = np.where(held, last.demand, -last.losses)
        return boundary.per_facet(inflows), float(boundary.per_facet(sizes).sum())

    def _flows(self) -> Flows:
        """Return the flows of the last iterate."""
        last = self._equations.last
        demands = self._equations.operator.demands(last.unknowns.inside, last.potentials)
        demands -= self._given.push.on_sides
        given, kept, _ = self._equations.heat_rates()
        return balanced_flows(self._inputs.boundary, self._inflows()[0], demands, kept - given)

    def _result(self, steps: int) -> Solved:
        """Turn the last iterate into temperatures."""
        space = self._space
        last = self._equations.last
        materials = self._inputs.medium.materials
        potential = field = self._equations.operator.field(last.unknowns.inside, last.potentials)
        star = self._equations.storage.temperature(last.unknowns.inside)
        if materials and materials.potentials:
            field = materials.temperature(potential, last.unknowns.inside)
            field *= space.mask(space.scheme.field)[:, :1]
        on_facets = self._inputs.boundary.share(last.temperatures)
        unknowns = Unknowns(star * space.mask(space.scheme.star)[:, :1], field, on_facets)
        held = self._inputs.boundary.held(self._inputs.medium)
        terms = LawTerms(last.enthalpy, potential, last.sources, last.losses, held, steps)
        share = self.imbalance()
        doubts = imbalance_doubts(share) if share > 10 * self._newton.tolerance else {}
        return Solved(unknowns, self._flows(), self._tangent.iterations, doubts, terms)
