"""Results for the slabs to come, which cost far less if they are computed together."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from dolfinx_stvem.space.times import Interval, Span
from dolfinx_stvem.util.arrays import Floats

_T = TypeVar("_T")

#: No more than so many slabs are computed together.
_MOST_SLABS = 1024


class Lookahead(Generic[_T]):
    """The results of a function of the slab, which must depend on nothing that can change.

    The number of slabs that are computed together doubles as long as the run keeps to its plan. So
    a run that stops early, or that an event cuts short, wastes less work than it has used.
    """

    def __init__(self) -> None:
        self._results: dict[Interval, _T] = {}
        self._end = np.nan

    def on(self, span: Span, compute: Callable[[Floats], Iterable[_T]]) -> _T:
        """Return the result on a slab.

        Args:
            span: The slab.
            compute: It takes some knots, and gives a result for each slab between them.
        """
        interval = span.t0, span.t1
        if interval in self._results:
            return self._results[interval]
        if span.later_knots is None:
            return next(iter(compute(np.array(interval))))
        count = min(2 * len(self._results), _MOST_SLABS) if span.t0 == self._end else 1
        knots = np.concatenate([interval, span.later_knots[: count - 1]])
        self._results = dict(zip(pairwise(knots.tolist()), compute(knots), strict=True))
        self._end = knots[-1]
        return self._results[interval]
