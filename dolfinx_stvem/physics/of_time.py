"""Data that are a table in time, times a profile in space."""

from collections.abc import Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.physics.time_table import TimeTable, round_off
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import one_of
from dolfinx_stvem.util.facade import Facade

_KINDS = "linear", "step"

_DATES = date, time, timedelta, np.datetime64, np.timedelta64

_AS_SECONDS = (
    'Make seconds of dates as (dates - dates.min()) / np.timedelta64(1, "s"), and of durations as '
    'durations / np.timedelta64(1, "s").'
)


class Tabulated(NamedTuple):
    """The arguments of :func:`of_time`: the checked table, and the profile as the user gave it."""

    table: TimeTable
    profile: Any


class OfTime(Facade[Tabulated]):
    """The result of :func:`of_time`."""

    def __repr__(self) -> str:
        table = self._record.table
        period = "" if table.period is None else f", period={table.period:g}"
        first, last = table.times[[0, -1]]
        return f"of_time(<{len(table.times)} rows from t = {first:g} to {last:g}>{period})"


def of_time(
    times: npt.ArrayLike,
    values: npt.ArrayLike,
    *,
    kind: str = "linear",
    period: float | None = None,
    profile: Any = 1.0,
) -> OfTime:
    """Let a datum follow a table in time.

    The result serves wherever a datum may depend on time. The table is integrated exactly over
    any slab, and with a ``tolerance`` the slabs end at those of its edges that matter.

    Args:
        times: The increasing times of the rows: a sequence, an array or a column of pandas.
        values: The value at each time. For the position of a point source, each is a row of
            coordinates.
        kind: ``"linear"`` interpolates between the rows, and ``"step"`` holds each value until the
            next time.
        period: The time after which the table repeats, counted from its first row. The last row
            then leads to the first one of the next period. Without a period, the table is constant
            beyond its ends.
        profile: What the table multiplies: a number, a callable of ``x``, a DOLFINx ``Function``
            or ``Constant``, or the result of :func:`from_ufl`. For a source, it may be a dict of
            these by cell tag.

    Returns:
        A datum, which holds copies of the columns.

    Example:
        >>> pulses = stvem.of_time([0, 0.01], [2e5, 0.0], kind="step", period=1.0)
        >>> air = stvem.of_time([0, 3600, 7200], [12.0, 15.5, 14.0])
        >>> bcs = [stvem.NeumannBC(pulses, "chip"), stvem.RobinBC(25.0, air, "fins")]
    """
    one_of("kind", kind, _KINDS)
    times, values = _column("times", times), _column("values", values)
    if times.shape[1] > 1:
        raise ValueError(f"of_time needs one column of times, not {times.shape[1]} columns.")
    times = times[:, 0]
    if len(times) != len(values):
        raise ValueError(
            f"of_time has {len(times)} times and {len(values)} values, so row "
            f"{min(len(times), len(values))} is incomplete. Give one value for each time."
        )
    _check_order(times)
    profiles = profile.values() if isinstance(profile, Mapping) else [profile]
    if any(isinstance(item, OfTime) for item in profiles):
        raise TypeError("The profile of of_time is a datum in space, and cannot be another table.")
    table = TimeTable(times, values, kind == "linear", _checked_period(period, times))
    return OfTime(Tabulated(table, profile))


def _column(name: str, given: Any) -> Floats:
    """Copy a user's column to finite numbers of the shape ``(rows, components)``."""
    try:
        column = np.asarray(given)
    except ValueError:
        sizes = np.array([np.size(row) for row in given])
        raise ValueError(
            f"The {name} of of_time must have as many numbers in each row, but row "
            f"{np.argmax(sizes != sizes[0])} differs from row 0."
        ) from None
    if column.ndim not in (1, 2):
        raise TypeError(
            f"The {name} of of_time must be a sequence with one entry for each row, not "
            f"{given!r:.80}."
        )
    if column.size == 0:
        raise ValueError(f"The {name} of of_time are empty. A table needs at least one row.")
    if column.dtype == object and column.ndim == 1 and np.ndim(column[0]):  # a column of rows
        return _column(name, column.tolist())
    if column.dtype.kind in "USc":  # one such entry has converted all others
        column = np.asarray(given, dtype=object)
    column = column.reshape(len(column), -1)
    if column.dtype.kind not in "biuf":
        _check_types(name, column)
    column = column.astype(float)
    if np.ma.is_masked(given):
        column[np.ma.getmaskarray(given).reshape(column.shape)] = np.nan
    if not (finite := np.isfinite(column)).all():
        row, component = np.argwhere(~finite)[0]
        raise ValueError(
            f"The {name} of of_time must be finite, but row {row} has {column[row, component]}. "
            "Drop or fill the rows with gaps."
        )
    return column


def _check_types(name: str, column: npt.NDArray[Any]) -> None:
    """Refuse the first entry of a column that is no real number."""
    wrong = {kind for kind in set(map(type, column.flat)) if not _is_number(kind)}
    if not wrong:
        return
    index, entry = next(pair for pair in enumerate(column.flat) if type(pair[1]) in wrong)
    advice = "Drop or fill the rows with gaps, and convert text to numbers."
    raise TypeError(
        f"The {name} of of_time must be real numbers, but row {index // column.shape[1]} has "
        f"{entry!r:.60}. {_AS_SECONDS if isinstance(entry, _DATES) else advice}"
    )


def _is_number(kind: type) -> bool:
    return issubclass(kind, Real | Decimal | np.bool_) and not issubclass(kind, _DATES)


def _check_order(times: Floats) -> None:
    """Refuse times that do not increase."""
    wrong = np.flatnonzero(np.diff(times) <= 0)
    if len(wrong) == 0:
        return
    row = wrong[0] + 1
    advice = "Sort the rows by their times."
    if times[row] == times[row - 1]:
        advice = 'Drop one of the two rows. For jumps, use kind="step", or a short ramp.'
    raise ValueError(
        f"The times of of_time must increase, but row {row} has {times[row]:.15g} after "
        f"{times[row - 1]:.15g}. {advice}"
    )


def _checked_period(period: Any, times: Floats) -> float | None:
    """Return a user's period as a number, and refuse one that does not hold all rows."""
    if period is None:
        return None
    period = period[()] if isinstance(period, np.ndarray) else period
    if not _is_number(type(period)) or isinstance(period, bool | np.bool_):
        advice = f" {_AS_SECONDS}" if isinstance(period, _DATES) else ""
        raise TypeError(f"The period of of_time must be a number, not {period!r:.60}.{advice}")
    length = float(period)
    slack = round_off(times[0], times[-1])
    if not slack < length < np.inf:
        raise ValueError(
            f"The period of of_time must be positive and finite, not {length:g}. Leave it out for "
            "a table that does not repeat."
        )
    beyond = np.flatnonzero(times - times[0] > length + slack)
    if len(beyond):
        raise ValueError(
            f"The table of of_time is longer than its period {length:.15g}: row {beyond[0]} has "
            f"the time {times[beyond[0]]:.15g}, and row 0 has {times[0]:.15g}. Give the rows of "
            "one period."
        )
    return length
