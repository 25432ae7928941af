"""The derivative of a number by what is kept of a slab."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.assembly.balance import HeatFlows
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import Floats


@dataclass(eq=False, slots=True)
class ResultWeights:
    """A weight for each number of a :class:`SlabResult`. Each rank has its share.

    Attributes:
        field: The weights of the table of ``Π^N u``.
        star: Those of the table of ``Π* u``.
        density: Those of the table of the heat per volume.
        facets: Those of the facet moments.
        conductivities: Those of the size of each cell's conductivity.
        flows: Those of the heat flows, or None on all ranks if they have none.
    """

    field: Floats
    star: Floats
    density: Floats
    facets: Floats
    conductivities: Floats
    flows: HeatFlows | None = None

    @classmethod
    def of_end(cls, slab: SlabResult, end: StateWeights) -> ResultWeights:
        """Return the weights that some weights of :meth:`SlabResult.end` amount to."""
        space = slab.space
        top = legendre_ends(space.time_degree)[1, :, None]
        field, star, density = tables = np.zeros((3, *slab.unknowns.field.shape))
        for table, trace in zip(tables, (end.field, end.star, end.density), strict=True):
            table[space.last_elements] = top * trace[:, None]
        facets = np.zeros(len(slab.unknowns.facets))
        return cls(field, star, density, facets, end.conductivities.copy())
