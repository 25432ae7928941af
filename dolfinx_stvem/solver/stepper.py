"""The step from one slab to the next."""

from dolfinx_stvem.equations.loads import Load, upwind_load
from dolfinx_stvem.equations.operator import SlabOperator
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.choice import decide, price_of_a_new_step
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.nonlinear import NonlinearSystem
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.system import Solved, System
from dolfinx_stvem.solver.systems import Systems
from dolfinx_stvem.space.times import Run, Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.timing import stage


class Stepper:
    """Everything that slabs on one space share. Call :meth:`close` on all ranks when done.

    Args:
        inputs: The problem on the space.
        settings: The user's choices.
        steps: The lengths of the slabs to come, or a guess, for the choice of a solver.
        run: The run that they are a part of.

    Attributes:
        inputs: The same.
        price: What a change of step costs, in slabs.
    """

    def __init__(self, inputs: Inputs, settings: Settings, steps: Floats, run: Run) -> None:
        self.inputs = inputs
        self._settings = settings
        self.price = 1.0
        if not inputs.problem.nonlinear:  # Newton's method chooses for each of its tangents
            self._settings = decide(settings, inputs.space, steps)
            self.price = price_of_a_new_step(self._settings, inputs.space)
        self._run = run
        self._systems: Systems | None = None
        self._nonlinear: NonlinearSystem | None = None

    def refresh(self) -> None:
        """Read the coefficients anew if the user has changed one."""
        if self.inputs.refresh():
            self.close()

    def advance(self, before: Snapshot, span: Span, step: float) -> SlabData:
        """Solve (2.25) on one slab.

        Args:
            before: The solution at its start, with the coefficients as they are now.
            span: The slab.
            step: Its length, which is the same number for all slabs that shall share a matrix.
        """
        inputs = self.inputs
        space = inputs.space
        solve = self._solve_nonlinear if inputs.problem.nonlinear else self._solve_linear
        with stage("data"):
            load = inputs.load(span)
        solved = solve(before, span, step, load)
        with stage("data"):
            readings = inputs.readings(span)
        return SlabData(
            space,
            span.t0,
            span.t1,
            solved.unknowns,
            inputs.problem,
            inputs.medium,
            inputs.boundary,
            readings,
            (dict(inputs.quadrature.choices), dict(inputs.boundary.quadrature.choices)),
            before,
            flows=solved.flows.times(step),
            iterations=solved.iterations,
            warnings={**inputs.warnings, **solved.warnings},
            run=self._run,
            first=span.first,
            law_terms=solved.law_terms,
            points=load.points,
        )

    def response(self, step: float, load: Floats, data: list[Floats]) -> Floats:
        """Return the field that a load and boundary data cause on a slab that starts from zero."""
        if self._nonlinear is not None:
            return self._nonlinear.response(load, data)
        assert self._systems is not None
        return self._systems.for_step(step).solve_once(load, data)[0].field

    def close(self) -> None:
        """Release the PETSc objects."""
        for solver in (self._systems, self._nonlinear):
            if solver is not None:
                solver.close()
        self._systems = self._nonlinear = None

    def _solve_linear(self, before: Snapshot, span: Span, step: float, load: Load) -> Solved:
        """Take one step of Newton's method, from the mean temperature."""
        inputs = self.inputs
        space = inputs.space
        if self._systems is None:
            inputs.quadrature.release()
            with stage("local matrices"):
                operator = SlabOperator(space, inputs.medium, inputs.boundary, inputs.kept_stacks)
            self._systems = Systems(System(operator, self._settings), keep=span.checked)
        system = self._systems.for_step(step)
        with stage("data"):
            level, density = before.excess_heat()
            upwind = upwind_load(space, transfer(density, before.space, space) / step)
            data = inputs.boundary.read(span, level)
        return system.solve(load._replace(table=load.table + upwind), data, level)

    def _solve_nonlinear(self, before: Snapshot, span: Span, step: float, load: Load) -> Solved:
        """Take as many as are needed."""
        space = self.inputs.space
        if self._nonlinear is None:
            self._nonlinear = NonlinearSystem(self.inputs, self._settings)
        with stage("data"):
            start = transfer(before.field, before.space, space)
            density = transfer(before.density, before.space, space)
        return self._nonlinear.solve(span, 1 / step, start, density, load)
