"""The discrete Newton potential (3.2) of the paper."""

from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.choice import choose_solver
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.costs import Workload
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.diffusion import Diffusion
from dolfinx_stvem.terms.storage import Storage, StoredHeat
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes


class NewtonPotential:
    """The solver of ``a_h(w, v) = (c ∂t e, v)`` for ``w``, with homogeneous conditions.

    All methods are collective, and :meth:`close` must come last.

    Args:
        slab: A slab that has the space, the coefficients and the conditions. A film that depends on
            time is read at the middle of this slab.
        quadrature: Some rules on its cells.
        settings: The choices for the linear solver.
    """

    def __init__(self, slab: SlabResult, quadrature: Quadrature, settings: Settings) -> None:
        terms = [term(slab.problem, quadrature) for term in (Storage, Diffusion)]
        data, conditions = slab.problem.frozen_at((slab.t0 + slab.t1) / 2), slab.conditions
        if data is not slab.problem:
            conditions = Conditions(data, slab.space, slab.medium, conditions.degree)
        problem = DiscreteProblem(data, quadrature, slab.medium, terms, conditions)
        self._batches = problem.batches
        space = problem.space
        mesh = space.mesh
        # A very long step adds just enough storage to make an insulated body solvable too.
        least_diffusivity, _ = extremes(mesh.comm, slab.medium.diffusivities)
        size = max(mesh.size, float(mesh.diameter_range[1]))
        inverse_step = float(1e-7 * least_diffusivity / size**2)
        linearisation = problem.linear_part(inverse_step)
        self._fields = linearisation.chain.apply
        condensation = StaticCondensation(linearisation, problem.batches, problem.symmetric_terms)
        settings = choose_solver(settings, problem, space, Workload(1, 10), tolerance=1e-7)
        self._solver = CondensedSolver(problem, space, settings)
        self._solver.assemble(condensation, inverse_step)

    def __call__(self, error: Floats, below: Floats, inverse_step: float) -> Floats:
        """Return the table of ``Π^N w``.

        Args:
            error: The table of ``e``.
            below: The heat density of ``e`` on top of the slab before.
            inverse_step: ``1 / τ`` of the slab.
        """
        space = self._batches.space
        right = SlabVector.zeros(space)
        heat = self._fields(SlabVector(error, right.facets)).enthalpy
        StoredHeat(space, inverse_step, heat, below).add_to(right)
        return self._batches.field(self._solver.solve(right)[0])

    def close(self) -> None:
        """Release the PETSc objects."""
        self._solver.close()
