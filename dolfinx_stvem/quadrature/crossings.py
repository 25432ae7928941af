"""The cells that hold a point source, and the places where it passes from one to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import REACH
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, classify, least_in_class, lengths, sum_rows
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.hashes import mixed
from dolfinx_stvem.util.parallel import reduce

#: A curve takes parameters between 0 and 1, and returns fractions of the slab and positions.
_Track = Callable[[Floats], tuple[Floats, Floats]]

#: A probe counts as inside the cells that it misses by this share of their size.
_REACH = 1e-13

#: The path is probed at places that are at most this share of their cells apart.
_STRIDE = 0.25

#: The number of parts into which a gap between two probes is cut, and the limit on the probes.
_CUTS = 8
_MOST_PROBES = 300_000


class Hits(NamedTuple):
    """The pairs of a point and a cell of this rank that holds it, and a weight for each."""

    points: Ints
    cells: Ints
    weights: Floats


def locate_points(mesh: MeshData, points: Floats, reach: float = REACH) -> Hits:
    """Find the cells of this rank that hold some points, with the weights of the locator."""
    rows, pieces, weights = mesh.locator.containing(points, False, reach)
    cells = mesh.polytopes[pieces]
    once = least_in_class(classify(rows, cells)[1], -weights)
    return Hits(rows[once], cells[once], weights[once])


def outside_mesh_error(point: Floats, t: float) -> ValueError:
    """Return the error for a source that is in no cell."""
    return ValueError(
        f"PointSource position is {coordinates(point)} at t = {t:g}, which lies outside the mesh. "
        "Keep it inside at all times, also while its power is 0, and check its unit of length."
    )


def crossings(
    mesh: MeshData, span: Span, curve: _Track, first: Floats, resolution: float
) -> Floats:
    """Find the parameters at which a curve passes into other cells. This is collective.

    Args:
        mesh: The mesh.
        span: The slab.
        curve: The curve, which is the same on all ranks.
        first: Parameters between which the curve is about straight.
        resolution: The accuracy of the result.

    Raises:
        ValueError: If the curve leaves the mesh.
    """
    probes = _probe(mesh, curve, first)
    while True:
        probes = probes[np.argsort(probes[:, 0])]
        s, keys, sizes = probes[:, :3].T
        gaps = np.diff(s)
        crossed = np.diff(keys) != 0
        far = lengths(np.diff(probes[:, 3:], axis=0)) > _STRIDE * np.minimum(sizes[:-1], sizes[1:])
        cut = np.flatnonzero((crossed | far) & (gaps > resolution))
        if len(cut) == 0 or len(s) + _CUTS * len(cut) > _MOST_PROBES + len(first):
            break
        between = s[cut, None] + gaps[cut, None] * np.arange(1, _CUTS) / _CUTS
        probes = np.vstack([probes, _probe(mesh, curve, between.ravel())])
    if (is_outside := np.isinf(sizes)).any():
        index = np.argmax(is_outside)
        fractions, (x,) = curve(s[[index]])
        raise outside_mesh_error(x, span.times(fractions)[0] if index else span.t0)
    return (s[:-1] + gaps / 2)[crossed]


def _probe(mesh: MeshData, curve: _Track, parameters: Floats) -> Floats:
    """Locate some points of a curve.

    Returns:
        For each point a row with its parameter, a number that stands for the cells which hold it,
        their mean diameter, and the position. The diameter is infinite outside the mesh.
    """
    _, x = curve(parameters)
    points, cells, weights = locate_points(mesh, x, reach=_REACH)
    keys = mixed(mesh.positions[cells]) >> 20
    contributions = np.column_stack(
        [keys * (weights == 1), keys, np.ones(len(keys)), 1 / mesh.diameters[cells]]
    )
    holding, nearby, counts, inverses = reduce(mesh.comm, sum_rows(points, contributions, len(x))).T
    sizes = np.divide(counts, inverses, out=np.full(len(x), np.inf), where=counts > 0)
    return np.column_stack([parameters, np.where(holding, holding, nearby), sizes, x])
