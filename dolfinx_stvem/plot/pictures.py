"""Pictures, with Matplotlib and in 3D with PyVista.

The functions that take a mesh or a solution are collective. They gather the picture on rank 0,
return its figure there (in 3D a ``pyvista.Plotter``), and None on the other ranks. With ``path``
they also save it. For large meshes, write a series with :class:`dolfinx_stvem.io.VTKWriter`.
"""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.analysis.norms import element_cells
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.plot import figures, shapes
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import collective, on_root, reduce

__all__ = ["convergence", "indicators", "mesh", "solution", "spacetime"]

_Path = str | PathLike[str] | None


def mesh(
    mesh: PolytopalMesh,
    values: npt.ArrayLike | None = None,
    *,
    label: str = "",
    ax: Any = None,
    path: _Path = None,
) -> Any:
    """Draw the polytopes; in 3D, the boundary.

    Args:
        mesh: The mesh.
        values: One number for each cell of this rank, to colour it by.
        label: What the values are.
        ax: Matplotlib axes, or in 3D a PyVista plotter, to draw into.
        path: A file to save the picture as.
    """
    instance_of("mesh", mesh, PolytopalMesh)
    simplices, cells = shapes.surface(mesh)
    with collective(mesh.comm):
        if values is not None and np.shape(values) != (mesh.num_cells,):
            raise ValueError(f"values must have shape ({mesh.num_cells},), not {np.shape(values)}.")
    colours = None if values is None else np.asarray(values, dtype=float)[cells]
    return _show(mesh, simplices, colours, True, label, ax, path)


def solution(
    solution: Solution | Slab,
    t: float | None = None,
    *,
    edges: bool = True,
    bounds: Bounds = None,
    ax: Any = None,
    path: _Path = None,
) -> Any:
    """Draw the temperature; in 3D, on the boundary.

    Args:
        solution: A solution or a slab.
        t: Time. By default the last, and in 1D all of them, over space and time.
        edges: Whether to outline the cells.
        bounds: Limits the field to ``(low, high)`` and keeps its total heat.
        ax: As for :func:`mesh`.
        path: As for :func:`mesh`.
    """
    whole = Solution(slabs_of(solution))
    domain = whole.slabs[0].space.mesh
    if t is None and domain.dim == 1:
        x = np.linspace(_hull(domain)[0, 0], _hull(domain)[1, 0], 400)
        times = np.linspace(whole.times[0], whole.times[-1], 200)
        image = np.array([whole.eval(x, time, bounds=bounds) for time in times])
        return on_root(domain.comm, lambda: _save(figures.history(x, times, image, ax), path))
    time = float(whole.times[-1]) if t is None else t
    snapshot = limit(whole._at(time), bounds)
    domain = snapshot.space.mesh
    degree = snapshot.space._basis.degree
    wanted = round((20_000 / domain.num_cells_global) ** 0.5)
    simplices, cells = shapes.surface(domain, int(np.clip(wanted, 1, 3 * degree - 2)))
    values = snapshot.temperatures(cells, simplices)
    return _show(domain, simplices, values, edges, f"temperature at t = {time:g}", ax, path)


def indicators(indicators: Indicators, t: float, *, ax: Any = None, path: _Path = None) -> Any:
    """Draw the error indicators of the elements at a time; otherwise as :func:`mesh`."""
    instance_of("indicators", indicators, Indicators, "Pass the result of estimate.")
    space, values = indicators._at(t)
    return mesh(space.mesh, values, label=f"indicator at t = {t:g}", ax=ax, path=path)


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
        ax: As for :func:`mesh`.
        path: As for :func:`mesh`.
    """
    slabs = list(slabs_of(solution))
    domain = slabs[0].space.mesh
    if line is None:
        ends = _hull(domain)
        ends[:, 1:] = ends[0, 1:] + 0.5001 * (ends[1, 1:] - ends[0, 1:])
    else:
        ends = np.asarray(line, dtype=float).reshape(2, -1)[:, : domain.dim]
    origin = ends[0, 0] * (line is None)
    length = np.linalg.norm(ends[1] - ends[0])
    rows = []
    for slab in slabs:
        elements, spans, durations = shapes.section(slab.space, *ends)
        degrees = slab.space._degrees[element_cells(slab.space)[elements]]
        times = slab.t0 + durations * (slab.t1 - slab.t0)
        rows.append(np.column_stack([origin + length * spans, times, degrees]))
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
        sizes: Mesh sizes, or numbers of unknowns.
        errors: One for each size, or several such lists by name.
        xlabel: What the sizes are.
        ylabel: What the errors are.
        ax: Matplotlib axes to draw into; curves add up.
        path: A file to save the picture as.
    """
    named = errors if isinstance(errors, Mapping) else {"": errors}
    x = np.asarray(sizes, dtype=float)
    curves = {k: np.asarray(v, float) for k, v in named.items()}
    for name, values in curves.items():
        if x.ndim != 1 or values.shape != x.shape:
            raise ValueError(f"errors {name} has shape {values.shape}, but sizes has {x.shape}.")
    return _save(figures.curves(x, curves, xlabel, ylabel, ax), path)


def _hull(mesh: PolytopalMesh) -> Floats:
    x = mesh._cells.corners.reshape(-1, mesh.dim)
    ends = [(-x).max(axis=0, initial=-np.inf), x.max(axis=0, initial=-np.inf)]
    return reduce(mesh.comm, ends, MPI.MAX) * [[-1], [1]]


def _show(
    mesh: PolytopalMesh,
    simplices: Floats,
    values: Floats | None,
    edges: bool,
    label: str,
    ax: Any,
    path: _Path,
) -> Any:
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
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        if hasattr(figure, "savefig"):
            figure.savefig(path, dpi=130, bbox_inches="tight")
        else:
            figure.screenshot(path)
    return figure
