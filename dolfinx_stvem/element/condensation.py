"""Static condensation of a batch of stacks onto their facet moments."""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.util.arrays import Floats


class Condensation:
    """Elimination of the interior unknowns from ``M / τ + A``.

    Args:
        storage: ``M`` on the interior unknowns, shape ``(k, i, i)``.
        conduction: ``A``, symmetric, shape ``(k, i + r, i + r)``.
        step: ``τ``.
    """

    def __init__(self, storage: Floats, conduction: Floats, step: float) -> None:
        i = storage.shape[1]
        self._facets = conduction[:, i:, i:]
        self._coupling = conduction[:, i:, :i]
        interior = storage / step + conduction[:, :i, :i]
        scale = np.diagonal(interior, axis1=1, axis2=2)[..., None] ** -0.5
        scale = scale * scale.transpose(0, 2, 1)
        self._inverse = np.linalg.inv(interior * scale) * scale
        self._extension = self._inverse @ conduction[:, :i, i:]

    def matrix(self) -> Floats:
        """The Schur complement, shape ``(k, r, r)``."""
        return self._facets - self._coupling @ self._extension

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """The interior unknowns if the facet moments were zero, and the load on the facets."""
        particular = apply(self._inverse, load)
        return particular, -apply(self._coupling, particular)

    def backward(self, particular: Floats, facet: Floats) -> Floats:
        """The interior unknowns, given the facet moments."""
        return particular - apply(self._extension, facet)
