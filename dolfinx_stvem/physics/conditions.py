"""Boundary conditions. A facet that none claims is insulated."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.selection import Selector, Where, boundary_tags, describe, select, selectors
from dolfinx_stvem.physics.data import Datum, Kind, MappedDatum, OfTemperature, coefficient
from dolfinx_stvem.physics.laws import Law, datum_or_law, one_number
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.facade import Facade
from dolfinx_stvem.util.parallel import collective, on_any_rank


@dataclass(frozen=True)
class BlackBody:
    """The law of Stefan and Boltzmann, on the user's scale of temperature."""

    absolute_zero: float
    constant: float

    def emission(self, u: Floats) -> Floats:
        """Return the power per area. It goes on falling below absolute zero, for trial values."""
        kelvin = u - self.absolute_zero
        return self.constant * kelvin * kelvin * kelvin * np.abs(kelvin)

    def temperature(self, emission: Floats) -> Floats:
        """Return the temperatures that have some emissions."""
        return self.absolute_zero + (np.abs(emission) / self.constant) ** 0.25

    def excess(self, u: Floats) -> Floats:
        """Return how far each temperature lies below absolute zero."""
        return np.maximum(self.absolute_zero - u, 0)

    def complaint(self, u: float) -> str:
        """Say what is wrong with such a temperature."""
        return "which is below absolute zero"

    @property
    def cure(self) -> str:
        """What helps then."""
        return (
            f"Check the data, and that absolute_zero = {self.absolute_zero:g} of the RadiationBC "
            "suits their scale: it is 0 in kelvin, and -273.15 in degrees Celsius"
        )

    def incident(self, ambient: Floats) -> Floats:
        """Return the emission of the surroundings, which must not be below absolute zero."""
        if (ambient < self.absolute_zero).any():
            coldest = float(np.nanmin(ambient))
            raise ValueError(
                f"RadiationBC ambient is {coldest:.6g}, {self.complaint(coldest)}. {self.cure}."
            )
        return self.emission(ambient)


@dataclass(frozen=True)
class ConditionData:
    """The record behind a boundary condition.

    Attributes:
        kind: The public class, which decides on the term in the equations.
        where: The tags, names and markers that select its facets, or None for the rest.
        datum: The given temperature or inflow.
        coefficient: The datum on which the matrix depends, if there is one.
        factor: In its place, what must be read at the temperature of the body: the law of an inflow
            or of a film coefficient, or an emissivity in any form.
        black_body: That of a radiating surface. Its emission at the ambient is then the datum.
    """

    kind: type
    where: tuple[Selector, ...] | None
    datum: Datum
    coefficient: Datum | None = None
    factor: Law | Datum | None = None
    black_body: BlackBody | None = None

    @property
    def nonlinear(self) -> bool:
        """Whether the heat that enters is no linear function of the temperature."""
        return self.factor is not None

    def __str__(self) -> str:
        return f"{self.kind.__name__} on {describe(self.where) if self.where else 'the rest'}"


class Condition(Facade[ConditionData]):
    """The base of all boundary conditions."""


@dataclass(frozen=True, eq=False)
class DirichletBC(Condition):
    """A given temperature. It need not agree with the initial datum.

    Args:
        value: A number, a callable ``g(x, t)``, a DOLFINx function or the result of ``from_ufl``.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list
            of them. None is the boundary that no other condition claims.
    """

    value: Any
    where: Where = None

    def __post_init__(self) -> None:
        value = Datum("DirichletBC value", self.value, timed=True)
        super().__init__(ConditionData(DirichletBC, selectors(self.where), value))


