"""Static condensation of a batch of stacks onto their facet moments."""

import numpy as np

from dolfinx_stvem.element.batching import apply, jacobi_scale, transposed
from dolfinx_stvem.util.arrays import Floats


class Condensation:
    """The elimination of the interior unknowns from ``M / τ + A``.

    Args:
        storage: ``M`` on the interior unknowns, shape ``(k, i, i)``.
        conduction: ``A``, symmetric, shape ``(k, i + r, i + r)``.
        inverse_step: ``1 / τ``.
    """

    def __init__(self, storage: Floats, conduction: Floats, inverse_step: float) -> None:
        i = storage.shape[1]
        self._facets = conduction[:, i:, i:]
        self._coupling = conduction[:, i:, :i]
        interior = inverse_step * storage + conduction[:, :i, :i]
        scale = jacobi_scale(interior)
        scale = scale * transposed(scale)
        self._inverse = np.linalg.inv(interior * scale) * scale
        self._extension = self._inverse @ conduction[:, :i, i:]

    def matrix(self) -> Floats:
        """Return the Schur complement, of the shape ``(k, r, r)``."""
        return self._facets - self._coupling @ self._extension

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """Return the interior unknowns for zero facet moments, and the load on the facets."""
        particular = apply(self._inverse, load)
        return particular, -apply(self._coupling, particular)

    def backward(self, particular: Floats, facet: Floats) -> Floats:
        """Return the interior unknowns for given facet moments."""
        return particular - apply(self._extension, facet)
