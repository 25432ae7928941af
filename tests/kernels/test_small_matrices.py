"""The products of many small matrices, against NumPy's."""

from itertools import product

import numpy as np
import pytest

from dolfinx_stvem.kernels.small_matrices import matmul

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 7])
def test_all_tiles_and_layouts_give_the_product(rows):
    random = np.random.default_rng(rows).standard_normal
    for inner, columns in product([1, 2, 5, 12], [1, 3, 4, 6, 8, 9, 17]):
        lefts = (
            random((40, rows, inner)),
            random((rows, inner)),
            random((40, inner, rows)).swapaxes(1, 2),
        )
        rights = random((40, inner, columns)), random((40, columns, inner)).swapaxes(1, 2)
        others = random((80, inner, columns))[::2], 1j * rights[0]
        for a, b in product(lefts, [*rights, *others]):
            np.testing.assert_allclose(matmul(a, b), a @ b, atol=1e-13)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="mismatch"):
        matmul(np.ones((40, 2, 3)), np.ones((40, 4, 2)))
