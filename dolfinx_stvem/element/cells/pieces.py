"""The cells of a background, or some of their facets, with their straight or curved shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

#: The most degrees that a curved cell adds to a rule. Higher terms of an integrand are round-off.
_MOST_SURPLUS = 10


@dataclass(frozen=True)
class Pieces:
    """Cells or facets of the background mesh, which are images of one reference cell.

    Attributes:
        map: The kind of their maps, which is the same on all ranks.
        nodes: The nodes of each piece, shape ``(m, nodes, gdim)``.
        curved: Whether each piece needs all of its nodes, or has a warped face.
        affine: Whether all pieces that are not curved, on all ranks, are affine images.
    """

    map: Map
    nodes: Floats
    curved: Bools
    affine: bool = True

    @classmethod
    def straight(cls, cell: str, corners: Floats) -> Pieces:
        """Make pieces from their corners, and take their facets as flat."""
        kind = Map(cell)
        return cls(kind, corners, np.zeros(len(corners), dtype=bool), kind.simplex)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def corners(self) -> Floats:
        """The corners of each piece, shape ``(m, corners, gdim)``."""
        return self.nodes[:, : len(self.map.corners)]

    def take(self, ids: Ints) -> Pieces:
        """Select some of the pieces."""
        return replace(self, nodes=self.nodes[ids], curved=self.curved[ids])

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
        return min(exact, degree + _MOST_SURPLUS) if kind.dim == self.nodes.shape[2] else exact
