"""Where to cut a body in 3D, and from where to look at it. The z axis points up."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot import shapes
from dolfinx_stvem.plot.colours import is_constant
from dolfinx_stvem.plot.shapes import Plane
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.util.arrays import Floats, classify, least_in_class, lengths, unit_vectors
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import check_same, collective, extremes, reduce

#: ``"auto"``, None, the name of an axis, or a point and a normal.
Cut: TypeAlias = str | Sequence[npt.ArrayLike] | None

_AXES = ("x", "y", "z")
_UP = np.array([0.0, 0.0, 1.0])

#: The directions towards the eye, in the order of preference: from above, and then from below.
_ABOVE = np.array([[0.7, -1, 0.7], [-0.7, -1, 0.7], [0.7, 1, 0.7], [-0.7, 1, 0.7]])
_BELOW = _ABOVE * [1, 1, -1]

#: A view is good if it shows this share of the range, and as good as another with this share.
_ENOUGH = 0.85

#: The pixels across the coarse image by which a view is judged.
_PIXELS = 60

#: About this many points of the body are searched for its hot and cold spots.
_SAMPLES = 50_000


class View(NamedTuple):
    """A cut if there is one, and the direction towards the eye."""

    cut: Plane | None = None
    eye: Floats = _ABOVE[0]

    @property
    def frame(self) -> Floats:
        """The unit vectors to the right, upwards and towards the eye."""
        sideways = self.cut is not None and abs(self.cut.normal[2]) > 0.9
        right = np.cross([0, 1, 0] if sideways else _UP, self.eye)
        return unit_vectors(np.array([right, np.cross(self.eye, right), self.eye]))


def view_of_mesh(mesh: MeshData, cut: Cut) -> View:
    """Return the view for a cut. The name of an axis halves the body. This is collective."""
    plane = _checked(mesh, cut, _AXES)
    if plane is None:
        return View()
    box = mesh.bounding_box()
    return _facing(mesh, _across(plane, box.mean(axis=0), box) if isinstance(plane, str) else plane)


def view_of_field(snapshot: Snapshot, cut: Cut) -> View:
    """Return a view that shows the hot and the cold parts. This is collective."""
    mesh = snapshot.space.mesh
    plane = _checked(mesh, cut, ("auto", *_AXES))
    if mesh.dim < 3:
        return View()
    if isinstance(plane, Plane):
        return _facing(mesh, plane)
    points, values = _samples(snapshot)
    low, high = extremes(mesh.comm, values)
    if is_constant(low, high):
        return view_of_mesh(mesh, None if cut == "auto" else cut)
    scaled = _ScaledTemperature(snapshot, low, high)

    eyes = _ABOVE if plane else np.vstack([_ABOVE, _BELOW])
    coldest, hottest, mean_seen = scaled.seen_from(eyes).T
    shown = hottest - coldest
    if plane is None or (plane == "auto" and shown.max() >= _ENOUGH):
        good = shown >= min(_ENOUGH, shown.max())
        return View(None, eyes[_first_good(mean_seen * good)])

    hot_is_seen = hottest.max() > (1 + _ENOUGH) / 2
    cold_is_seen = coldest.min() < (1 - _ENOUGH) / 2
    shares = (values - low) / (high - low)
    hidden = shares < 0.05 if hot_is_seen and not cold_is_seen else shares > 0.95
    return _cut_open(scaled, _middle(mesh, points[hidden]), "yxz" if plane == "auto" else plane)


def _cut_open(scaled: _ScaledTemperature, focus: Floats, axes: str) -> View:
    """Cut through a point, across the one of ``axes`` whose section holds most of the range."""
    mesh = scaled.snapshot.space.mesh
    box = mesh.bounding_box()
    cuts = [_across(axis, focus, box) for axis in axes]
    return _facing(mesh, cuts[_first_good(np.array([scaled.range_in(cut) for cut in cuts]))])


class _ScaledTemperature(NamedTuple):
    """A temperature, on a scale from 0 at its lowest to 1 at its highest."""

    snapshot: Snapshot
    low: Floats
    high: Floats

    def on_surface(self, cut: Plane | None) -> tuple[Floats, Floats]:
        """Return points that cover the surface, and the values there."""
        mesh = self.snapshot.space.mesh
        coarse = shapes.shown_tiles(shapes.surface(mesh, cut))
        tiles = shapes.fine_subtiles(mesh, coarse).of(coarse)
        centres = tiles.simplices.mean(axis=1)
        values = self.snapshot.temperatures(tiles.cells, centres[:, None])[:, 0]
        return centres, (values - self.low) / (self.high - self.low)

    def range_in(self, cut: Plane) -> float:
        """Return the share of the range that a section holds."""
        mesh = self.snapshot.space.mesh
        points, values = self.on_surface(cut)
        low, high = extremes(mesh.comm, values[np.abs(cut.heights(points)) < 1e-7 * mesh.size])
        return max(float(high - low), 0.0)

    def seen_from(self, eyes: Floats) -> Floats:
        """Return the least, the largest and the mean value that each eye sees."""
        comm = self.snapshot.space.mesh.comm
        points, values = (shapes.gather(comm, rows) for rows in self.on_surface(None))
        if comm.rank > 0:
            return comm.bcast(None)
        rows = []
        for eye in eyes:
            right, up, depth = View(None, eye).frame @ points.T
            pixel = max(np.ptp(right), np.ptp(up)) / _PIXELS
            _, pixels = classify((right - right.min()) // pixel, (up - up.min()) // pixel)
            seen = values[least_in_class(pixels, -depth)]
            rows.append([seen.min(), seen.max(), seen.mean()])
        return comm.bcast(np.array(rows))


def _first_good(scores: Floats) -> int:
    """Return the first choice that is about as good as the best."""
    return int(np.argmax(scores >= _ENOUGH * scores.max()))


def _samples(snapshot: Snapshot) -> tuple[Floats, Floats]:
    """Return points all over this rank's cells, and the temperatures there."""
    mesh = snapshot.space.mesh
    pieces = mesh.cells.pieces
    divisions = int(np.clip(np.cbrt(_SAMPLES / mesh.num_pieces_global), 1, 8))
    points = pieces.map.push_forward(pieces.nodes, Map(pieces.map.cell, divisions).nodes)
    return points.reshape(-1, 3), snapshot.temperatures(mesh.cells.members.rows, points).ravel()


