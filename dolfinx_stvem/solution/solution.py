"""The solution on all slabs, as users see it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias, cast

from ufl.classes import Expr

from dolfinx_stvem.mesh.select.selection import CellTags, Where
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.solution.outputs import Outputs
from dolfinx_stvem.solution.quantities.errors import known_error
from dolfinx_stvem.solution.result import HistoryEntry, SlabResult, SolutionData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.facade import unwrap


class Solution(Outputs[SolutionData]):
    """All slabs of a run of :func:`simulate`, :func:`solve` or :func:`solve_adaptive`."""

    def __init__(
        self,
        slabs: Iterable[Slab],
        history: Sequence[HistoryEntry] = (),
        stopped_by: str | None = None,
        errors: Mapping[Quantity, float] | None = None,
    ) -> None:
        self._slabs = tuple(slabs)
        self._history = tuple(history)
        self._stopped_by = stopped_by
        self._errors = dict(errors or {})
        super().__init__(SolutionData(map(unwrap, self._slabs)))

    @property
    def times(self) -> Floats:
        """The knots."""
        return self._record.times.copy()

    @property
    def slabs(self) -> tuple[Slab, ...]:
        """The slabs, in the order of time."""
        return self._slabs

    @property
    def num_dofs(self) -> int:
        """The number of moments of all slabs."""
        return sum(slab.num_dofs for slab in self._slabs)

    @property
    def history(self) -> tuple[HistoryEntry, ...]:
        """The ``num_dofs`` and the ``estimate`` of each iteration of a refinement.

        The estimate of :func:`simulate` is the largest ratio of an error to its accuracy.
        """
        return self._history

    @property
    def stopped_by(self) -> str | None:
        """Why a refinement ended. It is ``"tolerance"`` if the result is as accurate as asked.

        The other reasons are ``"max_dofs"``, ``"max_seconds"``, ``"memory"`` and ``"limit"``.
        """
        return self._stopped_by

    def error(self, quantity: Quantity) -> float:
        """Return the estimate of a quantity's largest error at the times of :func:`simulate`.

        Args:
            quantity: One of those whose accuracy :func:`simulate` has been asked for.

        Returns:
            The error of the mesh and of the steps together, in the unit of the quantity. It is
            infinite if the quantity has not been seen to converge.
        """
        return known_error(self._errors, quantity)

    def heat_flow(self, where: Where = None, into: CellTags = None) -> Floats:
        """Compute the heat that entered during each slab, as :meth:`Slab.heat_flow` does.

        Returns:
            One amount of heat for each slab.
        """
        return self._record.heat_flow(where, into)

    def __repr__(self) -> str:
        reason = f", stopped by {self._stopped_by}" if self._stopped_by else ""
        return (
            f"Solution({len(self._slabs)} slabs from {self.times[0]:g} to {self.times[-1]:g}, "
            f"{self.num_dofs} unknowns{reason})"
        )


#: What errors, indicators, files and pictures are made from.
Result: TypeAlias = Solution | Slab | SteadyState | Iterable[Slab]


def slabs_of(solution: Result) -> Iterator[SlabResult]:
    """Yield the records of a result's slabs. A steady state has one."""
    if isinstance(solution, SteadyState):
        yield unwrap(solution)
        return
    slabs = solution.slabs if isinstance(solution, Solution) else solution
    slab = None
    # A DOLFINx function counts as iterable, but cannot be iterated.
    several = isinstance(slabs, Iterable) and not isinstance(slabs, Expr)
    for slab in cast(Iterable[Slab], slabs if several else [slabs]):
        instance_of("solution", slab, Slab, "Pass the result of solve, march or solve_steady.")
        yield unwrap(slab)
    if slab is None:
        raise ValueError("solution has no slabs. An iterator from march can be used only once.")


def record_of(solution: Result) -> SolutionData:
    """Return all slabs of a result as one record. For a solution, this does not go through them."""
    return unwrap(solution) if isinstance(solution, Solution) else SolutionData(slabs_of(solution))
