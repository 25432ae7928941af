"""The kernels that average products of polynomials and that fit rules, against their twins."""

import numpy as np
import pytest
from meshes import ALL, box

import dolfinx_stvem as stvem
from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.cells.compact import compact_rules, fit
from dolfinx_stvem.element.cells.frames import Polynomials
from dolfinx_stvem.kernels.compiler import kernel
from dolfinx_stvem.util.facade import unwrap

pytestmark = pytest.mark.serial


@pytest.fixture
def in_both_languages(monkeypatch):
    def results(function):
        monkeypatch.setenv("STVEM_KERNELS", "c")
        if kernel("products") is None or kernel("moment_fit") is None:
            pytest.skip("missing: a C compiler")
        first = function()
        monkeypatch.setenv("STVEM_KERNELS", "numpy")
        return first, function()

    return results


@pytest.mark.parametrize("degree", [0, 2, 7])
@pytest.mark.parametrize("name", ["labelled intervals", "comb", "curved triangles", "voronoi 3d"])
def test_the_means_of_products(in_both_languages, name, degree):
    mesh = unwrap(ALL[name]())
    facets = mesh.facets.regions
    sides, _ = mesh.facets.around(np.arange(mesh.num_cells))
    ids, cells = (array[facets.flat[sides.values]] for array in (sides.values, sides.rows))
    inside = Basis.orthonormal(mesh.cells, degree).take(cells)
    on_facets = Polynomials(degree + 1, facets.frames.take(ids))
    for products in (
        lambda: facets.mean_products(ids, on_facets, inside),
        lambda: mesh.cells.mean_products(cells, inside),
        lambda: mesh.cells.mean_products(cells[:0], inside.take(cells[:0])),
    ):
        np.testing.assert_allclose(*in_both_languages(products), atol=1e-14 * 5**degree)


@pytest.mark.parametrize(("cell", "n", "degree"), [("triangle", 12, 9), ("tetrahedron", 4, 4)])
def test_the_fit_of_rules(in_both_languages, cell, n, degree):
    cells = unwrap(stvem.mesh.agglomerate(box(cell, n), 29)).cells
    ids = np.arange(len(cells))

    def points_and_weights():
        rules = [rule for rule in compact_rules(cells, ids, degree, 1, ids) if not rule.groups]
        return np.concatenate([np.dstack([rule.offsets, rule.weights]) for rule in rules])

    first, second = in_both_languages(points_and_weights)
    assert len(first) == len(cells)
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_moments_that_no_positive_rule_has_are_not_fitted(in_both_languages):
    means = np.array([[1, 0.1, 0.1], [1, 0, -2], [1, np.nan, 0], [1, 0, 0]])  # a variance below 0
    for exact in in_both_languages(lambda: fit(means, 1, 2)[2]):
        assert exact.tolist() == [True, False, False, True]
