"""Diffusion: the form ``a_h`` of (2.16).

It acts on Kirchhoff's potential, and so is linear even if the conductivity follows a law. The cells
of a law that has no such potential are left to :mod:`.quasilinear`.
"""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.vem.forms import diffusion_factors
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import LocalElements
from dolfinx_stvem.terms.common.cells import MatrixOnSlab, MatrixTerm
from dolfinx_stvem.terms.common.conductivity_weights import add_form_weights
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongResidual
from dolfinx_stvem.terms.interface import Forcing, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats


class Diffusion(MatrixTerm):
    """The term ``-div(κ ∇u)``, with the scheme's stabilisation."""

    symmetric = True
    conservative = True

    def local_matrix(self, elements: LocalElements) -> Floats:
        test, trial = self._factors(elements)
        return transposed(transposed(trial) @ test)  # stored so, products with it are faster

    def local_factor(self, elements: LocalElements) -> Floats | None:
        test, trial = self._factors(elements)
        return trial if trial is test else None

    def _factors(self, elements: LocalElements) -> tuple[Floats, Floats]:
        space, medium, place, stack, projections = elements
        if medium.local_laws[place.models[0]]:
            zeros = np.zeros((1, 1, stack.num_unknowns))
            return zeros, zeros
        kappa = medium.conductivity
        weighted_mass = kappa.mass(place.models) if kappa.slots[place.models[0]] >= 0 else None
        means = kappa.means[place.models]
        projects_gradient = medium.projects_gradient[place.models[0]]
        return diffusion_factors(
            stack, space.scheme, projections, means, weighted_mass, projects_gradient
        )

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _DiffusionOnSlab(self, context)

    def forcing(self) -> Forcing:
        return Forcing()

    def add_strong_form(self, u: SlabField, residual: StrongResidual) -> None:
        basis, cells = u.space.basis, u.space.element_cells
        fluxes = u.medium.conductivity.multiply(basis.gradient(u.potential, cells), cells)
        residual.fluxes += fluxes
        residual.cells -= basis.divergence(fluxes, cells)


class _DiffusionOnSlab(MatrixOnSlab):
    def __init__(self, term: Diffusion, context: SlabContext) -> None:
        super().__init__(term, context)
        self._batches = context.batches

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        add_form_weights(self._term, self._batches, weights, u.potential, total)
