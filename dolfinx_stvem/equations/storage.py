"""The enthalpy on a slab as a function of the potential, and its derivative."""

from collections.abc import Sequence

import numpy as np

from dolfinx_stvem.materials.laws import Material, PointValues
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats

#: The tangent has failed a node if it has missed the change of the enthalpy by this share.
_MISSED = 0.01

#: From one step to the next, a slope keeps at least this share. Without that, the steps can cycle.
_KEPT = 0.03


class Storage:
    """The moments of ``H`` on each element, for tables of ``Π* θ``. Nothing here communicates.

    Args:
        space: The space.
        medium: The coefficients.
        modes: The moments to keep. The equations keep those of ``Π*``. With more, the schemes of a
            total degree are no more accurate, and Newton's method often fails at a front.

    Attributes:
        slopes: For each material, what stands for ``dH/dθ`` at its nodes in the tangent.
    """

    def __init__(self, space: Discretisation, medium: Medium, modes: Bools) -> None:
        self._space = space
        self._modes = modes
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
        return self._enthalpy(star, [values.enthalpy for values in self._values])

    def temperature(self, star: Floats) -> Floats:
        """Return the table of the temperature, for the same argument."""
        changes = [values.temperature - values.potential for values in self._values]
        return star + self._with(np.zeros(star.shape), changes)

    def predicted_enthalpy(self, star: Floats) -> Floats:
        """Return the table of the enthalpy that the tangent has promised, for the same argument."""
        return self._enthalpy(star, self._predictions())

    def linearise(self) -> None:
        """Take the slopes."""
        if self._linearised:
            each = self._materials, self._linearised, self._values, self._predictions()
            self.slopes = list(map(_steepened, *each, self.slopes))
        else:
            self.slopes = [values.capacity for values in self._values]
        self._linearised = self._values

    def enthalpy_change(self, change: Floats) -> Floats:
        """Return what a change of the potential does to the enthalpy, by the slopes."""
        pairs = zip(self._materials, self.slopes, strict=True)
        return self._enthalpy(change, [c * own.nodes.values(change) for own, c in pairs])

    def temperature_change(self, change: Floats) -> Floats:
        """Return what it does to the temperature."""
        pairs = zip(self._materials, self._linearised, strict=True)
        return self._with(
            change.copy(), [m.nodes.values(change) / v.conductivity for m, v in pairs]
        )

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
        return masses * self._modes[:, :modes, None, :, None]

    def _predictions(self) -> list[Floats]:
        return [
            old.enthalpy + slopes * (new.potential - old.potential)
            for old, new, slopes in zip(self._linearised, self._values, self.slopes, strict=True)
        ]

    def _enthalpy(self, table: Floats, values: Sequence[Floats]) -> Floats:
        """Take the moments of values in the materials, and of ``c`` times a table elsewhere."""
        cells = self._space.element_cells
        if self._capacity.varies and not self._everywhere:
            linear = self._capacity.times(table[:, :, None], cells)[:, :, 0]
        else:
            linear = self._capacity.sizes[cells, None, None] * table
        return self._with(linear, values) * self._modes

    def _with(self, table: Floats, values: Sequence[Floats]) -> Floats:
        """Put the moments of some values of each material into a table."""
        for material, own in zip(self._materials, values, strict=True):
            table[material.nodes.index] = material.nodes.moments(own)
        return table


def _steepened(
    material: Material, old: PointValues, new: PointValues, predicted: Floats, slopes: Floats
) -> Floats:
    """Return the slopes of an iterate, steeper where a step has jumped across a peak of capacity.

    The tangent does not see latent heat that lies between two iterates, so Newton's method would
    jump back and forth across it. Such a node takes the secant to the state whose enthalpy the step
    has predicted, as primal-dual Newton methods for total variation do.
    """
    slopes = np.maximum(new.capacity, _KEPT * slopes)
    gap = new.enthalpy - predicted
    noise = 1e-14 * (np.abs(new.enthalpy) + new.capacity * np.abs(new.potential))
    missed = np.abs(gap) > _MISSED * np.abs(predicted - old.enthalpy) + noise
    if missed.any():
        enthalpy = material.enthalpy.integral(new.temperature[missed]) - gap[missed]
        distance = new.potential[missed] - material.to_potential(
            material.enthalpy.inverse(enthalpy)[0]
        )
        secants = np.where(distance == 0, 0, gap[missed] / distance)
        slopes[missed] = np.maximum(slopes[missed], secants)
    return slopes
