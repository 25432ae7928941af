"""Slabs whose meshes and lengths follow the solution, each within its share of a tolerance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import space_and_time
from dolfinx_stvem.adapt.remeshing import Remesher
from dolfinx_stvem.analysis.estimate import Estimator
from dolfinx_stvem.solution.data import Memory, SlabData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solver.control import first_step, reporting_the_time
from dolfinx_stvem.solver.marcher import Marcher
from dolfinx_stvem.solver.newton_failures import NewtonFailure
from dolfinx_stvem.solver.pace import Pace
from dolfinx_stvem.solver.system import OutOfReach
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage

#: A guess at the slabs on one mesh, for the choice of a solver.
_TYPICAL_STEPS = np.ones(4)

#: The share of a slab's allowance that the step may take.
_FOR_THE_STEP = 0.4

#: Of the mesh and the step, one is left alone while its error is below this share of the other's.
_MINOR = 0.3

#: What a slab costs besides its unknowns, in unknowns.
_OVERHEAD = 10_000

#: Before the first slab, a run is taken to have had so many of its kind.
_SLABS_AT_THE_START = 7

#: A first slab that is shorter than this share of the run is not of the kind of the later ones.
_SINGULAR = 1e-3


class Goal(NamedTuple):
    """What a user asks of an adaptive march, and how many unknowns it may have."""

    tolerance: float
    hp: bool
    dofs_of_a_slab: float
    dofs_of_all: float


@dataclass
class _Account:
    """What the accepted slabs have taken: their squared estimates, their number and their costs."""

    spent: float = 0.0
    count: float = 0
    costs: float = 0.0

    def charge(self, square: float, cost: float) -> None:
        """Add a slab."""
        self.spent += square
        self.count += 1
        self.costs += cost

    def share(self, duration: float, cost: float, least_cost: float) -> float:
        """Return the share of what is left of the squared tolerance that a slab may take.

        That is its share of the remaining time, or of the remaining costs if these are at most
        twice those so far. The former alone would fail a quench, whose error hardly falls with the
        step. Either leaves something for all later slabs.

        Args:
            duration: Its share of the remaining time.
            cost: Its cost.
            least_cost: That on the first mesh.
        """
        if self.count:
            typical = self.costs / self.count
        else:
            typical = least_cost if duration < _SINGULAR else cost
        return max(duration, 0.5 * cost / (cost + self.costs + _SLABS_AT_THE_START * typical))


def adaptive_slabs(
    marcher: Marcher,
    hierarchy: Hierarchy,
    V: SlabSpace,
    stops: Floats,
    goal: Goal,
    memory: Memory,
) -> Iterator[Slab]:
    """Yield slabs whose estimates add up to no more than a tolerance.

    Args:
        marcher: The run.
        hierarchy: The meshes.
        V: The space to try first.
        stops: The times that must be knots.
        goal: What to reach.
        memory: That of the slab before, if that was an adaptive one.
    """
    account = _Account(*(memory.numbers.get(item.name, 0) for item in fields(_Account)))
    if account.spent >= goal.tolerance**2:
        raise ValueError(
            f"The slabs before start have the estimate {account.spent**0.5:.3g}, which leaves "
            f"nothing of the tolerance {goal.tolerance:g}. It holds for the whole run: raise it."
        )
    remesher = Remesher(hierarchy, V, goal.hp, memory)
    marcher.enter(remesher.space(), _TYPICAL_STEPS, on_trial=True)
    pace = Pace(stops, first_step(marcher, stops), memory.numbers)
    attempts = _Attempts(marcher, goal)
    while not marcher.done:
        with reporting_the_time(marcher, goal.tolerance):
            interval, step = pace.propose(marcher.t)
            try:
                slab, errors = attempts.make(remesher.space(), interval, step)
            except NewtonFailure as failure:
                pace.cut(interval, failure)
                continue
            order = slab.space.time_degree + 1  # long steps have shown no more than most of it
            pace.orders = max(order / 2, 1), max(0.8 * order, 1)
            cost = slab.space.num_dofs + _OVERHEAD
            duration = (slab.t1 - slab.t0) / (stops[-1] - slab.t0)
            share = account.share(duration, cost, V.num_dofs + _OVERHEAD)
            allowed = share * (goal.tolerance**2 - account.spent)
            for_the_mesh = (1 - _FOR_THE_STEP) * allowed
            error = math.sqrt(errors.of_the_step / (_FOR_THE_STEP * allowed))
            if errors.whole > allowed:
                shorter = error > 1 and errors.of_the_step > _MINOR * errors.of_the_mesh
                depth = 2
                if not shorter or errors.of_the_mesh > max(
                    for_the_mesh, _MINOR * errors.of_the_step
                ):
                    depth = remesher.refine(slab, errors.of_cells, for_the_mesh)
                if shorter:  # far below the square of the cells, a step inflates their indicators
                    jump = min(misfit.jump for misfit in marcher.stepper.inputs.misfits())
                    pace.reject(interval, error, jump, most=4**depth)
                continue
        pace.accept(interval, step, error)
        account.charge(errors.whole, cost)
        attempts.dofs += slab.space.num_dofs
        remesher.accept(slab, errors.of_cells, for_the_mesh)
        numbers, cells = remesher.memory
        factor = {"capacity_factor": marcher.stepper.inputs.capacity_factor}
        yield marcher.accept(
            slab, Memory({**numbers, **pace.memory, **vars(account), **factor}, cells)
        )
        marcher.refresh()


class _Errors(NamedTuple):
    """The squared estimate of a slab, its two parts, and the mesh's part on each cell."""

    whole: float
    of_the_mesh: float
    of_the_step: float
    of_cells: Floats


class _Attempts:
    """A maker of slabs and their estimates.

    Attributes:
        dofs: The unknowns of the slabs that have been accepted.
    """

    def __init__(self, marcher: Marcher, goal: Goal) -> None:
        self._marcher = marcher
        self._goal = goal
        self._estimator: Estimator | None = None
        self.dofs = 0

    def make(self, V: SlabSpace, interval: Interval, step: float) -> tuple[SlabData, _Errors]:
        """Solve on a slab, unless it would exceed the budget, and estimate. This is collective."""
        marcher = self._marcher
        if V is not marcher.space:
            self._estimator = None
            marcher.enter(V, _TYPICAL_STEPS, on_trial=True)
        inputs = marcher.stepper.inputs
        room = min(self._goal.dofs_of_a_slab, self._goal.dofs_of_all - self.dofs)
        if inputs.space.num_dofs > room:
            raise OutOfReach(
                f"a slab needs more than the {room:.3g} unknowns that max_dofs allows. Raise that, "
                "the tolerance or the degree"
            )
        if self._estimator is None or self._estimator.medium is not inputs.medium:
            self._estimator = Estimator(
                inputs.problem, inputs.space, inputs.medium, inputs.stacks()
            )
        slab = marcher.attempt(interval, step, checked=True)
        with stage("estimate"):
            squares = self._estimator.squares(slab)
        spatial, temporal = space_and_time(slab, squares)
        sums = [squares.whole.sum(), spatial.sum(), (temporal + squares.from_pulses).sum()]
        whole, of_the_mesh, of_the_step = reduce(slab.comm, sums).tolist()
        return slab, _Errors(whole, of_the_mesh, of_the_step, spatial)
