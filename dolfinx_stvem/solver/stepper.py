"""The step from one slab to the next."""

import numpy as np

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.loads import SourceLoad, upwind_load
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.solver.choice import decide
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.start import initial_state
from dolfinx_stvem.solver.system import System
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.thin_cells import fit_to_shapes
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import collective, on_any_rank, reduce
from dolfinx_stvem.util.timing import stage


class Stepper:
    """Everything that slabs on one space share. Call :meth:`close` on all ranks when done.

    Args:
        problem: What to solve.
        space: The space.
        settings: The user's choices.
        steps: The lengths of the slabs to come, for the choice of a solver.
        resumed: Whether the run continues an earlier one.

    Attributes:
        medium: The coefficients, as they were last read.
    """

    def __init__(
        self,
        problem: ProblemData,
        space: Discretisation,
        settings: Settings,
        steps: Floats,
        resumed: bool,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._steps = steps
        self._resumed = resumed
        self._system: System | None = None
        with stage("data"):
            with collective(space.mesh.comm):
                self._sampling = Sampling(space, settings.quadrature_degree)
            self._source = SourceLoad(problem, self._sampling)
            self._read_coefficients()

    def _read_coefficients(self) -> None:
        self._inputs = [array.copy() for array in self._problem.matrix_inputs()]
        self.medium = Medium(self._problem, self._sampling)
        self._space = fit_to_shapes(self._sampling.space, self.medium)
        self._boundary = Boundary(self._problem, self._space, self._settings.quadrature_degree)

    def refresh(self) -> None:
        """Read the coefficients anew if the user has changed one."""
        changed = not all(map(np.array_equal, self._inputs, self._problem.matrix_inputs()))
        if self._inputs and on_any_rank(self._space.mesh.comm, changed):
            self.close()
            self._read_coefficients()

    def advance(self, before: Snapshot | None, interval: Interval, step: float) -> SlabData:
        """Solve (2.25) on one slab.

        Args:
            before: The solution at its start, with the coefficients as they are now. None stands
                for the initial datum.
            interval: The start and the end of the slab.
            step: Its length, which is the same number for all slabs that shall share a matrix.
        """
        space = self._space
        first = before is None
        before = before or initial_state(self._problem, self._sampling, self.medium, interval[0])
        if self._system is None:
            self._sampling.release()
            settings = decide(self._settings, space, self._steps)
            self._system = System(space, self.medium, self._boundary, settings)
        if self._system.inverse_step != 1 / step:
            self._system.assemble(1 / step)

        with stage("data"):
            level, density = _excess_heat(before)
            load = upwind_load(space, transfer(density, before.space, space) / step)
            load += self._source(interval, first)
            data = self._boundary.read(interval, first, level)
        unknowns, rates, iterations = self._system.solve(load, data, level)
        return SlabData(
            space,
            *interval,
            unknowns,
            self._problem,
            self.medium,
            before,
            flows=rates * step,
            iterations=iterations,
            first=first,
            resumed=self._resumed,
        )

    def close(self) -> None:
        """Release the PETSc objects."""
        if self._system is not None:
            self._system.close()
        self._system = None


def _excess_heat(snapshot: Snapshot) -> tuple[float, Floats]:
    """Return the mean temperature, and the heat density of the difference to it."""
    weights = snapshot.cell_capacities
    excess = snapshot.star.copy()
    heat, capacity = reduce(snapshot.space.mesh.comm, [weights @ excess[:, 0], weights.sum()])
    excess[:, 0] -= heat / capacity
    return heat / capacity, snapshot.medium.heat_density(excess)
