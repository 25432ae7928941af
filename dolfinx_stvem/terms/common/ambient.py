"""The temperatures that conditions tie their facets to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints


class Ambient(NamedTuple):
    """The temperatures that a term ties its facets to.

    Attributes:
        dofs: The unknowns that are means over those facets.
        temperatures: The mean of the given temperature, for each of them.
        weights: For a linear film, the heat that each degree of difference lets pass.
    """

    dofs: Ints = NO_INDICES
    temperatures: Floats = np.zeros(0)
    weights: Floats | None = None

    @classmethod
    def of_sum(cls, films: Sequence[Ambient]) -> Ambient:
        """Return the ambient of the one film that is the sum of some linear films."""
        if not films:
            return cls()
        dofs, temperatures, weights = map(np.concatenate, zip(*films, strict=True))
        dofs, places = np.unique(dofs, return_inverse=True)
        totals = np.bincount(places, weights)
        return cls(dofs, np.bincount(places, weights / totals[places] * temperatures), totals)
