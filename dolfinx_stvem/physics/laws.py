"""Properties that depend on the temperature, and latent heat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.physics.data import Datum, Kind, OfTemperature, admissible, takes
from dolfinx_stvem.physics.matrices import as_array, as_matrices, matrix_components
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.checks import coordinates, reraise_user_error
from dolfinx_stvem.util.facade import unwrap

#: The hint for an input of the wrong form, where a law would serve.
AS_A_LAW = (
    "If it depends on the temperature, wrap it as of_temperature(function), or as "
    "of_temperature(temperatures, values) for a table."
)


class NoValue(ValueError):
    """A law has no allowed value at some temperature, though it may have one at others.

    If the user's function has raised an exception, that is the ``__cause__``.
    """


@dataclass(frozen=True)
class Table:
    """Increasing temperatures, and a number or a matrix for each."""

    temperatures: Floats
    values: Floats

    def __call__(self, u: Floats) -> Floats:
        """Interpolate the table linearly at ``u``. Beyond its ends it is constant."""
        if self.values.ndim == 1:
            return np.interp(u, self.temperatures, self.values)
        rows = np.moveaxis(self.values, 0, -1)
        return np.array([[np.interp(u, self.temperatures, entry) for entry in row] for row in rows])


def of_temperature(
    law: Callable[..., Any] | npt.ArrayLike, values: npt.ArrayLike | None = None
) -> OfTemperature:
    """Let a property depend on the temperature, by a function or by a table.

    The result serves as a conductivity, a capacity, a source, an inflow, a film coefficient or an
    emissivity, also within a dict. No derivative is needed.

    Args:
        law: A vectorised function ``law(u)`` or ``law(u, x, t)``, which returns one number for each
            temperature. A conductivity may also be a matrix of the shape ``(dim, dim, n)``, or
            nested lists of arrays and numbers. For a table, its increasing temperatures.
        values: The table's value at each temperature, which for a conductivity may be a matrix. A
            table is linear between its rows, and constant beyond them.

    Returns:
        A law, which :class:`HeatProblem` and the conditions take in the place of a number.

    Example:
        >>> table = stvem.of_temperature([20, 400, 800], [52.0, 43.0, 27.0])
        >>> formula = stvem.of_temperature(lambda u: 3.6e6 * (1 + 5e-4 * u))
        >>> problem = stvem.HeatProblem(conductivity=table, capacity=formula, initial=20.0)
        >>> graphite = stvem.of_temperature(lambda u: [[5e5 / (u + 273), 0], [0, 8.0]])
    """
    if values is not None:
        return OfTemperature(_table(law, values))
    if not callable(law):
        raise TypeError(
            "of_temperature takes a function, or two lists: the temperatures and the values. It "
            f"has got only {law!r:.80}."
        )
    if not (takes(law, "u") or takes(law, "u", "x", "t")):
        raise TypeError("The function of of_temperature must be callable as f(u) or f(u, x, t).")
    return OfTemperature(law)


def _table(temperatures: Any, values: Any) -> Table:
    """Check and copy the columns of a user's table."""
    try:
        u, y = (
            np.array(column).astype(float, casting="same_kind") for column in (temperatures, values)
        )
    except (TypeError, ValueError):
        raise TypeError(
            "A table of of_temperature must be two lists of real numbers, not "
            f"{temperatures!r:.60} and {values!r:.60}."
        ) from None
    shapes = (), (1, 1), (2, 2), (3, 3)
    if u.ndim != 1 or len(u) == 0 or y.shape not in [u.shape + shape for shape in shapes]:
        raise ValueError(
            "A table of of_temperature needs one number for each of its n temperatures, or one "
            f"matrix for each in the shape (n, dim, dim), but its lists have the shapes {u.shape} "
            f"and {y.shape}."
        )
    y = y.ravel() if y.size == len(u) else y
    if not (finite := np.isfinite(u) & np.isfinite(y).reshape(len(u), -1).all(axis=1)).all():
        row = np.argmin(finite)
        raise ValueError(
            f"A table of of_temperature must be finite, but has the value {y[row].tolist()} at "
            f"the temperature {u[row]}. Leave that row out."
        )
    if not (rises := np.diff(u) > 0).all():
        row = np.argmin(rises)
        raise ValueError(
            f"The table of of_temperature is not sorted: its temperatures must increase, but "
            f"{u[row + 1]:g} follows {u[row]:g}. Sort the rows, and give a jump two temperatures "
            "that are a little apart."
        )
    return Table(u, y)


@dataclass(frozen=True)
class PhaseChange:
    """Latent heat, which a material takes up evenly between two temperatures.

    Args:
        heat: The latent heat per volume.
        solidus: The temperature at which melting begins.
        liquidus: The temperature at which melting ends. For a pure substance, put it a little above
            the solidus.
    """

    heat: float
    solidus: float
    liquidus: float

    def __post_init__(self) -> None:
        for name in ("heat", "solidus", "liquidus"):
            object.__setattr__(self, name, one_number(f"PhaseChange {name}", getattr(self, name)))
        if self.heat < 0:
            raise ValueError(
                f"PhaseChange heat must be zero or positive, not {self.heat:g}. It is the same for "
                "melting and for freezing."
            )
        if self.liquidus - self.solidus <= 1e-9 * abs(self.solidus):
            raise ValueError(
                f"PhaseChange liquidus must lie above the solidus by at least 1e-9 of it, but they "
                f"are {self.liquidus:.12g} and {self.solidus:.12g}. Give a pure substance a narrow "
                "range, such as 0.01 degrees."
            )


