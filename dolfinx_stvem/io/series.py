"""A time series for ParaView."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.io import vtu
from dolfinx_stvem.io.atomic import atomic
from dolfinx_stvem.io.collection import Collection
from dolfinx_stvem.io.packing import Packer
from dolfinx_stvem.io.user_functions import Functions, user_functions
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solution.solution import Solution, record_of
from dolfinx_stvem.solution.steady_state import SteadyState
from dolfinx_stvem.space.times import Run, as_times, time_slack
from dolfinx_stvem.util.checks import FilePath, warn, whole_number
from dolfinx_stvem.util.facade import ReadOnly, unwrap
from dolfinx_stvem.util.parallel import check_same, collective
from dolfinx_stvem.util.timing import stage


class VTKWriter(ReadOnly):
    """A writer of ``temperature``, ``heat_flux`` and each cell's ``polytope``, for ParaView.

    Each rank writes its own part. The series can be opened after every :meth:`write`, also if the
    run is then killed. A run with ``start=`` continues the series that it finds, and any other run
    replaces it. Within one writer, a new run replaces what lies after its start.

    Args:
        path: The ``.pvd`` file to open in ParaView. The data go into a folder of the same name.
        times: The times to write. By default they are the knots. :meth:`close` warns of times that
            no slab has covered.
        digits: If given, the files are smaller and keep this many decimal digits: of the range of
            the temperature, of the largest flux, and of the size of the smallest cell.
        functions: Your own DOLFINx functions, as a list or as a dict by name. Each :meth:`write`
            adds the values that they have then.

    Example:
        >>> with stvem.io.VTKWriter("part.pvd", functions={"displacement": w}) as writer:
        ...     for slab in stvem.march(problem, V, times):
        ...         update_displacement(slab)
        ...         writer.write(slab)
    """

    def __init__(
        self,
        path: FilePath,
        *,
        times: npt.ArrayLike | None = None,
        digits: int | None = None,
        functions: Functions = (),
    ) -> None:
        self._path = Path(path)
        if self._path.suffix in (".vtu", ".vtk", ".pvtu", ".xdmf", ".bp"):
            raise ValueError(
                f"{path}: a series is a .pvd file. Change the suffix, or leave it out."
            )
        if self._path.suffix != ".pvd":
            self._path = self._path.with_name(self._path.name + ".pvd")
        self._at_knots = times is None
        self._times = np.sort(as_times("times", [] if times is None else times), axis=None)
        #: Whether each requested time has been neither covered nor warned of.
        self._missing = np.ones(len(self._times), dtype=bool)
        if digits is not None:
            whole_number("digits", digits, 1, 16)
        self._packer = Packer(digits)
        self._functions = user_functions(functions)
        self._run: Run | None = None
        #: The times that have been written; None until the first write.
        self._steps: Collection | None = None

    def write(
        self,
        solution: Slab | Solution | SteadyState,
        t: npt.ArrayLike | None = None,
        *,
        bounds: Bounds = None,
        indicators: Indicators | None = None,
        functions: Functions = (),
    ) -> None:
        """Write a solution at some times, and add them to the series. This is collective.

        Args:
            solution: A slab, a solution or a steady state.
            t: One or more times in ``solution``. The default is the writer's times that it covers,
                and for a steady state the time at which its data were read.
            bounds: The range of the field, as for :meth:`dolfinx_stvem.Slab.eval`.
            indicators: The result of ``estimate``, to write as the cell data ``indicator``.
            functions: DOLFINx functions for this call alone, besides those of the writer.
        """
        record = record_of(solution)
        slabs = record.slabs
        with collective(record.comm):
            listed = user_functions(functions, self._functions)
        check_same(record.comm, "The list of functions", tuple(f.name for f in listed))
        self._packer.use(listed)
        with stage("output"):
            if self._steps is None:
                with collective(slabs[0].space.mesh.comm):
                    self._steps = self._existing_steps(slabs[0])
            self._track_run(slabs, self._steps)
            times = self._times_to_write(slabs) if t is None else as_times("t", t).ravel().tolist()
            if isinstance(solution, Solution) and not times and not self._steps:
                self.close()  # nothing at all would be written
            for time in times:
                snapshot = limit(record.at(time), bounds)
                data: dict[str, Any] = {"polytope": snapshot.space.mesh.labels}
                if indicators is not None:
                    mesh, data["indicator"] = unwrap(indicators).at(time)
                    if mesh is not snapshot.space.mesh:
                        raise ValueError(f"The indicators are not those of the mesh at t = {time}.")
                self._write(self._steps, time, snapshot, data)

    def close(self) -> None:
        """Warn if some of the times have not been reached. The files are complete without it."""
        missing = self._times[self._missing]
        self._missing[:] = False
        if len(missing):
            warn(
                f"{self._path} lacks {len(missing)} of the times that were asked for, such as "
                f"{missing[0]:g}, since they lie outside the slabs that were written. "
                "Check the unit of the times, and the end of the run."
            )

    def __enter__(self) -> VTKWriter:
        return self

    def __exit__(self, *_: object) -> None:
        if sys.exc_info()[0] is None:  # after an error, it is no news that times are missing
            self.close()

    def _track_run(self, slabs: list[SlabResult], steps: Collection) -> None:
        """Drop the steps that a new run replaces, and note the times that some slabs cover."""
        first = slabs[0]
        slack = time_slack(*first.interval)
        if first.run is not self._run and self._run is not None and not first.steady:
            steps.drop_after(first.run.start + slack)
        self._run = first.run
        start = -np.inf if first.run.resumed else first.t0 - slack
        end = slabs[-1].t1 + time_slack(*slabs[-1].interval)
        self._missing[self._requested_within(start, end)] = False

    def _times_to_write(self, slabs: list[SlabResult]) -> list[float]:
        """Return the times to write of some slabs. A knot belongs to the earlier slab."""
        start = slabs[0].t0
        opening = slabs[0].span.first
        if self._at_knots or slabs[0].steady:
            return [start] * opening + [slab.t1 for slab in slabs]
        low = start + time_slack(*slabs[0].interval) * (-1 if opening else 1)
        high = slabs[-1].t1 + time_slack(*slabs[-1].interval)
        return self._times[self._requested_within(low, high)].tolist()

    def _requested_within(self, low: float, high: float) -> slice:
        """Return the positions of the requested times after ``low``, and up to ``high``."""
        return slice(*self._times.searchsorted([low, high], side="right"))

    def _existing_steps(self, slab: SlabResult) -> Collection:
        """Return the steps that an interrupted run wrote before this slab."""
        if not (slab.run.resumed and self._path.exists()):
            return Collection(self._path)
        steps = Collection.read(self._path)
        steps.drop_after(slab.t0 + time_slack(*slab.interval))
        return steps

    def _write(
        self, steps: Collection, time: float, snapshot: Snapshot, data: dict[str, Any]
    ) -> None:
        """Write the pieces of one time, then their index, and last the list of all times."""
        mesh = snapshot.space.mesh
        comm = mesh.comm
        number = steps.number(time)
        index = steps.index_file(number)
        piece = f"{index.stem}_{comm.rank}_of_{comm.size}.vtu"
        sections = self._packer.pack(snapshot, data)
        with collective(comm):
            if mesh.num_cells:
                with atomic(index.with_name(piece)) as file:
                    vtu.write_piece(file, sections)
        pieces = comm.gather(piece if mesh.num_cells else None)
        with collective(comm):
            if pieces is not None:
                with atomic(index) as file:
                    vtu.write_index(file, sections, [name for name in pieces if name])
        steps.add(time, number)
        with collective(comm):
            if comm.rank == 0:
                steps.save()
