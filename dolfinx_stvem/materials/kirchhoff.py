"""The facet moments of the temperature and of Kirchhoff's potential, and the maps between them.

The unknowns of a facet are the moments of the potential of its cells. If those have different laws
for the conductivity, or a law and a contact, the facet is an interface. Its unknowns are then those
of the temperature, and each cell sees its own potential of them. Conditions see the temperature.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.laws import Materials
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.quadrature.nodes import Nodes, facet_entries, radau_nodes
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.vector import padded
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import Halo, on_any_rank


class _FacetGroup(NamedTuple):
    """The nodes on some facets, with the potential of the cells on one side of them."""

    nodes: Nodes
    potential: Curve
    side: int = 0


class Kirchhoff:
    """The maps for the facet unknowns of a rank. All methods are collective.

    What the cells see is one array of moments if there are no interfaces. Otherwise it is two rows:
    for the cells that lead each facet, and for the cells across it.

    Args:
        quadrature: The rules on the facets.
        with_conditions: The facets of this rank that have conditions, in increasing order.
        materials: The laws.
        halo: The ghost updates of the facet unknowns.

    Attributes:
        has_interfaces: Whether any rank has an interface.
        at_conditions: The facets with conditions whose unknowns are moments of a potential.
        at_interfaces: Each side of the interfaces that has a potential.
    """

    def __init__(
        self, quadrature: Quadrature, with_conditions: Ints, materials: Materials, halo: Halo
    ) -> None:
        self._quadrature = quadrature
        self.space = space = quadrature.space
        self.halo = halo
        self._potentials = materials.potentials
        facets = space.mesh.facets
        laws = facets.on_both_sides(materials.potential_of_cells)
        is_interface = (space.moments.joints >= Joint.LOOSE) & (laws[:, 0] >= 0)
        is_interface |= laws[:, 0] != laws[:, 1]
        #: The potential that the unknowns of each facet are moments of, or -1.
        self._laws = np.where(is_interface, -1, laws[:, 0])
        interfaces = np.flatnonzero(is_interface[: facets.layout.size_local])
        self.has_interfaces = on_any_rank(space.mesh.comm, len(interfaces))
        self.at_conditions: list[_FacetGroup] = []
        self.at_interfaces: list[_FacetGroup] = []
        for law, potential in enumerate(self._potentials):
            nodes = self._nodes(with_conditions[self._laws[with_conditions] == law])
            self.at_conditions.append(_FacetGroup(nodes, potential))
            for side in (0, 1) if self.has_interfaces else ():
                nodes = self._nodes(interfaces[laws[interfaces, side] == law], side)
                self.at_interfaces.append(_FacetGroup(nodes, potential, side))

    def __call__(self, unknowns: Floats) -> tuple[Floats, Floats, FacetSlopes]:
        """Return the temperature that conditions see, the potential that cells see, and slopes."""
        slopes = FacetSlopes(self, [], [])
        given = padded(unknowns)
        temperatures = given.copy()
        for nodes, potential, _ in self.at_conditions:
            values = nodes.values(given)
            u, conductivities = potential.inverse(values)
            nodes.add_moments(u - values, temperatures)
            slopes.at_conditions.append(1 / conductivities)
        differences = []
        sides = self.on_either_side(given)
        for nodes, potential, side in self.at_interfaces:
            u = nodes.values(sides[side])
            values, conductivities = potential(u)
            differences.append(values - u)
            slopes.at_interfaces.append(conductivities)
        return temperatures[:-1], self.seen_by_cells(given, differences), slopes

    def node_temperatures(self, unknowns: Floats) -> list[tuple[Curve, Floats]]:
        """List the potentials on conditions and interfaces, with the temperatures at the nodes."""
        sides = self.on_either_side(padded(unknowns))
        return [
            (potential, potential.inverse(nodes.values(sides[0]))[0])
            for nodes, potential, _ in self.at_conditions
        ] + [
            (potential, nodes.values(sides[side])) for nodes, potential, side in self.at_interfaces
        ]

    def uniform_unknowns(self, temperatures: Floats) -> Floats:
        """Return the mean of the unknowns on each facet, if its temperature is uniform."""
        means = temperatures.copy()
        for law, potential in enumerate(self._potentials):
            means[self._laws == law] = potential(temperatures[self._laws == law])[0]
        return means

    def unknowns_at_conditions(self, temperatures: Floats) -> Floats:
        """Return the unknowns that go with moments of the temperature, on the owned conditions."""
        given = padded(temperatures)
        unknowns = given.copy()
        for nodes, potential, _ in self.at_conditions:
            u = nodes.values(given)
            nodes.add_moments(potential(u)[0] - u, unknowns)
        return unknowns[:-1]

    def weights_at_conditions(self, temperatures: Floats, weights: Floats) -> Floats:
        """Turn weights of the :meth:`unknowns_at_conditions` into those of the temperatures."""
        given, of_unknowns = padded(temperatures), padded(weights)
        total = of_unknowns.copy()
        for nodes, potential, _ in self.at_conditions:
            slopes = potential(nodes.values(given))[1]
            nodes.add_moments((slopes - 1) * nodes.values(of_unknowns), total)
        return total[:-1]

    def on_either_side(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return some padded unknowns without, and with, the jumps of the tight contacts added."""
        values, jumps = self.space.moments.tight
        if len(jumps) == 0:
            return unknowns, unknowns
        behind = unknowns.copy()
        behind[values] += unknowns[jumps]
        return unknowns, behind

    def seen_by_cells(self, unknowns: Floats, differences: Sequence[Floats]) -> Floats:
        """Add the moments of some values on the interfaces to padded unknowns, for each side."""
        if not self.has_interfaces:
            return unknowns[:-1]
        seen = np.array([unknowns, unknowns])
        for (nodes, _, side), values in zip(self.at_interfaces, differences, strict=True):
            nodes.add_moments(values, seen[side])
        return np.array([self.halo.share(row[:-1]) for row in seen])

    def _nodes(self, facets: Ints, side: int = 0) -> Nodes:
        second = side * (self.space.moments.joints[facets] == Joint.LOOSE)
        ids, entries = facet_entries(self.space, facets, second)
        integrator, _ = self._quadrature.portion(ids, compact=True)
        return Nodes(integrator, entries, radau_nodes(self.space.time_degree))


