"""The cutting of polygons into triangles by clipping ears.

Points of the plane are complex numbers here. Polygons with equally many corners are the columns
of one array, and lose one ear each per step.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.util.arrays import (
    IN_CACHE,
    Array,
    Bools,
    Floats,
    Ints,
    Ragged,
    chunks,
    offsets_of,
)

Complexes: TypeAlias = npt.NDArray[np.complex128]

#: Ears whose qualities agree to this fraction are equally good.
_TIE = 1e-6

#: No edge of a fan is closer to its centre than this fraction of the mean distance.
_CLEARANCE = 1e-3

#: A polygon that crosses itself has a direction if this fraction of its area does not cancel.
_ONE_WAY = 1e-3

_CROSSES = (
    "crosses or touches itself. List its vertices once each, in order around its boundary, and "
    "split it if it has a hole."
)
_NO_AREA = "has no volume: its vertices lie on one line. Remove it, or correct its vertices."


def triangulate(
    corners: Complexes, loops: Ragged, ranks: Ints, noise: Floats, name: Callable[[int], str]
) -> tuple[Ints, Bools]:
    """Cut each simple polygon of ``k >= 3`` corners into ``k - 2`` triangles of positive area.

    Args:
        corners: The position of each value of ``loops``.
        loops: The vertices of each polygon, in order around it.
        ranks: A number for each corner. Of equally good ears, the highest is clipped.
        noise: The uncertainty of each polygon's coordinates.
        name: A function that names a polygon at the start of a message.

    Returns:
        Anticlockwise triangles as indices into ``corners``, polygon after polygon, and whether
        each polygon is clockwise.

    Raises:
        ValueError: If a polygon crosses or touches itself, or has no area.
    """
    starts = offsets_of(loops.counts - 2)
    triangles = np.empty((starts[-1], 3), dtype=np.int64)
    clockwise = np.empty(len(loops), dtype=bool)

    def refuse(polygons: Ints, reason: str) -> None:
        if len(polygons):
            raise ValueError(f"{name(int(polygons[0]))} {reason}")

    for batch, index in loops.batches(IN_CACHE):
        z = corners[index] - corners[index[0]]
        area = _cross(z[:-1], z[1:]).sum(axis=0)
        clockwise[batch] = area < 0
        index = np.where(area < 0, index[::-1], index)
        z = z - z.mean(axis=0)
        swept = abs(_cross(z, following(z))).sum(axis=0)
        least = 4 * noise[batch] * abs(z).max(axis=0)
        refuse(batch[swept <= least], _NO_AREA)
        refuse(batch[(abs(area) <= least) | _crosses_itself(corners[index])], _CROSSES)
        ears, stuck = _clip(corners, index, ranks)
        refuse(batch[stuck | _is_flat(corners[ears], noise[batch]).any(axis=0)], _CROSSES)
        triangles[starts[batch] + np.arange(len(ears))[:, None]] = ears
    return triangles, clockwise


def are_fans(z: Complexes) -> Bools:
    """Tell whether each polygon goes once around the origin, which sees all of its edges well."""
    heads = following(z)
    areas = _cross(z, heads)
    total = areas.sum(axis=0)
    sides = abs(heads - z)
    # The distance of each edge from the origin, against the mean one.
    seen = areas * np.sign(total) * sides.sum(axis=0) > _CLEARANCE * sides * abs(total)
    return seen.all(axis=0) & (_turns(z, heads) == 1)


def are_twisted(z: Complexes) -> Bools:
    """Tell whether each polygon crosses itself, yet goes more one way than the other."""
    areas = _cross(z, following(z))
    total = areas.sum(axis=0)
    crosses = _crosses_itself(np.where(total < 0, z[::-1], z))
    return crosses & (abs(total) > _ONE_WAY * abs(areas).sum(axis=0))


def following(corners: Array) -> Array:
    """Return the next corner around each polygon, for each corner along the first axis."""
    return np.concatenate([corners[1:], corners[:1]])


def _cross(first: Complexes, second: Complexes) -> Floats:
    return first.real * second.imag - first.imag * second.real


def _turns(starts: Complexes, ends: Complexes) -> Ints:
    """Count the edges of each polygon that cross the real axis upwards: one for each turn."""
    return ((starts.imag < 0) & (ends.imag >= 0)).sum(axis=0)


def _crosses_itself(z: Complexes) -> Bools:
    """Tell whether two edges of each anticlockwise polygon meet that are not neighbours."""
    rays = z - z.mean(axis=0)
    heads = following(rays)
    turns = _turns(rays, heads)
    candidates = np.flatnonzero((_cross(rays, heads) <= 0).any(axis=0) | (turns != 1))
    crosses = np.zeros(z.shape[1], dtype=bool)
    if len(candidates):  # the others are star-shaped about their mean
        a = z[:, candidates]
        b = following(a)
        for shift in range(2, len(z) // 2 + 1):
            c = np.roll(a, -shift, axis=0)
            d = np.roll(b, -shift, axis=0)
            meet = _straddles(a, b, c, d) & _straddles(c, d, a, b)
            crosses[candidates] |= meet.any(axis=0)
    return crosses


def _straddles(a: Complexes, b: Complexes, c: Complexes, d: Complexes) -> Bools:
    """Tell whether the segment ``cd`` meets the line ``ab``, partly beside that segment."""
    sides = np.sign(_cross(b - a, c - a)) * np.sign(_cross(b - a, d - a))
    direction = (b - a).conj()
    before = (((c - a) * direction).real < 0) & (((d - a) * direction).real < 0)
    beyond = (((c - b) * direction).real > 0) & (((d - b) * direction).real > 0)
    return (sides <= 0) & ~before & ~beyond


def _is_flat(z: Complexes, noise: Floats) -> Bools:
    """Tell whether triangles have no height above round-off, though none of their sides is tiny."""
    a = z[..., 1] - z[..., 0]
    b = z[..., 2] - z[..., 1]
    c = z[..., 0] - z[..., 2]
    sizes = abs(np.array([a, b, c]))
    return (_cross(a, b) <= noise * sizes.max(axis=0)) & (sizes.min(axis=0) > 1e6 * noise)


def _clip(corners: Complexes, index: Ints, ranks: Ints) -> tuple[Ints, Bools]:
    """Clip the best ear of each anticlockwise polygon until a triangle is left.

    Returns:
        The triangles, shape ``(k - 2, n, 3)``, and whether each polygon ran out of ears.
    """
    columns = np.arange(index.shape[1])
    stuck = np.zeros(len(columns), dtype=bool)
    quality = np.empty(index.shape)
    outdated = list(range(len(index)))
    ears = []
    while (k := len(index)) > 3:
        z = corners[index]
        for part in chunks(len(outdated), IN_CACHE * z.size):
            around = np.add.outer(np.arange(-1, k - 1), outdated[part]) % k
            quality[outdated[part]] = _ear_quality(z[around])
        best = quality.max(axis=0)
        stuck |= best <= 0
        tips = np.where(quality >= best * (1 - _TIE), ranks[index], -1).argmax(axis=0)
        order = (tips + np.arange(k)[:, None]) % k, columns
        index = index[order]
        quality = quality[order][1:]
        ears.append(index[[-1, 0, 1]].T)
        index = index[1:]
        outdated = [0, -1]
    return np.stack([*ears, index.T]), stuck


def _ear_quality(z: Complexes) -> Floats:
    """Rate the triangle of the first three corners of each polygon; an ear rates above 0.

    The rating is the triangle's height or its clearance from the other corners, whichever is
    less, over its longest side. So the best ear neither is a sliver nor leaves one behind, and
    collinear corners need no tolerance.
    """
    sides = z[[1, 2, 0]] - z[:3]
    sizes = np.maximum(abs(sides), np.finfo(float).tiny)
    longest = sizes.max(axis=0)
    height = _cross(sides[0] / longest, sides[1])
    outside = _cross(z[3:, None] - z[:3], sides / sizes).max(axis=1)
    return np.minimum(height, outside.min(axis=0)) / longest
