"""What the terms of all conditions share: a set of facets, a datum on it, and matrices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.coefficient import Coefficient
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.transposes.coefficient import CoefficientWeights
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.facet_rows import (
    FacetDofs,
    FacetResidual,
)
from dolfinx_stvem.terms.common.strong_form import (
    FacetDatum,
    Film,
    SlabField,
    StrongForm,
    StrongResidual,
)
from dolfinx_stvem.terms.interface import (
    EMPTY_RANGE,
    FacetBlocks,
    Forcing,
    Term,
)
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, groups
from dolfinx_stvem.util.parallel import reduce


class FacetTerm(Term):
    """The term of one condition on its facets. Its class must be listed in :mod:`.registry`.

    Arrays have one entry for each unknown on the facets, and are per unit time.

    Args:
        condition: The condition.
        facets: Its facets that this rank owns, in increasing order.
        quadrature: The rules on the facets.
        medium: The coefficients of the cells.

    Attributes:
        has_ambient: Whether the datum is a temperature that the body is tied to, and no inflow.
        facets: The facets.
        rows: The unknowns on them. Of a contact, these are the first set.
        datum: The given temperature or inflow.
        coefficient: The factor of the datum, if it has one that is constant in time.
        moments: The moments of the datum, times the ``coefficient``.
        entries: The index of each unknown in a table of moments.
        measures: The area of each unknown's facet, times its share of the slab.
        one: The moments of the function 1.
        scale: The factor that turns the given inflow into one per area.
    """

    has_ambient = True

    def __init__(
        self, condition: ConditionData, facets: Ints, quadrature: Quadrature, medium: Medium
    ) -> None:
        self.quadrature = quadrature
        self.medium = medium
        space = quadrature.space
        unknowns = space.moments.of_facets(facets)
        self.facets = facets
        self.rows = FacetDofs(space, unknowns.values)
        self.datum = condition.datum
        self.coefficient = None
        if condition.constant_coefficient is not None:
            parts = [(facets, (condition.constant_coefficient,))]
            self.coefficient = Coefficient(quadrature, parts, refine=True)
        self.moments = DataMoments(quadrature, [(facets, (self.datum,))], self.coefficient)
        table = space.moments.table[space.moments.rows[unknowns.values]]
        pieces = quadrature.offsets[facets[unknowns.rows]] + table.piece
        self.entries = pieces, table.time, table.space
        self.measures = space.facet_measures(unknowns.values)
        self.one = space.moments.constant[unknowns.values] * 1.0
        self.scale = 1 / self.area if condition.total else 1.0
        self._may_change = self.datum.may_change
        self._facet_positions = unknowns.rows
        data = tuple(datum for datum in (self.datum, condition.timed_coefficient) if datum)
        self._detector = ChangeDetector(space.mesh, [(facets, data)], on_facets=True)

    @cached_property
    def area(self) -> float:
        """The area of the facets of all ranks. The first use is collective."""
        return float(reduce(self.quadrature.space.mesh.comm, self.measures @ self.one))

    @property
    def fixed_dofs(self) -> Ints:
        """The unknowns that the term prescribes."""
        return NO_INDICES

    @property
    def largest_films(self) -> Floats | float:
        """A bound on what the term gives its facets in :meth:`SlabTerm.add_films`, on any slab."""
        return 0.0

    @property
    def cracks(self) -> Ints:
        """The inner facets across which the term lets no heat pass, at any temperature."""
        return NO_INDICES

    def ambient(self, span: Span) -> Ambient:
        """Return the temperatures that the term ties its facets to."""
        return Ambient()

    def datum_as_ambient(self, span: Span) -> Ambient:
        """Return the means of the datum on all facets."""
        means = self.rows.means
        return Ambient(self.rows.dofs[means], self.on_entries(self.moments.on(span).values)[means])

    def coefficient_fingerprints(self) -> list[Fingerprint]:
        return [self.coefficient.fingerprint] if self.coefficient else []

    def data_fingerprints(self, t: float) -> list[Fingerprint]:
        return self._detector.fingerprints(t) + self.coefficient_fingerprints()

    def tables(self) -> list[TimeTable]:
        return self.moments.tables

    def forcing(self) -> Forcing:
        if self.datum.constant is None:
            seen = self.quadrature.diagnostics.ranges.get(self.datum, EMPTY_RANGE)
        else:  # which a term need not integrate
            seen = (float(self.datum.constant),) * 2
        if self.has_ambient:
            return Forcing(seen, EMPTY_RANGE, self._may_change)
        return Forcing(EMPTY_RANGE, seen, self._may_change)

    def on_entries(self, moments: Floats) -> Floats:
        """Return the entry of each unknown in a table of moments."""
        return moments.take(self._flat_entries)

    def as_table(self, values: Floats) -> Floats:
        """Put a value for each unknown into a table of moments, which is else zero."""
        table = np.zeros(self.modes.shape)
        table.put(self._flat_entries, values)
        return table

    def add_coefficient_weights(self, weights: Floats, u: Floats, total: Sensitivities) -> None:
        """Add the derivative of the weighted :meth:`coefficient_masses` times ``u``."""
        assert self.coefficient is not None
        if total.uses(*self.coefficient.data):
            tables = self.as_table(self.measures * weights), self.as_table(u)
            collector = total.collector(CoefficientWeights, self.coefficient)
            collector.add_products(self.moments.regions, *tables)

    @cached_property
    def _flat_entries(self) -> Ints:
        return np.ravel_multi_index(self.entries, self.modes.shape)

    @cached_property
    def modes(self) -> Bools:
        """The ``entries``, as a mask on a table of moments."""
        quadrature = self.quadrature
        shape = quadrature.offsets[-1], quadrature.space.time_degree + 1, quadrature.basis.size
        modes = np.zeros(shape, dtype=bool)
        modes[self.entries] = True
        return modes

    @cached_property
    def by_type(self) -> list[tuple[Ints, Ints]]:
        """The facets that have the same modes, and the positions ``(n, r)`` of their unknowns."""
        moments = self.quadrature.space.moments
        same_modes = [self.facets[members] for members in groups(moments.types[self.facets])]
        positions = (self.rows.dofs.searchsorted(moments.of_facets(f).values) for f in same_modes)
        return [(f, at.reshape(len(f), -1)) for f, at in zip(same_modes, positions, strict=True)]

    @cached_property
    def mean_coefficients(self) -> Floats:
        """The mean of the coefficient on each facet."""
        assert self.coefficient is not None
        return self.coefficient.sizes[self.facets]

    def coefficient_masses(self) -> list[FacetBlocks]:
        """Return the mass matrices that the coefficient weights, by positions in ``rows``."""
        assert self.coefficient is not None
        pieces, times, modes = self.entries
        blocks = []
        for facets, positions in self.by_type:
            i, j = positions[0, :, None], positions[0]
            in_time = (pieces[i] == pieces[j]) & (times[i] == times[j])
            in_space = self.coefficient.mass(facets)[:, 0, 0, modes[i], modes[j]]
            blocks.append((positions, self.measures[positions, None] * in_time * in_space))
        return blocks

    def blocks(self, masses: Floats) -> list[FacetBlocks]:
        """Join matrices ``(time-like facets, m, m, a, a)`` to those of whole facets.

        Their axes are the test mode and the trial mode in time, and then in space.
        """
        return [
            (positions, factors * masses.reshape(len(masses), -1)[pieces, within])
            for positions, pieces, within, factors in self._block_entries
        ]

    @cached_property
    def _block_entries(self) -> list[tuple[Ints, Ints, Ints, Floats]]:
        """For :meth:`blocks`: positions, their time-like facets, the entries there, and factors."""
        pieces, times, modes = self.entries
        _, count, size = self.modes.shape
        entries = []
        for _, positions in self.by_type:
            i, j = positions[0, :, None], positions[0]
            within = ((times[i] * count + times[j]) * size + modes[i]) * size + modes[j]
            factors = self.measures[positions, None] * (pieces[i] == pieces[j])
            entries.append((positions, pieces[positions][:, :, None], within, factors))
        return entries

    def on_unknowns(self, values: Floats) -> Floats:
        """Repeat a value of each facet for each of its unknowns."""
        return values[self._facet_positions]

    def facet_means(self, first: Floats, second: Floats) -> Floats:
        """Average the product of two polynomials, given by their moments, over each facet."""
        products = self.measures * (first * second)
        return np.bincount(self._facet_positions, products, len(self.facets)) / self._areas

    @cached_property
    def _areas(self) -> Floats:
        return np.bincount(self._facet_positions, self.measures * self.one, len(self.facets))

    def inflow(self, moments: Floats) -> FacetResidual:
        """Return the residual of an inflow that has some moments."""
        return FacetResidual(self.rows, -self.measures * moments)

    def diagonal(self, conductances: Floats) -> FacetResidual:
        """Return about the size of the Jacobian's diagonal, given a conductance for each facet."""
        return FacetResidual(self.rows, self.measures * self.on_unknowns(conductances))

    def rough_data(self, factors: Floats | float) -> list[FacetDatum]:
        """Describe the datum for the error estimator, if its quadrature has been refined.

        Args:
            factors: The inflow that a unit of the datum causes on each facet.
        """
        if self.datum not in self.quadrature.diagnostics.refined:
            return []
        if not isinstance(factors, np.ndarray):
            factors = np.full(len(self.facets), factors)
        return [FacetDatum(self.datum, self.facets, self.rows.dofs, self.entries, factors)]


def facet_strong_form(
    losses: FacetResidual | None, data: list[FacetDatum], films: Sequence[Film] = ()
) -> StrongForm:
    """Return the strong form of a condition, given its residual, its rough data and its film."""
    return partial(_add_strong_form, losses, data, films)


def _add_strong_form(
    losses: FacetResidual | None,
    data: list[FacetDatum],
    films: Sequence[Film],
    u: SlabField,
    residual: StrongResidual,
) -> None:
    if losses is not None:
        residual.losses[losses.rows.dofs] += losses.values
    residual.facet_data += data
    residual.films += films
