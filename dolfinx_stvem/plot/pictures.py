"""The public functions that draw.

Each gathers its shapes with :mod:`.shapes`, and hands them to :mod:`.figures` on rank 0.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.plot import figures, shapes
from dolfinx_stvem.solution.data import SolutionData
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import history
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.space.times import one_time
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import FilePath, instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import collective, on_root

_Path = FilePath | None


def mesh(
    mesh: PolytopalMesh,
    values: npt.ArrayLike | None = None,
    *,
    label: str = "",
    ax: Any = None,
    path: _Path = None,
) -> Any:
    """Draw the polytopes, or in 3D the boundary.

    Args:
        mesh: The mesh.
        values: One number for each cell of this rank, to colour it by.
        label: What the values are.
        ax: The Matplotlib axes, or in 3D the PyVista plotter, to draw into.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    instance_of("mesh", mesh, PolytopalMesh)
    simplices, cells = shapes.surface(unwrap(mesh))
    with collective(mesh.comm):
        if values is not None and np.shape(values) != (mesh.num_cells,):
            raise ValueError(f"values must have shape ({mesh.num_cells},), not {np.shape(values)}.")
    colours = None if values is None else np.asarray(values, dtype=float)[cells]
    return _show(unwrap(mesh), simplices, colours, True, label, ax, path)


def solution(
    solution: Solution | Slab | SteadyState,
    t: float | None = None,
    *,
    edges: bool = True,
    bounds: Bounds = None,
    ax: Any = None,
    path: _Path = None,
) -> Any:
    """Draw the temperature, in 3D on the boundary.

    Args:
        solution: A solution, a slab or a steady state.
        t: The time. The default is the last one, and in 1D all times in one picture.
        edges: Whether to outline the cells.
        bounds: The range of the field, as for :meth:`dolfinx_stvem.Slab.eval`.
        ax: What to draw into, as for :func:`mesh`.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    whole = SolutionData(slabs_of(solution))
    domain = whole.slabs[0].space.mesh
    steady = whole.slabs[0].steady
    if t is None and domain.dim == 1 and not steady:
        low, high = shapes.bounding_box(domain)[:, 0]
        x = np.linspace(low, high, 400)
        times = np.linspace(whole.times[0], whole.times[-1], 200)
        image = history((limit(whole.at(time), bounds) for time in times), x, gradient=False)
        return on_root(domain.comm, lambda: _save(figures.history(x, times, image, ax), path))
    time = float(whole.times[-1]) if t is None else one_time(t)
    snapshot = limit(whole.at(time), bounds)
    domain = snapshot.space.mesh
    degree = snapshot.space.basis.degree
    wanted = round((20_000 / domain.num_cells_global) ** 0.5)
    simplices, cells = shapes.surface(domain, int(np.clip(wanted, 1, 3 * degree - 2)))
    values = snapshot.temperatures(cells, simplices)
    label = "steady temperature" if steady else f"temperature at t = {time:g}"
    return _show(domain, simplices, values, edges, label, ax, path)


def indicators(
    indicators: Indicators, t: float | None = None, *, ax: Any = None, path: _Path = None
) -> Any:
    """Draw the error indicators of the elements at a time.

    Args:
        indicators: The result of :func:`dolfinx_stvem.estimate`.
        t: The time. The default is the last one.
        ax: What to draw into, as for :func:`mesh`.
        path: A file to save the picture as.

    Returns:
        The figure or the plotter on rank 0, and None on the other ranks.
    """
    instance_of("indicators", indicators, Indicators, "Pass the result of estimate.")
    domain, values = unwrap(indicators).at(t)
    label = "indicator" if t is None else f"indicator at t = {t:g}"
    return mesh(PolytopalMesh(domain), values, label=label, ax=ax, path=path)


def spacetime(
    solution: Solution | Slab,
    *,
    line: npt.ArrayLike | None = None,
    ax: Any = None,
    path: _Path = None,
) -> Any:
    """Draw the space-time elements over a line, coloured by degree.

    Args:
        solution: A solution or a slab.
        line: Its two ends. By default it runs along x through the middle of the domain.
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
        ends = shapes.bounding_box(domain)
        ends[:, 1:] = ends[0, 1:] + 0.5001 * (ends[1, 1:] - ends[0, 1:])
    else:
        ends = np.asarray(line, dtype=float).reshape(2, -1)[:, : domain.dim]
    origin = ends[0, 0] * (line is None)
    length = np.linalg.norm(ends[1] - ends[0])
    rows = []
    for slab in slabs:
        cells, spans, durations = shapes.section(slab.space, *ends)
        times = slab.t0 + durations * (slab.t1 - slab.t0)
        rows.append(np.column_stack([origin + length * spans, times, slab.space.degrees[cells]]))
    table = shapes.gather(domain.comm, np.vstack(rows))
    name = "x" if line is None else "distance along the line"
    return on_root(domain.comm, lambda: _save(figures.elements(table, name, ax), path))


def convergence(
    sizes: npt.ArrayLike,
    errors: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    *,
    xlabel: str = "h",
    ylabel: str = "error",
    ax: Any = None,
    path: _Path = None,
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
    return _save(figures.curves(x, curves, xlabel, ylabel, ax), path)


def _show(
    mesh: MeshData,
    simplices: Floats,
    values: Floats | None,
    edges: bool,
    label: str,
    ax: Any,
    path: _Path,
) -> Any:
    """Gather simplices and their values on rank 0, and draw them there."""
    comm = mesh.comm
    draw = (figures.line, figures.plane, figures.solid)[mesh.dim - 1]
    gathered = shapes.gather(comm, simplices)
    colours = None if values is None else shapes.gather(comm, values)
    lines = shapes.gather(comm, shapes.outlines(mesh)) if edges else None

    def figure() -> Any:
        canvas = figures.plotter(path is not None) if mesh.dim == 3 and ax is None else ax
        return _save(draw(gathered, colours, lines, label, canvas), path)

    return on_root(comm, figure)


def _save(figure: Any, path: _Path) -> Any:
    """Save a Matplotlib figure or a PyVista plotter if there is a path, and return it."""
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        if hasattr(figure, "savefig"):
            figure.savefig(path, dpi=130, bbox_inches="tight")
        else:
            figure.screenshot(path)
    return figure
