"""Heat that is put in at a point, which may move."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import OfTemperature, takes
from dolfinx_stvem.physics.of_time import OfTime
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.checks import coordinates, reraise_user_error
from dolfinx_stvem.util.facade import Facade, unwrap


class Signal:
    """The power or the position of a point source: a few numbers that may depend on time.

    Args:
        name: The name of the input, for messages.
        value: The numbers, a DOLFINx constant, a function of the time, or a table in time.
        max_size: The largest allowed number of values.

    Attributes:
        is_callable: Whether the signal is a function of the time, which must be probed.
        table: The table in time, if the signal has one, and else None.
        constant: The DOLFINx constant that is the signal or the profile of its table, or None.
    """

    def __init__(self, name: str, value: Any, max_size: int) -> None:
        self.name = name
        self._value = value
        self._max_size = max_size
        self._expected = "one real number" if max_size == 1 else f"up to {max_size} coordinates"
        self.is_callable = callable(value) and not isinstance(value, fem.Constant)
        self.table: TimeTable | None = None
        self.constant = value if isinstance(value, fem.Constant) else None
        if isinstance(value, OfTemperature):
            raise TypeError(f"{name} cannot depend on the temperature. A source per volume can.")
        if self.is_callable and not takes(value, "t"):
            raise TypeError(f"{name} must be callable as f(t).")
        if isinstance(value, OfTime):
            self.table, profile = unwrap(value)
            self._check_table(self.table, profile)
            self._profile = Signal(f"The profile of {name}", profile, 1)
            self.constant = self._profile.constant
        elif not callable(value):
            self._value = self._checked(value, None)

    def __call__(self, times: Sequence[float], mesh: MeshData) -> Floats:
        """Return a row for each time, with no more numbers than a mesh has dimensions."""
        if self.table is not None:
            return self.of_rows(self.table(times), mesh)
        count = min(self._max_size, mesh.dim)
        if self.is_callable:
            answers = [self._at(t) for t in times]
            # A callable is probed at thousands of times, so the usual answers take a short cut.
            with suppress(TypeError, ValueError):
                values = np.asarray(answers).astype(float, casting="same_kind")
                if values.ndim <= 2 and np.isfinite(values).all():
                    return values.reshape(len(times), count)
            rows = [self._checked(answer, t) for answer, t in zip(answers, times, strict=True)]
        else:
            constant = isinstance(self._value, fem.Constant)
            rows = [self._checked(self._value.value, None) if constant else self._value]
        rows = [row if len(row) == count else self._in_mesh(row[None], mesh)[0] for row in rows]
        return np.broadcast_to(np.reshape(rows, (-1, count)), (len(times), count))

    def of_rows(self, rows: Floats, mesh: MeshData) -> Floats:
        """Return the values of the signal when its table has some rows of values."""
        return self._in_mesh(rows * self.scale(mesh), mesh)

    def scale(self, mesh: MeshData) -> float:
        """Return the number that the signal's table multiplies."""
        return float(self._profile([0.0], mesh)[0, 0])

    def _in_mesh(self, rows: Floats, mesh: MeshData) -> Floats:
        """Drop the coordinates that a mesh does not have, unless they lie off its plane."""
        count = min(self._max_size, mesh.dim)
        if rows.shape[1] != count and not (valid := _in_the_plane(rows, mesh)).all():
            raise ValueError(
                f"{self.name} is {coordinates(rows[valid.argmin()])}, but the mesh has the "
                f"dimension {count}. Give as many coordinates, or three of which the others are 0."
            )
        return rows[:, :count]

    def _check_table(self, table: TimeTable, profile: Any) -> None:
        if table.values.shape[1] > self._max_size:
            raise ValueError(
                f"{self.name} must have {self._expected} for each time, but its table has "
                f"{table.values.shape[1]} columns. Make one PointSource for each point."
            )
        if not isinstance(profile, Real | fem.Constant):
            raise TypeError(
                f"The profile of {self.name} must be a number or a dolfinx.fem.Constant, not "
                f"{profile!r:.60}. For heat that is spread in space, give the table as a source."
            )

    def _at(self, t: float) -> Any:
        try:
            return self._value(t)
        except Exception as error:
            reraise_user_error(self.name, error)

    def _checked(self, answer: Any, t: float | None) -> Floats:
        """Turn what the user has given, or returned at a time, into a row of finite numbers."""
        when = "" if t is None else f" at t = {t:g}"
        try:
            row = np.asarray(answer).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            row = np.zeros(0)
        if not 0 < row.size == max(row.shape, default=1) <= self._max_size:
            raise TypeError(
                f"{self.name} must be {self._expected} or a function of t that returns that, but "
                f"is {answer!r:.80}{when}. Make one PointSource for each point."
            )
        if not np.isfinite(row).all():
            raise ValueError(f"{self.name} must be finite, but is {answer!r:.80}{when}.")
        return row.ravel()


def _in_the_plane(points: Floats, mesh: MeshData) -> Bools:
    """Tell whether points have three coordinates, of which the extra ones are 0 or the mesh's."""
    if points.shape[1] != 3:
        return np.zeros(len(points), dtype=bool)
    extra = points[:, mesh.dim :]
    raised = np.isclose(extra, mesh.marks.elevation or 0, atol=0)
    return (extra == 0).all(axis=1) | raised.all(axis=1)


class PointSourceData(NamedTuple):
    """The checked arguments of a :class:`PointSource`."""

    power: Signal
    position: Signal

    @property
    def timed(self) -> bool:
        """Whether the power or the position depends on time."""
        return self.has_callables or bool(self.tables)

    @property
    def has_callables(self) -> bool:
        """Whether the power or the position is a function of the time."""
        return self.power.is_callable or self.position.is_callable

    @property
    def tables(self) -> list[TimeTable]:
        """The tables in time of the power and of the position, as far as they have any."""
        return [signal.table for signal in self if signal.table is not None]


@dataclass(frozen=True, eq=False)
class PointSource(Facade[PointSourceData]):
    """Heat that is put in at a point, for the ``point_sources`` of a :class:`HeatProblem`.

    Cells that share the point share the heat, in proportion to their conductivities. All ranks give
    the same sources.

    Args:
        power: The heat per time: a number, a DOLFINx ``Constant``, a function of ``t``, or the
            result of :func:`of_time`. It is per depth in 2D and per area in 1D. With a symmetry, it
            is the power of the whole ring or shell.
        position: The coordinates: a sequence, a DOLFINx ``Constant``, a function of ``t``, or the
            result of :func:`of_time` for rows of coordinates. They must lie in the mesh at all
            times.

    Example:
        >>> laser = stvem.PointSource(200.0, lambda t: (0.1 + 0.5 * t, 0.5))
        >>> problem = stvem.HeatProblem(point_sources=[laser])
    """

    power: Any
    position: Any

    def __post_init__(self) -> None:
        power = Signal("PointSource power", self.power, 1)
        super().__init__(PointSourceData(power, Signal("PointSource position", self.position, 3)))
