"""The step from one slab to the next."""

from dolfinx_stvem.equations.loads import upwind_load
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.start import initial_state
from dolfinx_stvem.solver.system import System
from dolfinx_stvem.space.times import Interval, Run, Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage


class Stepper:
    """Everything that slabs on one space share. Call :meth:`close` on all ranks when done.

    Args:
        inputs: The problem on the space.
        settings: The user's choices.
        steps: The lengths of the slabs to come, for the choice of a solver.
        run: The run that they are a part of.
    """

    def __init__(self, inputs: Inputs, settings: Settings, steps: Floats, run: Run) -> None:
        self._inputs = inputs
        self._settings = settings
        self._steps = steps
        self._run = run
        self._system: System | None = None

    def refresh(self) -> None:
        """Read the coefficients anew if the user has changed one."""
        if self._inputs.refresh():
            self.close()

    def advance(self, before: Snapshot | None, interval: Interval, step: float) -> SlabData:
        """Solve (2.25) on one slab.

        Args:
            before: The solution at its start, with the coefficients as they are now. None stands
                for the initial datum.
            interval: The start and the end of the slab.
            step: Its length, which is the same number for all slabs that shall share a matrix.
        """
        inputs = self._inputs
        space = inputs.space
        span = Span(*interval, before is None, self._run.resolution)
        before = before or initial_state(inputs.problem, inputs.sampling, inputs.medium, span.t0)
        if self._system is None:
            inputs.sampling.release()
            settings = decide(self._settings, space, self._steps)
            self._system = System(space, inputs.medium, inputs.boundary, settings)
        if self._system.inverse_step != 1 / step:
            self._system.assemble(1 / step)

        with stage("data"):
            level, density = _excess_heat(before)
            load = upwind_load(space, transfer(density, before.space, space) / step)
            load += inputs.source(span)
            data = inputs.boundary.read(span, level)
            readings = inputs.readings(span)
        solved = self._system.solve(load, data, level)
        return SlabData(
            space,
            *interval,
            solved.unknowns,
            inputs.problem,
            inputs.medium,
            inputs.boundary,
            readings,
            before,
            flows=solved.inflows * step,
            iterations=solved.iterations,
            doubts={**inputs.doubts, **solved.doubts},
            run=self._run,
            first=span.first,
        )

    def close(self) -> None:
        """Release the PETSc objects."""
        if self._system is not None:
            self._system.close()
        self._system = None


def _excess_heat(snapshot: Snapshot) -> tuple[float, Floats]:
    """Return the mean temperature, and the heat density of the difference to it."""
    weights = snapshot.medium.cell_capacities
    excess = snapshot.star.copy()
    heat, capacity = reduce(snapshot.space.mesh.comm, [weights @ excess[:, 0], weights.sum()])
    excess[:, 0] -= heat / capacity
    return heat / capacity, snapshot.medium.heat_density(excess)
