"""The checks of a table in time against the input that it is given for."""

from collections.abc import Mapping

import numpy as np

from dolfinx_stvem.physics.data.kinds import TO_CHANGE_IN_TIME, Kind
from dolfinx_stvem.physics.of_time import OfTime
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap


def check_table(name: str, value: OfTime, timed: bool, kind: Kind) -> None:
    """Refuse a table in time that does not suit an input."""
    table, given = unwrap(value)
    if not timed:
        initial = "Give the temperature at the first time: a number, a callable of x or a Function."
        advice = initial if kind is Kind.SCALAR else TO_CHANGE_IN_TIME
        raise TypeError(f"{name} cannot be a table in time. {advice}")
    if table.values.shape[1] > 1:
        raise ValueError(
            f"{name} needs one value for each time, but its table has {table.values.shape[1]} "
            "columns. Rows of coordinates serve as the position of a PointSource."
        )
    if isinstance(given, Mapping):
        raise TypeError(
            f"The profile of {name} cannot be a dict. Give each tag a table of its own, in a "
            "condition of its own or in a dict of sources."
        )
    if kind not in (Kind.SCALAR, Kind.VECTOR) and table.range[0] < 0:
        raise ValueError(
            f"{name} must be {kind.value}, but row {table.values.argmin()} of its table has "
            f"{table.range[0]:g}."
        )


def checked_shares(name: str, table: TimeTable, profile: Floats) -> Floats:
    """Return the values of a profile, unless a table makes any of them larger than 1."""
    largest = table.range[1] * np.fmax.reduce(profile, axis=None, initial=0)
    if largest > 1:
        raise ValueError(
            f"{name} must be {Kind.FRACTION.value}, but is {largest:g} in row "
            f"{table.values.argmax()} of its table."
        )
    return profile
