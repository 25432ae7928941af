"""Numbers for the films that recent slabs have had, so that their matrices can be reused."""

from collections import deque
from itertools import count

import numpy as np

from dolfinx_stvem.terms.interface import FacetBlocks
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, reduce

#: So many variants are remembered.
_MOST_VARIANTS = 8

#: Entries are equal if they differ by less than this share of the largest one in their block.
_ROUND_OFF = 1e-14


class Variants:
    """The facet blocks of recent slabs, each with a number."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._recent: deque[tuple[int, list[FacetBlocks]]] = deque(maxlen=_MOST_VARIANTS)
        self._numbers = count()

    def number(self, blocks: list[FacetBlocks]) -> int:
        """Return the same number for blocks that differ by round-off alone. This is collective."""
        differ = [
            any(_differ(new, old) for (_, new), (_, old) in zip(blocks, kept, strict=True))
            for _, kept in self._recent
        ]
        ranks = reduce(self._comm, np.array(differ, dtype=float))
        if not ranks.all():
            return self._recent[int(ranks.argmin())][0]
        self._recent.append((next(self._numbers), blocks))
        return self._recent[-1][0]


def _differ(first: Floats, second: Floats) -> bool:
    noise = _ROUND_OFF * np.abs(first).max(axis=(1, 2), keepdims=True)
    return bool((np.abs(first - second) > noise).any())
