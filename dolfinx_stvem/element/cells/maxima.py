"""The maximum of a polynomial on a straight or curved piece, to round-off.

A maximum lies at a corner, or is a stationary point within an edge, a face or the inside. These are
all called faces here. The values on a lattice tell by their second differences how far the
polynomial can rise between the points of each face. Newton's method starts within that face from
every point that may lie beside a new maximum.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.polynomials import box_derivatives, box_legendre
from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, chunks, dot, lengths

#: A gain of less than this share of a value is round-off.
ROUND_OFF = 4 * np.finfo(float).eps

#: Even at a maximum without curvature, each step gains two thirds of what is left.
_MOST_STEPS = 40

#: A search ends so many spacings of the lattice from its start, as others have started nearer.
_REACH = 2.5


class PiecePolynomials(NamedTuple):
    """Series in the Legendre products of the unit box, each on a piece in that box.

    Attributes:
        kind: The maps of the pieces.
        nodes: Their nodes, of the shape ``(n, nodes, gdim)``.
        degree: The total degree of the series.
        series: Their coefficients, of the shape ``(n, modes)``.
    """

    kind: Map
    nodes: Floats
    degree: int
    series: Floats

    def on_lattice(self, divisions: int) -> Floats:
        """Evaluate the series, less their constant terms, at the points of a lattice."""
        s = transposed(_shape_functions(self.kind, divisions) @ self.nodes)
        return (self.series[:, None, 1:] @ box_legendre(self.degree, s)[:, 1:])[:, 0]

    def take(self, rows: Ints) -> "PiecePolynomials":
        """Select some of the pieces."""
        return self._replace(nodes=self.nodes[rows], series=self.series[rows])


def lattice_size(kind: Map, divisions: int) -> int:
    """Count the points of a lattice on a piece."""
    return len(_lattice(kind.cell, divisions))


def fine_divisions(degree: int) -> int:
    """Return the divisions that resolve a degree, whose extremes crowd towards the boundary."""
    return max(2 * degree - 1, degree**2 // 3)


def raise_maxima(pieces: PiecePolynomials, divisions: int, slots: Ints, maxima: Floats) -> None:
    """Raise ``maxima[slots[i]]`` to the maximum on piece ``i``, from a lattice that resolves it."""
    constants = pieces.series[:, 0]
    values = pieces.on_lattice(divisions)
    np.maximum.at(maxima, slots, constants + values.max(axis=1))
    for rows, tops, _ in _summits(pieces, divisions, values, maxima[slots]):
        np.maximum.at(maxima, slots[rows], tops)


def highest_points(
    pieces: PiecePolynomials, divisions: int, slots: Ints, maxima: Floats, margins: Floats
) -> tuple[Ints, Floats, Floats]:
    """Do as :func:`raise_maxima`, and list the points within a margin of each slot's maximum.

    These are local maxima, or points of the lattice.

    Returns:
        The piece of each point, the value there, and its coordinates in the unit box.
    """
    values = pieces.on_lattice(divisions)
    heights = pieces.series[:, :1] + values
    np.maximum.at(maxima, slots, heights.max(axis=1))
    levels = (maxima - margins)[slots]
    high, on_lattice = np.nonzero(heights >= levels[:, None])
    lattice = _lattice(pieces.kind.cell, divisions) / divisions
    found = high, heights[high, on_lattice], lattice[on_lattice]
    summits = _summits(pieces, divisions, values, levels)
    rows, tops, x = map(np.concatenate, zip(found, *summits, strict=True))
    np.maximum.at(maxima, slots[rows], tops)
    reached = tops >= (maxima - margins)[slots[rows]]
    rows, shapes = rows[reached], pieces.kind.shape_functions(x[reached])[0]
    return rows, tops[reached], np.einsum("na,nai->ni", shapes, pieces.nodes[rows])


def _summits(
    pieces: PiecePolynomials, divisions: int, values: Floats, levels: Floats
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Climb from the points of a lattice beside which each piece may rise above its level.

    Yields:
        The pieces of some searches, the values that these reach, and their reference points.
    """
    if divisions == 1 or pieces.kind.dim == 0:  # a linear function has its maximum at a corner
        return
    constants = pieces.series[:, 0]
    faces = _faces(pieces.kind.cell, divisions)
    noise = ROUND_OFF * (np.abs(constants) + np.abs(values).max(axis=1))
    needed = levels - constants + noise
    face, point = faces.points.rows, faces.points.values
    rows, starts = np.nonzero(values[:, point] + faces.rises(values)[:, face] > needed[:, None])
    points = _lattice(pieces.kind.cell, divisions) / divisions
    for part in chunks(len(rows), 16 * max(pieces.series.shape[1], pieces.nodes.shape[1])):
        some, start = rows[part], starts[part]
        x, tangents = points[point[start]], faces.tangents[face[start]] / divisions
        tops, x = _climb(_Jets(pieces, some), x, tangents, noise[some])
        yield some, constants[some] + tops, x


