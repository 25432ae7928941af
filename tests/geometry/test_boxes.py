"""The box search against a comparison of all pairs."""

import numpy as np
import pytest

from dolfinx_stvem.geometry.primitives.boxes import Boxes, GroupedBoxes

pytestmark = pytest.mark.serial


def graded_boxes(rng, count, dim):
    size = 10 ** rng.uniform(-6, 0, (count, 1))
    low = size * rng.uniform(-3, 3, (count, dim))
    return low, low + size * rng.uniform(0, 2, (count, dim)) * (rng.random((count, dim)) < 0.9)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e6, 1e11)])
def test_finds_exactly_the_intersecting_pairs(dim, scale, shift):
    rng = np.random.default_rng(dim)
    stretch = scale * 30.0 ** -np.arange(dim)
    low, high = (shift + stretch * x for x in graded_boxes(rng, 300, dim))
    first, last = (shift + stretch * x for x in graded_boxes(rng, 200, dim))
    first, last = np.vstack([first, low, high]), np.vstack([last, low, high])
    expected = np.nonzero(((first[:, None] <= high) & (last[:, None] >= low)).all(axis=2))
    np.testing.assert_array_equal(Boxes(low, high).overlaps(first, last), expected)
    grouped = GroupedBoxes(lambda some: (low[some], high[some]), np.array([0, 1, 20, 290, 300]))
    np.testing.assert_array_equal(grouped.overlaps(first, last), expected)


def test_many_points_each_find_their_own_box():
    low = np.indices((80, 80)).reshape(2, -1).T.astype(float)
    query, box = Boxes(low, low + 1).overlaps(low + 0.5, low + 0.5)
    np.testing.assert_array_equal([query, box], [np.arange(6400)] * 2)


def test_empty_and_unbounded_input():
    none, one = np.zeros((0, 2)), np.ones((1, 2))
    for stored, query in [(none, one), (one, none), (one, one * np.nan), (one, 2 * one)]:
        assert [len(x) for x in Boxes(stored, stored).overlaps(query, query)] == [0, 0]
    np.testing.assert_array_equal(Boxes(one, one).overlaps(-np.inf * one, np.inf * one), [[0], [0]])