class FacetSlopes(NamedTuple):
    """The derivative of the maps of :class:`Kirchhoff`. All methods are collective.

    Attributes:
        maps: The maps.
        at_conditions: ``du/dθ`` at the nodes of each group of facets with conditions.
        at_interfaces: ``dθ/du`` at the nodes of each side of the interfaces.
    """

    maps: Kirchhoff
    at_conditions: list[Floats]
    at_interfaces: list[Floats]

    def apply(self, change: Floats) -> tuple[Floats, Floats]:
        """Turn a change of the unknowns into those of the temperature and of the potential."""
        given = padded(change)
        sides = self.maps.on_either_side(given)
        groups = zip(self.maps.at_interfaces, self.at_interfaces, strict=True)
        differences = [(slopes - 1) * g.nodes.values(sides[g.side]) for g, slopes in groups]
        return self._temperature_change(given), self.maps.seen_by_cells(given, differences)

    def apply_transpose(self, temperature: Floats, potential: Floats) -> Floats:
        """Turn this rank's weights of the temperature and the potential into those of unknowns."""
        maps = self.maps
        total = self._temperature_change(padded(temperature))
        if not maps.has_interfaces:
            return total + potential
        moments = maps.space.moments
        sums = padded(np.array([maps.halo.add(row) for row in potential]))
        sums[:, moments.offsets[maps.space.mesh.facets.layout.size_local] :] = 0
        differences = np.zeros_like(sums)
        for (nodes, _, side), slopes in zip(maps.at_interfaces, self.at_interfaces, strict=True):
            nodes.add_moments((slopes - 1) * nodes.values(sums[side]), differences[side])
        values, jumps = moments.tight
        differences[1, jumps] += differences[1, values]
        return total + (sums + differences).sum(axis=0)[:-1]

    def means(self) -> tuple[Floats, Floats | None]:
        """Reduce the slopes to one factor for each unknown, the mean over its time-like facet.

        Returns:
            The factors of the temperature, and those of the potential on either side. The latter
            are None without interfaces.
        """
        maps = self.maps
        factors = np.ones((3, len(maps.space.moments) + 1))
        groups = [(g.nodes, 2) for g in maps.at_conditions]
        groups += [(g.nodes, g.side) for g in maps.at_interfaces]
        for (nodes, row), slopes in zip(
            groups, self.at_conditions + self.at_interfaces, strict=True
        ):
            factors[row, nodes.index] = nodes.moments(slopes)[:, :1, :1]
        if not maps.has_interfaces:
            return factors[2, :-1], None
        values, jumps = maps.space.moments.tight
        factors[1, jumps] = factors[1, values]
        return factors[2, :-1], np.array([maps.halo.share(row[:-1]) for row in factors[:2]])

    def _temperature_change(self, change: Floats) -> Floats:
        """Return the change of the temperature for a padded change of the unknowns."""
        temperatures = change.copy()
        for (nodes, *_), slopes in zip(self.maps.at_conditions, self.at_conditions, strict=True):
            nodes.add_moments((slopes - 1) * nodes.values(change), temperatures)
        return temperatures[:-1]
