"""The tangent that preconditions Newton's steps, and the choice of when to make a new one."""

from dataclasses import replace

import numpy as np

from dolfinx_stvem.equations.nonlinear import NonlinearEquations, Rows
from dolfinx_stvem.equations.operator import SlabOperator
from dolfinx_stvem.solver.choice import decide, price_of_a_new_step
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.system import System
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank
from dolfinx_stvem.util.timing import stage

#: A tangent does not serve a step, or a capacity at some node, that differs by these factors.
_OTHER_STEP = 1.5
_OTHER_CAPACITY = 10

#: A tangent that is frozen in time is given up if a new one needs so many applications.
_MOST_WHILE_FROZEN = 25

#: An iterative solver within the preconditioner stops at this relative residual.
_INNER_TOLERANCE = 1e-5

#: For the choice of a solver, a tangent is taken to serve so many applications.
_LIFETIME = 30
_AT_A_FRONT = 2

#: What a new tangent costs besides its factorisation, in applications.
_ASSEMBLY = 3


class KeptTangent:
    """A condensed tangent and its solver. All methods are collective; :meth:`close` is last.

    It is kept over Newton steps and slabs, until the iterations that its age has cost would have
    paid for a new one. If the space decouples, it is frozen in time and decoupled too. That is a
    poor guide where a front passes within the slab. So the slab is solved whole if there is latent
    heat, or once the frozen tangent has been poor.

    Args:
        inputs: The problem on the space.
        settings: The user's choices.
        has_interfaces: Whether two laws of the conductivity meet.

    Attributes:
        iterations: A count of the linear solver's iterations.
    """

    _system: System

    def __init__(self, inputs: Inputs, settings: Settings, has_interfaces: bool) -> None:
        self._inputs = inputs
        self._settings = settings
        space = inputs.space
        self._symmetric = not has_interfaces and all(t.symmetric for t in inputs.boundary.terms)
        self.iterations = 0
        #: The applications in this Newton step, in the first with this tangent, and beyond those.
        self._applications = 0
        self._when_fresh: int | None = None
        self._waste = 0
        self._slopes: list[Floats] = []
        self._open(space.coupled() if inputs.problem.latent_heat.items else space)

    @property
    def operator(self) -> SlabOperator:
        """The linear part of the equations."""
        return self._system.operator

    def update(self, equations: NonlinearEquations, inverse_step: float) -> None:
        """Get ready for a Newton step with the equations' derivative."""
        comm = self.operator.space.mesh.comm
        slopes = equations.storage.slopes if inverse_step else []
        fresh = self._when_fresh is None
        if self._when_fresh is None:
            self._when_fresh = self._applications or None
        else:
            self._waste += max(self._applications - self._when_fresh, 0)
        if self.operator.space.decouples:
            steep = any(_differ(own.min(axis=0), own.max(axis=0)) for own in slopes)
            if (fresh and self._applications >= _MOST_WHILE_FROZEN) or on_any_rank(comm, steep):
                self._reopen(self.operator.space.coupled(), equations)
        self._applications = 0

        if self._waste < self._price and self._resembles(inverse_step, slopes):
            return
        try:
            self._system.assemble(inverse_step, equations.slopes())
        except np.linalg.LinAlgError:  # it leaves half a matrix, and a shorter slab may follow
            self._reopen(self.operator.space, equations)
            raise
        self._slopes = slopes
        self._when_fresh = None
        self._waste = 0

    def step(self, residual: Rows) -> Rows:
        """Return the step that the tangent makes of a residual."""
        condensed = self.operator.condense(*residual)
        correction, iterations = self._system.correction(condensed)
        self._applications += 1
        self.iterations += iterations
        return Rows(self.operator.expand(condensed, correction), correction)

    def close(self) -> None:
        """Release the PETSc objects."""
        self._system.close()

    def _resembles(self, inverse_step: float, slopes: list[Floats]) -> bool:
        """Tell whether the tangent has been made for about the same step and capacity."""
        held = self._system.inverse_step
        if not held / _OTHER_STEP <= inverse_step <= held * _OTHER_STEP:
            return False
        return not on_any_rank(
            self.operator.space.mesh.comm, any(map(_differ, slopes, self._slopes))
        )

    def _reopen(self, space: Discretisation, equations: NonlinearEquations) -> None:
        poor = self._system
        self._open(space)
        poor.close()
        equations.operator = self.operator

    def _open(self, space: Discretisation) -> None:
        inputs = self._inputs
        stacks = inputs.kept_stacks if space.decouples == inputs.space.decouples else None
        with stage("local matrices"):
            operator = SlabOperator(space, inputs.medium, inputs.boundary, stacks, nonlinear=True)
        lifetime = _AT_A_FRONT if inputs.problem.latent_heat.items else _LIFETIME
        settings = decide(self._settings, space, np.ones(lifetime))
        settings = replace(settings, tolerance=_INNER_TOLERANCE, preconditions=True)
        self._system = System(operator, settings, self._symmetric)
        self._price = _ASSEMBLY + price_of_a_new_step(settings, space) - 1


def _differ(first: Floats, second: Floats) -> bool:
    return bool((np.maximum(first, second) > _OTHER_CAPACITY * np.minimum(first, second)).any())
