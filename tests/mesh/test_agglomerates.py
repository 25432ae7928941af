"""The sizes and the shapes of the polytopes that `agglomerate` makes."""

import numpy as np
import pytest
import ufl
from meshes import WORLD, box

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap


def everywhere(values):
    return np.concatenate(WORLD.allgather(values))


def cells_in(mesh):
    return everywhere(np.bincount(unwrap(mesh).polytopes))


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "n"), [("triangle", 40), ("tetrahedron", 10)])
def test_polytopes_have_the_size_that_a_function_asks_for(cell, n):
    def size(x):
        return 4 + 80 * x[0] ** 2

    mesh = stvem.mesh.agglomerate(box(cell, n), size)
    ratios = cells_in(mesh) / size(everywhere(mesh.centroids).T)
    assert 0.8 < np.median(ratios) < 1.2
    assert np.quantile(ratios, 0.05) > 0.4 and ratios.max() < 2.5


@pytest.mark.parametrize("size", [lambda x: 6, lambda x: 6 + 0 * x[0], np.array(6)])
def test_a_constant_function_is_a_number(size):
    domain = box("triangle", 7)
    given, plain = (unwrap(stvem.mesh.agglomerate(domain, s)).polytopes for s in (size, 6))
    np.testing.assert_array_equal(given, plain)


def fails_in_a_corner(x):
    if (x[:2].sum(axis=0) < 0.4).any():
        raise KeyError("corner")
    return 4


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("size", "error", "message"),
    [
        (fails_in_a_corner, KeyError, "raised by cells_per_polytope"),
        (lambda x: np.where(x[0] + x[1] < 0.4, np.nan, 4), ValueError, r"is nan at \(0\."),
        (lambda x: 10 * (x[0] + x[1] - 0.4), ValueError, "not negative"),
        (lambda x: 4 + x, ValueError, "one number for each point"),
        (lambda x: 4 if x[0] < 0.5 else 8, ValueError, "np.where"),
        (lambda x: x[0] < 0.5, TypeError, "real numbers"),
        (lambda x: None, TypeError, "real numbers"),
        (np.nan, ValueError, "at least 1"),
        ("8", TypeError, "of type str"),
        ({1: 4, 2: 8}, TypeError, "of type dict"),
        (np.full(32, 4), TypeError, "of type ndarray"),
        (ufl.as_ufl(4), TypeError, "Python function"),
    ],
)
def test_a_bad_size_is_refused_on_every_rank(size, error, message):
    with pytest.raises(error, match=message):
        stvem.mesh.agglomerate(box("triangle", 4), size)
