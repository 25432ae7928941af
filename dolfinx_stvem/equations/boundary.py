"""The sum of all facet terms of a problem."""

from collections.abc import Callable

import numpy as np

from dolfinx_stvem.equations.facet_terms import FACET_TERMS, FacetTerm
from dolfinx_stvem.equations.nonlinear_terms import NONLINEAR_TERMS, NonlinearTerm
from dolfinx_stvem.physics.conditions import claims
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.medium import Medium
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.watch import Reading
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints

#: A film is stiff if its coefficient exceeds that of the cell behind it by this factor.
_STIFF = 1e4


class Boundary:
    """The facet terms of a problem on a space. Making them is collective.

    Arrays have one entry for each facet unknown of the rank, and ``data`` is a result of
    :meth:`read`.

    Args:
        problem: It has the conditions.
        space: The space.
        degree: The degree of the rules for the data, or None for the default.

    Attributes:
        sampling: The rules on the boundary.
        terms: One term for each condition.
        nonlinear_terms: Those that are not linear in the temperature.
        fixed: Whether each unknown is given, and not solved for.
    """

    def __init__(self, problem: ProblemData, space: Discretisation, degree: int | None) -> None:
        self.sampling = sampling = Sampling(space, degree, on_facets=True)
        claimed = zip(problem.conditions, claims(problem.conditions, space.mesh), strict=True)
        self.terms = [
            (NONLINEAR_TERMS if bc.nonlinear else FACET_TERMS)[bc.kind](bc, facets, sampling)
            for bc, facets in claimed
        ]
        self.nonlinear_terms = [term for term in self.terms if isinstance(term, NonlinearTerm)]
        outer = space.moments.of_facets(space.mesh.facets.boundary)
        means = space.moments.constant[outer.values]
        #: The unknowns on the boundary that are means, and the boundary facet of each.
        self._means = outer.values[means], outer.rows[means]
        self.fixed = np.zeros(len(space.moments), dtype=bool)
        for term in self.terms:
            self.fixed[term.dofs] = term.fixed

    @property
    def readings(self) -> list[Reading]:
        """Those of the terms' coefficients."""
        return [term.coefficient.reading for term in self.terms if term.coefficient]

    def held(self, medium: Medium) -> Bools:
        """Tell whether each unknown is fixed, or is tied to the ambient by a stiff film.

        The difference to the ambient is then lost in round-off. The heat flow must be taken from
        what the cell demands.
        """
        space = self.sampling.space
        mesh = space.mesh
        behind = (medium.conductivity.sizes / mesh.diameters)[mesh.facet_cells]
        held = np.zeros(len(self.fixed), dtype=bool)
        for term in self.terms:
            stiff = term.conductances > _STIFF * behind[term.facets]
            held[space.moments.of_facets(term.facets[stiff]).values] = True
        return held

    def film_diagonal(self) -> Floats:
        """Return about the size of the terms' tangent at each unknown that is not fixed."""
        space = self.sampling.space
        conductances = np.zeros(len(space.moments.counts))
        for term in self.terms:
            conductances[term.facets] += 0 if term.fixed else term.conductances
        return (conductances * space.facet_basis.areas).repeat(space.moments.counts)

    def read(self, span: Span, level: float) -> list[Floats]:
        """Return the data of each term on a slab, as :meth:`FacetTerm.read` does."""
        return [term.read(span, level) for term in self.terms]

    def surroundings(self, span: Span) -> tuple[Ints, Floats]:
        """Return the facet means that are tied to a given temperature, and that temperature.

        They are those whose data depend on the level from which the temperature is measured. A mean
        comes once for each of its terms.
        """
        constant = self.sampling.space.moments.constant
        dofs = [NO_INDICES]
        temperatures: list[Floats] = [np.zeros(0)]
        for term in self.terms:
            weights, data = term.surroundings(span)
            tied = constant[term.dofs] & (weights != 0)
            dofs.append(term.dofs[tied])
            temperatures.append(term.as_temperature(data[tied] / weights[tied]))
        return np.concatenate(dofs), np.concatenate(temperatures)

    def lifting(self, data: list[Floats]) -> Floats:
        """Return the facet moments that have the fixed values, and are zero otherwise."""
        return self._sum(data, lambda term, given: term.fixed * given)

    def load(self, data: list[Floats]) -> Floats:
        """Return the share of the residual that the data make."""
        return self._sum(data, lambda term, given: term.load(given))

    def residual(self, data: list[Floats], facets: Floats) -> Floats:
        """Return the sum of the terms' residuals for some facet moments."""
        return self._sum(data, lambda term, given: term.residual(given, facets[term.dofs]))

    def per_facet(self, inflows: Floats) -> Floats:
        """Turn ``(κ∇u·n, Π⁰ v)_F`` into the mean rate at which heat enters through each facet."""
        dofs, owners = self._means
        return np.bincount(owners, inflows[dofs])

    def _sum(self, data: list[Floats], share: Callable[[FacetTerm, Floats], Floats]) -> Floats:
        """Add up an array for each term, on the unknowns of that term."""
        total = np.zeros(len(self.fixed))
        for term, given in zip(self.terms, data, strict=True):
            total[term.dofs] += share(term, given)
        return total
