"""The enthalpy on a slab as a function of the potential, and its derivative."""

import numpy as np

from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.materials import Material, PointValues
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.util.arrays import Floats


class Storage:
    """The moments of ``H`` on each element, for tables of ``Π* θ``. Nothing here communicates.

    Attributes:
        slopes: For each material, what stands for ``dH/dθ`` at its nodes in the tangent.
    """

    def __init__(self, space: Discretisation, medium: Medium) -> None:
        self._space = space
        self._capacity = medium.capacity
        self._materials = medium.materials.each if medium.materials else []
        self._everywhere = sum(len(own.cells) for own in self._materials) == space.mesh.num_cells
        self._values: list[PointValues] = []
        self._linearised: list[PointValues] = []
        self.slopes: list[Floats] = []

    def restart(self) -> None:
        """Forget the iterates of the last solve."""
        self._linearised = []

    def enthalpy(self, star: Floats) -> Floats:
        """Return the table of the enthalpy. The other methods refer to the last such call."""
        self._values = [material.at_nodes(star) for material in self._materials]
        return self._with(self._linear(star), [values.enthalpy for values in self._values])

    def temperature(self, star: Floats) -> Floats:
        """Return the table of the temperature, for the same argument."""
        changes = [values.temperature - values.potential for values in self._values]
        return star + self._with(np.zeros(star.shape), changes)

    def predicted_enthalpy(self, star: Floats) -> Floats:
        """Return the table of the enthalpy that the tangent has promised, for the same argument."""
        return self._with(self._linear(star), self._predictions())

    def linearise(self) -> None:
        """Take the slopes."""
        self.slopes = (
            list(map(_secants, self._materials, self._values, self._predictions()))
            if self._linearised
            else [values.capacity for values in self._values]
        )
        self._linearised = self._values

    def enthalpy_change(self, change: Floats) -> Floats:
        """Return what a change of the potential does to the enthalpy, by the slopes."""
        pairs = zip(self._materials, self.slopes, strict=True)
        return self._with(self._linear(change), [c * own.nodes.values(change) for own, c in pairs])

    def temperature_change(self, change: Floats) -> Floats:
        """Return what it does to the temperature."""
        pairs = zip(self._materials, self._linearised, strict=True)
        return self._with(change.copy(), [m.nodes.values(change) / v.conductivity for m, v in pairs])

    def masses(self, modes: int) -> Floats | None:
        """Return :attr:`Slopes.capacity` with so many time modes, or None without materials."""
        if not self._materials:
            return None
        space = self._space
        size = space.basis.size
        masses = np.zeros((len(space.element_cells), modes, modes, size, size))
        if not self._everywhere:
            masses[:, range(modes), range(modes)] = self._capacity.mass(space.element_cells)[:, 0]
        for material, slopes in zip(self._materials, self.slopes, strict=True):
            masses[material.nodes.index] = 0
            material.nodes.add_masses(slopes, masses, material.nodes.index)
        return masses

    def _predictions(self) -> list[Floats]:
        return [
            old.enthalpy + slopes * (new.potential - old.potential)
            for old, new, slopes in zip(self._linearised, self._values, self.slopes, strict=True)
        ]

    def _linear(self, table: Floats) -> Floats:
        """Multiply a table by the capacity, which is right outside the materials."""
        cells = self._space.element_cells
        if self._everywhere:
            return np.empty(table.shape)
        if self._capacity.varies:
            return self._capacity.times(table[:, :, None], cells)[:, :, 0]
        return self._capacity.sizes[cells, None, None] * table

    def _with(self, table: Floats, values: list[Floats]) -> Floats:
        """Put the moments of some values of each material into a table."""
        for material, own in zip(self._materials, values, strict=True):
            table[material.nodes.index] = material.nodes.moments(own)
        return table


def _secants(material: Material, now: PointValues, predicted: Floats) -> Floats:
    """Steepen the slopes at the nodes that have jumped across a peak of the capacity.

    The tangent does not see latent heat that lies between two iterates, so Newton's method would
    jump back and forth across it. Such a node takes the secant to the state whose enthalpy the last
    step has predicted. This is the primal-dual Newton method of Chan, Golub and Mulet for total
    variation. On a smooth curve the two states are so close that it converges as fast.
    """
    gap = now.enthalpy - predicted
    jumped = np.abs(gap) > 1e-11 * np.abs(now.enthalpy)
    if not jumped.any():
        return now.capacity
    u = now.temperature[jumped]
    other, _ = material.enthalpy.inverse(material.enthalpy(u)[0] - gap[jumped])
    distance = now.potential[jumped] - material.to_potential(other)
    resolved = np.abs(distance) > 1e-14 * np.abs(u)
    slopes = now.capacity.copy()
    secants = np.divide(gap[jumped], distance, out=np.zeros(len(u)), where=resolved)
    slopes[jumped] = np.maximum(slopes[jumped], secants)
    return slopes
