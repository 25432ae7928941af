"""The states from which a run starts: the initial datum, or the end of an earlier slab."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from dolfinx_stvem.analysis.maximum_principle import field_range
from dolfinx_stvem.assembly.initial import project_initial
from dolfinx_stvem.assembly.problem import DiscreteProblem, discretise
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.on_pieces import excess_on_pieces
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.checkpoint import Checkpoint
from dolfinx_stvem.solution.earlier_result import final_state, state_in_medium
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.ranges import check_start
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap


class Start(ABC):
    """What the next slab starts from, in whichever space it will be. All methods are collective.

    Attributes:
        t: The time.
        from_datum: Whether this is the initial datum, at which the data may be unbounded.
    """

    from_datum = False

    def __init__(self, t: float) -> None:
        self.t = t

    @abstractmethod
    def prepare(
        self, problem: ProblemData, space: Discretisation, degree: int | None
    ) -> tuple[DiscreteProblem, Snapshot]:
        """Return a problem on a space, with its laws read near the start, and the state.

        Args:
            problem: The problem.
            space: The space, revolved if the problem has a symmetry.
            degree: The degree of the rules for the data, or None for the default.
        """

    def temperature_range(self, problem: DiscreteProblem, state: Snapshot) -> tuple[float, float]:
        """Return this rank's least and largest temperature, given the results of ``prepare``."""
        return field_range(state)


class InitialDatum(Start):
    """The start from a problem's ``initial``, which is projected anew onto each space."""

    from_datum = True

    def prepare(
        self, problem: ProblemData, space: Discretisation, degree: int | None
    ) -> tuple[DiscreteProblem, Snapshot]:
        temperatures = None
        if problem.nonlinear:
            temperatures = initial_temperatures(problem, Quadrature(space, degree), self.t)
        discrete = discretise(problem, space, degree, temperatures, self.t)
        if temperatures is not None:
            check_start(discrete, temperatures)
        return discrete, initial_state(problem, discrete.quadrature, discrete.medium, self.t)

    def temperature_range(self, problem: DiscreteProblem, state: Snapshot) -> tuple[float, float]:
        data = problem.data.initial_data
        return problem.quadrature.diagnostics.range_of(data) if data else field_range(state)


class Continuation(Start):
    """The start from the end of an earlier slab, which may be on another mesh."""

    def __init__(self, t: float, state: Snapshot) -> None:
        super().__init__(t)
        self._state = state

    @classmethod
    def from_checkpoint(
        cls,
        t: float,
        checkpoint: Checkpoint,
        problem: ProblemData,
        earlier: Sequence[SlabSpace],
        degree: int | None,
    ) -> "Continuation":
        """Give a checkpoint the coefficients that it had after the slabs on the ``earlier`` spaces.

        Args:
            t: The time to continue from, which is the checkpoint's up to round-off.
            checkpoint: The checkpoint.
            problem: The problem.
            earlier: The spaces of the slabs before the checkpoint, as far as they are known.
            degree: The degree of the rules for the data, or None for the default.
        """
        record = unwrap(checkpoint)
        space = unwrap(checkpoint.space).revolved(problem.symmetry)
        space.mesh.check_unmoved()
        field, star = (transfer(p, record.space, space) for p in (record.field, record.star))
        correction = record.enthalpy_correction
        if correction is not None:
            correction = transfer(correction, record.space, space)
        medium = Medium(problem, Quadrature(space, degree), field[:, 0], t)
        medium.scale_capacity(record.restart.capacity_factor)
        if earlier and earlier[0] is not earlier[-1]:
            first = unwrap(earlier[0]).revolved(problem.symmetry)
            temperatures = transfer(field, space, first)[:, 0] if medium.materials else None
            medium.match_capacity(Medium(problem, Quadrature(first, degree), temperatures, t))
        if correction is not None and record.on_pieces:
            correction = correction + excess_on_pieces(medium, star)
        return cls(t, Snapshot(space, medium, field, star).in_medium(medium, correction))

    def prepare(
        self, problem: ProblemData, space: Discretisation, degree: int | None
    ) -> tuple[DiscreteProblem, Snapshot]:
        state = self._state
        temperatures = None
        if problem.has_materials:
            temperatures = transfer(state.field, state.space, space)[:, 0]
        discrete = discretise(problem, space, degree, temperatures, self.t)
        discrete.medium.match_capacity(state.medium)
        return discrete, state


def initial_temperatures(problem: ProblemData, quadrature: Quadrature, t: float) -> Floats:
    """Return the mean of the initial datum on each cell. This is collective."""
    space = quadrature.space
    if isinstance(problem.initial, Computed):
        state = final_state(problem.initial, space)
        return transfer(state.field, state.space, space)[:, 0]
    return DataMoments(quadrature, problem.initial.parts(space.mesh)).at(t)[:, 0]


def initial_state(
    problem: ProblemData, quadrature: Quadrature, medium: Medium, t: float
) -> Snapshot:
    """Project the initial datum so that each cell keeps its heat. This is collective."""
    space = quadrature.space
    if isinstance(problem.initial, Computed):
        return state_in_medium(final_state(problem.initial, space), space, medium)
    star, enthalpy = project_initial(problem.initial.parts(space.mesh), quadrature, medium, t)
    return Snapshot(space, medium, star, star, enthalpy)
