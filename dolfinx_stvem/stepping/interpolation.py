"""The error of showing the temperature of a material as a polynomial in time.

A sheet that is heated evenly has a heat that is linear in time, which one slab gets exactly. Its
temperature still pauses while it melts, and the polynomial does not. Where storage prevails, the
temperature that belongs to the heat is the right one. Where conduction prevails, it is the one that
belongs to Kirchhoff's potential. A solve with the slab's Jacobian weighs the two.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.materials.between_nodes import temperature_between_nodes
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.terms.interface import Perturbation
from dolfinx_stvem.terms.storage import StoredHeat
from dolfinx_stvem.util.arrays import Floats


class InterpolationError(NamedTuple):
    """The error of the temperature between the nodes. Its polynomials are in space alone.

    Attributes:
        bound: The larger of the two errors, on each element.
        of_conduction: The error on each element if conduction prevails.
        perturbation: The perturbation whose response is to be added to that.
    """

    bound: Floats
    of_conduction: Floats
    perturbation: Perturbation


def interpolation_error(solved: SolvedSlab) -> InterpolationError:
    """Measure the error of a slab's temperature between its nodes in time."""
    slab = solved.result
    space = slab.space
    bound, of_conduction = np.zeros((2, len(space.element_cells), space.basis.size))
    if not slab.medium.materials:
        return InterpolationError(bound, of_conduction, Perturbation())
    field = slab.unknowns.field
    jumps, _ = space.jumps_in_time(field, solved.iterate.equations.context.temperature)
    below = legendre_ends(space.time_degree)[0] @ field - jumps
    heat = space.zeros()
    for material in slab.medium.materials.each:
        nodes = material.nodes
        state = material.at_nodes(solved.iterate.unknowns.cells)
        (before,) = nodes.integrator.values(below[nodes.index, None])
        by_heat, by_potential = temperature_between_nodes(material, state.temperature, before)
        moments = nodes.integrator.moments(np.array([by_heat.clip(by_potential), by_potential]))
        bound[nodes.index], of_conduction[nodes.index] = moments.swapaxes(0, 1)
        least_capacity = (state.capacity * state.conductivity).min(axis=0, keepdims=True)
        heat[nodes.index, :1] = nodes.integrator.moments(least_capacity * (by_potential - by_heat))
    load = StoredHeat(space, slab.inverse_step, heat)
    return InterpolationError(bound, of_conduction, Perturbation(load=load))
