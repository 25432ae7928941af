"""The knots in time."""

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.space.times import as_times
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import whole_number
from dolfinx_stvem.util.parallel import Comm, check_same, collective


def graded_times(start: float, end: float, num_slabs: int, *, ratio: float = 0.5) -> Floats:
    """Make knots that crowd towards the start, for singular sources and incompatible data.

    Args:
        start: The first knot.
        end: The last knot.
        num_slabs: The number of slabs.
        ratio: Each inner knot is this much nearer to the start than the next, between 0 and 1.

    Returns:
        The ``num_slabs + 1`` knots.
    """
    whole_number("num_slabs", num_slabs, 1)
    if not 0 < ratio < 1:
        raise ValueError(f"ratio must lie between 0 and 1, not {ratio}.")
    start, end = as_times("start and end", [start, end])
    inner = start + (end - start) * ratio ** np.arange(num_slabs - 1, 0, -1.0)
    return checked_times(np.concatenate([[start], inner, [end]]))


def agreed_times(comm: Comm, times: npt.ArrayLike) -> Floats:
    """Check a user's knots on all ranks, and refuse knots that differ among the ranks."""
    with collective(comm):
        knots = checked_times(times)
    check_same(comm, "The list of times", hash(tuple(knots)))
    return knots


def checked_times(times: npt.ArrayLike) -> Floats:
    """Return the knots as a new array, or raise an error if they do not increase."""
    knots = as_times("times", times)
    if knots.ndim != 1 or len(knots) < 2 or not np.isfinite(knots).all():
        raise ValueError(
            "times must be a list of at least two finite knots, such as np.linspace(0, 1, 21)."
        )
    wrong = np.flatnonzero(np.diff(knots) <= 16 * np.spacing(np.abs(knots[1:])))
    if len(wrong):
        i = wrong[0]
        raise ValueError(
            f"times must increase by more than round-off, but times[{i}] = {knots[i]} and "
            f"times[{i + 1}] = {knots[i + 1]}. Sort them and remove repeated knots."
        )
    return knots
