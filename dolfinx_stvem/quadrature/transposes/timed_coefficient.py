"""The weights of the series of a coefficient on facets that depends on time."""

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.timed_coefficient import CoefficientSeries, Sampling, TimedCoefficient
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.quadrature.transposes.moments import add_steady_weights
from dolfinx_stvem.quadrature.transposes.points import points_of
from dolfinx_stvem.util.arrays import Floats


def add_series_weights(
    coefficient: TimedCoefficient,
    series: CoefficientSeries,
    of_masses: Floats,
    of_products: Floats,
    total: Sensitivities,
) -> None:
    """Add the weights of the ``masses`` and the ``products`` of a series. This is collective."""
    if isinstance(series.origin, Sampling):
        _add_sampled(coefficient, series.origin, of_masses, of_products, total)
    else:
        _add_separated(coefficient, series.origin, of_masses, of_products, total)


def _add_separated(
    coefficient: TimedCoefficient,
    in_time: tuple[Floats, ...],
    of_masses: Floats,
    of_products: Floats,
    total: Sensitivities,
) -> None:
    """Add to the weights of the profiles, given the series of the tables that multiply them."""
    quadrature = coefficient.quadrature
    shape = len(coefficient.in_space), len(quadrature.steps), quadrature.basis.size
    of_moments = np.zeros(shape)
    for series, (facets, rows, _) in zip(in_time, coefficient.by_steps, strict=True):
        of_moments[:, facets] = np.einsum("ksd,nsda->kna", series[1:], of_products[rows])
        if total.uses(coefficient.rests[0]):
            masses = np.einsum("sd,nsdab->nab", series[0], of_masses[rows])
            total.collector(CoefficientWeights, coefficient.profile).add_masses(
                facets, masses[:, None]
            )
    for moments, weights in zip(coefficient.in_space, of_moments, strict=True):
        add_steady_weights(moments, weights, total)


def _add_sampled(
    coefficient: TimedCoefficient,
    sampling: Sampling,
    of_masses: Floats,
    of_products: Floats,
    total: Sensitivities,
) -> None:
    """Add the weights of the coefficient's rest and of the datum's rests, at their common rule."""
    own, *others = coefficient.rests
    for used in sampling.used:
        for points in points_of(coefficient.quadrature, used, sampling.rough):
            integrator, sites, times = points.integrator, points.sites, points.times
            in_time = (legendre(of_masses.shape[1] - 1, points.fractions) * points.weights).T
            tables: Floats = np.ones((1 + len(others), 1, 1))
            if sampling.tables:
                tables = sampling.tables[used.steps, used.step].at(points.fractions)[..., None]
            products = in_time @ integrator.moments_transpose(points.of_members(of_products))
            if total.uses(own):
                masses = in_time @ integrator.mass_transpose(points.of_members(of_masses))
                datum = (tables[1:] * [points.read(rest) for rest in others]).sum(axis=0)
                total.add(own, sites, times, (tables[0] * masses + datum * products)[:, None])
            if total.uses(*others):
                products *= points.read(own)
                for rest, table in zip(others, tables[1:], strict=True):
                    total.add(rest, sites, times, (table * products)[:, None])
