"""The axes of a picture in 3D: rulers along three outer edges of the box around the body.

They are fixed to the body, so they follow it when a user turns the picture.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.plot.text import add_text, font_size, tick_format
from dolfinx_stvem.util.arrays import Floats, unit_vectors
from dolfinx_stvem.util.optional import require

#: The size of the rulers' font, relative to that of other text.
_SMALL = 0.75

#: The length of a tick, the width of a digit, and the least distance of ticks, in font sizes.
_TICK, _DIGIT, _SPACING = 0.4, 0.65, 6

#: The rulers lie on the side of the body that is most in this direction: below, and to the left.
_SIDE = np.array([-0.3, -1])


class _Label(NamedTuple):
    """A text, the point that it belongs to, and the pixels from there to its centre."""

    text: str
    point: Floats
    offset: Floats
    half_size: Floats


class Rulers:
    """The rulers of a body.

    Args:
        points: The points of the body.
        frame: The unit vectors to the right, upwards and towards the eye.
        density: About how many pixels a unit of length will have, which decides on the ticks.
        zoom: The size of the picture, relative to the usual one.
    """

    def __init__(self, points: Floats, frame: Floats, density: float, zoom: float) -> None:
        self._screen = frame[:2]
        self._zoom = _SMALL * zoom
        self._size = font_size(self._zoom)
        self._edges: list[Floats] = []
        self._ticks: list[_Label] = []
        self._names: list[_Label] = []
        #: The direction on the screen in which each tick points.
        self._outwards: list[Floats] = []
        box = np.array([points.min(axis=0), points.max(axis=0)])
        for axis in range(3):
            if np.linalg.norm(self._screen[:, axis]) > 0.05:  # otherwise it points at the eye
                self._add_ruler(box, axis, density)

    def anchors(self) -> tuple[Floats, Floats]:
        """Return points, and pixels from each, which together outline all that is drawn."""
        pairs = [(end, np.zeros(2)) for edge in self._edges for end in edge]
        for label, sign in product(self._ticks + self._names, (-1, 1)):
            pairs.append((label.point, label.offset + sign * label.half_size))
        points, pixels = map(np.array, zip(*pairs, strict=True))
        return points, pixels

    def draw(self, plotter: Any, density: float) -> None:
        """Draw them, with some pixels to a unit of length. Labels that collide are left out."""
        to_space = self._screen / density
        ticks = [
            [tick.point, tick.point + _TICK * self._size * outwards @ to_space]
            for tick, outwards in zip(self._ticks, self._outwards, strict=True)
        ]
        _add_overlay(plotter, np.array(self._edges + ticks), max(2 * self._zoom, 1))
        taken: list[tuple[Floats, Floats]] = []
        for text, point, offset, half_size in self._names + self._ticks:
            centre = density * self._screen @ point + offset
            if not any((abs(centre - other) < half_size + half).all() for other, half in taken):
                taken.append((centre, half_size))
                position = add_text(plotter, text, (0, 0), self._zoom).GetActualPositionCoordinate()
                position.SetCoordinateSystemToWorld()
                position.SetValue(*(point + offset @ to_space))

    def _add_ruler(self, box: Floats, axis: int, density: float) -> None:
        along = self._screen[:, axis]
        outwards = unit_vectors(np.array([along[1], -along[0]]))
        outwards *= 1 if outwards @ _SIDE > 0 else -1
        edge = np.tile(np.where(outwards @ self._screen > 0, box[1], box[0]), (2, 1))
        edge[:, axis] = low, high = box[:, axis]
        length = density * np.linalg.norm(along) * (high - low)
        count = int(np.clip(length / (_SPACING * self._size), 1, 5))
        locator = require("matplotlib.ticker", "plot").MaxNLocator(count + 1, steps=[1, 2, 5, 10])
        slack = 1e-3 * (high - low)
        values = locator.tick_values(low - slack, high + slack)
        form = tick_format(values)
        reach = 0.0
        for value in values[(low - slack <= values) & (values <= high + slack)]:
            point = np.where(np.arange(3) == axis, value, edge[0])
            tick = self._label(form % value if value else "0", point, outwards, _TICK * self._size)
            reach = max(reach, float(tick.offset @ outwards + tick.half_size @ abs(outwards)))
            self._ticks.append(tick)
            self._outwards.append(outwards)
        self._names.append(self._label("xyz"[axis], edge.mean(axis=0), outwards, reach))
        self._edges.append(edge)

    def _label(self, text: str, point: Floats, outwards: Floats, gap: float) -> _Label:
        """Place a text beside a point, so that it keeps a gap to the ruler."""
        half_size = self._size * np.array([_DIGIT * len(text) + 0.3, 1.1]) / 2
        return _Label(text, point, (gap + 1 + half_size @ abs(outwards)) * outwards, half_size)


def _add_overlay(plotter: Any, segments: Floats, width: float) -> None:
    """Draw segments in space on top of all else."""
    core = require("vtkmodules.vtkRenderingCore", "plot")
    in_space = core.vtkCoordinate()
    in_space.SetCoordinateSystemToWorld()
    mapper = core.vtkPolyDataMapper2D()
    mapper.SetInputData(
        require("pyvista", "plot").line_segments_from_points(segments.reshape(-1, 3))
    )
    mapper.SetTransformCoordinate(in_space)
    mapper.SetTransformCoordinateUseDouble(True)
    actor = core.vtkActor2D()
    actor.SetMapper(mapper)
    actor.GetProperty().SetColor(0.3, 0.3, 0.3)
    actor.GetProperty().SetLineWidth(width)
    plotter.renderer.AddViewProp(actor)
