"""Batches of equal shape, in which congruent members share one set of matrices."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.util.arrays import Array, Floats, Ints, Ragged, chunks, classify, groups
from dolfinx_stvem.util.hashes import hashed

#: Sharing must save this many numbers to pay for the overhead of one more batch.
_WORTH_SHARING = 2**13

#: Padding by fewer numbers than this costs less than one more batch.
_WORTH_A_BATCH = 2**14

#: Congruence is decided on this many binary digits: about 2e-12 of a cell's thickness.
_DIGITS = 39


class CongruenceBatch(NamedTuple):
    """Items of equal shape that are processed together, and share matrices if congruent.

    Attributes:
        members: The items.
        models: The items whose matrices are computed: one if all are congruent, and else all.
    """

    members: Ints
    models: Ints


def batches(kinds: Ints, costs: Ints, *shapes: Array) -> Iterator[CongruenceBatch]:
    """Sort items into batches of equal shape and bounded memory, and yield each batch.

    Args:
        kinds: The kind of each item. Items of one kind are congruent, and so of one shape.
        costs: The size of the largest array of each item.
        shapes: Keys for each item that must be equal throughout a batch.
    """
    shared = (np.bincount(kinds)[kinds] - 1) * costs >= _WORTH_SHARING
    for members in groups(np.where(shared, kinds, -1), *shapes):
        if shared[members[0]]:
            yield CongruenceBatch(members, members[:1])
        else:
            for part in chunks(len(members), int(costs[members].max())):
                yield CongruenceBatch(members[part], members[part])


def padded_size(counts: Ints, cost: Callable[[int], float] = float) -> Ints:
    """Round counts up so that few sizes occur: by an eighth, or more where that saves time.

    Args:
        counts: The size of each item. Zeros stay.
        cost: How many numbers the caller computes for an item of a size.
    """
    step = 2 ** np.maximum(np.frexp(counts)[1] - 4, 0)
    counts = -(-counts // step) * step
    items = np.bincount(counts)
    sizes = np.arange(len(items))
    larger = len(items) - 1
    for size in np.flatnonzero(items[1:])[::-1] + 1:
        if items[size] * (cost(larger) - cost(size)) > _WORTH_A_BATCH:
            larger = size
        sizes[size] = larger
    return sizes[counts]


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply ``vectors[i, ..., :]`` by ``matrices[i]``, or by the only matrix."""
    count, rows, columns = matrices.shape
    if vectors.ndim == 3 and len(vectors) == count:
        return vectors @ matrices.swapaxes(1, 2)
    stacked = vectors.reshape(count, -1, columns) @ matrices.swapaxes(1, 2)
    return stacked.reshape(*vectors.shape[:-1], rows)


def apply_to_rows(matrices: Floats, vectors: Floats, out: Floats) -> None:
    """Write ``vectors[j, i, :]`` times ``matrices[i]``, or the only matrix, into ``out[j, i]``."""
    if len(matrices) == 1:
        np.matmul(vectors, matrices[0].T, out=out)
    else:
        np.matmul(vectors.swapaxes(0, 1), matrices.swapaxes(1, 2), out=out.swapaxes(0, 1))


def in_time(matrix: Floats, table: Floats) -> Floats:
    """Return ``matrix @ table`` for a table ``(n, m, a)``, by one product in place of ``n``."""
    count, modes, size = table.shape
    product = matrix.dot(table.swapaxes(0, 1).reshape(modes, count * size))
    return product.reshape(len(matrix), count, size).swapaxes(0, 1)


def transposed(matrices: Floats) -> Floats:
    """Transpose each of a batch of matrices."""
    return matrices.swapaxes(-1, -2)


def invert_lower(matrices: Floats) -> Floats:
    """Invert each of a batch of lower triangular matrices.

    NumPy takes them as full ones, and SciPy loops over them in Python. Halving is faster than both.
    """
    size = matrices.shape[-1]
    if size <= 12:
        return transposed(np.linalg.inv(transposed(matrices)))  # an upper one needs no pivoting
    half = size // 2
    inverse = np.zeros(matrices.shape)
    inverse[:, :half, :half] = first = invert_lower(matrices[:, :half, :half])
    inverse[:, half:, half:] = second = invert_lower(matrices[:, half:, half:])
    inverse[:, half:, :half] = -(second @ matrices[:, half:, :half]) @ first
    return inverse


def jacobi_scale(matrices: Floats) -> Floats:
    """Return the scaling vectors, as columns, that give a batch of matrices unit diagonals."""
    return np.abs(np.einsum("kaa->ka", matrices))[..., None] ** -0.5


def quantise(lengths: Floats, scales: Floats | float) -> Ints:
    """Turn rows of lengths into integers that ignore round-off on the scale of each row."""
    # The odd factor keeps scales that are powers of two away from the jump of the exponent.
    exponent = np.frexp(np.broadcast_to(1.3 * scales, len(lengths)))[1][:, None]
    return np.hstack([np.rint(np.ldexp(lengths, _DIGITS - exponent)).astype(np.int64), exponent])


def congruence(rows: Ints, items: Ragged) -> tuple[Ints, Ints]:
    """Sort items into kinds by a 64-bit hash of their rows, which are one for each value.

    Returns:
        The first item of each kind, and the kind of each item.
    """
    return classify(items.reduce(np.add, hashed(rows, items.positions)).view(np.uint64))
