"""A film coefficient, a conductance or an emissivity ``h`` that depends on time.

Its matrices hold the integrals of ``h`` times each pair of modes, and so couple the time modes of a
facet. The test functions are the scheme's :meth:`Scheme.time_weights`, as for a constant film. If
``h`` changes so abruptly that these would cost the matrix its positivity, the plain modes serve.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache, cached_property

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import Fingerprint
from dolfinx_stvem.quadrature.data_moments import DataMoments, DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.table_moments import time_weights
from dolfinx_stvem.quadrature.timed_coefficient import TimedCoefficient
from dolfinx_stvem.quadrature.transposes.timed_coefficient import add_series_weights
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.terms.common.facet_data import DatumOnSlab
from dolfinx_stvem.terms.common.facet_rows import FacetJacobian
from dolfinx_stvem.terms.common.facets import FacetTerm
from dolfinx_stvem.terms.common.strong_form import FacetDatum
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.terms.interface import Perturbation, SlabContext
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import on_any_rank

#: The scheme's test functions must keep this share of the matrix that the plain modes give.
_LEAST_SHARE = 0.5

#: A number below this share of the mean of the coefficient is round-off.
_ROUND_OFF = 1e-13


class TimedTerm(FacetTerm):
    """The term of a condition whose coefficient depends on time.

    Attributes:
        film: The coefficient.
        film_moments: Its moments, for the step control.
        integrals: Its integrals, alone and times the datum.
        thickness: The volume of the body, over the area of the facets.
        time_weights: The scheme's test functions in time, as Legendre series.
        pieces: The time-like facets.
        has_own_tests: Whether there are any, and their test functions are not the plain modes.
    """

    constant_in_time = False

    def __init__(
        self, condition: ConditionData, facets: Ints, quadrature: Quadrature, medium: Medium
    ) -> None:
        super().__init__(condition, facets, quadrature, medium)
        assert condition.timed_coefficient is not None
        self.film = condition.timed_coefficient
        self.film_moments = DataMoments(quadrature, [(facets, (self.film.profile or self.film,))])
        self.integrals = TimedCoefficient(quadrature, facets, self.film, self.datum)
        space = quadrature.space
        self.thickness = space.mesh.volume / self.area
        self.time_weights = time_weights(space.scheme, space.time_degree)
        self.pieces = np.unique(self.entries[0])
        plain = np.allclose(self.time_weights, np.eye(*self.time_weights.shape))
        self.has_own_tests = len(self.pieces) > 0 and not plain

    def coefficient_fingerprints(self) -> list[Fingerprint]:
        return self.integrals.fingerprints

    def tables(self) -> list[TimeTable]:
        return super().tables() + ([self.film.table] if self.film.table else [])


class FilmOnSlab:
    """The coefficient of a :class:`TimedTerm` on one slab. All methods are collective.

    Args:
        term: The term, whose ``moments`` have just been taken on the slab.
        span: The slab.

    Attributes:
        series: The ``masses`` of the coefficient's :class:`CoefficientSeries`.
        means: Its mean on each facet, over the slab.
        varies: Whether it changes within a step, on any rank.
        masses: The mass matrices of the facets, weighted by the coefficient.
        loads: The heat per time that the coefficient times the datum gives each unknown.
    """

    def __init__(self, term: TimedTerm, span: Span) -> None:
        self._term, self._span = term, span
        self._moments = term.film_moments.on(span)
        self._integrals = term.integrals.on(span)
        self.series = self._integrals.masses
        space = term.quadrature.space
        in_time = self.series[:, :, 0, 0]
        self.means = term.facet_means(in_time[term.entries[0], 0], term.one)
        changes = np.abs(self.series[:, 1:]).max(axis=(1, 2, 3), initial=0)
        self.varies = on_any_rank(space.mesh.comm, changes > _ROUND_OFF * in_time[:, 0])
        self.test_as_part_of(self.series)

    def test_as_part_of(self, total: Floats) -> None:
        """Choose the test functions that suit a sum of films, given its ``series``."""
        term, weights = self._term, self._term.time_weights
        tests = weights[None].repeat(len(total), axis=0)
        if term.has_own_tests:
            pieces = term.pieces
            tests[pieces[_is_abrupt(total[pieces], weights)]] = np.eye(*weights.shape)
        self._tests = tests
        self.masses = FacetJacobian(term.rows, term.blocks(_masses(self.series, tests)))
        products = tests @ self._integrals.products[:, : weights.shape[1]]
        self.loads: Floats = term.measures * term.on_entries(products)

    def times(self, moments: Floats) -> Floats:
        """Return the moments of the coefficient times a polynomial."""
        return self.masses.multiply(moments) / self._term.measures

    def add_sensitivities(self, weights: Floats, u: Floats, total: Sensitivities) -> None:
        """Add the derivative of the weighted rows of the ``masses`` times ``u``, less the loads."""
        term = self._term
        if not total.uses(term.film, term.datum):
            return
        count, modes, size = term.modes.shape
        tested = transposed(self._tests) @ term.as_table(term.measures * weights)
        in_time = np.einsum("ijd,nia->ndaj", _triple_products(modes - 1), tested, optimize=True)
        of_masses = in_time @ term.as_table(u)[:, None]
        of_products = np.zeros((count, of_masses.shape[1], size))
        of_products[:, : modes + 2] = -tested
        add_series_weights(term.integrals, self._integrals, of_masses, of_products, total)

    def oscillation(self, drive: Floats, slopes: Floats | float = 1.0) -> DataOscillation:
        """Return the oscillation of the inflow, with one moment for each unknown.

        Args:
            drive: The moments of what the coefficient multiplies.
            slopes: The derivative of the drive by the temperature, on each facet.
        """
        term = self._term
        moments, ratio, jump = self._moments.oscillation(term.modes)
        least = self.means if ratio < np.inf else np.zeros(len(self.means))
        inflow = self._drive_sizes(drive, slopes, least) * moments[term.entries]
        return DataOscillation(inflow, ratio, jump)

    def rises(self, drive: Floats, slopes: Floats | float = 1.0) -> list[Floats]:
        """Return the inflow that a rise of the table by 1 causes, if there is a table.

        The arguments are those of :meth:`oscillation`.
        """
        term = self._term
        if term.film.table is None:
            return []
        profile = self._moments.values[term.entries]
        least = term.film.table.range[0] * term.facet_means(profile, term.one)
        return [self._drive_sizes(drive, slopes, least) * profile]

    def describe(self, flux: Floats, slopes: Floats | float = 1.0) -> VaryingFilm:
        """Describe the coefficient, given the moments of its flux and the slopes of its drive."""
        term = self._term
        sizes = np.sqrt(term.facet_means(flux, flux))
        return VaryingFilm(
            name=term.film.name,
            facets=term.facets,
            coefficient=term.integrals,
            varies=self.varies,
            slopes=slopes,
            conductances=self.means * slopes,
            fluxes=np.copysign(sizes, term.facet_means(flux, term.one)),
            thickness=term.thickness,
            in_series=not term.has_ambient,
        )

    def rough_data(self, drive: Floats) -> list[FacetDatum]:
        """Describe the coefficient for the error estimator, given the moments of its drive."""
        term = self._term
        has_edges = term.film.table or term.film in term.quadrature.diagnostics.refined
        if not (self.varies and has_edges):
            return []
        sizes = np.sqrt(term.facet_means(drive, drive))
        return [FacetDatum(term.film, term.facets, term.rows.dofs, term.entries, sizes)]

    def _drive_sizes(self, drive: Floats, slopes: Floats | float, least: Floats) -> Floats:
        """Return the size of a drive at each unknown, for a coefficient that may fall to ``least``.

        The response to a perturbation is computed with the film of the whole slab. A strong one
        would hide what the body does while the film is weak, and the factor makes up for that.
        """
        admittances = self._admittances
        factors = (admittances + slopes * self.means) / (admittances + slopes * least)
        return self._term.on_unknowns(factors * np.sqrt(self._term.facet_means(drive, drive)))

    @cached_property
    def _admittances(self) -> Floats:
        """The flux into the body that changes each facet's temperature by 1 within the slab."""
        term, medium = self._term, self._term.medium
        cells = term.quadrature.space.mesh.facet_cells[term.facets]
        duration = self._span.t1 - self._span.t0
        depths = np.minimum(np.sqrt(medium.diffusivities[cells] * duration), term.thickness)
        return medium.capacity.sizes[cells] * depths / duration


