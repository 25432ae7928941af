"""Static condensation of a batch of stacks onto their facet moments."""

import numpy as np

from dolfinx_stvem.element.batching import apply, invert_lower, jacobi_scale, transposed
from dolfinx_stvem.element.vem.decoupling import decoupling
from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.util.arrays import Complexes, Floats


class Condensation:
    """The elimination of the interior unknowns from ``M / τ + A``.

    :meth:`forward` and :meth:`backward` refer to the step that was last passed to :meth:`condense`.

    Args:
        storage: ``M`` on the interior unknowns, shape ``(k, i, i)``.
        conduction: ``A``, symmetric, shape ``(k, i + r, i + r)``.
        reaction: What a source that depends on the temperature adds to the interior of ``A``.
    """

    def __init__(self, storage: Floats, conduction: Floats, reaction: Floats | None = None) -> None:
        i = storage.shape[1]
        self._storage = storage
        self._interior = _interior(conduction, i, reaction)
        self._coupling = conduction[:, i:, :i]
        self._facets = conduction[:, i:, i:]

    def condense(self, inverse_step: float) -> Floats:
        """Return the Schur complement for a given ``1 / τ``, of the shape ``(k, r, r)``."""
        interior = inverse_step * self._storage + self._interior
        scale = jacobi_scale(interior)
        scale = scale * transposed(scale)
        self._inverse = np.linalg.inv(interior * scale) * scale
        self._extension = self._inverse @ transposed(self._coupling)
        return self._facets - self._coupling @ self._extension

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """Return what :meth:`backward` needs of a load, and the load that reaches the facets."""
        particular = apply(self._inverse, load)
        return particular, -apply(self._coupling, particular)

    def backward(self, particular: Floats, facet: Floats) -> Floats:
        """Return the interior unknowns for given facet moments."""
        return particular - apply(self._extension, facet)

    def storage(self, interior: Floats) -> Floats:
        """Multiply interior unknowns by ``M``."""
        return apply(self._storage, interior)

    def conduction(self, interior: Floats, facet: Floats) -> tuple[Floats, Floats]:
        """Multiply unknowns by ``A``, and return the rows inside and those on the facets."""
        inside = apply(self._interior, interior) + apply(transposed(self._coupling), facet)
        return inside, apply(self._coupling, interior) + apply(self._facets, facet)


class DecoupledCondensation:
    """What :class:`Condensation` does, for a product ``D / τ ⊗ M + I ⊗ A``.

    The eigenvectors ``Q`` of ``A_ii`` against ``M`` and those of ``D`` make the interior block
    diagonal, with the entries ``μ + λ / τ``. So all shifts share products with real matrices, and a
    new step inverts nothing. Vectors have one row for each time mode: shape ``(n, m, unknowns)``.

    Args:
        mass: ``M`` in space, shape ``(k, i, i)``.
        conduction: ``A`` in space, shape ``(k, i + r, i + r)``.
        time_degree: The degree of ``D``.
        reaction: What a source adds to the interior of ``A``. It must be symmetric.
    """

    def __init__(
        self, mass: Floats, conduction: Floats, time_degree: int, reaction: Floats | None = None
    ) -> None:
        i = mass.shape[1]
        self._mass = mass
        self._derivative = upwind_derivative(time_degree)
        self._shifts, analysis, synthesis = decoupling(time_degree)
        self._analysis = np.vstack([analysis.real, analysis.imag])
        self._synthesis = np.hstack(
            [synthesis, 1j * synthesis, 1j * synthesis, -synthesis]
        ).real.copy()
        self._rates, self._vectors = _eigenpairs(_interior(conduction, i, reaction), mass)
        self._coupling = conduction[:, i:, :i] @ self._vectors
        self._facets = conduction[:, i:, i:].copy()

    def condense(self, inverse_step: float) -> Complexes:
        """Return the Schur complement of each shift, of the shape ``(k, s, r, r)``."""
        inverse = 1 / (self._rates[:, None] + inverse_step * self._shifts[:, None])
        parts = np.stack([inverse.real, inverse.imag], axis=1)
        self._inverse = parts[:, :, None]
        coupling = self._coupling[:, None, None]
        real, imaginary = ((coupling * parts[..., None, :]) @ transposed(coupling)).swapaxes(0, 1)
        schur = np.empty(real.shape, dtype=complex)
        np.subtract(self._facets[:, None], real, out=schur.real)
        np.negative(imaginary, out=schur.imag)
        return schur

    def forward(self, load: Floats) -> tuple[Floats, Floats]:
        """Return what :meth:`backward` needs of a load, and the load that reaches the facets."""
        particular = self._solve(apply(transposed(self._vectors), load))
        return particular, -apply(self._coupling, particular)

    def backward(self, particular: Floats, facet: Floats) -> Floats:
        """Return the interior unknowns for given facet moments."""
        response = self._solve(apply(transposed(self._coupling), facet))
        return apply(self._vectors, particular - response)

    def storage(self, interior: Floats) -> Floats:
        """Multiply interior unknowns by ``D ⊗ M``."""
        return self._derivative @ apply(self._mass, interior)

    def conduction(self, interior: Floats, facet: Floats) -> tuple[Floats, Floats]:
        """Multiply unknowns by ``I ⊗ A``, and return the rows inside and those on the facets."""
        duals = self._mass @ self._vectors
        modal = apply(transposed(duals), interior)
        inside = self._rates[:, None] * modal + apply(transposed(self._coupling), facet)
        return apply(duals, inside), apply(self._coupling, modal) + apply(self._facets, facet)

    def _solve(self, load: Floats) -> Floats:
        """Invert ``D / τ + μ`` for each eigenvector in space."""
        # This is Re(synthesis @ (inverse * (analysis @ load))), in real arithmetic.
        n, _, i = load.shape
        shifted = (self._analysis @ load).reshape(n, 1, 2, -1, i)
        return self._synthesis @ (self._inverse * shifted).reshape(n, -1, i)


def _interior(conduction: Floats, size: int, reaction: Floats | None) -> Floats:
    block = conduction[:, :size, :size]
    return block if reaction is None else block + reaction


def _eigenpairs(stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Solve ``stiffness Q = mass Q diag(μ)`` with ``Qᵀ mass Q = I``, for a batch of matrices."""
    capacity = mass[:, :1, :1]
    if (mass == capacity * np.eye(mass.shape[1])).all():  # as with a constant capacity
        rates, vectors = np.linalg.eigh(stiffness / capacity)
        return rates, vectors / np.sqrt(capacity)
    root = invert_lower(np.linalg.cholesky(mass))
    rates, vectors = np.linalg.eigh(root @ stiffness @ transposed(root))
    return rates, transposed(root) @ vectors
