"""The condensed solve of a slab, against a plain one with a dense matrix."""

from contextlib import closing

import numpy as np
import pytest
from meshes import ALL, by_position

import dolfinx_stvem as stvem
from dolfinx_stvem.assembly.condensation import StaticCondensation
from dolfinx_stvem.assembly.problem import discretise
from dolfinx_stvem.element.vem.forms import Projections, diffusion_factors, storage_matrix
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.stacks import stacks
from dolfinx_stvem.util.facade import unwrap


def plain_solve(problem, inverse_step, load, prescribed):
    """Assemble all unknowns in one matrix: the facets, the padding, and then the cells."""
    space = problem.space
    facets = len(prescribed)
    interior = facets + 1 + np.arange(load.size).reshape(load.shape)
    matrix, right = np.zeros((facets + 1 + load.size,) * 2), np.zeros(facets + 1 + load.size)
    for place, stack in stacks(space, problem.medium):
        count, inner = len(stack.areas), place.take(interior, stack.star)
        kappa = np.tile(0.7 * np.eye(2), (count, 1, 1))
        R = diffusion_factors(stack, space.scheme, Projections.of(stack, kappa), kappa)[1]
        A = R.swapaxes(1, 2) @ R
        M = storage_matrix(stack, np.tile(1.3 * np.eye(space.basis.size), (count, 1, 1)))
        for i, volume in enumerate(space.mesh.cells.measures[place.cells]):
            dofs = np.concatenate([inner[i], place.dofs[i]])
            matrix[np.ix_(dofs, dofs)] += volume * A[i % count]
            matrix[np.ix_(inner[i], inner[i])] += volume * M[i % count] * inverse_step
            right[inner[i]] = volume * load.ravel()[inner[i] - facets - 1]
    given = np.flatnonzero(problem.conditions.fixed)
    for dof in [*given, *np.flatnonzero(np.diagonal(matrix) == 0)]:
        matrix[dof], matrix[dof, dof] = 0, 1
    right[given] = prescribed[given]
    solution = np.linalg.solve(matrix, right)
    return SlabVector(solution[interior], solution[:facets])


@pytest.mark.serial
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("inverse_step", [5.0, 0.0])
@pytest.mark.parametrize(
    ("scheme", "substeps"),
    [("standard", [1, 2]), ("enhanced", [1, 2]), ("tensor", [1, 2]), ("tensor", [1])],
)
def test_the_condensed_solve_equals_a_plain_one(scheme, substeps, inverse_step, symmetric):
    """The last space decouples, and then has a condensation of its own for symmetric blocks."""
    V = stvem.SlabSpace(
        ALL["voronoi"](), by_position([1, 2], 0), substeps=by_position(substeps, 1), scheme=scheme
    )
    heat = stvem.HeatProblem(conductivity=0.7, capacity=1.3, bcs=[stvem.DirichletBC(0)])
    problem = discretise(unwrap(heat), unwrap(V))
    rng = np.random.default_rng(0)
    load = rng.random(problem.space.zeros().shape)
    prescribed = rng.random(len(problem.space.moments)) * problem.conditions.fixed

    condensation = StaticCondensation(problem.linear_part(1.0), problem.batches, symmetric)
    right = SlabVector(load.copy(), np.zeros(len(prescribed)))
    condensation.lift(prescribed, right)
    with closing(CondensedSolver(problem, problem.space, Settings.checked("direct"))) as solver:
        solver.assemble(condensation, inverse_step)
        found, _ = solver.solve(right)

    expected = plain_solve(problem, inverse_step, load, prescribed)
    np.testing.assert_allclose(found.facets + prescribed, expected.facets, atol=1e-11)
    np.testing.assert_allclose(found.cells, expected.cells, atol=1e-11)
