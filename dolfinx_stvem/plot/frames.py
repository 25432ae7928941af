"""The temperature as an animation."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.io.atomic import atomic
from dolfinx_stvem.plot import canvas
from dolfinx_stvem.plot.colours import Isotherms, Limits, Style
from dolfinx_stvem.plot.scene import Edges, SceneBuilder
from dolfinx_stvem.plot.view import Cut, View, view_of_field
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.result import SolutionData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.solution import Solution, record_of
from dolfinx_stvem.space.times import as_times
from dolfinx_stvem.util.arrays import Array
from dolfinx_stvem.util.checks import FilePath
from dolfinx_stvem.util.optional import require
from dolfinx_stvem.util.parallel import check_same, collective, extremes, on_root

_FRAMES = 41


def animation(
    solution: Solution | Slab,
    path: FilePath,
    *,
    times: npt.ArrayLike | None = None,
    fps: float = 10,
    edges: Edges = True,
    bounds: Bounds = None,
    cut: Cut = "auto",
    isotherms: Isotherms = True,
    clim: Limits = None,
    label: str = "temperature",
) -> None:
    """Write pictures of the temperature as a GIF, all with the same colours and the same view.

    Args:
        solution: A solution or a slab.
        path: The ``.gif`` file.
        times: The time of each frame. The default is 41, evenly spread over the solution.
        fps: The frames per second, at most 50.
        edges: Whether to outline the cells, as for :func:`solution`.
        bounds: The range of the field, as for :meth:`dolfinx_stvem.Slab.eval`.
        cut: Where to cut a body in 3D, as for :func:`solution`. The frame in which the temperature
            differs most decides.
        isotherms: The isotherms, as for :func:`solution`.
        clim: The ends of the colour bar. By default they span the values of all frames.
        label: The text at the colour bar.
    """
    record = record_of(solution)
    comm = record.comm
    with collective(comm):
        _check(record, path, fps)
        style = Style.checked(label, clim, isotherms)
        spread = np.linspace(record.times[0], record.times[-1], _FRAMES)
        frame_times = as_times("times", spread if times is None else times).ravel().tolist()
        if not frame_times:
            raise ValueError("times is empty. Give the time of each frame, or leave it out.")
    check_same(comm, "times", tuple(frame_times))

    snapshots = [limit(record.at(time), bounds) for time in frame_times]
    contrasts = [np.ptp(extremes(comm, snapshot.field[:, 0])) for snapshot in snapshots]
    view = view_of_field(snapshots[int(np.argmax(contrasts))], cut)
    ranges = [builder.range_of(field) for builder, field in _with_builders(snapshots, view, edges)]
    scale = on_root(comm, lambda: style.scale(np.array(ranges)))

    frames = []
    for time, (builder, snapshot) in zip(
        frame_times, _with_builders(snapshots, view, edges), strict=True
    ):
        scene = builder.with_field(snapshot)
        with collective(comm):
            if scene is not None:
                figure = canvas.draw(scene, scale, f"t = {time:g}", None, off_screen=True)
                frames.append(canvas.to_pixels(figure))
    on_root(comm, lambda: _write_gif(frames, Path(path), fps))


def _check(record: SolutionData, path: FilePath, fps: float) -> None:
    if record.slabs[0].steady:
        raise TypeError("A steady state does not move. Draw it with plot.solution.")
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"{path}: an animation is a GIF. Give the path the suffix .gif.")
    if not 0.01 <= fps <= 50:  # which is what a GIF can hold, and what browsers play
        raise ValueError(f"fps must be between 0.01 and 50, not {fps}.")


def _with_builders(
    snapshots: list[Snapshot], view: View, edges: Edges
) -> Iterator[tuple[SceneBuilder, Snapshot]]:
    """Pair each snapshot with a scene builder, which is large and kept while the mesh stays."""
    for mesh, on_mesh in groupby(snapshots, key=lambda snapshot: snapshot.space.mesh):
        builder = SceneBuilder(mesh, view, edges)
        yield from ((builder, snapshot) for snapshot in on_mesh)


def _write_gif(frames: list[Array], path: Path, fps: float) -> None:
    """Write the frames with one palette, so that their colours do not flicker."""
    image: Any = require("PIL.Image", "plot")
    size = frames[0].shape[1::-1]  # another mesh of a curved body may give another by a pixel
    pictures = [image.fromarray(frame).resize(size) for frame in frames]
    sample = np.concatenate([np.asarray(picture)[::3, ::3] for picture in pictures])
    palette = image.fromarray(sample).quantize(256, image.Quantize.MEDIANCUT)
    first, *others = (p.quantize(palette=palette, dither=image.Dither.NONE) for p in pictures)
    with atomic(path) as file:
        first.save(file, "GIF", save_all=True, append_images=others, duration=1000 / fps, loop=0)
