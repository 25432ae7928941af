"""A term that the package does not have: advection with a constant velocity, ``c b·∇u``."""

import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.vem.projections import star_projection
from dolfinx_stvem.terms.common.cells import MatrixTerm

VELOCITY = np.array([3.0, -2.0, 1.0])


class Advection(MatrixTerm):
    """The form ``(c b·∇Π^N u, Π* v)_K``, which needs no upwinding at a small Péclet number.

    It holds for a capacity and a conductivity that have no law.
    """

    def local_matrix(self, elements):
        _, medium, place, stack, projections = elements
        slopes = np.einsum("i,kiab->kba", VELOCITY[: stack.dim], stack.derivatives)
        rows = [
            slopes[:, None, : np.sum(stack.star.time == mode), : field.shape[2]] @ field
            for mode, field in enumerate(projections.field)
        ]
        shape = -1, stack.num_interior, stack.num_unknowns
        rates = stack.with_added_moments(np.concatenate(rows, axis=2).reshape(shape))
        capacities = medium.capacity.sizes[place.models, None, None]
        tests = transposed(star_projection(stack).reshape(shape))
        return capacities * tests @ rates / stack.substeps

    def add_strong_form(self, u, residual):
        cells = u.space.element_cells
        gradient = u.space.basis.gradient(u.temperature, cells)
        along = np.einsum("i,njia->nja", VELOCITY[: u.space.mesh.dim], gradient)
        residual.cells += u.medium.capacity.sizes[cells, None, None] * along
