"""The range that the maximum principle allows, and the warning that a result has left it."""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.solution.extremes import largest
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import swing_hint
from dolfinx_stvem.terms.interface import Term
from dolfinx_stvem.util.arrays import Floats, lengths
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import first_row, reduce

#: A result is doubted if it leaves the range by more than this share of its width.
_SHARE = 0.1

#: The share for a result that swings.
_SHARE_OF_A_SWING = 0.01

#: A mean that leaves the range by less than this share of its width may owe that to a solver.
_SOLVER_ERROR = 1e-6

#: Temperatures that differ by less than this share of their size count as equal.
_ROUND_OFF = 1e-7

_SIGNS = np.array([-1, 1])


class _Overshoot(NamedTuple):
    """The worst value so far, by how much it passes which bound, and where and when."""

    excess: float
    value: float
    bound: float
    place: str


class MaximumPrinciple:
    """The range of the initial and the surrounding temperatures. All methods are collective.

    Heat that is put in lifts the upper bound, and heat that is taken out the lower one. The width
    then reaches to the result itself. A problem with point sources is not checked, since no
    refinement ends the ripples beside them.

    The polynomials of a coarse mesh stick out of the range wherever the temperature falls steeply
    to a bound, so much is allowed. But a result *swings* if the mean of a whole cell leaves the
    range. Little is then allowed if the width is that of a local peak, or if a scheme that is not
    made for it feeds the swings into the laws of a material.

    The pairs of numbers in this class are the negative of a minimum, and a maximum.

    Args:
        start: The state that the first solve has started from, whose round-off stays in the result.
    """

    def __init__(self, start: Snapshot) -> None:
        self._comm = start.space.mesh.comm
        self._start_size = start.magnitude()
        self._bounds = np.full(2, -np.inf)
        self._open = np.zeros(2, dtype=bool)
        self._reach = np.full(2, -np.inf)
        self._mean_reach = np.full(2, -np.inf)
        self._may_widen = False
        self._worst: _Overshoot | None = None
        self._warned = False

    def admit_temperatures(self, low: float, high: float) -> None:
        """Widen the range by the least and the largest initial temperature that a rank has."""
        self._bounds = np.maximum(self._bounds, reduce(self._comm, [-low, high], MPI.MAX))

    def admit_terms(self, terms: Iterable[Term]) -> None:
        """Widen the range by the data that some terms have had so far."""
        forcings = [term.forcing() for term in terms]
        pairs = np.array([(forcing.temperatures, forcing.powers) for forcing in forcings])
        temperatures, powers = reduce(self._comm, (_SIGNS * pairs).max(axis=0), MPI.MAX)
        self._bounds = np.maximum(self._bounds, temperatures)
        self._open |= powers > 0
        self._may_widen = any(forcing.changing for forcing in forcings) or bool(self._open.any())

    def check(self, state: Snapshot, when: str, last: bool) -> AccuracyWarnings:
        """Check a result. A warning comes once, as soon as the range can widen no more."""
        # In a steady problem, laws alone may fix the level, so that no temperature is given.
        if self._warned or self._open.all() or np.isinf(self._bounds).any():
            return {}
        means = np.outer(_SIGNS, state.field[:, 0])
        deviations = 2 * lengths(state.field[:, 1:])
        reaches = self._largest([*means, *(means + deviations)])
        self._mean_reach = np.maximum(self._mean_reach, reaches[:2])
        self._reach = np.maximum(self._reach, reaches[2:])
        allowed = self._allowed_excess(state)
        if allowed == np.inf:
            return {}
        for side in np.flatnonzero(~self._open).tolist():
            self._find_overshoot(
                state, when, side, max(allowed, self._worst.excess if self._worst else 0)
            )
        worst = self._worst
        if worst is None or worst.excess <= allowed or (self._may_widen and not last):
            return {}
        self._warned = True
        return {
            "overshoot": (
                f"The temperature reaches {worst.value:.4g} {worst.place}, although the maximum "
                f"principle keeps it {'below' if worst.value > worst.bound else 'above'} "
                f"{worst.bound:.4g}. The mesh or the step does not resolve a layer there. The "
                "remedy is refinement, as by solve_adaptive. To keep only the output in range, "
                "pass bounds=(low, high) to eval, to_function or the writer."
                + swing_hint(state.space)
            )
        }

    def _allowed_excess(self, state: Snapshot) -> float:
        """Return by how much a value may pass a bound, in view of the results so far."""
        ends = np.where(self._open, np.maximum(self._reach, self._bounds), self._bounds)
        round_off = _ROUND_OFF * max(np.abs(ends).max(), self._start_size)
        excess_of_means = (self._mean_reach - self._bounds)[~self._open].max()
        swings = excess_of_means > _SOLVER_ERROR * ends.sum()
        fragile = state.medium.materials is not None and not state.space.scheme.product
        if swings and (self._open.any() or fragile):
            return _SHARE_OF_A_SWING * ends.sum() + round_off
        if self._bounds.sum() <= round_off:
            return np.inf  # a single given temperature gives no scale
        return _SHARE * ends.sum() + round_off

    def _find_overshoot(self, state: Snapshot, when: str, side: int, allowed: float) -> None:
        """Note the worst value beyond a bound, if it passes that by more than is allowed."""
        sign = _SIGNS[side]
        bound = self._bounds[side]
        maxima = largest(state.space, sign * state.field, bound + allowed, exact=False)
        (peak,) = self._largest([maxima])
        if peak > bound + allowed:
            place = first_row(self._comm, state.space.mesh.cells.centroids[maxima == peak])
            where = f"in the cell at {coordinates(place)}{when}"
            self._worst = _Overshoot(peak - bound, sign * peak, sign * bound + 0, where)

    def _largest(self, columns: Iterable[Floats]) -> Floats:
        """Return the maximum of each of some arrays over all ranks."""
        return reduce(self._comm, [column.max(initial=-np.inf) for column in columns], MPI.MAX)


def field_range(state: Snapshot) -> tuple[float, float]:
    """Estimate this rank's least and largest temperature in a state. This is collective."""
    means = [(sign * state.field[:, 0]).max(initial=-np.inf) for sign in _SIGNS]
    thresholds = reduce(state.space.mesh.comm, means, MPI.MAX)
    below, above = (
        largest(state.space, sign * state.field, threshold, exact=False).max(initial=-np.inf)
        for sign, threshold in zip(_SIGNS, thresholds, strict=True)
    )
    return -float(below), float(above)
