"""The weights of the moments of a datum, or of its product with a coefficient."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np

from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.parameters.inputs import Parameter, parameters_of, perturbed, values_of
from dolfinx_stvem.quadrature.data_moments import DataMoments, Projection, SlabMoments
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.quadrature.transposes.points import RulePoints, points_of
from dolfinx_stvem.util.arrays import Floats, sum_rows
from dolfinx_stvem.util.parallel import on_any_rank, reduce

#: A function of the points and the weights of a rule in time. It returns for each time mode the
#: factors of the values at those points.
_InTime = Callable[[Floats, Floats], Floats]


def has_parameters(moments: DataMoments, total: Sensitivities) -> bool:
    """Tell whether some moments depend on any parameter."""
    coefficients = moments.weight.data if moments.weight else []
    return total.uses(*(data[0] for _, data in moments.parts), *coefficients)


def add_slab_weights(
    moments: DataMoments, on_slab: SlabMoments, weights: Floats, total: Sensitivities
) -> None:
    """Add the weights of the ``values`` of some moments on a slab. This is collective."""
    if not has_parameters(moments, total):
        return
    if moments.steady_parts:
        count = len(moments.quadrature.steps)
        add_steady_weights(moments, sum_rows(moments.regions, weights[:, 0], count), total)
    if moments.tabulated:
        sums = total.collector(_SteadyWeights, moments).profiles
        for own, table, series in zip(sums, moments.tabulated, on_slab.series, strict=True):
            own += on_slab.stretch * table.profile_weights(series, weights)
    if on_slab.timed:
        again = partial(moments.integrate, span=on_slab.span._replace(degree=None, history=None))
        timed = _with_rules_for_zeros(moments, on_slab.timed, again, total)
        _pull_back(moments, timed, weights, partial(moments.in_time, False), total)


def add_steady_weights(moments: DataMoments, weights: Floats, total: Sensitivities) -> None:
    """Add the weights ``(regions, modes)`` of the moments of data that are constant in time."""
    if has_parameters(moments, total):
        total.collector(_SteadyWeights, moments).steady += weights


class _SteadyWeights:
    """The weights of all that is constant in time, summed over the slabs.

    Attributes:
        steady: The weights of the moments of the data that do not depend on time.
        profiles: For each table, those of its profiles: ``(profiles, regions, modes)``.
    """

    def __init__(self, moments: DataMoments) -> None:
        self._moments = moments
        shape = len(moments.quadrature.steps), moments.quadrature.basis.size
        self.steady = np.zeros(shape)
        self.profiles = [np.zeros((len(table.profiles), *shape)) for table in moments.tabulated]

    def pull_back(self, total: Sensitivities) -> None:
        moments = self._moments
        parts: list[tuple[Part, Floats]] = [(part, self.steady) for part in moments.steady_parts]
        for table, profiles in zip(moments.tabulated, self.profiles, strict=True):
            parts += zip(table.profiles, profiles, strict=True)
        coefficients = moments.weight.data if moments.weight else []
        for (ids, data), weights in parts:
            if total.uses(*data, *coefficients):
                own = np.zeros(weights.shape)
                own[ids] = weights[ids]
                project = partial(moments.project, t=0.0)
                projection = _with_rules_for_zeros(moments, project([(ids, data)]), project, total)
                _pull_back(moments, projection, own[:, None], lambda _, rule: rule[None], total)


def _with_rules_for_zeros(
    moments: DataMoments,
    projection: Projection,
    integrate: Callable[[list[Part]], Projection],
    total: Sensitivities,
) -> Projection:
    """Give the data that vanish with their parameters the rules that nearby values need.

    A zero has no pulse or spot to refine the rules for, but its derivative may. As all rules give
    it the same moments, the derivative stays that of the discrete equations.
    """
    mesh, integrals = moments.quadrature.space.mesh, projection.integrals
    is_nonzero = integrals.values[:, 0].any(axis=(1, 2))
    parts: list[Part] = []
    zeros: list[Parameter] = []
    for data in dict.fromkeys(used.data for used in integrals.used):
        datum = data[0]
        if not total.uses(datum) or (datum.constant_in_time and datum.is_resolved_by(mesh)):
            continue
        ids = np.concatenate([used.ids for used in integrals.used if used.data == data])
        if on_any_rank(mesh.comm, is_nonzero[np.isin(projection.regions, ids)]):
            continue
        given = parameters_of(datum)
        has_zeros = reduce(mesh.comm, [not values_of(parameter).all() for parameter in given])
        if has_zeros.any():
            parts.append((np.unique(ids), data))
            total.resolved_at_zero.add(datum)
            zeros += compress(given, has_zeros)
    if not parts:
        return projection
    with perturbed(zeros):
        nearby = integrate(parts)
    kept = [used for used in integrals.used if all(used.data != data for _, data in parts)]
    rough = integrals.rough_in_space | nearby.integrals.rough_in_space
    return projection._replace(
        integrals=integrals._replace(rough_in_space=rough, used=kept + nearby.integrals.used),
        projected=projection.projected | rough,
        always_projected=projection.always_projected | rough,
    )


def _pull_back(
    moments: DataMoments,
    projection: Projection,
    weights: Floats,
    in_time: _InTime,
    total: Sensitivities,
) -> None:
    """Pull back the weights ``(entries, time modes, modes)`` of one pass of integration.

    With a coefficient, an entry is either its mass matrix times the moments of the datum, or the
    moments of the product at the points. So the weights fall into up to three tables. ``of_datum``
    is for the moments of the datum alone. ``of_product`` and ``of_factor`` are for those of the
    product, and lead to the datum and to the coefficient.
    """
    integrals, regions, projected = projection.integrals, projection.regions, projection.projected
    weight = moments.weight
    of_datum, of_product, of_factor = weights, None, None
    factors = [part for part in weight.parts if total.uses(*part[1])] if weight else []
    if weight is not None:
        of_datum = projected[:, None, None] * weight.multiply(weights[:, :, None], regions)[:, :, 0]
        of_product = ~projected[:, None, None] * weights if weight.varies else None
    if weight is not None and factors:
        # Where the coefficient is uniform by chance, any change of it would enter at the points.
        at_points = weight.can_vary[regions] & ~projection.always_projected
        of_masses = weights * ~at_points[:, None, None]
        alone = integrals.values[:, 0, : weights.shape[1]]
        total.collector(CoefficientWeights, weight).add_products(regions, of_masses, alone)
        if on_any_rank(moments.quadrature.space.mesh.comm, at_points):
            of_factor = weights * at_points[:, None, None]

    def at(points: RulePoints, table: Floats) -> Floats:
        in_space = points.integrator.moments_transpose(points.of_members(table))
        return in_time(points.fractions, points.weights).T @ in_space

    for used in integrals.used:
        datum = used.data[0]
        if not total.uses(datum) and of_factor is None:
            continue
        for points in points_of(moments.quadrature, used, integrals.rough_in_space):
            if total.uses(datum):
                values = at(points, of_datum)
                if of_product is not None:
                    values += at(points, of_product) * points.read(used.data[1])
                total.add(datum, points.sites, points.times, values[:, None])
            if of_factor is not None:
                values = (at(points, of_factor) * points.read(datum)).sum(axis=0)
                for ids, (factor,) in factors:
                    own = np.isin(points.integrator.ids, ids)[points.integrator.point_members]
                    total.add(factor, points.sites, np.zeros(1), (own * values)[None, None])
