"""Small meshes and the properties of a valid tessellation, for several test modules."""

import itertools
import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.geometry.listed.description import Touching
from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.geometry.voronoi.centroidal import VoronoiBox
from dolfinx_stvem.mesh.build import voronoi as of_seeds
from dolfinx_stvem.mesh.shares import tessellate as in_shares
from dolfinx_stvem.mesh.shares.migration import unite
from dolfinx_stvem.util.arrays import Ragged

#: Pairs of a factor and a shift: tiny, huge, and far from the origin.
PLACEMENTS = [(1, 0), (1e-9, 0), (1e6, 0), (1, 1e5)]


def tessellate(description):
    """The simplices of a whole mesh, on this rank alone."""
    return in_shares.tessellate(MPI.COMM_SELF, unite(MPI.COMM_SELF, description))[1]


def voronoi(num_cells, dim=2, box=None, lloyd=10, seed=0):
    """The description of a whole Voronoi mesh, which is still to be checked for cracks."""
    share = of_seeds.voronoi(MPI.COMM_SELF, VoronoiBox(num_cells, dim, box, lloyd, seed))
    return replace(share, touching=Touching.WELDED, cell_numbers=None, point_numbers=None)


def placed(description, scale, shift):
    points = description.points
    return replace(description, points=scale * (points + shift * np.ptp(points, axis=0).max()))


def rotated(description, seed=0):
    dim = description.points.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    return replace(description, points=description.points @ rotation)


def rows_of(ragged):
    return np.split(ragged.values, ragged.offsets[1:-1])


def scrambled(description, seed=0):
    """The same cells, with other vertex numbers and with loops that start and turn at random."""
    rng = np.random.default_rng(seed)
    numbers = rng.permutation(len(description.points))
    loops = [
        np.roll(numbers[loop], rng.integers(len(loop)))[:: rng.choice([-1, 1])]
        for loop in rows_of(description.loops)
    ]
    return replace(
        description,
        points=description.points[np.argsort(numbers)],
        loops=Ragged(np.concatenate(loops), description.loops.offsets),
        facet_groups={
            tag: Ragged(numbers[rows.values], rows.offsets)
            for tag, rows in description.facet_groups.items()
        },
    )


def prism(polygon):
    """The points and the faces of a prism of height 1."""
    k = len(polygon)
    points = np.array([[*xy, z] for z in (0, 1) for xy in polygon], dtype=float)
    sides = [[i, (i + 1) % k, (i + 1) % k + k, i + k] for i in range(k)]
    return points, [list(range(k)), list(range(k, 2 * k)), *sides]


def blocks(corners, share=True):
    """Intervals, rectangles or bricks between pairs of corners, with shared or separate nodes."""
    dim = len(corners[0][0])
    cell = {
        1: [0, 1],
        2: [0, 1, 3, 2],
        3: [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]],
    }[dim]
    points = np.array([x for pair in corners for x in itertools.product(*np.transpose(pair))])
    cells = np.array([np.add(cell, i * 2**dim) for i in range(len(corners))])
    if share:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    return describe(points, cells)


def grid(n, dim):
    """The corners of ``n ** dim`` equal blocks in the unit box."""
    return [(np.divide(i, n), np.add(i, 1) / n) for i in np.ndindex((n,) * dim)]


def refined(dim, levels):
    """A unit block beside one that is refined towards a corner of their interface."""
    corners = [(np.zeros(dim) - np.eye(dim)[0], np.ones(dim) - np.eye(dim)[0])]
    for level in range(levels):
        children = [(low / 2**level, high / 2**level) for low, high in grid(2, dim)]
        corners += children if level == levels - 1 else children[1:]
    return corners


def measures(x):
    """The length, area or volume of simplices, shape ``(n, k, dim)``."""
    edges = (x[:, 1:] - x[:, :1]).transpose(0, 2, 1)
    if edges.shape[2] == 0:
        return np.ones(len(x))
    heights = np.linalg.qr(edges, mode="r").diagonal(axis1=1, axis2=2)
    return abs(heights).prod(axis=1) / math.factorial(edges.shape[2])


def volumes(mesh):
    return np.bincount(mesh.polytopes, measures(mesh.points[mesh.simplices]))


def facet_vertices(mesh):
    """The sorted vertices opposite each vertex of each simplex, in the order of ``faces``."""
    k = mesh.simplices.shape[1]
    others = [[j for j in range(k) if j != i] for i in range(k)]
    return np.sort(mesh.simplices[:, others].reshape(-1, k - 1), axis=1)


def area(mesh, faces):
    """The total measure of some faces."""
    facets = np.unique(facet_vertices(mesh)[np.isin(mesh.faces.ravel(), faces)], axis=0)
    return measures(mesh.points[facets]).sum()


def check(mesh):
    """Assert the contract of a tessellation, and return the measure of its boundary."""
    k = mesh.simplices.shape[1]
    assert np.array_equal(np.unique(mesh.simplices), np.arange(len(mesh.points)))
    assert mesh.polytopes[0] == 0 and set(np.diff(mesh.polytopes)) <= {0, 1}
    assert measures(mesh.points[mesh.simplices]).min() > 0
    faces, cells = mesh.faces.ravel(), np.repeat(mesh.polytopes, k)
    assert np.array_equal(np.unique(faces[faces >= 0]), np.arange(faces.max() + 1))

    vertices = facet_vertices(mesh)
    _, first, facets, counts = np.unique(
        vertices, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    facets = facets.ravel()
    assert counts.max() <= 2
    assert np.array_equal(faces, faces[first][facets])
    between = np.bincount(facets, cells != cells[first][facets]) > 0
    assert np.array_equal(faces[first] >= 0, between | (counts == 1))
    x = mesh.points[vertices] - mesh.points[mesh.simplices.ravel(), None]
    sides = np.bincount(facets, np.sign(np.linalg.det(x)))
    assert not sides[counts == 2].any()
    return measures(mesh.points[vertices[first[counts == 1]]]).sum()
