"""The temperature and the heat at one time, from which a slab starts."""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats, absolute_sum
from dolfinx_stvem.util.parallel import reduce, reduce_numbers


class PseudoStep(NamedTuple):
    """What the next step in pseudo-time needs of the last, besides the heat.

    Attributes:
        unknowns: The solution, which is the next guess.
        facet_temperature: The facet moments of its temperature.
        magnitude: The largest absolute temperature that the body has had.
    """

    unknowns: SlabVector
    facet_temperature: Floats
    magnitude: float


@dataclass(eq=False, slots=True)
class StateWeights:
    """The derivative of a number by the arrays of a :class:`ThermalState`.

    Attributes:
        field: The weights of ``Π^N u``.
        star: Those of ``Π* u``.
        density: Those of the heat per volume.
        conductivities: Those of the size of each cell's conductivity.
    """

    field: Floats
    star: Floats
    density: Floats
    conductivities: Floats

    @classmethod
    def zeros(cls, space: Discretisation) -> Self:
        """Return new weights that are zero."""
        field, star, density = np.zeros((3, space.mesh.num_cells, space.basis.size))
        return cls(field, star, density, np.zeros(len(field)))


@dataclass(frozen=True)
class ThermalState:
    """Polynomials in space on each cell, by their coefficients of the shape ``(cells, modes)``.

    Attributes:
        space: The space that provides the mesh and the basis.
        medium: The coefficients of the problem.
        field: ``Π^N u``, the temperature that users see.
        star: ``Π* u``, which carries the heat to the next slab.
        enthalpy: With materials, the moments of the enthalpy, unless they are those of ``star``.
        pseudo_step: The step in pseudo-time that has led here, if there is one.
        t: The time, if it is earlier than that of the medium.
    """

    space: Discretisation
    medium: Medium
    field: Floats
    star: Floats
    enthalpy: Floats | None = None
    pseudo_step: PseudoStep | None = dataclasses.field(default=None, kw_only=True)
    t: float = dataclasses.field(default=np.inf, kw_only=True)

    @property
    def heat_flux(self) -> Floats:
        """The moments ``(cells, dim, modes)`` of ``-κ ∇u``."""
        return self.medium.heat_flux(self.field, self.star, self.t)

    @property
    def density(self) -> Floats:
        """The moments of the heat per volume."""
        return self.medium.enthalpy(self.star) if self.enthalpy is None else self.enthalpy

    @property
    def enthalpy_correction(self) -> Floats | None:
        """The enthalpy less that of ``star``. The two differ around a melting front."""
        return None if self.enthalpy is None else self.enthalpy - self.medium.enthalpy(self.star)

    def magnitude(self) -> float:
        """Return the size of the temperatures here, or so far in pseudo-time, on all ranks."""
        if self.pseudo_step:
            return self.pseudo_step.magnitude
        return float(reduce(self.space.mesh.comm, np.abs(self.field[:, 0]).max(initial=0), MPI.MAX))

    def in_medium(self, medium: Medium, enthalpy_correction: Floats | None) -> Self:
        """Return the state that has this temperature and an enthalpy correction in a medium."""
        medium = medium.during(Span(self.medium.t, self.medium.t))
        enthalpy = None
        if enthalpy_correction is not None and medium.materials:
            enthalpy = medium.enthalpy(self.star) + enthalpy_correction
        return replace(self, medium=medium, enthalpy=enthalpy)

    def excess_heat(self) -> tuple[float, Floats]:
        """Return the mean temperature, and the heat density of the difference to that mean.

        This is collective, and holds for a medium without materials.
        """
        weights = self.medium.cell_capacities
        excess = self.star.copy()
        means = excess[:, 0]
        sums = weights.dot(means), absolute_sum(weights)
        heat, capacity = reduce_numbers(self.space.mesh.comm, sums)
        means -= heat / capacity
        return heat / capacity, self.medium.heat_density(excess)
