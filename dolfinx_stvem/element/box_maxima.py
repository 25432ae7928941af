"""The maximum of a polynomial on the unit box, to round-off.

The polynomial has one degree in each variable, and is given by its values on a grid. On a finer
grid, its curvature tells how far it can rise between the points. Newton's method then climbs from
every point that may lie beside a new maximum.
"""

from functools import cache
from itertools import product

import numpy as np

from dolfinx_stvem.element.polynomials import box_derivatives, legendre
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks, dot

#: A gain of less than this share of a maximum is round-off.
SLACK = 4 * np.finfo(float).eps

#: Even at a maximum without curvature, each step gains two thirds of what is left.
_MOST_STEPS = 60


def box_grid(dim: int, degree: int) -> Floats:
    """Return the points ``((degree + 1) ** dim, dim)`` at which a polynomial must be given."""
    return np.array(list(product(_lobatto(degree), repeat=dim)))


def raise_maxima(constants: Floats, values: Floats, slots: Ints, maxima: Floats) -> None:
    """Raise ``maxima[slots[i]]`` to the maximum of the polynomial ``constants[i] + values[i]``.

    Args:
        constants: A constant of each polynomial, which is kept apart for the sake of round-off.
        values: The rest on the :func:`box_grid`, with one axis for each variable.
        slots: The entry of ``maxima`` that each polynomial counts for.
        maxima: The largest values so far, which are finite.
    """
    dim, degree = values.ndim - 1, values.shape[1] - 1
    points, to_series, to_fine, to_rise = _tables(degree)
    series = _transform(values, [to_series] * dim)
    fine = _transform(series, [to_fine] * dim).reshape(len(series), -1)
    np.maximum.at(maxima, slots, constants + fine.max(axis=1))
    rises = np.zeros(len(series))
    for axis in range(dim):
        along = _transform(series, [to_rise if i == axis else to_fine for i in range(dim)])
        rises += along.reshape(len(series), -1).max(axis=1, initial=0)
    noise = SLACK * (np.abs(constants) + np.abs(fine).max(axis=1))
    rows, starts = np.nonzero(fine > (maxima[slots] - constants - rises + noise)[:, None])
    x = points[np.column_stack(np.unravel_index(starts, [len(points)] * dim))]
    for part in chunks(len(rows), 3 * series[0].size):
        some = rows[part]
        tops = _climb(series[some], x[part], noise[some])
        np.maximum.at(maxima, slots[some], constants[some] + tops)


def _lobatto(intervals: int) -> Floats:
    """Return the Chebyshev points that include the ends of ``[0, 1]``."""
    return (1 - np.cos(np.linspace(0, np.pi, intervals + 1))) / 2


@cache
def _tables(degree: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the points of the fine grid along one axis, and three matrices.

    The first turns given values into a Legendre series. The others turn that into the values on the
    fine grid, and into how far it may rise above the chords beside each point. A parabola rises by
    ``-f'' h² / 8``, and twice that allows for a change of the curvature.
    """
    points = _lobatto(2 * degree + 1)
    gaps = np.diff(points, prepend=0, append=1)
    widths = np.maximum(gaps[:-1], gaps[1:])
    values, _, curvatures = _derivatives(degree, points).swapaxes(0, 1)
    to_series = np.linalg.inv(legendre(degree, _lobatto(degree)).T)
    return points, to_series, values, -curvatures * widths[:, None] ** 2 / 4


def _derivatives(degree: int, s: Floats) -> Floats:
    """Evaluate the Legendre polynomials and two derivatives, to ``(points, 3, degree + 1)``."""
    derivative = box_derivatives(1, degree)[0].T
    values = legendre(degree, s).T
    slopes = values @ derivative
    return np.stack([values, slopes, slopes @ derivative], axis=1)


def _transform(tensors: Floats, matrices: list[Floats]) -> Floats:
    """Apply one matrix along each axis of some tensors."""
    for matrix in matrices:
        tensors = np.tensordot(tensors, matrix, (1, 1))
    return tensors


def _taylor(series: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the value, the gradient and the Hessian of each Legendre series at its point."""
    count, dim = x.shape
    size = series.shape[1]
    partials = series
    for s in x.T:
        partials = _derivatives(size - 1, s) @ partials.reshape(count, size, -1)
        partials = partials.swapaxes(1, 2)
    partials = partials.reshape(count, -1)
    strides = 3 ** np.arange(dim)[::-1]
    return partials[:, 0], partials[:, strides], partials[:, strides[:, None] + strides]


def _climb(series: Floats, x: Floats, noise: Floats) -> Floats:
    """Go uphill from some points until only ``noise`` is to be gained, and return the values."""
    values, gradients, hessians = _taylor(series, x)
    reach = np.ones(len(x))
    active = np.arange(len(x))
    for _ in range(_MOST_STEPS):
        steps = _newton_steps(x[active], gradients[active], hessians[active])
        going = reach[active] * dot(steps, gradients[active]) > noise[active]
        active = active[going]
        if len(active) == 0:
            break
        trial = _advance(x[active], steps[going], reach[active])
        found = _taylor(series[active], trial)
        better = found[0] >= values[active] - noise[active] / 4
        for old, new in zip((x, values, gradients, hessians), (trial, *found), strict=True):
            old[active[better]] = new[better]
        reach[active] = np.where(better, 1, reach[active] / 4)
    return values


def _newton_steps(x: Floats, gradients: Floats, hessians: Floats) -> Floats:
    """Return steps uphill, which keep to those faces of the box that they would leave through.

    Where the polynomial is convex or flat, they are about as long as the box is wide.
    """
    free = np.ones(x.shape, dtype=bool)
    steps = gradients
    for _ in range(2):  # first the gradient is held back, and then Newton's step
        free &= ~_leaves(x, steps)
        curvatures, axes = np.linalg.eigh(-hessians * free[:, :, None] * free[:, None])
        slopes = np.einsum("nij,ni->nj", axes, gradients * free)
        least = np.abs(slopes) + SLACK * np.abs(curvatures).max(axis=1, keepdims=True)
        lengths = slopes / np.maximum(curvatures, least + np.finfo(float).tiny)
        steps = np.einsum("nij,nj->ni", axes, lengths) * free
    return steps * ~_leaves(x, steps)


def _leaves(x: Floats, directions: Floats) -> Bools:
    """Tell for each coordinate whether it is on a face of the box, and a direction points out."""
    return ((x == 0) & (directions < 0)) | ((x == 1) & (directions > 0))


def _advance(x: Floats, steps: Floats, reach: Floats) -> Floats:
    """Go a share of some steps, but stop exactly on the first face of the box that is met."""
    faces = (steps > 0) * 1.0
    room = np.divide(faces - x, steps, out=np.full(x.shape, np.inf), where=steps != 0)
    shares = np.minimum(room.min(axis=1), reach)[:, None]
    return np.where(room <= shares, faces, x + shares * steps).clip(0, 1)
