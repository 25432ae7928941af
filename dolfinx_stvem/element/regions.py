"""Polytopes and flat facets as unions of pieces, each in a frame along its principal axes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import Batch, batches, congruence, padded_size, quantise
from dolfinx_stvem.element.polynomials import box_legendre, dimension
from dolfinx_stvem.element.quadrature import piece_rule
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, chunks


@dataclass(frozen=True)
class Frames:
    """Affine maps ``s = axes (x - origin) + shift`` that put each region into the unit box.

    Attributes:
        origin: Shape ``(n, gdim)``.
        axes: Shape ``(n, dim, gdim)``.
        shift: Shape ``(n, dim)``.
    """

    origin: Floats
    axes: Floats
    shift: Floats

    def take(self, ids: Ints) -> Frames:
        """Some of the frames."""
        return Frames(self.origin[ids], self.axes[ids], self.shift[ids])

    def pack(self) -> Floats:
        """One row of numbers per frame."""
        n, dim, gdim = self.axes.shape
        return np.hstack([self.origin, self.axes.reshape(n, dim * gdim), self.shift])

    @classmethod
    def unpack(cls, rows: Floats, dim: int, gdim: int) -> Frames:
        """The inverse of :meth:`pack`."""
        origin, axes, shift = np.split(rows, [gdim, gdim + dim * gdim], axis=1)
        return cls(origin, axes.reshape(len(rows), dim, gdim), shift)

    def legendre(self, degree: int, ids: Ints, base: Floats, offsets: Floats) -> Floats:
        """Legendre products of frame ``ids[i]`` at ``base[i] + offsets[i, :]``: ``(n, modes, q)``.

        Points come in two parts so that no digits are lost in small cells far from the origin.
        """
        local = offsets + (base - self.origin[ids])[:, None]
        s = self.axes[ids] @ local.transpose(0, 2, 1) + self.shift[ids, :, None]
        return box_legendre(degree, s)

    def evaluate(self, degree: int, series: Floats, ids: Ints, points: Floats) -> Floats:
        """Sum the Legendre series ``series[ids[i], k]`` at ``points[i, q]``: ``(n, k, q)``."""
        values = np.empty((len(ids), series.shape[1], points.shape[1]))
        for part in chunks(len(ids), series.shape[2] * max(values.shape[1:])):
            base = self.origin[ids[part]]
            table = self.legendre(degree, ids[part], base, points[part] - base[:, None])
            values[part] = series[ids[part]] @ table
        return values


class Rule(NamedTuple):
    """Quadrature on a batch of regions.

    Attributes:
        batch: Positions in the list of regions that was asked for.
        offsets: Points of the batch's models, from their origins: shape ``(k, q, gdim)``.
        weights: Weights of the batch's models, which sum to one: shape ``(k, q)``.
        pieces: The pieces of each member, in the order of the points, equally many in each.
    """

    batch: Batch
    offsets: Floats
    weights: Floats
    pieces: Ints


class Regions:
    """Cells, or flat facets, of one mesh.

    Args:
        corners: Pieces, region after region: shape ``(m, corners, gdim)``.
        offsets: Region ``i`` has the pieces ``offsets[i]:offsets[i + 1]``.
        affine: Whether all pieces, on all ranks, are affine images of the reference piece.
        normals: Unit normals of shape ``(n, gdim)`` if the regions are facets.

    Attributes:
        kinds: Regions of one kind are translates of each other, piece by piece.
        models: The first region of each kind.
    """

    def __init__(
        self, corners: Floats, offsets: Ints, affine: bool, normals: Floats | None = None
    ) -> None:
        self.corners = corners
        self.normals = np.zeros((0, corners.shape[2])) if normals is None else normals
        self.pieces = Ragged(np.arange(len(corners)), offsets)
        self.gdim = corners.shape[2]
        self.dim = self.gdim - (normals is not None)
        self.origin = corners[offsets[:-1], 0]
        # The Jacobian of a multilinear map takes up some of a tensor rule's degree.
        self._surplus = 0 if affine else max(self.dim - 1, 0)

        self.piece_measures = np.empty(len(corners))
        for part in chunks(len(corners), 100):
            weights = piece_rule(corners[part], self.dim, self._surplus)[1]
            self.piece_measures[part] = weights.sum(axis=1)
        self.measures = np.add.reduceat(self.piece_measures, offsets[:-1])

        owner = self.pieces.rows
        local = (corners - self.origin[owner, None]).reshape(-1, corners.shape[1] * self.gdim)
        extent = np.maximum.reduceat(np.abs(local).max(axis=1), offsets[:-1])
        thickness = np.maximum(self.measures / extent ** max(self.dim - 1, 0), 1e-7 * extent)
        self.models, self.kinds = congruence(quantise(local, thickness[owner]), offsets)

    def __len__(self) -> int:
        return len(self.pieces)

    def outward(self, ids: Ints, signs: Ints) -> Floats:
        """The unit normals of the facets ``ids``, turned by ``signs``."""
        return self.normals[ids] * signs[..., None]

    def rules(
        self, ids: Ints, degree: int, width: int = 1, kinds: Ints | None = None
    ) -> Iterator[Rule]:
        """Quadrature, exact to ``degree``, on the regions ``ids``.

        Args:
            ids: Regions.
            degree: Polynomial degree.
            width: Numbers that the caller computes at each point, which bounds the batches.
            kinds: Where given, regions of one kind may share their points.
        """
        degree += self._surplus
        sizes = padded_size(self.pieces.counts[ids])
        points = piece_rule(self.corners[:0], self.dim, degree)[0].shape[1]
        kinds = np.arange(len(ids)) if kinds is None else kinds
        for batch in batches(kinds, sizes * points * max(width, 4), sizes):
            pieces, real = self.pieces.padded(ids[batch.members], sizes[batch.members[0]])
            k = len(batch.models)
            local = self.corners[pieces[:k]] - self.origin[ids[batch.models], None, None]
            offsets, weights = piece_rule(local.reshape(-1, *local.shape[2:]), self.dim, degree)
            weights = (weights * real[:k].reshape(-1, 1)).reshape(k, -1)
            weights /= weights.sum(axis=1, keepdims=True)
            yield Rule(batch, offsets.reshape(k, -1, self.gdim), weights, pieces)

    @cached_property
    def _principal(self) -> tuple[Floats, Floats, Floats]:
        """Centroid from the origin, axes and shift, for each kind."""
        count = len(self.models)
        gdim = self.gdim
        centre = np.empty((count, gdim))
        axes = np.empty((count, self.dim, gdim))
        shift = np.empty((count, self.dim))
        for (kinds, _), offsets, weights, pieces in self.rules(self.models, 2):
            ids = self.models[kinds]
            centre[kinds] = (weights[:, None] @ offsets)[:, 0]
            spread = offsets - centre[kinds, None]
            inertia = (spread * weights[:, :, None]).transpose(0, 2, 1) @ spread
            # Squares and cubes have no principal axes: a slight bias picks the coordinate axes.
            inertia *= 1 + 1e-6 * np.diag(np.arange(gdim))
            if self.dim < gdim:
                size = np.trace(inertia, axis1=1, axis2=2)[:, None, None]
                inertia -= size * self.normals[ids, :, None] * self.normals[ids, None]
            unit = np.linalg.eigh(inertia)[1].transpose(0, 2, 1)[:, gdim - self.dim :]
            unit *= np.where(unit @ np.exp(np.arange(gdim)) < 0, -1, 1)[..., None]
            corners = self.corners[pieces].reshape(len(ids), -1, gdim) - self.origin[ids, None]
            along = unit @ corners.transpose(0, 2, 1)
            length = np.ptp(along, axis=2)
            axes[kinds] = unit / length[..., None]
            shift[kinds] = -along.min(axis=2) / length
        return centre, axes, shift

    @cached_property
    def centroids(self) -> Floats:
        """Shape ``(n, gdim)``."""
        return self.origin + self._principal[0][self.kinds]

    @cached_property
    def frames(self) -> Frames:
        """The frame of each region."""
        return Frames(self.origin, *(array[self.kinds] for array in self._principal[1:]))

    def modes(self, degree: int) -> int:
        """Dimension of the polynomials of a degree on one region."""
        return dimension(self.dim, degree)
