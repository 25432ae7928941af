"""The warning that given slabs are too long for the pulses of a film, a contact or an emissivity.

A pulse of a film cools the surface, and so weakens itself. A polynomial in time misses that dip, so
the film takes too much heat. With ``h'`` for the film less its polynomial, and ``Z`` for the body's
response to a flux, the slab lacks the resistance ``mean(h' Z h') / mean(h)²``. The body is taken to
be a plate of the material beside the facet, whose response is known.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import AccuracyWarnings
from dolfinx_stvem.util.parallel import extremes, on_any_rank, reduce

#: The user is warned if the lacking resistance exceeds this share of the total, over the run.
_SHARE = 0.05

#: Temperatures that differ by less than this share of their size count as equal.
_ROUND_OFF = 1e-7

#: The films are sampled on at least so many equal parts of a step.
_PARTS = 16

#: No pulse counts as shorter than this share of the time that is sampled.
_SHORTEST = 1e-8

#: If a callable must be evaluated, so many first samples stand for all of a step.
_SAMPLES_OF_A_CALLABLE = 2048


class FilmPulses:
    """The share of the films' effect that the slabs so far have missed.

    Each facet and slab counts with the heat that its films have passed.

    Args:
        end: The end of the run.
    """

    def __init__(self, end: float) -> None:
        self._end = end
        self._heat = 0.0
        self._excess = 0.0
        #: The heat of the rest of the run, at the rate of the last slab.
        self._to_come = 0.0
        self._worst = 0.0, ""

    def add(self, solved: SolvedSlab) -> None:
        """Count a slab. This is collective."""
        slab, u, terms = solved.result, solved.iterate.fields, solved.iterate.equations.facet_terms
        films = [film for term in terms for film in term.varying_films(u)]
        if not films:
            return
        regions = slab.space.mesh.facets.regions
        conductances, timed, fluxes = np.zeros((3, len(regions)))
        for term in terms:
            term.add_films(u, conductances)
        for film in films:
            fluxes[film.facets] += np.abs(film.fluxes)
            timed[film.facets] += film.conductances
        conductances = np.maximum(conductances, timed)  # a contact is no part of the former
        shares = _lacking_shares(slab, films, conductances, _ratio(fluxes, timed))
        heats = fluxes * regions.measures * (slab.t1 - slab.t0)
        excesses = [heats[film.facets] @ shares[film.facets] for film in films]
        heat, excess, *by_film = reduce(slab.comm, [heats.sum(), heats @ shares, *excesses])
        self._heat += heat
        self._excess += excess
        self._to_come = heat * (self._end - slab.t1) / (slab.t1 - slab.t0)
        name = films[int(np.argmax(by_film))].name
        place = f"{name} switches or pulses within slabs such as [{slab.t0:g}, {slab.t1:g}]"
        self._worst = max(self._worst, (excess, place))

    def warnings(self) -> AccuracyWarnings:
        """Return a warning, if the slabs to come are not expected to outweigh the error."""
        if self._excess <= _SHARE * (self._heat + self._to_come):
            return {}
        return {
            "film pulses": f"{self._worst[1]}, and the temperature of the surface cannot follow. "
            "The heat that passes there may be wrong by several percent or more. Pass a tolerance, "
            "or let the slabs end at the edges of the pulses."
        }


def _lacking_shares(
    slab: SlabResult, films: list[VaryingFilm], conductances: Floats, drives: Floats
) -> Floats:
    """Compare the drop of temperature that each facet lacks with all differences of temperature.

    Args:
        slab: The slab.
        films: The films that depend on time.
        conductances: The mean of the sum of all films on each facet.
        drives: The difference of temperature across those that depend on time.
    """
    products, dips, shares = np.zeros((3, len(drives)))
    for first, second in itertools.product([film for film in films if film.varies], repeat=2):
        if first is not second and not on_any_rank(slab.comm, np.isin(first.facets, second.facets)):
            continue
        for pair in _sampled(slab, first, second):
            plate = _Plate.beside(slab, first, pair.facets)
            rows = second.facets.searchsorted(pair.facets)
            drive = _ratio(second.fluxes, second.conductances)[rows]
            product = plate.mean_product(pair, conductances[pair.facets])
            products[pair.facets] += pair.shares * drive * product
            if first is second:
                dips[pair.facets] += pair.shares * pair.dips
    if not on_any_rank(slab.comm, products != 0):
        return shares
    low, high = map(float, extremes(slab.comm, slab.unknowns.field[:, 0, 0]))
    spread, round_off = high - low, _ROUND_OFF * max(abs(low), abs(high))
    at = np.flatnonzero((products != 0) & (dips > 0) & (drives > max(round_off - spread, 0)))
    h, least = conductances[at], (conductances - dips)[at].clip(0)
    # A film is at least as good as its least value, so it lacks no more than 1 / least - 1 / h.
    lacking = 1 / np.maximum(h**2 * drives[at] / np.abs(products[at]), h * least / dips[at])
    shares[at] = h * lacking / (h * lacking + 1 + spread / drives[at])
    return shares


def _ratio(fluxes: Floats, conductances: Floats) -> Floats:
    """Return the differences of temperature that drive some fluxes, or 0 without a conductance."""
    return np.divide(fluxes, conductances, out=np.zeros(len(fluxes)), where=conductances > 0)


class _Pair(NamedTuple):
    """Two films on the facets that they share, during one step.

    Attributes:
        facets: The facets.
        knots: Some times from the start of the step, between which the films count as constant.
        deviations: Each film less its polynomial, with a row for each facet or one for all.
        factors: The factor of their product on each facet.
        dips: How far the last film falls below its mean.
        shares: The step's share of the slab, or 0 on facets that have other steps.
    """

    facets: Ints
    knots: Floats
    deviations: list[Floats]
    factors: Floats
    dips: Floats
    shares: Floats

    def mean(self, values: Floats) -> Floats:
        """Average some rows of samples over the time."""
        return values @ np.diff(self.knots) / self.knots[-1]


def _sampled(slab: SlabResult, *films: VaryingFilm) -> Iterator[_Pair]:
    """Sample two films on each substep on which both have edges. This is collective."""
    first, second = films
    facets, *positions = np.intersect1d(first.facets, second.facets, True, return_indices=True)
    quadrature = first.coefficient.quadrature
    for count in quadrature.all_steps:
        share = (quadrature.steps[facets] == count) / count
        for step, span in enumerate(slab.span.split(count)):
            edges = [film.coefficient.knots(span, count, step) for film in films]
            if min(map(len, edges)) == 2:
                continue
            knots = _common_knots(edges, all(film.coefficient.tabulated for film in films))
            middles = (knots[1:] + knots[:-1]) / 2
            deviations, product = [], np.ones(len(facets))
            for film, at in zip(films, positions, strict=True):
                curves, factors = film.coefficient.sample(span.t0 + middles)
                curves = curves if film.coefficient.tabulated else curves[at]
                factors = (factors * film.slopes)[at]
                deviations.append(_less_polynomial(curves, knots, slab.space.time_degree))
                product = product * factors
            dips = factors * (curves @ np.diff(knots) / knots[-1] - curves.min(axis=1))
            yield _Pair(facets, knots, deviations, product, dips, share)


def _common_knots(edges: list[Floats], tabulated: bool) -> Floats:
    """Merge some lists of knots as far as all of them reach, and halve their intervals."""
    end = min(knots[-1] for knots in edges)
    knots = np.unique(np.concatenate([np.linspace(0, end, _PARTS + 1), *edges]).clip(0, end))
    knots = np.sort(np.append(knots, (knots[1:] + knots[:-1]) / 2))
    return knots if tabulated else knots[:_SAMPLES_OF_A_CALLABLE]


def _less_polynomial(curves: Floats, knots: Floats, degree: int) -> Floats:
    """Subtract from each row of samples the polynomial that fits it best."""
    modes = legendre(degree, (knots[1:] + knots[:-1]) / (2 * knots[-1]))
    weighted = modes * np.diff(knots)
    return curves - curves @ weighted.T @ np.linalg.pinv(weighted @ modes.T) @ modes


class _Plate(NamedTuple):
    """The body as some facets feel it, per area.

    Attributes:
        effusivity: The square root of the conductivity times the capacity.
        resistance: The rise of the surface above the mean temperature, under a lasting flux of 1.
        capacity: The heat that raises the mean temperature by 1.
    """

    effusivity: Floats
    resistance: Floats
    capacity: Floats

    @classmethod
    def beside(cls, slab: SlabResult, film: VaryingFilm, facets: Ints) -> "_Plate":
        """Join the sides of some facets, in series or in parallel. This is collective."""
        mesh = slab.space.mesh
        kappa, capacity = slab.medium.conductivity.sizes, slab.medium.capacity.sizes
        of_cells = np.column_stack([np.sqrt(kappa * capacity), kappa, capacity])
        sides = mesh.facets.on_both_sides(of_cells)[facets]
        counts = np.where(np.isin(facets, mesh.facets.boundary), 1, 2)
        joined = 1 / (1 / sides).sum(axis=1).T if film.in_series else counts * sides.mean(axis=1).T
        depths = film.thickness / counts
        return cls(joined[0], depths / (3 * joined[1]), joined[2] * depths)

    def mean_product(self, pair: _Pair, conductances: Floats) -> Floats:
        """Return the mean of one deviation times the response to the other.

        The surface of a half-space follows the means of the flux over all lengths of time, with
        the weight ``d√t / (√π effusivity)``. That of a plate does so up to its ``resistance``. The
        ripple of its mean temperature adds about ``(x / 2) coth(x / 2) - 1`` times the film's mean,
        for pulses that each shrink that temperature by ``exp(-x)``.
        """
        knots, (one, other) = pair.knots, pair.deviations
        middles = (knots[1:] + knots[:-1]) / 2
        heat = _Primitive(knots, other)
        now = heat(middles)
        now_of_one = _Primitive(knots, one)(middles)
        covariance = pair.mean(now * now_of_one) - pair.mean(now) * pair.mean(now_of_one)
        ripple = pair.factors * covariance / self.capacity**2
        total = conductances * ripple / (1 + np.sqrt(np.abs(ripple) / 3))
        lengths = knots[-1] / 4.0 ** np.arange(_levels(knots))
        rises = np.sqrt(np.append(lengths, 0)[:, None] / math.pi) / self.effusivity
        weights = -pair.factors * np.diff(np.minimum(rises, self.resistance), axis=0)
        for length, weight in zip(lengths / 2, weights, strict=True):
            total = total + weight * pair.mean(one * (now - heat(middles - length))) / length
        return total


class _Primitive:
    """The integrals from 0 of some rows of values, which are constant between some knots."""

    def __init__(self, knots: Floats, values: Floats) -> None:
        self._knots, self._values = knots, values
        self._at_ends = np.cumsum(values * np.diff(knots), axis=1)

    def __call__(self, times: Floats) -> Floats:
        parts = self._knots[1:-1].searchsorted(times)
        rests = self._knots[parts + 1] - times.clip(0)
        return self._at_ends.take(parts, axis=1) - self._values.take(parts, axis=1) * rests


def _levels(knots: Floats) -> int:
    """Count how often the step must be quartered to resolve its short intervals."""
    shortest = max(np.diff(knots).min(), _SHORTEST * knots[-1])
    return math.ceil(math.log(knots[-1] / shortest, 4)) + 1
