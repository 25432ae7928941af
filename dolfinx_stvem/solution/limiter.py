"""Bring a field into a range without changing its total heat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_stvem.element.polynomials import exponents
from dolfinx_stvem.geometry.simplices import SIMPLICES, split
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, Ints, chunks
from dolfinx_stvem.util.parallel import reduce

Bounds = Sequence[float | None] | None

#: How often the search for an extreme value halves its simplex.
_ZOOMS = 12


def limit(snapshot: Snapshot, bounds: Bounds) -> Snapshot:
    """Clip the cell means, hand the surplus to cells with room, and flatten what sticks out."""
    if bounds is None:
        return snapshot
    low, high = _interval(bounds)
    mesh = snapshot.space.mesh
    medium = snapshot.medium
    weights = medium.capacity.sizes * mesh._cells.measures
    means = medium.heat_density(snapshot.field)[:, 0] / medium.capacity.sizes
    slack = 1e-12 * reduce(mesh.comm, np.abs(means).max(initial=0), MPI.MAX)

    targets = np.where((means < low - slack) | (means > high + slack), means.clip(low, high), means)
    surplus, total = reduce(mesh.comm, [weights @ (means - targets), weights.sum()])
    if surplus != 0:
        edge, other = (high, low) if surplus > 0 else (low, high)
        room = np.abs(targets - (edge if np.isfinite(edge) else other))
        available = float(reduce(mesh.comm, weights @ room))
        if abs(surplus) > available + slack * total:
            raise ValueError(
                f"The mean temperature lies outside bounds = ({low}, {high}), so no field within "
                "them holds the same heat. Widen the bounds."
            )
        targets = targets + surplus * room / (available or 1)

    field = snapshot.field.copy()
    field[:, 0] -= means
    scales = np.ones(len(field))
    for sign, room in ((1, high - targets), (-1, targets - low)):
        reach = _largest(snapshot, sign * field, room + slack)
        beyond = reach > room + slack
        scales[beyond] = np.minimum(scales[beyond], room[beyond].clip(0) / reach[beyond])
    field *= scales[:, None]
    field[:, 0] += targets
    untouched = ((scales == 1) & (targets == means))[:, None]
    field, star = (np.where(untouched, old, field) for old in (snapshot.field, snapshot.star))
    return replace(snapshot, field=field, star=star, bounds=(low, high))


def _interval(bounds: Sequence[float | None]) -> tuple[float, float]:
    try:
        low, high = bounds
        interval = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (low, high), not {bounds!r}.") from None
    if not interval[0] <= interval[1]:
        raise ValueError(f"bounds must be a pair with low <= high, not {bounds!r}.")
    return interval


def _largest(snapshot: Snapshot, polynomials: Floats, threshold: Floats) -> Floats:
    """The maximum of each cell's polynomial, or a bound on it that is below the threshold."""
    mesh = snapshot.space.mesh
    basis = snapshot.space._basis
    series = basis.to_legendre(polynomials[:, None], np.arange(len(polynomials)))[:, 0]
    peaks = np.sqrt(2 * exponents(mesh.dim, basis.degree) + 1).prod(axis=1)
    largest = series[:, 0] + np.abs(series[:, 1:]) @ peaks[1:]
    suspects = np.flatnonzero(largest > threshold)
    pieces = mesh._cells.pieces.take(suspects)
    simplices = split(mesh._cells.corners[pieces.values])
    cells = np.repeat(suspects[pieces.rows], simplices.shape[1])
    largest[suspects] = -np.inf
    found = _search(snapshot, polynomials, cells, simplices.reshape(-1, mesh.dim + 1, mesh.dim))
    np.maximum.at(largest, cells, found)
    return largest


def _search(snapshot: Snapshot, polynomials: Floats, cells: Ints, simplices: Floats) -> Floats:
    """The maximum on each simplex, from lattices that close in on their best point."""
    dim = simplices.shape[2]
    degree = snapshot.space._basis.degree
    shape = basix.CellType[SIMPLICES[dim]]
    lattice = basix.create_lattice(shape, 2 * degree - 1, basix.LatticeType.equispaced, True)
    barycentric = np.column_stack([1 - lattice.sum(axis=1), lattice])
    best = np.empty(len(cells))
    for part in chunks(len(cells), barycentric.size):
        points = barycentric @ simplices[part]
        for _ in range(_ZOOMS if degree > 1 else 1):
            values = snapshot.within(polynomials[:, None], cells[part], points)[:, 0]
            winners = points[np.arange(len(points)), values.argmax(axis=1), None]
            points = np.concatenate([(points[:, : len(lattice)] + winners) / 2, winners], axis=1)
        best[part] = values.max(axis=1)
    return best
