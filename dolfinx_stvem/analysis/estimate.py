"""A residual error indicator. It is this project's own, and its reliability is only observed.

It looks at the field ``Π^N u`` alone. Terms in ``Π* u``, such as the stabilisation, measure a part
of the solution that the energy error does not see, and their share grows with ``κ τ / (c h²)``.
In a nonlinear problem the fluxes are those of Kirchhoff's potential, the rate is that of the
enthalpy, and the weights have each element's conductivity at its mean temperature.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.analysis.indicators import IndicatorData, Indicators, Squares
from dolfinx_stvem.analysis.norms import energy_density, mean_squares
from dolfinx_stvem.analysis.unresolved import (
    away_from_point_sources,
    pulse_weights,
    unresolved_on_facets,
)
from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.element.vem.stack import Stack
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.stacks import Placement, slab_stacks
from dolfinx_stvem.equations.storage import Storage
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.problem import HeatProblem, ProblemData
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Choices, Quadrature
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.solution import Result, slabs_of
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Bools, Floats, dot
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
        ValueError: If the source or the boundary data have changed since the solve.
    """
    instance_of("problem", problem, HeatProblem)
    squares = []
    spaces = []
    knots: list[float] = []
    estimator = None
    for slab in slabs_of(solution):
        with stage("estimate"):
            if any(reading.is_stale() for reading in slab.readings):
                raise ValueError(
                    f"The source or the boundary data have changed since the solve at t = "
                    f"{slab.t1:g}. Call estimate on each slab of march before you change them, or "
                    "restore them."
                )
            if estimator is None or estimator.medium is not slab.medium:
                stacks = slab_stacks(slab.space, slab.medium)
                estimator = Estimator(unwrap(problem), slab.space, slab.medium, stacks)
            squares.append(estimator.squares(slab))
        spaces.append(slab.space)
        knots += [slab.t1] if knots else slab.interval
    totals = reduce(slab.space.mesh.comm, [own.whole.sum() for own in squares])
    elements = tuple(np.sqrt(own.whole) for own in squares)
    record = IndicatorData(np.array(knots), spaces, elements, squares)
    return Indicators(
        float(np.sqrt(totals.sum())), record.times, np.sqrt(totals), record.elements, record
    )


