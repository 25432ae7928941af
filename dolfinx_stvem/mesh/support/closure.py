"""Simplices without hanging nodes within some subcells, and a DOLFINx mesh of them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.maps import SIMPLICES, Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.geometry.primitives.simplices import split
from dolfinx_stvem.geometry.refinement.bisection import (
    RootCells,
    Subcells,
    edge_corners,
    facet_corners,
    halve_towards,
)
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.curved import bend
from dolfinx_stvem.util.arrays import Array, Floats, Ints, classify
from dolfinx_stvem.util.parallel import Comm, Route, fetch, first_index, occur, on_any_rank


class Subsimplices(NamedTuple):
    """Simplices within subcells.

    Attributes:
        parts: The subcell that each simplex lies in.
        reference: The corners of each simplex in the reference cell of its subcell's root.
        facets: The facet of the subcell that each facet of each simplex lies in, or -1.
    """

    parts: Ints
    reference: Floats
    facets: Ints

    @classmethod
    def of(cls, parts: Subcells) -> Subsimplices:
        """Cut subcells that are boxes into simplices around their centres. Simplices stay whole."""
        reference = split(parts.reference)
        _, count, corners, dim = reference.shape
        facets = np.arange(corners)[None]
        if count > 1:  # facet 0 of each simplex lies in a facet of its box
            facets = np.full((count, corners), -1)
            facets[:, 0] = np.arange(count) // (count // (2 * dim))
        owners = np.arange(len(parts)).repeat(count)
        return cls(owners, reference.reshape(-1, corners, dim), np.tile(facets, (len(parts), 1)))

    def take(self, chosen: Array) -> Subsimplices:
        """Select some of the simplices."""
        return Subsimplices(self.parts[chosen], self.reference[chosen], self.facets[chosen])

    def marks(self, of_parts: bg.Marks) -> bg.Marks:
        """Give each simplex the marks of its subcell. Its coplanar facets will merge."""
        codes = of_parts.facet_codes[self.parts[:, None], self.facets]
        return replace(
            of_parts,
            labels=of_parts.labels[self.parts],
            cell_codes=of_parts.cell_codes[self.parts],
            facet_codes=np.where(self.facets < 0, 0, codes),
            faces=np.full(self.facets.shape, -1),
            skeleton=None,
        )


def conforming_mesh(comm: Comm, parts: Subcells, roots: Pieces, marks: bg.Marks) -> Background:
    """Make a DOLFINx mesh with each cell inside one subcell, on the rank of that subcell.

    Args:
        comm: The ranks.
        parts: The subcells.
        roots: The shapes of the root cells of the subcells.
        marks: The marks of the subcells.
    """
    simplices = _closure(comm, parts)
    cells = parts.roots[simplices.parts]
    kind = Map(SIMPLICES[roots.map.dim], roots.map.degree)
    straight = parts.cells.corners if kind.degree > 1 else roots.corners
    corners = parts.cells.weights(simplices.reference) @ straight[cells]
    vertices, x = _number(comm, parts.cells.keys(cells, simplices.reference), corners)
    ranks = np.full(len(cells), comm.rank)
    mesh, marks = bg.create(comm, Map(kind.cell), vertices, x, ranks, simplices.marks(marks))
    if kind.degree == 1:
        return Background(mesh, marks)
    reference = Map(kind.cell).push_forward(simplices.reference, kind.nodes)
    nodes = fetch(
        comm, roots.map.push_forward(roots.nodes[cells], reference), bg.original_cells(mesh)
    )
    return Background(*bend(mesh, marks, kind.degree, nodes))


def _closure(comm: Comm, parts: Subcells) -> Subsimplices:
    """Cut subcells into simplices, and halve each until no vertex lies on one of its edges."""
    cells = parts.cells
    simplices = Subsimplices.of(parts)
    corners, middles = _keys(cells, parts.roots, simplices)
    while on_any_rank(comm, hanging := occur(comm, middles, corners).any(axis=1)):
        halves = _halves(cells, parts.roots, simplices.take(hanging))
        old: tuple[Array, ...] = *simplices, corners, middles
        new: tuple[Array, ...] = *halves, *_keys(cells, parts.roots, halves)
        *columns, corners, middles = (
            np.concatenate([kept[~hanging], added]) for kept, added in zip(old, new, strict=True)
        )
        simplices = Subsimplices(*columns)
    return simplices


def _keys(cells: RootCells, roots: Ints, simplices: Subsimplices) -> tuple[Ints, Ints]:
    """Return the keys of the corners of some simplices, and of the middles of their edges."""
    corners = simplices.reference
    middles = corners[:, edge_corners(corners.shape[2])].mean(axis=2)
    return cells.keys(roots[simplices.parts], corners), cells.keys(roots[simplices.parts], middles)


def _halves(cells: RootCells, roots: Ints, simplices: Subsimplices) -> Subsimplices:
    """Cut each simplex at its longest edge."""
    edges = cells.longest_edges(roots[simplices.parts], simplices.reference)
    parts, reference, facets = simplices.take(np.arange(len(edges)).repeat(2))
    kept = edges.ravel()
    moved = np.arange(reference.shape[1]) == edges[:, ::-1].reshape(-1, 1)
    inherited = facet_corners(SIMPLICES[reference.shape[2]]).T[kept]
    return Subsimplices(
        parts, halve_towards(reference, kept, moved), np.where(inherited, facets, -1)
    )


def _number(comm: Comm, keys: Ints, points: Floats) -> tuple[Ints, Floats]:
    """Number points by their keys over all ranks, and return this rank's share of them too."""
    first, rows = classify(keys.ravel())
    route = Route(comm, keys.ravel()[first] % comm.size)
    owned, numbers = classify(route.send(keys.ravel()[first]))
    x = route.send(points.reshape(-1, points.shape[2])[first])[owned]
    return route.reply(first_index(comm, len(owned)) + numbers)[rows].reshape(keys.shape), x
