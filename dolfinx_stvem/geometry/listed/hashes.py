"""Hashes of sets of integers, which are the same on all ranks."""

import numpy as np

from dolfinx_stvem.element.batching import mixed
from dolfinx_stvem.util.arrays import Ints, Ragged, offsets_of


def row_hashes(rows: Ragged) -> Ints:
    """Return a 64-bit hash of each row that ignores the order of its values."""
    return np.diff(offsets_of(mixed(rows.values))[rows.offsets])  # the sums wrap around
