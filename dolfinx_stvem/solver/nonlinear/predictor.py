"""The first guesses of Newton's method on a slab."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.equations import SlabEquations
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.quadrature.nodes import radau_nodes
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import SlabContext
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: The highest degree of an extrapolation in time.
_DEGREE = 4

#: Beyond the straight line, a term is added if it is less than this share of the one before.
_SHRINKING = 0.5

#: An extrapolation is close if it has less than this share of the constant guess's error.
_CLOSE = 0.5


class _History(NamedTuple):
    """The unknowns at the ends of the last slabs, as the divided differences of their interpolant.

    Attributes:
        times: The ends, the latest first.
        cells: The differences of each order, as polynomials on the cells.
        facets: The same with one entry for each facet unknown, that of its function in space.
    """

    times: Floats
    cells: Floats
    facets: Floats

    @classmethod
    def of(cls, t: float, values: SlabVector) -> "_History":
        """Start a history."""
        return cls(np.array([t]), values.cells[None], values.facets[None])

    def extended(self, t: float, values: SlabVector) -> "_History":
        """Add a later time, and drop the earliest if there are more than an extrapolation takes."""
        times = self.times[:_DEGREE]
        cells, facets = [values.cells], [values.facets]
        for order, earlier in enumerate(times):
            cells.append((cells[-1] - self.cells[order]) / (t - earlier))
            facets.append((facets[-1] - self.facets[order]) / (t - earlier))
        return _History(np.append(t, times), np.array(cells), np.array(facets))


class Predictor:
    """A maker of guesses, from the temperature or from the slabs before. It is collective.

    The result of a solve does not depend on its guess beyond the tolerance, so a checkpoint need
    not hold what is remembered here.
    """

    def __init__(self, space: Discretisation) -> None:
        self._space = space
        self._modes = space.mask(space.scheme.star)
        moments, degree = space.moments, space.time_degree
        table, rows = moments.table, moments.rows
        facets = np.arange(len(moments.counts)).repeat(moments.counts)
        #: For each facet unknown: a number for its function in space, and its share of that
        #: function's value at the end of the slab.
        self._functions = (2 * facets + table.second[rows]) * space.facet_basis.size
        self._functions += table.space[rows]
        at_the_end = legendre_ends(degree)[1, table.time] * (table.end == 1)
        self._at_the_end = at_the_end[rows]
        #: The moments of the powers of (t - t0) / τ, for each kind of facet moment and element.
        self._facet_moments = _power_moments(degree, table.time, table.start, table.end)
        steps = space.substeps[space.element_cells, None]
        first = (np.arange(len(steps)) - space.element_offsets[space.element_cells])[:, None]
        modes = np.arange(degree + 1)
        self._element_moments = _power_moments(degree, modes, first / steps, (first + 1) / steps)
        self._histories: dict[float, _History] = {}

    def remember(self, context: SlabContext, unknowns: SlabVector) -> None:
        """Note the solution on a slab. The next slab starts at its end, or at its start again."""
        span = context.span
        if span.steady:
            return
        if context.offset:
            unknowns = unknowns + SlabVector.uniform(self._space, context.offset)
        _, in_cells = self._space.jumps_in_time(unknowns.cells, 0.0)
        on_facets = np.bincount(self._functions, self._at_the_end * unknowns.facets)
        end = SlabVector(in_cells, on_facets[self._functions])
        start = self._histories.get(span.t0)
        self._histories = {span.t0: start} if start else {}
        self._histories[span.t1] = (start.extended if start else _History.of)(span.t1, end)

    def guesses(self, equations: SlabEquations) -> list[SlabVector]:
        """Return a guess that is constant in time, and maybe one that extrapolates the last slabs.

        Both have the prescribed values of the slab.
        """
        span = equations.context.span
        history = self._histories.get(span.t0)
        history = history or _History.of(span.t0, self._at_the_start(equations))
        guesses = [self._on_slab(history, np.eye(1, _DEGREE + 1))]
        if len(history.times) > 1:
            guesses.append(self._on_slab(history, self._extrapolation(history, span.t1)))
        if offset := equations.context.offset:
            guesses = [guess - SlabVector.uniform(self._space, offset) for guess in guesses]
        if pseudo_step := equations.context.before.pseudo_step:
            guesses.append(pseudo_step.unknowns * 1.0)
        fixed = equations.conditions.fixed
        prescribed = equations.unknowns_at_conditions(equations.prescribed())
        for guess in guesses:
            guess.facets[fixed] = prescribed[fixed]
        return guesses

    def was_close(self, guesses: list[SlabVector], solution: SlabVector) -> bool:
        """Tell whether the last of some :meth:`guesses` was much better than the constant one."""
        squares = [np.square(guesses[i].cells - solution.cells).sum() for i in (0, -1)]
        of_constant, of_last = np.sqrt(reduce(self._space.mesh.comm, squares))
        return bool(of_last < _CLOSE * of_constant)

    def _at_the_start(self, equations: SlabEquations) -> SlabVector:
        """Turn the temperature at the start into unknowns, with the cells' means on the facets."""
        context, kirchhoff = equations.context, equations.constitutive.kirchhoff
        moments = self._space.moments
        means: Floats = self._space.mesh.facets.on_both_sides(context.temperature[:, 0]).mean(
            axis=1
        )
        means = kirchhoff.uniform_unknowns(means) if kirchhoff else means
        in_cells = context.batches.medium.potential(context.temperature)
        return SlabVector(in_cells, moments.constant * means.repeat(moments.counts))

    def _extrapolation(self, history: _History, t1: float) -> Floats:
        """Return the factors of the divided differences, as rows of series in ``(t - t0) / τ``.

        The terms end where they stop shrinking, as they do after a kink of the data or at a front.
        """
        t0 = history.times[0]
        series = np.eye(len(history.times), _DEGREE + 1)
        for order, t in enumerate(history.times[:-1]):
            series[order + 1] = (t0 - t) * series[order]
            series[order + 1, 1:] += (t1 - t0) * series[order, :-1]
        squares = reduce(self._space.mesh.comm, np.einsum("kna,kna->k", *[history.cells] * 2))
        sizes = np.sqrt(squares) * series.sum(axis=1)
        return series[: 2 + int(np.cumprod(sizes[2:] < _SHRINKING * sizes[1:-1]).sum())]

    def _on_slab(self, history: _History, series: Floats) -> SlabVector:
        """Add up the first differences of a history, each times a polynomial in time."""
        space, count = self._space, len(series)
        in_time = self._element_moments @ series.T
        cells = in_time @ history.cells[:count, space.element_cells].swapaxes(0, 1)
        on_facets = (series @ self._facet_moments.T).take(space.moments.rows, axis=1)
        return SlabVector(cells * self._modes, (on_facets * history.facets[:count]).sum(axis=0))


def _power_moments(degree: int, modes: Ints, start: Floats, end: Floats) -> Floats:
    """Return Legendre modes for the powers of ``s`` on some intervals, with the powers last.

    They are those of the interpolant at the Radau points, which the solution is closest to.
    """
    nodes = radau_nodes(degree)
    s = start[..., None] + (end - start)[..., None] * nodes.points
    tests = nodes.test[modes]
    moments = np.stack([(tests * s**power).sum(axis=-1) for power in range(_DEGREE + 1)], axis=-1)
    moments[..., 0] = modes == 0  # without round-off, so that a body at rest stays so
    return moments
