"""A law at the temperatures that a body may pass on its way from one state to another."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup
from dolfinx_stvem.physics.laws import Law, NoValue
from dolfinx_stvem.util.arrays import Array, Floats, Ints
from dolfinx_stvem.util.parallel import collective, extremes

#: A law is read at these shares of a shift, and at its turning points.
_SHARES = 1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-6

#: A function is searched for turning points at so many temperatures, and so many are kept.
_SAMPLES = 4097
_MOST_TURNING_POINTS = 32

#: So many times, the interval around a turning point is narrowed to an eighth. That shows a pole.
_ZOOMS = 8

#: A difference of less than this share of the numbers may be round-off.
_ROUND_OFF = 1e-10


class Shifts(NamedTuple):
    """How far the temperature of each cell may be from that of a state.

    Attributes:
        down: The shift downwards, which is zero or negative.
        up: The shift upwards.
    """

    down: Floats
    up: Floats


def shifted_values(
    law: LawOnSlab, group: NodeGroup, u: Floats, shifts: Shifts
) -> Iterator[tuple[Floats, Floats]]:
    """Yield temperatures within some shifts of those at some nodes, and the law's values there.

    A value is NaN where the law has none. This is collective.
    """
    cells = group.cells[group.nodes.integrator.point_members]
    down, up = shifts.down[cells], shifts.up[cells]
    low, high = map(float, extremes(law.comm, np.append(u + down, u + up)))
    least, most = extremes(law.comm, np.append(down, up))
    sides = [down] * bool(least < 0) + [up] * bool(most > 0)
    for beside in (u + share * side for side in sides for share in _SHARES):
        yield beside, _values(law, group, beside)
    for point in _turning_points(law, group, low, high) if sides else ():
        beside = np.clip(point, u + down, u + up)
        yield beside, _values(law, group, beside)


def largest_secants(
    u: Floats, gain: Floats, beside: Iterator[tuple[Floats, Floats]], tangents: Floats
) -> Floats:
    """Return the largest slope of the secants of a gain of heat at each node.

    Args:
        u: The temperatures at the nodes.
        gain: The gain there.
        beside: Other temperatures, each with its gain.
        tangents: The slopes at ``u``, which serve where no other temperature differs from it.
    """
    largest = np.full(u.shape, np.nan)
    least_distance = _ROUND_OFF * np.abs(u)
    for v, other in beside:
        distance = v - u
        distance[np.abs(distance) <= least_distance] = np.nan
        largest = np.fmax(largest, (other - gain) / distance)
    return np.where(np.isnan(largest), tangents, largest)


def _values(law: LawOnSlab, group: NodeGroup, u: Floats) -> Floats:
    try:
        return law.unchecked(group, u)
    except NoValue:
        return np.full(u.shape, np.nan)


def _turning_points(on_slab: LawOnSlab, group: NodeGroup, low: float, high: float) -> Floats:
    """Return the temperatures in an interval at which a law begins or ceases to rise or to fall.

    A function of the place is searched at one point of each rank. This is collective.
    """
    law = on_slab.law
    if not isinstance(law, Law):
        return np.zeros(0)

    def at_one_point(u: Floats) -> Floats:
        x = next(iter(group.sites.portions))[:, :1].repeat(len(u), axis=1)
        try:
            return law(u, x, group.times[0])
        except Exception:  # the temperatures may be out of its range
            return np.full(len(u), np.nan)

    with collective(on_slab.comm):
        if law.table:
            u = np.unique(np.append(law.table.temperatures.clip(low, high), [low, high]))
            points = u[_turns(law.table(u))]
        else:
            read = on_slab.range.values if on_slab.range else at_one_point
            points = _search(read, low, high)
    return _thinned(np.unique(np.concatenate(on_slab.comm.allgather(points))))


def _search(function: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """Find the turning points of a function in an interval."""
    u = np.linspace(low, high, _SAMPLES)
    values = function(u) * 1.0
    # A function may communicate, so each rank makes all calls, if only for one point of no use.
    turns = np.append(_thinned(_turns(values)), 1)
    signs = np.sign(2 * values[turns] - values[turns - 1] - values[turns + 1])[:, None]
    points, reach = u[turns], u[1] - u[0]
    for _ in range(_ZOOMS):
        around = points[:, None] + reach * np.linspace(-1, 1, 17)
        heights = np.nan_to_num(signs * function(around.ravel()).reshape(around.shape), nan=-np.inf)
        points, reach = around[np.arange(len(turns)), heights.argmax(axis=1)], reach / 8
    return points[:-1]


def _turns(values: Floats) -> Ints:
    """Return the positions at which a sequence begins or ceases to rise or to fall."""
    steps = np.nan_to_num(np.diff(values))
    directions = np.sign(steps) * (np.abs(steps) > _ROUND_OFF * np.abs(values[1:]))
    return np.flatnonzero(np.diff(directions)) + 1


def _thinned(items: Array) -> Array:
    return items[:: len(items) // _MOST_TURNING_POINTS + 1]
