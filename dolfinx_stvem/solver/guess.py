"""The first guess of Newton's method on a slab."""

import numpy as np

from dolfinx_stvem.element.polynomials import legendre_ends
from dolfinx_stvem.equations.kirchhoff import Kirchhoff
from dolfinx_stvem.equations.nonlinear import Rows
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Halo


class Guess:
    """A maker of unknowns that are constant in time. All methods are collective.

    The result of a solve does not depend on its guess beyond the tolerance, so a checkpoint need
    not hold what is remembered here.
    """

    def __init__(self, inputs: Inputs, kirchhoff: Kirchhoff) -> None:
        self._inputs = inputs
        self._kirchhoff = kirchhoff
        self._space = space = inputs.space
        self._modes = space.mask(space.scheme.star)[:, 0]
        moments = space.moments
        table = moments.table[moments.rows]
        facets = np.arange(len(moments.counts)).repeat(moments.counts)
        #: For each facet unknown: its facet and function in space, its share of that function's
        #: value at the end of the slab, and whether it is constant in time.
        self._functions = facets * space.facet_basis.size + table.space
        self._at_the_end = legendre_ends(space.time_degree)[1, table.time] * (table.end == 1)
        self._steady = table.time == 0
        #: The unknowns of the last slabs, by their ends.
        self._solved: dict[float, Rows] = {}

    def remember(self, span: Span, unknowns: Rows) -> None:
        """Note the result on a slab. The next one starts at its end, or at its start again."""
        earlier = {t: own for t, own in self._solved.items() if t == span.t0}
        self._solved = earlier | {span.t1: unknowns}

    def candidates(self, span: Span, start: Floats, data: list[Floats]) -> list[Rows]:
        """Return guesses, the best first, given the temperature at the start and the data."""
        space = self._space
        boundary = self._inputs.boundary
        if span.t0 in self._solved:
            star, facets = self._solved[span.t0]
            potential = space.jumps_in_time(star, 0.0)[1]
            ends = np.bincount(self._functions, self._at_the_end * facets)
            facets = ends[self._functions] * self._steady
        else:
            potential = self._inputs.medium.potential(start)
            facets = self._kirchhoff.of_means(self._on_facets(start[:, 0]))
        star = space.zeros()
        star[:, 0] = potential[space.element_cells] * self._modes
        if any(term.fixed for term in boundary.terms):
            lifting = self._kirchhoff.of_boundary(boundary.lifting(data))
            facets = np.where(boundary.fixed, lifting, facets)
        return [Rows(star, facets)]

    def _on_facets(self, of_cells: Floats) -> Floats:
        """Average a number of each cell over the sides of each facet."""
        facets = self._space.mesh.facets
        sums = np.zeros((len(facets.regions), 2))
        sides = facets.of_cells
        np.add.at(sums, sides.values, np.column_stack([of_cells, np.ones(len(of_cells))])[sides.rows])
        total, count = Halo(facets.layout, 2).add(sums).T
        return total / count
