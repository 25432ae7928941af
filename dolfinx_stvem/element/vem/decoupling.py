"""The eigenvectors of the upwind derivative, in which the time modes of a product do not couple.

With ``D = W Λ W⁻¹``, the slab ``(D / τ ⊗ M + I ⊗ A) u = b`` becomes one problem in space,
``(λ / τ M + A) z = r``, for each eigenvalue ``λ``. The two problems of a conjugate pair have
conjugate solutions, so only one is solved.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.util.arrays import Complexes


class Decoupling(NamedTuple):
    """The maps between ``m`` Legendre modes in time and ``s`` shifted problems in space.

    Attributes:
        shifts: The real eigenvalue, if there is one, and one of each conjugate pair.
        analysis: The rows of ``W⁻¹`` that belong to the shifts, shape ``(s, m)``.
        synthesis: The columns of ``W`` that belong to the shifts, shape ``(m, s)``. The column of a
            conjugate pair is doubled, so the real part of a product gives the Legendre modes.
    """

    shifts: Complexes
    analysis: Complexes
    synthesis: Complexes

    def transposed(self) -> "Decoupling":
        """Return the decoupling of the transposed derivative, which has the same shifts."""
        return Decoupling(self.shifts, self.synthesis.T, self.analysis.T)

    @property
    def amplification(self) -> float:
        """The most by which one shift's part, and so its error, can exceed the solution."""
        sizes = np.linalg.norm(self.analysis, axis=1) * np.linalg.norm(self.synthesis, axis=0)
        return float(sizes.max())


@cache
def decoupling(time_degree: int) -> Decoupling:
    """Diagonalise the upwind derivative of a degree."""
    values, vectors = np.linalg.eig(upwind_derivative(time_degree))
    vectors = vectors * np.exp(-1j * np.angle(vectors[0]))  # all ranks must agree on the phases
    kept = np.argsort(values.imag)[len(values) // 2 :]
    copies = np.where(values[kept].imag > 0, 2, 1)
    return Decoupling(values[kept] + 0j, np.linalg.inv(vectors)[kept], vectors[:, kept] * copies)
