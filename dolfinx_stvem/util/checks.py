"""Checks of simple arguments, the limits that they enforce, and warnings."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import Any, NoReturn, TypeAlias

#: What users may pass as the path of a file.
FilePath: TypeAlias = str | PathLike[str]

#: The highest degree in one, two and three dimensions.
MAX_DEGREE = {1: 20, 2: 12, 3: 8}
MAX_TIME_DEGREE = 8
MAX_SUBSTEPS = 64
MAX_QUADRATURE_DEGREE = 60

#: The modules that stand between a user's line and a warning.
_INTERNAL_MODULES = "dolfinx_stvem.", "contextlib"

#: For each error that NumPy raises if a callable treats an array as one number, a hint.
_VECTORISATION_HINTS = {
    "truth value of an array": "Write np.where(condition, a, b) for if and else, & and | for and "
    "and or, and np.minimum and np.maximum for min and max.",
    "can be converted to Python scalars": "Use NumPy's functions, such as np.exp for math.exp.",
}


def whole_number(
    name: str, value: Any, low: int, high: int | None = None, wrong_type: type = TypeError
) -> None:
    """Refuse a value out of range with a ValueError, and one that is no int with ``wrong_type``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(f"{name} must be an integer, not {value!r}.")
    if not low <= int(value) <= (high or math.inf):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}.")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value``, or raise an error that lists the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_interval(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    """Check a user's lowest and highest value, and replace None by infinity."""
    try:
        low, high = pair
        interval = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), not {pair!r}.") from None
    if not interval[0] <= interval[1]:
        raise ValueError(f"{name} must be a pair with low <= high, not {pair!r}.")
    return interval


def as_tuple(items: Any) -> tuple[Any, ...]:
    """Return a user's list, or a single item, as a tuple."""
    return tuple(items) if isinstance(items, Iterable) else (items,)


def instance_of(name: str, value: object, kind: type, hint: str = "") -> None:
    """Raise a TypeError unless ``value`` is of the given kind."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}. {hint}".strip()
        )


def reraise_user_error(
    name: str, error: Exception, gets: str = "all points at once, as x of the shape (3, n)"
) -> NoReturn:
    """Re-raise the error of a user's callable with its name, and a hint if it is not vectorised."""
    hints = [hint for symptom, hint in _VECTORISATION_HINTS.items() if symptom in str(error)]
    if hints and type(error) in (TypeError, ValueError):
        raise type(error)(f"{name} gets {gets}. {hints[0]} ({error})") from error
    error.add_note(f"(raised by {name})")
    raise error


def coordinates(point: Iterable[float]) -> str:
    """Format the coordinates of a point for a message."""
    return f"({', '.join(f'{x:.4g}' for x in point)})"


class AccuracyWarning(UserWarning):
    """A result may be wrong by more than the mesh and the steps would suggest."""


#: The message of each reason to distrust a result, by a key for that reason.
AccuracyWarnings: TypeAlias = Mapping[str, str]


def warn_once(messages: AccuracyWarnings, issued: set[str]) -> None:
    """Issue each accuracy warning whose key is not yet in ``issued``, and add its key there."""
    for key, message in messages.items():
        if key not in issued:
            issued.add(key)
            warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line, however deep in the package it arises."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_INTERNAL_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
