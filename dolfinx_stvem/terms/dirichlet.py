"""A given temperature: the facet moments are those of the datum, and are not solved for."""

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.facet_data import DatumOnSlab
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.common.strong_form import StrongForm
from dolfinx_stvem.terms.interface import Constraint, Perturbation, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Floats, Ints


class Dirichlet(FacetTerm):
    """The term of a ``DirichletBC``. Its heat flow is the discrete flux of the cells."""

    symmetric = True
    handles_offset = True

    @property
    def fixed_dofs(self) -> Ints:
        return self.rows.dofs

    @property
    def largest_films(self) -> float:
        return np.inf

    def ambient(self, span: Span) -> Ambient:
        return self.datum_as_ambient(span)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _DirichletOnSlab(self, context)


class _DirichletOnSlab(DatumOnSlab):
    def __init__(self, term: Dirichlet, context: SlabContext) -> None:
        super().__init__(term, context)
        self.constraint = Constraint(term.rows.dofs, self.data - context.offset * term.one)

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        self.add_data_weights(weights.facets[self.term.rows.dofs], total)

    def add_films(self, u: Fields, total: Floats) -> None:
        total[self.term.facets] = np.inf

    def effect(self, u: Fields, change: Floats) -> Perturbation:
        return Perturbation(constraint=Constraint(self.term.rows.dofs, change))

    def strong_form(self, u: Fields) -> StrongForm:
        return facet_strong_form(None, self.term.rough_data(np.inf))
