"""Adaptive iterations, which solve on all slabs, estimate, mark and refine."""

import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from tqdm import tqdm

from dolfinx_stvem.adapt.planning import Entry
from dolfinx_stvem.solution.result import HistoryEntry
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.util.checks import AccuracyWarning, warn_once

_MOST_ITERATIONS = 60

#: The budget of unknowns if the user gives none, so that a hopeless tolerance ends.
DEFAULT_MAX_DOFS = 20_000_000


class Proposal(NamedTuple):
    """The next iteration.

    Attributes:
        plan: Its slabs and their spaces.
        last: If a budget has made it the last iteration, the name of that budget.
    """

    plan: list[Entry]
    last: str = ""


@dataclass(frozen=True)
class Assessment:
    """The result of an iteration with the estimate of its error. Estimators add what they need.

    Attributes:
        plan: The slabs and their spaces.
        result: The solution on them.
        total: The estimate, which is compared with the tolerance.
        conclusive: Whether the iterations may end here, if the total is within the tolerance.
    """

    plan: list[Entry]
    result: Solution | SteadyState
    total: float
    conclusive: bool


class Stop(Exception):
    """The iterations cannot go on. All ranks raise this together.

    Attributes:
        reason: The ``stopped_by`` of the result.
        obstacle: Sentences for the user, if the reason does not say enough.
    """

    def __init__(self, reason: str, obstacle: str = "") -> None:
        super().__init__(reason, obstacle)
        self.reason = reason
        self.obstacle = obstacle


_Assessment = TypeVar("_Assessment", bound=Assessment)


class RunEstimator(ABC, Generic[_Assessment]):
    """A measure of the error, and the refinement that it calls for. All methods are collective.

    Attributes:
        compares_iterations: Whether the estimate rests on the iteration before too. Each is then
            kept until the next one has succeeded.
    """

    compares_iterations = False

    @abstractmethod
    def assess(self, proposal: Proposal, before: _Assessment | None) -> _Assessment:
        """Solve on a plan, and estimate the error.

        Raises:
            Stop: If the iteration ``before`` is given, and has to remain the last one.
        """

    @abstractmethod
    def propose(self, latest: _Assessment, tolerance: float | None) -> Proposal:
        """Mark and refine.

        Raises:
            Stop: If no refinement fits into the budget, or round-off allows none.
        """

    def describe(self, latest: _Assessment) -> str:
        """Return the estimate as a part of a progress report."""
        return f"estimate {latest.total:.3g}"


class AdaptiveIterations(Generic[_Assessment]):
    """The iterations of a refinement, of which the first is solved at once. It is collective.

    Args:
        estimator: What solves, measures the error and marks.
        plan: The first plan.
        shown: Whether this rank reports the iterations.

    Attributes:
        latest: The last iteration.
        history: All iterations so far.
        obstacle: What the estimator has said of the reason why they cannot go on.
    """

    latest: _Assessment

    def __init__(
        self, estimator: RunEstimator[_Assessment], plan: list[Entry], shown: bool
    ) -> None:
        self._estimator = estimator
        self._shown = shown
        self.history: list[HistoryEntry] = []
        self.obstacle = ""
        self._run(Proposal(plan), None)

    def refine(self, tolerance: float | None) -> str:
        """Run iterations up to a tolerance or a budget, and return what has stopped them."""
        estimator = self._estimator
        last = ""
        while self.latest.total > (tolerance or 0) or not self.latest.conclusive:
            if last or len(self.history) == _MOST_ITERATIONS:
                return last or "limit"
            try:
                proposal = estimator.propose(self.latest, tolerance)
                if proposal.plan == self.latest.plan:  # all is as small as round-off allows
                    return "limit"
                if estimator.compares_iterations:
                    self._run(proposal, self.latest)
                else:
                    del self.latest
                    self._run(proposal, None)
            except Stop as stop:
                self.obstacle = stop.obstacle
                return stop.reason
            last = proposal.last
        return "tolerance"

    def _run(self, proposal: Proposal, before: _Assessment | None) -> None:
        with without_accuracy_warnings():
            self.latest = self._estimator.assess(proposal, before)
        result = self.latest.result
        self.history.append(HistoryEntry(result.num_dofs, self.latest.total))
        if self._shown:
            tqdm.write(f"{result!r}: {self._estimator.describe(self.latest)}", file=sys.stderr)


@contextmanager
def without_accuracy_warnings() -> Iterator[None]:
    """Hold back warnings about accuracy, since refinement may remove their cause."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def give_accuracy_warnings(result: Solution | SteadyState, but: Collection[str] = ()) -> None:
    """Give the warnings about accuracy of a result, except those with a key in ``but``."""
    warned = set(but)
    for slab in slabs_of(result):
        warn_once(slab.warnings, warned)
