"""The points that one rank's elements have, out of those that all ranks have read."""

import numpy as np

from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.geometry.listed.lists import flatten_points
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, unique


class PointShare:
    """The points of this rank's share of a mesh. A rank that is alone keeps all in their order.

    Args:
        points: The range of the points that this rank has read.
        needed: The global indices of the points that it needs.
        ranks: The ranks.

    Attributes:
        numbers: The global index of each point of the share, or None if it has all.
    """

    def __init__(self, points: Floats, needed: Ints, ranks: Ranks) -> None:
        self._ranks = ranks
        self.numbers = unique(needed) if ranks.size > 1 else None
        self._points = points if self.numbers is None else ranks.fetch(points, self.numbers)

    def local(self, rows: Ragged) -> Ragged:
        """Turn global indices into those of the share."""
        if self.numbers is None:
            return rows
        return Ragged(self.numbers.searchsorted(rows.values), rows.offsets)

    def flattened(self, dim: int, vertices: list[Ragged]) -> Floats:
        """Return the points without the coordinates in which no rank's ``vertices`` differ."""
        x = self._points
        if x.shape[1] == dim:
            return np.ascontiguousarray(x)
        used = np.bincount(Ragged.concatenate(vertices).values, minlength=len(x)) > 0
        with_box = np.concatenate([self._ranks.extremes(x[used]), x])
        return flatten_points(with_box, dim, [Ragged.from_counts([0, 1], [2])])[2:]
