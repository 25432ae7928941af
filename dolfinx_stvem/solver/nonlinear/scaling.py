"""The arrays that Newton's method sees: a table, and then the facet unknowns that a rank owns."""

import numpy as np

from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats


class Packing:
    """The maps between a :class:`SlabVector` and one flat array without ghosts.

    Attributes:
        free: Whether each entry of such an array is solved for.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        space = problem.space
        self._halo = problem.halo
        self._num_owned = int(space.moments.offsets[space.mesh.facets.layout.size_local])
        self._num_local = len(space.moments)
        modes = space.mask(space.scheme.star)
        self._shape = modes.shape
        self._first_facet = modes.size
        self.free = np.concatenate([modes.ravel(), ~problem.conditions.fixed[: self._num_owned]])

    def pack(self, function: SlabVector) -> Floats:
        """Put the coefficients of a function into an array."""
        return np.concatenate([function.cells.ravel(), function.facets[: self._num_owned]])

    def unpack(self, x: Floats) -> SlabVector:
        """Take a function out of an array, and fill in its ghosts. This is collective."""
        shares = self.unpack_shares(x)
        return SlabVector(shares.cells, self._halo.share(shares.facets))

    def pack_shares(self, shares: SlabVector) -> Floats:
        """Add up the ranks' shares of a residual in an array. This is collective."""
        return self.pack(SlabVector(shares.cells, self._halo.add(shares.facets)))

    def unpack_shares(self, x: Floats) -> SlabVector:
        """Take a residual out of an array, as shares that are zero in the ghosts."""
        on_facets = np.zeros(self._num_local)
        on_facets[: self._num_owned] = x[self._first_facet :]
        return SlabVector(x[: self._first_facet].reshape(self._shape), on_facets)


class RowScaling:
    """The division of residuals by a diagonal, which makes them temperatures. It is collective."""

    def __init__(self, packing: Packing, diagonal: SlabVector) -> None:
        self._packing = packing
        self._sizes = packing.pack_shares(diagonal) * packing.free
        self._weights = 1 / np.where(packing.free, self._sizes, np.inf)

    def scaled(self, residual: SlabVector) -> Floats:
        """Add up the ranks' shares of a residual, and scale it. Rows that are not free get 0."""
        return self._packing.pack_shares(residual) * self._weights

    def unscaled(self, b: Floats) -> SlabVector:
        """Return shares of a residual that :meth:`scaled` turns into a given array."""
        return self._packing.unpack_shares(b * self._sizes)
