"""Small meshes of the unit box, one of each kind."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import CellType

import dolfinx_stvem as stvem
from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.util.facade import unwrap

WORLD = MPI.COMM_WORLD


def box(cell, n, comm=WORLD, **options):
    """A DOLFINx mesh. ParMETIS does not get to see a single cell."""
    if n == 1 and comm.size > 1 and cell in ("interval", "quadrilateral", "hexahedron"):
        return bent(cell, 1, 1, lambda x: x, comm, **options)
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(comm, n, **options)
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(comm, n, n, CellType[cell], **options)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, CellType[cell], **options)


def from_lists(cells, x, coordinates, comm=WORLD):
    """A DOLFINx mesh from the arrays of rank 0. A few cells are dealt, as ParMETIS would fail."""
    keep = slice(None) if comm.rank == 0 else slice(0)
    own = np.array(cells, dtype=np.int64)[keep]

    def deal(*_):
        ranks = np.arange(len(own), dtype=np.int32) % comm.size
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks[:, None])

    few = comm.size > 1 and len(cells) < 2 * comm.size
    return dolfinx.mesh.create_mesh(
        comm, own, x=x[keep], e=ufl.Mesh(coordinates), partitioner=deal if few else None
    )


def grid(dim, n, comm=WORLD):
    return stvem.mesh.from_dolfinx(
        box(("interval", "quadrilateral", "hexahedron")[dim - 1], n, comm)
    )


def swirl(x):
    """A map of the unit box that leaves its boundary alone."""
    bump = (4 * x * (1 - x)).prod(axis=1, keepdims=True)
    return x + 0.08 * bump * np.cos(3 * x[:, ::-1] + np.arange(x.shape[1]))


def wavy(x):
    """A map that curves the boundary too."""
    return x + 0.07 * np.sin(3 * np.roll(x, 1, axis=1) + 1.5 * x + np.arange(x.shape[1]))


def distorted(mesh):
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x[:] = swirl(x)
    return mesh


def bent(cell, n, degree, shape, comm=WORLD, variant=basix.LagrangeVariant.equispaced):
    """The unit box under the map ``shape(x)``, as a DOLFINx mesh of a degree."""
    straight = box(cell, n, MPI.COMM_SELF)
    dim = straight.topology.dim
    space = dolfinx.fem.functionspace(straight, basix.ufl.element("P", cell, degree, variant))
    x = np.ascontiguousarray(shape(space.tabulate_dof_coordinates()[:, :dim]))
    coordinates = basix.ufl.element("P", cell, degree, variant, shape=(dim,))
    return from_lists(space.dofmap.list, x, coordinates, comm)


def tags(mesh, dim, rule):
    """Tags from a function of the entities' midpoints; 0 is no tag."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    layout = mesh.topology.index_map(dim)
    entities = np.arange(layout.size_local + layout.num_ghosts, dtype=np.int32)
    values = np.asarray(rule(dolfinx.mesh.compute_midpoints(mesh, dim, entities).T), dtype=np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities[values != 0], values[values != 0])


