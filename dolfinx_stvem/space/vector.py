"""The coefficients of a function, or the rows of a residual, on one slab."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats

_ZERO = np.zeros(1)


@dataclass(eq=False, slots=True)
class SlabVector:
    """A number for each unknown that a rank has on a slab.

    A function has the coefficients of ``Π* u`` and the facet moments, which are equal on all ranks
    that share a facet. A residual has its rows in the cells per unit volume, and on the facets each
    rank has its own cells' share of the integrals. All rows are per unit time.

    Attributes:
        cells: A table, of the shape ``(elements, time modes, space modes)``.
        facets: One entry for each facet unknown, ghosts included.
    """

    cells: Floats
    facets: Floats

    @classmethod
    def zeros(cls, space: Discretisation) -> SlabVector:
        """Return a new vector of zeros."""
        return cls(space.zeros(), np.zeros(len(space.moments)))

    @classmethod
    def uniform(cls, space: Discretisation, value: float) -> SlabVector:
        """Return the function that has one value at all points and times."""
        cells = space.zeros()
        cells[:, 0, 0] = value
        return cls(cells, value * space.moments.constant)

    def __add__(self, other: SlabVector) -> SlabVector:
        return SlabVector(self.cells + other.cells, self.facets + other.facets)

    def __sub__(self, other: SlabVector) -> SlabVector:
        return SlabVector(self.cells - other.cells, self.facets - other.facets)

    def __mul__(self, factor: float) -> SlabVector:
        return SlabVector(factor * self.cells, factor * self.facets)

    def __neg__(self) -> SlabVector:
        return SlabVector(-self.cells, -self.facets)


def padded(facets: Floats) -> Floats:
    """Append a zero to the last axis. Lists of unknowns are padded with the index of that zero."""
    if facets.ndim == 1:
        return np.concatenate((facets, _ZERO))
    return np.concatenate([facets, np.zeros((*facets.shape[:-1], 1))], axis=-1)
