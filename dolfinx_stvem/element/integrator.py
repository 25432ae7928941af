"""Between values at quadrature points and coefficients in a basis."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.regions import Regions
from dolfinx_stvem.util.arrays import Floats, Ints, chunks


class _Block(NamedTuple):
    members: Ints
    points: slice
    pieces: Ints
    weights: Floats
    table: Floats


class Integrator:
    """Quadrature points on some regions, in one flat list, and a basis at them.

    Args:
        regions: Cells or facets.
        basis: A basis on them.
        degree: Polynomial degree that is integrated exactly.
        ids: The regions to integrate over; results follow their order.

    Attributes:
        x: The points, shape ``(3, N)``, read-only.
    """

    def __init__(self, regions: Regions, basis: Basis, degree: int, ids: Ints) -> None:
        self.ids = ids
        self._size = basis.size
        self._blocks: list[_Block] = []
        points = [np.empty((regions.gdim, 0))]
        start = 0
        # Congruent facets can have different bases, if another rank owns one of them.
        kinds = basis.kinds[ids]
        for (members, models), offsets, weights, pieces in regions.rules(
            ids, degree, basis.size, kinds
        ):
            table = basis.tabulate(ids[models], regions.origin[ids[models]], offsets)
            points.append(
                (regions.origin[ids[members], None] + offsets).reshape(-1, regions.gdim).T
            )
            where = slice(start, start + points[-1].shape[1])
            self._blocks.append(_Block(members, where, pieces, weights, table))
            start = where.stop
        self.x = np.zeros((3, start))
        np.concatenate(points, axis=1, out=self.x[: regions.gdim])
        self.x.flags.writeable = False

    @cached_property
    def pieces(self) -> Ints:
        """The piece that each point lies in."""
        pieces = np.empty(self.x.shape[1], dtype=np.int32)
        for block in self._blocks:
            pieces[block.points].reshape(*block.pieces.shape, -1)[:] = block.pieces[..., None]
        return pieces

    def moments(self, values: Floats) -> Floats:
        """Means of ``values`` ``(k, N)`` times each basis function: shape ``(n, k, modes)``."""
        moments = np.empty((len(self.ids), len(values), self._size))
        for members, points, _, weights, table in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1)
            if len(table) == 1:
                moments[members] = (local @ (table[0] * weights).T).transpose(1, 0, 2)
            else:
                moments[members] = apply(table, (local * weights).transpose(1, 0, 2))
        return moments

    def means(self, values: Floats) -> Floats:
        """Mean of ``values`` ``(N,)`` on each region."""
        means = np.empty(len(self.ids))
        for members, points, _, weights, _ in self._blocks:
            means[members] = (values[points].reshape(len(members), -1) * weights).sum(axis=1)
        return means

    def spread(self, values: Floats) -> Floats:
        """Largest difference of ``values`` ``(k, N)`` within each region."""
        spread = np.empty(len(self.ids))
        for members, points, *_ in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1)
            spread[members] = np.ptp(local, axis=2).max(axis=0)
        return spread

    def mass(self, values: Floats) -> Floats:
        """Means of ``values`` ``(k, N)`` times two basis functions: ``(n, k, modes, modes)``."""
        mass = np.empty((len(self.ids), len(values), self._size, self._size))
        for members, points, _, weights, table in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1) * weights
            tables = np.broadcast_to(table, (len(members), *table.shape[1:]))[:, None]
            for part in chunks(len(members), len(values) * table[0].size):
                weighted = tables[part] * local[:, part, None].transpose(1, 0, 2, 3)
                mass[members[part]] = weighted @ tables[part].transpose(0, 1, 3, 2)
        return mass

    def values(self, coefficients: Floats) -> Floats:
        """Values ``(k, N)`` of the polynomials with ``coefficients`` ``(n, k, modes)``."""
        values = np.empty((coefficients.shape[1], self.x.shape[1]))
        for members, points, _, _, table in self._blocks:
            local = apply(table.transpose(0, 2, 1), coefficients[members])
            values[:, points] = local.transpose(1, 0, 2).reshape(len(values), -1)
        return values
