"""The term ``(h [Π⁰ u], [Π⁰ v])_F`` of a contact, with ``h`` its conductance and ``[·]`` the jump.

Its facets have a second set of unknowns. The terms have both sets as their ``dofs``, and take all
integrals on the first.
"""

import numpy as np

from dolfinx_stvem.equations.facet_terms import Contribution, Robin
from dolfinx_stvem.equations.nonlinear_terms import NonlinearTerm
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.moments import FacetMoments
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints


class _TwoSets:
    """The unknowns of some contact facets: all first sets, and then all second ones.

    Attributes:
        dofs: The unknowns.
        jump: The factors ``(2, n)`` with which the two sets make the jump, back minus front.
        mean: Those with which they make the mean of the two sides.
    """

    def __init__(self, moments: FacetMoments, facets: Ints) -> None:
        self._sets = np.array([moments.of_facets(facets, second).values for second in (0, 1)])
        tight = moments.jumps[self._sets[1]]
        self.dofs = self._sets.ravel()
        self.jump = np.array([tight - 1.0, np.ones(len(tight))])
        self.mean = np.array([0.5 + tight / 2, np.full(len(tight), 0.5)])

    def combine(self, factors: Floats, values: Floats) -> Floats:
        """Return the jump or the mean of some values of ``dofs``."""
        return (factors * values.reshape(2, -1)).sum(axis=0)

    def spread(self, residual: Floats) -> Floats:
        """Turn a residual against the jump of ``v`` into one for each of ``dofs``."""
        return (self.jump * residual).ravel()

    def matrices(self, share: Contribution, factors: Floats) -> Contribution:
        """Do the same for matrices on the first sets, which act on the jump or on the mean."""
        dofs, matrices = share
        at = np.searchsorted(self._sets[0], dofs)
        rows, columns = np.hstack([*self.jump[:, at]]), np.hstack([*factors[:, at]])
        blocks = rows[:, :, None] * np.tile(matrices, (1, 2, 2)) * columns[:, None]
        return np.hstack([*self._sets[:, at]]), blocks


class LinearContact(Robin):
    """A film on the jump."""

    ties = False
    exchanges = False

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        super().__init__(condition, facets, quadrature)
        self._two = _TwoSets(quadrature.space.moments, facets)
        self.dofs = self._two.dofs

    @property
    def cracks(self) -> Ints:
        return self.facets[self.conductances == 0]

    def read(self, span: Span, level: float) -> Floats:
        return np.zeros(len(self._measures))

    def residual(self, data: Floats, values: Floats) -> Floats:
        jumps = self._two.combine(self._two.jump, values)
        return self._two.spread(self._measures * self._weighted(jumps))

    def tangent(self) -> list[Contribution]:
        return [self._two.matrices(share, self._two.jump) for share in super().tangent()]

    def diagonal(self) -> Floats:
        return np.abs(self._two.spread(super().diagonal()))


class NonlinearContact(NonlinearTerm):
    """Its factor is read at the mean of the two temperatures, and its drive is minus their jump."""

    exchanges = False
    symmetric = False

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        super().__init__(condition, facets, quadrature)
        self._two = _TwoSets(quadrature.space.moments, facets)
        self.dofs = self._two.dofs
        #: The derivative of the loss by the jump, in the form of that by the mean.
        self._films = self._masses

    @property
    def conductances(self) -> Floats:
        return self._largest_means([factor for _, _, factor, _ in self._state])

    def load(self, data: Floats) -> Floats:
        return self._two.spread(super().load(data))

    def residual(self, data: Floats, values: Floats) -> Floats:
        two = self._two
        return super().residual(-two.combine(two.jump, values), two.combine(two.mean, values))

    def linearise(self, cautious: bool) -> None:
        """Take the tangent. A ``cautious`` one holds the conductance."""
        self._films, self._masses = np.zeros((2, *self._masses.shape))
        for patch, _, factor, _ in self._state:
            patch.nodes.add_masses(factor, self._films, patch.rows)
        if not cautious:
            super().linearise(cautious)

    def tangent(self) -> list[Contribution]:
        two = self._two
        parts = (self._films, two.jump), (self._masses, two.mean)
        return [two.matrices(share, on) for masses, on in parts for share in self._shares(masses)]

    def diagonal(self) -> Floats:
        return np.abs(self._two.spread(super().diagonal()))

    def _drive(self, datum: Floats, u: Floats) -> Floats:
        return datum
