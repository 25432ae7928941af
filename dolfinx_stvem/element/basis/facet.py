"""One basis on facets of any shape: polynomials in a plane on some, and traces on the others.

A facet is *planar* if it has polynomials in the coordinates of its plane or, if it is not flat, of
its mean plane.
"""

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.surfaces import Surfaces, rule_degree
from dolfinx_stvem.element.basis.traces import Traces
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.frames import Polynomials
from dolfinx_stvem.element.cells.regions import Regions, Rule
from dolfinx_stvem.element.polynomials import dimension, exponents
from dolfinx_stvem.util.arrays import Bools, Floats, Ints


class FacetBasis:
    """The functions that the moments on each facet are taken against. Zeros pad the shorter lists.

    Args:
        regions: The facets.
        polynomials: The basis on the planar facets.
        in_mean_planes: Its integrals on those that are not flat. It may list more facets.
        traces: The basis on the other facets that this rank owns.
        with_traces: Its integrals, on the ghosts too.

    Attributes:
        planar: Whether each facet is planar.
        size: The largest number of functions on a facet.
        degree: The highest degree of the functions.
        rule_degree: The degree of the rule on which the functions of curved facets are orthonormal.
        kinds: The kind of each facet. Facets of one kind have the same functions around ``origin``.
        origin: A point of each facet.
        areas: The measure of each facet.
    """

    def __init__(
        self,
        regions: Regions,
        polynomials: Basis,
        in_mean_planes: Surfaces,
        traces: Traces,
        with_traces: Surfaces,
    ) -> None:
        self._regions = regions
        self._polynomials = polynomials
        self._in_mean_planes = in_mean_planes
        self._traces = traces
        self._with_traces = with_traces
        self.planar = np.ones(len(regions), dtype=bool)
        self.planar[with_traces.ids] = False
        self.size = max(polynomials.size, dimension(regions.gdim, traces.degree))
        self.degree = max(polynomials.degree, traces.degree)
        self.rule_degree = rule_degree(max(in_mean_planes.degree, traces.degree))
        self.kinds = polynomials.kinds
        self.origin = polynomials.frames.origin
        self.areas = regions.measures if regions.flat.all() else regions.measures.copy()
        for surfaces in in_mean_planes, with_traces:
            self.areas[surfaces.ids] = surfaces.areas

    def degrees(self, planar: Bools, functions: Ints) -> Ints:
        """Return the degree of some functions, given whether the facet of each is planar."""
        in_plane, in_space = (
            exponents(dim, self.degree).sum(axis=1).take(functions, mode="clip")
            for dim in (self._regions.dim, self._regions.gdim)
        )
        return np.where(planar, in_plane, in_space)

    def take(self, ids: Ints) -> Polynomials:
        """Return the functions of some planar facets, without the zeros that pad them."""
        return self._polynomials.take(ids)

    def on_rule(self, regions: Regions, ids: Ints, rule: Rule) -> Floats:
        """Evaluate the basis of the owned facets ``ids`` at the points of their rule."""
        table = self._padded(self._polynomials.on_rule(regions, ids, rule))
        if len(rows := np.flatnonzero(~self.planar[ids])):
            groups = [group._replace(pieces=group.pieces[rows]) for group in rule.groups]
            table[rows] = self._padded(self._traces.on_groups(groups))
        return table

    def on_fragments(self, fragments: Fragments) -> Floats:
        """Evaluate the basis at the points of fragments of owned facets, to ``(n, modes, q)``."""
        pieces = self._regions.pieces
        planar = self.planar[fragments.owners]
        table = self._padded(self._polynomials.on_fragments(fragments))
        for curved in (False, True):
            some = np.flatnonzero(~planar & (pieces.curved[fragments.pieces] == curved))
            if len(some):
                where = fragments.pieces[some], fragments.take(some).reference_points
                table[some] = self._padded(self._traces.on_pieces(pieces.map_of(curved), *where))
        return table

    def against(
        self, basis: Basis, ids: Ints, cells: Ints, count: int = 1
    ) -> tuple[Floats, Floats]:
        """Average the first functions of facet ``ids[i]`` times the basis of cell ``cells[i]``.

        Returns:
            The means ``(n, count, functions in the cell)``, and the means with each component of
            the facet's normal as a factor, ``(n, dim, count, functions in the cell)``.
        """
        regions = self._regions
        flat, planar = regions.flat[ids], self.planar[ids]
        means = np.zeros((len(ids), 1 + regions.gdim, count, basis.size))

        functions = self._polynomials.take(ids[flat], count)
        plain = regions.mean_products(ids[flat], functions, basis.take(cells[flat]))[:, :count]
        factors = np.column_stack([np.ones(len(plain)), regions.normals[ids[flat]]])
        means[flat, :, : plain.shape[1]] = factors[..., None, None] * plain[:, None]
        for chosen, surfaces in (
            (planar & ~flat, self._in_mean_planes),
            (~planar, self._with_traces),
        ):
            if chosen.any():
                of_chosen = surfaces.against(basis, ids[chosen], cells[chosen], count)
                means[chosen, :, : of_chosen.shape[2]] = of_chosen
        return means[:, 0], means[:, 1:]

    def _padded(self, table: Floats) -> Floats:
        missing = self.size - table.shape[1]
        return np.pad(table, ((0, 0), (0, missing), (0, 0))) if missing else table
