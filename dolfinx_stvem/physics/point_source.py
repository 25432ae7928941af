"""Heat that is put in at a point, which may move."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data import OfTemperature, takes
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import coordinates, reraise_user_error
from dolfinx_stvem.util.facade import Facade


class Signal:
    """The power or the position of a point source: a few numbers that may depend on time.

    Args:
        name: The name of the input, for messages.
        value: The numbers, a DOLFINx constant, or a function of the time.
        max_size: The largest allowed number of values.

    Attributes:
        timed: Whether the signal is a function of the time.
    """

    def __init__(self, name: str, value: Any, max_size: int) -> None:
        self.name = name
        self._value = value
        self._max_size = max_size
        self._expected = "one real number" if max_size == 1 else f"up to {max_size} coordinates"
        self.timed = callable(value) and not isinstance(value, fem.Constant)
        if isinstance(value, OfTemperature):
            raise TypeError(f"{name} cannot depend on the temperature. A source per volume can.")
        if self.timed and not takes(value, "t"):
            raise TypeError(f"{name} must be callable as f(t).")
        if not callable(value):
            self._value = self._checked(value, None)

    def __call__(self, times: Sequence[float], mesh: MeshData) -> Floats:
        """Return a row for each time, with no more numbers than a mesh has dimensions."""
        if self.timed:
            rows = [self._checked(self._at(t), t) for t in times]
        else:
            constant = isinstance(self._value, fem.Constant)
            rows = [self._checked(self._value.value, None) if constant else self._value]
        count = min(self._max_size, mesh.dim)
        for row in rows:
            if len(row) != count and not _in_the_plane(row, mesh):
                raise ValueError(
                    f"{self.name} is {coordinates(row)}, but the mesh has the dimension {count}. "
                    "Give as many coordinates, or three of which the others are 0."
                )
        values = np.reshape([row[:count] for row in rows], (-1, count))
        return np.broadcast_to(values, (len(times), count))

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


def _in_the_plane(point: Floats, mesh: MeshData) -> bool:
    """Tell whether a point has three coordinates, of which the extra ones are 0 or the mesh's."""
    if len(point) != 3:
        return False
    extra = point[mesh.dim :]
    return not extra.any() or np.allclose(extra, mesh.marks.elevation or 0, atol=0)


class PointSourceData(NamedTuple):
    """The checked arguments of a :class:`PointSource`."""

    power: Signal
    position: Signal

    @property
    def timed(self) -> bool:
        """Whether the power or the position is a function of the time."""
        return self.power.timed or self.position.timed


@dataclass(frozen=True, eq=False)
class PointSource(Facade[PointSourceData]):
    """Heat that is put in at a point, for the ``point_sources`` of a :class:`HeatProblem`.

    Cells that share the point share the heat, in proportion to their conductivities. All ranks give
    the same sources.

    Args:
        power: The heat per time: a number, a DOLFINx ``Constant``, or a function of ``t``. It is
            per depth in 2D and per area in 1D. With a symmetry, it is the power of the whole ring
            or shell.
        position: The coordinates: a sequence, a DOLFINx ``Constant``, or a function of ``t``. They
            must lie in the mesh at all times.

    Example:
        >>> laser = stvem.PointSource(200.0, lambda t: (0.1 + 0.5 * t, 0.5))
        >>> problem = stvem.HeatProblem(point_sources=[laser])
    """

    power: Any
    position: Any

    def __post_init__(self) -> None:
        power = Signal("PointSource power", self.power, 1)
        super().__init__(PointSourceData(power, Signal("PointSource position", self.position, 3)))
