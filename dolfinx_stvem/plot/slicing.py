"""Simplices ``(n, corners, gdim)`` in finer parts, and cut where a linear function vanishes."""

from functools import cache
from itertools import permutations

import numpy as np

from dolfinx_stvem.util.arrays import Floats, Ints

#: The parts of a simplex, by its number of corners and by how many of them have a negative value.
#: The corners are sorted by value. "01" is the zero on the edge from corner 0 to corner 1, and
#: "00" is corner 0.
_Table = dict[tuple[int, int], list[str]]

_ZERO_SET: _Table = {
    (3, 1): ["01 02"],
    (3, 2): ["02 12"],
    (4, 1): ["01 02 03"],
    (4, 2): ["02 03 13", "02 13 12"],
    (4, 3): ["03 13 23"],
}
_NEGATIVE_PART: _Table = {
    (3, 1): ["00 01 02"],
    (3, 2): ["00 11 12", "00 12 02"],
    (3, 3): ["00 11 22"],
}


def zero_set(simplices: Floats, values: Floats) -> tuple[Floats, Ints]:
    """Cut triangles or tetrahedra where a function with some values at the corners is zero.

    Returns:
        Segments or triangles, and the simplex that each lies in.
    """
    return _parts(_ZERO_SET, simplices, values)


def negative_part(triangles: Floats, values: Floats) -> tuple[Floats, Ints]:
    """Cut out the parts of triangles where a linear function is negative.

    The function has the given values at the corners. Returns triangles, and the given triangle that
    each lies in.
    """
    return _parts(_NEGATIVE_PART, triangles, values)


def _parts(table: _Table, simplices: Floats, values: Floats) -> tuple[Floats, Ints]:
    negative = (values < 0).sum(axis=1)
    parts = []
    parents = []
    for (corners, count), recipes in table.items():
        if corners != simplices.shape[1]:
            continue
        chosen = np.flatnonzero(negative == count)[:, None]
        order = np.argsort(values[chosen[:, 0]], axis=1)
        x = simplices[chosen, order]
        f = values[chosen, order]
        for recipe in recipes:
            start, end = np.array([[int(digit) for digit in edge] for edge in recipe.split()]).T
            drop = np.where(start == end, np.inf, f[:, start] - f[:, end])
            share = (f[:, start] / drop)[..., None]
            parts.append((1 - share) * x[:, start] + share * x[:, end])
            parents.append(chosen[:, 0])
    return np.concatenate(parts), np.concatenate(parents)


def subdivide(simplices: Floats, divisions: int) -> Floats:
    """Cut each simplex into ``divisions`` parts to an edge: ``(n, parts, corners, gdim)``."""
    return _freudenthal(simplices.shape[1] - 1, divisions) @ simplices[:, None]


@cache
def _freudenthal(dim: int, divisions: int) -> Floats:
    """Return the barycentric coordinates of the parts' corners. Neighbours' parts match."""
    # Each cube of a grid holds a simplex for each order in which a path can take the axes.
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    cubes = np.indices([divisions] * dim).reshape(dim, -1).T
    points = (cubes[:, None, None] + paths).reshape(-1, dim + 1, dim)
    # The simplices with descending coordinates fill one large simplex.
    weights = -np.diff(points, axis=2, prepend=divisions, append=0) / divisions
    return weights[(weights >= 0).all(axis=(1, 2))]
