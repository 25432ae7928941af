"""What Matplotlib's figures and PyVista's plotters have in common: drawing, and saving."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.plot import figures, solids
from dolfinx_stvem.plot.colours import Scale
from dolfinx_stvem.plot.scene import Scene
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.checks import FilePath
from dolfinx_stvem.util.optional import require

_DOTS_PER_INCH = 200


def draw(scene: Scene, scale: Scale | None, title: str, ax: Any, off_screen: bool) -> Any:
    """Draw into a user's axes or plotter, or into new ones. Return the figure or the plotter."""
    dim = scene.simplices.shape[2]
    if ax is not None and (dim == 3) != hasattr(ax, "add_mesh"):
        wanted = "a pyvista.Plotter" if dim == 3 else "Matplotlib's axes"
        raise TypeError(f"For a mesh in {dim}D, ax must be {wanted}, not {type(ax).__name__}.")
    if dim == 3:
        plotter = solids.new_plotter(scene, off_screen) if ax is None else ax
        return solids.draw(scene, scale, title, plotter)
    return (figures.line if dim == 1 else figures.plane)(scene, scale, title, ax)


def save(figure: Any, path: FilePath | None) -> Any:
    """Save a figure or a plotter if there is a path, and return it."""
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        if hasattr(figure, "savefig"):
            figure.savefig(path, dpi=_DOTS_PER_INCH, bbox_inches="tight")
        else:
            named = Path(path) if Path(path).suffix else Path(path).with_suffix(".png")
            pixels = np.ascontiguousarray(figure.screenshot())
            require("matplotlib.image", "plot").imsave(named, pixels, dpi=_DOTS_PER_INCH)
    return figure


def to_pixels(figure: Any) -> Array:
    """Return the image of a figure or a plotter, and close the figure or the plotter."""
    if not hasattr(figure, "savefig"):
        pixels = np.array(figure.screenshot())
        figure.close()
        return pixels
    require("matplotlib.pyplot", "plot").close(figure)
    figure.set_dpi(120)
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
