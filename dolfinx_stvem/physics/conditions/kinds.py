"""Conditions on facets. A part of the boundary without a condition is insulated."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.select.selection import Selector, Where, inside, selectors
from dolfinx_stvem.physics.conditions.forms import as_coefficient, as_power
from dolfinx_stvem.physics.conditions.record import BlackBody, ConditionData
from dolfinx_stvem.physics.data import Datum, Kind, MappedDatum, OfTemperature
from dolfinx_stvem.physics.laws import AS_A_LAW, Law, datum_or_law, one_number
from dolfinx_stvem.util.facade import Facade

#: The hint for a datum of the wrong form, which may be a marker or a name in the wrong place.
_FACETS_LAST = "The facets come after the values, as where, and each value needs its own condition."


class Condition(Facade[ConditionData]):
    """The base class of all conditions on facets."""


@dataclass(frozen=True, eq=False)
class DirichletBC(Condition):
    """A given temperature. It need not agree with the initial datum.

    No other condition may hold on its facets.

    Args:
        value: A number, a callable ``g(x, t)``, a DOLFINx function, or the result of
            :func:`of_time` or :func:`from_ufl`.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list of
            them. None is the boundary that no other condition selects.
        inner: Whether ``where`` selects facets inside the body, and not on its boundary.

    Example:
        >>> cooled = stvem.DirichletBC(20.0, "inlet")
        >>> ramp = stvem.DirichletBC(lambda x, t: 20 + 5 * t, lambda x: np.isclose(x[0], 0))
    """

    value: Any
    where: Where = None
    _: KW_ONLY
    inner: bool = False

    def __post_init__(self) -> None:
        value = Datum("DirichletBC value", self.value, timed=True, hint=_FACETS_LAST)
        where = _selectors(self.where, self.inner)
        super().__init__(ConditionData(DirichletBC, where, value, inner=self.inner))


@dataclass(frozen=True, eq=False)
class NeumannBC(Condition):
    """A given flow of heat into the body, ``κ∇u·n = inflow``.

    It adds to the other inflows, the films and the radiation on its facets.

    Args:
        inflow: The heat per area and time: a number, a callable ``g(x, t)``, a DOLFINx function, or
            the result of :func:`of_time`, :func:`from_ufl` or :func:`of_temperature`.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list of
            them. None is the boundary that no other condition selects.
        inner: Whether ``where`` selects facets inside the body. The inflow is then that of a heated
            sheet, into both sides together.
        total: Whether ``inflow`` is a power, which is divided by the area of all selected facets.
            It may then also be a callable of ``t`` alone. If it varies in space, the power that
            enters is its mean over the facets. The power is per depth in 2D and per area in 1D.
            With a symmetry, it is that of the whole ring or shell.

    Example:
        >>> heated = stvem.NeumannBC(1e4, "chip")
        >>> twenty_watts = stvem.NeumannBC(20.0, "chip", total=True)
        >>> pulsed = stvem.NeumannBC(lambda x, t: 1e4 * (t < 0.5), "chip")
    """

    inflow: Any
    where: Where = None
    _: KW_ONLY
    inner: bool = False
    total: bool = False

    def __post_init__(self) -> None:
        _check_flag("total", self.total, "The power is the first argument.")
        name = "NeumannBC inflow"
        law = (
            Law(name, self.inflow, Kind.SCALAR) if isinstance(self.inflow, OfTemperature) else None
        )
        hint = f"{_FACETS_LAST} {AS_A_LAW}"
        value = 0.0 if law else self.inflow
        inflow = Datum(name, as_power(value) if self.total else value, timed=True, hint=hint)
        where = _selectors(self.where, self.inner)
        super().__init__(
            ConditionData(NeumannBC, where, inflow, factor=law, inner=self.inner, total=self.total)
        )


@dataclass(frozen=True, eq=False)
class RobinBC(Condition):
    """Convection, ``κ∇u·n = coefficient (ambient - u)``.

    It adds to the inflows, the other films and the radiation on its facets.

    Args:
        coefficient: The heat transfer coefficient, which must not be negative: a number, a
            callable ``h(x)`` or ``h(x, t)``, a DOLFINx function, or the result of :func:`of_time`,
            :func:`from_ufl` or :func:`of_temperature`. A callable gets ``t`` only if it cannot be
            called without.
        ambient: The temperature outside: a number, a callable ``g(x, t)``, a DOLFINx function, or
            the result of :func:`of_time` or :func:`from_ufl`.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list of
            them. None is the boundary that no other condition selects.
        inner: Whether ``where`` selects facets inside the body. The film then counts once, for both
            sides together.

    Example:
        >>> air = stvem.RobinBC(50.0, 25.0, "fins")
        >>> wind = stvem.RobinBC(lambda x, t: 10 + 5 * np.sin(t / 600), 25.0, "fins")
        >>> film = stvem.of_temperature(lambda u: 1.3 * np.abs(u - 25) ** (1 / 3))
        >>> still_air = stvem.RobinBC(film, 25.0)
    """

    coefficient: Any
    ambient: Any
    where: Where = None
    _: KW_ONLY
    inner: bool = False

    def __post_init__(self) -> None:
        film = _film("RobinBC coefficient", self.coefficient)
        ambient = Datum("RobinBC ambient", self.ambient, timed=True, hint=_FACETS_LAST)
        where = _selectors(self.where, self.inner)
        super().__init__(ConditionData(RobinBC, where, ambient, *film, inner=self.inner))


@dataclass(frozen=True, eq=False)
class RadiationBC(Condition):
    """Radiation to black surroundings, ``κ∇u·n = emissivity σ (T_ambient⁴ - T⁴)``.

    It adds to the inflows, the films and the other radiation on its facets.

    Args:
        emissivity: A share between 0 and 1, in any form that the coefficient of a :class:`RobinBC`
            may have.
        ambient: The temperature of the surroundings: a number, a callable ``g(x, t)``, a DOLFINx
            function, or the result of :func:`of_time` or :func:`from_ufl`.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list of
            them. None is the boundary that no other condition selects.
        absolute_zero: Absolute zero on the problem's scale: 0 in kelvin, -273.15 in degrees
            Celsius.
        stefan_boltzmann: The constant ``σ``. The default is in watts, metres and kelvin.

    Example:
        >>> radiating = stvem.RadiationBC(0.8, 25.0, "fins", absolute_zero=-273.15)
    """

    emissivity: Any
    ambient: Any
    where: Where = None
    _: KW_ONLY
    absolute_zero: float
    stefan_boltzmann: float = 5.670374419e-8

    def __post_init__(self) -> None:
        body = BlackBody(
            one_number("absolute_zero", self.absolute_zero),
            one_number("stefan_boltzmann", self.stefan_boltzmann),
        )
        if body.absolute_zero > 0:
            raise ValueError(
                f"absolute_zero must be 0 in kelvin, or -273.15 in degrees Celsius, and cannot be "
                f"positive as {body.absolute_zero:g} is."
            )
        if body.constant <= 0:
            raise ValueError(f"stefan_boltzmann must be positive, not {body.constant:g}.")
        share = datum_or_law(
            "RadiationBC emissivity", self.emissivity, Kind.FRACTION, as_coefficient
        )
        ambient = Datum("RadiationBC ambient", self.ambient, timed=True, hint=_FACETS_LAST)
        incident = MappedDatum(ambient, body.incident, body.slope)
        where = selectors(self.where)
        super().__init__(ConditionData(RadiationBC, where, incident, None, share, body))


@dataclass(frozen=True, eq=False)
class Contact(Condition):
    """A resistance on inner facets. The heat flux is the conductance times the jump of ``u``.

    No other condition may hold on its facets.

    Args:
        conductance: The heat per area, time and degree, from 0 for an insulated crack upwards, in
            any form that the coefficient of a :class:`RobinBC` may have. A law is evaluated at the
            mean of the two sides' temperatures.
        where: The inner facets: a facet tag, a name, a marker or a list of them.

    Example:
        >>> paste = stvem.Contact(2e4, "interface")
    """

    conductance: Any
    where: Where

    def __post_init__(self) -> None:
        film = _film("Contact conductance", self.conductance)
        zero = Datum("Contact", 0.0, timed=True)
        where = _selectors(self.where, inner=True)
        super().__init__(ConditionData(Contact, where, zero, *film, inner=True, two_sided=True))


def _selectors(where: Where, inner: bool) -> tuple[Selector, ...] | None:
    """Check the ``where`` and ``inner`` of a condition, and return its selectors."""
    _check_flag("inner", inner, "The facets are where.")
    items = selectors(where)
    if not inner:
        return items
    if items is None:
        raise ValueError("A condition on inner facets needs where: a tag, a name or a marker.")
    return tuple(map(inside, items))


def _check_flag(name: str, value: Any, hint: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}. {hint}")


def _film(name: str, value: Any) -> tuple[Datum | None, Law | None]:
    """Return a film coefficient as ``(datum, None)``, or as ``(None, law)`` if it is a law."""
    beta = datum_or_law(name, value, Kind.NON_NEGATIVE, as_coefficient)
    return (None, beta) if isinstance(beta, Law) else (beta, None)
