"""Checks of simple arguments, and the limits that they enforce."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral
from os import PathLike
from typing import Any, TypeAlias

#: What users may pass as the path of a file.
FilePath: TypeAlias = str | PathLike[str]

#: The highest degree in one, two and three dimensions.
MAX_DEGREE = {1: 20, 2: 12, 3: 8}
MAX_TIME_DEGREE = 8
MAX_SUBSTEPS = 64
MAX_QUADRATURE_DEGREE = 60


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


def instance_of(name: str, value: object, kind: type, cure: str = "") -> None:
    """Raise a TypeError unless ``value`` is of the given kind."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, not {type(value).__name__}. {cure}".strip()
        )


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep in the package it arises."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dolfinx_stvem."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
