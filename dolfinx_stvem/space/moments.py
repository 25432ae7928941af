"""The moments on the time-like facets of a slab."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_stvem.element.polynomials import dimension, modes
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.util.arrays import Ints, Ragged, classify, offsets_of, ranges
from dolfinx_stvem.util.parallel import Halo


class FacetMoments:
    """The facet unknowns of a rank, facet after facet, those of ghost facets last.

    A facet has the larger degree of its two cells, and is cut in time wherever either of them is.
    Facets of equal degree and cuts are of one type, and share the rows of a small table that
    describes their moments: piece after piece, by time mode and then by space mode.

    Attributes:
        degrees: Of each facet.
        pieces: Number of time-like facets over each facet.
        types: Of each facet.
        counts: Number of unknowns of each facet.
        offsets: First unknown of each facet, and their total number.
    """

    def __init__(self, mesh: PolytopalMesh, degrees: Ints, substeps: Ints) -> None:
        facets = mesh._facets
        sides = facets.of_cells
        self._dim = mesh.dim
        self._sides = facets.of_cells
        table = np.zeros((len(facets.regions), 2, 2), dtype=np.int64)
        table[sides.values, (facets.signs < 0) * 1] = np.column_stack([degrees, substeps])[
            sides.rows
        ]
        table = Halo(facets.index_map, 4).add(table)
        self.degrees = table[..., 0].max(axis=1)
        few, many = np.sort(np.maximum(table[..., 1], 1), axis=1).T
        self.pieces = few + many - np.gcd(few, many)
        first, self.types = classify(self.degrees, few, many)
        self._shapes = list(zip(self.degrees[first], few[first], many[first], strict=True))
        sizes = [dimension(mesh.dim, degree) for degree, _, _ in self._shapes]
        self._lengths = self.pieces[first] * np.array(sizes, dtype=np.int64)
        self.counts = self._lengths[self.types]
        self.offsets = offsets_of(self.counts)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def table(self) -> Any:
        """Records of ``piece``, ``start``, ``end`` (shares of the slab), ``time`` and ``space``."""
        rows = []
        for degree, few, many in self._shapes:
            knots = np.union1d(np.arange(few + 1) * many, np.arange(many + 1) * few) / (few * many)
            rows += [
                (piece, knots[piece], knots[piece + 1], time, space)
                for piece in range(len(knots) - 1)
                for time, space in zip(*modes(self._dim - 1, degree, degree), strict=True)
            ]
        fields = [("piece", int), ("start", float), ("end", float), ("time", int), ("space", int)]
        return np.array(rows, dtype=fields).view(np.recarray)

    @cached_property
    def rows(self) -> Ints:
        """The row of :attr:`table` that describes each unknown."""
        return ranges(offsets_of(self._lengths)[self.types], self.counts).astype(np.int32)

    def of_facets(self, facets: Ints) -> Ragged:
        """The unknowns of some facets."""
        counts = self.counts[facets]
        return Ragged.from_counts(ranges(self.offsets[facets], counts), counts)

    @cached_property
    def cell_counts(self) -> Ints:
        """Number of facet unknowns around each cell."""
        return np.add.reduceat(self.counts[self._sides.values], self._sides.offsets[:-1])
