"""The range that the maximum principle allows, and the warning that a result has left it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.solution.extremes import largest, peak_factor
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import swing_hint
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.terms.interface import Term
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import first_row, reduce, reduce_numbers

#: A result is doubted if it leaves the range by more than this share of its width.
_SHARE = 0.1

#: The share for a result that swings.
_SHARE_OF_A_SWING = 0.01

#: A mean that leaves the range by less than this share of its width may owe that to a solver.
_SOLVER_ERROR = 1e-6

#: Temperatures that differ by less than this share of their size count as equal.
_ROUND_OFF = 1e-7

_SIGNS = -1, 1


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
        self._bounds = [-math.inf] * 2
        self._open = [False] * 2
        self._reach = [-math.inf] * 2
        self._mean_reach = [-math.inf] * 2
        self._may_widen = False
        #: The last terms, and those among them whose data may differ on later slabs.
        self._terms: Sequence[Term] = ()
        self._changing: list[Term] = []
        self._worst: _Overshoot | None = None
        self._warned = False
        self._enter(start.space)

    def admit_temperatures(self, low: float, high: float) -> None:
        """Widen the range by the least and the largest initial temperature that a rank has."""
        self._bounds = _larger(self._bounds, reduce_numbers(self._comm, [-low, high], MPI.MAX))

    def admit_terms(self, terms: Sequence[Term]) -> None:
        """Widen the range by the data that some terms have had so far."""
        asked = self._changing if terms is self._terms else terms
        if not asked:
            return
        self._terms, self._changing = terms, []
        columns = [-math.inf] * 4
        for term in asked:
            (low, high), (taken, given), changing = term.forcing()
            columns = _larger(columns, (-low, high, -taken, given))
            if changing:
                self._changing.append(term)
        below, above, cooling, heating = reduce_numbers(self._comm, columns, MPI.MAX)
        self._bounds = _larger(self._bounds, (below, above))
        self._open = [self._open[0] or cooling > 0, self._open[1] or heating > 0]
        self._may_widen = bool(self._changing) or any(self._open)

    def check(self, state: Snapshot, t: float | None, last: bool) -> AccuracyWarnings:
        """Check a result at a time, if it has one. A warning comes once the range cannot widen."""
        # In a steady problem, laws alone may fix the level, so that no temperature is given.
        if self._warned or all(self._open) or any(map(math.isinf, self._bounds)):
            return {}
        if state.space is not self._space:
            self._enter(state.space)
        deviations = np.sqrt(np.square(state.field).dot(self._varying))
        of_cells = self._combinations.dot((state.field[:, 0], deviations))
        reaches = reduce(self._comm, of_cells.max(axis=1, initial=-np.inf), MPI.MAX).tolist()
        self._mean_reach = _larger(self._mean_reach, reaches[:2])
        self._reach = _larger(self._reach, reaches[2:4])
        if self._worst is None and _larger(self._bounds, reaches[4:]) == self._bounds:
            return {}
        allowed = self._allowed_excess(state)
        if allowed == math.inf:
            return {}
        for side, at_most in enumerate(reaches[4:]):
            excess = max(allowed, self._worst.excess) if self._worst else allowed
            if not self._open[side] and at_most > self._bounds[side] + excess:
                self._find_overshoot(state, t, side, excess)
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

    def _enter(self, space: Discretisation) -> None:
        """Prepare three pairs for each cell: its mean, a typical extreme, and a strict bound."""
        self._space = space
        #: It is 1 for the modes that make up the standard deviation.
        self._varying = np.minimum(np.arange(space.basis.size), 1.0)
        #: The factors of the mean and of the standard deviation in each of the six numbers.
        self._combinations = np.array([(s, k) for k in (0, 2, peak_factor(space)) for s in _SIGNS])

    def _allowed_excess(self, state: Snapshot) -> float:
        """Return by how much a value may pass a bound, in view of the results so far."""
        ends, excess_of_means = self._bounds.copy(), -math.inf
        for side, bound in enumerate(self._bounds):
            if self._open[side]:
                ends[side] = max(self._reach[side], bound)
            else:
                excess_of_means = max(excess_of_means, self._mean_reach[side] - bound)
        width = sum(ends)
        round_off = _ROUND_OFF * max(abs(ends[0]), abs(ends[1]), self._start_size)
        swings = excess_of_means > _SOLVER_ERROR * width
        fragile = state.medium.materials is not None and not state.space.scheme.product
        if swings and (any(self._open) or fragile):
            return _SHARE_OF_A_SWING * width + round_off
        if sum(self._bounds) <= round_off:
            return math.inf  # a single given temperature gives no scale
        return _SHARE * width + round_off

    def _find_overshoot(self, state: Snapshot, t: float | None, side: int, allowed: float) -> None:
        """Note the worst value beyond a bound, if it passes that by more than is allowed."""
        sign = _SIGNS[side]
        bound = self._bounds[side]
        maxima = largest(state.space, sign * state.field, bound + allowed, exact=False)
        peak = float(reduce(self._comm, maxima.max(initial=-np.inf), MPI.MAX))
        if peak > bound + allowed:
            place = first_row(self._comm, state.space.mesh.cells.centroids[maxima == peak])
            when = "" if t is None else f" and t = {t:g}"
            where = f"in the cell at {coordinates(place)}{when}"
            self._worst = _Overshoot(peak - bound, sign * peak, sign * bound + 0, where)


def _larger(first: Sequence[float], second: Sequence[float]) -> list[float]:
    return list(map(max, first, second))


def field_range(state: Snapshot) -> tuple[float, float]:
    """Estimate this rank's least and largest temperature in a state. This is collective."""
    means = [(sign * state.field[:, 0]).max(initial=-np.inf) for sign in _SIGNS]
    thresholds = reduce(state.space.mesh.comm, means, MPI.MAX)
    below, above = (
        largest(state.space, sign * state.field, threshold, exact=False).max(initial=-np.inf)
        for sign, threshold in zip(_SIGNS, thresholds, strict=True)
    )
    return -float(below), float(above)