@dataclass(frozen=True, eq=False)
class NeumannBC(Condition):
    """A given flow of heat into the body, ``κ∇u·n = inflow``.

    Args:
        inflow: The heat per area and time, in any form that a :class:`DirichletBC` takes, or the
            result of :func:`of_temperature`.
        where: The facets, as for a :class:`DirichletBC`.
    """

    inflow: Any
    where: Where = None

    def __post_init__(self) -> None:
        name = "NeumannBC inflow"
        law = (
            Law(name, self.inflow, Kind.SCALAR) if isinstance(self.inflow, OfTemperature) else None
        )
        inflow = Datum(name, 0.0 if law else self.inflow, timed=True)
        super().__init__(ConditionData(NeumannBC, selectors(self.where), inflow, factor=law))


@dataclass(frozen=True, eq=False)
class RobinBC(Condition):
    """Convection, ``κ∇u·n = coefficient (ambient - u)``.

    Args:
        coefficient: The heat transfer coefficient, which must not be negative. A callable takes
            ``x`` alone. It may be the result of :func:`of_temperature`.
        ambient: The temperature outside, in any form that a :class:`DirichletBC` takes.
        where: The facets, as for a :class:`DirichletBC`.
    """

    coefficient: Any
    ambient: Any
    where: Where = None

    def __post_init__(self) -> None:
        beta = datum_or_law("RobinBC coefficient", self.coefficient, Kind.NON_NEGATIVE, coefficient)
        ambient = Datum("RobinBC ambient", self.ambient, timed=True)
        plain, law = (None, beta) if isinstance(beta, Law) else (beta, None)
        super().__init__(ConditionData(RobinBC, selectors(self.where), ambient, plain, law))


@dataclass(frozen=True, eq=False)
class RadiationBC(Condition):
    """Radiation to black surroundings, ``κ∇u·n = emissivity σ (T_ambient⁴ - T⁴)``.

    It may share its facets with a :class:`RobinBC` or a :class:`NeumannBC`. Their flows add up.

    Args:
        emissivity: A share between 0 and 1, in any form that a film coefficient takes.
        ambient: The temperature of the surroundings, in any form that a :class:`DirichletBC` takes.
        where: The facets, as for a :class:`DirichletBC`.
        absolute_zero: Its value on the problem's scale: 0 in kelvin, -273.15 in degrees Celsius.
        stefan_boltzmann: The constant ``σ``. The default is in watts, metres and kelvin.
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
        ambient = Datum("RadiationBC ambient", self.ambient, timed=True)
        incident = MappedDatum(ambient, body.incident)
        where = selectors(self.where)
        super().__init__(ConditionData(RadiationBC, where, incident, None, share, body))


def may_share(first: ConditionData, second: ConditionData) -> bool:
    """Tell whether two conditions may hold on one facet."""
    return {first.kind, second.kind} in ({RadiationBC, RobinBC}, {RadiationBC, NeumannBC})


def claims(conditions: Sequence[ConditionData], mesh: MeshData) -> list[Ints]:
    """Return the facets of each condition on this rank. This is collective."""
    boundary = mesh.facets.boundary
    tags = boundary_tags(mesh)
    chosen = np.zeros((len(conditions), len(boundary)), dtype=bool)
    for row, condition in zip(chosen, conditions, strict=True):
        if condition.where is not None:
            row[:] = select(mesh, condition.where)
    chosen[[condition.where is None for condition in conditions]] = ~chosen.any(axis=0)
    claimed = list(zip(conditions, chosen, strict=True))
    with collective(mesh.comm):
        for (first, own), (second, others) in combinations(claimed, 2):
            disputed = boundary[own & others]
            if len(disputed) and not may_share(first, second):
                raise ValueError(
                    f"{first} and {second} both claim the facet at "
                    f"{mesh.facets.regions.centroids[disputed[0]]}. Give each facet one condition; "
                    f"only radiation may join a film or an inflow. {tags}"
                )
    for condition, own in claimed:
        if not on_any_rank(mesh.comm, own):
            raise ValueError(
                f"{condition} selects no boundary facet: the other conditions claim all. Remove "
                f"it. {tags}"
            )
    return [boundary[own] for own in chosen]
