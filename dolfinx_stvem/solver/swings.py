"""The swings of temperature around a moving front or point source, which are an error of the mesh.

If the capacity has a peak that is narrower than the nodes of a cell lie apart, the front rests on
one node after the other. A point source jumps from cell to cell in the same way. A step control
that followed each of these fits would take hundreds of slabs, and gain nothing. The sizes in here
are observed, and not proven.
"""

import numpy as np

from dolfinx_stvem.equations.point_load import PointTerms
from dolfinx_stvem.materials.laws import Materials
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.util.arrays import Floats, lengths
from dolfinx_stvem.util.parallel import on_any_rank

#: A node is at a front if the enthalpy's rises on its two sides differ by this share of their sum.
_BEND = 0.25

#: The bend is compared with that over so many nodes.
_WIDER = 16

#: The largest swings are this multiple of the rise from node to node, at a sharp front.
_MULTIPLE = 2

#: It fades by this factor from cell to cell, and is followed so far.
_FADING = 0.7
_LAYERS = 10

#: At a point source they are this multiple of the power over the cell's conductance, and fade so.
_AT_A_SOURCE = 0.3
_FADING_FROM_A_SOURCE = 0.3
_LAYERS_FROM_A_SOURCE = 6


def swings_at_fronts(slab: SlabData, materials: Materials) -> Floats:
    """Estimate by how much the temperature of each cell swings. This is collective."""
    space = slab.space
    star = slab.unknowns.star
    amplitudes = np.zeros(space.mesh.num_cells)
    for material in materials.each:
        nodes = material.nodes
        members = nodes.integrator.point_members
        across_cells = np.sqrt(12) * lengths(star[nodes.index, 0, 1:])
        rises = (across_cells / (space.basis.degree + 1))[members]
        u = nodes.values(star)
        sizes = _MULTIPLE * rises * _sharpness(material.enthalpy, u, rises).max(axis=0)
        np.maximum.at(amplitudes, nodes.integrator.ids[members], sizes)
    return _spread(slab, amplitudes, _FADING, _LAYERS)


def swings_at_sources(slab: SlabData, points: PointTerms) -> Floats:
    """Do the same beside moving point sources, unless the temperature is finite there."""
    mesh = slab.space.mesh
    if mesh.dim == 1 and mesh.symmetry is None:
        return np.zeros(mesh.num_cells)
    resistances = mesh.diameters**2 / (slab.medium.conductivity.sizes * mesh.cells.measures)
    amplitudes = _AT_A_SOURCE * points.passing * resistances
    return _spread(slab, amplitudes, _FADING_FROM_A_SOURCE, _LAYERS_FROM_A_SOURCE)


def _sharpness(enthalpy: Curve, u: Floats, rises: Floats) -> Floats:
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


def _spread(slab: SlabData, amplitudes: Floats, fading: float, layers: int) -> Floats:
    """Pass the amplitudes on to the neighbours, layer by layer."""
    facets = slab.space.mesh.facets
    sides = facets.of_cells
    for _ in range(layers if on_any_rank(slab.comm, amplitudes) else 0):
        around = facets.on_both_sides(amplitudes).max(axis=1)[sides.values]
        amplitudes = np.maximum(amplitudes, fading * sides.reduce(np.maximum, around))
    return amplitudes
