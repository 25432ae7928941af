"""Fingerprints of data, which show whether the user has changed the data between slabs."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Reader
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, absolute_sum, in_3d, pseudo_random
from dolfinx_stvem.util.parallel import collective, on_any_rank, reduce

#: A callable is evaluated on a rule in each piece if that takes at most this many points. Otherwise
#: it is evaluated at the centre of each piece or, if the pieces too exceed this number, at the
#: centre of one piece in each region. That is all that the profile of a table gets.
_POINTS = 5000


class Fingerprint(NamedTuple):
    """A digest of some data at a time, with rows of a checksum and its round-off on this rank."""

    detector: "ChangeDetector"
    t: float
    digest: Floats

    def is_stale(self) -> bool:
        """Tell whether the data have changed since the fingerprint was taken. This is collective.

        Data that give other values on every call count as unchanged.
        """
        if len(self.digest) == 0:
            return False
        comm = self.detector.comm
        now = self.detector.read(self.t).digest
        changed = _differ(now, self.digest)
        if not on_any_rank(comm, changed):
            return False
        return on_any_rank(comm, changed & ~_differ(now, self.detector.read(self.t).digest))


class ChangeDetector:
    """Takes fingerprints of data on cells or on boundary facets. All methods are collective.

    All values of a Function or Constant enter the fingerprint. A callable enters only by its values
    at some points. Of a datum with a table in time, only the profile can change.
    """

    def __init__(self, mesh: MeshData, parts: Sequence[Part], on_facets: bool) -> None:
        self.comm = mesh.comm
        self._data = [datum.profile or datum for _, data in parts for datum in data]
        #: For each callable, a reader of its values at some points, and a random weight for each
        #: point.
        self._callables: list[tuple[Reader, Floats]] = []
        for ids, data in parts:
            for given in data:
                if (datum := given.profile or given).is_callable:
                    regions = mesh.facets.regions if on_facets else mesh.cells
                    points = _check_points(mesh, regions, ids, 0 if given.profile else _POINTS)
                    sites = Sites(mesh, points, on_facets)
                    weights = 1 + pseudo_random(sites.x, float(mesh.diameter_range[0]))
                    self._callables.append((datum.bind(sites, strict=False), weights))
        self._can_change = bool(self._callables or any(datum.inputs() for datum in self._data))

    def fingerprints(self, t: float) -> list[Fingerprint]:
        """Return the fingerprint at the time ``t``, or none if nothing can change the data."""
        return [self.read(t)] if self._can_change else []

    def read(self, t: float = 0.0) -> Fingerprint:
        """Return the fingerprint of the data at the time ``t``."""
        arrays = [array for datum in self._data for array in datum.inputs()]
        rows: list[tuple[float, float]] = [(zlib.crc32(array.tobytes()), 0) for array in arrays]
        for read, weights in self._callables:
            with collective(self.comm):
                values = read([t])[0]
            values[~np.isfinite(values)] = 0
            values *= weights
            values *= np.sqrt(np.arange(2.0, len(values) + 2))[:, None]
            rows.append((values.sum(), 1e-12 * absolute_sum(values.ravel())))
        return Fingerprint(self, t, np.array(rows).reshape(-1, 2))


def _differ(first: Floats, second: Floats) -> Bools:
    return np.abs(first[:, 0] - second[:, 0]) > first[:, 1]


class _CheckPoints(NamedTuple):
    """The points at which a callable is evaluated for its fingerprint."""

    x: Floats
    point_pieces: Ints
    normals: Floats


def _check_points(mesh: MeshData, regions: Regions, ids: Ints, most: int) -> _CheckPoints:
    members = regions.members.take(ids)
    count = reduce(mesh.comm, len(members.values))
    kind = regions.pieces.map
    points = reference_rule(kind.cell, 5)[0]
    if count * len(points) > most:
        points = kind.corners.mean(axis=0, keepdims=True)
    pieces = members.values if count <= most else regions.members.offsets[ids]
    x = in_3d(kind.push_forward(regions.pieces.nodes_of(pieces), points).reshape(-1, mesh.dim)).T
    x.flags.writeable = False
    return _CheckPoints(x, pieces.repeat(len(points)), np.zeros((0, mesh.dim)))
