"""The number of cells that a user wants in a polytope, which may depend on the position."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from ufl.core.expr import Expr

from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import coordinates, reraise_user_error
from dolfinx_stvem.util.parallel import Comm, collective

#: A number, or a function of points ``(3, n)``.
Size: TypeAlias = float | Callable[[Floats], npt.ArrayLike]

_NAME = "cells_per_polytope"


def sizes_at(comm: Comm, size: Size, x: Floats) -> Floats | float:
    """Check a user's size, and evaluate a function at points ``(3, n)``. This is collective.

    A rank without points borrows one, so that the function may use collective methods.
    """
    count = x.shape[1]
    borrowed = np.hstack(comm.allgather(x[:, :1]))[:, :1]
    with collective(comm):
        if isinstance(size, Expr) or not (callable(size) or _is_number(size)):
            raise TypeError(
                f"{_NAME} must be a number, or a Python function of the points x of the shape "
                f"(3, n), such as lambda x: 4 + 100 * x[0]. It is of type {type(size).__name__}."
            )
        if callable(size):
            return np.maximum(_evaluate(size, x if count else borrowed), 1)[:count]
        if not size >= 1:
            raise ValueError(f"{_NAME} must be at least 1, not {size}.")
        return float(size)


def recorded(size: Size) -> float:
    """Return the number that stands for a size in a checkpoint."""
    return math.inf if callable(size) else float(size)


def _is_number(value: Any) -> bool:
    """Tell whether a value is one real number, perhaps as an array without axes."""
    return isinstance(value[()] if isinstance(value, np.ndarray) else value, Real)


def _evaluate(function: Callable[[Floats], npt.ArrayLike], x: Floats) -> Floats:
    """Call a user's function, which may return one number for all points, and check the result."""
    count = x.shape[1]
    try:
        answer = function(x.copy())
    except Exception as error:
        reraise_user_error(_NAME, error)
    values = np.asarray(answer)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{_NAME} must return real numbers, not {answer!r:.60}.")
    if values.shape not in ((), (1,), (count,), (1, count)):
        raise ValueError(
            f"{_NAME} must return one number for each point, but has returned the shape "
            f"{values.shape} for x of the shape {x.shape}. For a distance, use "
            "np.linalg.norm(..., axis=0)."
        )
    values = np.broadcast_to(values.ravel(), count).astype(float)
    if not (values >= 0).all():
        wrong = np.argmin(values >= 0)
        raise ValueError(
            f"{_NAME} is {values[wrong]:.4g} at {coordinates(x[:, wrong])}. It must be a number "
            "that is not negative: return 1 where the cells shall stay single."
        )
    return values
