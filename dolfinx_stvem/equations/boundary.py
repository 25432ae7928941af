"""The sum of all facet terms of a problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_stvem.equations.contact import LinearContact, NonlinearContact
from dolfinx_stvem.equations.facet_terms import Dirichlet, FacetTerm, Neumann, Robin
from dolfinx_stvem.equations.nonlinear_terms import Film, NonlinearTerm, Radiation
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.conditions import Contact, DirichletBC, NeumannBC, RadiationBC, RobinBC
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.change_detection import Fingerprint
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.dofmap import Ghosts
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Array, Bools, Floats, Ints
from dolfinx_stvem.util.parallel import on_any_rank

#: The term that stands for each kind of condition, and for each kind that has a factor.
FACET_TERMS: dict[type, type[FacetTerm]] = {
    DirichletBC: Dirichlet,
    NeumannBC: Neumann,
    RobinBC: Robin,
    Contact: LinearContact,
}
NONLINEAR_TERMS: dict[type, type[NonlinearTerm]] = {
    NeumannBC: NonlinearTerm,
    RobinBC: Film,
    RadiationBC: Radiation,
    Contact: NonlinearContact,
}

#: A film is stiff if its coefficient exceeds that of the cell behind it by this factor.
_STIFF = 1e4


class Boundary:
    """The facet terms of a problem on a space. Making them is collective.

    Arrays have one entry for each facet unknown of the rank, and ``data`` is a result of
    :meth:`read`. The term on an inner facet is on the rank that owns it.

    Args:
        problem: It has the conditions.
        space: The space, with the joints of the inner conditions.
        degree: The degree of the rules for the data, or None for the default.

    Attributes:
        quadrature: The rules on the facets.
        terms: One term for each condition.
        nonlinear_terms: Those that are not linear in the temperature.
        facets: Those through which heat can enter the body: on the boundary, or with an inner
            condition that is no contact.
        fixed: Whether each unknown is not solved for, since it is given or lies on the axis.
    """

    def __init__(self, problem: ProblemData, space: Discretisation, degree: int | None) -> None:
        self.quadrature = quadrature = Quadrature(space, degree, on_facets=True)
        facets = space.mesh.facets
        moments = space.moments
        claimed = zip(
            problem.conditions, condition_facets(problem.conditions, space.mesh), strict=True
        )
        self.terms = [
            (NONLINEAR_TERMS if bc.nonlinear else FACET_TERMS)[bc.kind](
                bc, own[own < facets.layout.size_local], quadrature
            )
            for bc, own in claimed
        ]
        self.nonlinear_terms = [term for term in self.terms if isinstance(term, NonlinearTerm)]
        self.facets = np.union1d(facets.boundary, np.flatnonzero(moments.joints == Joint.CONDITION))
        self._ghosts = None
        if any(bc.inner for bc in problem.conditions):
            self._ghosts = Ghosts(facets.layout, moments.offsets, np.flatnonzero(moments.joints))
        dofs = moments.of_facets(self.facets)
        means = moments.constant[dofs.values]
        #: The unknowns on those facets that are means, and the position of each one's facet.
        self._means = dofs.values[means], dofs.rows[means]
        fixed = np.zeros(len(moments), dtype=bool)
        fixed[moments.of_facets(facets.axis).values] = True
        for term in self.terms:
            fixed[term.dofs] = term.fixed
        self.fixed: Bools = self.share(fixed)

    @cached_property
    def borders(self) -> Ints:
        """The sides of the inner facets that part two cell tags, or have a condition.

        The first use is collective.
        """
        space = self.quadrature.space
        inner = np.union1d(space.mesh.interfaces, np.flatnonzero(space.moments.joints))
        return space.mesh.facets.sides_of(inner)

    @cached_property
    def has_borders(self) -> bool:
        """Whether any rank has such a side. The first use is collective."""
        return on_any_rank(self.quadrature.space.mesh.comm, len(self.borders))

    def share(self, values: Array) -> Array:
        """Pass the entries of facets with conditions on to their ghosts. This is collective."""
        return self._ghosts.share(values) if self._ghosts else values

    @property
    def readings(self) -> list[Fingerprint]:
        """Those of the terms' coefficients."""
        return [term.coefficient.fingerprint for term in self.terms if term.coefficient]

    def held(self, medium: Medium) -> Bools:
        """Tell whether each unknown is fixed, or is tied to the ambient by a stiff film.

        The difference to the ambient is then lost in round-off. The heat flow must be taken from
        what the cells demand. This is collective.
        """
        moments = self.quadrature.space.moments
        held = np.zeros(len(self.fixed), dtype=bool)
        for term in self.terms:
            if term.ties:
                stiff = term.conductances > _STIFF * medium.facet_conductances[term.facets]
                held[moments.of_facets(term.facets[stiff]).values] = True
        return self.share(held)

    def film_diagonal(self) -> Floats:
        """Return about the size of the terms' tangent at each unknown that is not fixed."""
        diagonal = np.zeros(len(self.fixed))
        for term in self.terms:
            diagonal[term.dofs] += term.diagonal()
        return diagonal

    def read(self, span: Span, level: float) -> list[Floats]:
        """Return the data of each term on a slab, as :meth:`FacetTerm.read` does."""
        return [term.read(span, level) for term in self.terms]

    def surroundings(self, span: Span) -> tuple[Ints, Floats]:
        """Return the facet means that are tied to a given temperature, and that temperature.

        They are those whose data depend on the level from which the temperature is measured. A mean
        comes once for each of its terms.
        """
        constant = self.quadrature.space.moments.constant
        dofs = [NO_INDICES]
        temperatures: list[Floats] = [np.zeros(0)]
        for term in (term for term in self.terms if term.ties):
            weights, data = term.surroundings(span)
            tied = constant[term.dofs] & (weights != 0)
            dofs.append(term.dofs[tied])
            temperatures.append(term.as_temperature(data[tied] / weights[tied]))
        return np.concatenate(dofs), np.concatenate(temperatures)

    def lifting(self, data: list[Floats]) -> Floats:
        """Return the facet moments that have the fixed values, and are zero otherwise."""
        return self.share(self._sum(data, lambda term, given: given if term.fixed else 0.0))

    def load(self, data: list[Floats]) -> Floats:
        """Return the share of the residual that the data make."""
        return self._sum(data, lambda term, given: term.load(given))

    def residual(self, data: list[Floats], facets: Floats) -> Floats:
        """Return the sum of the terms' residuals for some facet moments."""
        return self._sum(data, lambda term, given: term.residual(given, facets[term.dofs]))

    def per_facet(self, inflows: Floats) -> Floats:
        """Turn ``(κ∇u·n, Π⁰ v)_F`` into the rate of the heat through each of :attr:`facets`."""
        dofs, owners = self._means
        return np.bincount(owners, inflows[dofs])

    def _sum(
        self, data: list[Floats], share: Callable[[FacetTerm, Floats], Floats | float]
    ) -> Floats:
        """Add up an array for each term, on the unknowns of that term."""
        total = np.zeros(len(self.fixed))
        for term, given in zip(self.terms, data, strict=True):
            total[term.dofs] += share(term, given)
        return total
