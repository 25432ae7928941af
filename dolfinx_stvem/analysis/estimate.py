"""A residual error indicator. It is an addition to the paper, and only observed to be reliable.

The terms of the equation give their strong forms, and this module weights the residuals. It looks
at the field ``Π^N u`` alone. Terms in ``Π* u``, such as the stabilisation, measure a part of
the solution that the energy error does not see, and their share grows with ``κ τ / (c h²)``.
In a nonlinear problem the fluxes are those of Kirchhoff's potential, the rate is that of the
enthalpy, and the weights have each element's conductivity at its mean temperature.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.indicators import IndicatorData, Indicators, Squares
from dolfinx_stvem.analysis.norms import energy_density, mean_squares
from dolfinx_stvem.analysis.solved_problem import check_solves
from dolfinx_stvem.analysis.unresolved import (
    pulse_weights,
    singularity_weights,
    unresolved_on_facets,
)
from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.bodies import count_sides
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature, RuleChoices
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.solution import Result, slabs_of
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.thin import THIN
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.terms.common.stacks import Placement, slab_stacks
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongResidual
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, dot
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import on_any_rank, reduce
from dolfinx_stvem.util.timing import stage


def estimate(problem: HeatProblem, solution: Result) -> Indicators:
    """Estimate the energy error on each element, without the exact solution. This is collective.

    Args:
        problem: The problem that was solved.
        solution: A solution, a slab, a steady state, or the iterator that :func:`march` returns.

    Returns:
        The indicators of the elements, and their totals.

    Raises:
        ValueError: If the solution was computed for another problem, or if the source or the
            boundary data have changed since.
    """
    instance_of("problem", problem, HeatProblem)
    squares = []
    spaces = []
    knots: list[float] = []
    estimator = None
    for slab in slabs_of(solution):
        with stage("estimate"):
            if any(f.is_stale() for f in slab.estimator_data.fingerprints):
                raise ValueError(
                    f"The source or the boundary data have changed since the solve at t = "
                    f"{slab.t1:g}. Call estimate on each slab of march before you change them, or "
                    "restore them."
                )
            check_solves(slab, unwrap(problem))
            if estimator is None or estimator.medium is not slab.medium:
                stacks = slab_stacks(slab.space, slab.medium)
                estimator = Estimator(slab.space, slab.medium, stacks)
            squares.append(estimator.squares(slab))
        spaces.append(slab.space)
        knots += [slab.t1] if knots else slab.interval
    totals = reduce(slab.space.mesh.comm, [of_slab.whole.sum() for of_slab in squares])
    elements = tuple(np.sqrt(of_slab.whole) for of_slab in squares)
    record = IndicatorData(np.array(knots), spaces, elements, squares)
    return Indicators(
        float(np.sqrt(totals.sum())), record.times, np.sqrt(totals), record.elements, record
    )


class _FacetWeights(NamedTuple):
    """The weights of a batch's facet moments. If the space decouples, they serve each mode.

    Attributes:
        place: The unknowns of the batch.
        stack: The geometry of the batch.
        normal_traces: The matrices that take a flux to its normal moments.
        areas: The measure of each moment's time-like facet, over that of the stack.
        conductivity: What stands for ``κ`` at each facet moment.
        resolution: What stands for ``h / p`` there.
    """

    place: Placement
    stack: Stack
    normal_traces: Floats
    areas: Floats
    conductivity: Floats
    resolution: Floats


class Estimator:
    """What the indicators of slabs with the same space and coefficients share.

    The private methods return the mean over each element of one weighted square.
    """

    def __init__(
        self, space: Discretisation, medium: Medium, stacks: Iterable[tuple[Placement, Stack]]
    ) -> None:
        space.mesh.check_unmoved()
        self.medium = medium
        self._space = space
        self._quadrature = Quadrature(space, 2 * space.test_degree + 2)
        self._facet_quadrature = Quadrature(space, None, on_facets=True)
        self._halo = space.dofmap().halo
        #: What stands for ``κ p² / h²`` in each cell, where ``p`` is the degree of ``Π*``.
        self._stiffness = np.zeros(space.mesh.num_cells)
        self._jump_shares = _jump_shares(space)
        self._batches = []
        for place, stack in stacks:
            scales = space.scheme.scales(stack, medium.conductivity.means[place.models])
            order = stack.star.degrees[0]
            self._stiffness[place.cells] = scales.stiffness * order**2
            rows: tuple[Floats, ...] = stack.areas, scales.conductivity, scales.width / order
            if space.decouples:
                place = place.for_each_time_mode(space.moments.by_time_mode)
                rows = tuple(array[:, None] for array in rows)
            self._batches.append(_FacetWeights(place, stack, stack.normal_traces, *rows))
        q = space.mask(space.scheme.star)[..., 0].sum(axis=1) - 1
        #: The mean square of the Radau polynomial that goes with each element's degree q in time.
        self._radau = (q + 1) / ((2 * q + 1) * (2 * q + 3))

    def squares(self, slab: SlabResult) -> Squares:
        """Return the squared indicators on a slab."""
        space = self._space
        self._quadrature.prescribed_choices = _for_squares(slab, slab.estimator_data.cell_rules)
        self._facet_quadrature.prescribed_choices = _for_squares(
            slab, slab.estimator_data.facet_rules
        )
        before = transfer(slab.before.field, slab.before.space, space)
        residual = _strong_residual(slab, before)
        ratios = slab.relative_conductivities
        jumps, _ = space.jumps_in_time(slab.unknowns.field, before)
        bottom = self._bottom(slab, jumps, ratios)
        interior, pulses = self._interior(slab, residual, ratios)
        lateral = self._lateral(slab, residual, ratios)
        spots, facet_pulses = unresolved_on_facets(slab, self._facet_quadrature, residual)
        pulses += facet_pulses
        means = interior + bottom + lateral + spots + pulses
        measures = slab.element_measures * singularity_weights(space, residual.singularities)
        return Squares(means.clip(0) * measures, bottom * measures, pulses * measures)

    def _interior(
        self, slab: SlabResult, residual: StrongResidual, ratios: Floats
    ) -> tuple[Floats, Floats]:
        """Measure the residual within the elements, and apart from that the source's pulses."""
        space = self._space
        cells = space.element_cells
        polynomials = residual.cells[:, :, None]
        without_source = (polynomials**2).sum(axis=(1, 2, 3))
        span = slab.span._replace(first=False)
        with_source = mean_squares(self._quadrature, residual.sources, polynomials, span)
        heated = np.isin(cells, np.concatenate([cells[:0], *(ids for ids, _ in residual.sources)]))
        squares = np.where(heated, with_source.values[:, 0], without_source)
        pulses = np.zeros(len(cells))
        pulsed = with_source.rough_in_time & ~with_source.rough_in_space
        if on_any_rank(space.mesh.comm, pulsed):
            moments = DataMoments(self._quadrature, residual.sources).on(slab.span).values
            projected = ((moments - residual.cells) ** 2).sum(axis=(1, 2))
            pulses[pulsed] = (squares - projected)[pulsed].clip(0)
        weights = 1 / (self._stiffness[cells] * ratios)
        of_a_pulse = pulse_weights(slab, (data[0] for _, data in residual.sources))
        return (squares - pulses) * weights, pulses * np.minimum(weights, of_a_pulse)

    def _bottom(self, slab: SlabResult, jumps: Floats, ratios: Floats) -> Floats:
        """Measure the jumps in time of the field and of its gradient."""
        space = self._space

        # As a residual, the jump is a pulse of heat, which a long step spreads out.
        cells = space.element_cells
        capacity_rate = (self.medium.capacity.sizes * space.substeps * slab.inverse_step)[cells]
        weights = capacity_rate * np.minimum(1, capacity_rate / (self._stiffness[cells] * ratios))
        pulses = weights * dot(jumps, jumps)

        # As an error, it is lifted by a Radau polynomial in time.
        return pulses + self._radau * ratios * energy_density(space, self.medium, jumps)

    def _lateral(self, slab: SlabResult, residual: StrongResidual, ratios: Floats) -> Floats:
        """Measure the jumps of the field and of the flux on the time-like facets."""
        space = self._space
        unknowns = self._unknowns_of_sides(slab, residual.weak_contacts)
        traces, sums = self._facet_sums(slab, unknowns, residual.fluxes, ratios)
        count, total, outflow, kappas, resistances = sums
        mean_kappa, mean_resistance = np.array([kappas, resistances]) / np.maximum(count, 1)

        # Where there is a condition, it plays a neighbour.
        constrained, losses = self._conditions(slab, residual.losses)
        given = np.append(slab.unknowns.facets, 0)
        outflow = np.where(constrained, 0, outflow + losses)
        count, total = np.where(constrained, 1, count), np.where(constrained, given, total)

        linear_jumps = self._linear_jumps(slab)
        table = space.moments.table
        middles = np.append(((table.start + table.end) / 2)[space.moments.rows], 0)
        means = np.zeros(len(space.element_cells))
        for (place, stack, _, areas, _, resolution), dofs, trace in zip(
            self._batches, unknowns, traces, strict=True
        ):
            jumps = (count[dofs] * trace - total[dofs]) ** 2 + linear_jumps[dofs]
            squares = jumps * self._jump_shares[place.sides] / (resolution * mean_resistance[dofs])
            squares += outflow[dofs] ** 2 * resolution / mean_kappa[dofs]
            steps = (middles[dofs] * stack.substeps).astype(int).reshape(len(dofs), -1)
            shares = areas * squares * stack.substeps
            np.add.at(means, (place.elements[:, 0] + steps).ravel(), shares.ravel())
        return means

    def _linear_jumps(self, slab: SlabResult) -> Floats:
        """Return the mean square of the field's jump at the unknowns that see only its mean.

        On triangles and rectangles without a source, all other residuals of the degree 0 vanish.
        The result is padded.
        """
        space = self._space
        squares = np.zeros(len(space.moments) + 1)
        if 0 not in space.all_degrees or space.mesh.dim == 1:
            return squares
        gradients = space.basis.gradient(slab.unknowns.field, space.element_cells)
        jumps = np.zeros((space.mesh.dim, len(squares)))
        for place, stack, *_ in self._batches:
            traces = stack.traces.reshape(*stack.areas.shape, -1)
            signs = space.mesh.facets.signs[place.sides]
            for i, jump in enumerate(jumps):
                moments = apply(traces, place.take(gradients[:, :, i], stack.field))
                np.add.at(jump, place.dofs.ravel(), (signs * moments).ravel())
        dofs, spans = _unknowns_of_bare_facets(space)
        whole = np.column_stack([self._halo.add(jump[:-1])[dofs] for jump in jumps])
        squares[dofs] = (np.einsum("nai,ni->na", spans, whole) ** 2).sum(axis=1) / 12
        return squares

    def _unknowns_of_sides(self, slab: SlabResult, weak_contacts: list[Ints]) -> list[Ints]:
        """Return the facet unknowns of each batch, as if some tight contacts were loose."""
        places = [batch.place for batch in self._batches]
        if not weak_contacts:
            return [place.dofs for place in places]
        moments = self._space.moments
        weak = np.flatnonzero(slab.conditions.facet_mask(weak_contacts))
        first, second = (moments.of_facets(weak, second).values for second in (0, 1))
        from_behind = np.arange(len(moments) + 1)
        from_behind[first], from_behind[second] = second, len(moments)
        behind = self._space.mesh.facets.signs < 0
        return [np.where(behind[p.sides], from_behind[p.dofs], p.dofs) for p in places]

    def _facet_sums(
        self, slab: SlabResult, unknowns: list[Ints], fluxes: Floats, ratios: Floats
    ) -> tuple[list[Floats], Floats]:
        """Add up what the two sides of each facet contribute to each of its moments.

        Returns:
            The moments of the field on the facets of each batch, less the jump behind a tight
            contact. And, for each unknown and for the padding, the sums of 1, of these moments, of
            the outward flux, of ``κ`` and of ``1 / κ``.
        """
        moments = self._space.moments
        traces = []
        sums = np.zeros((5, len(moments) + 1))
        jumps = np.zeros(len(moments) + 1)
        jumps[moments.tight[0]] = slab.unknowns.facets[moments.tight[1]]
        behind = self._space.mesh.facets.signs < 0
        for (place, stack, normal_traces, _, conductivity, _), dofs in zip(
            self._batches, unknowns, strict=True
        ):
            shape = *dofs.shape[:-1], -1
            field = place.take(slab.unknowns.field, stack.field)
            trace = apply(stack.traces.reshape(*stack.areas.shape, -1), field)
            trace -= jumps[dofs] * behind[place.sides]
            outflow = apply(
                normal_traces, place.take(transposed(fluxes), stack.field).reshape(shape)
            )
            kappa = ((conductivity * np.ones_like(trace)).T * ratios[place.elements[:, -1, 0]]).T
            terms = np.ones(trace.shape), trace, outflow, kappa, 1 / kappa
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, dofs.ravel(), term.ravel())
            traces.append(trace)
        sums[:, :-1] = [self._halo.add(total[:-1]) for total in sums]
        return traces, sums

    def _conditions(self, slab: SlabResult, losses: Floats) -> tuple[Bools, Floats]:
        """Tell which unknowns are constrained, and what flux each loses. Both are padded."""
        constrained = slab.estimator_data.constrained.repeat(self._space.moments.counts)
        dofs = np.flatnonzero(losses)
        fluxes = np.zeros(len(losses))
        fluxes[dofs] = losses[dofs] / self._space.facet_measures(dofs)
        return np.append(constrained, False), np.append(slab.conditions.share(fluxes), 0)


