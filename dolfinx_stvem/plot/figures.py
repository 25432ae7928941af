"""The drawing of gathered shapes on a canvas. Each function returns the figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_stvem.geometry.simplices import extents, volumes
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.optional import require

_COLOURS = "inferno"


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def plotter(off_screen: bool) -> Any:
    """Make a new PyVista canvas."""
    return require("pyvista", "plot").Plotter(window_size=(900, 700), off_screen=off_screen or None)


def _literal(text: str) -> str:
    """Escape text so that Matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def line(segments: Floats, values: Floats | None, knots: Floats | None, label: str, ax: Any) -> Any:
    """Draw a function, or just a mesh, in 1D."""
    ax = _axes(ax)
    x = segments[..., 0]
    heights = np.zeros(len(x)) if values is None else values
    heights = np.broadcast_to(heights.reshape(len(x), -1), x.shape)
    gaps = np.full((len(x), 1), np.nan)
    ax.plot(np.hstack([x, gaps]).ravel(), np.hstack([heights, gaps]).ravel())
    if knots is not None:
        ax.plot(knots.ravel(), np.zeros(knots.size), "k|", transform=ax.get_xaxis_transform())
    ax.set(xlabel="x", ylabel=_literal(label))
    return ax.figure


def plane(
    triangles: Floats, values: Floats | None, lines: Floats | None, label: str, ax: Any
) -> Any:
    """Draw triangles with a value each, or with one at each corner."""
    ax = _axes(ax)
    x, y = triangles.reshape(-1, 2).T
    indices = np.arange(len(x)).reshape(-1, 3)
    wide = np.ptp(x) > 2 * np.ptp(y)
    if values is not None:
        colours = np.broadcast_to(values.reshape(len(indices), -1), indices.shape).ravel()
        # Smooth shading makes streaks of triangles that are thinner than a pixel.
        heights = np.abs(volumes(triangles)) / extents(triangles)
        thin = np.quantile(heights, 0.25) < max(np.ptp(x), np.ptp(y)) / 1500
        style = {"shading": "flat" if thin else "gouraud", "cmap": _COLOURS, "rasterized": True}
        image = ax.tripcolor(x, y, colours, triangles=indices, **style)
        ax.figure.colorbar(image, ax=ax, label=_literal(label), location="bottom" if wide else None)
    if lines is not None:
        width = float(np.clip(15 / np.sqrt(len(lines)), 0.1, 0.8))
        colour = "black" if values is None else (0.6, 0.6, 0.6, 0.7)
        collections = require("matplotlib.collections", "plot")
        ax.add_collection(collections.LineCollection(lines, linewidths=width, colors=[colour]))
    ax.set(xlabel="x", ylabel="y", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect="equal")
    return ax.figure


def solid(
    triangles: Floats, values: Floats | None, lines: Floats | None, label: str, ax: Any
) -> Any:
    """Draw a surface in space, in a PyVista plotter."""
    pyvista = require("pyvista", "plot")
    points = triangles.reshape(-1, 3)
    skin = pyvista.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    if values is None:
        ax.add_mesh(skin, color="lightsteelblue")
    else:
        bar = {"title": label, "fmt": "%.4g", "position_x": 0.2, "position_y": 0.01, "height": 0.11}
        ax.add_mesh(skin, scalars=values.ravel(), cmap="coolwarm", ambient=0.2, scalar_bar_args=bar)
    if lines is not None:
        segments = pyvista.line_segments_from_points(lines.reshape(-1, 3))
        # Plain lines would sink into the surface in places.
        ax.add_mesh(segments, color="black", line_width=1.5, render_lines_as_tubes=True)
    ax.view_isometric()
    ax.camera.zoom(0.85)
    return ax


def history(x: Floats, times: Floats, values: Floats, ax: Any) -> Any:
    """Draw a function of space and time."""
    ax = _axes(ax)
    image = ax.pcolormesh(x, times, values, shading="gouraud", cmap=_COLOURS, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="temperature")
    ax.set(xlabel="x", ylabel="t")
    return ax.figure


def elements(table: Floats, name: str, ax: Any) -> Any:
    """Draw rectangles, from rows of two positions, two times and a degree."""
    ax = _axes(ax)
    degrees = np.unique(table[:, 4])
    corners = np.stack([table[:, [0, 1, 1, 0]], table[:, [2, 2, 3, 3]]], axis=2)
    collections = require("matplotlib.collections", "plot")
    boxes = collections.PolyCollection(corners, facecolors="white", edgecolors="k", linewidths=0.3)
    ax.add_collection(boxes)
    if len(degrees) > 1:
        colours = require("matplotlib", "plot").colormaps["YlGnBu"].resampled(np.ptp(degrees) + 1)
        boxes.set(array=table[:, 4], cmap=colours, clim=(degrees[0] - 0.5, degrees[-1] + 0.5))
        ax.figure.colorbar(boxes, ax=ax, label="degree", ticks=degrees)
    ax.margins(0)
    ax.autoscale_view()
    ax.set(xlabel=name, ylabel="t")
    return ax.figure


def curves(x: Floats, named: Mapping[str, Floats], xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw curves on logarithmic axes."""
    ax = _axes(ax)
    for name, y in named.items():
        words = [_literal(str(name))] if name else []
        if len(x) > 1 and min(*y[-2:], *x[-2:]) > 0 and x[-1] != x[-2]:
            words.append(f"slope {np.log(y[-1] / y[-2]) / np.log(x[-1] / x[-2]):.2f}")
        ax.loglog(x, y, "o-", markersize=4, label=", ".join(words))
    ax.tick_params(axis="x", which="minor", labelrotation=45, labelsize="x-small")
    ax.set(xlabel=_literal(xlabel), ylabel=_literal(ylabel))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax.figure
