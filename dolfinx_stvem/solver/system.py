"""The equations of one slab, joined with a linear solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.equations.batches import NO_SLOPES, Slopes
from dolfinx_stvem.equations.flows import Flows, balanced_flows
from dolfinx_stvem.equations.loads import Load
from dolfinx_stvem.equations.operator import NO_PUSH, Push, Residual, SlabOperator
from dolfinx_stvem.linalg.rehearsal import refuse_unknown
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.data import LawTerms
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.linear import create_solver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Unknowns
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.communicators import require_communicators
from dolfinx_stvem.util.parallel import extremes, reduce
from dolfinx_stvem.util.timing import stage

#: If the heat is out of balance by this share of what flows, the solution is corrected. If it stays
#: beyond the second share, the user is warned.
_IMBALANCE = 1e-10
_DOUBTFUL_IMBALANCE = 1e-8

_MOST_CORRECTIONS = 12


class ConvergenceError(RuntimeError):
    """The linear solver or Newton's method has failed, or a tolerance cannot be met.

    Attributes:
        solution: If :func:`solve` raised this, the slabs that it has accepted, and else None.
    """

    solution: Solution | None = None


class OutOfReach(ConvergenceError):
    """A tolerance cannot be met."""


class Solved(NamedTuple):
    """The result of a solve.

    Attributes:
        unknowns: The solution.
        flows: The mean rates at which heat passes facets.
        iterations: The number of iterations.
        doubts: Whether round-off has spoilt the balance of heat.
        law_terms: What only a nonlinear problem has.
    """

    unknowns: Unknowns
    flows: Flows
    iterations: int
    warnings: AccuracyWarnings
    law_terms: LawTerms | None = None


class System:
    """The equations on a space, ready to be solved. Call :meth:`close` on all ranks when done.

    Args:
        operator: The equations.
        settings: The user's choices.
        symmetric: Whether the slopes that tangents will take keep them symmetric in space.

    Attributes:
        operator: The equations.
        inverse_step: The ``1 / τ`` that the matrix holds.
    """

    def __init__(self, operator: SlabOperator, settings: Settings, symmetric: bool = True) -> None:
        self.operator = operator
        space, medium, boundary = operator.space, operator.medium, operator.boundary
        self._comm = space.mesh.comm
        require_communicators(self._comm)
        self._settings = settings
        self._options_checked = False
        with stage("assembly"):
            self._solver = create_solver(space, medium, boundary.fixed, settings, symmetric)
        self._scale = _matrix_scale(space.mesh, medium)
        #: The facet moments of a rise by one degree, wherever the temperature is not held.
        self._one = space.moments.constant & ~self.operator.held
        #: The heat that each unknown absorbs as it rises, once an iteration has needed it.
        self._absorption: Floats | None = None
        self.inverse_step = np.nan

    def twin(self) -> System:
        """Return a system for another step, which shares the local matrices."""
        return System(self.operator.twin(), self._settings)

    def assemble(self, inverse_step: float, slopes: Slopes = NO_SLOPES) -> None:
        """Set the solver's matrix to the tangent for a given ``1 / τ``."""
        operator = self.operator
        jumps = _has_jumps(operator.space.mesh, operator.medium, inverse_step)
        with stage("assembly"), self._solver.assembly(jumps) as add:
            for dofs, matrices in operator.tangent(inverse_step, slopes):
                add(dofs, self._scale * matrices)
        self._absorption = None
        self.inverse_step = inverse_step

    def solve(self, load: Load, data: list[Floats], level: float) -> Solved:
        """Solve for a load and the data of the facet terms.

        Both refer to the difference of the temperature to ``level``. With a typical temperature for
        that, round-off and the solver's tolerance are relative to the variation of the
        temperature, and not to the zero of its scale.
        """
        operator = self.operator
        table = load.table
        push = operator.push(load.points)
        unknowns, demands, iterations = self.solve_once(table, data, push)
        flows, missing, flowing = self._balance(table, data, unknowns, demands - push.on_sides)
        for _ in range(_MOST_CORRECTIONS):
            if missing <= _IMBALANCE * flowing:
                break
            with stage("condensation"):
                residual = operator.residual_at(unknowns, table, data, self.inverse_step, push)
                demands = operator.demands(unknowns.star, unknowns.facets) - push.on_sides
            try:
                change, more_demands, _ = self._step(residual)
            except ConvergenceError:
                break
            better = Unknowns(*map(np.add, unknowns, change))
            better_flows, still_missing, now_flowing = self._balance(
                table, data, better, demands + more_demands
            )
            if not still_missing < missing:
                break
            unknowns, flows, missing = better, better_flows, still_missing
            flowing = max(flowing, now_flowing)

        unknowns.star[:, 0, 0] += level
        unknowns.field[:, 0, 0] += level
        unknowns.facets[operator.space.moments.constant] += level
        doubts = imbalance_doubts(missing / flowing if missing else 0.0)
        return Solved(unknowns, flows, iterations, doubts)

    def solve_once(
        self, load: Floats, data: list[Floats], push: Push = NO_PUSH
    ) -> tuple[Unknowns, Floats, int]:
        """Return the solution, its demands and the iterations, without a look at the heat."""
        with stage("condensation"):
            residual = self.operator.residual(load, data, push)
        return self._step(residual)

    def correction(self, residual: Residual) -> tuple[Floats, int]:
        """Return the facet unknowns of one step of Newton's method, and the iterations."""
        correction, iterations, failure = self._solver.solve(-self._scale * residual.facets)
        if not self._options_checked and (unused := self._solver.unused_options):
            settings = self._settings
            solver = "auto" if settings.automatic else settings.solver
            refuse_unknown(self._comm, settings.options, unused, solver)
        self._options_checked = True
        if failure:
            raise ConvergenceError(
                f"the linear solver stopped with {failure} after {iterations} iterations. Try "
                'solver="direct" or "multigrid", or other petsc_options such as a larger '
                f"ksp_max_it{', or a shorter step' if self.inverse_step else ''}"
            )
        return correction, iterations

    def _step(self, residual: Residual) -> tuple[Unknowns, Floats, int]:
        """Take that step for a linear problem, and let it keep the heat."""
        correction, iterations = self.correction(residual)
        if self._solver.iterates:
            correction += self._missing_rise(-self._scale * residual.facets, correction) * self._one
        with stage("condensation"):
            return *self.operator.recover(residual, correction), iterations

    def _balance(
        self, load: Floats, data: list[Floats], unknowns: Unknowns, demands: Floats
    ) -> tuple[Flows, float, float]:
        """Return the flows, the rate at which heat goes missing, and a measure of all rates."""
        inflows = self.operator.inflows(data, unknowns.facets, demands)
        given, kept = self.operator.heat_rates(load, unknowns.star, self.inverse_step)
        stored = np.abs(given).sum() + np.abs(kept).sum()  # its round-off cannot be helped
        flowing = np.abs(given - kept).sum() + np.abs(inflows).sum() + 0.01 * stored
        missing, flowing = reduce(self._comm, [(given - kept).sum() + inflows.sum(), flowing])
        flows = balanced_flows(self.operator.boundary, inflows, demands, kept - given)
        return flows, abs(missing), flowing

    def _missing_rise(self, right: Floats, correction: Floats) -> float:
        """Return the uniform rise after which the residual of an iteration holds no heat."""
        if self._absorption is None:
            self._absorption = self._solver.multiply_transpose(self._one * 1.0)
        sums = [right @ self._one, self._absorption @ correction, self._absorption @ self._one]
        heat_supplied, heat_absorbed, heat_per_degree = reduce(self._comm, sums)
        return (heat_supplied - heat_absorbed) / heat_per_degree if heat_per_degree > 0 else 0.0

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.destroy()