def one_number(name: str, value: Any) -> float:
    """Return a user's argument as a float, or raise an error unless it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one real number, not {value!r:.80}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


class Law:
    """An input of a problem that depends on the temperature.

    Args:
        name: The name of the input, for messages.
        given: The result of :func:`of_temperature`.
        kind: The values that are allowed.

    Attributes:
        table: The table of the law, or None if the law is a function.
        timed: Whether the function takes the points and the time after the temperatures.
        rows: The number of rows of its values, which is 1 for numbers.
    """

    rows = 1

    def __init__(self, name: str, given: OfTemperature, kind: Kind) -> None:
        self.name = name
        self._function = function = unwrap(given)
        self._kind = kind
        self.table = function if isinstance(function, Table) else None
        self.timed = not takes(function, "u")
        if self.table:
            self.checked_components(self.table.temperatures)

    @classmethod
    def constant(cls, value: float) -> Law:
        """Make a law that has one positive value at all temperatures."""
        return cls("a constant", of_temperature([0], [value]), Kind.POSITIVE)

    def components(self, u: Floats, x: Floats | None = None, t: float = 0.0) -> Floats:
        """Return the values at some temperatures ``(n,)``, whether they are allowed or not.

        The result has one row for numbers, and one for each component of matrices.
        """
        u = u.view()
        u.flags.writeable = False
        try:
            with np.errstate(all="ignore"):
                answer = self._function(u, x, t) if self.timed else self._function(u)
        except Exception as error:
            reraise_user_error(self.name, error, "all temperatures at once, as an array u")
        values = as_array(answer)
        real = values.dtype.kind in "fiub"
        if real and values.shape in ((), u.shape, (1, len(u))):
            return (values if values.shape == u.shape else np.full(u.shape, values.ravel()))[None]
        found = f"{values.dtype} of the shape {values.shape}" if real else f"{answer!r:.80}"
        if self._kind is not Kind.DEFINITE:
            raise TypeError(
                f"{self.name} must return one real number for each of n = {len(u)} temperatures, "
                f"not {found}. Only a conductivity may be a matrix."
            )
        if not real or (components := matrix_components(values, len(u))) is None:
            raise TypeError(
                f"{self.name} must return one real number for each of n = {len(u)} temperatures, "
                f"or matrices of the shape (dim, dim, n), not {found}, {_state(u, x, t, 0)}. Write "
                "a diagonal matrix in full, as [[k1, 0], [0, k2]]."
            )
        return components

    def __call__(self, u: Floats, x: Floats | None = None, t: float = 0.0) -> Floats:
        """Return one number for each of some temperatures, whether it is allowed or not."""
        return self._numbers(self.components(u, x, t))

    def check_pointwise(self, u: float, x: Floats | None = None, t: float = 0.0) -> None:
        """Refuse a function whose value at a temperature depends on the others that it gets."""
        pairs = [u, u], [u, u + 1e-3 * (abs(u) or 1)]
        try:
            alone, beside = (self(np.array(pair), x, t)[0] for pair in pairs)
        except Exception:  # the error is raised later, where the values are needed
            return
        if abs(beside - alone) > 1e-12 * abs(alone):
            raise ValueError(
                f"{self.name} has another value at the temperature {u:.6g} if it gets others too. "
                "It must treat each temperature by itself: write np.maximum and np.minimum for max "
                "and min. To act on a mean or a peak, change a Constant between the slabs of march."
            )

    def fails_at(self, u: float, x: Floats, t: float) -> bool:
        """Tell whether the law has no allowed value at a temperature, at any of some points."""
        try:
            self.checked_components(np.full(x.shape[1], u), x, t)
        except Exception:
            return True
        return False

    def allows(self, values: Floats) -> Bools:
        """Tell whether each value is finite, and of the right kind."""
        return np.isfinite(values) & admissible(values[None], self._kind)

    def checked(self, u: Floats, x: Floats | None = None, t: float = 0.0) -> Floats:
        """Return the numbers, or raise an error that gives the first wrong one and its place."""
        return self._numbers(self.checked_components(u, x, t))

    def checked_components(self, u: Floats, x: Floats | None = None, t: float = 0.0) -> Floats:
        """Return the :meth:`components`, or raise an error as :meth:`checked` does."""
        values = self.components(u, x, t)
        allowed = self._allowed(values)
        if allowed.all():
            return values
        i = int(np.argmin(allowed))
        if len(values) > 1:
            requirement = "a symmetric positive definite matrix"
            value = str(as_matrices(values)[..., i].tolist())
        else:
            requirement = (Kind.POSITIVE if self._kind is Kind.DEFINITE else self._kind).value
            value = f"{values[0, i]:.6g}"
        requirement = requirement if np.isfinite(values[:, i]).all() else "finite"
        raise NoValue(f"{self.name} must be {requirement}, but is {value} {_state(u, x, t, i)}.")

    def _allowed(self, components: Floats) -> Bools:
        with np.errstate(all="ignore"):
            return np.isfinite(components).all(axis=0) & admissible(components, self._kind)

    def _numbers(self, components: Floats) -> Floats:
        if len(components) > 1:
            raise TypeError(
                f"{self.name} returns numbers at first, and then matrices. Let it always return "
                "matrices."
            )
        return components[0]


def _state(u: Floats, x: Floats | None, t: float, i: int) -> str:
    """Name one of the temperatures at which a law has been read, and its place."""
    place = "" if x is None else f", x = {coordinates(x[:, i])}, t = {t:g}"
    return f"at the temperature {u[i]:.12g}{place}"


def datum_or_law(name: str, value: Any, kind: Kind, convert: Callable[..., Datum]) -> Datum | Law:
    """Make a law of what :func:`of_temperature` has returned, and a datum of anything else."""
    if isinstance(value, OfTemperature):
        return Law(name, value, kind)
    return convert(name, value, kind=kind, hint=AS_A_LAW)
