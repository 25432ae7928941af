"""The equations of one slab: local elimination, boundary conditions and the linear solve."""

from __future__ import annotations

from itertools import chain

import numpy as np

from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.equations.facet_terms import Boundary
from dolfinx_stvem.equations.local import LocalOperator
from dolfinx_stvem.linalg.facet_solver import LinearSolver
from dolfinx_stvem.linalg.options import Settings
from dolfinx_stvem.solution.slab import Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import collective
from dolfinx_stvem.util.timing import stage


class System:
    """``(M / τ + A) u = load`` on a space. Call :meth:`destroy` on all ranks when done.

    Attributes:
        step: The ``τ`` that the matrix holds.
    """

    def __init__(
        self, space: SlabSpace, medium: Medium, boundary: Boundary, settings: Settings
    ) -> None:
        self._boundary = boundary
        self._medium = medium
        with stage("local matrices"), collective(space.mesh.comm):
            self.local = LocalOperator(space, medium, boundary.fixed)
        with stage("assembly"):
            self._linear = LinearSolver(space, boundary.fixed, boundary.constant, settings)
        self.step = np.nan

    def set_step(self, step: float) -> None:
        """Assemble the matrix for a step length."""
        with stage("assembly"):
            contributions = chain(self.local.condense(step), self._boundary.films)
            self._linear.assemble(contributions, self._medium, step)
        self.step = step

    def solve(self, load: Floats, data: Floats) -> tuple[Unknowns, Floats, int]:
        """Solve for a table of loads per unit volume, and the result of ``Boundary.data``.

        Returns:
            The solution, the mean rate at which heat enters through each boundary facet, and the
            number of iterations.
        """
        boundary = self._boundary
        fixed = self._boundary.fixed
        with stage("condensation"):
            particulars, condensed = self.local.forward(load)
            given = np.where(fixed, data, 0)
            total = condensed + (data - given) - self.local.rim_product(given)
        free, iterations = self._linear.solve(total)
        with stage("condensation"):
            facets = free + given
            reactions = self.local.rim_product(facets) - condensed
            rates = boundary.totals(np.where(fixed, reactions, data - boundary.loss(facets)))
            return self.local.backward(particulars, facets), rates, iterations

    def destroy(self) -> None:
        """Release the PETSc objects."""
        self._linear.destroy()


def bottom_load(space: SlabSpace, density: Floats) -> Floats:
    """The table of ``(e, v)`` on the bottom of the slab, for a heat density ``e``."""
    load = space._table()
    load[space._elements[:-1]] = legendre_ends(space._max_degree)[0][:, None] * density[:, None]
    return load
