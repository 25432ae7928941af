"""The detection of coefficients that jump inside a polytope, where no polynomial fits the kink."""

import numpy as np

from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.checks import AccuracyWarnings, coordinates
from dolfinx_stvem.util.parallel import (
    among_the_largest,
    collective,
    first_row,
    on_any_rank,
    reduce,
)

#: A jump is a gap between the sorted values of a cell that exceeds this factor, and this share of
#: their range.
_FACTOR = 1.5
_SHARE = 0.25

#: Many small steps count as a jump if the arithmetic mean exceeds the harmonic one by this factor.
_MEANS_APART = 1.2

#: The approximate number of points of the search, and how often it may halve the pieces.
_POINTS = 40_000
_HALVINGS = 4


def find_jumps(
    datum: Datum, mesh: MeshData, ids: Ints, low: Floats, high: Floats
) -> AccuracyWarnings:
    """Return an accuracy warning if a coefficient jumps within a cell. This is collective.

    Args:
        datum: The coefficient.
        mesh: The mesh.
        ids: The cells of the coefficient.
        low: The least value of each component on the plain rule of each cell, shape ``(n, k)``.
        high: The largest value of each component, with the shape of ``low``.
    """
    diagonal = slice(None, None, mesh.dim + 1)
    low = low[:, diagonal]
    high = high[:, diagonal]
    contrasts = (high / low).max(axis=1)
    fragments = _search(datum, mesh, ids, contrasts)
    if fragments is None:
        return {}
    read = datum.bind(Sites(mesh, fragments, on_facets=False), strict=False)
    with collective(mesh.comm):
        dense = read([0.0])[0, diagonal]

    # The extremes stand for the plain rule, which may have met a layer that the search has not.
    searched = np.isin(ids, fragments.owners)
    cells = np.concatenate([fragments.owners.repeat(fragments.points_each), *[ids[searched]] * 2])
    rows = np.hstack([dense, low[searched].T, high[searched].T])
    factors = np.max([_gaps(cells, row, mesh.num_cells) for row in rows], axis=0)
    steps = _has_steps(fragments, dense[0], mesh.num_cells)
    factors[ids] = np.where(steps[ids], contrasts, factors[ids])

    count = int(reduce(mesh.comm, (factors > _FACTOR).sum()))
    if count == 0:
        return {}
    largest = max(mesh.comm.allgather(factors.max(initial=0)))
    place = coordinates(first_row(mesh.comm, mesh.cells.centroids[factors == largest]))
    return {
        f"{datum.name} jumps": (
            f"{datum.name} jumps inside a cell, by a factor {largest:.3g} in the one at {place}"
            f"{f', and in {count - 1} more' if count > 1 else ''}. The temperature cannot follow "
            "that, and the result can be wrong by factors. Let the mesh follow the materials, and "
            "tag them before merging cells: pass cell_tags to agglomerate or from_dolfinx."
        )
    }


def _search(datum: Datum, mesh: MeshData, ids: Ints, contrasts: Floats) -> Fragments | None:
    """Return dense fragments on all cells if they are few, and else on those of most contrast."""
    comm = mesh.comm
    regions = mesh.cells
    max_fragments = _POINTS // Fragments.whole(regions, 0, ids[:0]).points_each
    cells, pieces = reduce(comm, [len(ids), regions.members.counts[ids].sum()])
    may_hide = not datum.is_resolved_by(mesh) and datum.degree_in_space(mesh) == np.inf
    if pieces * 2**mesh.dim > max_fragments or not on_any_rank(comm, may_hide):
        max_cells = max(int(max_fragments * cells / max(pieces, 1)) // 2**mesh.dim, 1)
        ids = ids[
            among_the_largest(comm, contrasts * (contrasts > _FACTOR), max_cells, at_least=True)
        ]
    # A callable may put a round interface slightly off the straight facets that stand for it.
    fragments = Fragments.whole(regions, 0, regions.members.take(ids).values).shrunk(0.1)
    count = int(reduce(comm, len(fragments)))
    for halvings in range(1, _HALVINGS + 1):
        if count * 2 ** (halvings * mesh.dim) <= (
            16 * max_fragments if halvings == 1 else max_fragments
        ):
            fragments = fragments.halved()
    return fragments if count else None


def _gaps(cells: Ints, values: Floats, count: int) -> Floats:
    """Return the factor of the largest jump among the values of each cell, or 1."""
    valid = values > 0
    order = np.lexsort((values[valid], cells[valid]))
    cells = cells[valid][order]
    values = values[valid][order]
    span = (
        values[np.searchsorted(cells, cells, "right") - 1] - values[np.searchsorted(cells, cells)]
    )
    jumps = np.flatnonzero((np.diff(cells) == 0) & (np.diff(values) > _SHARE * span[1:]))
    factors = np.ones(count)
    np.maximum.at(factors, cells[jumps], values[jumps + 1] / values[jumps])
    return factors


def _has_steps(fragments: Fragments, values: Floats, count: int) -> Bools:
    """Tell for each cell whether the values are constant on each fragment, and differ much."""
    rows = values.reshape(len(fragments), fragments.points_each)
    valid = (rows > 0).all(axis=1)
    rows = rows[valid]
    number, varying, total, inverses = (
        np.bincount(fragments.owners[valid], weights, count)
        for weights in (None, np.ptp(rows, axis=1), rows[:, 0], 1 / rows[:, 0])
    )
    return (varying == 0) & (total * inverses > _MEANS_APART * number**2)
