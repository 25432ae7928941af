"""The enthalpy by the rule on the pieces, which checkpoint files refer to."""

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.util.arrays import Floats, chunks

#: About how many points the pieces of a polyhedron have, which bounds a portion of cells.
_POINTS = 1000


def excess_on_pieces(medium: Medium, temperature: Floats) -> Floats:
    """Return the moments of a polynomial's enthalpy on the pieces, less those at the nodes.

    The two differ around a front in cells with compact rules. A file must not depend on those
    rules, since another version of the package may fit them differently.
    """
    excess = np.zeros(temperature.shape)
    for material in medium.materials.each if medium.materials else ():
        at_nodes = material.nodes.integrator
        if not at_nodes.is_compact:
            continue
        count = len(at_nodes.ids)
        for part in chunks(count, _POINTS * temperature.shape[1]):
            chosen = np.zeros(count, dtype=bool)
            chosen[part] = True
            some = at_nodes.take(chosen)
            for sign, integrator in (1, some.on_pieces()), (-1, some):
                u = integrator.values(temperature[integrator.ids, None])
                moments = integrator.moments(material.enthalpy.integral(u))
                excess[integrator.ids] += sign * moments[:, 0]
    return excess
