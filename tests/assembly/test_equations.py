"""The condensed equations of a slab, below the public interface."""

import numpy as np
import pytest
from meshes import ALL, by_position

import dolfinx_stvem as stvem
from dolfinx_stvem.element.vem.forms import conduction_matrix, storage_matrix
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.loads import Load
from dolfinx_stvem.equations.operator import SlabOperator
from dolfinx_stvem.equations.stacks import stacks
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.system import System
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.facade import unwrap


def system_of(problem, V):
    space = unwrap(V)
    medium = Medium(unwrap(problem), Quadrature(space, None))
    operator = SlabOperator(space, medium, Boundary(unwrap(problem), space, None))
    return System(operator, Settings.checked("direct"))


@pytest.mark.serial
@pytest.mark.parametrize("inverse_step", [5.0, 0.0])
@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
def test_condensed_solve_equals_a_plain_one(scheme, inverse_step):
    V = stvem.SlabSpace(
        ALL["voronoi"](), by_position([1, 2], 0), substeps=by_position([1, 2], 1), scheme=scheme
    )
    space = unwrap(V)
    held = stvem.DirichletBC(lambda x, t: np.sin(x[0] + t))
    system = system_of(stvem.HeatProblem(conductivity=0.7, capacity=1.3, bcs=[held]), V)
    boundary = system.operator.boundary
    load = np.random.default_rng(0).random(space.zeros().shape)
    data = boundary.read(Span(0, 0.2), 0.0)
    system.assemble(inverse_step)
    unknowns = system.solve(Load(load), data, 0.0).unknowns
    system.close()

    facets = len(unknowns.facets)
    interior = facets + 1 + np.arange(load.size).reshape(load.shape)
    matrix, right = np.zeros((facets + 1 + load.size,) * 2), np.zeros(facets + 1 + load.size)
    for place, stack in stacks(space, system.operator.medium):
        count, inner = len(stack.areas), place.take(interior, stack.star)
        A = conduction_matrix(stack, space.scheme, np.tile(0.7 * np.eye(2), (count, 1, 1)))[0]
        M = storage_matrix(stack, np.tile(1.3 * np.eye(space.basis.size), (count, 1, 1)))
        for i, volume in enumerate(V.mesh.volumes[place.cells]):
            own = inner[i]
            dofs = np.concatenate([own, place.dofs[i]])
            matrix[np.ix_(dofs, dofs)] += volume * A[i % count]
            matrix[np.ix_(own, own)] += volume * M[i % count] * inverse_step
            right[own] = volume * load.ravel()[own - facets - 1]
    given = np.flatnonzero(boundary.fixed)
    for dof in [*given, *np.flatnonzero(np.diagonal(matrix) == 0)]:
        matrix[dof], matrix[dof, dof] = 0, 1
    right[given] = boundary.lifting(data)[given]
    plain = np.linalg.solve(matrix, right)
    np.testing.assert_allclose(unknowns.facets, plain[:facets], atol=1e-12)
    np.testing.assert_allclose(unknowns.star, plain[interior], atol=1e-12)
