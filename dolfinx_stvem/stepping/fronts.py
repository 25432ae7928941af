"""The oscillations of the temperature around a melting front, which are an error of the mesh.

If the capacity has a peak that is narrower than the nodes of a cell lie apart, the front rests on
one node after the other. A step control that resolved each of these moves would take hundreds of
slabs, and gain nothing. The sizes in this module are observed, and not proven.
"""

import numpy as np

from dolfinx_stvem.materials.laws import Materials
from dolfinx_stvem.materials.material import Integral
from dolfinx_stvem.materials.melting import rises_between_nodes
from dolfinx_stvem.mesh.bodies import spread_to_neighbours
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import Floats

#: A node is at a front if the enthalpy's rises on its two sides differ by this share of their sum.
_BEND = 0.25

#: The bend is compared with that over so many nodes.
_WIDER = 16

#: The largest oscillations are this multiple of the rise from node to node, at a sharp front.
_MULTIPLE = 2

#: They fade by this factor from cell to cell, over so many layers of cells.
_FADING = 0.7
_LAYERS = 10


def front_oscillations(slab: SlabResult, materials: Materials) -> Floats:
    """Estimate by how much the temperature of each cell oscillates. This is collective."""
    space = slab.space
    star = slab.unknowns.star
    amplitudes = np.zeros(space.mesh.num_cells)
    for material in materials.each:
        nodes = material.nodes
        members = nodes.integrator.point_members
        rises = rises_between_nodes(space, star[nodes.index, 0])[members]
        u = nodes.values(star)
        sizes = _MULTIPLE * rises * _sharpness(material.heat, u, rises).max(axis=0)
        np.maximum.at(amplitudes, nodes.integrator.ids[members], sizes)
    return spread_to_neighbours(space.mesh, amplitudes, _FADING, _LAYERS)


def _sharpness(enthalpy: Integral, u: Floats, rises: Floats) -> Floats:
    """Return 1 where the enthalpy is a step on the scale of some rises, and 0 where it is smooth.

    It is the bend on that scale, times its share of the bend on a wider one. So the edge of a
    mushy zone that spans many nodes counts little.
    """
    distances = np.array([0, -1, 1, -_WIDER, _WIDER])[:, None, None] * rises
    here, below, above, far_below, far_above = enthalpy.integral(u + distances)
    noise = 1e-9 * np.abs(here) + 1e-300
    bend = np.abs(above - 2 * here + below)
    relative = bend / (above - below + noise)
    share = bend / np.maximum(np.abs(far_above - 2 * here + far_below), bend + noise)
    return np.where(relative > _BEND, relative * share, 0)
