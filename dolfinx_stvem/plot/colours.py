"""The scale of a picture: its colours, its ticks and its isotherms."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import as_interval
from dolfinx_stvem.util.optional import require

#: A sequential map, whose cold end is light enough for shading and for lines.
COLOUR_MAP = "plasma"

#: The lowest and the highest value of the colours. None stands for the field's extreme.
Limits: TypeAlias = Sequence[float | None] | None

#: True for round values, False for none, or some temperatures.
Isotherms: TypeAlias = bool | npt.ArrayLike


class Scale(NamedTuple):
    """What the colour bar shows.

    Attributes:
        low: The value of the darkest colour.
        high: The value of the brightest colour.
        label: What the values are.
        ticks: Round values between ``low`` and ``high``.
        levels: The values of the isotherms.
        chosen: Whether the user has chosen the levels.
    """

    low: float
    high: float
    label: str
    ticks: Floats
    levels: Floats
    chosen: bool

    def levels_on(self, values: Floats, areas: Floats) -> Floats:
        """Return the levels for a field with values on some areas.

        Unless a level is chosen, it is left out on a plateau, where it would trace noise.
        """
        near = np.abs(values - self.levels[:, None]) < 0.002 * (self.high - self.low)
        return self.levels[self.chosen | (near @ areas < 0.05 * areas.sum())]


class Style(NamedTuple):
    """A user's options for a scale. Infinite limits, and None as levels, follow the field."""

    label: str
    clim: tuple[float, float] = (-np.inf, np.inf)
    levels: Floats | None = np.zeros(0)

    @classmethod
    def checked(cls, label: str, clim: Limits, isotherms: Isotherms) -> Style:
        """Check a user's options, and return them as a style."""
        limits = as_interval("clim", (None, None) if clim is None else clim)
        return cls(str(label), limits, _levels(isotherms))

    def scale(self, values: Floats) -> Scale:
        """Return the scale for some values. Values that are not finite are ignored."""
        finite = values[np.isfinite(values)]
        least, largest = map(float, (finite.min(), finite.max()) if len(finite) else (0, 0))
        low = self.clim[0] if np.isfinite(self.clim[0]) else min(least, self.clim[1])
        high = self.clim[1] if np.isfinite(self.clim[1]) else max(largest, low)
        flat = is_constant(low, high)
        if flat:
            margin = 0.05 * abs(high) or 1.0
            low, high = low - margin, high + margin
        locator = require("matplotlib.ticker", "plot").MaxNLocator(11, steps=[1, 2, 5, 10])
        ticks = locator.tick_values(low, high)
        shares = (ticks - low) / (high - low)
        levels = self.levels
        if levels is None:
            levels = ticks[(np.abs(shares - 0.5) < 0.49) & (not flat)]
        ticks = ticks[np.abs(shares - 0.5) < 0.5 + 1e-9]
        return Scale(low, high, self.label, ticks, levels, self.levels is not None)


def is_constant(low: Any, high: Any) -> bool:
    """Tell whether a range is round-off."""
    return bool(high - low <= 1e-10 * max(abs(low), abs(high)))


def literal(text: str) -> str:
    """Escape text so that it is not read as a formula."""
    return text.replace("$", r"\$")


def _levels(isotherms: Isotherms) -> Floats | None:
    """Check a user's isotherms. None stands for round values."""
    if isotherms is None or isinstance(isotherms, bool | np.bool_):
        return None if isotherms else np.zeros(0)
    with suppress(TypeError, ValueError):
        levels = np.unique(np.asarray(isotherms, dtype=float))
        if np.isfinite(levels).all():
            return levels
    raise ValueError(f"isotherms must be True, False or some temperatures, not {isotherms!r}.")
