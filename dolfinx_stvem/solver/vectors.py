"""The vectors that Newton's method sees: a table, and then the facet unknowns that a rank owns."""

import numpy as np

from dolfinx_stvem.equations.nonlinear import Rows
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats


class Vectors:
    """The maps between rows and vectors. All methods but :meth:`pack` are collective.

    Args:
        space: The space.
        fixed: Whether each facet unknown is given.

    Attributes:
        halo: The ghost updates of the facet unknowns.
    """

    def __init__(self, space: Discretisation, fixed: Bools) -> None:
        dofmap = space.dofmap()
        self.halo = dofmap.halo
        self._num_owned = dofmap.num_owned
        self._num_local = len(fixed)
        modes = space.mask(space.scheme.star)
        self._shape = modes.shape
        self._first_facet = modes.size
        self._free = np.concatenate([modes.ravel(), ~fixed[: self._num_owned]])
        self._sizes: Floats = self._free * 1.0
        self._weights: Floats = self._free * 1.0

    def __len__(self) -> int:
        return len(self._free)

    def pack(self, unknowns: Rows) -> Floats:
        """Put some unknowns into a vector."""
        return np.concatenate([unknowns.inside.ravel(), unknowns.on_facets[: self._num_owned]])

    def unpack(self, x: Floats) -> Rows:
        """Take them out again, with the ghosts."""
        inside, on_facets = self._split(x)
        return Rows(inside, self.halo.share(on_facets))

    def set_sizes(self, diagonal: Rows) -> None:
        """Divide residuals by a diagonal from now on, which makes them temperatures."""
        self._sizes = self._summed(diagonal) * self._free
        self._weights = 1 / np.where(self._free, self._sizes, np.inf)

    def scaled(self, residual: Rows) -> Floats:
        """Add up the ranks' shares of a residual, in the rows that are solved for, and scale it."""
        return self._summed(residual) * self._weights

    def unscaled(self, b: Floats) -> Rows:
        """Return shares that :meth:`scaled` makes a given vector of."""
        return self._split(b * self._sizes)

    def _summed(self, shares: Rows) -> Floats:
        return self.pack(Rows(shares.inside, self.halo.add(shares.on_facets)))

    def _split(self, x: Floats) -> Rows:
        on_facets = np.zeros(self._num_local)
        on_facets[: self._num_owned] = x[self._first_facet :]
        return Rows(x[: self._first_facet].reshape(self._shape), on_facets)
