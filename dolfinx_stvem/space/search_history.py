"""What the search for pulses and spots remembers over a run.

A feature that is finer than the gaps between the samples has been found by chance, so there may be
more of its kind. Later slabs are then sampled more densely, and the user is warned if any accepted
slab has been sampled too coarsely. The history outlasts rejected slabs, changes of the space, and
restarts, and is the same on all ranks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from dolfinx_stvem.util.checks import AccuracyWarnings

#: For each datum, in time and in space: its finest feature, and the widest gap on accepted slabs.
SearchState = Mapping[str, Sequence[float]]

_WARNINGS = {
    "time": (
        "{name} has a pulse that is shorter than the gaps of up to {gap:.2g} between the times at "
        "which it has been sampled. Other such pulses may have been missed, and their heat lost. "
        "Give the datum as a table with of_time, whose pulses need no search. For a law of the "
        "temperature, put times at the start and the end of each pulse."
    ),
    "space": (
        "{name} has a spot that is narrower than the gaps between the points at which it has been "
        "sampled. Other such spots may have been missed, and their heat lost. Refine the mesh at "
        "the spots, or give each as a PointSource, whose power may be a table from of_time."
    ),
}


class Named(Protocol):
    """A datum, or the power or the position of a point source."""

    name: str


@dataclass
class SearchRecord:
    """The search of one datum, in time or in space.

    A width in space is a share of the piece of the mesh that it lies in.

    Attributes:
        finest: The width of the narrowest pulse or spot that has been found, on any attempt.
        accepted_gap: The widest gap between the samples on the accepted slabs.
        gap: The same on the slab that is being tried.
    """

    finest: float = math.inf
    accepted_gap: float = 0.0
    gap: float = 0.0

    def add(self, finest: float, gap: float) -> None:
        """Record the narrowest feature on a step, and the widest gap between its samples."""
        self.finest = min(self.finest, finest)
        self.gap = max(self.gap, gap)

    def accept(self, name: str, axis: str) -> AccuracyWarnings:
        """Accept the slab that has been tried, and warn if features may have been missed."""
        self.accepted_gap = max(self.accepted_gap, self.gap)
        if self.finest >= self.accepted_gap:
            return {}
        message = _WARNINGS[axis].format(name=name, gap=self.accepted_gap)
        return {f"{name} missed in {axis}": message}


class SearchHistory:
    """The records of all data of a run.

    Args:
        state: The :attr:`state` of the run that is continued.

    Attributes:
        recent: The latest samples of each sampler, for pulses that reach from step to step.
        started: Whether a slab has been accepted since the start or the restart.
    """

    def __init__(self, state: SearchState | None = None) -> None:
        self._records = {key: SearchRecord(*row) for key, row in (state or {}).items()}
        self._searched: dict[str, list[Named]] = {}
        self.recent: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self.started = False

    @property
    def state(self) -> SearchState | None:
        """All that a restart needs, or None if no datum has been searched."""
        return {
            key: [float(r.finest), float(r.accepted_gap)] for key, r in self._records.items()
        } or None

    def record(self, datum: Named, axis: str) -> SearchRecord:
        """Return the record of a datum in ``"time"`` or in ``"space"``.

        Data of the same name are told apart by the order in which a slab searches them.
        """
        namesakes = self._searched.setdefault(datum.name, [])
        if datum not in namesakes:
            namesakes.append(datum)
        key = f"{axis} {namesakes.index(datum)} {datum.name}"
        return self._records.setdefault(key, SearchRecord())

    def begin_slab(self) -> None:
        """Start an attempt at a slab."""
        self._searched.clear()
        for record in self._records.values():
            record.gap = 0.0

    def accept_slab(self, t: float) -> AccuracyWarnings:
        """Accept the last attempt, which ends at ``t``, and warn of features that may be lost."""
        self.started = True
        warnings: dict[str, str] = {}
        for key, record in self._records.items():
            axis, _, name = key.split(" ", 2)
            of_datum = record.accept(name, axis)
            warnings |= {
                key: f"{text} This concerns times up to {t:g}." for key, text in of_datum.items()
            }
        return warnings
