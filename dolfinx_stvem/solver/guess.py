"""The first guesses of Newton's method on a slab."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.equations.kirchhoff import Kirchhoff
from dolfinx_stvem.equations.nonlinear import Rows
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints


class _End(NamedTuple):
    """The functions in space at the end of a slab, and their mean rates over it."""

    values: Rows
    rates: Rows | None


class Guess:
    """A maker of guesses, from the temperature or from the slab before. It is collective.

    The result of a solve does not depend on its guess beyond the tolerance, so a checkpoint need
    not hold what is remembered here.
    """

    def __init__(self, inputs: Inputs, kirchhoff: Kirchhoff) -> None:
        self._inputs = inputs
        self._kirchhoff = kirchhoff
        self._space = space = inputs.space
        self._modes = space.mask(space.scheme.star)
        moments = space.moments
        table = moments.table[moments.rows]
        facets = np.arange(len(moments.counts)).repeat(moments.counts)
        #: For each facet unknown: a number for its function in space, its share of that function's
        #: value at the end of the slab, and its moments of the functions 1 and (t - t0) / τ.
        self._functions = (2 * facets + table.second) * space.facet_basis.size + table.space
        self._at_the_end = legendre_ends(space.time_degree)[1, table.time] * (table.end == 1)
        self._facet_moments = _line_moments(table.time, table.start, table.end)
        steps = space.substeps[space.element_cells, None]
        first = (np.arange(len(steps)) - space.element_offsets[space.element_cells])[:, None]
        modes = np.arange(space.time_degree + 1)
        self._element_moments = _line_moments(modes, first / steps, (first + 1) / steps)[..., None]
        self._ends: dict[float, _End] = {}

    def remember(self, span: Span, unknowns: Rows) -> None:
        """Note the result on a slab. The next one starts at its end, or at its start again."""
        on_facets = np.bincount(self._functions, self._at_the_end * unknowns.on_facets)
        end = Rows(self._space.jumps_in_time(unknowns.inside, 0.0)[1], on_facets[self._functions])
        self._ends = {t: own for t, own in self._ends.items() if t == span.t0 < span.t1}
        rates = None
        for start, _ in self._ends.values():
            rates = Rows(*((b - a) / (span.t1 - span.t0) for a, b in zip(start, end, strict=True)))
        self._ends[span.t1] = _End(end, rates)

    def candidates(self, span: Span, start: Floats, data: list[Floats]) -> list[Rows]:
        """Return the guess that is constant in time, and maybe one that goes on as before.

        Args:
            span: The slab.
            start: The temperature at its start, as a polynomial on each cell.
            data: Its boundary data. The guesses have the fixed values.
        """
        if span.t0 in self._ends:
            values, rates = self._ends[span.t0]
        else:
            means = self._space.mesh.facets.on_both_sides(start[:, 0]).mean(axis=1)
            on_facets = self._kirchhoff.of_means(means)
            values, rates = Rows(self._inputs.medium.potential(start), on_facets), None
        guesses = [self._times(values, 0)]
        if rates is not None:
            lines = zip(guesses[0], self._times(rates, 1), strict=True)
            guesses.append(Rows(*(a + (span.t1 - span.t0) * b for a, b in lines)))
        boundary = self._inputs.boundary
        if any(term.fixed for term in boundary.terms):
            lifting = self._kirchhoff.of_boundary(boundary.lifting(data))
            for guess in guesses:
                guess.on_facets[boundary.fixed] = lifting[boundary.fixed]
        return guesses

    def _times(self, functions: Rows, power: int) -> Rows:
        """Multiply functions in space by a power of ``(t - t0) / τ``."""
        inside = functions.inside[self._space.element_cells, None] * self._element_moments[power]
        return Rows(inside * self._modes, functions.on_facets * self._facet_moments[power])


def _line_moments(modes: Ints, start: Floats, end: Floats) -> Floats:
    """Return the Legendre modes of the functions 1 and ``s`` on some intervals."""
    line = (modes == 0) * (start + end) / 2 + (modes == 1) * (end - start) / np.sqrt(12)
    return np.array(np.broadcast_arrays(modes == 0, line))
