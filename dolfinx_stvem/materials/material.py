"""The cells that share their laws of the temperature, and their state at the nodes."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.quadrature.nodes import Nodes
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints


class Integral(Protocol):
    """An increasing function of the temperatures at some points, along an array's last axis."""

    def integral(self, u: Floats, /) -> Floats:
        """Evaluate the function."""

    def inverse(self, integrals: Floats, /) -> tuple[Floats, object]:
        """Return a pair, whose first item has the temperatures of some values of the function."""


class PointValues(NamedTuple):
    """The state of a material at its nodes.

    Attributes:
        potential: ``θ``.
        temperature: ``u``.
        enthalpy: ``H``, per volume.
        conductivity: ``dθ/du``.
        capacity: ``dH/dθ``.
    """

    potential: Floats
    temperature: Floats
    enthalpy: Floats
    conductivity: Floats
    capacity: Floats


class Material:
    """The cells that share their laws.

    Attributes:
        cells: The cells.
        nodes: The quadrature on their elements.
        potential: ``θ(u)``, or None if it is ``u``.
        enthalpy: ``H(u)``.
        extra_capacity: If the capacity varies in space, what it adds to the slope of ``enthalpy``
            at each point in space.
        keeps_all_moments: Whether the enthalpy has more moments in time than ``Π*`` has.
    """

    keeps_all_moments = False

    def __init__(self, cells: Ints, nodes: Nodes, potential: Curve | None, enthalpy: Curve) -> None:
        self.cells = cells
        self.nodes = nodes
        self.potential = potential
        self.enthalpy = enthalpy
        self.extra_capacity: Floats | None = None

    @property
    def heat(self) -> Integral:
        """The enthalpy of each point, for the measures of how far it is from a straight line."""
        return self.enthalpy

    def on_slab(self, span: Span) -> Material:
        """Return the material with its laws read at the nodes in time of a slab."""
        return self

    def to_potential(self, u: Floats) -> Floats:
        """Return ``θ`` for some temperatures."""
        return self.potential(u)[0] if self.potential else u

    def to_temperature(self, potential: Floats) -> tuple[Floats, Floats]:
        """Return ``u`` and ``dθ/du`` for some values of ``θ``."""
        if self.potential is None:
            return potential, np.ones(potential.shape)
        return self.potential.inverse(potential)

    def to_enthalpy(self, u: Floats) -> tuple[Floats, Floats]:
        """Return ``H`` and ``dH/du`` for temperatures at the nodes."""
        enthalpy, capacity = self.enthalpy(u)
        if self.extra_capacity is None:
            return enthalpy, capacity
        return enthalpy + self.extra_capacity * u, capacity + self.extra_capacity

    def predicted_temperatures(self, state: PointValues, gaps: Floats, chosen: Bools) -> Floats:
        """Return the temperatures of some nodes, if they had less enthalpy than in a state."""
        enthalpy = self.enthalpy.integral(state.temperature[chosen]) - gaps[chosen]
        return self.enthalpy.inverse(enthalpy)[0]

    def enthalpy_magnitudes(self, state: PointValues) -> Floats:
        """Return the numbers whose round-off the enthalpy has at the nodes."""
        return np.abs(state.potential) * state.capacity

    def at_nodes(self, table: Floats) -> PointValues:
        """Evaluate the state for a table of the potential."""
        potential = self.nodes.values(table)
        u, conductivity = self.to_temperature(potential)
        enthalpy, capacity = self.to_enthalpy(u)
        return PointValues(potential, u, enthalpy, conductivity, capacity / conductivity)
