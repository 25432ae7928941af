"""Convection with the coefficient ``β`` to the ambient ``u_∞``: ``(β (Π⁰ u - u_∞), Π⁰ v)_F``."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.facet_data import DatumOnSlab
from dolfinx_stvem.terms.common.facet_laws import FacetLaw
from dolfinx_stvem.terms.common.facet_rows import (
    DiagonalFacetJacobian,
    FacetJacobian,
    FacetResidual,
)
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.common.strong_form import Film, StrongForm
from dolfinx_stvem.terms.common.timed_film import FilmOnSlab, TimedFilmOnSlab, TimedTerm
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.terms.interface import Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats


class Robin(FacetTerm):
    """The term of a ``RobinBC`` whose coefficient depends on the place alone."""

    symmetric = True
    handles_offset = True

    @cached_property
    def masses(self) -> FacetJacobian:
        """The mass matrices of the facets, weighted by the coefficient."""
        assert self.coefficient is not None
        kind = FacetJacobian if self.coefficient.varies else DiagonalFacetJacobian
        return kind(self.rows, self.coefficient_masses())

    @cached_property
    def per_degree(self) -> Floats:
        """The residual that a uniform temperature of one degree makes."""
        return self.masses.multiply(self.one)

    @cached_property
    def films(self) -> list[Film]:
        """The film, as the error estimator needs it."""
        return [Film(self.facets, self.mean_coefficients)]

    @property
    def largest_films(self) -> Floats:
        return self.mean_coefficients

    def ambient(self, span: Span) -> Ambient:
        loads = self.measures * self.moments.on(span).values[self.entries]
        return _ambient(self, loads, self.per_degree)

    def jacobian(self, batches: CellBatches, inverse_step: float) -> FacetJacobian:
        return self.masses

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _RobinOnSlab(self, context)


class _RobinOnSlab(DatumOnSlab):
    term: Robin
    load: FacetResidual

    def __init__(self, term: Robin, context: SlabContext) -> None:
        super().__init__(term, context)
        self._offset = context.offset
        values = context.offset * term.per_degree - term.measures * self.data
        self.load = FacetResidual(term.rows, values)

    def residuals(self, u: Fields) -> list[Residual]:
        return [u.cached(self._losses)]

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        term = self.term
        rows = weights.facets[term.rows.dofs]
        temperature = u.facet_temperature[term.rows.dofs] + self._offset * term.one
        term.add_coefficient_weights(rows, temperature, total)
        self.add_data_weights(-term.measures * rows, total)

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self.term.diagonal(self.term.mean_coefficients).add_to(total)

    def add_films(self, u: Fields, total: Floats) -> None:
        total[self.term.facets] += self.term.mean_coefficients

    def strong_form(self, u: Fields) -> StrongForm:
        term = self.term
        rough = term.rough_data(term.mean_coefficients)
        return facet_strong_form(u.cached(self._losses), rough, term.films)

    def _losses(self, u: Fields) -> FacetResidual:
        rows = self.term.rows
        product = self.term.masses.multiply(u.facet_temperature[rows.dofs])
        return FacetResidual(rows, product + self.load.values)


class TimedRobin(TimedTerm):
    """The term of a ``RobinBC`` whose coefficient depends on time."""

    symmetric = True
    handles_offset = True

    @property
    def largest_films(self) -> float:
        return np.inf

    def ambient(self, span: Span) -> Ambient:
        self.moments.on(span)
        film = FilmOnSlab(self, span)
        return _ambient(self, film.loads, film.masses.multiply(self.one))

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _TimedRobinOnSlab(self, context)


class _TimedRobinOnSlab(TimedFilmOnSlab):
    jacobian: FacetJacobian
    load: FacetResidual

    def __init__(self, term: TimedRobin, context: SlabContext) -> None:
        super().__init__(term, context)
        self._offsets = context.offset * term.one
        self.constant_in_slab = not self.film.varies
        self._take_film()

    def test_as_part_of(self, total: Floats) -> None:
        """Choose the test functions that suit a sum of films, given its series."""
        self.film.test_as_part_of(total)
        self._take_film()

    def residuals(self, u: Fields) -> list[Residual]:
        return [u.cached(self._losses)]

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        dofs = self.term.rows.dofs
        temperature = u.facet_temperature[dofs] + self._offsets
        self.film.add_sensitivities(weights.facets[dofs], temperature, total)

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self.term.diagonal(self.film.means).add_to(total)

    def add_films(self, u: Fields, total: Floats) -> None:
        total[self.term.facets] += self.film.means

    def varying_films(self, u: Fields) -> list[VaryingFilm]:
        return [self.film.describe(u.cached(self._losses).values / self.term.measures)]

    def strong_form(self, u: Fields) -> StrongForm:
        term, film = self.term, self.film
        rough = term.rough_data(film.means) + film.rough_data(self._drive(u))
        return facet_strong_form(u.cached(self._losses), rough, [Film(term.facets, film.means)])

    def drive_and_slopes(self, u: Fields) -> tuple[Floats, Floats | float]:
        return self._drive(u), 1.0

    def _take_film(self) -> None:
        self.jacobian = masses = self.film.masses
        self.load = FacetResidual(masses.rows, masses.multiply(self._offsets) - self.film.loads)

    def _drive(self, u: Fields) -> Floats:
        return self.data - self._offsets - u.facet_temperature[self.term.rows.dofs]

    def _losses(self, u: Fields) -> FacetResidual:
        return FacetResidual(self.load.rows, self.jacobian.apply(u).values + self.load.values)


def join_films(terms: Sequence[FacetTerm], on_slab: Sequence[SlabTerm]) -> None:
    """Let the linear films on each facet use the test functions that their sum would use."""
    timed = [term for term in on_slab if isinstance(term, _TimedRobinOnSlab)]
    constant = [term for term in terms if isinstance(term, Robin)]
    if not timed or len(timed) + len(constant) == 1:
        return
    total = np.sum([term.film.series for term in timed], axis=0)
    for term in constant:
        assert term.coefficient is not None
        means = term.rows.means
        total[term.entries[0][means], 0] += term.coefficient.mass(term.rows.mean_facets)[:, 0, 0]
    for film in timed:
        film.test_as_part_of(total)


def _ambient(term: FacetTerm, loads: Floats, per_degree: Floats) -> Ambient:
    """Return the ambient of a film, given the heat that it and that one degree would let in."""
    tied = term.rows.means[per_degree[term.rows.means] != 0]
    return Ambient(term.rows.dofs[tied], loads[tied] / per_degree[tied], per_degree[tied])


class RobinLaw(FacetLaw):
    """The term of a ``RobinBC`` whose coefficient is a law. Its drive is ``u_∞ - u``."""

    def drive(self, datum: Floats, u: Floats) -> Floats:
        return datum - u

    def drive_slope(self, u: Floats) -> float:
        return -1.0

    def datum_slope(self, datum: Floats, u: Floats) -> float:
        return 1.0
