"""What each kind of boundary condition adds to the equations of a slab."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.physics.conditions import ConditionData, DirichletBC, NeumannBC, RobinBC
from dolfinx_stvem.space.medium import Coefficient
from dolfinx_stvem.space.sampling import DataMoments, Sampling
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Array, Floats, Ints, groups

#: Unknowns ``(n, r)`` and the matrices ``(n, r, r)`` that couple them, or one matrix for all.
Contribution = tuple[Ints, Array]


class FacetTerm(ABC):
    """The term of one condition on its facets.

    Its arrays have one entry for each of ``dofs``, and are per unit slab length. ``data`` is a
    result of :meth:`read`, and ``values`` are the moments of the temperature.

    Args:
        condition: The condition.
        facets: Its facets on this rank, in increasing order.
        sampling: The rules on the boundary.

    Attributes:
        fixed: Whether the data are the values of the unknowns, which are then not solved for.
        dofs: The unknowns on the facets.
    """

    fixed = False

    def __init__(self, condition: ConditionData, facets: Ints, sampling: Sampling) -> None:
        moments = sampling.space.moments
        unknowns = moments.of_facets(facets)
        self.dofs = unknowns.values
        self._constant = moments.constant[self.dofs] * 1.0
        self._measures = sampling.space.facet_measures(facets)
        self._moments = DataMoments(sampling, [(facets, condition.factors)])
        table = moments.table[moments.rows[self.dofs]]
        pieces = sampling.offsets[facets[unknowns.rows]] + table.piece
        self._entries = pieces, table.time, table.space

    def read(self, interval: Interval, graded: bool, level: float) -> Floats:
        """Integrate the data over a slab. This is collective.

        Args:
            interval: The start and the end of the slab.
            graded: Whether the data may be unbounded at the start.
            level: The temperature from which ``values`` will be measured.
        """
        return self._moments(interval, graded)[self._entries]

    @abstractmethod
    def residual(self, data: Floats, values: Floats) -> Floats:
        """Return the term's share of the residual, ``-(κ∇u·n, Π⁰ v)_F``."""

    def tangent(self) -> list[Contribution]:
        """Return the derivative of the residual, in matrices that each span whole facets."""
        return []

    def heat_flow(self, data: Floats, values: Floats, reactions: Floats) -> Floats:
        """Return ``(κ∇u·n, Π⁰ v)_F``, given the residual of the cells at the fixed unknowns."""
        return -self.residual(data, values)


class Dirichlet(FacetTerm):
    """The facet moments are those of the datum. The heat flow is what the cells then demand."""

    fixed = True

    def read(self, interval: Interval, graded: bool, level: float) -> Floats:
        return super().read(interval, graded, level) - level * self._constant

    def residual(self, data: Floats, values: Floats) -> Floats:
        return np.zeros_like(values)

    def heat_flow(self, data: Floats, values: Floats, reactions: Floats) -> Floats:
        return reactions


class Neumann(FacetTerm):
    """The term ``-(g, Π⁰ v)_F`` of a given inflow ``g``."""

    def residual(self, data: Floats, values: Floats) -> Floats:
        return -self._measures * data


class Robin(FacetTerm):
    """The term ``(β Π⁰ u, Π⁰ v)_F - (β u_∞, Π⁰ v)_F``."""

    def __init__(self, condition: ConditionData, facets: Ints, sampling: Sampling) -> None:
        super().__init__(condition, facets, sampling)
        moments = sampling.space.moments
        beta = Coefficient(sampling, [(facets, condition.coefficients)])
        #: Positions in ``dofs``, and the mass matrices on them that are weighted by β.
        self._masses: list[Contribution] = []
        for members in groups(moments.types[facets]):
            dofs = moments.of_facets(facets[members]).values.reshape(len(members), -1)
            table = moments.table[moments.rows[dofs[0]]]
            in_time = (table.piece[:, None] == table.piece) & (table.time[:, None] == table.time)
            in_space = beta.mass(facets[members])[:, 0, 0, table.space[:, None], table.space]
            self._masses.append((np.searchsorted(self.dofs, dofs), in_time * in_space))

    def read(self, interval: Interval, graded: bool, level: float) -> Floats:
        return super().read(interval, graded, level) - level * self._weighted(self._constant)

    def residual(self, data: Floats, values: Floats) -> Floats:
        return self._measures * (self._weighted(values) - data)

    def tangent(self) -> list[Contribution]:
        return [(self.dofs[at], self._measures[at, None] * mass) for at, mass in self._masses]

    def _weighted(self, values: Floats) -> Floats:
        """Return the moments of ``β Π⁰ u``."""
        product = np.empty_like(values)
        for at, mass in self._masses:
            product[at] = apply(mass, values[at])
        return product


#: The term that stands for each kind of condition.
FACET_TERMS: dict[type, type[FacetTerm]] = {
    DirichletBC: Dirichlet,
    NeumannBC: Neumann,
    RobinBC: Robin,
}
