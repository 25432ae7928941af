"""The inputs of a problem that may vary in space and time, with the checks of their values."""

from dolfinx_stvem.physics.data.datum import Datum, MappedDatum, Reader, coefficient
from dolfinx_stvem.physics.data.kinds import (
    Computed,
    Kind,
    OfTemperature,
    Stored,
    admissible,
    takes,
)

__all__ = [
    "Computed",
    "Datum",
    "Kind",
    "MappedDatum",
    "OfTemperature",
    "Reader",
    "Stored",
    "admissible",
    "coefficient",
    "takes",
]