def imbalance_doubts(share: float) -> AccuracyWarnings:
    """Tell the user if a share of the heat that flows goes missing, unless it is small."""
    if share <= _DOUBTFUL_IMBALANCE:
        return {}
    return {
        "balance": (
            f"The heat balances only to {share:.1g} of what flows, and temperatures and flows are "
            "wrong by as much. Round-off takes these digits if conductivities differ by more than "
            "about 1e12, or if a body that is all but insulated is followed for that many times "
            "its time of diffusion in one step, or to a steady state. A contrast of 1e6 makes a "
            "part isothermal; or take shorter steps."
        )
    }


def _matrix_scale(mesh: MeshData, medium: Medium) -> float:
    """Return a power of two that brings the entries of the matrix near 1, whatever the units."""
    entries = medium.conductivity.sizes * mesh.cells.measures / mesh.diameters**2
    return 2.0 ** -round(float(reduce(mesh.comm, np.log2(entries).sum())) / mesh.num_cells_global)


def _has_jumps(mesh: MeshData, medium: Medium, inverse_step: float) -> bool:
    """Tell whether the conductivity has a large contrast, and the step is long enough to feel it.

    In a very short step all couplings are weak. GAMG would fail to coarsen if it dropped those.
    """
    low, high = extremes(mesh.comm, medium.conductivity.sizes)
    _, diffusion_time = extremes(mesh.comm, mesh.diameters**2 / medium.diffusivities)
    return bool(high > 2e3 * low and 0.03 * diffusion_time * inverse_step < 1)
