"""An inflow ``g``, which may be a law of the temperature: ``-(g, Π⁰ v)_F``."""

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.facet_data import DatumOnSlab
from dolfinx_stvem.terms.common.facet_laws import FacetLaw, FacetLawOnSlab
from dolfinx_stvem.terms.common.facet_rows import FacetResidual
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.common.round_off import RoundOff
from dolfinx_stvem.terms.common.strong_form import StrongForm
from dolfinx_stvem.terms.interface import Forcing, Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats


class Neumann(FacetTerm):
    """The term of a ``NeumannBC`` whose inflow is a datum."""

    symmetric = True
    handles_offset = True
    has_ambient = False

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _NeumannOnSlab(self, context)


class _NeumannOnSlab(DatumOnSlab):
    load: FacetResidual

    def __init__(self, term: Neumann, context: SlabContext) -> None:
        super().__init__(term, context)
        self.load = term.inflow(term.scale * self.data)

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        term = self.term
        self.add_data_weights(-term.scale * term.measures * weights.facets[term.rows.dofs], total)

    def strong_form(self, u: Fields) -> StrongForm:
        return facet_strong_form(self.load, self.term.rough_data(self.term.scale))


class NeumannLaw(FacetLaw):
    """The term of a ``NeumannBC`` whose inflow is a law. Its drive is a constant."""

    has_ambient = False
    reads_data = False

    def drive(self, datum: Floats, u: Floats) -> Floats:
        return np.full(u.shape, self.scale)

    def drive_slope(self, u: Floats) -> float:
        return 0.0

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _NeumannLawOnSlab(self, context)

    def forcing(self) -> Forcing:
        return Forcing(powers=tuple(self.factor.seen), changing=True)


class _NeumannLawOnSlab(FacetLawOnSlab):
    def residuals(self, u: Fields) -> list[Residual]:
        return [*super().residuals(u), RoundOff(self, u)]
