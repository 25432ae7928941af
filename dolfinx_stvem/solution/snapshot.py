"""The solution at one time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.state import ThermalState
from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.mesh.select.selection import CellTags, select_cells
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import reduce


class FacetTemperature(NamedTuple):
    """The facet unknowns of a slab, and what tells on which facets they are the temperature.

    Attributes:
        moments: The unknowns.
        conditions: The conditions of the slab.
        medium: Its coefficients.
    """

    moments: Floats
    conditions: Conditions
    medium: Medium

    @property
    def known(self) -> Bools:
        """Whether each facet has moments of the temperature, and not of Kirchhoff's potential.

        This is collective.
        """
        conditions, materials = self.conditions, self.medium.materials
        known = conditions.space.moments.joints != Joint.PLAIN
        if materials is None or not materials.potentials:
            return np.ones_like(known)
        known[conditions.facets] = True
        front, back = conditions.space.mesh.facets.on_both_sides(materials.potential_of_cells).T
        return known | (front != back) | (front < 0)


@dataclass(frozen=True)
class Snapshot(ThermalState):
    """The solution at one time, with the values and the integrals that users ask of it.

    Attributes:
        bounds: The range that values are clipped to.
        facets: The facet unknowns of the slab that ends here, if there is one.
    """

    bounds: tuple[float, float] = (-np.inf, np.inf)
    facets: FacetTemperature | None = None

    @cached_property
    def gradient(self) -> Floats:
        """The coefficients ``(cells, dim, modes)`` of the field's gradient."""
        return self.space.basis.gradient(self.field, np.arange(len(self.field)))

    def heat(self, where: CellTags = None) -> float:
        """Integrate the heat per volume over the cells with some tags. This is collective."""
        return self._integrals(self.density, where)[0]

    def mean(self, where: CellTags = None) -> float:
        """Average the temperature over the cells with some tags. This is collective."""
        integral, volume = self._integrals(self.field, where)
        return integral / volume

    def _integrals(self, polynomials: Floats, where: CellTags) -> list[float]:
        """Integrate some polynomials, and the function 1."""
        mesh = self.space.mesh
        volumes = mesh.cells.measures * select_cells(mesh, "where", where)
        return reduce(mesh.comm, [volumes @ polynomials[:, 0], volumes.sum()]).tolist()

    def within(self, coefficients: Floats, cells: Ints, points: Floats) -> Floats:
        """Evaluate polynomials ``(cells, k, modes)`` at ``points[i, q]`` of ``cells[i]``.

        Returns:
            An array of the shape ``(n, k, q)``.
        """
        basis = self.space.basis
        used, position = np.unique(cells, return_inverse=True)
        series = basis.to_legendre(coefficients[used], used)
        return basis.frames.take(used).evaluate(basis.degree, series, position, points)

    def temperatures(self, cells: Ints, points: Floats) -> Floats:
        """Evaluate the field at ``points[i, q]`` of ``cells[i]``, with the shape ``(n, q)``."""
        return np.clip(self.within(self.field[:, None], cells, points)[:, 0], *self.bounds)

    def means(self, points: PointLocation, coefficients: Floats) -> Floats:
        """Average polynomials ``(cells, k, modes)`` over the cells at some points, by conductivity.

        This is collective.

        Returns:
            An array of the shape ``(n, k)``, with NaN for a point without cells.
        """
        cells = self.space.mesh.polytopes[points.cells]
        values = self.within(coefficients, cells, points.x[:, None])[..., 0]
        return points.mean(values, self.medium.conductivity.sizes[cells])
