"""The solution on all slabs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.mesh.selection import Where
from dolfinx_stvem.solution.outputs import Outputs
from dolfinx_stvem.solution.slab import Slab, time_slack
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of


class Round(NamedTuple):
    """One solve of the adaptive loop.

    Attributes:
        num_dofs: All moments of all slabs.
        estimate: The total of the error indicators.
    """

    num_dofs: int
    estimate: float


class Solution(Outputs):
    """All slabs of a run, as :func:`solve` and :func:`solve_adaptive` return them."""

    def __init__(
        self, slabs: Iterable[Slab], history: Sequence[Round] = (), stopped_by: str | None = None
    ) -> None:
        self._slabs = tuple(slabs)
        self._history = tuple(history)
        self._stopped_by = stopped_by
        self._times = np.array([self._slabs[0].t0, *(slab.t1 for slab in self._slabs)])

    @property
    def times(self) -> Floats:
        """The knots."""
        return self._times.copy()

    @property
    def slabs(self) -> tuple[Slab, ...]:
        """The slabs, in the order of time."""
        return self._slabs

    @property
    def num_dofs(self) -> int:
        """All moments of all slabs."""
        return sum(slab.num_dofs for slab in self._slabs)

    @property
    def history(self) -> tuple[Round, ...]:
        """From :func:`solve_adaptive`: ``num_dofs`` and ``estimate`` of each solve."""
        return self._history

    @property
    def stopped_by(self) -> str | None:
        """From :func:`solve_adaptive`: ``"tolerance"``, ``"max_dofs"`` or ``"limit"``."""
        return self._stopped_by

    def heat_flow(self, where: Where = None) -> Floats:
        """The heat that entered during each slab; see :meth:`Slab.heat_flow`."""
        return np.array([slab.heat_flow(where) for slab in self._slabs])

    def __repr__(self) -> str:
        reason = f", stopped by {self._stopped_by}" if self._stopped_by else ""
        return (
            f"Solution({len(self._slabs)} slabs from {self._times[0]:g} to {self._times[-1]:g}, "
            f"{self.num_dofs} unknowns{reason})"
        )

    def _at(self, t: float) -> Snapshot:
        first = self._slabs[0]
        last = self._slabs[-1]
        if (
            not first.t0 - time_slack(*first._interval)
            <= t
            <= last.t1 + time_slack(*last._interval)
        ):
            raise ValueError(f"t = {t} lies outside the solution, [{first.t0!r}, {last.t1!r}].")
        return self._slabs[int(np.searchsorted(self._times[1:-1], t))]._at(t)


def slabs_of(solution: Solution | Slab | Iterable[Slab]) -> Iterator[Slab]:
    """The slabs of a solution, a single slab, or what :func:`march` yields."""
    slabs = solution.slabs if isinstance(solution, Solution) else solution
    slab = None
    for slab in slabs if isinstance(slabs, Iterable) else [slabs]:
        instance_of("solution", slab, Slab, "Pass the result of solve or of march.")
        yield slab
    if slab is None:
        raise ValueError("solution has no slabs. An iterator from march can be used only once.")
