"""Rules whose size does not depend on the pieces of a region."""

from mpi4py import MPI

import numpy as np
import pytest
from meshes import ALL, bent, box, swirl, tags

import dolfinx_stvem as stvem
from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.compact import compact_rules
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.util.facade import unwrap

pytestmark = pytest.mark.serial

MESHES = ALL | {
    "jagged tetrahedra": lambda: stvem.mesh.agglomerate(box("tetrahedron", 4), 50),
    "curved agglomerates": lambda: stvem.mesh.agglomerate(bent("triangle", 4, 2, swirl), 8),
}


def compact(regions, degree):
    """The integrator of the compact rules on the cells or the flat facets."""
    basis = Basis.orthonormal(regions, degree // 2)
    return Integrator.on_regions(regions, basis, degree, np.flatnonzero(regions.flat), compact=True)


def one_region(corners):
    cell = "triangle" if corners.shape[2] == 2 else "tetrahedron"
    return Regions(Pieces.straight(cell, corners), np.array([0, len(corners)]))


def corners_of(mesh):
    return unwrap(mesh).cells.pieces.corners


@pytest.mark.parametrize("degree", [2, 5, 6])
@pytest.mark.parametrize("name", MESHES)
def test_compact_rules_are_exact_and_positive(name, degree):
    mesh = unwrap(MESHES[name]())
    for regions in (mesh.cells, mesh.facets.regions):
        ids = np.flatnonzero(regions.flat)
        few = compact(regions, degree)
        many = Integrator.on_regions(regions, Basis.orthonormal(regions, 0), degree, ids)
        means = [i.means((0.2 + [0.7, -1, 0.4] @ i.x) ** degree) for i in (few, many)]
        np.testing.assert_allclose(*means, atol=1e-13)
        for rule in compact_rules(regions, ids, degree, 1, ids):
            assert rule.groups or rule.weights.min() > 0


@pytest.mark.parametrize(("cell", "dim"), [("triangle", 2), ("tetrahedron", 3)])
@pytest.mark.parametrize("degree", [2, 4, 6])
def test_a_compact_rule_does_not_depend_on_the_background(cell, dim, degree):
    points = []
    for n in (2, 4):
        mesh = box(cell, n, MPI.COMM_SELF)
        notch = tags(mesh, dim, lambda x: 1 + (x[0] > 0.5) * (x[1] > 0.5))
        x = compact(unwrap(stvem.mesh.from_dolfinx(mesh, labels=notch)).cells, degree).x
        points.append(np.sort([1, np.e, np.pi] @ x))
    assert len(points[1]) == 2 * (degree // 2 + 1) ** dim
    if len(points[0]) == len(points[1]):
        np.testing.assert_allclose(*points, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_compact_rule_does_not_depend_on_the_order_of_the_pieces(dim):
    mesh = stvem.mesh.create_voronoi(MPI.COMM_SELF, 5, dim=dim)
    corners = corners_of(mesh)[unwrap(mesh).polytopes < 2]
    first, second = (compact(one_region(c), 6).x for c in (corners, corners[::-1, ::-1]))
    assert first.shape == (3, 4**dim)
    np.testing.assert_allclose(first, second, atol=1e-10)


@pytest.mark.parametrize("thickness", [1, 1e-3, 1e-6])
def test_masses_are_exact_on_a_thin_slanted_polyhedron_far_from_the_origin(thickness):
    mesh = stvem.mesh.create_voronoi(MPI.COMM_SELF, 5, dim=3)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    corners = corners_of(mesh)[unwrap(mesh).polytopes == 0]
    integrator = compact(one_region(100 + (corners * [1, 1, thickness]) @ turn), 6)
    assert integrator.x.shape == (3, 64)
    mass = integrator.mass(np.ones((1, 64)))[0, 0]
    np.testing.assert_allclose(mass, np.eye(20), atol=3e-13 + 1e-14 / thickness)


@pytest.mark.parametrize("name", ["voronoi", "hexahedra"])
def test_the_masses_of_chosen_members(name):
    integrator = compact(unwrap(ALL[name]()).cells, 6)
    values = np.exp(integrator.x)
    for chosen in (integrator.ids % 3 == 1, integrator.ids < 0):
        np.testing.assert_allclose(
            integrator.mass(values, chosen), integrator.mass(values)[chosen], atol=1e-14
        )
