"""The one loop over slabs, which serves given steps, tolerances, adaptivity and steady states."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace

from dolfinx_stvem.solution.restart import FRESH_START, RestartState
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solver.errors import ConvergenceError, OutOfRange
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.stepping.events.detector import EventDetector
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.util.checks import AccuracyWarnings


class Controller(ABC):
    """The choice of the slabs of a run. All methods are collective."""

    @abstractmethod
    def propose(self, integrator: TimeIntegrator) -> Step:
        """Let the integrator enter the space of the next attempt, and return the step to try."""

    def review(self, step: Step, solved: SolvedSlab) -> bool:
        """Tell whether to accept a slab. After a rejection, the next proposal must differ."""
        return True

    def failed(self, step: Step, error: ConvergenceError) -> None:
        """Prepare another proposal after a solve that has failed, or raise an error."""
        raise error

    @abstractmethod
    def explain(self, t: float, error: ConvergenceError) -> str:
        """Return the message of an error that ends the run at the time ``t``."""

    def warnings(self) -> AccuracyWarnings:
        """Return the reasons to distrust the steps up to the slab that has been accepted last."""
        return {}

    def restart_state(self) -> RestartState:
        """Return all that the next proposals depend on."""
        return FRESH_START


def time_loop(
    integrator: TimeIntegrator, controller: Controller, events: EventDetector | None = None
) -> Generator[Slab, None, None]:
    """Yield the slabs that a controller accepts, each up to its first event. This is collective."""
    events = events or EventDetector()
    with integrator:
        while not integrator.finished:
            try:
                solved = _attempt(integrator, controller)
                if solved is None:
                    continue
                result = events.cut(solved, integrator)
                del solved  # it holds the slab's equations
            except ConvergenceError as error:
                error.args = (controller.explain(integrator.t, error),)
                if isinstance(error, OutOfRange) and (of_the_user := error.__cause__):
                    of_the_user.add_note(str(error))
                    raise of_the_user from None
                raise
            restart = controller.restart_state()
            if (of_the_events := events.restart_state()) is not restart.events:
                restart = replace(restart, events=of_the_events)
            warnings = {**controller.warnings(), **events.warnings}
            yield integrator.accept(result, restart, warnings, events.occurred)
            integrator.refresh()


def _attempt(integrator: TimeIntegrator, controller: Controller) -> SolvedSlab | None:
    """Solve on the slab that a controller proposes, and return the result unless it is rejected."""
    step = controller.propose(integrator)
    try:
        solved = integrator.solve(step)
    except ConvergenceError as error:
        controller.failed(step, error)
        return None
    return solved if controller.review(step, solved) else None
