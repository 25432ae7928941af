"""The projection of the initial datum, and its derivative. All functions are collective."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.materials.capacity.weights import (
    add_density_weights,
    add_point_weights,
    capacity_has_parameters,
)
from dolfinx_stvem.materials.material import Material
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import MappedDatum
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.quadrature.transposes.moments import add_steady_weights
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce


def project_initial(
    parts: Sequence[Part], quadrature: Quadrature, medium: Medium, t: float
) -> tuple[Floats, Floats | None]:
    """Return the temperature with which each cell keeps its heat, and the enthalpy of materials."""
    star = medium.temperature(DataMoments(quadrature, parts, medium.capacity).at(t))
    if medium.materials is None:
        return star, None

    # The enthalpy of the datum's projection would be wrong in a cell that a front runs through.
    enthalpy = medium.enthalpy(star)
    for material in medium.materials.each:
        integrator = material.nodes.integrator
        projected = integrator.moments(
            material.enthalpy.integral(integrator.values(star[integrator.ids, None]))
        )
        exact = DataMoments(quadrature, _enthalpy_parts(parts, material)).at(t)
        enthalpy[integrator.ids] += exact[integrator.ids] - projected[:, 0]
    return star, enthalpy


def add_initial_weights(
    parts: Sequence[Part],
    quadrature: Quadrature,
    medium: Medium,
    of_temperature: Floats,
    of_density: Floats,
    total: Sensitivities,
) -> None:
    """Add the derivative of :func:`project_initial`, given weights of temperature and of heat."""
    if not total.uses(*(datum for _, (datum,) in parts), *medium.capacity.data):
        return
    moments = DataMoments(quadrature, parts, medium.capacity)
    star = medium.temperature(moments.at(0.0))
    add_density_weights(medium, of_density, star, total)
    of_star = medium.heat_density(of_density)
    for material in medium.materials.each if medium.materials else ():
        of_star[material.cells] = _through_material(
            parts, quadrature, material, star, of_density, total
        )
    of_moments = medium.temperature(of_temperature + of_star)
    add_steady_weights(moments, of_moments, total)
    if total.uses(*medium.capacity.data):
        collector = total.collector(CoefficientWeights, medium.capacity)
        collector.add_products(np.arange(len(star)), -of_moments[:, None], star[:, None])


def _enthalpy_parts(parts: Sequence[Part], material: Material) -> list[Part]:
    """Return the enthalpy of the datum in a material, by the curve that all its points share."""
    curve = material.enthalpy
    return [
        (np.intersect1d(ids, material.cells), (MappedDatum(datum, curve.integral, curve.slope),))
        for ids, (datum,) in parts
    ]


def _through_material(
    parts: Sequence[Part],
    quadrature: Quadrature,
    material: Material,
    star: Floats,
    of_density: Floats,
    total: Sensitivities,
) -> Floats:
    """Add the derivative of what a material takes of the datum, and return the weights of star."""
    add_steady_weights(DataMoments(quadrature, _enthalpy_parts(parts, material)), of_density, total)
    if capacity_has_parameters(material, total):
        _add_least_capacity(parts, quadrature, material, star, of_density, total)
    integrator = material.nodes.integrator
    u = integrator.values(star[integrator.ids, None])
    slopes = material.to_enthalpy(u)[1] - material.enthalpy.slope(u)
    weights = np.zeros(star.shape)
    values = integrator.values(of_density[integrator.ids, None])
    weights[integrator.ids] = integrator.moments(slopes * values)[:, 0]
    return weights[material.cells]


def _add_least_capacity(
    parts: Sequence[Part],
    quadrature: Quadrature,
    material: Material,
    star: Floats,
    of_density: Floats,
    total: Sensitivities,
) -> None:
    """Add the derivative by the slope of a material's curve, which is its least capacity."""
    cells = material.cells
    gaps = DataMoments(quadrature, parts).at(0.0) - star
    is_least = material.extra_capacity == 0
    sums = np.vdot(of_density[cells], gaps[cells]), np.count_nonzero(is_least)
    weight, count = reduce(quadrature.space.mesh.comm, sums)
    add_point_weights(material, is_least * weight / count, total)
