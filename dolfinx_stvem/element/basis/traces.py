"""The traces of polynomials in space on facets that are not flat.

Some polynomials vanish on a facet that is not flat, and others nearly do. A series that normalises
one of the latter would have different round-off at each point, and the patch test would lose half
of its digits. So the functions are stored piece by piece, as polynomials on the reference cell.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import basix
import numpy as np

from dolfinx_stvem.element.basis.surfaces import Surfaces, orthonormalising, rule_degree
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.regions import PieceGroup, Regions, Rule
from dolfinx_stvem.element.polynomials import dimension, exponents
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.util.arrays import Floats, Ints, lengths

#: A polynomial that is about 1 around a facet, and smaller than this on it, vanishes there.
_VANISHING = 1e-12


@dataclass(frozen=True)
class Traces:
    """A hierarchical basis ``φ_a`` of the traces on each of some facets, orthonormal in the mean.

    The first function is 1. Each degree adds as many functions as it has polynomials, and a
    polynomial that vanishes on the facet gives the zero function. So all facets have equally many.

    Attributes:
        degree: The total degree.
        slots: For each piece of the regions, its row in one of ``coefficients``.
        coefficients: For the kinds of map, the functions on each piece, in the orthonormal
            polynomials of the reference cell: shape ``(pieces, functions, modes)``.
    """

    degree: int
    slots: Ints
    coefficients: dict[Map, Floats]

    @classmethod
    def orthonormal(cls, regions: Regions, ids: Ints, degree: int) -> tuple[Traces, Surfaces]:
        """Return the basis on some facets that are not flat, and its integrals."""
        dim = regions.gdim
        size = dimension(dim, degree)
        frames = regions.frames_in_space(ids)
        traces = cls._allocate(regions, ids, degree)
        integrals = Surfaces.allocate(ids, degree, frames, size)
        for rule in regions.rules(ids, rule_degree(degree), (1 + dim) * size):
            rows = rule.batch.members
            legendre = frames.legendre(degree, rows, frames.origin[rows], rule.offsets)
            functions, table = _orthonormalise(legendre, frames.take(rows), rule, degree)
            for group, values in zip(rule.groups, functions, strict=True):
                # Backwards, so that a piece overwrites its copies in the padding.
                slots = traces.slots[group.pieces[:, ::-1]]
                traces.coefficients[group.map][slots] = values.swapaxes(1, 2)[:, ::-1]
            integrals.fill(rule, table, legendre)
        return traces, integrals

    @classmethod
    def _allocate(cls, regions: Regions, ids: Ints, degree: int) -> Traces:
        pieces = regions.pieces
        chosen = regions.members.take(ids).values
        slots = np.zeros(chosen.max(initial=-1) + 1, dtype=np.int32)
        coefficients: dict[Map, Floats] = {}
        # Warped and flat pieces of the first degree have the same map, and share an array.
        curved = pieces.curved[chosen] & (pieces.map.degree > 1)
        for kind, some in (pieces.map, chosen[curved]), (pieces.map_of(False), chosen[~curved]):
            slots[some] = np.arange(len(some))
            modes = len(_polynomials(kind, degree, 0)) if len(some) else 0
            coefficients[kind] = np.empty((len(some), dimension(regions.gdim, degree), modes))
        return cls(degree, slots, coefficients)

    def on_groups(self, groups: list[PieceGroup]) -> Floats:
        """Evaluate the functions at the points of a rule's groups, to ``(k, functions, q)``."""
        functions = [
            self.coefficients[group.map][self.slots[group.pieces]].swapaxes(1, 2)
            for group in groups
        ]
        return _evaluate(functions, groups, self.degree)

    def on_pieces(self, kind: Map, pieces: Ints, points: Floats) -> Floats:
        """Evaluate the functions at reference points ``(n, q, dim)`` of pieces of one kind."""
        n, q, dim = points.shape
        table = _tabulate(kind, self.degree, points.reshape(-1, dim)).reshape(-1, n, q)
        return self.coefficients[kind][self.slots[pieces]] @ table.swapaxes(0, 1)


@cache
def _polynomials(kind: Map, degree: int, rule_degree: int) -> Floats:
    """Tabulate ``(modes, q)`` the orthonormal polynomials of a piece at the points of a rule."""
    return _tabulate(kind, degree, reference_rule(kind.cell, rule_degree)[0])


