"""The conditions through which the heat that enters is no linear function of the temperature."""

import numpy as np

from dolfinx_stvem.equations.facet_terms import Contribution, FacetTerm
from dolfinx_stvem.equations.sampled_law import Patch, SampledLaw
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.nodes import facet_entries
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints, groups


class NonlinearTerm(FacetTerm):
    """The term ``-(a(u) d(g, u), Π⁰ v)_F`` of a factor ``a`` and a drive ``d``, at the nodes.

    Here ``u`` is ``Π⁰ u``, and ``g`` the projection of the datum. The drive is 1, which makes the
    factor an inflow. Subclasses have others. The level of the temperature must be 0.

    Attributes:
        factor: The law, or the emissivity.
    """

    ties = False

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        super().__init__(condition, facets, quadrature)
        assert condition.factor is not None
        space = quadrature.space
        self._quadrature = quadrature
        _, entries = facet_entries(space, np.flatnonzero(quadrature.steps))
        own = np.full(len(space.moments) + 1, len(self.dofs))
        own[self.dofs] = np.arange(len(self.dofs))
        self.factor = SampledLaw(condition.factor, quadrature, facets, own[entries])
        #: For facets of one type, the positions of their unknowns in ``dofs``.
        self._types = []
        for members in groups(space.moments.types[facets]):
            dofs = space.moments.of_facets(facets[members]).values
            self._types.append(own[dofs].reshape(len(members), -1))
        #: The derivative of the loss by the temperature: on each time-like facet, and its nodes.
        self._masses = np.zeros((self._shape[0], *np.repeat(self._shape[1:], 2)))
        self._state: list[tuple[Patch, Floats, Floats, Floats]] = []

    @property
    def conductances(self) -> Floats:
        """The mean size of the factor times the drive's slope, at the last temperature."""
        slopes = [factor * self._drive_slope(u) for _, u, factor, _ in self._state]
        return self._largest_means(slopes)

    def follow(self, span: Span, temperatures: Floats) -> None:
        """Choose the nodes on a slab, given a temperature for each cell. This is collective."""
        self.factor.follow(span, temperatures)

    def load(self, data: Floats) -> Floats:
        """Return the residual of an inflow, such as that of :meth:`misfit`."""
        return -self._measures * data

    def residual(self, data: Floats, values: Floats) -> Floats:
        """Evaluate the term, and remember where for :meth:`linearise`. This is collective."""
        data, values = np.append(data, 0), np.append(values, 0)
        inflow = np.zeros(len(values))
        self._state = []
        for patch in self.factor.patches:
            u = patch.nodes.values(values)
            factor = self.factor.values(patch, u)
            drive = self._drive(patch.nodes.values(data), u)
            patch.nodes.add_moments(factor * drive, inflow)
            self._state.append((patch, u, factor, drive))
        return self.load(inflow[:-1])

    def linearise(self, cautious: bool) -> None:
        """Take the tangent where the residual has been evaluated last. This is collective.

        A factor that grows with the temperature can make a warmer surface gain more heat, and far
        from the solution that leads away from it. A ``cautious`` tangent holds the factor there.
        """
        self._masses = np.zeros_like(self._masses)
        for patch, u, factor, drive in self._state:
            held = factor * self._drive_slope(u)
            slopes = held + self.factor.slopes(patch, u, factor) * drive
            if cautious and self.ties:
                slopes = np.where(slopes > held / 4, held, slopes)
            patch.nodes.add_masses(-slopes, self._masses, patch.rows)

    def tangent(self) -> list[Contribution]:
        return self._shares(self._masses)

    def misfit(self) -> DataOscillation:
        """Return the misfits of the datum and of the factor, together as one of the inflow."""
        of_datum = super().misfit()
        of_factor = self.factor.misfit(self._modes)
        factors, drives = np.zeros((2, self._shape[0]))
        for patch, _, factor, drive in self._state:
            for sizes, values in ((factors, factor), (drives, drive)):
                _, largest = patch.nodes.integrator.extremes(np.abs(values))
                np.maximum.at(sizes, patch.rows, largest.max(axis=1))
        rows = self.entries[0]
        return DataOscillation.of_sum(
            [
                of_datum._replace(moments=factors[rows] * of_datum.moments),
                of_factor._replace(moments=drives[rows] * of_factor.moments[self.entries]),
            ]
        )

    def _shares(self, masses: Floats) -> list[Contribution]:
        """Turn the masses on each time-like facet into matrices that span whole facets."""
        rows, time, mode = self.entries
        shares = []
        for at in self._types:
            i = at[0, :, None]
            j = at[0]
            own = masses[rows[at][:, :, None], time[i], time[j], mode[i], mode[j]]
            shares.append((self.dofs[at], self._measures[at, None] * own * (rows[i] == rows[j])))
        return shares

    def _largest_means(self, values: list[Floats]) -> Floats:
        """Average the size of some values at each patch's last time, and take a facet's largest."""
        sizes = np.zeros(len(self._quadrature.regions))
        for (patch, *_), own in zip(self._state, values, strict=True):
            integrator = patch.nodes.integrator
            np.maximum.at(sizes, integrator.ids, integrator.means(np.abs(own[-1])))
        return sizes[self.facets]

    def _drive(self, datum: Floats, u: Floats) -> Floats:
        return np.ones(u.shape)

    def _drive_slope(self, u: Floats) -> Floats | float:
        return 0.0


class Film(NonlinearTerm):
    """Convection whose coefficient is a law. The drive is ``u_∞ - u``."""

    ties = True

    def surroundings(self, span: Span) -> tuple[Floats, Floats]:
        return self._constant, self.read(span, 0.0)

    def _drive(self, datum: Floats, u: Floats) -> Floats:
        return datum - u

    def _drive_slope(self, u: Floats) -> Floats | float:
        return -1.0


class Radiation(Film):
    """Its factor is the emissivity, and its drive the difference of two black bodies' emissions."""

    def __init__(self, condition: ConditionData, facets: Ints, quadrature: Quadrature) -> None:
        super().__init__(condition, facets, quadrature)
        assert condition.black_body is not None
        self.black_body = condition.black_body

    def as_temperature(self, values: Floats) -> Floats:
        return self.black_body.temperature(values)

    def _drive(self, datum: Floats, u: Floats) -> Floats:
        return datum - self.black_body.emission(u)

    def _drive_slope(self, u: Floats) -> Floats | float:
        kelvin = np.abs(u - self.black_body.absolute_zero)
        return -4 * self.black_body.constant * kelvin * kelvin * kelvin
