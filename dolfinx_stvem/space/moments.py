"""The moments (2.3) on the time-like facets of a slab."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.schemes import Scheme
from dolfinx_stvem.mesh.facets import Facets
from dolfinx_stvem.util.arrays import Bools, Ints, Ragged, classify, offsets_of, ranges
from dolfinx_stvem.util.parallel import Halo, distinct

_COLUMNS = [("piece", int), ("start", float), ("end", float), ("time", int), ("space", int)]


class FacetMoments:
    """The facet unknowns of a rank, facet after facet, those of ghost facets last.

    A facet has the larger degree of its two cells, and is cut in time wherever either of them is.
    Its modes are those that the scheme gives to a facet or, if it is not flat, to the field. Facets
    of equal modes and cuts are of one type, and share the rows of a small table that describes
    their moments: piece after piece, and on each piece in the order of its modes.

    Args:
        facets: The facets.
        scheme: It gives the modes of each degree.
        degrees: The degree of each cell.
        raised: Whether each cell asks one more degree of its flat facets.
        substeps: The number of substeps of each cell.

    Attributes:
        flat_modes: The modes that flat facets have on any rank, in the order of their degrees.
        trace_modes: The same for the other facets.
        pieces: The number of time-like facets over each facet.
        types: The type of each facet.
        counts: The number of unknowns of each facet.
        offsets: The first unknown of each facet, and their total number.
        cell_counts: The number of unknowns around each cell.
    """

    def __init__(
        self, facets: Facets, scheme: Scheme, degrees: Ints, raised: Bools, substeps: Ints
    ) -> None:
        self._time_modes = scheme.facet(scheme.lowest_degree).time_degree + 1
        sides = facets.of_cells
        flat = facets.regions.flat
        # The degree and the substeps on either side of each facet, with zeros outside the domain.
        both = np.zeros((len(facets.regions), 2, 2), dtype=np.int64)
        front_or_back = np.where(facets.signs > 0, 0, 1)
        both[sides.values, front_or_back] = np.column_stack([degrees, substeps])[sides.rows]
        both[sides.values, front_or_back, 0] += raised[sides.rows] & flat[sides.values]
        both = Halo(facets.layout, 4).add(both)
        highest = both[..., 0].max(axis=1)
        comm = facets.layout.comm
        self.flat_modes = [scheme.facet(p) for p in distinct(comm, highest[flat])]
        self.trace_modes = [scheme.field(p) for p in distinct(comm, highest[~flat])]
        few, many = np.sort(np.maximum(both[..., 1], 1), axis=1).T
        self.pieces = few + many - np.gcd(few, many)

        first, self.types = classify(flat, highest, few, many)
        self._shapes: list[tuple[Modes, int, int]] = [
            ((scheme.facet if flat[i] else scheme.field)(highest[i]), few[i], many[i])
            for i in first
        ]
        sizes = np.array([len(modes) for modes, _, _ in self._shapes], dtype=np.int64)
        self._lengths = self.pieces[first] * sizes
        self.counts = self._lengths[self.types]
        self.offsets = offsets_of(self.counts)
        self.cell_counts = sides.reduce(np.add, self.counts[sides.values])

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def table(self) -> Any:
        """The piece of each moment, its start and end as fractions of the slab, and its mode."""
        rows = []
        for modes, few, many in self._shapes:
            knots = np.union1d(np.arange(few + 1) * many, np.arange(many + 1) * few) / (few * many)
            for piece, ends in enumerate(pairwise(knots)):
                for mode in zip(modes.time, modes.space, strict=True):
                    rows.append((piece, *ends, *mode))
        return np.array(rows, dtype=_COLUMNS).view(np.recarray)

    @cached_property
    def rows(self) -> Ints:
        """The row of :attr:`table` that describes each unknown."""
        return ranges(offsets_of(self._lengths)[self.types], self.counts).astype(np.int32)

    @cached_property
    def constant(self) -> Bools:
        """The moments of the function 1, which are 1 for the means and 0 for all others."""
        return ((self.table.time == 0) & (self.table.space == 0))[self.rows]

    @cached_property
    def by_time_mode(self) -> Ints:
        """For a product without substeps, the unknowns of each time mode: shape ``(m, N)``."""
        order = np.argsort(self.table.time[self.rows], kind="stable")
        return order.reshape(self._time_modes, -1)

    def of_facets(self, facets: Ints) -> Ragged:
        """Return the unknowns of some facets."""
        return Ragged.from_ranges(self.offsets[facets], self.counts[facets])
