"""A contact with the conductance ``h``: ``(h [Π⁰ u], [Π⁰ v])_F``, where ``[·]`` is the jump.

Its facets have a second set of unknowns. All integrals are taken on the first set, as for a film,
and are then spread over both.
"""

from functools import cached_property, partial

import numpy as np

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.shifted_law import Shifts, shifted_values
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.facet_laws import FacetLaw, FacetLawOnSlab, NodeValues
from dolfinx_stvem.terms.common.facet_rows import FacetDofs, FacetJacobian, FacetResidual
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.common.strong_form import Film, SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.common.timed_film import FilmOnSlab, TimedTerm
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.terms.interface import FacetBlocks, Feedback, Perturbation, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints

#: A contact is weak unless its conductance exceeds that of the cells beside it by this factor.
_STRONG = 10


def is_weak(conductances: Floats, of_the_cells: Floats) -> Bools:
    """Tell where a contact acts as a film on each of its sides, more than it joins them."""
    return conductances <= _STRONG * of_the_cells


class _BothSets:
    """The unknowns of some contact facets: all first sets, and then all second ones.

    Attributes:
        rows: The unknowns.
        jump: The factors ``(2, n)`` with which the two sets make the jump, back minus front.
        mean: The factors with which they make the mean of the two sides.
    """

    def __init__(self, space: Discretisation, facets: Ints) -> None:
        sets = np.array([space.moments.of_facets(facets, second).values for second in (0, 1)])
        tight = space.moments.jumps[sets[1]]
        self.rows = FacetDofs(space, sets.ravel())
        self.jump = np.array([tight - 1.0, np.ones(len(tight))])
        self.mean = np.array([0.5 + tight / 2, np.full(len(tight), 0.5)])

    def combine(self, factors: Floats, u: Fields) -> Floats:
        """Return the jump or the mean of the temperature, given the factors that make it."""
        return (factors * u.facet_temperature[self.rows.dofs].reshape(2, -1)).sum(axis=0)

    def spread_transpose(self, weights: SlabVector) -> Floats:
        """Turn weights of the rows of both sets into those of a residual before :meth:`spread`."""
        return (self.jump * weights.facets[self.rows.dofs].reshape(2, -1)).sum(axis=0)

    def spread(self, on_first_set: FacetResidual) -> FacetResidual:
        """Turn a residual that is tested with the jump of ``v`` into one on both sets."""
        return FacetResidual(self.rows, (self.jump * on_first_set.values).ravel())

    def spread_diagonal(self, on_first_set: FacetResidual) -> FacetResidual:
        """Turn the diagonal of a matrix that acts on the jump into one on both sets."""
        return FacetResidual(self.rows, np.abs(self.spread(on_first_set).values))

    def spread_matrices(self, blocks: list[FacetBlocks], factors: Floats) -> list[FacetBlocks]:
        """Turn matrices that act on the jump or on the mean into matrices on both sets."""
        spread = []
        for at, matrices in blocks:
            rows, columns = np.hstack([*self.jump[:, at]]), np.hstack([*factors[:, at]])
            tiled = rows[:, :, None] * np.tile(matrices, (1, 2, 2)) * columns[:, None]
            spread.append((np.hstack([at, at + factors.shape[1]]), tiled))
        return spread


class _ContactTerm(FacetTerm):
    """What the terms of all contacts share."""

    has_ambient = False

    @cached_property
    def sets(self) -> _BothSets:
        """The unknowns of both sides."""
        return _BothSets(self.quadrature.space, self.facets)


class LinearContact(_ContactTerm):
    """The term of a ``Contact`` whose conductance depends on the place alone."""

    symmetric = True
    handles_offset = True

    @cached_property
    def matrices(self) -> FacetJacobian:
        """The derivative of the residual by the unknowns of both sides."""
        blocks = self.sets.spread_matrices(self.coefficient_masses(), self.sets.jump)
        return FacetJacobian(self.sets.rows, blocks)

    @property
    def cracks(self) -> Ints:
        return self.facets[self.mean_coefficients == 0]

    def jacobian(self, batches: CellBatches, inverse_step: float) -> FacetJacobian:
        return self.matrices

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _ContactOnSlab(self, context)


class _ContactOnSlab(SlabTerm):
    def __init__(self, term: LinearContact, context: SlabContext) -> None:
        super().__init__(term, context)
        self._term = term

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        sets = self._term.sets
        self._term.add_coefficient_weights(
            sets.spread_transpose(weights), sets.combine(sets.jump, u), total
        )

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        term = self._term
        term.sets.spread_diagonal(term.diagonal(term.mean_coefficients)).add_to(total)

    def strong_form(self, u: Fields) -> StrongForm:
        return facet_strong_form(self._term.matrices.apply(u), [])


class TimedContact(_ContactTerm, TimedTerm):
    """The term of a ``Contact`` whose conductance depends on time."""

    symmetric = True
    handles_offset = True

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _TimedContactOnSlab(self, context)


