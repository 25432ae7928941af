"""Polytopes and facets as unions of pieces, each in a frame along its principal axes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from math import prod
from operator import mul
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import (
    CongruenceBatch,
    batches,
    padded_size,
    quantise,
    transposed,
)
from dolfinx_stvem.element.cells.axes import PrincipalAxes, principal_axes
from dolfinx_stvem.element.cells.frames import Frames, Polynomials
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.symmetry import Symmetry
from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.kernels import products
from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    NO_INDICES,
    Bools,
    Floats,
    Ints,
    Ragged,
    as_slice,
    chunks,
    classify_in_order,
    dot,
    offsets_of,
)
from dolfinx_stvem.util.hashes import hashed

#: A smaller variance within a frame is round-off, across a region that has next to no thickness.
_LEAST_VARIANCE = 1e-4

#: Regions whose measures differ by more than this share are no translates of each other.
_SAME_MEASURE = 1e-9


class PieceGroup(NamedTuple):
    """The straight or the curved pieces of a batch of regions, and the rule that each has.

    Attributes:
        pieces: The pieces of each member, shape ``(n, count)``. The last may repeat as padding.
        map: The kind of the pieces' maps.
        degree: The degree of the reference rule.
        points: The slice of each region's points that lie in these pieces, piece after piece.
    """

    pieces: Ints
    map: Map
    degree: int
    points: slice


class Rule(NamedTuple):
    """A quadrature rule on a batch of regions.

    Attributes:
        batch: The positions of its regions in the list that was asked for.
        offsets: The points of the batch's models, from their origins: shape ``(k, q, gdim)``.
        weights: The weights of the batch's models, which sum to one: shape ``(k, q)``.
        measures: The sums that the weights have been divided by.
        groups: The straight and the curved pieces that the points lie in. A compact rule has none.
        normals: On facets that are not flat, the unit normal at each point, and else None.
    """

    batch: CongruenceBatch
    offsets: Floats
    weights: Floats
    measures: Floats
    groups: list[PieceGroup]
    normals: Floats | None


class Regions:
    """The cells, or the facets, of one mesh.

    Args:
        pieces: The pieces, region after region.
        offsets: Region ``i`` has the pieces ``offsets[i]:offsets[i + 1]``.
        normals: If the regions are facets, the unit normal of each flat one and zeros for the
            others: shape ``(n, gdim)``.
        turns: If the regions are facets, 1 for each piece whose nodes go with the facet's normal,
            and -1 for the others.

    Attributes:
        members: The pieces of each region.
        flat: Whether each region is a cell or a flat facet.
        origin: The first corner of each region.
        measures: The length, area or volume of each region. It is not exact for a curved facet.
        piece_measures: That of each piece, without the weight of a symmetry.
        kinds: The kind of each region. Regions of one kind are translates, piece by piece.
        models: The first region of each kind.
        symmetry: The symmetry of :class:`~.revolution.Revolved` regions, and else None.
    """

    symmetry: Symmetry | None = None

    def __init__(
        self,
        pieces: Pieces,
        offsets: Ints,
        normals: Floats | None = None,
        turns: Ints | None = None,
    ) -> None:
        self.pieces = pieces
        self.members = Ragged(np.arange(len(pieces), dtype=np.int32), offsets)
        self.dim = pieces.map.dim
        self.gdim = pieces.gdim
        self.normals = np.zeros((len(self), self.gdim)) if normals is None else normals
        self.turns = np.ones(len(pieces), dtype=np.int8) if turns is None else turns
        self.flat = self.normals.any(axis=1) | (normals is None)
        self.origin = pieces.nodes_of(offsets[:-1])[:, 0].copy()

        #: The straight pieces of each region, and the curved ones.
        self._sorted = [self.members, Ragged(NO_INDICES, np.zeros_like(offsets))]
        if pieces.curved.any():
            self._sorted = [
                Ragged(np.flatnonzero(some), offsets_of(some)[offsets])
                for some in (~pieces.curved, pieces.curved)
            ]
        self.piece_measures = pieces.measures()
        self.measures = self.members.reduce(np.add, self.piece_measures)
        self.models, self.kinds = classify_in_order(self._shapes())

    def __len__(self) -> int:
        return len(self.members)

    @property
    def weight_degree(self) -> int:
        """The polynomial degree of the symmetry's weight, or 0 without a symmetry."""
        return self.symmetry.power if self.symmetry else 0

    def weigh(self, ids: Ints, offsets: Floats, weights: Floats) -> Floats:
        """Return the weights ``(n, q)`` of points in some regions, times the symmetry's weight."""
        return weights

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
        pieces = self.pieces
        degrees, counts = self._reference_rules(degree)
        width = max(width, 4)
        sizes = [
            padded_size(some.offsets[ids + 1] - some.offsets[ids], partial(mul, count * width))
            for some, count in zip(self._sorted, counts, strict=True)
        ]
        costs = (sizes[0] * counts[0] + sizes[1] * counts[1]) * width
        kinds = np.arange(len(ids)) if kinds is None else kinds
        for batch in batches(kinds, costs, *sizes, self.flat[ids]):
            regions = ids[batch.members]
            k = len(batch.models)
            groups: list[PieceGroup] = []
            parts = []
            for curved in (False, True):
                if size := sizes[curved][batch.members[0]]:
                    chosen, real = self._sorted[curved].padded(regions, size)
                    start = groups[-1].points.stop if groups else 0
                    points = slice(start, start + size * counts[curved])
                    groups.append(
                        PieceGroup(chosen, pieces.map_of(curved), degrees[curved], points)
                    )
                    parts.append(self._map_rule(regions[:k], groups[-1], real[:k]))
            offsets, weights, *normals = (_joined(arrays) for arrays in zip(*parts, strict=True))
            weights = self.weigh(regions[:k], offsets, weights)
            measures = weights.sum(axis=1)
            weights /= measures[:, None]
            yield Rule(batch, offsets, weights, measures, groups, normals[0] if normals else None)

    def mean_products(
        self, ids: Ints, left: Polynomials, right: Polynomials | None = None
    ) -> Floats:
        """Average each left polynomial times each right one over the regions ``ids``.

        Both lists have a frame for each of these regions. By default the right list is the left.

        Returns:
            An array of the shape ``(n, left.size, right.size)``.
        """
        sizes = left.size, (right or left).size
        degree = left.degree + (right or left).degree
        means = np.empty((len(ids), *sizes))
        compiled = np.zeros(len(ids), dtype=bool)
        if self.pieces.map.simplex and not self.symmetry and products.can_multiply(sum(sizes)):
            curved = self._sorted[1].offsets
            compiled = curved[ids + 1] == curved[ids]
            if compiled.all():
                return self._products_on_simplices(ids, degree, left, right)
            rows = np.flatnonzero(compiled)
            lists = left.take(rows), right and right.take(rows)
            means[rows] = self._products_on_simplices(ids[rows], degree, *lists)
        others = np.flatnonzero(~compiled)
        for (members, _), offsets, weights, *_ in self.rules(ids[others], degree, max(sizes)):
            rows = others[members]
            where = rows, self.origin[ids[rows]], offsets
            table = left.tabulate(*where)
            means[rows] = (table * weights[:, None]) @ transposed(
                right.tabulate(*where) if right else table
            )
        return means

    def _products_on_simplices(
        self, ids: Ints, degree: int, left: Polynomials, right: Polynomials | None
    ) -> Floats:
        """Do :meth:`mean_products` by the compiled kernel."""

        def packed(some: Polynomials) -> products.Series:
            powers = exponents(some.frames.axes.shape[1], some.degree)
            return products.Series(powers, some.frames.pack(), some.series, some.kinds)

        offsets, pieces = self.members.offsets, self.pieces
        rule = reference_rule(pieces.map.cell, degree)
        simplices = products.Simplices(
            offsets[ids],
            offsets[ids + 1],
            pieces.points,
            pieces.indices,
            self.piece_measures,
            *rule,
        )
        return products.mean_products(simplices, packed(left), packed(right) if right else None)

    def count_points(self, ids: Ints, degree: int) -> Ints:
        """Return the number of points that :meth:`rules` has in some regions, without padding."""
        straight, curved = self._reference_rules(degree)[1]
        return straight * self._sorted[0].counts[ids] + curved * self._sorted[1].counts[ids]

    def _reference_rules(self, degree: int) -> tuple[list[int], list[int]]:
        """Return the degrees and the sizes of the rules on a straight and on a curved piece."""
        pieces = self.pieces
        degrees = [
            pieces.rule_degree(degree + self.weight_degree, curved) for curved in (False, True)
        ]
        return degrees, [len(reference_rule(pieces.map.cell, degree)[1]) for degree in degrees]

    def _map_rule(self, regions: Ints, group: PieceGroup, real: Bools) -> list[Floats]:
        """Return the offsets and weights on a group of pieces, and the normals if they vary."""
        k = len(regions)
        chosen = group.pieces[:k]
        nodes = self.pieces.nodes_of(chosen.ravel())[:, : len(group.map.nodes)].T.copy()
        nodes -= self.origin[regions].T.repeat(chosen.shape[1], axis=1)[:, None]
        offsets, weights, normals = group.map.rule(nodes.T, group.degree)
        arrays = [offsets.reshape(k, -1, self.gdim), (weights * real.reshape(-1, 1)).reshape(k, -1)]
        if normals is not None and not self.flat[regions[0]]:
            normals = np.broadcast_to(normals * self.turns[chosen].reshape(-1, 1, 1), offsets.shape)
            arrays.append(normals.reshape(k, -1, self.gdim))
        return arrays

    def _portions(self, ids: Ints) -> list[Ints]:
        """Cut a list of regions into one or more portions, whose pieces fit the cache."""
        cost = 4 * IN_CACHE * len(self.pieces) // max(1, len(self))
        return [ids[part] for part in chunks(len(ids), cost)] or [ids]

    def _shapes(self) -> Ints:
        """Return a key for each region that only its translates, piece by piece, have too."""
        order = np.argsort(self.measures)
        sizes = self.measures[order]
        ties = np.flatnonzero(np.diff(sizes) <= _SAME_MEASURE * sizes[1:])
        alike = np.zeros(len(self), dtype=bool)
        alike[order[ties]] = alike[order[ties + 1]] = True
        alike &= self.flat & (self._sorted[1].counts == 0)
        keys = np.arange(len(self))
        for ids in self._portions(np.flatnonzero(alike)):
            members = self.members.take(ids)
            owners = members.rows
            corners = self.pieces.corners_of(members.values) - self.origin[ids[owners], None]
            corners = corners.reshape(len(owners), prod(corners.shape[1:]))
            extent = members.reduce(np.maximum, np.abs(corners).max(axis=1))
            widths = self.measures[ids] / extent ** max(self.dim - 1, 0)
            rows = quantise(corners, np.maximum(widths, 1e-7 * extent)[owners])
            keys[ids] = members.reduce(np.add, hashed(rows, members.positions))
        return keys

    def _second_moments(self, ids: Ints) -> tuple[Floats, Floats]:
        """Return the centroids, measured from the origins, and the covariances of some regions."""
        origins = self.origin[ids]
        lasts = self.pieces.corners_of(self.members.offsets[ids + 1] - 1)
        units = np.abs(lasts - origins[:, None]).max(axis=(1, 2), keepdims=True)
        units[units == 0] = 1  # a point
        # In these frames, the linear Legendre products are the offsets in those units.
        axes = np.eye(self.gdim)[::-1] / (np.sqrt(12) * units)
        frames = Frames(origins, axes, np.full(origins.shape, 0.5))
        means = self.mean_products(ids, Polynomials(1, frames))
        centres = means[:, 0, 1:]
        covariances = means[:, 1:, 1:] - centres[:, :, None] * centres[:, None]
        return units[:, 0] * centres, units**2 * covariances

    @cached_property
    def _principal(self) -> PrincipalAxes:
        """The principal axes of each kind."""
        parts = [
            principal_axes(
                self.pieces,
                self.members.take(ids),
                self.origin[ids],
                self.normals[ids],
                *self._second_moments(ids),
            )
            for ids in self._portions(self.models)
        ]
        return PrincipalAxes(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @cached_property
    def centroids(self) -> Floats:
        """The centroid of each region, shape ``(n, gdim)``."""
        return self.origin + self._principal.centres[self.kinds]

    @cached_property
    def frames(self) -> Frames:
        """The frame of each cell, or in the plane of each flat facet."""
        principal = self._principal
        in_plane = as_slice(self.kinds), slice(self.gdim - self.dim, None)
        return Frames(self.origin, principal.axes[in_plane], principal.shifts[in_plane])

    @cached_property
    def inertia_boxes(self) -> Frames:
        """The frames of the boxes that have the centroid and the inertia of each region.

        Their Legendre products are far closer to orthonormal than those of :attr:`frames`.
        """
        principal, in_plane = self._principal, (self.kinds, slice(self.gdim - self.dim, None))
        widths = np.sqrt(12 * principal.variances[in_plane].clip(_LEAST_VARIANCE, 1))
        axes = self.frames.axes / widths[..., None]
        return Frames(self.origin, axes, 0.5 - dot(axes, principal.centres[self.kinds, None]))

    @cached_property
    def overhang(self) -> float:
        """A bound on how far curved pieces leave the unit box, which holds only their nodes."""
        curved = self._sorted[1]
        frames = self.frames.take(curved.rows)
        hulls = self.pieces.map.hull(self.pieces.nodes_of(curved.values) - frames.origin[:, None])
        s = hulls @ transposed(frames.axes) + frames.shift[:, None]
        return float(np.abs(s - 0.5).max(initial=0.5) - 0.5)

    def frames_in_space(self, ids: Ints) -> Frames:
        """Return frames with all ``gdim`` axes for some regions."""
        if len(ids) == 0:  # which spares the axes of all regions
            return Frames.trivial(self.origin[ids], self.gdim)
        kinds = self.kinds[ids]
        return Frames(self.origin[ids], self._principal.axes[kinds], self._principal.shifts[kinds])


def _joined(arrays: Sequence[Floats]) -> Floats:
    """Concatenate the arrays of a rule's groups of pieces along the axis of the points."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)
