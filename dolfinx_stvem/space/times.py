"""The slab and the element that answer for a given time.

A time that misses a knot by round-off counts as that knot, and a knot belongs to the earlier slab.
A steady state is a slab of no length, and answers for all times.
"""

import numpy as np

from dolfinx_stvem.util.arrays import Floats, Ints

#: The start and the end of a slab.
Interval = tuple[float, float]


def time_slack(t0: float, t1: float) -> float:
    """Return how far round-off may move a time in a slab."""
    return 1e-8 * (t1 - t0) + 4 * float(np.spacing(max(abs(t0), abs(t1))))


def find_slab(knots: Floats, t: float) -> tuple[int, float]:
    """Return the slab that answers for a time, and the time without any excess over its end."""
    t = float(t)
    if knots[0] == knots[-1]:
        return 0, knots[0]
    if not knots[0] - time_slack(*knots[:2]) <= t <= knots[-1] + time_slack(*knots[-2:]):
        raise ValueError(f"t = {t} lies outside the computed times, [{knots[0]}, {knots[-1]}].")
    index = int(np.searchsorted(knots[1:-1], t))
    if index > 0 and t <= knots[index] + time_slack(*knots[index : index + 2]):
        index -= 1
    return index, min(t, knots[index + 1])


def find_substeps(substeps: Ints, interval: Interval, t: float) -> tuple[Ints, Floats]:
    """Return the substep of each cell at a time, and the fraction of it that has passed."""
    t0, t1 = interval
    if t0 == t1:
        return np.zeros_like(substeps), np.ones(len(substeps))
    begun = np.ceil((t - time_slack(t0, t1) - t0) / (t1 - t0) * substeps)
    steps = (begun - 1).clip(0, substeps - 1).astype(np.int64)
    return steps, np.minimum((t - t0) / (t1 - t0) * substeps - steps, 1)
