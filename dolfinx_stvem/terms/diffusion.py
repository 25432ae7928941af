"""Diffusion: the form ``a_h`` of (2.16).

It acts on Kirchhoff's potential, and so is linear even if the conductivity follows a law. The cells
of a law that has no such potential are left to :mod:`.quasilinear`.
"""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.vem.forms import diffusion_factor
from dolfinx_stvem.terms.common.batches import LocalElements
from dolfinx_stvem.terms.common.cells import MatrixTerm
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongResidual
from dolfinx_stvem.terms.interface import Forcing
from dolfinx_stvem.util.arrays import Floats


class Diffusion(MatrixTerm):
    """The term ``-div(κ ∇u)``, with the scheme's stabilisation."""

    symmetric = True
    conservative = True

    def local_matrix(self, elements: LocalElements) -> Floats:
        factor = self.local_factor(elements)
        return transposed(transposed(factor) @ factor)  # stored so, products with it are faster

    def local_factor(self, elements: LocalElements) -> Floats:
        space, medium, place, stack, projections = elements
        if medium.local_laws[place.models[0]]:
            return np.zeros((1, 1, stack.num_unknowns))
        kappa = medium.conductivity
        weighted_mass = kappa.mass(place.models) if kappa.slots[place.models[0]] >= 0 else None
        means = kappa.means[place.models]
        return diffusion_factor(stack, space.scheme, projections, means, weighted_mass)

    def forcing(self) -> Forcing:
        return Forcing()

    def add_strong_form(self, u: SlabField, residual: StrongResidual) -> None:
        basis, cells = u.space.basis, u.space.element_cells
        fluxes = u.medium.conductivity.multiply(basis.gradient(u.potential, cells), cells)
        residual.fluxes += fluxes
        residual.cells -= basis.divergence(fluxes, cells)
