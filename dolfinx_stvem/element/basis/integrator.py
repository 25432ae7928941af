"""Quadrature that turns values at points into coefficients in a basis, and back."""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.batching import apply_to_rows, transposed
from dolfinx_stvem.element.cells.compact import compact_rules
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.regions import PieceGroup, Regions
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Bools, Floats, Ints, chunks, dot

#: A factor on the cost of a mass matrix, so that the tables of a chunk stay in the cache.
_CACHED = 8


class _TabulatedBatch(NamedTuple):
    """A batch of members, its share of the points, its weights and its tabulated basis."""

    members: Ints
    points: slice
    groups: list[PieceGroup]
    normals: Floats | None
    weights: Floats
    table: Floats


class PieceMeans(NamedTuple):
    """The statistics of a function on some pieces by a quadrature rule, with one entry for each.

    Attributes:
        pieces: The pieces.
        measures: The length, area or volume of each piece.
        means: The means of the function.
        spreads: The standard deviations of the function.
        coarse_means: The means of a second function, which is a coarse estimate of the first.
    """

    pieces: Ints
    measures: Floats
    means: Floats
    spreads: Floats
    coarse_means: Floats

    def joined(self, *others: PieceMeans) -> PieceMeans:
        """Append the entries of other pieces."""
        return PieceMeans(*map(np.concatenate, zip(self, *others, strict=True))) if others else self


