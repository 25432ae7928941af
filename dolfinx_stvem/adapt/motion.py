"""The prediction of where a moving feature will need small cells next.

The feature's velocity ``v`` is the one for which ``∂t w + v·∇w`` is least around each cell, as in
optical flow, with the gradient of the temperature for ``w``. A wrong prediction costs time, but no
accuracy. A buffer of small cells in all directions would need far more unknowns, or more meshes.

Some numbers below lie just beside round ones, so that no comparison is a tie on a regular grid.
Round-off would break such a tie differently on different numbers of ranks.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.element.polynomials import box_derivatives
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import (
    Bools,
    Floats,
    Ints,
    classify,
    dot,
    groups,
    lengths,
    unit_vectors,
)
from dolfinx_stvem.util.parallel import reduce

#: With more cells than this in all features, a new mesh is cheap beside its slabs, and nothing is
#: predicted. This also bounds what each rank gathers.
_MOST_CELLS = 1000

#: A path may double the number of those cells, and add so many more.
_CHEAP_CELLS = 200

#: A velocity is fitted within so many diameters of a cell.
_NEIGHBOURHOOD = 2.53

#: A velocity counts if it explains this share of the squared change in time.
_EXPLAINED = 0.6

#: A point of a path concerns the cells whose centres are within this share of their diameters.
_REACH = 0.503

#: A path is so many times as long as the smallest moving cell is wide, by dimension.
_LENGTHS = {1: 24, 2: 12, 3: 4}


class PredictedPath:
    """Some points, which all ranks know, and the diameter that the cell at each shall have."""

    def __init__(self, points: Floats, diameters: Floats) -> None:
        self.exists = len(points) > 0
        octaves = _octaves(diameters / diameters.min(initial=np.inf))
        self._octaves = [(KDTree(points[some]), diameters[some].max()) for some in groups(octaves)]

    @classmethod
    def ahead_of(cls, slab: SlabResult, needed: Bools) -> PredictedPath:
        """Predict the path of the small cells that a slab needs. This is collective."""
        mesh = slab.space.mesh
        cells = np.flatnonzero(needed & (reduce(mesh.comm, needed.sum()) <= _MOST_CELLS))
        here = mesh.cells.centroids[cells], mesh.diameters[cells], _normal_equations(slab, cells)
        points, sizes, equations = (np.concatenate(mesh.comm.allgather(part)) for part in here)
        velocities = _velocities(points, sizes, equations)
        moving = lengths(velocities) > 0
        points, sizes = points[moving], sizes[moving]
        count = int(2 * _LENGTHS[mesh.dim])
        distances = np.arange(count + 1) / 2 * sizes.min(initial=np.inf if len(sizes) else 0)
        ahead = points[:, None] + distances[:, None] * unit_vectors(velocities[moving])[:, None]
        count = _affordable(ahead, sizes)
        return cls(ahead[:, :count].reshape(-1, mesh.dim), sizes.repeat(count))

    def levels(self, centres: Floats, diameters: Floats) -> Floats:
        """Tell how often each of some cells may double its size, or else must halve it."""
        sizes = np.full(len(centres), np.inf)
        for tree, size in self._octaves:
            reached = tree.query(centres)[0] < _REACH * diameters
            sizes[reached] = np.minimum(sizes[reached], size)
        return _octaves(sizes / diameters)

    def splits(self, centres: Floats, diameters: Floats) -> Bools:
        """Tell whether each of some cells is too large for the path."""
        return self.levels(centres, diameters) < 0


def _octaves(ratios: Floats) -> Floats:
    """Return the exponents of the powers of two that are nearest to some ratios."""
    return np.floor(np.log2(ratios) + 0.53)


def _affordable(ahead: Floats, sizes: Floats) -> int:
    """Tell how many of the points ``(n, count, dim)`` ahead of each cell are cheap to cover."""
    _, count, dim = ahead.shape
    smallest = sizes.min(initial=np.inf)
    octaves = _octaves(sizes / smallest)
    widths = 2**octaves * smallest / np.sqrt(dim)
    boxes = np.floor(ahead.swapaxes(0, 1) / widths[:, None] + 0.0123).reshape(-1, dim)
    first, _ = classify(np.tile(octaves, count), *boxes.T)
    cells = np.bincount(first // max(len(sizes), 1), minlength=count).cumsum()
    return int(np.searchsorted(cells, 2 * len(sizes) + _CHEAP_CELLS, side="right"))


def _normal_equations(slab: SlabResult, cells: Ints) -> Floats:
    """Integrate the products of ``∇w`` and ``∂t w`` on some cells: ``(n, dim + 1, dim + 1)``."""
    space = slab.space
    w = slab.unknowns.field[cells, :, None]
    if space.basis.degree > 1:
        w = space.basis.gradient(w, cells)[:, :, 0]
    rates = np.einsum("jl,njka->nlka", box_derivatives(1, space.time_degree)[0], w)
    terms = np.concatenate([space.basis.gradient(w, cells), rates[:, :, :, None]], axis=3)
    return np.einsum("njkia,njkla,n->nil", terms, terms, space.mesh.cells.measures[cells])


def _velocities(points: Floats, sizes: Floats, equations: Floats) -> Floats:
    """Fit a velocity, per slab, around each point. It is zero where nothing moves."""
    dim = points.shape[1]
    near = lengths(points[:, None] - points) < _NEIGHBOURHOOD * np.maximum(sizes[:, None], sizes)
    sums = np.tensordot(near, equations, 1)
    matrices, right, change = sums[:, :dim, :dim], sums[:, :dim, dim], sums[:, dim, dim]
    # Along a front, the velocity is not determined, and shall be zero.
    shift = 1e-3 * np.trace(matrices, axis1=1, axis2=2) + np.finfo(float).tiny
    velocities = -np.linalg.solve(matrices + shift[:, None, None] * np.eye(dim), right[..., None])
    explained = -dot(velocities[..., 0], right) > _EXPLAINED * change
    return velocities[..., 0] * explained[:, None]
