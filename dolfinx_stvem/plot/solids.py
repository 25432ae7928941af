"""The drawing of a body in 3D, with PyVista."""

import ctypes
from contextlib import suppress
from typing import Any

import numpy as np

from dolfinx_stvem.plot.colours import COLOUR_MAP, Scale
from dolfinx_stvem.plot.rulers import Rulers
from dolfinx_stvem.plot.scene import Scene
from dolfinx_stvem.plot.text import add_text, set_font, tick_format
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.optional import require

#: The width of a new picture, in pixels. Text and lines are sized for it.
_WIDTH = 1400

#: The shares of the width that the colour bar takes, and of the height that the title takes.
_BAR = 0.18
_TITLE = 0.08

#: The share of the rest that the body and its axes fill.
_FILLED = 0.96

#: The number of colours in the bar.
_STRIPES = 256


def new_plotter(scene: Scene, off_screen: bool) -> Any:
    """Make a canvas of a shape that suits a scene."""
    width, height, _ = np.ptp(_in_view(scene), axis=0)
    size = (_WIDTH, 2 * round(_WIDTH * np.clip(0.9 * height / width, 0.5, 0.8) / 2))
    pyvista = require("pyvista", "plot")
    with pyvista.vtk_verbosity("error"):  # without a screen, VTK warns and then does without
        plotter = pyvista.Plotter(window_size=size, off_screen=off_screen or None, lighting="none")
    # OSMesa is the last resort of VTK, which crashes if that is missing too.
    if plotter.render_window.GetClassName() == "vtkOSOpenGLRenderWindow" and not _has_osmesa():
        raise RuntimeError(
            "A picture in 3D needs OpenGL, and VTK has found no screen, EGL or OSMesa. Get Mesa "
            "with `apt install libegl1 libgl1-mesa-dri` or `conda install -c conda-forge mesalib`."
        )
    plotter.add_light(pyvista.Light(light_type="headlight"))
    return plotter


def _has_osmesa() -> bool:
    for name in ("libOSMesa.so.8", "libOSMesa.so.6", "libOSMesa.so"):
        with suppress(OSError):
            return bool(ctypes.CDLL(name))
    return False


def draw(scene: Scene, scale: Scale | None, title: str, plotter: Any) -> Any:
    """Draw a surface with its lines and its axes, and a colour bar to the right of it."""
    pyvista = require("pyvista", "plot")
    zoom = plotter.renderer.GetSize()[0] / _WIDTH
    points = scene.simplices.reshape(-1, 3)
    surface = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    shading = {"ambient": 0.68, "diffuse": 0.38}  # what faces the eye has the bar's colours
    # Lines in the surface itself would be hidden in places. The borders lie on top.
    lift = 1e-3 * np.ptp(points, axis=0).max() * scene.view.frame[2]
    if scene.values is None or scale is None:
        plotter.add_mesh(surface, color="lightsteelblue", **shading)
        _add_lines(plotter, scene.outlines + lift, "black", 1.0, 1.2 * zoom)
    else:
        colours = {"cmap": COLOUR_MAP, "clim": (scale.low, scale.high), "show_scalar_bar": False}
        actor = plotter.add_mesh(surface, scalars=scene.values.ravel(), **colours, **shading)
        _add_bar(plotter, actor.mapper, scale, zoom)
        _add_lines(plotter, scene.outlines + lift, "grey", 0.6, 1.2 * zoom)
        _add_lines(plotter, scene.isotherms(scale) + lift, "white", 1.0, 2 * zoom)
    _add_lines(plotter, scene.borders + 3 * lift, "black", 1.0, 1.8 * zoom)
    free = np.array([1 - _BAR * (scale is not None), 1 - _TITLE * bool(title)])
    if title:
        add_text(plotter, title, (free[0] / 2, 1 - _TITLE / 1.5), zoom)
    pixels = free * plotter.renderer.GetSize()
    frame = scene.view.frame
    rulers = Rulers(points, frame, (pixels / np.ptp(_in_view(scene), axis=0)[:2]).min(), zoom)
    rulers.draw(plotter, _set_camera(plotter, scene, rulers, pixels))
    return plotter


