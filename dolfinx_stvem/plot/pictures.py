"""Pictures of meshes and of fields on them."""

from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.plot import canvas, figures
from dolfinx_stvem.plot.colours import Isotherms, Limits, Style
from dolfinx_stvem.plot.scene import Edges, Scene, SceneBuilder
from dolfinx_stvem.plot.view import Cut, view_of_field, view_of_mesh
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.point_values import point_values
from dolfinx_stvem.solution.result import SolutionData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, record_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.space.times import one_time
from dolfinx_stvem.util.checks import FilePath, instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, collective, on_root


def mesh(
    mesh: PolytopalMesh,
    values: npt.ArrayLike | None = None,
    *,
    label: str = "",
    cut: Cut = None,
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw the polytopes, or in 3D the surface.

    Args:
        mesh: The mesh.
        values: One number for each cell of this rank, to colour it by.
        label: What the values are.
        cut: In 3D, ``"x"``, ``"y"`` or ``"z"`` to halve the body across that axis, or a point and
            a normal. What lies on the normal's side is taken away.
        ax: The Matplotlib axes, or in 3D the PyVista plotter, to draw into.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    instance_of("mesh", mesh, PolytopalMesh)
    with collective(mesh.comm):
        if values is not None and np.shape(values) != (mesh.num_cells,):
            raise ValueError(f"values must have shape ({mesh.num_cells},), not {np.shape(values)}.")
        colours = None if values is None else np.asarray(values, dtype=float)
    domain = unwrap(mesh)
    scene = SceneBuilder(domain, view_of_mesh(domain, cut), "always").with_cell_values(colours)
    return _show(mesh.comm, scene, Style(label), "", ax, path)


def solution(
    solution: Solution | Slab | SteadyState,
    t: float | None = None,
    *,
    edges: Edges = True,
    bounds: Bounds = None,
    cut: Cut = "auto",
    isotherms: Isotherms = True,
    clim: Limits = None,
    label: str = "temperature",
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw the temperature.

    Args:
        solution: A solution, a slab or a steady state.
        t: The time. The default is the last one, and in 1D all times in one picture.
        edges: Whether to outline the cells. The ragged outlines of agglomerates in 3D show only
            with ``"always"``.
        bounds: The range of the field, as for :meth:`dolfinx_stvem.Slab.eval`.
        cut: In 3D, ``"auto"`` cuts the body open if its hottest or its coldest part would be
            hidden. ``"x"``, ``"y"`` or ``"z"`` cuts through that part, across the axis. A point
            and a normal give any plane, as for :func:`mesh`. None leaves the body whole.
        isotherms: The temperatures of the isotherms, True for isotherms at the ticks of the colour
            bar, or False.
        clim: The ends ``(low, high)`` of the colour bar. By default they span the values shown.
        label: The text at the colour bar, such as ``"temperature in °C"``.
        ax: What to draw into, as for :func:`mesh`.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    record = record_of(solution)
    with collective(record.comm):
        style = Style.checked(label, clim, isotherms)
    steady = record.slabs[0].steady
    if t is None and record.slabs[0].space.mesh.dim == 1 and not steady:
        return _over_time(record, bounds, style, ax, path)
    time = float(record.times[-1]) if t is None else one_time(t)
    snapshot = limit(record.at(time), bounds)
    scene = SceneBuilder(snapshot.space.mesh, view_of_field(snapshot, cut), edges).with_field(
        snapshot
    )
    return _show(record.comm, scene, style, "" if steady else f"t = {time:g}", ax, path)


def indicators(
    indicators: Indicators,
    t: float | None = None,
    *,
    cut: Cut = None,
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw the error indicators of the elements at a time.

    Args:
        indicators: The result of :func:`dolfinx_stvem.estimate`.
        t: The time. The default is the last one.
        cut: Where to cut a body in 3D, as for :func:`mesh`.
        ax: What to draw into, as for :func:`mesh`.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    instance_of("indicators", indicators, Indicators, "Pass the result of estimate.")
    domain, values = unwrap(indicators).at(t)
    label = "indicator" if t is None else f"indicator at t = {t:g}"
    return mesh(PolytopalMesh(domain), values, label=label, cut=cut, ax=ax, path=path)


def _over_time(
    record: SolutionData, bounds: Bounds, style: Style, ax: Any, path: FilePath | None
) -> Any:
    """Draw a solution in 1D over space and time."""
    left, right = record.slabs[0].space.mesh.bounding_box()[:, 0]
    x = np.linspace(left, right, 400)
    times = np.linspace(record.times[0], record.times[-1], 200)
    image = point_values(record, x, times, bounds, gradient=False)

    def figure() -> Any:
        return canvas.save(figures.over_time(x, times, image, style.scale(image), ax), path)

    return on_root(record.comm, figure)


def _show(
    comm: Comm, scene: Scene | None, style: Style, title: str, ax: Any, path: FilePath | None
) -> Any:
    """Draw the scene that rank 0 has."""

    def figure() -> Any:
        assert scene is not None
        scale = None if scene.values is None else style.scale(scene.values)
        return canvas.save(canvas.draw(scene, scale, title, ax, path is not None), path)

    return on_root(comm, figure)
