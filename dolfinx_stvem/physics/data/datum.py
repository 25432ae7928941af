"""A number, a callable, a UFL expression or a table in time, behind one interface."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.polynomial import Chebyshev

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data.callables import UserCallable
from dolfinx_stvem.physics.data.kinds import TO_CHANGE_IN_TIME, Kind, refuse_other_objects
from dolfinx_stvem.physics.data.tabulated import check_table, checked_shares
from dolfinx_stvem.physics.data.values import ValueFormat
from dolfinx_stvem.physics.of_time import OfTime
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.physics.symbolic import Symbolic
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.util.arrays import IN_CACHE, Floats, chunks
from dolfinx_stvem.util.facade import unwrap

#: A reader returns the values ``(m, k, N)`` of a datum with ``k`` components at ``m`` times.
Reader = Callable[[Sequence[float]], Floats]

_Map = Callable[[Floats], Floats]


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
        symbolic: The expression of the datum or of its profile, if that holds DOLFINx objects.
    """

    def __init__(
        self, name: str, value: Any, timed: bool, kind: Kind = Kind.SCALAR, hint: str = ""
    ) -> None:
        self.name = name
        self._hint = f" {hint}" if hint else ""
        self._kind = kind
        self._format = ValueFormat(name, kind, self._hint)
        self.constant: Floats | None = None
        self.constant_in_time = True
        self._uniform: dict[int, Floats] = {}
        self._callable: UserCallable | None = None
        self.table: TimeTable | None = None
        self.profile: Datum | None = None
        self._value = Symbolic(value) if isinstance(value, fem.Function | fem.Constant) else value
        refuse_other_objects(name, self._value)
        self.symbolic: Symbolic | None = None
        if isinstance(self._value, Symbolic):
            self.symbolic = self._value
            self.constant_in_time = self._value.constant_in_time
        elif isinstance(value, OfTime):
            self.constant_in_time = False
            check_table(name, value, timed, kind)
            self.table, self.profile = unwrap(value).table, _profile(name, value, kind)
            self.symbolic = self.profile.symbolic
        elif callable(value):
            self.constant_in_time = not timed
            self._callable = UserCallable(name, value, timed, kind, self._hint)
        else:
            self.constant = self._format.real(value).copy()
            dim = len(self.constant) if self.constant.ndim == 2 else 1
            self.uniform(min(dim, 3))

    @property
    def is_callable(self) -> bool:
        """Whether the datum is a Python callable, which is known only by its values at points."""
        return self._callable is not None

    @property
    def holds_functions(self) -> bool:
        """Whether the datum holds DOLFINx functions, which may be rough from piece to piece."""
        return isinstance(self._value, Symbolic) and len(self._value.functions) > 0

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

    def of_products(self, products: Floats) -> Floats:
        """Return the values of a datum with a table, given those of the table times the profile."""
        return products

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
        return math.inf if self._callable and self._callable.has_varied else 0

    def is_constant_on_pieces(self, mesh: MeshData) -> bool:
        """Tell whether the datum is known to have one value on each piece, before it is read."""
        return isinstance(self._value, Symbolic) and self.degree_in_space(mesh) == 0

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
            self._uniform[dim] = self._format.checked(
                self._format.shaped(value, dim, 1)[None], None, None
            )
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
        shape = self._format.components(dim), len(sites)
        if self.constant is not None:
            column = self.uniform(dim)[:, None]
            return lambda times: np.broadcast_to(column, (len(times), *shape))
        if self.table is not None and self.profile is not None:
            table, in_space = self.table, self.profile.bind(sites, strict)
            return lambda times: table(times)[..., None] * in_space([0.0])
        function = self._callable
        symbolic: Any = None if function else self._value.bind(sites, self.name, strict)

        def read(times: Sequence[float]) -> Floats:
            values = np.empty((len(times), *shape))
            with nullcontext() if strict else np.errstate(all="ignore"):
                if function:
                    for x, part in zip(sites.portions, sites.slices, strict=True):
                        function.evaluate(x, times, dim, values[:, :, part])
                else:
                    for part in chunks(len(times), IN_CACHE * len(sites)):
                        rows = values[part].swapaxes(0, 1)
                        answer = symbolic(np.array(times[part]))
                        rows[:] = self._format.shaped(answer, dim, rows[0].size).reshape(rows.shape)
            when = None if self.constant_in_time else times
            return self._format.checked(values, sites.x[:dim], when) if strict else values

        return read

    def pull_back(self, sites: Sites, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Turn weights ``(m, k, N)`` of the values into those of :attr:`symbolic`, collectively.

        Returns:
            The times at which the expression is read, and the weights of its components there.
        """
        if self.table is not None and self.profile is not None:
            in_space = np.tensordot(self.table(times)[:, 0], weights, 1)
            return self.profile.pull_back(sites, np.zeros(1), in_space[None])
        assert self.symbolic is not None
        return times, self._format.shaped_transpose(weights, math.prod(self.symbolic.shape))

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        """Refuse a callable whose ``values`` ``(k, N)`` at a time depend on the other points."""
        if self._callable:
            self._callable.check_pointwise(sites, t, values)


class MappedDatum(Datum):
    """A datum whose values are a function of the values of a scalar datum.

    Args:
        datum: The scalar datum.
        function: The function, which maps an array of values entry by entry. For a datum with a
            table, it must be a polynomial of at most the degree 4, as the emission of a surface is.
        slope: Its derivative.
    """

    def __init__(self, datum: Datum, function: _Map, slope: _Map) -> None:
        vars(self).update(vars(datum), _uniform={})
        self._datum = datum
        self._function = function
        self._slope = slope
        if datum.constant is not None:
            self.constant = function(datum.uniform(1))[0]

    def separated(self) -> tuple[list[Datum], list[Chebyshev]]:
        """Interpolate in the value of the table, at Chebyshev points that include its extremes."""
        assert self.table is not None and self.profile is not None
        low, high = self.table.range
        levels = np.interp(np.cos(np.linspace(np.pi, 0, 5)), [-1, 1], [low, high])
        profiles = [self._of_multiple(self.profile, level) for level in levels]
        if len(set(levels)) < len(levels):  # the table is constant
            return profiles[:1], [Chebyshev([1.0])]
        return profiles, [Chebyshev.fit(levels, unit, 4) for unit in np.eye(len(levels))]

    def of_products(self, products: Floats) -> Floats:
        return self._function(products)

    def _of_multiple(self, datum: Datum, factor: float) -> Datum:
        function, slope = self._function, self._slope
        return MappedDatum(
            datum, lambda u: function(factor * u), lambda u: factor * slope(factor * u)
        )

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

    def pull_back(self, sites: Sites, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        slopes = self._slope(np.nan_to_num(self._datum.bind(sites, strict=False)(times.tolist())))
        return self._datum.pull_back(sites, times, slopes * weights)

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        if self.is_callable:
            self._datum.check_pointwise(sites, t, self._datum.bind(sites)([t])[0])


def _profile(name: str, value: OfTime, kind: Kind) -> Datum:
    """Make a datum of the profile of a table in time."""
    table, given = unwrap(value)
    hint = "A profile is a datum in space, and the table gives the course in time."
    of_profile = kind if kind in (Kind.SCALAR, Kind.VECTOR) else Kind.NON_NEGATIVE
    profile = Datum(f"The profile of {name}", given, timed=False, kind=of_profile, hint=hint)
    if not profile.constant_in_time:
        raise ValueError(f"{profile.name} cannot depend on time. Leave out time= in from_ufl.")
    if kind is Kind.FRACTION:
        profile = MappedDatum(profile, partial(checked_shares, name, table), np.ones_like)
    return profile


def coefficient(name: str, value: Any, kind: Kind, hint: str = "") -> Datum:
    """Make a datum on which the matrix depends, and which therefore must not depend on time."""
    datum = Datum(name, value, timed=False, kind=kind, hint=hint)
    if not datum.constant_in_time:
        raise ValueError(f"{name} cannot depend on time through from_ufl. {TO_CHANGE_IN_TIME}")
    return datum
