"""The terms of all conditions of a problem, and the facets through which heat is measured."""

from functools import cached_property

import numpy as np

from dolfinx_stvem.assembly.flow_indices import BorderFlows, OpenFlows
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.dofmap import Ghosts
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.facet_rows import FacetDofs
from dolfinx_stvem.terms.common.facets import FacetTerm
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.interface import SlabContext, SlabTerm
from dolfinx_stvem.terms.registry import facet_term
from dolfinx_stvem.terms.robin import join_films
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Bools, Floats, Ints, absolute_sum
from dolfinx_stvem.util.parallel import on_any_rank

#: Films hold the temperature if their conductance exceeds that of their cell by this factor.
_STIFF = 1e4


class Conditions:
    """The facet terms of a problem on a space. All methods are collective.

    The term on an inner facet is on the rank that owns the facet. Several terms may share a facet.

    Args:
        problem: The problem that has the conditions.
        space: The space, with the joints of the inner conditions.
        medium: The coefficients of the cells.
        degree: The degree of the rules for the data, or None for the default.

    Attributes:
        space: The space.
        medium: The coefficients of the cells.
        degree: The degree of the rules for the data, or None for the default.
        quadrature: The rules on the facets.
        terms: One term for each condition.
        open_facets: The facets through which heat can enter the body: those on the boundary, and
            those with an inner condition that is no contact.
        fixed: Whether each facet unknown is not solved for, as it is given or lies on the axis.
    """

    def __init__(
        self, problem: ProblemData, space: Discretisation, medium: Medium, degree: int | None
    ) -> None:
        self.space = space
        self.degree = degree
        self.medium = medium
        self.quadrature = Quadrature(space, degree, on_facets=True)
        facets = space.mesh.facets
        moments = space.moments
        selected = condition_facets(problem.conditions, space.mesh)
        self.terms = [
            facet_term(condition)(
                condition, ids[ids < facets.layout.size_local], self.quadrature, medium
            )
            for condition, ids in zip(problem.conditions, selected, strict=True)
        ]
        with_condition = np.flatnonzero(moments.joints == Joint.CONDITION)
        self.open_facets = np.union1d(facets.boundary, with_condition)
        self._ghosts = None
        if any(condition.inner for condition in problem.conditions):
            self._ghosts = Ghosts(facets.layout, moments.offsets, np.flatnonzero(moments.joints))
        fixed = np.zeros(len(moments), dtype=bool)
        fixed[moments.of_facets(facets.axis).values] = True
        for term in self.terms:
            fixed[term.fixed_dofs] = True
        self.fixed: Bools = self.share(fixed)

    def on_slab(self, context: SlabContext) -> list[SlabTerm]:
        """Integrate the data of all terms over a slab."""
        terms = [term.on_slab(context) for term in self.terms]
        if self._shared is not None:
            join_films(self.terms, terms)
        return terms

    @cached_property
    def facets(self) -> Ints:
        """The facets of all terms, in increasing order."""
        return np.unique(np.concatenate([NO_INDICES, *(term.facets for term in self.terms)]))

    @cached_property
    def open_means(self) -> FacetDofs:
        """The unknowns that are means over the :attr:`open_facets`."""
        dofs = self.space.moments.of_facets(self.open_facets).values
        return FacetDofs(self.space, dofs[self.space.moments.constant[dofs]])

    @cached_property
    def borders(self) -> Ints:
        """The sides of the inner facets that part two cell tags, or that have a condition."""
        mesh = self.space.mesh
        inner = np.union1d(mesh.interfaces, np.flatnonzero(self.space.moments.joints))
        return mesh.facets.sides_of(inner)

    @cached_property
    def open_flows(self) -> OpenFlows:
        """The time modes of the mean over each of the :attr:`open_facets`."""
        return OpenFlows(self.space, self.open_facets)

    @cached_property
    def border_flows(self) -> BorderFlows:
        """The time modes of the mean over each of the :attr:`borders`."""
        return BorderFlows(self.space, self.borders, self.open_flows)

    @cached_property
    def constrainable(self) -> Bools:
        """Whether each facet may be constrained on a slab."""
        return self._stiff_at_most(self.terms)

    @cached_property
    def always_constrained(self) -> Bools:
        """Whether each facet is constrained on all slabs."""
        return self._stiff_at_most([t for t in self.terms if t.linear and t.constant_in_time])

    @cached_property
    def constraints_may_change(self) -> bool:
        """Whether any rank has a facet that is :attr:`constrainable`, but not on all slabs."""
        return on_any_rank(self.space.mesh.comm, self.constrainable != self.always_constrained)

    def constrained(self, terms: list[SlabTerm], u: Fields) -> Bools:
        """Mark the facets whose temperature the terms of a slab prescribe or tie very strongly."""
        if not self.constraints_may_change:
            return self.always_constrained
        films = np.zeros(len(self._stiff_films))
        for term in terms:
            term.add_films(u, films)
        return self.stiff(films)

    def stiff(self, films: Floats) -> Bools:
        """Mark the facets whose films are so strong that their difference is lost in round-off."""
        stiff = films > self._stiff_films
        return self.facet_mask([np.flatnonzero(stiff)]) if self._ghosts else stiff

    def gross_inflow(self, rates: HeatRates, constrained: Bools) -> float:
        """Add up the sizes of the inflows that share a facet, and so may cancel, on this rank."""
        if self._shared is None:
            return 0.0
        counted = self._shared & ~constrained
        parts = (values[rows.means[counted[rows.places]]] for rows, values in rates.condition_rows)
        return sum(map(absolute_sum, parts))

    def measured_sides(self) -> Bools:
        """Tell for each side of a cell whether the heat balance may need the flux through it."""
        measured = self.constrainable[self.space.mesh.facets.of_cells.values]
        measured[self.borders] = True
        return measured

    def share(self, values: Array) -> Array:
        """Pass the values at the unknowns of facets with conditions on to their ghosts."""
        return self._ghosts.share(values) if self._ghosts else values

    def facet_mask(self, facets: list[Ints]) -> Bools:
        """Mark some owned facets that have conditions, and their ghosts."""
        first_dofs = self.space.moments.offsets[:-1]
        marked = np.zeros(len(self.fixed), dtype=bool)
        marked[first_dofs[np.concatenate([NO_INDICES, *facets])]] = True
        return self.share(marked)[first_dofs]

    def ambient(self, span: Span) -> tuple[Ints, Floats]:
        """List the facets that are tied to a given temperature, and the mean of that temperature.

        A facet comes once for each of its substeps. Its linear films count as the one film that is
        their sum, and each of its laws counts by itself.
        """
        ambients = [term.ambient(span) for term in self.terms]
        films = [ambient for ambient in ambients if ambient.weights is not None]
        others = [ambient for ambient in ambients if ambient.weights is None]
        dofs, temperatures, _ = zip(Ambient.of_sum(films), *others, strict=True)
        return self.space.moments.facets_of(np.concatenate(dofs)), np.concatenate(temperatures)

    @cached_property
    def _shared(self) -> Bools | None:
        """Whether each facet has more than one term, or None if no facet of this rank has."""
        facets = np.concatenate([NO_INDICES, *(term.facets for term in self.terms)])
        shared = np.bincount(facets, minlength=len(self.space.mesh.facets.regions)) > 1
        return shared if shared.any() else None

    @cached_property
    def _stiff_films(self) -> Floats:
        """The film beyond which each facet is stiff."""
        limits = np.full(len(self.space.mesh.facets.regions), np.inf)
        limits[self.facets] = _STIFF * self.medium.facet_conductances[self.facets]
        return limits

    def _stiff_at_most(self, terms: list[FacetTerm]) -> Bools:
        """Mark the facets that are stiff if each of some terms has its largest film."""
        films = np.zeros(len(self.space.mesh.facets.regions))
        for term in terms:
            films[term.facets] += term.largest_films
        return self.stiff(films)
