"""The datum of a condition on one slab, and what the step control asks of it."""

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.transposes.moments import add_slab_weights, has_parameters
from dolfinx_stvem.terms.common.facets import FacetTerm
from dolfinx_stvem.terms.interface import Perturbation, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats


class DatumOnSlab(SlabTerm):
    """The term of a condition on one slab, with the moments of its datum.

    Attributes:
        term: The term.
        data: The moment of the datum for each unknown.
    """

    def __init__(self, term: FacetTerm, context: SlabContext) -> None:
        super().__init__(term, context)
        self.term = term
        inverse_step = 0 if term.has_ambient else context.inverse_step  # for a datum that is a heat
        self._moments = term.moments.on(context.span, inverse_step)
        self.data = term.on_entries(self._moments.values)

    def add_data_weights(self, weights: Floats, total: Sensitivities) -> None:
        """Add the derivative of the weighted ``data``."""
        if has_parameters(self.term.moments, total):
            add_slab_weights(self.term.moments, self._moments, self.term.as_table(weights), total)

    def effect(self, u: Fields, change: Floats) -> Perturbation:
        """Return what a change of ``data`` does to the term. By default, it is an inflow."""
        return Perturbation(load=self.term.inflow(self.term.scale * change))

    def oscillation(self) -> DataOscillation:
        """Return the datum's oscillation, with one moment for each unknown."""
        moments, ratio, jump = self._moments.oscillation(self.term.modes)
        return DataOscillation(self.term.on_entries(moments), ratio, jump)

    def perturbation(self, u: Fields) -> Perturbation:
        moments, ratio, jump = self.oscillation()
        return self.effect(u, moments)._replace(ratio=ratio, jump=jump)

    def table_rises(self, u: Fields) -> list[Perturbation]:
        return [self.effect(u, self.term.on_entries(rise)) for rise in self.term.moments.rises()]
