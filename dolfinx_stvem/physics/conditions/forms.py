"""The forms that a power and a coefficient on facets may have."""

from typing import Any

import numpy as np
from ufl.classes import Expr

from dolfinx_stvem.physics.data import Datum, Kind, takes
from dolfinx_stvem.util.arrays import Floats

#: The hint for a power of the wrong form.
_POWER = "With total=True, a callable of one argument gets the time, and returns one number."


def _takes_one_argument(value: Any) -> bool:
    """Tell whether a value is a user's function that can be called with a single argument."""
    return callable(value) and not isinstance(value, Expr) and takes(value, "x")


def as_power(value: Any) -> Any:
    """Turn a callable of the time into one of the points and the time, and keep anything else."""
    if not _takes_one_argument(value):
        return value

    def at_all_points(_: Floats, t: float) -> Any:
        try:
            power = np.asarray(value(t))
        except Exception as error:
            error.add_note(_POWER)
            raise
        if power.size != 1:
            raise TypeError(f"NeumannBC inflow has returned {power.size} numbers. {_POWER}")
        return power.item()

    return at_all_points


def as_coefficient(name: str, value: Any, kind: Kind, hint: str) -> Datum:
    """Make a coefficient on facets. A callable gets the time only if it cannot do without."""
    hint = f"A callable takes x, or x and t. {hint}"
    return Datum(name, value, timed=not _takes_one_argument(value), kind=kind, hint=hint)