class _Faces(NamedTuple):
    """The edges, the faces and the inside of a reference cell, with their parts of a lattice.

    Attributes:
        points: The points on each face, its boundary included.
        tangents: The edges that span each face, padded with zeros: ``(faces, dim, dim)``.
        triples: Three consecutive points along an edge's direction, as columns, face after face.
        offsets: The first triple of each face.
    """

    points: Ragged
    tangents: Floats
    triples: Ints
    offsets: Ints

    def rises(self, values: Floats) -> Floats:
        """Bound how far functions rise above the nearest points on each face, to ``(n, faces)``.

        For each dimension, a parabola rises by an eighth of its second difference. Twice that
        allows for a change of the curvature.
        """
        before, middle, after = (values[:, points] for points in self.triples)
        bends = np.maximum.reduceat(np.abs(before - 2 * middle + after), self.offsets, axis=1)
        return bends * self.tangents.any(axis=2).sum(axis=1) / 4


@cache
def _lattice(cell: str, divisions: int) -> Ints:
    """Return the integer points of a reference cell that is magnified by some divisions."""
    kind = Map(cell)
    points = np.array(list(product(range(divisions + 1), repeat=kind.dim)), dtype=np.int64)
    return points[points.sum(axis=1) <= divisions] if kind.simplex else points


@cache
def _shape_functions(kind: Map, divisions: int) -> Floats:
    return kind.shape_functions(_lattice(kind.cell, divisions) / divisions)[0]


def _margins(kind: Map, x: Array, size: float = 1) -> Floats:
    """Return how far points lie within each facet of a reference cell that has some size."""
    return np.hstack([x, size - (x.sum(axis=1, keepdims=True) if kind.simplex else x)])


@cache
def _faces(cell: str, divisions: int) -> _Faces:
    kind = Map(cell)
    corners = np.rint(kind.corners).astype(np.int64)
    lattice = _lattice(cell, divisions)
    on_facets = _margins(kind, lattice, divisions) == 0
    topology = basix.topology(basix.CellType[cell])
    points, tangents, triples = [], [], []
    for dim in range(1, kind.dim + 1):
        for vertices in topology[dim]:
            facets = (_margins(kind, corners[vertices]) == 0).all(axis=0)
            points.append(np.flatnonzero(on_facets[:, facets].all(axis=1)))
            edges = [corners[b] - corners[a] for a, b in topology[1] if {a, b} <= set(vertices)]
            triples.append(points[-1][_triples(lattice[points[-1]], np.unique(edges, axis=0))])
            ends = vertices[1:] if kind.simplex else [vertices[2**i] for i in range(dim)]
            spanning = corners[ends] - corners[vertices[0]]
            tangents.append(np.pad(spanning, ((0, kind.dim - dim), (0, 0))))
    offsets = np.cumsum([0, *(some.shape[1] for some in triples[:-1])])
    ragged = Ragged.from_counts(np.concatenate(points), [len(some) for some in points])
    return _Faces(ragged, np.array(tangents, dtype=float), np.hstack(triples), offsets)