def _in_view(scene: Scene) -> Floats:
    """Return the corners as seen by the eye: to the right, upwards, and towards it."""
    return scene.simplices.reshape(-1, 3) @ scene.view.frame.T


def _set_camera(plotter: Any, scene: Scene, rulers: Rulers, free: Floats) -> float:
    """Fit the body and its rulers into some ``free`` pixels at the lower left of the picture.

    Returns:
        The pixels that a unit of length has.
    """
    frame = scene.view.frame
    seen = _in_view(scene)
    box = np.array([seen.min(axis=0), seen.max(axis=0)])
    anchors, offsets = rulers.anchors()
    places = np.vstack([box[:, :2], anchors @ frame[:2].T])
    offsets = np.vstack([np.zeros((2, 2)), offsets])
    # No two places, with their offsets, may be farther apart than there is room for.
    room = np.maximum(_FILLED * free - (offsets[:, None] - offsets), 1)
    density = 1 / ((places[:, None] - places) / room).max()
    drawn = places + offsets / density
    pixels = np.array(plotter.renderer.GetSize())
    middle = (drawn.min(axis=0) + drawn.max(axis=0) + (pixels - free) / density) / 2
    centre = np.append(middle, box[:, 2].mean()) @ frame
    plotter.camera_position = [centre + 3 * np.ptp(box, axis=0).max() * frame[2], centre, frame[1]]
    plotter.camera.enable_parallel_projection()
    plotter.camera.parallel_scale = pixels[1] / density / 2
    plotter.reset_camera_clipping_range()
    return density


def _add_lines(plotter: Any, segments: Floats, colour: str, opacity: float, width: float) -> None:
    if len(segments):
        lines = require("pyvista", "plot").line_segments_from_points(segments.reshape(-1, 3))
        style = {"color": colour, "opacity": opacity, "line_width": max(width, 1)}
        plotter.add_mesh(lines, lighting=False, **style)


def _add_bar(plotter: Any, mapper: Any, scale: Scale, zoom: float) -> None:
    """Add an upright colour bar with round ticks, and its label along it."""
    pyvista = require("pyvista", "plot")
    left = 1 - _BAR + 0.015
    form = tick_format(scale.ticks)
    place = {"position_x": left, "position_y": 0.12, "width": 0.09, "height": 0.74}
    name = scale.label
    while name in plotter.scalar_bars:  # or PyVista would merge this bar with another subplot's
        name += "'"
    bar = plotter.add_scalar_bar(name, mapper=mapper, vertical=True, fmt=f" {form}", **place)
    bar.SetTitle("")  # which could only stand on top
    bar.SetBarRatio(0.28)
    bar.SetTextPad(0)  # or the ticks would be out of line with the colours
    bar.SetUseCustomLabels(True)
    bar.SetCustomLabels(pyvista.convert_array(scale.ticks + 0.0, deep=True))
    bar.SetUnconstrainedFontSize(True)
    set_font(bar.GetLabelTextProperty(), zoom)
    bar.GetLabelTextProperty().SetLineOffset(4 * zoom)  # digits have no descenders

    colours = pyvista.LookupTable(
        COLOUR_MAP, n_values=_STRIPES, scalar_range=(scale.low, scale.high)
    )
    stripes = (scale.levels - scale.low) / (scale.high - scale.low) * _STRIPES
    colours.values[stripes[(stripes >= 0) & (stripes < _STRIPES)].astype(int)] = 255  # isotherms
    bar.SetLookupTable(colours)
    bar.SetMaximumNumberOfColors(_STRIPES)

    letters = max(len(form % tick) for tick in scale.ticks)
    if scale.label:
        add_text(plotter, scale.label, (min(left + 0.06 + 0.013 * letters, 0.985), 0.49), zoom, 90)
