"""The facet moments of the temperature and of Kirchhoff's potential, and the maps between them.

The unknowns of a facet are the moments of the potential of its cells. If those have different laws
for the conductivity, or a law and a contact, the facet is an interface. Its unknowns are then those
of the temperature, and each cell sees its own potential of that. Conditions see the temperature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.materials.laws import Materials
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.quadrature.nodes import Nodes, facet_entries, radau_nodes
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints
from dolfinx_stvem.util.parallel import Halo, on_any_rank


class _Facets(NamedTuple):
    """Some facets, with the potential of the cells on one side."""

    nodes: Nodes
    potential: Curve
    side: int = 0


class Derivatives(NamedTuple):
    """At the nodes of each group of facets, ``du/dθ`` at conditions and ``dθ/du`` on interfaces."""

    on_boundary: list[Floats]
    on_interfaces: list[Floats]


class Kirchhoff:
    """The maps for the facet unknowns of a rank. All methods are collective.

    What the cells see is one array of moments if there are no interfaces. Otherwise it is two rows:
    for the cells that lead each facet, and for those across it.

    Args:
        boundary: The conditions.
        materials: The laws, or None if there are none.
        halo: The ghost updates of the unknowns.

    Attributes:
        has_interfaces: Whether any rank has one.
    """

    def __init__(self, boundary: Boundary, materials: Materials | None, halo: Halo) -> None:
        self._boundary = boundary
        self._space = space = boundary.quadrature.space
        self._halo = halo
        self._outer: list[_Facets] = []
        self._inner: list[_Facets] = []
        self.has_interfaces = False
        self._potentials = materials.potentials if materials else []
        if materials is None or not self._potentials:
            return
        facets = space.mesh.facets
        laws = facets.on_both_sides(materials.potential_of_cells)
        parted = (space.moments.joints >= Joint.LOOSE) & (laws[:, 0] >= 0)
        parted |= laws[:, 0] != laws[:, 1]
        #: The potential that the unknowns of each facet are moments of, or -1.
        self._laws = np.where(parted, -1, laws[:, 0])
        interfaces = np.flatnonzero(parted[: facets.layout.size_local])
        self.has_interfaces = on_any_rank(space.mesh.comm, len(interfaces))
        outer = np.unique(np.concatenate([NO_INDICES, *(term.facets for term in boundary.terms)]))
        for law, potential in enumerate(self._potentials):
            self._outer.append(_Facets(self._nodes(outer[self._laws[outer] == law]), potential))
            for side in (0, 1) if self.has_interfaces else ():
                nodes = self._nodes(interfaces[laws[interfaces, side] == law], side)
                self._inner.append(_Facets(nodes, potential, side))

    def _nodes(self, facets: Ints, side: int = 0) -> Nodes:
        second = side * (self._space.moments.joints[facets] == Joint.LOOSE)
        ids, entries = facet_entries(self._space, facets, second)
        integrator, _ = self._boundary.quadrature.portion(ids)
        return Nodes(integrator, entries, radau_nodes(self._space.time_degree))

    def of_means(self, temperatures: Floats) -> Floats:
        """Return the unknowns that give each facet a uniform temperature."""
        means = temperatures.copy()
        for law, potential in enumerate(self._potentials):
            means[self._laws == law] = potential(temperatures[self._laws == law])[0]
        moments = self._space.moments
        return moments.constant * means.repeat(moments.counts)

    def of_boundary(self, temperatures: Floats) -> Floats:
        """Return the unknowns at the conditions that go with some moments of the temperature."""
        given = np.append(temperatures, 0)
        unknowns = given.copy()
        for nodes, potential, _ in self._outer:
            u = nodes.values(given)
            nodes.add_moments(potential(u)[0] - u, unknowns)
        return self._boundary.share(unknowns[:-1])

    def __call__(self, unknowns: Floats) -> tuple[Floats, Floats, Derivatives]:
        """Return what the conditions see, what the cells see, and the derivatives of both."""
        derivatives = Derivatives([], [])
        if not self._potentials:
            return unknowns, unknowns, derivatives
        given = np.append(unknowns, 0)
        temperatures = given.copy()
        for nodes, potential, _ in self._outer:
            values = nodes.values(given)
            u, slopes = potential.inverse(values)
            nodes.add_moments(u - values, temperatures)
            derivatives.on_boundary.append(1 / slopes)
        changes = []
        sides = self._on_either_side(given)
        for nodes, potential, side in self._inner:
            u = nodes.values(sides[side])
            values, slopes = potential(u)
            changes.append(values - u)
            derivatives.on_interfaces.append(slopes)
        return temperatures[:-1], self._seen(given, changes), derivatives

    def linear(self, derivatives: Derivatives, change: Floats) -> tuple[Floats, Floats]:
        """Return what a change of the unknowns does to the first two results of a call."""
        if not self._potentials:
            return change, change
        given = np.append(change, 0)
        temperatures = given.copy()
        for (nodes, *_), slopes in zip(self._outer, derivatives.on_boundary, strict=True):
            nodes.add_moments((slopes - 1) * nodes.values(given), temperatures)
        inner = zip(self._inner, derivatives.on_interfaces, strict=True)
        sides = self._on_either_side(given)
        changes = [(slopes - 1) * own.nodes.values(sides[own.side]) for own, slopes in inner]
        return temperatures[:-1], self._seen(given, changes)

    def mean_slopes(self, derivatives: Derivatives) -> tuple[Floats, Floats | None]:
        """Reduce :meth:`linear` to a factor for each unknown, the mean over its time-like facet."""
        factors = np.ones((3, len(self._space.moments) + 1))
        groups = [(own, 2) for own in self._outer] + [(own, own.side) for own in self._inner]
        all_slopes = derivatives.on_boundary + derivatives.on_interfaces
        for ((nodes, *_), row), slopes in zip(groups, all_slopes, strict=True):
            factors[row, nodes.index] = nodes.moments(slopes)[:, :1, :1]
        if not self.has_interfaces:
            return factors[2, :-1], None
        values, jumps = self._space.moments.tight
        factors[1, jumps] = factors[1, values]
        return factors[2, :-1], np.array([self._halo.share(row[:-1]) for row in factors[:2]])

    def _on_either_side(self, padded: Floats) -> tuple[Floats, Floats]:
        """Return some unknowns, and the same with the jumps of the tight contacts added on."""
        values, jumps = self._space.moments.tight
        if len(jumps) == 0:
            return padded, padded
        behind = padded.copy()
        behind[values] += padded[jumps]
        return padded, behind

    def _seen(self, padded: Floats, changes: Sequence[Floats]) -> Floats:
        """Add the moments of some values on the interfaces to the unknowns, for each side."""
        if not self.has_interfaces:
            return padded[:-1]
        seen = np.array([padded, padded])
        for (nodes, _, side), values in zip(self._inner, changes, strict=True):
            nodes.add_moments(values, seen[side])
        return np.array([self._halo.share(row[:-1]) for row in seen])