def _triples(points: Ints, directions: Ints) -> Ints:
    """List the sets of three integer points that follow each other in one of some directions."""
    numbers = np.full(points.max(axis=0) + 2, -1)  # the last layer stands for all that is outside
    numbers[tuple(points.T)] = np.arange(len(points))
    lines = points + np.multiply.outer([-1, 0, 1], directions)[:, :, None]
    triples = numbers[tuple(np.moveaxis(lines, -1, 0))].reshape(3, -1)
    return triples[:, (triples >= 0).all(axis=0)]


class _Jets:
    """Two derivatives, by the reference coordinates, of the polynomial on each of some pieces."""

    def __init__(self, pieces: PiecePolynomials, rows: Ints) -> None:
        used, self._rows = np.unique(rows, return_inverse=True)
        self.kind, self._nodes, self._degree, series = pieces.take(used)
        derivatives = box_derivatives(self._nodes.shape[2], self._degree)
        first = series @ derivatives
        second = (first[:, None] @ derivatives).reshape(-1, *series.shape)
        series[:, 0] = 0
        self._partials = np.concatenate([series[None], first, second]).swapaxes(0, 1)
        units = np.eye(self.kind.dim, dtype=int)
        self._second = [[basix.index(*(i + j).tolist()) for i in units] for j in units]

    def __call__(self, which: Ints, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values less the constant terms, the gradients and the Hessians."""
        rows = self._rows[which]
        dim, gdim = x.shape[1], self._nodes.shape[2]
        images = self.kind.shape_functions(x, derivatives=2).swapaxes(0, 1) @ self._nodes[rows]
        table = box_legendre(self._degree, images[:, 0].T[None])[0].T
        partials = dot(self._partials[rows], table[:, None])
        along_images = dot(images, partials[:, None, 1 : 1 + gdim])
        jacobians = images[:, 1 : 1 + dim]
        hessians = (
            jacobians @ partials[:, 1 + gdim :].reshape(-1, gdim, gdim) @ transposed(jacobians)
        )
        return (
            partials[:, 0],
            along_images[:, 1 : 1 + dim],
            hessians + along_images[:, self._second],
        )


def _climb(jets: _Jets, starts: Floats, tangents: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Take Newton's steps uphill, and return the highest value and point of each in its piece.

    Args:
        jets: The polynomial of each search.
        starts: The reference point at which each starts.
        tangents: The directions in which each may move, as long as the lattice's spacing.
        noise: The gain below which each ends.
    """
    tops, highest = np.full(len(starts), -np.inf), starts.copy()
    spacing = np.abs(tangents).max()
    active, x = np.arange(len(starts)), starts
    for _ in range(_MOST_STEPS):
        values, gradients, hessians = jets(active, x)
        inside = _margins(jets.kind, x).min(axis=1) > -16 * ROUND_OFF
        higher = inside & (values > tops[active])
        tops[active[higher]], highest[active[higher]] = values[higher], x[higher]
        along = tangents[active]
        curvatures, axes = np.linalg.eigh(along @ hessians @ transposed(along))
        directions = transposed(axes) @ along
        slopes = dot(directions, gradients[:, None])
        steps = slopes / np.maximum(np.abs([curvatures, slopes]).max(axis=0), np.finfo(float).tiny)
        x = x + dot(transposed(directions), steps[:, None])
        going = dot(steps, slopes) > noise[active]
        going &= lengths(x - starts[active]) < _REACH * spacing * np.sqrt(x.shape[1])
        going &= _margins(jets.kind, x).min(axis=1) > -spacing / 2
        active, x = active[going], x[going]
        if len(active) == 0:
            break
    return tops, highest
