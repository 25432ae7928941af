"""The quantities that the terms of the equation read."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats

_T = TypeVar("_T")


class Fields:
    """The potential, the enthalpy and the temperature that go with some unknowns on a slab.

    The same class holds the changes of these quantities that a change of the unknowns causes.
    Without a law for the conductivity, Kirchhoff's potential is the temperature.

    Args:
        potential: The table of ``Π* θ``, and the facet moments of ``θ`` that the cells see. Where
            two laws meet, the moments have one row for the leading cells and one for the others.
        enthalpy: The table of the heat per volume.
        facet_temperature: The facet moments of the temperature, on the facets with conditions.
        temperature: A function that computes the table of the temperature, which few terms need.
        cache: The values of :meth:`cached` functions that are known already.
    """

    def __init__(
        self,
        potential: SlabVector,
        enthalpy: Floats,
        facet_temperature: Floats,
        temperature: Callable[[], Floats],
        cache: dict[Callable[[Fields], Any], Any] | None = None,
    ) -> None:
        self.potential = potential
        self.enthalpy = enthalpy
        self.facet_temperature = facet_temperature
        self._temperature = temperature
        self._cache = {} if cache is None else cache

    @cached_property
    def temperature(self) -> Floats:
        """The table of the temperature."""
        return self._temperature()

    def times(self, factor: float) -> Fields:
        """Return a multiple of a change."""
        tables = factor * self.enthalpy, factor * self.facet_temperature
        return Fields(self.potential * factor, *tables, lambda: factor * self.temperature)

    def plus(self, change: Fields) -> Fields:
        """Return these fields after a change so small that the :meth:`cached` values may stay."""
        return Fields(
            self.potential + change.potential,
            self.enthalpy + change.enthalpy,
            self.facet_temperature + change.facet_temperature,
            lambda: self.temperature + change.temperature,
            self._cache,
        )

    def cached(self, function: Callable[[Fields], _T]) -> _T:
        """Return a function of these fields, and compute it only once.

        This lets a term evaluate a law once for its residual, its heat rates and its Jacobian.
        """
        if function not in self._cache:
            self._cache[function] = function(self)
        return self._cache[function]
