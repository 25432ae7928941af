"""Quadrature and bases."""

from math import factorial, prod

import numpy as np
import pytest

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import exponents

pytestmark = pytest.mark.serial
TETRAHEDRON = np.eye(4, 3, -1)[None]


@pytest.mark.parametrize("degree", range(1, 11))
def test_rules_on_tetrahedra_are_exact_and_positive(degree):
    (points,), (weights,), _ = Map("tetrahedron").rule(TETRAHEDRON, degree)
    powers = exponents(3, degree)
    exact = [prod(map(factorial, power)) / factorial(power.sum() + 3) for power in powers]
    np.testing.assert_allclose(
        weights @ (points[:, None] ** powers).prod(axis=2), exact, rtol=2e-13
    )
    assert weights.min() > 0 and points.min() > 0


@pytest.mark.parametrize("degree", range(1, 9))
def test_rules_on_tetrahedra_do_not_depend_on_the_numbering(degree):
    rules = [
        Map("tetrahedron").rule(TETRAHEDRON[:, order], degree)[:2]
        for order in ([0, 1, 2, 3], [3, 0, 1, 2], [1, 0, 2, 3])
    ]
    sums = [(weights * np.exp(points @ [9, 4, -3])).sum() for points, weights in rules]
    assert np.ptp(sums) < 1e-13 * sums[0]


def test_a_basis_is_orthonormal_on_a_slanted_sliver_far_from_the_origin():
    corners = 1e3 + np.array([[[0, 0], [1, 1], [0.5, 0.5 + 1e-4]]])
    regions = Regions(Pieces.straight("triangle", corners), np.array([0, 1]))
    basis = Basis.orthonormal(regions, 8)
    integrator = Integrator.on_regions(regions, basis, 20, np.array([0]))
    mass = integrator.mass(np.ones((1, integrator.x.shape[1])))[0, 0]
    np.testing.assert_allclose(mass, np.eye(basis.size), atol=1e-7)
