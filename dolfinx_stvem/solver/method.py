"""What the two ways to solve the equations of a slab have in common."""

from typing import NamedTuple, Protocol

from dolfinx_stvem.assembly.balance import HeatBalance
from dolfinx_stvem.assembly.equations import Iterate, SlabEquations
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.solution.result import SolverReport
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import AccuracyWarnings


class LinearisedSolve(Protocol):
    """The derivative of a slab's equations at their solution, with its solver. It is collective."""

    @property
    def linearisation(self) -> Linearisation:
        """The derivative, at the solution or at the Newton iterate before it."""

    def solve(self, right: SlabVector, fixed: Floats, tolerance: float) -> SlabVector:
        """Solve with the derivative.

        Args:
            right: This rank's share of the right-hand side, which may be overwritten.
            fixed: The values of the fixed facet unknowns, and zeros elsewhere.
            tolerance: The relative residual at which an outer iteration may stop.
        """

    def solve_transpose(self, right: SlabVector, tolerance: float) -> SlabVector:
        """Solve with the transpose of the derivative, for zeros at the fixed unknowns."""


class Converged(NamedTuple):
    """The solution of the equations of a slab.

    Attributes:
        iterate: The equations, evaluated at the solution.
        balance: The heat balance.
        report: The work that the solve has taken.
        warnings: A warning if round-off has spoilt the balance.
        linearised: The solver for the derivative. It serves until the next slab is solved.
    """

    iterate: Iterate
    balance: HeatBalance
    report: SolverReport
    warnings: AccuracyWarnings
    linearised: LinearisedSolve


class SolutionMethod(Protocol):
    """A way to solve the slabs of one problem. All methods are collective.

    Attributes:
        refactorisation_cost: What a change of the step costs, in slabs.
    """

    refactorisation_cost: float

    def solve(self, equations: SlabEquations) -> Converged:
        """Solve the equations of a slab, or raise a :class:`ConvergenceError`."""

    def linearise(self, solution: Iterate) -> LinearisedSolve:
        """Return the exact derivative at an earlier solution, with one Jacobian for each term."""

    def close(self) -> None:
        """Release the PETSc objects."""
