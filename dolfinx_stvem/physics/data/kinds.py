"""The values that a datum may take, and the objects that cannot be a datum."""

import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
from ufl.classes import Expr

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.quadrature import signed_measure
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade, Record

#: The advice for a conductivity or a capacity that shall depend on time.
TO_CHANGE_IN_TIME = (
    "Give a law of_temperature(lambda u, x, t: ...), or a dolfinx.fem.Constant or Function that "
    "you change between the slabs of march."
)


class Kind(Enum):
    """The values that a datum may take."""

    SCALAR = "a real number"
    VECTOR = "a vector"
    NON_NEGATIVE = "zero or positive"
    FRACTION = "between 0 and 1"
    POSITIVE = "positive"
    DEFINITE = "positive, or a symmetric positive definite matrix"


class Computed(Facade[Record]):
    """The base class of results that can serve as the initial temperature of a problem."""


class Stored:
    """The base class of a checkpoint, which serves neither as a datum nor as an initial one."""


class OfTemperature(Facade[Callable[..., Any]]):
    """The result of :func:`of_temperature`. Its record is the user's function, or a table."""

    def __repr__(self) -> str:
        return f"of_temperature({self._record!r})"


def refuse_other_objects(name: str, value: Any) -> None:
    """Refuse an expression, a result or a law in the place of a datum, and say what serves."""
    if isinstance(value, Expr):
        raise TypeError(f"{name} is a UFL expression: wrap it in from_ufl(expression, time=t).")
    if isinstance(value, Computed):
        raise TypeError(
            f"{name} cannot be a {type(value).__name__}: pass the result of its to_function."
        )
    if isinstance(value, Stored):
        raise TypeError(
            f"{name} cannot be a {type(value).__name__}. To continue its run, pass it to solve or "
            "march as start=."
        )
    if isinstance(value, OfTemperature):
        raise TypeError(
            f"{name} cannot depend on the temperature. Laws serve for the conductivity, the "
            "capacity, sources, inflows, film coefficients and emissivities."
        )


def admissible(values: Floats, kind: Kind) -> Any:
    """Test the sign at each point, and for a matrix its symmetry and its leading minors."""
    if kind is Kind.SCALAR:
        return True
    if kind is Kind.FRACTION:
        return (values[0] >= 0) & (values[0] <= 1)
    valid = values[0] >= 0 if kind is Kind.NON_NEGATIVE else values[0] > 0
    dim = round(len(values) ** 0.5)
    if dim > 1:
        matrices = (values / np.where(valid, np.abs(values).max(axis=0), 1)).T.reshape(-1, dim, dim)
        valid &= np.abs(matrices - transposed(matrices)).max(axis=(1, 2)) < 1e-12
        for size in range(2, dim + 1):
            valid &= signed_measure(matrices[:, :size, :size]) > 0
    return valid


def takes(function: Any, *arguments: str) -> bool:
    """Tell whether a function may be called with as many arguments as are given."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a built-in function that does not tell
        pass
    return True