class _Batch(NamedTuple):
    """Some stacks. If the space decouples, their arrays for the facet moments serve each mode.

    Attributes:
        place: Their unknowns.
        stack: Their geometry.
        normal_traces: That of the stack.
        areas: That of the stack.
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
        self,
        problem: ProblemData,
        space: Discretisation,
        medium: Medium,
        stacks: Iterable[tuple[Placement, Stack]],
    ) -> None:
        space.mesh.check_unmoved()
        self.medium = medium
        self._space = space
        self._quadrature = Quadrature(space, 2 * space.test_degree + 2)
        self._source = problem.source.parts(space.mesh)
        self._boundary = Boundary(problem, space, None)
        self._held = self._boundary.held(medium)
        self._halo = space.dofmap().halo
        #: What stands for ``κ p² / h²`` in each cell, where ``p`` is the degree of ``Π*``.
        self._stiffness = np.zeros(space.mesh.num_cells)
        self._batches = []
        for place, stack in stacks:
            scales = space.scheme.scales(stack, medium.conductivity.means[place.models])
            order = stack.star.degrees[0]
            self._stiffness[place.cells] = scales.stiffness * order**2
            rows: tuple[Floats, ...] = stack.areas, scales.conductivity, scales.width / order
            if space.decouples:
                place = place.for_each_time_mode(space.moments.by_time_mode)
                rows = tuple(array[:, None] for array in rows)
            self._batches.append(_Batch(place, stack, stack.normal_traces, *rows))
        q = space.mask(space.scheme.star)[..., 0].sum(axis=1) - 1
        #: The mean square of the Radau polynomial that goes with each element's degree q in time.
        self._radau = (q + 1) / ((2 * q + 1) * (2 * q + 3))

    def squares(self, slab: SlabData) -> Squares:
        """Return the squared indicators on a slab."""
        space = self._space
        self._quadrature.given, self._boundary.quadrature.given = map(_for_squares, slab.rules)
        potential = slab.law_terms.potential if slab.law_terms else slab.unknowns.field
        ratios = slab.relative_conductivities
        slopes = space.basis.gradient(potential, space.element_cells)
        fluxes = self.medium.conductivity.times(slopes, space.element_cells)
        before = transfer(slab.before.field, slab.before.space, space)
        jumps, _ = space.jumps_in_time(slab.unknowns.field, before)
        bottom = self._bottom(slab, jumps, ratios)
        stored = self._storage(slab, before, jumps)
        residual, pulses = self._residual(slab, fluxes, stored, ratios)
        lateral = self._lateral(slab, fluxes, ratios)
        spots, boundary_pulses = unresolved_on_facets(slab, self._boundary)
        pulses += boundary_pulses
        means = residual + bottom + lateral + spots + pulses
        measures = slab.element_measures
        measures *= away_from_point_sources(slab)
        return Squares(means.clip(0) * measures, bottom * measures, pulses * measures)

    def _residual(
        self, slab: SlabData, fluxes: Floats, stored: Floats, ratios: Floats
    ) -> tuple[Floats, Floats]:
        """Measure ``f - c ∂t w + div(κ ∇w)`` for the field ``w``, and the pulses of ``f`` apart."""
        space = self._space
        cells = space.element_cells
        balance = (stored - space.basis.divergence(fluxes, cells))[:, :, None]
        if slab.points:
            balance -= (slab.points.table * space.substeps[cells, None, None])[:, :, None]
        if slab.law_terms and slab.law_terms.sources is not None:
            balance -= slab.law_terms.sources[:, :, None]
        without_source = (balance**2).sum(axis=(1, 2, 3))
        with_source = mean_squares(
            self._quadrature, self._source, balance, slab.span._replace(first=False)
        )
        heated = np.isin(cells, np.concatenate([cells[:0], *(ids for ids, _ in self._source)]))
        squares = np.where(heated, with_source.values[:, 0], without_source)
        pulses = np.zeros(len(cells))
        pulsed = with_source.rough_in_time & ~with_source.rough_in_space
        if on_any_rank(space.mesh.comm, pulsed):
            moments = DataMoments(self._quadrature, self._source).on(slab.span).values
            projected = ((moments - balance[:, :, 0]) ** 2).sum(axis=(1, 2))
            pulses[pulsed] = (squares - projected)[pulsed].clip(0)
        weights = 1 / (self._stiffness[cells] * ratios)
        return (squares - pulses) * weights, pulses * np.minimum(weights, pulse_weights(slab))

    def _storage(self, slab: SlabData, before: Floats, jumps: Floats) -> Floats:
        """Return the rate at which the field stores heat, given its start and its jumps in time."""
        space = self._space
        cells = space.element_cells
        table = slab.unknowns.field
        materials = self.medium.materials
        if materials and not slab.steady:
            assert slab.law_terms is not None
            table = Storage(space, self.medium, space.mask(space.scheme.field)).enthalpy(
                slab.law_terms.potential
            )
            jumps, _ = space.jumps_in_time(table, self.medium.enthalpy(before))
        rates = box_derivatives(1, space.time_degree)[0].T @ table
        if space.scheme.product:  # with the upwind derivative, the error in time is not in here
            rates += legendre_ends(space.time_degree)[0, :, None] * jumps[:, None]
        rates *= (space.substeps[cells] * slab.inverse_step)[:, None, None]
        return rates if materials else self.medium.capacity.times(rates[:, :, None], cells)[:, :, 0]

    def _bottom(self, slab: SlabData, jumps: Floats, ratios: Floats) -> Floats:
        """Measure the jumps in time of the field and of its gradient."""
        space = self._space

        # As a residual, the jump is a pulse of heat, which a long step spreads out.
        cells = space.element_cells
        capacity_rate = (self.medium.capacity.sizes * space.substeps * slab.inverse_step)[cells]
        weights = capacity_rate * np.minimum(1, capacity_rate / (self._stiffness[cells] * ratios))
        pulses = weights * dot(jumps, jumps)

        # As an error, it is lifted by a Radau polynomial in time.
        return pulses + self._radau * ratios * energy_density(space, self.medium, jumps)

    def _lateral(self, slab: SlabData, fluxes: Floats, ratios: Floats) -> Floats:
        """Measure the jumps of the field and of the flux on the time-like facets."""
        space = self._space
        traces, sums = self._facet_sums(slab, fluxes, ratios)
        count, total, outflow, kappas, resistances = sums
        mean_kappa, mean_resistance = np.array([kappas, resistances]) / np.maximum(count, 1)

        # Where there is a condition, it plays a neighbour.
        held, losses = self._conditions(slab)
        given = np.append(slab.unknowns.facets, 0)
        outflow = np.where(held, 0, outflow + losses)
        count, total = np.where(held, 1, count), np.where(held, given, total)

        table = space.moments.table
        middles = np.append(((table.start + table.end) / 2)[space.moments.rows], 0)
        means = np.zeros(len(space.element_cells))
        for (place, stack, _, areas, _, resolution), trace in zip(
            self._batches, traces, strict=True
        ):
            dofs = place.dofs
            jumps = count[dofs] * trace - total[dofs]
            squares = jumps**2 / (resolution * mean_resistance[dofs])
            squares += outflow[dofs] ** 2 * resolution / mean_kappa[dofs]
            steps = (middles[dofs] * stack.substeps).astype(int).reshape(len(dofs), -1)
            shares = areas * squares * stack.substeps
            np.add.at(means, (place.elements[:, 0] + steps).ravel(), shares.ravel())
        return means

    def _facet_sums(
        self, slab: SlabData, fluxes: Floats, ratios: Floats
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
        for place, stack, normal_traces, _, conductivity, _ in self._batches:
            shape = *place.dofs.shape[:-1], -1
            field = place.take(slab.unknowns.field, stack.field)
            trace = apply(stack.traces.reshape(*stack.areas.shape, -1), field)
            trace -= jumps[place.dofs] * behind[place.sides]
            outflow = apply(
                normal_traces, place.take(transposed(fluxes), stack.field).reshape(shape)
            )
            kappa = ((conductivity * np.ones_like(trace)).T * ratios[place.elements[:, -1, 0]]).T
            terms = np.ones(trace.shape), trace, outflow, kappa, 1 / kappa
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, place.dofs.ravel(), term.ravel())
            traces.append(trace)
        sums[:, :-1] = [self._halo.add(total[:-1]) for total in sums]
        return traces, sums

    def _conditions(self, slab: SlabData) -> tuple[Bools, Floats]:
        """Tell for each unknown, and the padding, whether it is held and what flux it loses."""
        data = self._boundary.read(slab.span, 0.0)
        if slab.law_terms:
            held, losses = slab.law_terms.held, slab.law_terms.losses
        else:
            held, losses = self._held, self._boundary.residual(data, slab.unknowns.facets)
        dofs = np.flatnonzero(losses)
        fluxes = np.zeros(len(losses))
        fluxes[dofs] = losses[dofs] / self._space.facet_measures(dofs)
        return np.append(held, False), np.append(self._boundary.share(fluxes), 0)


def _for_squares(choices: Choices) -> Choices:
    """Keep those rules of a solve that suit squares too. A singular start's need not be finite."""
    return {key: own for key, own in choices.items() if not (own.in_time and own.in_time.graded)}
