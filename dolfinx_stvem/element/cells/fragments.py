"""Parts of the pieces of cells or facets, for data that are finer than the pieces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.polynomials import box_legendre, dimension
from dolfinx_stvem.element.quadrature import probing_rule
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints

#: The halves of each simplex, by pairs of corners whose midpoints they span. The tetrahedron has
#: Bey's subdivision, which does not degenerate. The triangle's halves keep the orientation.
_SIMPLEX_HALVES = {
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    "tetrahedron": [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}

#: The least degree of the rule, by dimension. Its points are close enough to meet a Gaussian whose
#: radius is a tenth of the piece.
_LEAST_DEGREES = {1: 39, 2: 8, 3: 8}

#: The highest degree of the polynomials that values are compared with.
_HIGHEST_FIT = 8

#: A misfit below this share of the values may be the round-off of single precision.
_ROUND_OFF = 3e-7


@dataclass(frozen=True)
class Fragments:
    """Parts of some pieces, each with a probing rule.

    Each fragment is an affine image of the reference cell within the reference cell of its piece.

    Attributes:
        regions: The cells or facets that the pieces belong to.
        degree: The degree of the rule on the reference cell.
        pieces: The piece of each fragment.
        frames: The images of the origin and of the ends of the axes: shape ``(n, 1 + dim, dim)``.
    """

    regions: Regions
    degree: int
    pieces: Ints
    frames: Floats

    @classmethod
    def whole(cls, regions: Regions, degree: int, pieces: Ints) -> Fragments:
        """Make one fragment of each piece, with a rule that is exact for at least a degree."""
        shapes = regions.pieces
        degree = shapes.rule_degree(degree + regions.weight_degree, shapes.map.degree > 1)
        degree = max(degree, _LEAST_DEGREES[regions.dim])
        frame = np.eye(regions.dim + 1)[:, 1:]
        return cls(regions, degree, pieces, np.broadcast_to(frame, (len(pieces), *frame.shape)))

    @classmethod
    def concatenate(cls, parts: Sequence[Fragments]) -> Fragments:
        """Join some lists of fragments."""
        pieces = np.concatenate([part.pieces for part in parts])
        return replace(parts[0], pieces=pieces, frames=np.concatenate([p.frames for p in parts]))

    def __len__(self) -> int:
        return len(self.pieces)

    def take(self, chosen: Array | slice) -> Fragments:
        """Select some of the fragments."""
        return replace(self, pieces=self.pieces[chosen], frames=self.frames[chosen])

    def halved(self) -> Fragments:
        """Cut each fragment into ``2 ** dim`` consecutive fragments."""
        halves = _halves(self.regions.pieces.map.cell, self.regions.dim)
        frames = self._images(halves.reshape(-1, self.regions.dim)).reshape(-1, *halves.shape[1:])
        return replace(self, pieces=self.pieces.repeat(len(halves)), frames=frames)

    def shrunk(self, share: float) -> Fragments:
        """Pull each fragment by a share towards a point near its middle, off all its symmetries."""
        corners = self.regions.pieces.map.corners
        middle = corners.mean(axis=0) * (1 - 0.01 * np.sqrt([2, 3, 5])[: self.regions.dim])
        return replace(
            self, frames=self.frames + share * (self._images(middle[None]) - self.frames)
        )

    @property
    def points_each(self) -> int:
        """The number of points in each fragment."""
        return len(probing_rule(self.regions.pieces.map.cell, self.degree)[1])

    @property
    def are_parts(self) -> Bools:
        """Whether each fragment is smaller than its piece."""
        return (self.frames != np.eye(self.regions.dim + 1)[:, 1:]).any(axis=(1, 2))

    @cached_property
    def owners(self) -> Ints:
        """The region of each fragment."""
        return np.searchsorted(self.regions.members.offsets, self.pieces, side="right") - 1

    @property
    def reference_points(self) -> Floats:
        """The points of each fragment in the reference cell of its piece: ``(n, q, dim)``."""
        return self._images(probing_rule(self.regions.pieces.map.cell, self.degree)[0])

    @property
    def centres(self) -> Floats:
        """The image of the middle of the reference cell in each fragment: shape ``(n, gdim)``."""
        shapes = self.regions.pieces
        middles = self._images(shapes.map.corners.mean(axis=0, keepdims=True))
        return shapes.map.push_forward(shapes.nodes_of(self.pieces), middles)[:, 0]

    @property
    def offsets(self) -> Floats:
        """The points, measured from the origins of their regions: shape ``(n, q, gdim)``."""
        return self._rule[0]

    @property
    def weights(self) -> Floats:
        """The weights ``(n, q)``, which add up to the measure of each fragment."""
        return self._rule[1]

    @cached_property
    def x(self) -> Floats:
        """The points in one flat list, shape ``(3, N)``."""
        gdim = self.regions.gdim
        x = np.zeros((3, len(self), self.points_each))
        origins = self.regions.origin[self.owners].T[..., None]
        np.add(origins, self.offsets.transpose(2, 0, 1), out=x[:gdim])
        x.flags.writeable = False
        return x.reshape(3, -1)

    @property
    def point_pieces(self) -> Ints:
        """The piece that each point lies in."""
        return self.pieces.repeat(self.points_each)

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each point: shape ``(N, gdim)``."""
        regions = self.regions
        mapped = self._rule[2]
        assert mapped is not None
        flat = regions.flat[self.owners, None, None]
        turns = regions.turns[self.pieces, None, None]
        normals = np.where(flat, regions.normals[self.owners, None], mapped * turns)
        return np.broadcast_to(normals, self.offsets.shape).reshape(-1, regions.gdim)

    def roughness(self, values: Floats) -> tuple[Floats, Floats]:
        """Measure how far ``values`` ``(k, n, q)`` are from a polynomial on each fragment.

        Returns:
            The mean distance, summed over the rows, and an estimate of the rule's error in the
            mean, which is less if the distance falls quickly with the polynomial's degree.
        """
        analysis, synthesis, lower = _fits(self.regions.pieces.map.cell, self.degree)
        rest = values - values[..., :1]
        series = rest @ analysis
        average = np.full(values.shape[2], 1 / values.shape[2])
        rest -= series[..., :lower] @ synthesis[:lower]
        coarse = (np.abs(rest) @ average).sum(axis=0)
        rest -= series[..., lower:] @ synthesis[lower:]
        fine = (np.abs(rest) @ average).sum(axis=0)
        noise = _ROUND_OFF * (np.abs(values) @ average).sum(axis=0)
        return fine, (fine - noise).clip(0) * error_factor(coarse, fine)

    @cached_property
    def _rule(self) -> tuple[Floats, Floats, Floats | None]:
        """The offsets, weights and normals of the rule, by the same kind of map as the piece's."""
        shapes = self.regions.pieces
        nodes: Floats = shapes.nodes_of(self.pieces) - self.regions.origin[self.owners, None]
        nodes = shapes.map.push_forward(nodes, self._images(shapes.map.nodes))
        offsets, weights, normals = shapes.map.rule(nodes, self.degree, probing=True)
        return offsets, self.regions.weigh(self.owners, offsets, weights), normals

    def _images(self, points: Floats) -> Floats:
        """Map reference points ``(q, dim)`` into each fragment."""
        return np.column_stack([1 - points.sum(axis=1), points]) @ self.frames


