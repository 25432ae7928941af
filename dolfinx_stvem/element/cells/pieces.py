"""The cells of a background, or some of their facets, with their straight or curved shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.quadrature import normal_vector, reference_rule, signed_measure
from dolfinx_stvem.util.arrays import IN_CACHE, Bools, Floats, Ints, chunks, lengths

#: The most degrees that a curved cell adds to a rule. Higher terms of an integrand are round-off.
_MOST_SURPLUS = 10


@dataclass(frozen=True)
class Pieces:
    """Cells or facets of the background mesh, which are images of one reference cell.

    Attributes:
        map: The kind of their maps, which is the same on all ranks.
        points: The nodes of each piece, shape ``(m, nodes, gdim)``. With ``indices``, the points
            that the pieces share, shape ``(n, gdim)``.
        curved: Whether each piece needs all of its nodes, or has a warped face.
        affine: Whether all pieces that are not curved, on all ranks, are affine images.
        indices: The point at each node of each piece, if the pieces share their points.
    """

    map: Map
    points: Floats
    curved: Bools
    affine: bool = True
    indices: Ints | None = None

    @classmethod
    def straight(cls, cell: str, corners: Floats) -> Pieces:
        """Make pieces from their corners, and take their facets as flat."""
        kind = Map(cell)
        return cls(kind, corners, np.zeros(len(corners), dtype=bool), kind.simplex)

    def __len__(self) -> int:
        return len(self.curved)

    @property
    def gdim(self) -> int:
        """The dimension of the space."""
        return self.points.shape[-1]

    @cached_property
    def nodes(self) -> Floats:
        """The nodes of all pieces, shape ``(m, nodes, gdim)``.

        Where pieces share their points, this is a large copy that is kept: prefer :meth:`nodes_of`.
        """
        return self.nodes_of(slice(None))

    def nodes_of(self, ids: Ints | slice) -> Floats:
        """Return the nodes of some pieces, shape ``(*ids.shape, nodes, gdim)``."""
        if self.indices is None:
            return self.points[ids]
        rows = self.indices[ids] if isinstance(ids, slice) else self.indices.take(ids, axis=0)
        return self.points.take(rows, axis=0)

    def corners_of(self, ids: Ints | slice) -> Floats:
        """Return the corners of some pieces, shape ``(*ids.shape, corners, gdim)``."""
        return self.nodes_of(ids)[..., : len(self.map.corners), :]

    def columns(self, ids: Ints | slice) -> Floats:
        """Return the nodes of ``n`` pieces as ``(nodes, gdim, n)``, on which NumPy is quickest."""
        return np.ascontiguousarray(self.nodes_of(ids).transpose(1, 2, 0))

    def with_nodes(self, nodes: Floats, curved: Bools | None = None) -> Pieces:
        """Return pieces of the same kind with other nodes, shape ``(m, nodes, gdim)``."""
        return Pieces(self.map, nodes, self.curved if curved is None else curved, self.affine)

    @property
    def corners(self) -> Floats:
        """The corners of each piece, shape ``(m, corners, gdim)``."""
        return self.nodes[:, : len(self.map.corners)]

    def take(self, ids: Ints | slice) -> Pieces:
        """Select some of the pieces."""
        if self.indices is None:
            return self.with_nodes(self.points[ids], self.curved[ids])
        return replace(self, indices=self.indices[ids], curved=self.curved[ids])

    def measures(self) -> Floats:
        """Return the length, area or volume of each piece. It is not exact for a curved facet."""
        measures = np.empty(len(self))
        dim = self.map.dim
        if self.map.simplex and self.map.degree == 1 and dim > 0:
            for part in chunks(len(self), 4 * IN_CACHE):
                nodes = self.columns(part)
                edges = (nodes[1:] - nodes[0]).transpose(2, 0, 1)
                sizes = signed_measure(edges) if dim == self.gdim else lengths(normal_vector(edges))
                measures[part] = np.maximum(abs(sizes), np.finfo(float).tiny) / factorial(dim)
            return measures
        for curved in (False, True):
            kind = self.map_of(curved)
            degree = self.rule_degree(0, curved)
            ids = np.flatnonzero(self.curved == curved)
            for part in chunks(len(ids), 32 * len(reference_rule(kind.cell, degree)[1])):
                nodes = self.nodes_of(ids[part])[:, : len(kind.nodes)]
                measures[ids[part]] = kind.rule(nodes, degree)[1].sum(axis=1)
        return measures

    def map_of(self, curved: bool) -> Map:
        """Return the simplest kind of map that serves the curved pieces, or the straight ones."""
        return self.map if curved else Map(self.map.cell)

    def rule_degree(self, degree: int, curved: bool) -> int:
        """Return the degree of the reference rule that is exact for a degree in space.

        On facets it is exact with the normal as a factor. The area alone is no polynomial.
        """
        kind = self.map_of(curved)
        if kind.simplex:
            jacobian = kind.dim * (kind.degree - 1)
        else:  # the degree of a tensor rule holds for each variable
            jacobian = 0 if self.affine and not curved else kind.dim * kind.degree - 1
        exact = degree * kind.degree + jacobian
        return min(exact, degree + _MOST_SURPLUS) if kind.dim == self.gdim else exact
