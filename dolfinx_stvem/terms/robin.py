"""Convection with the coefficient ``β`` to the ambient ``u_∞``: ``(β (Π⁰ u - u_∞), Π⁰ v)_F``."""

from functools import cached_property

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.facet_laws import FacetLaw
from dolfinx_stvem.terms.common.facets import (
    DatumOnSlab,
    FacetJacobian,
    FacetResidual,
    FacetTerm,
    facet_strong_form,
)
from dolfinx_stvem.terms.common.strong_form import StrongForm
from dolfinx_stvem.terms.interface import Perturbation, Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats, Ints


class Robin(FacetTerm):
    """The term of a ``RobinBC`` whose coefficient does not depend on the temperature."""

    symmetric = True
    handles_offset = True

    @cached_property
    def masses(self) -> FacetJacobian:
        """The mass matrices of the facets, weighted by the coefficient."""
        return FacetJacobian(self.rows, self.coefficient_masses())

    @cached_property
    def per_degree(self) -> Floats:
        """The residual that a uniform temperature of one degree makes."""
        return self.masses.multiply(self.one)

    @cached_property
    def constrainable_facets(self) -> Ints:
        return self.stiff_facets(self.mean_coefficients)

    def ambient(self, span: Span) -> tuple[Ints, Floats]:
        means = self.rows.means
        inflows = (self.measures * self.moments.on(span).values[self.entries])[means]
        tied = self.per_degree[means] != 0
        return self.rows.mean_facets[tied], inflows[tied] / self.per_degree[means][tied]

    def jacobian(self, batches: CellBatches, inverse_step: float) -> FacetJacobian:
        return self.masses

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _RobinOnSlab(self, context)


class _RobinOnSlab(DatumOnSlab):
    load: FacetResidual

    def __init__(self, term: Robin, context: SlabContext) -> None:
        super().__init__(term, context)
        self._term = term
        values = context.offset * term.per_degree - term.measures * self.data
        self.load = FacetResidual(term.rows, values)

    def residuals(self, u: Fields) -> list[Residual]:
        return [u.cached(self._losses)]

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self._term.diagonal(self._term.mean_coefficients).add_to(total)

    def constrained_facets(self, u: Fields) -> Ints:
        return self._term.constrainable_facets

    def perturbation(self, u: Fields) -> Perturbation:
        moments, ratio, jump = self.oscillation()
        return Perturbation(ratio, jump, self._term.inflow(moments))

    def strong_form(self, u: Fields) -> StrongForm:
        term = self._term
        return facet_strong_form(u.cached(self._losses), term.rough_data(term.mean_coefficients))

    def _losses(self, u: Fields) -> FacetResidual:
        rows = self._term.rows
        product = self._term.masses.multiply(u.facet_temperature[rows.dofs])
        return FacetResidual(rows, product + self.load.values)


class RobinLaw(FacetLaw):
    """The term of a ``RobinBC`` whose coefficient is a law. Its drive is ``u_∞ - u``."""

    def drive(self, datum: Floats, u: Floats) -> Floats:
        return datum - u

    def drive_slope(self, u: Floats) -> float:
        return -1.0
