"""Graphs: the elements in space and time, and errors over sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.plot import shapes
from dolfinx_stvem.plot.canvas import save
from dolfinx_stvem.plot.colours import literal
from dolfinx_stvem.plot.figures import axes
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import FilePath
from dolfinx_stvem.util.optional import require
from dolfinx_stvem.util.parallel import on_root


def spacetime(
    solution: Solution | Slab,
    *,
    line: npt.ArrayLike | None = None,
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw the space-time elements over a line, coloured by degree.

    Args:
        solution: A solution or a slab.
        line: The two ends of the line. By default it runs along x through the middle of the domain.
        ax: The Matplotlib axes to draw into.
        path: A file to save the picture as.

    Returns:
        The figure on rank 0, and None on the other ranks.
    """
    slabs = list(slabs_of(solution))
    if slabs[0].steady:
        raise TypeError("A steady state has no elements in time. Draw its cells with plot.mesh.")
    domain = slabs[0].space.mesh
    if line is None:
        ends = domain.bounding_box()
        ends[:, 1:] = ends[0, 1:] + 0.5001 * (ends[1, 1:] - ends[0, 1:])
    else:
        ends = np.asarray(line, dtype=float).reshape(2, -1)[:, : domain.dim]
    origin = ends[0, 0] * (line is None)
    length = np.linalg.norm(ends[1] - ends[0])
    rows = []
    for slab in slabs:
        cells, spans, durations = shapes.elements_over(slab.space, *ends)
        times = slab.t0 + durations * (slab.t1 - slab.t0)
        rows.append(np.column_stack([origin + length * spans, times, slab.space.degrees[cells]]))
    table = shapes.gather(domain.comm, np.vstack(rows))
    name = "x" if line is None else "distance along the line"
    return on_root(domain.comm, lambda: save(_draw_elements(table, name, ax), path))


def convergence(
    sizes: npt.ArrayLike,
    errors: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    *,
    xlabel: str = "h",
    ylabel: str = "error",
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw errors on logarithmic axes, with the slope of each curve's last two points.

    This is not collective: call it on one rank.

    Args:
        sizes: The mesh sizes, or the numbers of unknowns.
        errors: One error for each size, or several such lists by name.
        xlabel: What the sizes are.
        ylabel: What the errors are.
        ax: The Matplotlib axes to draw into, beside the curves that they have.
        path: A file to save the picture as.

    Returns:
        The figure.
    """
    named = errors if isinstance(errors, Mapping) else {"": errors}
    x = np.asarray(sizes, dtype=float)
    curves = {k: np.asarray(v, float) for k, v in named.items()}
    for name, values in curves.items():
        if x.ndim != 1 or values.shape != x.shape:
            raise ValueError(f"errors {name} has shape {values.shape}, but sizes has {x.shape}.")
    return save(_draw_curves(x, curves, xlabel, ylabel, ax), path)


def _draw_elements(table: Floats, name: str, ax: Any) -> Any:
    """Draw rectangles, from rows of two positions, two times and a degree."""
    ax = axes(ax)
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


def _draw_curves(x: Floats, named: Mapping[str, Floats], xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw curves on logarithmic axes."""
    ax = axes(ax)
    for name, y in named.items():
        words = [legend_label(str(name))] if name else []
        if len(x) > 1 and min(*y[-2:], *x[-2:]) > 0 and x[-1] != x[-2]:
            words.append(f"slope {np.log(y[-1] / y[-2]) / np.log(x[-1] / x[-2]):.2f}")
        ax.loglog(x, y, "o-", markersize=4, label=", ".join(words))
    _limit_ticks(ax.xaxis)
    _limit_ticks(ax.yaxis)
    return _labelled(ax, xlabel, ylabel)


def _limit_ticks(axis: Any) -> None:
    """Give a logarithmic axis few enough labels, whether it spans many decades or less than one."""
    ticker = require("matplotlib.ticker", "plot")
    low, high = np.sort(axis.get_view_interval())
    axis.set_minor_formatter(ticker.NullFormatter())
    if high / low < 30:
        few = ticker.MaxNLocator(4) if high / low < 5 else ticker.LogLocator(subs=(1, 2, 5))
        axis.set_major_locator(few)
        axis.set_major_formatter("{x:g}")
    else:
        axis.set_major_locator(ticker.LogLocator())
        axis.set_major_formatter(ticker.LogFormatterSciNotation())


def legend_label(name: str) -> str:
    """Return a name for a legend, which would leave out one that starts with an underscore."""
    return literal(f" {name}" if name.startswith("_") else name)


def _labelled(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(fontsize="small")
    return ax.figure