class Integrator:
    """Quadrature points on some regions, in one flat list, and a basis at them.

    Attributes:
        ids: The region of each member. Results are in the order of the members. If the members are
            fragments, the results are integrals in the place of means.
        x: The points, in a read-only array of the shape ``(3, N)``.
    """

    def __init__(
        self,
        regions: Regions,
        basis: Basis | FacetBasis,
        degree: int,
        ids: Ints,
        batches: list[_TabulatedBatch],
        x: Floats,
    ) -> None:
        self.ids = ids
        self._regions = regions
        self._basis = basis
        self._degree = degree
        self._size = basis.size
        self._batches = batches
        self.x = x
        self.x.flags.writeable = False

    @classmethod
    def on_regions(
        cls,
        regions: Regions,
        basis: Basis | FacetBasis,
        degree: int,
        ids: Ints,
        compact: bool = False,
    ) -> Integrator:
        """Make an integrator on the regions ``ids`` that is exact for a degree.

        With ``compact``, it has the rules of :func:`.compact_rules`, and no :attr:`point_pieces`.
        """
        rules = partial(compact_rules, regions) if compact else regions.rules
        batches = []
        points = [np.empty((regions.gdim, 0))]
        start = 0
        # Congruent facets can have different bases, if another rank owns one of them.
        for rule in rules(ids, degree, basis.size, basis.kinds[ids]):
            members, models = rule.batch
            table = basis.on_rule(regions, ids[models], rule)
            origins, offsets = regions.origin[ids[members]].T, np.moveaxis(rule.offsets, 2, 0)
            points.append(np.add(origins[..., None], offsets, order="C").reshape(regions.gdim, -1))
            where = slice(start, start + points[-1].shape[1])
            batches.append(
                _TabulatedBatch(members, where, rule.groups, rule.normals, rule.weights, table)
            )
            start = where.stop
        x = np.zeros((3, start))
        np.concatenate(points, axis=1, out=x[: regions.gdim])
        return cls(regions, basis, degree, ids, batches, x)

    @classmethod
    def on_fragments(cls, fragments: Fragments, basis: Basis | FacetBasis) -> Integrator:
        """Make an integrator whose members are some fragments, with their rule."""
        regions = fragments.regions
        batches = []
        if len(fragments):
            points = slice(0, fragments.points_each)
            group = PieceGroup(
                fragments.pieces[:, None], regions.pieces.map, fragments.degree, points
            )
            normals = fragments.normals if regions.dim < regions.gdim else None
            weights = fragments.weights
            table = basis.on_fragments(fragments)
            batches = [
                _TabulatedBatch(
                    np.arange(len(table)), slice(None), [group], normals, weights, table
                )
            ]
        return cls(regions, basis, fragments.degree, fragments.owners, batches, fragments.x)

    @property
    def is_compact(self) -> bool:
        """Whether some member has a compact rule."""
        return not all(batch.groups for batch in self._batches)

    def on_pieces(self) -> Integrator:
        """Make the integrator of the same regions and degree that has no compact rules."""
        return self.on_regions(self._regions, self._basis, self._degree, self.ids)

    def take(self, chosen: Bools) -> Integrator:
        """Select some of the members."""
        if chosen.all():
            return self
        rows = chosen.cumsum() - 1
        batches, columns, start = [], [NO_INDICES], 0
        for members, points, groups, normals, weights, table in self._batches:
            (some,) = chosen[members].nonzero()
            if len(some) == 0:
                continue
            count = weights.shape[1]
            columns.append((points.start + count * some[:, None] + np.arange(count)).ravel())
            models = some if len(table) > 1 else slice(None)
            batches.append(
                _TabulatedBatch(
                    rows[members[some]],
                    slice(start, start := start + count * len(some)),
                    [group._replace(pieces=group.pieces[some]) for group in groups],
                    None if normals is None else normals[some],
                    weights[models],
                    table[models],
                )
            )
        x = self.x.take(np.concatenate(columns), axis=1)
        return Integrator(self._regions, self._basis, self._degree, self.ids[chosen], batches, x)

    def draw(self, random: Floats, count: int) -> Ints:
        """Draw so many points of each member, spread evenly, given a random number for each point.

        Returns:
            The numbers of the points, shape ``(n, count)``.
        """
        drawn = np.empty((len(self.ids), count), dtype=np.int64)
        for members, points, *_, weights, _ in self._batches:
            keys = (random[points].reshape(len(members), -1) + 1e-100) / weights.clip(1e-200)
            starts = points.start + keys.shape[1] * np.arange(len(members))[:, None]
            drawn[members] = starts + np.sort(keys.argpartition(count)[:, :count])
        return drawn

    def at_points(self, drawn: Ints, table: Floats) -> Integrator:
        """Make an integrator on cells or flat facets with equal weights at some of the points.

        Args:
            drawn: The result of :meth:`draw`.
            table: The values that stand for the basis there, shape ``(n, modes, count)``.
        """
        n, count = drawn.shape
        regions = self._regions
        group = PieceGroup(self.point_pieces[drawn], regions.pieces.map, 0, slice(0, count))
        weights = np.full((n, count), 1 / count)
        batch = _TabulatedBatch(np.arange(n), slice(0, n * count), [group], None, weights, table)
        x = self.x.take(drawn.ravel(), axis=1)
        return Integrator(regions, self._basis, self._degree, self.ids, [batch] if n else [], x)

    @property
    def measures(self) -> Floats:
        """The measure of each member's region."""
        return self._regions.measures[self.ids]

    @cached_property
    def point_pieces(self) -> Ints:
        """The piece that each point lies in."""
        pieces = np.empty(self.x.shape[1], dtype=np.int32)
        for batch in self._batches:
            assert batch.groups, "The points of a compact rule belong to no piece."
            rows = pieces[batch.points].reshape(len(batch.members), -1)
            for group in batch.groups:
                count = (group.points.stop - group.points.start) // group.pieces.shape[1]
                rows[:, group.points] = group.pieces.repeat(count, axis=1)
        return pieces

    @cached_property
    def point_members(self) -> Ints:
        """The member that each point belongs to."""
        runs = [batch.members.repeat(batch.weights.shape[1]) for batch in self._batches]
        return np.concatenate([NO_INDICES, *runs])

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each point: shape ``(N, gdim)``."""
        regions = self._regions
        normals = regions.normals[regions.members.rows[self.point_pieces]]
        for batch in self._batches:
            if batch.normals is not None:
                normals[batch.points] = batch.normals.reshape(-1, regions.gdim)
        return normals

    def moments(self, values: Floats) -> Floats:
        """Average ``values`` ``(k, N)`` times each basis function, to ``(n, k, modes)``."""
        moments = np.empty((len(self.ids), len(values), self._size))
        for members, points, *_, weights, table in self._batches:
            weighted = values[:, points].reshape(len(values), len(members), -1) * weights
            local = np.empty((len(members), len(values), self._size))
            apply_to_rows(table, weighted, local.swapaxes(0, 1))
            moments[members] = local
        return moments

    def means(self, values: Floats) -> Floats:
        """Average ``values`` ``(N,)`` over each region."""
        means = np.empty(len(self.ids))
        for members, points, *_, weights, _ in self._batches:
            means[members] = (values[points].reshape(len(members), -1) * weights).sum(axis=1)
        return means

    def piece_means(self, values: Floats, coarse_values: Floats) -> PieceMeans:
        """Average ``values`` and ``coarse_values``, both ``(N,)``, over each piece of a region."""
        columns: list[tuple[Array, ...]] = [(NO_INDICES, *np.zeros((4, 0)))]
        for members, points, groups, _, weights, _ in self._batches:
            for group in groups:
                local, coarse = (
                    row[points]
                    .reshape(len(members), -1)[:, group.points]
                    .reshape(*group.pieces.shape, -1)
                    for row in (values, coarse_values)
                )
                piece_weights = weights[:, group.points].reshape(len(weights), *local.shape[1:])
                shares = np.einsum("kpq->kp", piece_weights)
                real = np.broadcast_to(shares > 0, group.pieces.shape)  # the others only pad
                piece_weights = piece_weights / np.where(shares > 0, shares, 1)[..., None]
                means = dot(local, piece_weights)
                local = local - means[..., None]
                spreads = np.sqrt(dot(local, local) / local.shape[2])
                measures = shares * self._regions.measures[self.ids[members], None]
                found = group.pieces, measures, means, spreads, dot(coarse, piece_weights)
                columns.append(tuple(column[real] for column in found))
        return PieceMeans(*map(np.concatenate, zip(*columns, strict=True)))

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the least and the largest of ``values`` ``(k, N)`` in each region: ``(n, k)``."""
        low, high = np.empty((2, len(self.ids), len(values)))
        for members, points, *_ in self._batches:
            local = values[:, points].reshape(len(values), len(members), -1)
            low[members] = local.min(axis=2).T
            high[members] = local.max(axis=2).T
        return low, high

    def mass(self, values: Floats, chosen: Bools | None = None) -> Floats:
        """Average ``values`` ``(k, N)`` times two basis functions, to ``(n, k, modes, modes)``.

        With ``chosen``, the result has rows for the marked members only.
        """
        chosen = np.ones(len(self.ids), dtype=bool) if chosen is None else chosen
        rows = chosen.cumsum() - 1
        mass = np.empty((np.count_nonzero(chosen), len(values), self._size, self._size))
        for members, points, *_, weights, table in self._batches:
            (marked,) = chosen[members].nonzero()
            if len(marked) == 0:
                continue
            local = values[:, points].reshape(len(values), len(members), -1).swapaxes(0, 1)
            for part in chunks(len(marked), _CACHED * len(values) * table[0].size):
                some = marked[part]
                models = some if len(table) > 1 else slice(None)
                tables = table[models, None]
                weighted = tables * (local[some] * weights[models, None])[:, :, None]
                mass[rows[members[some]]] = weighted @ transposed(tables)
        return mass

    def moments_transpose(self, weights: Floats) -> Floats:
        """Turn weights ``(n, k, modes)`` of the :meth:`moments` into those of the values."""
        values = self.values(weights)
        for members, points, *_, rule, _ in self._batches:
            local = values[:, points].reshape(len(values), len(members), -1)
            local *= rule
        return values

    def mass_transpose(self, weights: Floats) -> Floats:
        """Turn weights ``(n, k, modes, modes)`` of the :meth:`mass` into those of the values."""
        count = weights.shape[1]
        values = np.empty((count, self.x.shape[1]))
        for members, points, *_, rule, table in self._batches:
            local = values[:, points].reshape(count, len(members), -1).swapaxes(0, 1)
            for part in chunks(len(members), _CACHED * count * table[0].size):
                models = part if len(table) > 1 else slice(None)
                tables = table[models, None]
                forms = ((weights[members[part]] @ tables) * tables).sum(axis=2)
                local[part] = forms * rule[models, None]
        return values

    def values(self, coefficients: Floats) -> Floats:
        """Evaluate polynomials ``(n, k, modes)`` at the points, with the shape ``(k, N)``."""
        values = np.empty((coefficients.shape[1], self.x.shape[1]))
        for members, points, *_, table in self._batches:
            local = values[:, points].reshape(len(values), len(members), -1)
            apply_to_rows(transposed(table), coefficients[members].swapaxes(0, 1), local)
        return values
