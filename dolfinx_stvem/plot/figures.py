"""The drawing of meshes and fields in 1D and 2D, with Matplotlib."""

from typing import Any

import numpy as np

from dolfinx_stvem.geometry.primitives.simplices import extents, volumes
from dolfinx_stvem.plot.colours import COLOUR_MAP, Scale, literal
from dolfinx_stvem.plot.scene import Scene
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.optional import require

#: A domain that is more than this many times as wide as high has its colour bar below it.
_WIDE = 3

_ISOTHERMS = {"colors": "white", "linewidths": 0.7}


def axes(ax: Any, size: tuple[float, float] = (5.6, 4.0)) -> Any:
    """Return the user's axes, or new axes in a figure whose ``size`` is in inches."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="compressed")[1]


def line(scene: Scene, scale: Scale | None, title: str, ax: Any) -> Any:
    """Draw a function, or just a mesh, in 1D."""
    ax = axes(ax)
    x = scene.simplices[..., 0]
    heights = np.zeros(x.shape) if scene.values is None else scene.values
    gaps = np.full((len(x), 1), np.nan)
    ax.plot(np.hstack([x, gaps]).ravel(), np.hstack([heights, gaps]).ravel())
    knots = np.concatenate([scene.outlines, scene.borders]).ravel()
    ax.plot(knots, np.zeros(len(knots)), "k|", transform=ax.get_xaxis_transform())
    ax.set(xlabel=scene.axes[0])
    if scale is not None:
        margin = 0.05 * (scale.high - scale.low)
        ax.set_ylabel(literal(scale.label))
        ax.update_datalim([(x.min(), scale.low - margin), (x.min(), scale.high + margin)])
        ax.autoscale_view()
    return _titled(ax, title)


def plane(scene: Scene, scale: Scale | None, title: str, ax: Any) -> Any:
    """Draw triangles with their lines, and a colour bar beside them."""
    triangles = scene.simplices
    x, y = triangles.reshape(-1, 2).T
    aspect = float(np.ptp(x) / np.ptp(y))
    height = np.clip(5 / aspect, 0.3, 4.2) + (1.8 if aspect > _WIDE else 0.9)
    ax = axes(ax, (np.clip(4.2 * aspect, 1, 5) + 1.8, height))
    thickness = float(np.clip(20 / np.sqrt(len(scene.outlines) + 1), 0.1, 0.7))
    if scene.values is None or scale is None:
        _add_lines(ax, scene.outlines, colors="black", linewidths=thickness)
    else:
        # Smooth shading makes streaks of triangles that are thinner than a pixel.
        heights = np.abs(volumes(triangles)) / extents(triangles)
        thin = np.quantile(heights, 0.25) < max(np.ptp(x), np.ptp(y)) / 1500
        indices = np.arange(len(x)).reshape(-1, 3)
        shading = "flat" if thin else "gouraud"
        image = ax.tripcolor(
            x, y, scene.values.ravel(), triangles=indices, shading=shading, **_colours(scale)
        )
        _add_bar(ax, image, scale, aspect)
        _add_lines(ax, scene.outlines, colors="0.55", alpha=0.7, linewidths=thickness)
        _add_lines(ax, scene.isotherms(scale), capstyle="round", **_ISOTHERMS)
    _add_lines(ax, scene.borders, colors="black", linewidths=0.8, capstyle="round")
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect="equal")
    ax.set(xlabel=scene.axes[0], ylabel=scene.axes[1])
    return _titled(ax, title)


def over_time(x: Floats, times: Floats, values: Floats, scale: Scale, ax: Any) -> Any:
    """Draw a function of one coordinate and of time."""
    ax = axes(ax)
    image = ax.pcolormesh(x, times, values, shading="gouraud", **_colours(scale))
    _add_bar(ax, image, scale)
    levels = scale.levels_on(values.ravel(), np.ones(values.size))
    if len(levels):
        ax.contour(x, times, values, levels, linestyles="solid", **_ISOTHERMS)
    ax.set(xlabel="x", ylabel="t")
    return ax.figure


def _colours(scale: Scale) -> dict[str, Any]:
    return {"cmap": COLOUR_MAP, "vmin": scale.low, "vmax": scale.high, "rasterized": True}


def _add_bar(ax: Any, image: Any, scale: Scale, aspect: float = 1.0) -> None:
    """Add a colour bar to axes of some width over height, and mark the isotherms on it."""
    beside = {"fraction": np.clip(0.1 / aspect, 0.15, 0.6)}  # so that it gets their height
    place = {"location": "bottom", "aspect": 40} if aspect > _WIDE else beside
    bar = ax.figure.colorbar(image, ax=ax, label=literal(scale.label), ticks=scale.ticks, **place)
    bar.formatter.set_useOffset(False)
    count = len(scale.levels)
    if count:
        bar.add_lines(scale.levels, ["white"] * count, np.full(count, _ISOTHERMS["linewidths"]))


def _add_lines(ax: Any, segments: Floats, **style: Any) -> None:
    """Add segments as one path, so that they take little time and room."""
    gaps = np.full((len(segments), 1, 2), np.nan)
    path = np.concatenate([segments, gaps], axis=1).reshape(-1, 2)
    ax.add_collection(require("matplotlib.collections", "plot").LineCollection([path], **style))


def _titled(ax: Any, title: str) -> Any:
    if title:
        ax.set_title(title)
    return ax.figure
