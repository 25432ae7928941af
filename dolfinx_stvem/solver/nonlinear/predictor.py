"""The first guesses of Newton's method on a slab."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.equations import SlabEquations
from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import SlabContext
from dolfinx_stvem.util.arrays import Floats, Ints


class _EndOfSlab(NamedTuple):
    """The unknowns at the end of a slab and their mean rates over it, as functions in space."""

    values: SlabVector
    rates: SlabVector | None


class Predictor:
    """A maker of guesses, from the temperature or from the slab before. It is collective.

    The result of a solve does not depend on its guess beyond the tolerance, so a checkpoint need
    not hold what is remembered here.
    """

    def __init__(self, space: Discretisation) -> None:
        self._space = space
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
        self._ends: dict[float, _EndOfSlab] = {}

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
        self._ends = {t: kept for t, kept in self._ends.items() if t == span.t0}
        start = self._ends.get(span.t0)
        rates = (end - start.values) * (1 / (span.t1 - span.t0)) if start else None
        self._ends[span.t1] = _EndOfSlab(end, rates)

    def guesses(self, equations: SlabEquations) -> list[SlabVector]:
        """Return a guess that is constant in time, and maybe one that extrapolates the last slab.

        Both have the prescribed values of the slab.
        """
        span = equations.context.span
        values, rates = self._ends.get(span.t0) or _EndOfSlab(self._at_the_start(equations), None)
        guesses = [self._on_slab(values, power=0)]
        if offset := equations.context.offset:
            guesses[0] -= SlabVector.uniform(self._space, offset)
        if rates is not None:
            guesses.append(guesses[0] + self._on_slab(rates, power=1) * (span.t1 - span.t0))
        if pseudo_step := equations.context.before.pseudo_step:
            guesses.append(pseudo_step.unknowns * 1.0)
        fixed = equations.conditions.fixed
        prescribed = equations.unknowns_at_conditions(equations.prescribed())
        for guess in guesses:
            guess.facets[fixed] = prescribed[fixed]
        return guesses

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

    def _on_slab(self, functions: SlabVector, power: int) -> SlabVector:
        """Multiply functions in space by a power of ``(t - t0) / τ``."""
        cells = functions.cells[self._space.element_cells, None] * self._element_moments[power]
        return SlabVector(cells * self._modes, functions.facets * self._facet_moments[power])


def _line_moments(modes: Ints, start: Floats, end: Floats) -> Floats:
    """Return the Legendre modes of the functions 1 and ``s`` on some intervals."""
    line = (modes == 0) * (start + end) / 2 + (modes == 1) * (end - start) / np.sqrt(12)
    return np.array(np.broadcast_arrays(modes == 0, line))
