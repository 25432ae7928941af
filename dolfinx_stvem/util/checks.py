"""Checks of simple arguments, and the limits that they enforce."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral

#: Highest degree in one, two and three dimensions.
MAX_DEGREE = {1: 20, 2: 12, 3: 8}
MAX_SUBSTEPS = 64
MAX_QUADRATURE_DEGREE = 60


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """``value`` as an int, or an error that says which ones are allowed."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < low or (high is not None and int(value) > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """``value``, or an error that lists the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def instance_of(name: str, value: object, kind: type, cure: str = "") -> None:
    """Raise a TypeError unless ``value`` is of the given kind."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}. {cure}".strip()
        )


class ReadOnly:
    """Refuses assignments to public attributes, so that a misspelt one is not ignored."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"Cannot set {name!r}: a {type(self).__name__} is read-only. Make a new one."
            )
        super().__setattr__(name, value)
