"""What the conditions that are linear add to the equations of a slab."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.data_moments import DataMoments, DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Array, Bools, Floats, Ints, groups

#: Unknowns ``(n, r)`` and the matrices ``(n, r, r)`` that couple them, or one matrix for all.
Contribution = tuple[Ints, Array]


class FacetTerm(ABC):
    """The term of one condition on its facets.

    Its arrays are per unit slab length. ``values`` are the moments of the temperature, and they and
    the residual have one entry for each of ``dofs``. ``data`` is a result of :meth:`read`.

    Args:
        condition: The condition.
        facets: Its facets that this rank owns, in increasing order.
        quadrature: The rules on the facets.

    Attributes:
        fixed: Whether the data are the values of the unknowns, which are then not solved for.
        ties: Whether the datum is a temperature that the body is tied to, and not an inflow.
        exchanges: Whether heat enters or leaves the body through it, and does not just cross it.
        symmetric: Whether its tangent is symmetric in space.
        facets: The facets.
        dofs: The unknowns on them.
        entries: The index of each of these in the moments of a datum.
        datum: The given temperature or inflow.
        coefficient: The factor of the datum, if it has one.
    """

    fixed = False
    ties = True
    exchanges = True
    symmetric = True

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        moments = quadrature.space.moments
        unknowns = moments.of_facets(facets)
        self.facets = facets
        self.dofs = unknowns.values
        self.datum = condition.datum
        self.coefficient = None
        if condition.coefficient is not None:
            parts = [(facets, (condition.coefficient,))]
            self.coefficient = Coefficient(quadrature, parts, refine=True)
        self._constant = moments.constant[self.dofs] * 1.0
        self._measures = quadrature.space.facet_measures(self.dofs)
        self._facet_of = unknowns.rows
        self._moments = DataMoments(quadrature, [(facets, (self.datum,))], self.coefficient)
        table = moments.table[moments.rows[self.dofs]]
        pieces = quadrature.offsets[facets[unknowns.rows]] + table.piece
        self.entries = pieces, table.time, table.space
        self._shape = (
            quadrature.offsets[-1],
            quadrature.space.time_degree + 1,
            quadrature.basis.size,
        )

    @property
    def conductances(self) -> Floats:
        """For each facet, the heat flux that one degree between the body and the datum causes."""
        if self.coefficient is not None:
            return self.coefficient.sizes[self.facets]
        return np.full(len(self.facets), np.inf if self.fixed else 0)

    @property
    def cracks(self) -> Ints:
        """Those of the facets across which the term lets no heat pass, at any temperature."""
        return self.facets[:0]

    def read(self, span: Span, level: float) -> Floats:
        """Integrate the data over a slab. This is collective.

        Args:
            span: The slab.
            level: The temperature from which ``values`` will be measured.
        """
        return self._moments.on(span).values[self.entries]

    def surroundings(self, span: Span) -> tuple[Floats, Floats]:
        """Return how much one degree outside changes the data, and the data. This is collective."""
        at_zero = self.read(span, 0.0)
        return at_zero - self.read(span, 1.0), at_zero

    def as_temperature(self, values: Floats) -> Floats:
        """Return the temperatures that some values of a datum that ``ties`` stand for."""
        return values

    def load(self, data: Floats) -> Floats:
        """Return the share of the residual that the data make."""
        return self.residual(data, np.zeros(len(self.dofs)))

    def misfit(self) -> DataOscillation:
        """Return the datum's misfit on the last checked slab, with moments that serve as data."""
        misfit = self._moments.misfit(self._modes)
        return misfit._replace(moments=misfit.moments[self.entries])

    @cached_property
    def _modes(self) -> Bools:
        """The ``entries``, as a mask."""
        modes = np.zeros(self._shape, dtype=bool)
        modes[self.entries] = True
        return modes

    @abstractmethod
    def residual(self, data: Floats, values: Floats) -> Floats:
        """Return the term's share of the residual, ``-(κ∇u·n, Π⁰ v)_F``."""

    def tangent(self) -> list[Contribution]:
        """Return the derivative of the residual, in matrices that each span whole facets."""
        return []

    def diagonal(self) -> Floats:
        """Return about the size of that derivative at each unknown, unless it is fixed."""
        return self._measures * (0 if self.fixed else self.conductances[self._facet_of])


class Dirichlet(FacetTerm):
    """The facet moments are those of the datum. The heat flow is what the cells then demand."""

    fixed = True

    def read(self, span: Span, level: float) -> Floats:
        return super().read(span, level) - level * self._constant

    def residual(self, data: Floats, values: Floats) -> Floats:
        return np.zeros_like(values)


class Neumann(FacetTerm):
    """The term ``-(g, Π⁰ v)_F`` of a given inflow ``g``."""

    ties = False

    def residual(self, data: Floats, values: Floats) -> Floats:
        return -self._measures * data


class Robin(FacetTerm):
    """The term ``(β Π⁰ u, Π⁰ v)_F - (β u_∞, Π⁰ v)_F``."""

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        super().__init__(condition, facets, quadrature)
        moments = quadrature.space.moments
        beta = self.coefficient
        assert beta is not None
        #: Positions in ``dofs``, and the mass matrices on them that are weighted by β.
        self._masses: list[Contribution] = []
        for members in groups(moments.types[facets]):
            dofs = moments.of_facets(facets[members]).values.reshape(len(members), -1)
            table = moments.table[moments.rows[dofs[0]]]
            in_time = (table.piece[:, None] == table.piece) & (table.time[:, None] == table.time)
            in_space = beta.mass(facets[members])[:, 0, 0, table.space[:, None], table.space]
            self._masses.append((np.searchsorted(self.dofs, dofs), in_time * in_space))

    def read(self, span: Span, level: float) -> Floats:
        return super().read(span, level) - level * self._weighted(self._constant)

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