class _TimedContactOnSlab(SlabTerm):
    jacobian: FacetJacobian

    def __init__(self, term: TimedContact, context: SlabContext) -> None:
        self._term = term
        self._sets = sets = term.sets
        self._film = film = FilmOnSlab(term, context.span)
        self.constant_in_slab = not film.varies
        blocks = sets.spread_matrices(film.masses.matrices, sets.jump)
        self.jacobian = FacetJacobian(sets.rows, blocks)

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        sets = self._sets
        self._film.add_sensitivities(
            sets.spread_transpose(weights), sets.combine(sets.jump, u), total
        )

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self._sets.spread_diagonal(self._term.diagonal(self._film.means)).add_to(total)

    def perturbation(self, u: Fields) -> Perturbation:
        moments, ratio, jump = self._film.oscillation(self._sets.combine(self._sets.jump, u))
        return Perturbation(ratio, jump, self._sets.spread(self._term.inflow(moments)))

    def table_rises(self, u: Fields) -> list[Perturbation]:
        rises = self._film.rises(self._sets.combine(self._sets.jump, u))
        return [Perturbation(load=self._sets.spread(self._term.inflow(rise))) for rise in rises]

    def varying_films(self, u: Fields) -> list[VaryingFilm]:
        return [self._film.describe(self._film.times(self._sets.combine(self._sets.jump, u)))]

    def strong_form(self, u: Fields) -> StrongForm:
        rough = self._film.rough_data(self._sets.combine(self._sets.jump, u))
        films = [Film(self._term.facets, self._film.means)]
        add_losses = facet_strong_form(self.jacobian.apply(u), rough, films)
        return _tight_strong_form(self._term, add_losses, self._film.means)


class ContactLaw(_ContactTerm, FacetLaw):
    """The term of a ``Contact`` whose conductance is a law of the mean of the two temperatures.

    The drive is minus their jump, which takes the place of the datum.
    """

    symmetric = False
    stores_in_pseudo_time = False
    reads_data = False

    def drive(self, datum: Floats, u: Floats) -> Floats:
        return datum

    def drive_slope(self, u: Floats) -> float:
        return -1.0  # by the jump

    def inflow(self, moments: Floats) -> FacetResidual:
        return self.sets.spread(super().inflow(moments))

    def diagonal(self, conductances: Floats) -> FacetResidual:
        return self.sets.spread_diagonal(super().diagonal(conductances))

    def anchored_cells(self) -> Ints:
        return NO_INDICES

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _ContactLawOnSlab(self, context)


class _ContactLawOnSlab(FacetLawOnSlab):
    term: ContactLaw
    picard_may_cycle = True  # a steep law opens and closes by turns

    def arguments(self, u: Fields) -> tuple[Floats, Floats]:
        sets = self.term.sets
        return -sets.combine(sets.jump, u), sets.combine(sets.mean, u)

    def gain_slopes(self, values: NodeValues) -> Floats:
        """Return the larger derivative of a side's inflow by its own temperature."""
        group, at, factor, drive = values
        return np.abs(self.factor.slopes(group, at, factor) * drive) / 2 - factor

    def linearise(self, u: Fields, picard: bool) -> FacetJacobian:
        """Differentiate by the jump and, unless the linearisation is Picard's, by the mean."""
        sets = self.term.sets
        at_nodes = u.cached(self.at_nodes)
        by_jump = self.masses([(group, factor) for group, _, factor, _ in at_nodes])
        blocks = sets.spread_matrices(by_jump, sets.jump)
        if not picard:
            slopes = [(g, -self.factor.slopes(g, at, h) * drive) for g, at, h, drive in at_nodes]
            blocks += sets.spread_matrices(self.masses(slopes), sets.mean)
        return FacetJacobian(sets.rows, blocks)

    def feedback(self, u: Fields, shifts: Shifts) -> Feedback:
        """Tell whether the contact keeps temperatures in order, and where it may let no heat pass.

        The flow grows with the warmer side and falls with the colder one as long as the slope of
        the conductance times half the jump is below the conductance. The largest jump is taken to
        be the one that drives the present flow through the least conductance.
        """
        rows = self.term.rows
        closed = np.zeros(len(self.data) + 1)
        ordered = True
        for group, at, conductance, drive in u.cached(self.at_nodes):
            pairs = [(at, conductance), *shifted_values(self.factor, group, at, shifts)]
            means, values = np.array(pairs).swapaxes(0, 1)
            order = means.argsort(axis=0)
            means, values = (np.take_along_axis(a, order, axis=0) for a in (means, values))
            jumps = np.abs(conductance * drive) / np.nanmin(values, axis=0)
            least = np.minimum(values[1:], values[:-1]) * np.diff(means, axis=0)
            slopes = self.factor.slopes(group, at, conductance) * drive
            ordered &= not (np.abs(np.diff(values, axis=0)) * jumps / 2 > least).any()
            ordered &= not (np.abs(slopes) / 2 > conductance).any()
            group.nodes.add_moments((values == 0).any(axis=0) * 1.0, closed)
        return Feedback(cracks=rows.mean_facets[closed[rows.means] > 1 - 1e-9], ordered=ordered)

    def strong_form(self, u: Fields) -> StrongForm:
        return _tight_strong_form(self.term, super().strong_form(u), u.cached(self.conductances))


def _tight_strong_form(term: FacetTerm, add_losses: StrongForm, conductances: Floats) -> StrongForm:
    """Return the strong form of a contact that is tight on all facets, even where it is weak."""
    weak = is_weak(conductances, term.medium.facet_conductances[term.facets])
    return partial(_add_strong_form, add_losses, term.facets[weak])


def _add_strong_form(
    add_losses: StrongForm, weak: Ints, u: SlabField, residual: StrongResidual
) -> None:
    """Add the losses of a tight contact, and state them for each side on its ``weak`` facets."""
    add_losses(u, residual)
    front, back = (u.space.moments.of_facets(weak, second).values for second in (0, 1))
    residual.losses[front] -= residual.losses[back]
    residual.weak_contacts.append(weak)
