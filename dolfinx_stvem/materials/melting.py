"""The melting range of the nodes at a front, which is as wide as the temperatures around a node.

A node stands for a part of its cell, across which the temperature varies. If all of that part
melted at once, the front would rest on one node after the other: the temperature would oscillate,
and Newton's method would find the nodes that melt a few at a time. So near a front, the latent heat
of a node is spread over the rise of the temperature from node to node. The total heat stays.

The widths are those at the start of a slab. Within the slab, the enthalpy of a node is thus an
increasing function of its own temperature alone.
"""

from __future__ import annotations

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.mesh.bodies import spread_to_neighbours
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.physics.laws import PhaseChange
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats, dot, lengths

#: A cell is near a front if there are a solid and a liquid node within so many layers of cells.
_LAYERS = 2


def rises_between_nodes(space: Discretisation, temperature: Floats) -> Floats:
    """Return by how much some polynomials ``(n, modes)`` change from one node to the next.

    A straight line spans ``√12`` standard deviations, and a cell resolves as many values along it
    as its polynomials have coefficients in one variable.
    """
    return np.sqrt(12) * lengths(temperature[:, 1:]) / (space.basis.degree + 1)


def logarithmic_rise_slopes(temperature: Floats) -> Floats:
    """Differentiate the logarithm of :func:`rises_between_nodes` by the coefficients."""
    slopes = temperature.copy()
    slopes[:, 0] = 0
    squares = dot(slopes, slopes)
    return slopes / np.where(squares > 0, squares, 1)[:, None]


class WidenedMelting:
    """A melting range for each point of a material, with the same middle as the given range.

    Args:
        change: The latent heat and the given range.
        capacity: A typical capacity without the latent heat.
        widths: The width at each point. Where it is less than the given one, that stays.
    """

    def __init__(self, change: PhaseChange, capacity: float, widths: Floats) -> None:
        self._change = change
        self._capacity = capacity
        self._given_width = change.liquidus - change.solidus
        self._points = np.flatnonzero(widths > self._given_width)
        self._all_widths = np.maximum(widths, self._given_width)
        self._widths = widths[self._points]
        self._middle = change.solidus + self._given_width / 2

    @classmethod
    def around_fronts(
        cls, enthalpy: Curve, space: Discretisation, integrator: Integrator, temperature: Floats
    ) -> WidenedMelting | None:
        """Widen the range near the fronts of a temperature. This is collective.

        Elsewhere it stays, so that a part which only comes close to melting takes no latent heat.

        Args:
            enthalpy: The enthalpy of a material. If it has no latent heat, the result is None.
            space: The space.
            integrator: The points of the material.
            temperature: A polynomial on each cell.
        """
        change = enthalpy.phase_change
        if change is None:
            return None
        middle = (change.solidus + change.liquidus) / 2
        low, high = integrator.extremes(integrator.values(temperature[integrator.ids, None]))
        widths = rises_between_nodes(space, temperature)
        for has_the_phase in low < middle, high > middle:
            nearby = np.zeros(len(widths))
            nearby[integrator.ids] = has_the_phase[:, 0]
            widths *= spread_to_neighbours(space.mesh, nearby, 1.0, _LAYERS)
        return cls(change, enthalpy.typical, widths[integrator.ids[integrator.point_members]])

    def at_least(self, width: float) -> WidenedMelting:
        """Return these ranges, with the narrower ones widened to some width."""
        return WidenedMelting(self._change, self._capacity, np.maximum(self._all_widths, width))

    def widen(self, u: Floats, enthalpy: Floats, capacity: Floats) -> None:
        """Turn ``H`` and ``dH/du`` of the given range into those of these ranges, in place."""
        change, widths = self._change, self._widths
        u = u[:, self._points]
        given = ((u - change.solidus) / self._given_width).clip(0, 1)
        widened = ((u - self._middle) / widths + 0.5).clip(0, 1)
        enthalpy[:, self._points] += change.heat * (widened - given)
        slopes, peak = capacity[:, self._points], change.heat / self._given_width
        slopes -= peak * ((u >= change.solidus) & (u < change.liquidus) & (slopes > peak))
        slopes += change.heat / widths * (np.abs(u - self._middle) < widths / 2)
        capacity[:, self._points] = slopes

    def width_slopes(self, u: Floats) -> Floats:
        """Return the derivative of ``H`` by the logarithm of each node's width."""
        slopes = np.zeros(u.shape)
        shares = (u[:, self._points] - self._middle) / self._widths
        slopes[:, self._points] = -self._change.heat * shares * (np.abs(shares) < 0.5)
        return slopes

    def widened_temperatures(self, u: Floats, chosen: Bools) -> Floats:
        """Turn temperatures into those that have the same enthalpy with these ranges.

        Within a range, this is exact only if the capacity is the typical one.

        Args:
            u: The temperatures of some nodes, with the given range.
            chosen: Whether each node is among them.
        """
        change, widths = self._change, np.broadcast_to(self._all_widths, chosen.shape)[chosen]
        melted = ((u - change.solidus) / self._given_width).clip(0, 1)
        beyond_the_middle = change.heat * (melted - 0.5) + self._capacity * (u - self._middle)
        inside = self._middle + beyond_the_middle / (self._capacity + change.heat / widths)
        is_widened = widths > self._given_width
        return np.where(is_widened & (np.abs(u - self._middle) < widths / 2), inside, u)
