"""The checked arguments of a condition."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_stvem.mesh.select.selection import Selector, describe
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.data.frozen import FrozenDatum
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.util.arrays import Floats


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

    def slope(self, u: Floats) -> Floats:
        """Return the derivative of the :meth:`emission`."""
        kelvin = np.abs(u - self.absolute_zero)
        return 4 * self.constant * kelvin * kelvin * kelvin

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

    @property
    def timed_coefficient(self) -> Datum | None:
        """The film coefficient, the conductance or the emissivity, if it is a datum in time."""
        given = self.coefficient or self.factor
        return given if isinstance(given, Datum) and not given.constant_in_time else None

    @property
    def constant_coefficient(self) -> Datum | None:
        """The ``coefficient``, unless it depends on time."""
        return None if self.timed_coefficient else self.coefficient

    def frozen_at(self, t: float) -> "ConditionData":
        """Return the condition whose coefficient stays as it is at a time."""
        if self.timed_coefficient is None:
            return self
        frozen = FrozenDatum(self.timed_coefficient, t)
        return replace(self, factor=frozen) if self.factor else replace(self, coefficient=frozen)

    def __str__(self) -> str:
        return f"{self.kind.__name__} on {describe(self.where) if self.where else 'the rest'}"