def labelled(cell, n, comm=WORLD):
    """Slanted stripes, which any partition cuts."""
    mesh = box(cell, n, comm)
    stripes = tags(mesh, mesh.topology.dim, lambda x: 1 + (2.1 * x[0] + 0.9 * x[1] + 0.013) // 1)
    return stvem.mesh.from_dolfinx(mesh, labels=stripes)


def left(x):
    return x[0] < 1e-9


def ends(mesh):
    """The tags 1 and 2 for the facets at x = 0 and x = 1."""
    return tags(mesh, mesh.topology.dim - 1, lambda x: (x[0] < 1e-9) + 2 * (x[0] > 1 - 1e-9))


def merged(mesh, n):
    """Diagonal layers of a box with ``n`` cells to a side. The facets between them are stairs."""
    layers = tags(mesh, mesh.topology.dim, lambda x: 1 + (n * x // 1).sum(axis=0) // 2)
    return stvem.mesh.from_dolfinx(mesh, labels=layers, facet_tags=ends(mesh), merge_facets=True)


def comb(comm=WORLD):
    """A U that is not star-shaped, its filling, and a lid with collinear vertices."""
    points = [(0, 0), (1, 0), (1, 0.8), (0.7, 0.8), (0.7, 0.2), (0.3, 0.2), (0.3, 0.8), (0, 0.8)]
    cells = [range(8), [3, 4, 5, 6], [7, 6, 3, 2, 8, 9]]
    return stvem.mesh.create_polytopal(comm, [*points, (1, 1), (0, 1)], cells)


def prisms(comm=WORLD):
    """A prism over an L, and the box that completes the cube."""
    base = [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1), (1, 1)]
    points = [(x, y, z) for z in (0, 1) for x, y in base]
    cells = [
        [
            loop,
            [v + 7 for v in loop],
            *([a, b, b + 7, a + 7] for a, b in zip(loop, np.roll(loop, 1), strict=True)),
        ]
        for loop in ([0, 1, 2, 3, 4, 5], [2, 6, 4, 3])
    ]
    return stvem.mesh.create_polytopal(comm, points, cells)


def _plain(cell, n, change=lambda mesh: mesh):
    return lambda comm=WORLD: stvem.mesh.from_dolfinx(change(box(cell, n, comm)))


#: Meshes that are the same on any number of ranks, by dimension and name.
FIXED = {
    1: {
        "intervals": _plain("interval", 5, distorted),
        "two cells": lambda comm=WORLD: stvem.mesh.create_polytopal(
            comm, [0, 1, 0.3], [[2, 0], [2, 1]]
        ),
        "labelled intervals": lambda comm=WORLD: labelled("interval", 9, comm),
    },
    2: {
        "triangles": _plain("triangle", 3),
        "quadrilaterals": _plain("quadrilateral", 3, distorted),
        "labelled quadrilaterals": lambda comm=WORLD: labelled("quadrilateral", 5, comm),
        "curved triangles": lambda comm=WORLD: stvem.mesh.from_dolfinx(
            bent("triangle", 2, 2, swirl, comm)
        ),
        "comb": comb,
        "voronoi": lambda comm=WORLD: stvem.mesh.create_voronoi(comm, 12),
    },
    3: {
        "tetrahedra": _plain("tetrahedron", 2),
        "hexahedra": _plain("hexahedron", 2),
        "warped hexahedra": _plain("hexahedron", 2, distorted),
        "labelled hexahedra": lambda comm=WORLD: labelled("hexahedron", 3, comm),
        "merged tetrahedra": lambda comm=WORLD: merged(box("tetrahedron", 2, comm), 2),
        "prisms": prisms,
        "voronoi 3d": lambda comm=WORLD: stvem.mesh.create_voronoi(comm, 6, dim=3),
    },
}

ALL = {name: make for family in FIXED.values() for name, make in family.items()} | {
    "agglomerated triangles": lambda: stvem.mesh.agglomerate(box("triangle", 5), 7),
    "agglomerated tetrahedra": lambda: stvem.mesh.agglomerate(box("tetrahedron", 2), 8),
}


def refiner(coarsest):
    """A function that splits the cells of a mesh from ``coarsest`` so often, or merges them."""
    hierarchy = Hierarchy(unwrap(stvem.HeatProblem()), coarsest)
    return lambda mesh, changes: hierarchy.changed(mesh, 1 * changes, np.ones(mesh.num_cells))


def scatter(dim, count=40, seed=0):
    """Points in the unit box."""
    return np.random.default_rng(seed).random((count, dim))


def by_position(choices, seed):
    """A random choice for each cell that does not depend on the ranks."""
    wave = np.random.default_rng(seed).uniform(100, 200, 3)
    return lambda x: np.array(choices)[((wave @ x) % 1 * len(choices)).astype(int)]


def at(value, axis=0):
    """The marker of a plane."""
    return lambda x: np.isclose(x[axis], value)


def halves(cell, n, comm=WORLD):
    """A box with the cell tags 1 and 2 on its halves, and the facet tag 5 on x = 0.5 between them.

    The ends x = 0 and x = 1 have the facet tags 1 and 2.
    """
    mesh = box(cell, n, comm)
    dim = mesh.topology.dim
    planes = tags(mesh, dim - 1, lambda x: at(0)(x) + 2 * at(1)(x) + 5 * at(0.5)(x))
    return mesh, {"cell_tags": tags(mesh, dim, lambda x: 1 + (x[0] > 0.5)), "facet_tags": planes}


def halved(cell, n, comm=WORLD):
    mesh, tagging = halves(cell, n, comm)
    return stvem.mesh.from_dolfinx(mesh, **tagging)


def interval(start, end, count, **options):
    x = np.linspace(start, end, count + 1)
    return stvem.mesh.create_polytopal(WORLD, x, np.arange(count)[:, None] + [0, 1], **options)


def total_length(lines):
    """Of segments with the shape ``(n, 2, dim)``."""
    return np.linalg.norm(lines[:, 1] - lines[:, 0], axis=1).sum()
