"""Convection with the coefficient ``β`` to the ambient ``u_∞``: ``(β (Π⁰ u - u_∞), Π⁰ v)_F``."""

from functools import cached_property

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.facet_laws import FacetLaw
from dolfinx_stvem.terms.common.facets import (
    Ambient,
    DatumOnSlab,
    FacetJacobian,
    FacetResidual,
    FacetTerm,
    facet_strong_form,
)
from dolfinx_stvem.terms.common.strong_form import Film, StrongForm
from dolfinx_stvem.terms.interface import Perturbation, Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats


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

    @property
    def largest_films(self) -> Floats:
        return self.mean_coefficients

    def ambient(self, span: Span) -> Ambient:
        tied = self.rows.means[self.per_degree[self.rows.means] != 0]
        inflows = (self.measures * self.moments.on(span).values[self.entries])[tied]
        return Ambient(self.rows.dofs[tied], inflows / self.per_degree[tied], self.per_degree[tied])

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

    def add_films(self, u: Fields, total: Floats) -> None:
        total[self._term.facets] += self._term.mean_coefficients

    def perturbation(self, u: Fields) -> Perturbation:
        moments, ratio, jump = self.oscillation()
        return Perturbation(ratio, jump, self._term.inflow(moments))

    def table_rises(self, u: Fields) -> list[Perturbation]:
        return [Perturbation(load=self._term.inflow(rise)) for rise in self.rises()]

    def strong_form(self, u: Fields) -> StrongForm:
        term = self._term
        film = Film(term.facets, term.mean_coefficients)
        return facet_strong_form(u.cached(self._losses), term.rough_data(film.conductances), [film])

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
