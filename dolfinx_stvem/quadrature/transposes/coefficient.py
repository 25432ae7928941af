"""The weights of the means and of the mass matrices of a coefficient."""

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.transposes.points import points_of
from dolfinx_stvem.util.arrays import Floats, Ints, sum_rows
from dolfinx_stvem.util.parallel import on_any_rank


class CoefficientWeights:
    """The weights of a coefficient, summed over the slabs.

    Args:
        coefficient: The coefficient.
        components: The number of its components, or 1 for the multiples of the identity.
    """

    def __init__(self, coefficient: Coefficient, components: int = 1) -> None:
        self._coefficient = coefficient
        self._can_vary = can_vary = coefficient.can_vary
        self._slots = np.cumsum(can_vary) - 1
        self._means = np.zeros((len(can_vary), components))
        self._masses = np.zeros((can_vary.sum(), components, *[coefficient.num_modes] * 2))

    def add_means(self, ids: Ints | slice, weights: Floats) -> None:
        """Add weights ``(n, components)`` of the means on some distinct regions."""
        self._means[ids] += weights

    def add_masses(self, ids: Ints, weights: Floats) -> None:
        """Add weights ``(n, components, a, a)`` of the mass matrices on some distinct regions.

        They may be those of the first few modes only.
        """
        can_vary, size = self._can_vary[ids], weights.shape[-1]
        self._means[ids[~can_vary]] += np.einsum("nkaa->nk", weights[~can_vary])
        self._masses[self._slots[ids[can_vary]], :, :size, :size] += weights[can_vary]

    def add_products(self, ids: Ints, left: Floats, right: Floats) -> None:
        """Add the weights for the mean of a scalar coefficient times two polynomials.

        Args:
            ids: Some regions, which may be repeated.
            left: Polynomials ``(n, m, a)`` on them.
            right: As many polynomials, each of which multiplies its counterpart.
        """
        can_vary = self._can_vary[ids]
        sums = np.einsum("nma,nma->n", left, right)
        self._means[:, 0] += np.bincount(ids, sums * ~can_vary, len(self._means))
        if can_vary.any():
            products = transposed(left[can_vary]) @ right[can_vary]
            self._masses[:, 0] += sum_rows(self._slots[ids[can_vary]], products, len(self._masses))

    def pull_back(self, total: Sensitivities) -> None:
        """Add to the derivatives. This is collective."""
        quadrature = self._coefficient.new_quadrature()
        self._masses[:, :, 0, 0] += self._means[self._can_vary]
        for ids, data in self._coefficient.parts:
            if total.uses(*data):
                can_vary = self._can_vary[ids]
                self._pull_back_means(quadrature, ids[~can_vary], data[0], total)
                self._pull_back_masses(quadrature, ids[can_vary], data[0], total)

    def _pull_back_means(
        self, quadrature: Quadrature, ids: Ints, datum: Datum, total: Sensitivities
    ) -> None:
        if not on_any_rank(quadrature.space.mesh.comm, len(ids)):
            return
        for integrator, sites in quadrature.portions(ids, 1):
            moments = self._means[integrator.ids, :, None] * np.eye(1, quadrature.basis.size)
            total.add(datum, sites, np.zeros(1), integrator.moments_transpose(moments)[None])

    def _pull_back_masses(
        self, quadrature: Quadrature, ids: Ints, datum: Datum, total: Sensitivities
    ) -> None:
        def at_points(integrator: Integrator, shares: Floats | float = 1.0) -> Floats:
            masses = (self._masses[self._slots[integrator.ids]].T * shares).T
            return integrator.mass_transpose(masses)[None]

        plain = ids[~self._coefficient.rough[ids]]
        if on_any_rank(quadrature.space.mesh.comm, len(plain)):
            for integrator, sites in quadrature.portions(plain):
                total.add(datum, sites, np.zeros(1), at_points(integrator))
        if datum in self._coefficient.refined_rules:
            for points in points_of(quadrature, *self._coefficient.refined_rules[datum]):
                weights = at_points(points.integrator, points.shares)
                total.add(datum, points.sites, points.times, weights)