def error_factor(coarse: Floats, fine: Floats) -> Floats:
    """Estimate the ratio of a rule's error to the misfit of a polynomial.

    ``coarse`` and ``fine`` are the misfits at two degrees of about half the rule's degree. At a
    jump or a spike, two more degrees do not halve the misfit.
    """
    return (2 * fine / np.maximum(np.maximum(coarse, 2 * fine), np.finfo(float).tiny)) ** 3


@cache
def _halves(cell: str, dim: int) -> Floats:
    """Return the frames of the parts that halve all edges of a reference cell."""
    frame = np.eye(dim + 1)[:, 1:]
    if cell not in _SIMPLEX_HALVES:
        return (np.array(list(product((0, 1), repeat=dim)))[:, None] + frame) / 2
    pairs = [[list(map(int, pair)) for pair in half.split()] for half in _SIMPLEX_HALVES[cell]]
    return frame[pairs].mean(axis=2)


@cache
def _fits(cell: str, degree: int) -> tuple[Floats, Floats, int]:
    """Prepare the projection onto polynomials of under half the degree of a probing rule.

    Returns:
        The matrices that take values to orthonormal polynomials and back, and how many of the
        polynomials are lower by two degrees.
    """
    points, weights = probing_rule(cell, degree)
    dim = points.shape[1]
    highest = min((degree - 1) // 2, _HIGHEST_FIT)
    table = box_legendre(highest, points.T[None])[0]
    upper = np.linalg.qr(table.T * np.sqrt(weights)[:, None], mode="r")
    synthesis = np.linalg.solve(upper.T, table)
    return (synthesis * weights).T, synthesis, dimension(dim, highest - 2)
