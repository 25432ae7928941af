"""Conditions on facets. A part of the boundary without a condition is insulated."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from ufl.classes import Expr

from dolfinx_stvem.mesh.select.selection import Selector, Where, describe, inside, selectors
from dolfinx_stvem.physics.data import Datum, Kind, MappedDatum, OfTemperature, coefficient, takes
from dolfinx_stvem.physics.laws import AS_A_LAW, Law, datum_or_law, one_number
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade

#: The hint for a datum of the wrong form, which may be a marker or a name in the wrong place.
_FACETS_LAST = "The facets come after the values, as where, and each value needs its own condition."

#: The hint for a power of the wrong form.
_POWER = "With total=True, a callable of one argument gets the time, and returns one number."


@dataclass(frozen=True)
class BlackBody:
    """The law of Stefan and Boltzmann, on the user's scale of temperature."""

    absolute_zero: float
    constant: float

    def emission(self, u: Floats) -> Floats:
        """Return the emitted power per area at the temperatures ``u``.

        It is negative below absolute zero, so that it stays monotone for trial values.
        """
        kelvin = u - self.absolute_zero
        return self.constant * kelvin * kelvin * kelvin * np.abs(kelvin)

    def temperature(self, emission: Floats) -> Floats:
        """Return the temperatures at which a black body emits some powers per area."""
        return self.absolute_zero + (np.abs(emission) / self.constant) ** 0.25

    def excess(self, u: Floats) -> Floats:
        """Return how far each temperature lies below absolute zero."""
        return np.maximum(self.absolute_zero - u, 0)

    def describe_violation(self, u: float) -> str:
        """Return the clause of an error message for a temperature below absolute zero."""
        return "which is below absolute zero"

    @property
    def hint(self) -> str:
        """The advice in the error message for a temperature below absolute zero."""
        return (
            f"Check the data, and that absolute_zero = {self.absolute_zero:g} of the RadiationBC "
            "suits their scale: it is 0 in kelvin, and -273.15 in degrees Celsius"
        )

    def incident(self, ambient: Floats) -> Floats:
        """Return the emission of the surroundings, which must not be below absolute zero."""
        if (ambient < self.absolute_zero).any():
            coldest = float(np.nanmin(ambient))
            raise ValueError(
                f"RadiationBC ambient is {coldest:.6g}, {self.describe_violation(coldest)}. "
                f"{self.hint}."
            )
        return self.emission(ambient)


@dataclass(frozen=True)
class ConditionData:
    """The checked arguments of a condition on facets.

    Attributes:
        kind: The public class, which determines the term in the equations.
        where: The tags, names and markers that select the facets, or None for the part of the
            boundary that has no other condition.
        datum: The given temperature or inflow.
        coefficient: The film coefficient or conductance if it enters the matrix, and else None.
        factor: What is evaluated at the temperature of the body, in place of ``coefficient``: the
            law of an inflow or of a film coefficient, or an emissivity in any form.
        black_body: The law of a radiating surface. ``datum`` is then the emission at the ambient
            temperature.
        inner: Whether the facets are inside the body.
        two_sided: Whether the temperature may differ between the two sides of the facets.
        total: Whether the inflow is to be divided by the area of all the facets.
    """

    kind: type
    where: tuple[Selector, ...] | None
    datum: Datum
    coefficient: Datum | None = None
    factor: Law | Datum | None = None
    black_body: BlackBody | None = None
    inner: bool = False
    two_sided: bool = False
    total: bool = False

    @property
    def nonlinear(self) -> bool:
        """Whether the heat that enters is a nonlinear function of the temperature."""
        return self.factor is not None

    def __str__(self) -> str:
        return f"{self.kind.__name__} on {describe(self.where) if self.where else 'the rest'}"


class Condition(Facade[ConditionData]):
    """The base class of all conditions on facets."""


