"""The derivative of the enthalpy by the parameters in a capacity that is no law.

Outside the materials, the capacity enters by its mass matrices, and in them by its values at the
nodes. All functions are collective.
"""

import numpy as np

from dolfinx_stvem.materials.constitutive import Constitutive, FieldValues
from dolfinx_stvem.materials.material import Material
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

#: Two capacities that differ by no more than this share are the same.
_SAME = 1e-11

_RESCALED = (
    "the capacity has been rescaled so that the body keeps its heat on another mesh or after a "
    "restart. Solve on one mesh in one run"
)


def add_enthalpy_weights(
    medium: Medium,
    relations: Constitutive,
    fields: FieldValues,
    offset: float,
    weights: Floats,
    total: Sensitivities,
) -> None:
    """Add the derivative of the weighted table of the enthalpy on a slab.

    Args:
        medium: The coefficients.
        relations: The map from the unknowns to the fields.
        fields: The fields at the solution.
        offset: The temperature from which the fields are measured.
        weights: The weights of the table.
        total: The derivatives.
    """
    weights = relations.truncated(weights)
    cells = relations.space.element_cells
    temperature = fields.potential.cells.copy()
    temperature[:, 0, 0] += offset
    _add_outside_materials(medium, cells, weights, temperature, total)
    for material, at in zip(relations.materials, fields.at_nodes, strict=True):
        if capacity_has_parameters(material, total):
            products = material.nodes.moments_transpose(weights) * at.temperature
            add_point_weights(material, products.sum(axis=0), total)


def add_density_weights(
    medium: Medium, weights: Floats, temperature: Floats, total: Sensitivities
) -> None:
    """Add the derivative of the weighted :meth:`Medium.enthalpy` of a polynomial on each cell."""
    if not total.uses(*medium.capacity.data):
        return
    cells = np.arange(len(weights))
    _add_outside_materials(medium, cells, weights[:, None], temperature[:, None], total)
    for material in _materials(medium):
        if capacity_has_parameters(material, total):
            integrator = material.nodes.integrator
            u = integrator.values(temperature[integrator.ids, None])[0]
            add_point_weights(material, _at_points(material, weights) * u, total)


def add_point_weights(material: Material, weights: Floats, total: Sensitivities) -> None:
    """Add the weights of a material's capacity at its points."""
    assert material.given_capacity is not None
    if material.rescaled_by > _SAME:
        total.refuse(material.given_capacity[0], _RESCALED)
    total.add_steady(*material.given_capacity, weights)


def refuse_change_of_mesh(
    earlier: Medium, medium: Medium, comm: Comm, total: Sensitivities
) -> None:
    """Refuse a capacity that the media of two meshes integrate each in its own way.

    That is one that varies within cells, or whose material has another volume on each mesh.
    """
    integrals = {data: earlier.cell_capacities[ids].sum() for ids, data in earlier.capacity.parts}
    for ids, data in medium.capacity.parts:
        if total.uses(*data):
            own = medium.cell_capacities[ids].sum()
            before, after = reduce(comm, [integrals.get(data, 0.0), own])
            varies = on_any_rank(comm, medium.capacity.can_vary[ids])
            if varies or abs(after - before) > _SAME * after:
                total.refuse(data[0], _RESCALED)


def capacity_has_parameters(material: Material, total: Sensitivities) -> bool:
    """Tell whether the capacity of a material holds a parameter."""
    return material.given_capacity is not None and total.uses(material.given_capacity[0])


def _at_points(material: Material, weights: Floats) -> Floats:
    """Turn weights of the moments on each cell into those of the values at a material's points."""
    integrator = material.nodes.integrator
    ids = integrator.ids
    return integrator.moments_transpose((weights[ids].T / np.bincount(ids)[ids]).T[:, None])[0]


def _materials(medium: Medium) -> list[Material]:
    return medium.materials.each if medium.materials else []


def _add_outside_materials(
    medium: Medium, cells: Ints, weights: Floats, temperature: Floats, total: Sensitivities
) -> None:
    """Add the derivative of ``c`` times polynomials ``(n, m, a)``, on the cells in no material."""
    if abs(medium.capacity_factor - 1) > _SAME:
        for datum in medium.capacity.data:
            total.refuse(datum, _RESCALED)
    outside: Bools = np.ones(len(medium.capacity.sizes), dtype=bool)
    for material in _materials(medium):
        outside[material.cells] = False
    some = outside[cells] if medium.materials else slice(None)
    collector = total.collector(CoefficientWeights, medium.capacity)
    collector.add_products(cells[some], weights[some], temperature[some])
