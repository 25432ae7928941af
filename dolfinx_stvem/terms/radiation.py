"""Radiation to black surroundings: ``(ε σ (T⁴ - T_∞⁴), Π⁰ v)_F``."""

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.facet_laws import FacetLaw, FacetLawOnSlab
from dolfinx_stvem.terms.common.facet_rows import FacetJacobian, FacetResidual
from dolfinx_stvem.terms.common.strong_form import FacetDatum
from dolfinx_stvem.terms.common.timed_film import TimedFilmOnSlab, TimedTerm
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.terms.interface import EMPTY_RANGE, Forcing, SlabContext, SlabTerm, ValidRange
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
        return -self._black_body.slope(u)

    def datum_slope(self, datum: Floats, u: Floats) -> float:
        return 1.0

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


class TimedRadiation(Radiation, TimedTerm):
    """The term of a ``RadiationBC`` whose emissivity depends on time.

    The emissivity multiplies the polynomial through the emission of a black body at the nodes.
    """

    symmetric = False

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _TimedRadiationOnSlab(self, context)


class _TimedRadiationOnSlab(TimedFilmOnSlab, FacetLawOnSlab):
    """The methods of :class:`FacetLawOnSlab` are those of a black body."""

    def losses(self, u: Fields) -> FacetResidual:
        emitted = self.film.masses.multiply(self.data - u.cached(self._drive))
        return FacetResidual(self.term.rows, emitted - self.film.loads)

    def linearise(self, u: Fields, picard: bool) -> FacetJacobian:
        pairs = zip(self.film.masses.matrices, super().linearise(u, picard).matrices, strict=True)
        blocks = [
            (positions, emissivities @ (slopes / self.term.measures[positions, None]))
            for (positions, emissivities), (_, slopes) in pairs
        ]
        return FacetJacobian(self.term.rows, blocks)

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        emission = self.data - u.cached(self._drive)
        self.film.add_sensitivities(weights.facets[self.term.rows.dofs], emission, total)

    def conductances(self, u: Fields) -> Floats:
        return self.film.means * u.cached(self._slopes)

    def rough_data(self, u: Fields) -> list[FacetDatum]:
        return self.term.rough_data(self.film.means) + self.film.rough_data(u.cached(self._drive))

    def varying_films(self, u: Fields) -> list[VaryingFilm]:
        flux = self.losses(u).values / self.term.measures
        return [self.film.describe(flux, u.cached(self._slopes))]

    def drive_and_slopes(self, u: Fields) -> tuple[Floats, Floats]:
        return u.cached(self._drive), u.cached(self._slopes)

    def _drive(self, u: Fields) -> Floats:
        return -super().losses(u).values / self.term.measures

    def _slopes(self, u: Fields) -> Floats:
        return super().conductances(u)
