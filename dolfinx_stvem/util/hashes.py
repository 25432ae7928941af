"""64-bit hashes of integers, rows and points, which are the same on all ranks."""

import numpy as np

from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, offsets_of


def mixed(numbers: Ints) -> Ints:
    """Scramble 64-bit integers, by the mixing function of SplitMix64."""
    state = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        state = (state ^ (state >> np.uint64(30))) * np.uint64(factor)
    return (state ^ (state >> np.uint64(31))).view(np.int64)


def hashed(rows: Ints, seeds: Ints) -> Ints:
    """Return a hash of each row and its seed, which depends on the order of the row's values."""
    state = mixed(seeds)
    for column in rows.T:
        state = mixed(state + column)
    return state


def point_hashes(points: Floats) -> Ints:
    """Return a hash of the exact coordinates of each of some points ``(..., dim)``."""
    bits = (points.reshape(-1, points.shape[-1]) + 0.0).view(np.int64)  # no negative zeros
    return hashed(bits[:, 1:], bits[:, 0]).reshape(points.shape[:-1])


def row_hashes(rows: Ragged, keys: Ints | None = None) -> Ints:
    """Return a hash of each row that ignores the order of its values.

    Args:
        rows: The values.
        keys: A random-looking key for each value that can occur, by default its :func:`mixed`.
    """
    terms = mixed(rows.values) if keys is None else keys[rows.values]
    return np.diff(offsets_of(terms)[rows.offsets])  # the sums wrap around
