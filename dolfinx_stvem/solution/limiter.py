"""The limiter, which brings a field into a range without changing its total heat."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_stvem.solution.extremes import largest
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import as_interval
from dolfinx_stvem.util.parallel import extremes, reduce

Bounds = Sequence[float | None] | None


def limit(snapshot: Snapshot, bounds: Bounds) -> Snapshot:
    """Bring the cell means into the bounds, and flatten the polynomials that stick out."""
    if bounds is None:
        return snapshot
    low, high = as_interval("bounds", bounds)
    medium = snapshot.medium
    means = medium.heat_density(snapshot.field)[:, 0] / medium.capacity.sizes
    slack = 1e-12 * float(extremes(snapshot.space.mesh.comm, np.abs(means))[1])
    targets = _limited_means(snapshot, means, low, high, slack)

    field = snapshot.field.copy()
    field[:, 0] -= means
    scales = np.ones(len(field))
    for sign, room in ((1, high - targets), (-1, targets - low)):
        reach = largest(snapshot.space, sign * field, room + slack, exact=True)
        beyond = reach > room + slack
        scales[beyond] = np.minimum(scales[beyond], room[beyond].clip(0) / reach[beyond])
    field *= scales[:, None]
    field[:, 0] += targets
    untouched = ((scales == 1) & (targets == means))[:, None]
    field, star = (np.where(untouched, old, field) for old in (snapshot.field, snapshot.star))
    enthalpy = snapshot.density if medium.materials else None
    return replace(
        snapshot, field=field, star=star, enthalpy=enthalpy, bounds=(low, high), facets=None
    )


def _limited_means(
    snapshot: Snapshot, means: Floats, low: float, high: float, slack: float
) -> Floats:
    """Clip the cell means, and share their surplus heat out in proportion to the room left."""
    comm = snapshot.space.mesh.comm
    weights = snapshot.medium.cell_capacities
    targets = np.where((means < low - slack) | (means > high + slack), means.clip(low, high), means)
    surplus, total = reduce(comm, [weights @ (means - targets), weights.sum()])
    if surplus == 0:
        return targets
    edge, other = (high, low) if surplus > 0 else (low, high)
    room = np.abs(targets - (edge if np.isfinite(edge) else other))
    available = float(reduce(comm, weights @ room))
    if abs(surplus) > available + slack * total:
        raise ValueError(
            f"The mean temperature lies outside bounds = ({low}, {high}), so no field within "
            "them holds the same heat. Widen the bounds."
        )
    return targets + surplus * room / (available or 1)
