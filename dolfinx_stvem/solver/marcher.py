"""The state of a run between its slabs."""

from collections.abc import Callable
from dataclasses import replace

from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.data import NO_MEMORY, Memory, SlabData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.overshoots import MaximumPrinciple
from dolfinx_stvem.solver.ranges import check_start
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.start import initial_state, initial_temperatures
from dolfinx_stvem.solver.stepper import Stepper
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import PROBES_IN_A_RUN, Interval, Run, Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import warn_of
from dolfinx_stvem.util.facade import unwrap


class Marcher:
    """A run whose slabs are tried, and then accepted or not. All methods are collective.

    The first call must be :meth:`enter`, and the last one :meth:`close`.

    Args:
        problem: What to solve.
        settings: The user's choices.
        times: The user's times, from the first to the last.
        t: The time to start from.
        state: The solution then, or None for the initial datum.

    Attributes:
        t: The time that has been reached.
        space: The space of the next slab.
        stepper: The stepper on that.
    """

    space: SlabSpace
    stepper: Stepper

    def __init__(
        self,
        problem: ProblemData,
        settings: Settings,
        times: Floats,
        t: float,
        state: Snapshot | None,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._end = float(times[-1])
        self._run = Run(t, (times[-1] - times[0]) / PROBES_IN_A_RUN, resumed=state is not None)
        self.t = t
        self._state = state
        self._first = state is None
        self._principle: MaximumPrinciple | None = None
        self._told: set[str] = set()
        self._undo: Callable[[], None] | None = None

    @property
    def done(self) -> bool:
        """Whether the last of the times has been reached."""
        return self.t >= self._end

    def enter(self, V: SlabSpace, steps: Floats, on_trial: bool = False) -> None:
        """Go on in another space, with slabs of about the given lengths.

        Unless the space is ``on_trial``, the user is told at once if it does not suit the problem.
        """
        self.close()
        space = unwrap(V).revolved(self._problem.symmetry)
        degree = self._settings.quadrature_degree
        temperatures = None
        if self._problem.nonlinear and (self._first or self._state is None):
            temperatures = initial_temperatures(self._problem, Quadrature(space, degree), self.t)
        elif self._problem.has_materials and self._state is not None:
            temperatures = transfer(self._state.field, self._state.space, space)[:, 0]
        inputs = Inputs(self._problem, space, degree, temperatures)
        if self._first and temperatures is not None:
            check_start(inputs, temperatures)
        if not on_trial:
            warn_of(inputs.warnings, self._told)
        if self._first:
            self._state = None
        elif self._state is not None:
            inputs.match_capacity(self._state.medium)
        self.space = V
        self.stepper = Stepper(inputs, self._settings, steps, self._run)
        self._undo = None

    def state(self) -> Snapshot:
        """Return the solution at the time that has been reached."""
        if self._state is None:
            inputs = self.stepper.inputs
            self._state = initial_state(self._problem, inputs.quadrature, inputs.medium, self.t)
        return self._state

    def attempt(self, interval: Interval, step: float, checked: bool = False) -> SlabData:
        """Solve on a slab. If it is ``checked``, the next attempt will find no trace of it."""
        before = self.state()
        if self._undo is not None:
            self._undo()
        self._undo = self.stepper.inputs.undo_point() if checked else None
        degree = self.stepper.inputs.space.time_degree if checked else None
        span = Span(*interval, self._first, self._run.resolution, degree)
        return self.stepper.advance(before, span, step)

    def accept(self, slab: SlabData, memory: Memory = NO_MEMORY) -> Slab:
        """Go on from the last attempt, and give its warnings.

        Args:
            slab: That attempt.
            memory: What the choice of the next slabs depends on.
        """
        if self._principle is None:
            self._principle = MaximumPrinciple(slab.comm)
            if not (slab.first and self._problem.initial_data):
                self._principle.admit_field(slab.before)
        self.t = slab.t1
        self._state = slab.at(slab.t1)
        self._first = False
        self._undo = None
        self._principle.admit_data(self.stepper.inputs)
        overshoot = self._principle.check(self._state, f" and t = {slab.t1:g}", self.done)
        slab = replace(slab, warnings={**slab.warnings, **overshoot}, memory=memory)
        warn_of(slab.warnings, self._told)
        return Slab(slab, self.space)

    def refresh(self) -> None:
        """Take up the changes that the user has made to the coefficients since the last slab."""
        if not self.done:
            self.stepper.refresh()
            state = self.state()
            if state.medium is not self.stepper.inputs.medium:
                self._state = state.with_enthalpy_correction(
                    self.stepper.inputs.medium, state.enthalpy_correction
                )

    def close(self) -> None:
        """Release the PETSc objects."""
        if hasattr(self, "stepper"):
            self.stepper.close()
