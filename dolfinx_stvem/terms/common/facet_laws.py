"""The conditions whose inflow is no linear function of the temperature."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.between_nodes import missed_by_nodes
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.sampled_law import NodeGroup, SampledLaw
from dolfinx_stvem.materials.shifted_law import Shifts, largest_secants, shifted_values
from dolfinx_stvem.physics.conditions import ConditionData
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.nodes import facet_entries
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector, padded
from dolfinx_stvem.terms.common.ambient import Ambient
from dolfinx_stvem.terms.common.facet_data import DatumOnSlab
from dolfinx_stvem.terms.common.facet_rows import FacetJacobian, FacetResidual
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.common.strong_form import FacetDatum, Film, StrongForm
from dolfinx_stvem.terms.interface import (
    FacetBlocks,
    Feedback,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
    ValidRange,
)
from dolfinx_stvem.util.arrays import Floats, Ints

#: The Picard linearisation holds a factor fixed where its growth leaves less than this share of the
#: slope that a constant factor would give.
_LEAST_SHARE = 0.25

#: In pseudo-time, a facet holds this share of its cell's heat capacity. Without any, a steep law
#: such as a boiling curve could give it several temperatures, however short the step is.
_FACET_CAPACITY = 0.03


class FacetLaw(FacetTerm):
    """The term ``-(a(u) d(g, u), Π⁰ v)_F`` of a factor ``a`` and a drive ``d``, read at nodes.

    Here ``u`` is ``Π⁰ u``, and ``g`` is the projection of the datum. A subclass gives the drive.

    Attributes:
        factor: The law, or the emissivity.
        stores_in_pseudo_time: Whether the facets hold some heat on the way to a steady state.
    """

    linear = False
    symmetric = True
    stores_in_pseudo_time = True

    def __init__(
        self, condition: ConditionData, facets: Ints, quadrature: Quadrature, medium: Medium
    ) -> None:
        super().__init__(condition, facets, quadrature, medium)
        assert condition.factor is not None
        factor = condition.factor
        if condition.timed_coefficient:  # which is applied after the nodes, by a TimedTerm
            factor = Datum(factor.name, 1.0, timed=False)
        space = quadrature.space
        dofs = self.rows.dofs
        _, entries = facet_entries(space, np.flatnonzero(quadrature.steps))
        positions = np.full(len(space.moments) + 1, len(dofs))
        positions[dofs] = np.arange(len(dofs))
        self.factor = SampledLaw(factor, quadrature, facets, positions[entries])

    @abstractmethod
    def drive(self, datum: Floats, u: Floats) -> Floats:
        """Return the drive, given the datum and the temperature at some nodes."""

    @abstractmethod
    def drive_slope(self, u: Floats) -> Floats | float:
        """Return the derivative of the drive by the temperature."""

    def datum_slope(self, datum: Floats, u: Floats) -> Floats | float:
        """Return the derivative of the drive by the datum, which only ``gradient`` needs."""
        raise NotImplementedError(
            f"gradient has no derivative by {self.datum.name}. Give {type(self).__name__} the "
            "method datum_slope."
        )

    @property
    def largest_films(self) -> float:
        return np.inf if self.has_ambient else 0.0

    def ambient(self, span: Span) -> Ambient:
        return self.datum_as_ambient(span) if self.has_ambient else Ambient()

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return FacetLawOnSlab(self, context)

    def valid_ranges(self) -> list[ValidRange]:
        return [ValidRange(self.factor.range, facets=self.facets)] if self.factor.range else []

    def anchored_cells(self) -> Ints:
        return self.quadrature.space.mesh.facet_cells[self.facets]


class NodeValues(NamedTuple):
    """The temperature, the factor and the drive at some nodes of a law."""

    group: NodeGroup
    u: Floats
    factor: Floats
    drive: Floats


class _FacetStorage:
    """The heat that the facets of a law store in a step in pseudo-time.

    Attributes:
        diagonal: The diagonal of the Jacobian, which has no other entries.
    """

    def __init__(self, term: FacetLaw, context: SlabContext) -> None:
        space = context.batches.space
        cells = space.mesh.facet_cells
        areas = space.mesh.facets.regions.measures
        capacities = _FACET_CAPACITY * term.medium.cell_capacities[cells[term.facets]]
        self._per_area = np.zeros(len(areas))
        self._per_area[term.facets] = context.inverse_step * capacities
        self._per_area /= np.where(areas > 0, areas, np.inf)
        self.diagonal = term.diagonal(self._per_area[term.facets])
        if context.before.pseudo_step:
            self._before = context.before.pseudo_step.facet_temperature[term.rows.dofs]
        else:
            beside = cells[space.moments.facets_of(term.rows.dofs)]
            self._before = context.temperature[beside, 0] * term.one

    def residual(self, u: Fields) -> FacetResidual:
        """Return the rate at which the facets store heat."""
        rows = self.diagonal.rows
        rises = u.facet_temperature[rows.dofs] - self._before
        return FacetResidual(rows, self.diagonal.values * rises)

    def at_nodes(self, group: NodeGroup) -> Floats:
        """Return the capacity per area over the step, at some nodes."""
        integrator = group.nodes.integrator
        return self._per_area[integrator.ids[integrator.point_members]]


class FacetLawOnSlab(DatumOnSlab):
    """A :class:`FacetLaw` on one slab.

    Attributes:
        term: The term.
        factor: Its factor, with the nodes of this slab.
    """

    term: FacetLaw

    def __init__(self, term: FacetLaw, context: SlabContext) -> None:
        self.factor = term.factor.on_slab(context.span, context.temperature[:, 0])
        super().__init__(term, context)
        in_pseudo_time = context.span.steady and context.inverse_step and term.stores_in_pseudo_time
        self._storage = _FacetStorage(term, context) if in_pseudo_time else None

    def arguments(self, u: Fields) -> tuple[Floats, Floats]:
        """Return the moments of the two arguments of the drive: the datum and the temperature."""
        return self.data, u.facet_temperature[self.term.rows.dofs]

    def at_nodes(self, u: Fields) -> list[NodeValues]:
        """Evaluate the factor and the drive. Call this through ``u.cached``."""
        data, temperatures = map(padded, self.arguments(u))
        values = []
        for group in self.factor.groups:
            at = group.nodes.values(temperatures)
            factor = self.factor.values(group, at)
            drive = self.term.drive(group.nodes.values(data), at)
            values.append(NodeValues(group, at, factor, drive))
        return values

    def conductances(self, u: Fields) -> Floats:
        """Return the mean of the factor times the drive's slope on each facet, at the last time."""
        term = self.term
        sizes = np.zeros(len(term.quadrature.regions))
        for group, at, factor, _ in u.cached(self.at_nodes):
            integrator = group.nodes.integrator
            slopes = np.abs(factor[-1] * term.drive_slope(at[-1]))
            np.maximum.at(sizes, integrator.ids, integrator.means(slopes))
        return sizes[term.facets]

    def masses(self, weights: Sequence[tuple[NodeGroup, Floats]]) -> list[FacetBlocks]:
        """Return the mass matrices of whole facets, weighted by some values at the nodes."""
        term = self.term
        count, *shape = term.modes.shape
        masses = np.zeros((count, *np.repeat(shape, 2)))
        for group, values in weights:
            group.nodes.add_masses(values, masses, group.rows)
        return term.blocks(masses)

    def residuals(self, u: Fields) -> list[Residual]:
        return [u.cached(self.losses), *([self._storage.residual(u)] if self._storage else [])]

    def linearise(self, u: Fields, picard: bool) -> FacetJacobian:
        """Differentiate the term. See :meth:`SlabTerm.linearise` for the arguments.

        A factor that grows with the temperature can make a warmer surface gain more heat, and far
        from the solution that leads away from it. The Picard linearisation holds the factor there.
        """
        weights = []
        for group, at, factor, drive in u.cached(self.at_nodes):
            frozen = factor * self.term.drive_slope(at)
            slopes = frozen + self.factor.slopes(group, at, factor) * drive
            if picard and self.term.has_ambient:
                slopes = np.where(slopes > _LEAST_SHARE * frozen, frozen, slopes)
            if self._storage:
                slopes = slopes - self._storage.at_nodes(group)
            weights.append((group, -slopes))
        return FacetJacobian(self.term.rows, self.masses(weights))

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        term, factor = self.term, self.factor.law
        if not total.uses(term.datum, factor):
            return
        of_inflow = padded(-term.measures * weights.facets[term.rows.dofs])
        of_data = np.zeros(len(of_inflow))
        for group, at, values, drive in u.cached(self.at_nodes):
            nodes = group.nodes
            if isinstance(factor, Datum) and total.uses(factor):
                products = nodes.moments_transpose(of_inflow) * drive
                total.add_steady(factor, group.sites, products.sum(axis=0))
            if total.uses(term.datum):
                slopes = values * term.datum_slope(nodes.values(padded(self.data)), at)
                nodes.add_moments(slopes * nodes.values(of_inflow), of_data)
        self.add_data_weights(of_data[:-1], total)

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        self.term.diagonal(u.cached(self.conductances)).add_to(total)
        if self._storage:
            self._storage.diagonal.add_to(total)

    def add_films(self, u: Fields, total: Floats) -> None:
        if self.term.has_ambient:
            total[self.term.facets] += u.cached(self.conductances)

    def perturbation(self, u: Fields) -> Perturbation:
        """Turn the oscillations of the datum and of the factor into one of the inflow."""
        term = self.term
        of_datum, ratio, jump = self.oscillation()
        parts = [self.factor.oscillation(term.modes)]
        for group, at, *_ in u.cached(self.at_nodes):
            parts.append(missed_by_nodes(self.factor, group, at, term.modes))
        of_factor = DataOscillation.of_sum(parts)
        factors, drives = u.cached(self.sizes)
        inflow = factors * of_datum + drives * of_factor.moments[term.entries]
        ratio, jump = max(ratio, of_factor.ratio), min(jump, of_factor.jump)
        return Perturbation(ratio, jump, term.inflow(inflow))

    def effect(self, u: Fields, change: Floats) -> Perturbation:
        return Perturbation(load=self.term.inflow(u.cached(self.sizes)[0] * change))

    def sizes(self, u: Fields) -> Floats:
        """Return two rows, with the largest factor and the largest drive around each unknown."""
        sizes = np.zeros((2, len(self.term.modes)))
        for group, _, factor, drive in u.cached(self.at_nodes):
            for row, values in zip(sizes, (factor, drive), strict=True):
                _, largest = group.nodes.integrator.extremes(np.abs(values))
                np.maximum.at(row, group.rows, largest.max(axis=1))
        return sizes[:, self.term.entries[0]]

    def feedback(self, u: Fields, shifts: Shifts) -> Feedback:
        term, rows = self.term, self.term.rows
        tangents, excess, losses = np.zeros((3, len(self.data) + 1))
        rises = False
        for values in u.cached(self.at_nodes):
            group, at, factor, drive = values
            datum = group.nodes.values(padded(self.data))
            beside = shifted_values(self.factor, group, at, shifts)
            inflows = ((v, factors * term.drive(datum, v)) for v, factors in beside)
            slopes = self.gain_slopes(values)
            secants = largest_secants(at, factor * drive, inflows, slopes)
            rises |= bool((np.maximum(slopes, secants) > 0).any())
            for total, part in ((tangents, slopes), (excess, secants - slopes), (losses, -secants)):
                group.nodes.add_moments(np.maximum(part, 0), total)
        return Feedback(
            rises,
            term.inflow(tangents[:-1]),
            term.inflow(excess[:-1]),
            term.quadrature.space.mesh.facet_cells[rows.mean_facets[losses[rows.means] > 0]],
        )

    def add_amplification(self, u: Fields, total: Floats) -> None:
        term = self.term
        gains = np.zeros(len(term.quadrature.regions))
        for values in u.cached(self.at_nodes):
            integrator = values.group.nodes.integrator
            _, largest = integrator.extremes(self.gain_slopes(values))
            np.maximum.at(gains, integrator.ids, largest.max(axis=1))
        mesh = term.quadrature.space.mesh
        cells = mesh.facet_cells[term.facets]
        areas = mesh.facets.regions.measures[term.facets]
        np.add.at(total, cells, gains[term.facets] * areas / mesh.cells.measures[cells])

    def gain_slopes(self, values: NodeValues) -> Floats:
        """Return the derivative of the inflow by the temperature, at some nodes."""
        group, at, factor, drive = values
        return factor * self.term.drive_slope(at) + self.factor.slopes(group, at, factor) * drive

    def strong_form(self, u: Fields) -> StrongForm:
        term, rough = self.term, self.rough_data(u)
        films = [Film(term.facets, u.cached(self.conductances))] if term.has_ambient else []
        return facet_strong_form(u.cached(self.losses), rough, films)

    def rough_data(self, u: Fields) -> list[FacetDatum]:
        """Describe the data that the polynomials may not resolve, for the error estimator."""
        term = self.term
        if term.datum not in term.quadrature.diagnostics.refined:
            return []
        return term.rough_data(term.facet_means(u.cached(self.sizes)[0], term.one))

    def losses(self, u: Fields) -> FacetResidual:
        """Return the residual of the law. Call this through ``u.cached``."""
        inflow = np.zeros(len(self.data) + 1)
        for group, _, factor, drive in u.cached(self.at_nodes):
            group.nodes.add_moments(factor * drive, inflow)
        return self.term.inflow(inflow[:-1])
