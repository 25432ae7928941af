"""A number, a callable or a UFL expression, behind one interface that checks its values."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.polynomial import Chebyshev
from ufl.classes import Expr

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.quadrature import signed_measure
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.of_time import OfTime
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.physics.symbolic import Symbolic
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, chunks
from dolfinx_stvem.util.checks import reraise_user_error
from dolfinx_stvem.util.facade import Facade, Record, unwrap

#: A reader returns the values ``(m, k, N)`` of a datum with ``k`` components at ``m`` times.
Reader = Callable[[Sequence[float]], Floats]

_NOT_IN_TIME = (
    "It cannot depend on time within a slab: make it a dolfinx.fem.Constant or Function, and "
    "change that between the slabs of march."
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


class Transient:
    """The base class of a checkpoint, which serves neither as a datum nor as an initial one."""


class OfTemperature(Facade[Callable[..., Any]]):
    """The result of :func:`of_temperature`. Its record is the user's function, or a table."""

    def __repr__(self) -> str:
        return f"of_temperature({self._record!r})"


class Datum:
    """One input of a problem, such as a source, that may vary in space and time.

    Args:
        name: The name of the input, for messages.
        value: A number or matrix, a callable, a DOLFINx function or constant, UFL data, or the
            result of :func:`of_time`.
        timed: Whether a callable takes the time after the points, and a table in time is allowed.
        kind: The values that are allowed.
        hint: A sentence for the message if the value has the wrong form, about what the user may
            have meant.

    Attributes:
        constant: The value, if it is the same everywhere and cannot change, and else None.
        constant_in_time: Whether the datum is constant in time.
        table: The table in time, if the datum is the result of :func:`of_time`, and else None.
        profile: The datum in space that such a table multiplies, and else None.
    """

    def __init__(
        self, name: str, value: Any, timed: bool, kind: Kind = Kind.SCALAR, hint: str = ""
    ) -> None:
        self.name = name
        self._hint = f" {hint}" if hint else ""
        self._kind = kind
        self._timed = timed
        self.constant: Floats | None = None
        self.constant_in_time = True
        self._uniform: dict[int, Floats] = {}
        #: Whether a callable has returned anything but one number for all points, on this rank.
        self._has_varied = False
        self.table: TimeTable | None = None
        self.profile: Datum | None = None
        self._value = Symbolic(value) if isinstance(value, fem.Function | fem.Constant) else value
        _refuse_other_objects(name, self._value)
        if isinstance(self._value, Symbolic):
            self.constant_in_time = self._value.constant_in_time
        elif isinstance(value, OfTime):
            self.constant_in_time = False
            self.table, self.profile = _table_and_profile(name, value, timed, kind)
        elif callable(value):
            self.constant_in_time = not timed
            self._check_signature(value)
        else:
            self.constant = self._real(value).copy()
            dim = len(self.constant) if self.constant.ndim == 2 else 1
            self.uniform(min(dim, 3))

    @property
    def is_callable(self) -> bool:
        """Whether the datum is a Python callable, which is known only by its values at points."""
        return self.constant is None and not isinstance(self._value, Symbolic | OfTime)

    @property
    def may_change(self) -> bool:
        """Whether the datum depends on time, or on something that the user can change."""
        return not self.constant_in_time or bool(self.inputs())

    def inputs(self) -> list[Floats]:
        """Return the arrays behind the datum that a user can change between slabs."""
        return self._value.inputs() if isinstance(self._value, Symbolic) else []

    def separated(self) -> tuple[list["Datum"], list[Chebyshev]]:
        """Write a datum with a table as a sum of data in space, times polynomials of the table."""
        assert self.profile is not None
        return [self.profile], [Chebyshev([0.0, 1.0])]

    def is_resolved_by(self, mesh: MeshData) -> bool:
        """Tell whether the datum is known to have no detail finer than the mesh's pieces."""
        if self.profile is not None:
            return self.profile.is_resolved_by(mesh)
        if isinstance(self._value, Symbolic):
            return self._value.is_resolved_by(mesh.support.host)
        return self.constant is not None

    def degree_in_space(self, mesh: MeshData) -> float:
        """Return the polynomial degree on each piece of a mesh, or infinity if none is known.

        A callable has the degree 0 for as long as it returns one number for all points of a rank.
        """
        if self.profile is not None:
            return self.profile.degree_in_space(mesh)
        if isinstance(self._value, Symbolic):
            return self._value.degree_in_space(mesh.support.host)
        return math.inf if self._has_varied else 0

    @property
    def degree_in_time(self) -> float:
        """The polynomial degree in time, or infinity if none is known."""
        if isinstance(self._value, Symbolic):
            return self._value.degree_in_time
        return 0 if self.constant_in_time else math.inf

    def nodal_values(self, mesh: MeshData) -> list[Floats]:
        """Return the nodal values if the datum is a Function on the background, and else none."""
        resolved = isinstance(self._value, Symbolic) and self.is_resolved_by(mesh)
        return [function.x.array for function in self._value.functions] if resolved else []

    def uniform(self, dim: int) -> Floats:
        """Check the value of a constant datum in ``dim`` dimensions, and return its components."""
        value = np.asarray(self.constant)
        if value.ndim not in (0, 2 * (self._kind is Kind.DEFINITE)):
            raise ValueError(
                f"{self.name} must be {self._kind.value}, not an array of shape "
                f"{value.shape}. Give data that vary as a callable or a Function.{self._hint}"
            )
        if dim not in self._uniform:
            self._uniform[dim] = self._checked(self._shaped(value, dim, 1)[None], None, [0.0])
        return self._uniform[dim][0, :, 0]

    def bind(self, sites: Sites, strict: bool = True) -> Reader:
        """Return a function that evaluates the datum at some points. This is collective.

        Args:
            sites: The points.
            strict: Whether to refuse values that are not allowed. Points that only probe the datum
                come so close to the boundary that it may be undefined there.

        Returns:
            The values as a function of the times, which must be the same on all ranks. They have 1
            component, or ``dim`` for a vector, or ``dim * dim`` for a conductivity.
        """
        dim = sites.mesh.dim
        shape = self._components(dim), len(sites)
        if self.constant is not None:
            column = self.uniform(dim)[:, None]
            return lambda times: np.broadcast_to(column, (len(times), *shape))
        if self.table is not None and self.profile is not None:
            table, in_space = self.table, self.profile.bind(sites, strict)
            return lambda times: table(times)[..., None] * in_space([0.0])
        symbolic = None if self.is_callable else self._value.bind(sites, self.name, strict)

        def read(times: Sequence[float]) -> Floats:
            values = np.empty((len(times), *shape))
            with nullcontext() if strict else np.errstate(all="ignore"):
                if symbolic is None:
                    for x, part in zip(sites.portions, sites.slices, strict=True):
                        self._call(x, times, dim, values[:, :, part])
                else:
                    for part in chunks(len(times), IN_CACHE * len(sites)):
                        rows = values[part].swapaxes(0, 1)
                        answer = symbolic(np.array(times[part]))
                        rows[:] = self._shaped(answer, dim, rows[0].size).reshape(rows.shape)
            return self._checked(values, sites.x[:dim], times) if strict else values

        return read

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        """Refuse a callable whose ``values`` ``(k, N)`` at a time depend on the other points."""
        if not (self.is_callable and sites.portions):
            return
        x = sites.portions[-1]
        dim = sites.mesh.dim
        start = x.shape[1] // 3
        some = slice(start, start + (5 if x.shape[1] > 10 else 1))
        alone, again = np.empty((2, 1, len(values), some.stop - start))
        for answer in (alone, again):
            self._call(x[:, some], [t], dim, answer)
        together = values[:, sites.slices[-1]]
        if together.size == 0 or (alone != again).any():  # it is random
            return
        gap = np.abs(alone[0] - together[:, some]).max()
        uniform = together.min() == together.max()
        # What is zero but for round-off can depend on the size of the arrays.
        if gap > (0 if uniform else 1e-9) and gap > 1e-3 * np.abs(together).max():
            raise ValueError(
                f"{self.name} has another value at x = {x[:dim, start].tolist()} if it gets fewer "
                "points. It must treat each column of x by itself: give norm, sum, min and max the "
                "argument axis=0."
            )

    def _check_signature(self, function: Callable[..., Any]) -> None:
        """Refuse a callable that does not take the points, and the time if the datum is timed."""
        if takes(function, *("x", "t")[: 1 + self._timed]):
            return
        advice = "f(x, t), also if it uses only one of the two." if self._timed else "f(x)."
        if self._kind not in (Kind.SCALAR, Kind.VECTOR) and takes(function, "x", "t"):
            advice += f" {_NOT_IN_TIME}"
        raise TypeError(
            f"{self.name} must be callable as {advice} The coordinates are x[0], x[1] and x[2]."
            + self._hint
        )

    def _call(self, x: Floats, times: Sequence[float], dim: int, values: Floats) -> None:
        """Fill ``values`` ``(m, k, n)`` from the callable. ``n`` is 0 for a dummy point."""
        function: Any = self._value
        count = x.shape[1]
        scalar_shape = (count,) if values.shape[1] == 1 else None
        for row, t in zip(values, times, strict=True):
            try:
                answer = function(x, t) if self._timed else function(x)
            except Exception as error:
                reraise_user_error(self.name, error)
            # A callable is probed at hundreds of times, so the usual answers take a short cut.
            usual = (
                type(answer) is np.ndarray
                and answer.shape == scalar_shape
                and answer.dtype == float
            )
            number = not usual and (np.isscalar(answer) or getattr(answer, "shape", None) == ())
            self._has_varied |= not number
            usual = usual or (scalar_shape is not None and isinstance(answer, float | int))
            row[:] = answer if usual else self._shaped(answer, dim, count)

    def _components(self, dim: int) -> int:
        return dim * dim if self._kind is Kind.DEFINITE else dim if self._kind is Kind.VECTOR else 1

    def _real(self, answer: Any) -> Floats:
        """Convert what the user gave or returned to an array of real numbers."""
        try:
            if isinstance(answer, list | tuple) and self._kind is Kind.VECTOR:
                answer = np.broadcast_arrays(*answer)  # as in (2 * x[0], 0)
            return np.asarray(answer).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise TypeError(
                f"{self.name} must be or return real numbers in one array, not {answer!r:.80}."
                + self._hint
            ) from None

    def _shaped(self, answer: Any, dim: int, count: int) -> Floats:
        """Bring an answer for ``count`` points into the shape ``(components, count)``."""
        values = self._real(answer)
        size = self._components(dim)
        if size == 1 and values.shape == (count,):
            return values[None]
        scalar = values.shape in ((), (count,), (1, count))
        if self._kind is Kind.VECTOR:
            expected = f"({dim}, n) or (3, n)"
            vector = values.shape in ((dim,), (3,), (dim, count), (3, count))
            if vector and not (scalar and dim == 1):
                return np.broadcast_to(values[:dim].reshape(dim, -1), (dim, count))
            scalar &= dim == 1 or values.ndim == 0
        elif self._kind is Kind.DEFINITE:
            expected = f"(), (n,), ({dim}, {dim}) or ({dim}, {dim}, n)"
            if values.shape in ((dim, dim), (dim, dim, count), (size, count)):
                return np.broadcast_to(values.reshape(size, values.size // size), (size, count))
            if scalar:
                return np.eye(dim).reshape(size, 1) * np.broadcast_to(values, (1, count))
        else:
            expected = "() or (n,)"
        if not scalar:
            raise ValueError(
                f"{self.name} has values of shape {values.shape} at n = {count} points in {dim}D. "
                f"The shape must be {expected}; x has shape (3, n).{self._hint}"
            )
        return np.broadcast_to(values, (size, count))

    def _checked(self, values: Floats, x: Floats | None, times: Sequence[float]) -> Floats:
        """Return the values, or raise an error that gives the first wrong one and its place."""
        valid = np.isfinite(values)
        requirement = "finite"
        if valid.all():
            if self._kind in (Kind.SCALAR, Kind.VECTOR):
                return values
            valid = np.array([admissible(row, self._kind)[None] for row in values])
            requirement = self._kind.value
            if valid.all():
                return values
        time, point = np.argwhere(~valid.all(axis=1))[0]
        place = "" if x is None else f" at x = {x[:, point].tolist()}"
        place += "" if self.constant_in_time else f", t = {times[time]:g}"
        value = values[time, :, point].squeeze().tolist()
        raise ValueError(f"{self.name} must be {requirement}, but is {value}{place}.")


class MappedDatum(Datum):
    """A datum whose values are a function of the values of a scalar datum.

    Args:
        datum: The scalar datum.
        function: The function, which maps an array of values entry by entry. For a datum with a
            table, it must be a polynomial of at most the degree 4, as the emission of a surface is.
    """

    def __init__(self, datum: Datum, function: Callable[[Floats], Floats]) -> None:
        vars(self).update(vars(datum), _uniform={})
        self._datum = datum
        self._function = function
        if datum.constant is not None:
            self.constant = function(datum.uniform(1))[0]

    def separated(self) -> tuple[list[Datum], list[Chebyshev]]:
        """Interpolate in the value of the table, at Chebyshev points that include its extremes."""
        assert self.table is not None and self.profile is not None
        low, high = self.table.range
        levels = np.interp(np.cos(np.linspace(np.pi, 0, 5)), [-1, 1], [low, high])
        profiles: list[Datum] = [
            MappedDatum(self.profile, partial(self._of_multiple, level)) for level in levels
        ]
        if len(set(levels)) < len(levels):  # the table is constant
            return profiles[:1], [Chebyshev([1.0])]
        return profiles, [Chebyshev.fit(levels, unit, 4) for unit in np.eye(len(levels))]

    def _of_multiple(self, factor: float, values: Floats) -> Floats:
        return self._function(factor * values)

    def degree_in_space(self, mesh: MeshData) -> float:
        return math.inf if self._datum.degree_in_space(mesh) else 0

    @property
    def degree_in_time(self) -> float:
        return 0 if self.constant_in_time else math.inf

    def nodal_values(self, mesh: MeshData) -> list[Floats]:
        return []

    def bind(self, sites: Sites, strict: bool = True) -> Reader:
        read = self._datum.bind(sites, strict)
        return lambda times: self._function(read(times))

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        if self.is_callable:
            self._datum.check_pointwise(sites, t, self._datum.bind(sites)([t])[0])


def _table_and_profile(
    name: str, value: OfTime, timed: bool, kind: Kind
) -> tuple[TimeTable, Datum]:
    """Check that a table in time suits an input, and make a datum of its profile."""
    table, given = unwrap(value)
    if not timed:
        advice = "Give the temperature at the first time: a number, a callable of x or a Function."
        if kind is not Kind.SCALAR:
            advice = (
                "Give a law of_temperature(lambda u, x, t: ...), or a dolfinx.fem.Constant that "
                "you change between the slabs of march."
            )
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
    signed = kind in (Kind.SCALAR, Kind.VECTOR)
    if not signed and table.range[0] < 0:
        raise ValueError(
            f"{name} must be {kind.value}, but row {table.values.argmin()} of its table has "
            f"{table.range[0]:g}."
        )
    hint = "A profile is a datum in space, and the table gives the course in time."
    of_profile = kind if signed else Kind.NON_NEGATIVE
    profile = Datum(f"The profile of {name}", given, timed=False, kind=of_profile, hint=hint)
    if not profile.constant_in_time:
        raise ValueError(f"{profile.name} cannot depend on time. Leave out time= in from_ufl.")
    if kind is Kind.FRACTION:
        profile = MappedDatum(profile, partial(_checked_shares, name, table))
    return table, profile


def _checked_shares(name: str, table: TimeTable, profile: Floats) -> Floats:
    """Return the values of a profile, unless a table makes any of them larger than 1."""
    largest = table.range[1] * np.fmax.reduce(profile, axis=None, initial=0)
    if largest > 1:
        raise ValueError(
            f"{name} must be {Kind.FRACTION.value}, but is {largest:g} in row "
            f"{table.values.argmax()} of its table."
        )
    return profile


def _refuse_other_objects(name: str, value: Any) -> None:
    """Refuse an expression, a result or a law in the place of a datum, and say what serves."""
    if isinstance(value, Expr):
        raise TypeError(f"{name} is a UFL expression: wrap it in from_ufl(expression, time=t).")
    if isinstance(value, Computed):
        raise TypeError(
            f"{name} cannot be a {type(value).__name__}: pass the result of its to_function."
        )
    if isinstance(value, Transient):
        raise TypeError(
            f"{name} cannot be a {type(value).__name__}. To continue its run, pass it to solve or "
            "march as start=."
        )
    if isinstance(value, OfTemperature):
        raise TypeError(
            f"{name} cannot depend on the temperature. Laws serve for the conductivity, the "
            "capacity, sources, inflows, film coefficients and emissivities."
        )


def coefficient(name: str, value: Any, kind: Kind, hint: str = "") -> Datum:
    """Make a datum on which the matrix depends, and which therefore must not depend on time."""
    datum = Datum(name, value, timed=False, kind=kind, hint=hint)
    if not datum.constant_in_time:
        raise ValueError(
            f"{name} cannot depend on time within a slab. Leave out time= in from_ufl, and change "
            "the Constant between the slabs of march."
        )
    return datum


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