def _tabulate(kind: Map, degree: int, points: Floats) -> Floats:
    """Tabulate ``(modes, q)`` a basis that holds the traces on a piece, orthonormal in the mean."""
    family = basix.PolynomialType.legendre
    cell = basix.CellType[kind.cell]
    table = basix.tabulate_polynomials(family, cell, degree * kind.degree, points)
    return np.asarray(table) * np.sqrt(reference_rule(kind.cell, 0)[1].sum())


def _evaluate(functions: list[Floats], groups: list[PieceGroup], degree: int) -> Floats:
    """Turn coefficients ``(k, a, pieces, modes)`` of each group into values ``(k, a, q)``."""
    tables = []
    for values, group in zip(functions, groups, strict=True):
        k, size, _, modes = values.shape
        table = values.reshape(-1, modes) @ _polynomials(group.map, degree, group.degree)
        tables.append(table.reshape(k, size, -1))
    return np.concatenate(tables, axis=2)


def _orthonormalise(
    legendre: Floats, frames: Frames, rule: Rule, degree: int
) -> tuple[list[Floats], Floats]:
    """Turn the Legendre products at the points of a rule into the basis.

    Returns:
        The basis as coefficients ``(k, a, pieces, modes)`` on each group of pieces, and as values
        ``(k, a, q)``.
    """
    k, size, _ = legendre.shape
    scales = []
    parts = []
    for group in rule.groups:
        polynomials = _polynomials(group.map, degree, group.degree)
        weights = reference_rule(group.map.cell, group.degree)[1]
        values = legendre[:, :, group.points].reshape(-1, len(weights))
        shares = rule.weights[:, group.points].reshape(k, 1, -1, len(weights)).sum(axis=3)
        scales.append(np.sqrt(shares)[..., None])
        modes = values @ (polynomials * weights / weights.sum()).T
        parts.append(modes.reshape(k, size, -1, len(polynomials)) * scales[-1])

    # In these coordinates, the scalar product is the mean as if each piece were affine.
    vectors = np.concatenate([part.reshape(k, size, -1) for part in parts], axis=2)
    vectors = _reveal_rank(vectors * _physical_sizes(frames, degree), frames, degree)
    ends = np.cumsum([part[0, 0].size for part in parts])[:-1]
    functions: list[Floats] = [
        block.reshape(part.shape) / np.where(scale > 0, scale, np.inf)
        for block, part, scale in zip(np.split(vectors, ends, axis=2), parts, scales, strict=True)
    ]

    table = _evaluate(functions, rule.groups, degree)
    correction = orthonormalising(table, rule.weights)
    functions = [(correction @ f.reshape(k, size, -1)).reshape(f.shape) for f in functions]
    return functions, correction @ table


def _physical_sizes(frames: Frames, degree: int) -> Floats:
    """Return factors ``(k, a, 1)`` that undo how a frame stretches a facet along its thinnest axis.

    Without them, round-off across a nearly flat facet would count as a shape.
    """
    inverse_extents = lengths(frames.axes)
    second = np.sort(inverse_extents, axis=1)[:, -2:-1]
    ratios: Any = np.minimum(second / inverse_extents, 1)
    return (ratios[:, None] ** exponents(ratios.shape[1], degree)).prod(axis=2, keepdims=True)


def _reveal_rank(vectors: Floats, frames: Frames, degree: int) -> Floats:
    """Orthonormalise rows degree after degree, and put zeros for those that depend on others."""
    inverse_width = np.sort(lengths(frames.axes), axis=1)[:, -2]
    round_off = 50 * np.spacing(np.abs(frames.origin).max(axis=1)) * inverse_width
    least = (_VANISHING + round_off)[:, None, None]
    basis = np.zeros_like(vectors)
    basis[:, 0] = vectors[:, 0]
    for start, end in pairwise(dimension(frames.axes.shape[1], n) for n in range(degree + 1)):
        rest = vectors[:, start:end]
        earlier = basis[:, :start]
        for _ in range(2):
            rest = rest - (rest @ transposed(earlier)) @ earlier
        _, sizes, turn = np.linalg.svd(root(transposed(rest)))
        rest = (turn @ rest) / np.where(sizes[..., None] > least, sizes[..., None], np.inf)
        # The division has magnified the round-off along the earlier rows too.
        basis[:, start:end] = rest - (rest @ transposed(earlier)) @ earlier
    return basis


def root(columns: Floats) -> Floats:
    """Return square matrices ``R`` with ``Rᵀ R = Cᵀ C``, without forming that product."""
    upper = np.linalg.qr(columns, mode="r")
    return np.pad(upper, ((0, 0), (0, columns.shape[2] - upper.shape[1]), (0, 0)))
