"""Radiation to black surroundings: ``(ε σ (T⁴ - T_∞⁴), Π⁰ v)_F``."""

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.terms.common.facet_laws import FacetLaw
from dolfinx_stvem.terms.common.facets import Ambient
from dolfinx_stvem.terms.interface import EMPTY_RANGE, Forcing, ValidRange
from dolfinx_stvem.util.arrays import Floats, Ints


class Radiation(FacetLaw):
    """The term of a ``RadiationBC``.

    Its factor is the emissivity, and its datum the emission of the surroundings. Its drive is the
    difference between that and the emission of a black body at the facet's temperature.
    """

    def __init__(
        self, condition: ConditionData, facets: Ints, quadrature: Quadrature, medium: Medium
    ) -> None:
        super().__init__(condition, facets, quadrature, medium)
        assert condition.black_body is not None
        self._black_body = condition.black_body

    def drive(self, datum: Floats, u: Floats) -> Floats:
        return datum - self._black_body.emission(u)

    def drive_slope(self, u: Floats) -> Floats:
        kelvin = np.abs(u - self._black_body.absolute_zero)
        return -4 * self._black_body.constant * kelvin * kelvin * kelvin

    def ambient(self, span: Span) -> Ambient:
        dofs, emissions, _ = super().ambient(span)
        return Ambient(dofs, self._black_body.temperature(emissions))

    def forcing(self) -> Forcing:
        forcing = super().forcing()
        if forcing.temperatures == EMPTY_RANGE:
            return forcing
        low, high = self._black_body.temperature(np.array(forcing.temperatures))
        return forcing._replace(temperatures=(low, high))

    def valid_ranges(self) -> list[ValidRange]:
        return [ValidRange(self._black_body, facets=self.facets), *super().valid_ranges()]
