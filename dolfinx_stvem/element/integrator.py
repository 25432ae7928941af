"""Quadrature that turns values at points into coefficients in a basis, and back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.facet_basis import FacetBasis
from dolfinx_stvem.element.regions import Patch, Regions
from dolfinx_stvem.util.arrays import Floats, Ints, chunks


class _Block(NamedTuple):
    """A batch of regions, its share of the points, its weights and its tabulated basis."""

    members: Ints
    points: slice
    patches: list[Patch]
    normals: Floats | None
    weights: Floats
    table: Floats


class Integrator:
    """Quadrature points on some regions, in one flat list, and a basis at them.

    Args:
        regions: The cells or facets of a mesh.
        basis: A basis on them.
        degree: The polynomial degree that is integrated exactly.
        ids: The regions to integrate over. Results follow their order.

    Attributes:
        x: The points, in a read-only array of the shape ``(3, N)``.
    """

    def __init__(self, regions: Regions, basis: Basis | FacetBasis, degree: int, ids: Ints) -> None:
        self.ids = ids
        self._regions = regions
        self._size = basis.size
        self._blocks: list[_Block] = []
        points = [np.empty((regions.gdim, 0))]
        start = 0
        # Congruent facets can have different bases, if another rank owns one of them.
        for rule in regions.rules(ids, degree, basis.size, basis.kinds[ids]):
            members, models = rule.batch
            table = basis.on_rule(regions, ids[models], rule)
            x = regions.origin[ids[members], None] + rule.offsets
            points.append(x.reshape(-1, regions.gdim).T)
            where = slice(start, start + points[-1].shape[1])
            self._blocks.append(
                _Block(members, where, rule.patches, rule.normals, rule.weights, table)
            )
            start = where.stop
        self.x = np.zeros((3, start))
        np.concatenate(points, axis=1, out=self.x[: regions.gdim])
        self.x.flags.writeable = False

    @cached_property
    def pieces(self) -> Ints:
        """The piece that each point lies in."""
        pieces = np.empty(self.x.shape[1], dtype=np.int32)
        for block in self._blocks:
            rows = pieces[block.points].reshape(len(block.members), -1)
            for patch in block.patches:
                count = (patch.points.stop - patch.points.start) // patch.pieces.shape[1]
                rows[:, patch.points] = patch.pieces.repeat(count, axis=1)
        return pieces

    @property
    def normals(self) -> Floats:
        """On facets, the unit normal at each point: shape ``(N, gdim)``."""
        regions = self._regions
        normals = regions.normals[regions.members.rows[self.pieces]]
        for block in self._blocks:
            if block.normals is not None:
                normals[block.points] = block.normals.reshape(-1, regions.gdim)
        return normals

    def moments(self, values: Floats) -> Floats:
        """Average ``values`` ``(k, N)`` times each basis function, to ``(n, k, modes)``."""
        moments = np.empty((len(self.ids), len(values), self._size))
        for members, points, *_, weights, table in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1).swapaxes(0, 1)
            moments[members] = apply(table, np.multiply(local, weights[:, None], order="C"))
        return moments

    def means(self, values: Floats) -> Floats:
        """Average ``values`` ``(N,)`` over each region."""
        means = np.empty(len(self.ids))
        for members, points, *_, weights, _ in self._blocks:
            means[members] = (values[points].reshape(len(members), -1) * weights).sum(axis=1)
        return means

    def spread(self, values: Floats) -> Floats:
        """Return the largest difference of ``values`` ``(k, N)`` within each region."""
        spread = np.empty(len(self.ids))
        for members, points, *_ in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1)
            spread[members] = np.ptp(local, axis=2).max(axis=0)
        return spread

    def mass(self, values: Floats) -> Floats:
        """Average ``values`` ``(k, N)`` times two basis functions, to ``(n, k, modes, modes)``."""
        mass = np.empty((len(self.ids), len(values), self._size, self._size))
        for members, points, *_, weights, table in self._blocks:
            local = values[:, points].reshape(len(values), len(members), -1) * weights
            tables = np.broadcast_to(table, (len(members), *table.shape[1:]))[:, None]
            for part in chunks(len(members), len(values) * table[0].size):
                weighted = tables[part] * local[:, part, None].swapaxes(0, 1)
                mass[members[part]] = weighted @ transposed(tables[part])
        return mass

    def values(self, coefficients: Floats) -> Floats:
        """Evaluate polynomials ``(n, k, modes)`` at the points, with the shape ``(k, N)``."""
        values = np.empty((coefficients.shape[1], self.x.shape[1]))
        for members, points, *_, table in self._blocks:
            local = apply(transposed(table), coefficients[members])
            values[:, points] = local.swapaxes(0, 1).reshape(len(values), -1)
        return values