@dataclass(frozen=True, eq=False)
class DirichletBC(Condition):
    """A given temperature. It need not agree with the initial datum.

    No other condition may hold on its facets.

    Args:
        value: A number, a callable ``g(x, t)``, a DOLFINx function or the result of ``from_ufl``.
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
        inflow = Datum(name, _power(value) if self.total else value, timed=True, hint=hint)
        where = _selectors(self.where, self.inner)
        super().__init__(
            ConditionData(NeumannBC, where, inflow, factor=law, inner=self.inner, total=self.total)
        )


@dataclass(frozen=True, eq=False)
class RobinBC(Condition):
    """Convection, ``κ∇u·n = coefficient (ambient - u)``.

    It adds to the inflows, the other films and the radiation on its facets.

    Args:
        coefficient: The heat transfer coefficient, which must not be negative. A callable takes
            ``x`` alone. It may be the result of :func:`of_temperature`.
        ambient: The temperature outside: a number, a callable ``g(x, t)``, a DOLFINx function or
            the result of :func:`from_ufl`.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list of
            them. None is the boundary that no other condition selects.
        inner: Whether ``where`` selects facets inside the body. The film then counts once, for both
            sides together.

    Example:
        >>> air = stvem.RobinBC(50.0, 25.0, "fins")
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
        emissivity: A share between 0 and 1: a number, a callable of ``x``, a DOLFINx function, or
            the result of :func:`from_ufl` or :func:`of_temperature`.
        ambient: The temperature of the surroundings: a number, a callable ``g(x, t)``, a DOLFINx
            function or the result of :func:`from_ufl`.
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
        share = datum_or_law("RadiationBC emissivity", self.emissivity, Kind.FRACTION, coefficient)
        ambient = Datum("RadiationBC ambient", self.ambient, timed=True, hint=_FACETS_LAST)
        incident = MappedDatum(ambient, body.incident)
        where = selectors(self.where)
        super().__init__(ConditionData(RadiationBC, where, incident, None, share, body))


@dataclass(frozen=True, eq=False)
class Contact(Condition):
    """A resistance on inner facets. The heat flux is the conductance times the jump of ``u``.

    No other condition may hold on its facets.

    Args:
        conductance: The heat per area, time and degree, from 0 for an insulated crack upwards: a
            number, a callable of ``x``, a DOLFINx function, or the result of :func:`from_ufl` or
            :func:`of_temperature`. A law is evaluated at the mean of the two sides' temperatures.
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


def _takes_one_argument(value: Any) -> bool:
    """Tell whether a value is a user's function that can be called with a single argument."""
    return callable(value) and not isinstance(value, Expr) and takes(value, "x")


def _power(value: Any) -> Any:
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


def _film(name: str, value: Any) -> tuple[Datum | None, Law | None]:
    """Return a film coefficient as ``(datum, None)``, or as ``(None, law)`` if it is a law."""
    beta = datum_or_law(name, value, Kind.NON_NEGATIVE, coefficient)
    return (None, beta) if isinstance(beta, Law) else (beta, None)


def may_share(first: ConditionData, second: ConditionData) -> bool:
    """Tell whether two conditions may hold on one facet."""
    return not {first.kind, second.kind} & _EXCLUSIVE.keys()


def overlap_error(first: ConditionData, second: ConditionData, place: str) -> str:
    """Return the message for two conditions that hold in one place, and may not share it."""
    reason = next(text for kind, text in _EXCLUSIVE.items() if kind in (first.kind, second.kind))
    return f"{first} and {second} both claim {place}. {reason}"


#: The conditions that share their facets with no other, and the reasons.
_EXCLUSIVE = {
    DirichletBC: (
        "A held temperature shares its facets with nothing, since no other condition could change "
        "it. Give the two conditions different facets, or remove one."
    ),
    Contact: (
        "A contact shares its facets with nothing. Give one Contact the conductance of all layers "
        "or paths together, and put a heated or cooled sheet on the facets beside it."
    ),
}
