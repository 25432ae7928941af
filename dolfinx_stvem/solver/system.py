"""The equations of one slab, joined with a linear solver."""

import numpy as np

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.operator import SlabOperator
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.solution.solution import Solution
from dolfinx_stvem.solver.linear import create_solver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.discretisation import Discretisation, Unknowns
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes, reduce
from dolfinx_stvem.util.timing import stage


class ConvergenceError(RuntimeError):
    """The linear solver failed on a slab, or for a steady state.

    Attributes:
        solution: If :func:`solve` raised this, the slabs before that one, and else None.
    """

    solution: Solution | None = None


class System:
    """The equations on a space, ready to be solved. Call :meth:`close` on all ranks when done.

    Attributes:
        operator: The equations.
        inverse_step: The ``1 / τ`` that the matrix holds.
    """

    def __init__(
        self, space: Discretisation, medium: Medium, boundary: Boundary, settings: Settings
    ) -> None:
        self._comm = space.mesh.comm
        with stage("local matrices"):
            self.operator = SlabOperator(space, medium, boundary)
        with stage("assembly"):
            self._solver = create_solver(space, medium, boundary.fixed, settings)
        self._scale = _matrix_scale(space.mesh, medium)
        #: The facet moments of a rise by one degree, wherever the temperature is not fixed.
        self._one = space.moments.constant & ~boundary.fixed
        #: The heat that each unknown absorbs as it rises, once an iteration has needed it.
        self._absorption: Floats | None = None
        self.inverse_step = np.nan

    def assemble(self, inverse_step: float) -> None:
        """Set the solver's matrix to the tangent for a given ``1 / τ``."""
        operator = self.operator
        jumps = _has_jumps(operator.space.mesh, operator.medium, inverse_step)
        with stage("assembly"), self._solver.assembly(jumps) as add:
            for dofs, matrices in operator.tangent(inverse_step):
                add(dofs, self._scale * matrices)
        self._absorption = None
        self.inverse_step = inverse_step

    def solve(self, load: Floats, data: list[Floats], level: float) -> tuple[Unknowns, Floats, int]:
        """Solve for a table of loads and the data of the facet terms.

        Both refer to the difference of the temperature to ``level``. With a typical temperature for
        that, round-off and the solver's tolerance are relative to the variation of the
        temperature, and not to the zero of its scale.

        Returns:
            The solution, the mean rate at which heat enters through each boundary facet, and the
            number of iterations.
        """
        with stage("condensation"):
            residual = self.operator.residual(load, data)
        right = -self._scale * residual.facets
        correction, iterations, failure = self._solver.solve(right)
        if failure:
            raise ConvergenceError(
                f"the linear solver stopped with {failure} after {iterations} iterations. Try "
                'solver="direct" or "multigrid", or other petsc_options such as a larger '
                f"ksp_max_it{', or a shorter step' if self.inverse_step else ''}"
            )
        if self._solver.iterates:
            correction += self._missing_rise(right, correction) * self._one
        with stage("condensation"):
            unknowns, rates = self.operator.recover(residual, correction)
        unknowns.star[:, 0, 0] += level
        unknowns.field[:, 0, 0] += level
        unknowns.facets[self.operator.space.moments.constant] += level
        return unknowns, rates, iterations

    def _missing_rise(self, right: Floats, correction: Floats) -> float:
        """Return the uniform rise after which the residual of an iteration holds no heat."""
        if self._absorption is None:
            self._absorption = self._solver.multiply_transpose(self._one * 1.0)
        sums = [right @ self._one, self._absorption @ correction, self._absorption @ self._one]
        heat_supplied, heat_absorbed, heat_per_degree = reduce(self._comm, sums)
        return (heat_supplied - heat_absorbed) / heat_per_degree if heat_per_degree > 0 else 0.0

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.destroy()


def _matrix_scale(mesh: MeshData, medium: Medium) -> float:
    """Return a power of two that brings the entries of the matrix near 1, whatever the units."""
    entries = medium.conductivity.sizes * mesh.cells.measures / mesh.diameters**2
    return 2.0 ** -round(float(reduce(mesh.comm, np.log2(entries).sum())) / mesh.num_cells_global)


def _has_jumps(mesh: MeshData, medium: Medium, inverse_step: float) -> bool:
    """Tell whether the conductivity has a large contrast, and the step is long enough to feel it.

    In a very short step all couplings are weak. GAMG would fail to coarsen if it dropped those.
    """
    low, high = extremes(mesh.comm, medium.conductivity.sizes)
    _, diffusion_time = extremes(mesh.comm, mesh.diameters**2 / medium.diffusivities)
    return bool(high > 2e3 * low and 0.03 * diffusion_time * inverse_step < 1)