def _middle(mesh: MeshData, points: Floats) -> Floats:
    """Return the point nearest to the mean of all ranks' points, which may lie between spots."""
    *total, count = reduce(mesh.comm, [*points.sum(axis=0), len(points)])
    mean = np.array(total) / count

    def nearest(some: Floats) -> Floats:
        distances = np.round(lengths(some - mean) / mesh.size, 9)
        return some[np.lexsort((*some.T, distances))[:1]]

    return nearest(np.concatenate(mesh.comm.allgather(nearest(points))))[0]


def _across(axis: str, point: Floats, box: Floats) -> Plane:
    """Return the cut across an axis near a point, which takes the smaller part away."""
    i = _AXES.index(axis)
    share = np.clip((point[i] - box[0, i]) / (box[1, i] - box[0, i]), 0.02, 0.98)
    usual_side = np.sign(_ABOVE[0, i])
    side = usual_side if abs(share - 0.5) < 0.15 else np.sign(share - 0.5)
    return Plane(box[0] + share * (box[1] - box[0]), side * np.eye(3)[i])


def _facing(mesh: MeshData, cut: Plane) -> View:
    """Look at a section, a little from the right and from above."""
    # The plane moves off any facets that lie in it.
    cut = Plane(cut.point - 1e-5 * mesh.size * cut.normal, cut.normal)
    right, up, _ = View(cut, cut.normal).frame
    return View(cut, cut.normal + 0.5 * right + 0.45 * up)


def _checked(mesh: MeshData, cut: Any, names: tuple[str, ...]) -> Plane | str | None:
    """Check a user's cut, and turn a point and a normal into a plane."""
    named = cut is None or (isinstance(cut, str) and cut in names)
    with collective(mesh.comm):
        plane = cut if named else _plane(cut, names)
    check_same(mesh.comm, "cut", repr(plane))
    if mesh.dim < 3 and plane not in (None, "auto"):
        raise ValueError(f"cut is for bodies in 3D, and this mesh is {mesh.dim}D. Leave it out.")
    if isinstance(plane, Plane):
        low, high = extremes(mesh.comm, plane.heights(mesh.cells.pieces.nodes).ravel())
        if not low + 1e-4 * mesh.size < 0 <= high:
            corners = " to ".join(map(coordinates, mesh.bounding_box()))
            raise ValueError(
                f"The cut misses the body, which reaches from {corners}. Move its point."
            )
    return plane


def _plane(cut: Any, names: tuple[str, ...]) -> Plane:
    """Read a point and a normal, or list what else a cut may be."""
    with suppress(TypeError, ValueError):
        point, normal = rows = np.array(cut, dtype=float)
        if rows.shape == (2, 3) and np.isfinite(rows).all() and normal.any():
            return Plane(point, normal / np.linalg.norm(normal))
    raise ValueError(
        f"cut must be None, {', '.join(map(repr, names))}, or a point and a normal with three "
        f"coordinates each, not {cut!r}."
    )
