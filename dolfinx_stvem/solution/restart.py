"""What the controllers of a run have learnt, and a restart needs to make the same choices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dolfinx_stvem.space.search_history import SearchState
from dolfinx_stvem.util.arrays import Ints

#: Some numbers for each of some names, which a checkpoint stores as JSON.
NamedNumbers = Mapping[str, Sequence[float]]


@dataclass
class StepHistory:
    """The state of the step-size controller.

    Attributes:
        limit: The longest step to take, which is one of the quantised steps.
        base_step: Any of the quantised steps.
        step_after_jump: The first step that has been accepted after a jump in the data.
        jump: The time of the last such jump. It is a stop while it lies ahead.
        step: The last step that has been accepted, or 0.
        error: The error of that step, or 0 if a rejection or a jump has followed it.
        order: The power of the step that the error has been seen to follow.
        age: The number of slabs since the limit has changed, less one after a rejection.
        jump_size: The effect of the last edge of a table, as a temperature, or 0.
    """

    limit: float
    base_step: float
    step_after_jump: float
    jump: float = -math.inf
    step: float = 0
    error: float = 0
    order: float = math.inf
    age: float = 0
    jump_size: float = 0


@dataclass(frozen=True)
class Quench:
    """The gap between the initial and the surrounding temperature, if a run has one.

    Attributes:
        origin: The start of the run.
        duration: The time from then on in which the tolerance need not hold. It is 0 without a gap.
        gap: The largest gap.
    """

    origin: float
    duration: float = 0.0
    gap: float = 0.0


@dataclass(frozen=True)
class ErrorBudget:
    """What the accepted slabs of an adaptive march have taken.

    Attributes:
        spent: The sum of their squared estimates.
        slabs: Their number.
        cost: The sum of their costs, in unknowns.
    """

    spent: float = 0.0
    slabs: float = 0
    cost: float = 0.0


@dataclass(frozen=True)
class MeshHistory:
    """The state of the choice of meshes.

    Attributes:
        age: The number of slabs that the mesh has served for.
        lowest_degree: The degree below which none is lowered.
    """

    age: float
    lowest_degree: float


@dataclass(frozen=True)
class EventState:
    """The state of the search for events.

    Attributes:
        sides: For the name of each quantity and level, the side, the quantity less the level, and
            by how much the scheme's error may set the quantity back after its event. The side is
            +1 above the level, -1 below it, and 0 at it.
        shortened: Whether the search has ended the slab, which then need not end at a given time.
    """

    sides: NamedNumbers
    shortened: bool


@dataclass(frozen=True)
class RestartState:
    """The state of the controllers after a slab. A run has None for the parts that it lacks.

    Attributes:
        steps: The state of the step-size controller.
        quench: The start of a run whose tolerance is a temperature.
        budget: The errors so far of an adaptive march.
        meshes: The state of its choice of meshes.
        coarsening: How many splits of each cell are to be undone before the next slab, if any are.
        refined: In any adaptive run, whether the slab's mesh is finer than the user's.
        capacity_factor: The factor by which the capacity is scaled to keep the heat across meshes.
        events: The state of the search for events.
        searches: What the search for pulses and spots has found in each datum.
        responses: What the step control has measured of the responses to tables in time.
    """

    steps: StepHistory | None = None
    quench: Quench | None = None
    budget: ErrorBudget | None = None
    meshes: MeshHistory | None = None
    coarsening: Ints | None = None
    refined: bool | None = None
    capacity_factor: float = 1.0
    events: EventState | None = None
    searches: SearchState | None = None
    responses: NamedNumbers | None = None

    @property
    def adaptive(self) -> bool:
        """Whether the run chooses its meshes."""
        return self.refined is not None


#: The state of a run that has learnt nothing.
FRESH_START = RestartState()