def _jump_shares(space: Discretisation) -> Floats:
    """Return the share of the usual weight that a jump of the field has on each side.

    The one-sided form lets staggered cells differ across a layer by their error along it.
    """
    mesh = space.mesh
    sides = mesh.facets.of_cells
    if space.thin is None:
        return np.ones(len(sides.values))
    one_sided = count_sides(mesh, np.flatnonzero(space.thin.upwind)) > 0
    one_sided[mesh.facets.boundary] = False
    return np.where(
        one_sided[sides.values], np.minimum(THIN / space.thin.ratios[sides.rows], 1) ** 2, 1
    )


def _unknowns_of_bare_facets(space: Discretisation) -> tuple[Ints, Floats]:
    """Find the inner facets without a contact whose only moment in space is the mean.

    Returns:
        Their unknowns, and for each the edges of the facet's bounding box: ``(n, dim - 1, dim)``.
    """
    facets, moments = space.mesh.facets, space.moments
    inner = count_sides(space.mesh, np.arange(len(facets.signs))) > 1
    bare = inner & (moments.joints < Joint.LOOSE)
    bare[moments.facets_of(np.flatnonzero(moments.table.space[moments.rows]))] = False
    dofs = moments.of_facets(np.flatnonzero(bare)).values
    axes = facets.regions.frames.axes[moments.facets_of(dofs)]
    return dofs, axes / dot(axes, axes)[..., None]


def _strong_residual(slab: SlabResult, before: Floats) -> StrongResidual:
    """Put the field of a slab into the terms of the differential equation."""
    space = slab.space
    u = SlabField(
        space, slab.medium, slab.inverse_step, slab.unknowns.field, slab.potential, before
    )
    cells = space.zeros()
    fluxes = np.zeros((*cells.shape[:2], space.mesh.dim, cells.shape[2]))
    residual = StrongResidual(cells, fluxes, losses=np.zeros(len(space.moments)))
    for add_term in slab.estimator_data.strong_forms:
        add_term(u, residual)
    return residual


def _for_squares(slab: SlabResult, rules: RuleChoices) -> RuleChoices:
    """Select the rules of a solve that spare the search for the squares of its data.

    The square of a datum that is singular at the start need not be integrable, so graded rules are
    left out. A steady state has a single instant to search.
    """
    if slab.steady:
        return {}
    return {key: rule for key, rule in rules.items() if not (rule.in_time and rule.in_time.graded)}
