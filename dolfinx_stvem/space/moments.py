"""The moments (2.3) on the time-like facets of a slab."""

from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.vem.schemes import Scheme
from dolfinx_stvem.mesh.support.facets import Facets
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, classify, offsets_of, ranges
from dolfinx_stvem.util.parallel import distinct

_COLUMNS = [
    ("piece", int),
    ("start", float),
    ("end", float),
    ("time", int),
    ("space", int),
    ("second", bool),
    ("jump", bool),
]


class Joint(IntEnum):
    """How the two cells of a facet meet.

    Attributes:
        PLAIN: The cells share the facet's moments. A facet on the boundary is plain too.
        CONDITION: The cells share the moments, and the facet has a condition, whose data need
            time-like facets of equal length.
        LOOSE: A contact with two sets of moments: the first for the leading cell, and the second
            for the other cell.
        TIGHT: A contact whose second set of moments is the jump, so that the other cell uses the
            sum of both sets. The conductance then enters only the diagonal, and may be arbitrarily
            large.
    """

    PLAIN = 0
    CONDITION = 1
    LOOSE = 2
    TIGHT = 3


class FacetMoments:
    """The facet unknowns of a rank, facet after facet, with the ghost facets last.

    A facet has the larger degree of its two cells, and is cut in time wherever either of them is.
    Its modes are those that the scheme gives to a facet or, if it has traces, to the field. Facets
    of equal modes and cuts are of one type, and share the rows of a small table that describes
    their moments: set after set, piece after piece, and on each piece in the order of its modes.

    Args:
        facets: The facets.
        scheme: The scheme, which gives the modes of each degree.
        planar: Whether each facet has polynomials in a plane, and not traces.
        degrees: The degree of each cell.
        raised: Whether each cell asks one more degree of its planar facets.
        substeps: The number of substeps of each cell.
        joints: The :class:`Joint` of each facet.

    Attributes:
        planar_modes: The modes that planar facets have on any rank, in the order of their degrees.
        trace_modes: The same for the other facets.
        pieces: The number of time-like facets over each facet.
        types: The type of each facet.
        joints: The :class:`Joint` of each facet.
        sizes: The number of unknowns in one set of each facet.
        counts: The number of unknowns in all sets of each facet.
        offsets: The first unknown of each facet, and their total number.
        cell_counts: The number of facet unknowns of each cell.
    """

    def __init__(
        self,
        facets: Facets,
        scheme: Scheme,
        planar: Bools,
        degrees: Ints,
        raised: Bools,
        substeps: Ints,
        joints: Ints,
    ) -> None:
        self._time_modes = scheme.facet(scheme.lowest_degree).time_degree + 1
        self._facets = facets
        self.joints = joints
        both = facets.on_both_sides(np.column_stack([degrees, degrees + raised, substeps]))
        highest = np.where(planar[:, None], both[..., 1], both[..., 0]).max(axis=1)
        comm = facets.layout.comm
        self.planar_modes = [scheme.facet(p) for p in distinct(comm, highest[planar])]
        self.trace_modes = [scheme.field(p) for p in distinct(comm, highest[~planar])]
        few, many = np.sort(both[..., 2], axis=1).T
        few, many = np.where(joints == Joint.PLAIN, [few, many], np.lcm(few, many))
        self.pieces = (few + many - np.gcd(few, many)).astype(np.int32)

        first, types = classify(planar, highest, few, many, joints)
        self.types = types.astype(np.int32)
        self._shapes: list[tuple[Modes, int, int, int]] = [
            ((scheme.facet if planar[i] else scheme.field)(highest[i]), few[i], many[i], joints[i])
            for i in first
        ]
        modes = np.array([len(shape[0]) for shape in self._shapes], dtype=np.int32)
        self.sizes = self.pieces * modes[self.types]
        self.counts = self.sizes * np.where(joints >= Joint.LOOSE, 2, 1)
        self._lengths = self.counts[first]
        self.offsets = offsets_of(self.counts)
        sides = facets.of_cells
        self.cell_counts = sides.reduce(np.add, self._side_ranges(np.arange(len(sides.values)))[1])

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def table(self) -> Any:
        """The piece of each moment, its ends as fractions of the slab, its mode, and its set."""
        rows = []
        for modes, few, many, joint in self._shapes:
            knots = np.union1d(np.arange(few + 1) * many, np.arange(many + 1) * few) / (few * many)
            for second in (False, True) if joint >= Joint.LOOSE else (False,):
                for piece, ends in enumerate(pairwise(knots)):
                    for mode in zip(modes.time, modes.space, strict=True):
                        rows.append((piece, *ends, *mode, second, second and joint == Joint.TIGHT))
        return np.array(rows, dtype=_COLUMNS).view(np.recarray)

    @cached_property
    def rows(self) -> Ints:
        """The row of :attr:`table` that describes each unknown."""
        return ranges(offsets_of(self._lengths)[self.types], self.counts).astype(np.int32)

    @cached_property
    def constant(self) -> Bools:
        """The moments of the function 1, which are 1 for the means and 0 for all others."""
        table = self.table
        return ((table.time == 0) & (table.space == 0) & ~table.jump)[self.rows]

    @cached_property
    def uniform(self) -> Bools:
        """Whether each unknown is a mean over its facet, with any mode in time."""
        return ((self.table.space == 0) & ~self.table.jump)[self.rows]

    @cached_property
    def jumps(self) -> Bools:
        """Whether each unknown is a moment of the jump across a tight contact."""
        return self.table.jump[self.rows]

    @cached_property
    def by_time_mode(self) -> Ints:
        """For a product without substeps, the unknowns of each time mode: shape ``(m, N)``."""
        order = np.argsort(self.table.time[self.rows], kind="stable")
        return order.reshape(self._time_modes, -1)

    def of_facets(self, facets: Ints, second: Bools | int = 0) -> Ragged:
        """Return the first set of unknowns of some facets, or the ``second`` one."""
        sizes = self.sizes[facets]
        return Ragged.from_ranges(self.offsets[facets] + second * sizes, sizes)

    def of_sides(self, sides: Ints) -> Ragged:
        """Return the unknowns that belong to each of some sides, which are a cell and a facet."""
        return Ragged.from_ranges(*self._side_ranges(sides))

    def durations(self, dofs: Ints) -> Floats:
        """Return the share of the slab that each of some unknowns spans."""
        return self._durations[self.rows[dofs]]

    @cached_property
    def _durations(self) -> Floats:
        return self.table.end - self.table.start

    def uniform_among(self, dofs: Ragged) -> Ragged:
        """Keep the :attr:`uniform` ones in each row of some unknowns."""
        kept = self.uniform[dofs.values]
        return Ragged.from_counts(dofs.values[kept], np.bincount(dofs.rows[kept], None, len(dofs)))

    def facets_of(self, dofs: Ints) -> Ints:
        """Return the facet of each of some unknowns."""
        return np.searchsorted(self.offsets, dofs, side="right") - 1

    @cached_property
    def tight(self) -> tuple[Ints, Ints]:
        """The unknowns of the first sets of the tight contacts, and the unknowns of their jumps."""
        facets = np.flatnonzero(self.joints == Joint.TIGHT)
        return self.of_facets(facets).values, self.of_facets(facets, second=1).values

    def _side_ranges(self, sides: Ints) -> tuple[Ints, Ints]:
        """Return the first unknown of each side, and the number of its unknowns."""
        facets = self._facets.of_cells.values[sides]
        sizes = self.sizes[facets]
        joints = np.where(self._facets.signs[sides] < 0, self.joints[facets], Joint.PLAIN.value)
        starts = self.offsets[facets] + sizes * (joints == Joint.LOOSE)
        return starts, sizes * (1 + (joints == Joint.TIGHT))
