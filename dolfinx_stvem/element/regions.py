"""Polytopes and flat facets as unions of pieces, each in a frame along its principal axes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import (
    Batch,
    batches,
    congruence,
    padded_size,
    quantise,
    transposed,
)
from dolfinx_stvem.element.polynomials import box_legendre
from dolfinx_stvem.element.quadrature import piece_rule
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, chunks


@dataclass(frozen=True)
class Frames:
    """Affine maps ``s = axes (x - origin) + shift`` that put each region into the unit box.

    Attributes:
        origin: A corner of each region, shape ``(n, gdim)``.
        axes: Its principal axes over its extents along them, shape ``(n, dim, gdim)``.
        shift: The image of the origin, shape ``(n, dim)``.
    """

    origin: Floats
    axes: Floats
    shift: Floats

    def take(self, ids: Ints) -> Frames:
        """Select some of the frames."""
        return Frames(self.origin[ids], self.axes[ids], self.shift[ids])

    def pack(self) -> Floats:
        """Return one row of numbers for each frame."""
        n, dim, gdim = self.axes.shape
        return np.hstack([self.origin, self.axes.reshape(n, dim * gdim), self.shift])

    @classmethod
    def unpack(cls, rows: Floats, dim: int, gdim: int) -> Frames:
        """Make frames from the result of :meth:`pack`."""
        origin, axes, shift = np.split(rows, [gdim, gdim + dim * gdim], axis=1)
        return cls(origin, axes.reshape(len(rows), dim, gdim), shift)

    def legendre(self, degree: int, ids: Ints, base: Floats, offsets: Floats) -> Floats:
        """Evaluate the Legendre products of frame ``ids[i]`` at ``base[i] + offsets[i, :]``.

        Points come in two parts so that no digits are lost in small cells far from the origin.

        Returns:
            An array of the shape ``(n, modes, q)``.
        """
        local = offsets + (base - self.origin[ids])[:, None]
        s = self.axes[ids] @ transposed(local) + self.shift[ids, :, None]
        return box_legendre(degree, s)

    def evaluate(self, degree: int, series: Floats, ids: Ints, points: Floats) -> Floats:
        """Sum the Legendre series ``series[ids[i], k]`` at ``points[i, q]``, to ``(n, k, q)``."""
        values = np.empty((len(ids), series.shape[1], points.shape[1]))
        for part in chunks(len(ids), series.shape[2] * max(values.shape[1:])):
            base = self.origin[ids[part]]
            table = self.legendre(degree, ids[part], base, points[part] - base[:, None])
            values[part] = series[ids[part]] @ table
        return values


class Rule(NamedTuple):
    """A quadrature rule on a batch of regions.

    Attributes:
        batch: The positions of its regions in the list that was asked for.
        offsets: The points of the batch's models, from their origins: shape ``(k, q, gdim)``.
        weights: The weights of the batch's models, which sum to one: shape ``(k, q)``.
        pieces: The pieces of each member, in the order of the points. Each has equally many points.
    """

    batch: Batch
    offsets: Floats
    weights: Floats
    pieces: Ints


class Regions:
    """The cells, or the flat facets, of one mesh.

    Args:
        corners: The pieces, region after region: shape ``(m, corners, gdim)``.
        offsets: Region ``i`` has the pieces ``offsets[i]:offsets[i + 1]``.
        affine: Whether all pieces, on all ranks, are affine images of the reference piece.
        normals: If the regions are facets, their unit normals: shape ``(n, gdim)``.

    Attributes:
        origin: The first corner of each region.
        measures: The length, area or volume of each region.
        kinds: The kind of each region. Those of one kind are translates, piece by piece.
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

        piece_measures = np.empty(len(corners))
        for part in chunks(len(corners), 100):
            piece_measures[part] = piece_rule(corners[part], self.dim, self._surplus)[1].sum(axis=1)
        self.measures = self.pieces.reduce(np.add, piece_measures)

        owner = self.pieces.rows
        local = (corners - self.origin[owner, None]).reshape(-1, corners.shape[1] * self.gdim)
        extent = self.pieces.reduce(np.maximum, np.abs(local).max(axis=1))
        thickness = np.maximum(self.measures / extent ** max(self.dim - 1, 0), 1e-7 * extent)
        self.models, self.kinds = congruence(quantise(local, thickness[owner]), self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)

    def rules(
        self, ids: Ints, degree: int, width: int = 1, kinds: Ints | None = None
    ) -> Iterator[Rule]:
        """Yield quadrature rules on some regions, batch after batch.

        Args:
            ids: The regions.
            degree: The polynomial degree that is integrated exactly.
            width: How many numbers the caller computes at each point, which bounds the batches.
            kinds: If given, regions of one kind may share their points.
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
        """The centroid, measured from the origin, the axes and the shift of each kind."""
        count = len(self.models)
        gdim = self.gdim
        centre = np.empty((count, gdim))
        axes = np.empty((count, self.dim, gdim))
        shift = np.empty((count, self.dim))
        for (kinds, _), offsets, weights, pieces in self.rules(self.models, 2):
            ids = self.models[kinds]
            centre[kinds] = (weights[:, None] @ offsets)[:, 0]
            spread = offsets - centre[kinds, None]
            inertia = transposed(spread * weights[:, :, None]) @ spread
            # Squares and cubes have no principal axes: a slight bias picks the coordinate axes.
            inertia *= 1 + 1e-6 * np.diag(np.arange(gdim))
            if self.dim < gdim:  # this makes the normal the first axis, which is then left out
                size = np.trace(inertia, axis1=1, axis2=2)[:, None, None]
                inertia -= size * self.normals[ids, :, None] * self.normals[ids, None]
            unit = transposed(np.linalg.eigh(inertia)[1])[:, gdim - self.dim :]
            oblique = np.exp(np.arange(gdim))  # a direction that settles the sign of each axis
            unit *= np.where(unit @ oblique < 0, -1, 1)[..., None]
            corners = self.corners[pieces].reshape(len(ids), -1, gdim) - self.origin[ids, None]
            along = unit @ transposed(corners)
            length = np.ptp(along, axis=2)
            axes[kinds] = unit / length[..., None]
            shift[kinds] = -along.min(axis=2) / length
        return centre, axes, shift

    @cached_property
    def centroids(self) -> Floats:
        """The centroid of each region, shape ``(n, gdim)``."""
        return self.origin + self._principal[0][self.kinds]

    @cached_property
    def frames(self) -> Frames:
        """The frame of each region."""
        return Frames(self.origin, *(array[self.kinds] for array in self._principal[1:]))