class TimedFilmOnSlab(DatumOnSlab, ABC):
    """A :class:`TimedTerm` on one slab, whose inflow is its coefficient times a drive.

    Attributes:
        film: The coefficient.
    """

    def __init__(self, term: TimedTerm, context: SlabContext) -> None:
        super().__init__(term, context)
        self.film = FilmOnSlab(term, context.span)

    @abstractmethod
    def drive_and_slopes(self, u: Fields) -> tuple[Floats, Floats | float]:
        """Return the arguments of :meth:`FilmOnSlab.oscillation`."""

    def effect(self, u: Fields, change: Floats) -> Perturbation:
        return Perturbation(load=self.term.inflow(self.film.times(change)))

    def perturbation(self, u: Fields) -> Perturbation:
        of_datum, ratio, jump = self.oscillation()
        of_film, film_ratio, film_jump = self.film.oscillation(*self.drive_and_slopes(u))
        load = self.term.inflow(self.film.times(of_datum) + of_film)
        return Perturbation(max(ratio, film_ratio), min(jump, film_jump), load)

    def table_rises(self, u: Fields) -> list[Perturbation]:
        rises = self.film.rises(*self.drive_and_slopes(u))
        return super().table_rises(u) + [Perturbation(load=self.term.inflow(r)) for r in rises]


def _masses(series: Floats, tests: Floats) -> Floats:
    """Return the matrices ``(n, m, m, a, a)`` for test functions, given as Legendre series."""
    count, degrees, size, _ = series.shape
    modes = tests.shape[-2]
    in_time = tests @ _triple_products(modes - 1).reshape(modes + 2, -1)
    masses = in_time.reshape(-1, modes * modes, degrees) @ series.reshape(count, degrees, size**2)
    return masses.reshape(count, modes, modes, size, size)


def _is_abrupt(series: Floats, weights: Floats) -> Bools:
    """Tell on which time-like facets the scheme's test functions would weaken a film too much."""
    plain = np.eye(*weights.shape)
    size = len(weights) * series.shape[-1]
    excess = _masses(series, weights - _LEAST_SHARE * plain).swapaxes(2, 3).reshape(-1, size, size)
    least = np.linalg.eigvalsh(excess + transposed(excess))[:, 0]
    return least < -size * _ROUND_OFF * series[:, 0, 0, 0]


@cache
def _triple_products(degree: int) -> Floats:
    """Average the products of three Legendre polynomials, up to the degrees q + 2, q and 2q + 2."""
    points, weights = gauss(4 * degree + 4)
    modes = legendre(2 * degree + 2, points)
    return np.einsum("in,jn,kn,n->ijk", modes[: degree + 3], modes[: degree + 1], modes, weights)
