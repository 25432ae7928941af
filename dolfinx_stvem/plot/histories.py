"""Graphs of temperatures and powers over time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.quantities import Power, Probe, Quantity
from dolfinx_stvem.plot.canvas import save
from dolfinx_stvem.plot.colours import literal
from dolfinx_stvem.plot.figures import axes
from dolfinx_stvem.plot.graphs import legend_label
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.point_values import as_points
from dolfinx_stvem.solution.quantities.values import as_quantities, quantity_values, state_values
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import FilePath, coordinates
from dolfinx_stvem.util.parallel import collective, on_root

_Curve: TypeAlias = Quantity | npt.ArrayLike
_Curves: TypeAlias = _Curve | Sequence[_Curve] | Mapping[str, _Curve]

#: The two kinds of curves, which are also the default texts at their vertical axes.
_TEMPERATURE, _POWER = "temperature", "power"


def history(
    solution: Solution | Slab | Iterable[Slab],
    points: _Curves,
    *,
    bounds: Bounds = None,
    label: str = "temperature",
    ax: Any = None,
    path: FilePath | None = None,
) -> Any:
    """Draw temperatures and powers over time, with their course within each slab.

    Powers that are drawn beside temperatures are dashed, and have a second axis on the right.

    Args:
        solution: A solution, a slab, or what :func:`dolfinx_stvem.march` returns, of which only one
            slab is held at a time.
        points: Points as for :meth:`dolfinx_stvem.Slab.eval`, quantities as for
            :meth:`dolfinx_stvem.Slab.value`, a list of both, or a dict with one for each name. If
            all are points, those of rank 0 are drawn.
        bounds: The range of the temperature, as for :meth:`dolfinx_stvem.Slab.eval`.
        label: The text at the axis of the temperatures. If there are only powers, it is at theirs,
            and the default is "power".
        ax: The Matplotlib axes to draw into, beside the curves that they have.
        path: A file to save the picture as.

    Returns:
        The figure on rank 0, and None on the other ranks.

    Example:
        >>> stvem.plot.history(u, {"hottest": stvem.Maximum(), "cooling": stvem.Power("fins")})
    """
    times: list[Floats] = []
    values = []
    for slab in slabs_of(solution):
        if slab.steady:
            raise TypeError("A steady state has no history. Get its values with value or eval.")
        if not times:
            comm = slab.comm
            names, quantities = _curves(points, slab.space.mesh)
        times.append(_sample_times(slab))
        values.append(_values(slab, quantities, times[-1], bounds))

    def figure() -> Any:
        target = axes(ax)
        kinds = [_POWER if isinstance(quantity, Power) else _TEMPERATURE for quantity in quantities]
        labels = {_TEMPERATURE: label, _POWER: _POWER}
        if _TEMPERATURE not in kinds and label != _TEMPERATURE:
            labels[_POWER] = label
        _draw(target, np.concatenate(times), np.concatenate(values), names, kinds, labels)
        return save(target.figure, path)

    return on_root(comm, figure)


def _curves(given: Any, mesh: MeshData) -> tuple[list[str], list[Quantity]]:
    """Return the name and the quantity of each curve that a user asks for. This is collective."""
    with collective(mesh.comm):
        named = isinstance(given, Mapping)
        items = list(given.values() if named else given if np.iterable(given) else [given])
        only_points = not any(isinstance(item, Quantity) for item in items)
        if only_points and not named:
            items = list(as_points(given, mesh.dim))
        curves = [_named(item, mesh.dim) for item in items]
    names = [*map(str, given)] if named else [name for name, _ in curves]
    quantities = [quantity for _, quantity in curves]
    of_rank_0 = mesh.comm.bcast((names, quantities) if only_points else None)
    return of_rank_0 or (names, as_quantities(mesh.comm, quantities))


def _named(item: _Curve, dim: int) -> tuple[str, Quantity]:
    """Return the default name of a point or a quantity, and its quantity."""
    if isinstance(item, Quantity):
        return repr(item), item
    (point,) = as_points(np.reshape(item, (1, -1)), dim)
    return coordinates(point), Probe(point)


def _sample_times(slab: SlabResult) -> Floats:
    """Return times that follow the polynomials of a slab, and the jump at its start."""
    count = max(slab.space.all_substeps) * (3 * slab.space.time_degree + 1)
    return slab.t0 + (slab.t1 - slab.t0) * np.r_[0, 1e-3 / count, np.arange(1, count + 1) / count]


def _values(slab: SlabResult, quantities: list[Quantity], times: Floats, bounds: Bounds) -> Floats:
    """Compute some quantities on a slab. Temperatures are those of the limited field."""
    if bounds is None:
        return quantity_values(slab, quantities, times)
    is_power = np.array([isinstance(quantity, Power) for quantity in quantities], dtype=bool)
    powers, others = (
        [quantities[i] for i in np.flatnonzero(some)] for some in (is_power, ~is_power)
    )
    values = np.empty((len(times), len(quantities)))
    values[:, is_power] = quantity_values(slab, powers, times)
    values[:, ~is_power] = [state_values(limit(slab.at(t), bounds), others) for t in times]
    return values


def _draw(
    ax: Any,
    times: Floats,
    values: Floats,
    names: list[str],
    kinds: list[str],
    labels: Mapping[str, str],
) -> None:
    """Draw each column of some values at the vertical axis of its kind, with one legend."""
    for kind in (_TEMPERATURE, _POWER):
        for i in (i for i, other in enumerate(kinds) if other == kind):
            target = _axes_of_kind(ax, kind)
            count = sum(len(twin.lines) for twin in _twins(ax))
            style = {} if target is ax else {"color": f"C{count}", "linestyle": "--"}
            target.plot(times, values[:, i], label=legend_label(names[i]), **style)
            target.set_ylabel(literal(labels[kind]))
            target.margins(x=0)
    ax.set_xlabel("t")
    ax.grid(alpha=0.3)
    twins = _twins(ax)
    handles = [handle for twin in twins for handle in twin.get_legend_handles_labels()[0]]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "frameon": False}
    if handles:  # Matplotlib would not keep it off the curves of the second axis
        ax.legend(handles=handles, fontsize="small", **(above if len(twins) > 1 else {}))


def _twins(ax: Any) -> list[Any]:
    """Return some axes, and those that lie on top of them with the same horizontal axis."""
    place = ax.get_position(original=True).bounds
    siblings = ax.get_shared_x_axes().get_siblings(ax)
    others = [a for a in siblings if a is not ax and a.get_position(original=True).bounds == place]
    return [ax, *others]


def _axes_of_kind(ax: Any, kind: str) -> Any:
    """Return the axes for a kind of curve. The kind that comes first gets ``ax``, and labels it."""
    for twin in _twins(ax):
        if twin.get_label() == kind:
            return twin
    target = ax.twinx() if ax.get_label() in (_TEMPERATURE, _POWER) else ax
    target.set_label(kind)
    return target
