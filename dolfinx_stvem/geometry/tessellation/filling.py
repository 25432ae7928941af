"""The cutting of a polyhedron that is not star-shaped into tetrahedra, without changing its faces.

The cones from any point to the faces add up to the polyhedron, if inverted cones count as negative.
That stays true when some cones, a *cavity*, are replaced by the cones from another point to the
cavity's surface. So cavities are exchanged until no tetrahedron is negative, and these then tile
the polyhedron. This is the principle of minimal volume, by which Coupez generates meshes.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_stvem.geometry.primitives.simplices import OUTWARD, facet_normals, volumes
from dolfinx_stvem.geometry.tessellation.apexes import largest_balls
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    Ragged,
    classify,
    dot,
    lengths,
    unit_vectors,
)

#: A tetrahedron shall have this fraction of the volume of a cone over the smallest triangle.
_LEAST_SHARE = 1e-3

#: The sets of a tetrahedron's vertices, as binary digits.
_SUBSETS = np.arange(1, 16)[:, None]


class _Exchange(NamedTuple):
    """A cavity, and the cones over its surface that can replace it.

    Attributes:
        gain: How much of the missing volume the new cones make up.
        smallest: The volume of the smallest new cone.
        cavity: Whether each tetrahedron is removed.
        cones: The new tetrahedra. A new point has the next free number.
        apex: The point that the new tetrahedra share.
    """

    gain: float
    smallest: float
    cavity: Bools
    cones: Ints
    apex: Floats


def fill(points: Floats, triangles: Ints) -> tuple[Floats, Ints] | None:
    """Cut one polyhedron into tetrahedra, with further points inside where they are needed.

    Args:
        points: The polyhedron's vertices, and last a first guess for a point inside.
        triangles: The polyhedron's surface, pointing outward.

    Returns:
        The given points and the new ones, and the tetrahedra, whose volumes are positive. The
        result is None if the surface crosses itself, or the search gets stuck.
    """
    # Stretch the cell to be about round.
    centre = points[:-1].mean(axis=0)
    axes = np.linalg.qr(points[:-1] - centre, mode="r") / np.sqrt(len(points))
    axes *= np.sign(np.linalg.det(axes))
    x = (points - centre) @ np.linalg.inv(axes)
    least = _LEAST_SHARE * max(float(lengths(facet_normals(x[triangles])).min()), 1e-9)

    tetrahedra = _cones(len(x) - 1, triangles)
    for _ in range(len(triangles)):
        exchange = _improvement(x, tetrahedra, least)
        if exchange is None:
            break
        tetrahedra = np.concatenate([tetrahedra[~exchange.cavity], exchange.cones])
        if len(x) in exchange.cones:
            x = np.vstack([x, exchange.apex])
    if volumes(x[tetrahedra]).min() < _LEAST_SHARE * least:
        return None
    return np.concatenate([points, centre + x[len(points) :] @ axes]), tetrahedra


def _improvement(x: Floats, tetrahedra: Ints, least: float) -> _Exchange | None:
    """Return the best exchange around the worst tetrahedron that can be improved, or None."""
    missing = np.maximum(least - volumes(x[tetrahedra]), 0)
    worst_first = np.argsort(-missing)[: np.count_nonzero(missing)]
    for find_cavities, worst in product((_small_cavities, _large_cavities), worst_first):
        cavities = find_cavities(tetrahedra, worst)
        surfaces = [_surface(tetrahedra[cavity]) for cavity in cavities]
        centres = _centres(x, surfaces)
        exchanges = [
            _best_cones(np.vstack([x, centre]), cavity, surface, missing[cavity].sum(), least)
            for cavity, surface, centre in zip(cavities, surfaces, centres, strict=True)
        ]
        best = max(exchanges, key=lambda exchange: (exchange.gain, exchange.smallest))
        if best.gain > 0:
            return best
    return None


def _small_cavities(tetrahedra: Ints, seed: int) -> Bools:
    """Mark the tetrahedra that have all, or any, of each subset of the seed's vertices."""
    has_vertex = (tetrahedra[:, :, None] == tetrahedra[seed]).any(axis=1)
    shared = has_vertex @ (1 << np.arange(4)) & _SUBSETS
    return np.unique(np.concatenate([shared == _SUBSETS, shared > 0]), axis=0)


def _large_cavities(tetrahedra: Ints, seed: int) -> Bools:
    """Mark the tetrahedra within one, two or more steps of the seed, across faces or edges."""
    rows = Ragged.from_matrix(tetrahedra)
    vertices = sparse.csr_matrix((np.ones(tetrahedra.size), rows.values, rows.offsets))
    common = vertices @ vertices.T
    steps = [csgraph.dijkstra(common >= count, indices=seed) for count in (3, 2)]
    return np.unique([distances <= most for distances in steps for most in range(1, 9)], axis=0)


def _surface(tetrahedra: Ints) -> Ints:
    """Return the faces of some tetrahedra that do not cancel."""
    faces = tetrahedra[:, OUTWARD].reshape(-1, 3)
    turns = np.sign(faces - np.roll(faces, 1, axis=1)).sum(axis=1)  # 1 if sorted by a rotation
    faces = np.sort(faces, axis=1)
    first, kinds = classify(*faces.T)
    net = np.bincount(kinds, turns).astype(np.int64)
    return np.where(net[:, None] > 0, faces[first], faces[first, ::-1]).repeat(abs(net), axis=0)


def _centres(x: Floats, surfaces: list[Ints]) -> Floats:
    """Find the point that lies deepest below the planes of each surface."""
    corners = x[np.concatenate(surfaces)]
    normals = unit_vectors(facet_normals(corners))
    planes = Ragged.consecutive(np.array([len(surface) for surface in surfaces]))
    return largest_balls(planes, normals, dot(normals, corners[:, 0]))[0]


def _best_cones(x: Floats, cavity: Bools, surface: Ints, missing: float, least: float) -> _Exchange:
    """Choose the apex for a cavity's surface among its vertices and the last point."""
    apexes = np.append(np.unique(surface), len(x) - 1)
    normals = facet_normals(x[surface])
    sizes = dot(normals, x[surface[:, 0]]) - x[apexes] @ normals.T
    sizes[(surface == apexes[:, None, None]).any(axis=2)] = np.inf  # these faces need no cone
    left = np.maximum(least - sizes, 0).sum(axis=1)
    gains = np.round((missing - left) / least, 3)  # round-off is no gain, and breaks no tie
    best = np.lexsort((sizes.min(axis=1, initial=np.inf), gains))[-1]
    cones = _cones(apexes[best], surface[np.isfinite(sizes[best])])
    return _Exchange(gains[best], sizes[best].min(initial=np.inf), cavity, cones, x[apexes[best]])


def _cones(apex: int, triangles: Ints) -> Ints:
    return np.column_stack([np.full(len(triangles), apex), triangles])
