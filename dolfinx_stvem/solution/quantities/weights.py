"""The derivative of a number by what is kept of a slab."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.assembly.balance import HeatFlows
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import Floats, Ints

#: The arrays of a slab that a quantity reads. The last two are its :class:`HeatFlows`.
Target = Literal["field", "facets", "conductivities", "entering", "across"]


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

    def array(self, target: Target, slab: SlabResult) -> Floats:
        """Return one of the arrays, as a flat view. The flows get weights at their first use."""
        if target not in HeatFlows._fields:
            return getattr(self, target).reshape(-1)
        self.flows = self.flows or HeatFlows(*map(np.zeros_like, slab.flows))
        return getattr(self.flows, target)


class SparseWeights:
    """The weights of some entries of some slabs' arrays, which the readers collect in one pass."""

    def __init__(self) -> None:
        self._parts: dict[Target, list[list[np.ndarray]]] = {}

    def add(self, target: Target, slabs: npt.ArrayLike, entries: Ints, weights: Floats) -> None:
        """Add weights, given the position of each one's slab and its flat index. They broadcast."""
        part = [array.ravel() for array in np.broadcast_arrays(slabs, entries, weights)]
        self._parts.setdefault(target, []).append(part)

    def add_to(self, position: int, slab: SlabResult, total: ResultWeights) -> None:
        """Add the weights of the slab at a position to its arrays, once all are collected."""
        for target, (slabs, entries, weights) in self._by_slab.items():
            own = slice(*slabs.searchsorted((position, position + 1)))
            np.add.at(total.array(target, slab), entries[own], weights[own])

    @cached_property
    def _by_slab(self) -> dict[Target, list[np.ndarray]]:
        joined = {}
        for target in list(self._parts):
            columns = [np.concatenate(c) for c in zip(*self._parts.pop(target), strict=True)]
            order = columns[0].argsort(kind="stable")
            joined[target] = [column[order] for column in columns]
        return joined
