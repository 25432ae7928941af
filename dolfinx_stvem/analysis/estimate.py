"""A residual error indicator. It is this project's own, and its reliability is only observed.

It looks at the field ``Π^N u`` alone. Terms in ``Π* u``, such as the stabilisation, measure a part
of the solution that the energy error does not see, and their share grows with ``κ τ / (c h²)``.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dolfinx_stvem.analysis.indicators import Indicators
from dolfinx_stvem.analysis.norms import element_cells, element_measures, mean_squares
from dolfinx_stvem.element.polynomials import box_derivatives, legendre_ends
from dolfinx_stvem.equations.facet_terms import Boundary
from dolfinx_stvem.physics.problem import HeatProblem
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.solution import Solution, slabs_of
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.space.sampling import Sampling
from dolfinx_stvem.space.stacks import stacks
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.checks import instance_of
from dolfinx_stvem.util.parallel import reduce
from dolfinx_stvem.util.timing import stage


def estimate(problem: HeatProblem, solution: Solution | Slab | Iterable[Slab]) -> Indicators:
    """Estimate the energy error on each element, without the exact solution. This is collective.

    Args:
        problem: The problem that was solved.
        solution: A solution, a slab, or the iterator that :func:`march` returns.
    """
    instance_of("problem", problem, HeatProblem)
    squares = []
    spaces = []
    ends = []
    estimator = None
    for slab in slabs_of(solution):
        with stage("estimate"):
            if estimator is None or estimator.medium is not slab._record.medium:
                estimator = _Estimator(problem, slab)
            squares.append(estimator.squares(slab))
        spaces.append(slab.space)
        ends.append(slab._interval)
    totals = reduce(spaces[0].mesh.comm, [values.sum() for values in squares])
    return Indicators(
        total=float(np.sqrt(totals.sum())),
        times=np.append(ends[0][0], np.array(ends)[:, 1]),
        slabs=np.sqrt(totals),
        elements=tuple(np.sqrt(values) for values in squares),
        _spaces=tuple(spaces),
    )


class _Estimator:
    """Squared indicators of slabs that share their space and coefficients.

    The private methods return means over each element.
    """

    def __init__(self, problem: HeatProblem, slab: Slab) -> None:
        self._space = space = slab.space
        self.medium = slab._record.medium
        self._cells = element_cells(space)
        self._sampling = Sampling(space, 2 * space._max_degree + 2)
        self._source = problem._source.parts(space.mesh)
        self._boundary = Boundary(problem, space, None)
        self._stacks = [(place, stack) for place, _, stack in stacks(space)]
        self._halo = space._dofmap().halo
        self._kappa = self.medium.conductivity.sizes
        self._size = space.mesh._diameters / space._degrees

    def squares(self, slab: Slab) -> Floats:
        slopes = self._space._basis.gradient(slab._unknowns.field, self._cells)
        fluxes = self.medium.conductivity.times(slopes, self._cells)
        means = self._residual(slab, fluxes) + self._bottom(slab) + self._lateral(slab, fluxes)
        return means.clip(0) * element_measures(self._space, slab._interval)

    def _residual(self, slab: Slab, fluxes: Floats) -> Floats:
        space = self._space
        cells = self._cells
        rates = box_derivatives(1, space._max_degree)[0].T @ slab._unknowns.field
        rates *= (space._substeps[cells] / (slab.t1 - slab.t0))[:, None, None]
        divergence = np.einsum("njiia->nja", space._basis.gradient(fluxes, cells))
        balance = self.medium.capacity.times(rates[:, :, None], cells) - divergence[:, :, None]
        squares = (balance**2).sum(axis=(1, 2, 3))  # where there is no source
        heated = np.isin(cells, np.concatenate([cells[:0], *(ids for ids, _ in self._source)]))
        misfits = mean_squares(self._sampling, self._source, balance, slab._interval, False)[:, 0]
        return np.where(heated, misfits, squares) * (self._size**2 / self._kappa)[cells]

    def _bottom(self, slab: Slab) -> Floats:
        """The jumps in time of the field and of its gradient."""
        space = self._space
        cells = self._cells
        before = slab._record.before
        ends = legendre_ends(space._max_degree)
        bottom, top = np.einsum("ej,nja->ena", ends, slab._unknowns.field)
        below = np.roll(top, 1, axis=0)
        below[space._elements[:-1]] = transfer(before.field, before.space, space)
        jumps = bottom - below

        # As a residual, the jump is a pulse of heat, which a long step spreads out.
        steps = (slab.t1 - slab.t0) / space._substeps
        capacity = self.medium.capacity.sizes
        weights = capacity / steps * np.minimum(1, capacity * self._size**2 / (self._kappa * steps))
        slopes = space._basis.gradient(jumps, cells)
        p = space._degrees[cells]
        energy = (slopes * self.medium.conductivity.times(slopes, cells)).sum(axis=(1, 2))
        pulses = weights[cells] * (jumps**2).sum(axis=1)
        return pulses + energy * (p + 1) / ((2 * p + 1) * (2 * p + 3))

    def _lateral(self, slab: Slab, fluxes: Floats) -> Floats:
        """The jumps of the field and of the flux on time-like facets."""
        space = self._space
        unknowns = slab._unknowns
        boundary = self._boundary
        facets = np.append(unknowns.facets, 0)
        traces = []
        sums = np.zeros((4, len(facets)))
        for place, stack in self._stacks:
            value = stack.facet_moments(place.take(unknowns.field, place.field)[..., None])[..., 0]
            vector = stack.facet_moments(place.take(fluxes.transpose(0, 1, 3, 2), place.field))
            kappa = np.broadcast_to(self._kappa[place.cells, None], value.shape)
            terms = value, (vector * stack.normals).sum(axis=2), kappa / 2, 0.5 / kappa
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, place.dofs, term)
            traces.append(value)
        sums[:, :-1] = [self._halo.add(total[:-1]) for total in sums]
        both, outflow, arithmetic, resistance = sums

        # On the boundary, the condition plays the neighbour.
        outer = boundary.dofs
        fixed = boundary.fixed[boundary.dofs]
        data = boundary.data(slab._interval, slab._record.first, 0.0)
        inflow = (data - boundary.loss(unknowns.facets))[outer] / boundary.measures
        both[outer] += np.where(fixed, facets[outer], both[outer])
        outflow[outer] = np.where(fixed, 0, outflow[outer] - inflow)
        sums[2:, outer] *= 2

        means = np.zeros(len(self._cells))
        table = space._moments.table
        middles = np.append(((table.start + table.end) / 2)[space._moments.rows], 0)
        for (place, stack), value in zip(self._stacks, traces, strict=True):
            dofs = place.dofs
            size = self._size[place.cells, None]
            jumps = (2 * value - both[dofs]) ** 2 / (size * resistance[dofs])
            jumps += outflow[dofs] ** 2 * size / arithmetic[dofs]
            elements = place.elements[:, :1, 0] + (middles[dofs] * stack.substeps).astype(int)
            np.add.at(means, elements, stack.areas * jumps)
        return means * space._substeps[self._cells]
