"""The cells that share their laws of the temperature, and their state at the nodes."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from dolfinx_stvem.materials.melting import WidenedMelting
from dolfinx_stvem.physics.curves import Curve, CurvePair
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.quadrature.nodes import Nodes
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

#: The slope of the conductivity is a difference over this share of the potential.
_DIFFERENCE = 2.0**-25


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
        given_capacity: The datum of such a capacity, and those points.
        rescaled_by: The largest share by which the capacity has been scaled since it was read.
        melting: The wider melting ranges of the nodes on one slab, if it has a front.
        keeps_all_moments: Whether the enthalpy has more moments in time than ``Π*`` has.
    """

    keeps_all_moments = False

    def __init__(self, cells: Ints, nodes: Nodes, potential: Curve | None, enthalpy: Curve) -> None:
        self.cells = cells
        self.nodes = nodes
        self.potential = potential
        self.enthalpy = enthalpy
        self.extra_capacity: Floats | None = None
        self.given_capacity: tuple[Datum, Sites] | None = None
        self.rescaled_by = 0.0
        self.melting: WidenedMelting | None = None
        self._curves = CurvePair(potential, enthalpy) if potential else None

    @property
    def heat(self) -> Integral:
        """The enthalpy of each point, for the measures of how far it is from a straight line."""
        return self.enthalpy

    def on_slab(self, span: Span) -> Material:
        """Return the material with its laws read at the nodes in time of a slab."""
        return self

    def with_front(self, space: Discretisation, temperature: Floats) -> Self:
        """Return the material with the melting ranges for a slab. This is collective.

        Args:
            space: The space.
            temperature: The polynomial on each cell at the start of the slab.
        """
        material = copy(self)
        material.melting = WidenedMelting.around_fronts(
            self.enthalpy, space, self.nodes.integrator, temperature
        )
        return material

    def with_melting_over(self, width: float) -> Self:
        """Return the material of a slab with no melting range narrower than some width."""
        material = copy(self)
        material.melting = self.melting and self.melting.at_least(width)
        return material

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
        return self._with_local_parts(u, *self._read_enthalpy(u))

    def predicted_temperatures(self, state: PointValues, gaps: Floats, chosen: Bools) -> Floats:
        """Return the temperatures of some nodes, if they had less enthalpy than in a state."""
        u = self._invert_enthalpy(state, gaps, chosen)
        return self.melting.widened_temperatures(u, chosen) if self.melting else u

    def enthalpy_magnitudes(self, state: PointValues) -> Floats:
        """Return the numbers whose round-off the enthalpy has at the nodes."""
        return np.abs(state.potential) * state.capacity

    def at_nodes(self, table: Floats) -> PointValues:
        """Evaluate the state for a table of the potential."""
        potential = self.nodes.values(table)
        u, conductivity, *heat = self._read_curves(potential)
        enthalpy, capacity = self._with_local_parts(u, *heat)
        return PointValues(potential, u, enthalpy, conductivity, capacity / conductivity)

    def _read_curves(self, potential: Floats) -> Iterable[Floats]:
        """Return ``u``, ``dθ/du``, and the ``H`` and ``dH/du`` of :meth:`_read_enthalpy`."""
        if self._curves:
            return self._curves.where_the_first_is(potential)
        u, conductivity = self.to_temperature(potential)
        return u, conductivity, *self._read_enthalpy(u)

    def _read_enthalpy(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the ``H`` and ``dH/du`` of the law and of the given melting range."""
        return self.enthalpy(u)

    def _invert_enthalpy(self, state: PointValues, gaps: Floats, chosen: Bools) -> Floats:
        """Return the :meth:`predicted_temperatures` that the given melting range would have."""
        enthalpy = state.enthalpy - gaps
        if self.extra_capacity is not None:
            enthalpy -= self.extra_capacity * state.temperature
        return self.enthalpy.inverse(enthalpy[chosen])[0]

    def _with_local_parts(
        self, u: Floats, enthalpy: Floats, capacity: Floats
    ) -> tuple[Floats, Floats]:
        """Add the extra capacity and the wider melting range to ``H`` and ``dH/du``, in place."""
        if self.extra_capacity is not None:
            enthalpy += self.extra_capacity * u
            capacity += self.extra_capacity
        if self.melting:
            self.melting.widen(u, enthalpy, capacity)
        return enthalpy, capacity


class NodeTemperatures:
    """The temperatures that go with ``Π^N θ`` and ``Π* θ``, at the nodes of a material.

    Ahead of a front in which the conductivity falls steeply, a ripple of ``Π^N θ`` would be a huge
    one of the temperature. ``Π* θ`` holds the heat and has no such ripple. So their difference is
    divided by at least half of the element's mean conductivity.
    """

    def __init__(self, material: Material, field: Floats, star: Floats) -> None:
        self._material = material
        self._nodes = nodes = material.nodes
        self._potentials = np.array([nodes.values(field), nodes.values(star)])
        self._temperatures, self._conductivities = material.to_temperature(self._potentials)
        self._halves = self._mean_in_space(self._conductivities.max(axis=0).mean(axis=0)) / 2
        self._most = np.abs(self._potentials[0] - self._potentials[1]) / self._halves

    def add_differences(self, field: Floats, star: Floats) -> None:
        """Turn the two tables of the potential into those of the temperature, in place."""
        u, of_star = self._temperatures
        limited = u.clip(of_star - self._most, of_star + self._most)
        self._nodes.add_moments(limited - self._potentials[0], field)
        self._nodes.add_moments(of_star - self._potentials[1], star)

    def add_transpose(self, of_field: Floats, of_star: Floats) -> None:
        """Turn weights of the two temperatures into those of the potentials, in place."""
        nodes, conductivities = self._nodes, self._conductivities
        given = np.array([nodes.values(of_field), nodes.values(of_star)])
        weights = given / conductivities
        limited = np.abs(np.subtract(*self._temperatures)) > self._most
        limited &= conductivities.min(axis=0) < self._halves  # and so not by round-off
        if limited.any():
            weights += self._through_the_limit(given[0] * limited)
        nodes.add_moments(weights[0] - given[0], of_field)
        nodes.add_moments(weights[1] - given[1], of_star)

    def _through_the_limit(self, given: Floats) -> Floats:
        """Return what the limit adds to the weights of the potentials, given those of its nodes."""
        potentials, conductivities, halves = self._potentials, self._conductivities, self._halves
        direct = given * np.array(
            [1 / halves - 1 / conductivities[0], 1 / conductivities[1] - 1 / halves]
        )
        in_time = self._nodes.time.test[0]
        of_halves = -self._mean_in_space(in_time @ (given * np.subtract(*potentials))) / halves**2
        step = _DIFFERENCE * np.abs(potentials).max(axis=(0, 1))
        rises = self._material.to_temperature(potentials + step)[1] - conductivities
        slopes = rises / np.where(step > 0, step, 1)
        is_larger = conductivities.argmax(axis=0) == np.arange(2)[:, None, None]
        return direct + is_larger * slopes * of_halves / (2 * len(in_time) * in_time[:, None])

    def _mean_in_space(self, values: Floats) -> Floats:
        """Replace the value at each point by the mean over its element."""
        integrator = self._nodes.integrator
        return integrator.means(values)[integrator.point_members]
