"""One basis on facets of any shape: polynomials on the flat ones, and traces on the others."""

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.traces import TraceIntegrals, Traces
from dolfinx_stvem.element.batching import transposed
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.element.cells.frames import Frames, Polynomials
from dolfinx_stvem.element.cells.regions import Regions, Rule
from dolfinx_stvem.element.polynomials import box_legendre, dimension, exponents
from dolfinx_stvem.element.quadrature import reference_rule
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, chunks


class FacetBasis:
    """The functions that the moments on each facet are taken against. Zeros pad the shorter lists.

    Args:
        regions: The facets.
        polynomials: The basis on the flat facets.
        traces: The basis on the facets that are not flat and that this rank owns.
        integrals: The integrals of the traces, for all facets that are not flat.

    Attributes:
        size: The largest number of functions on a facet.
        degree: The highest degree of the functions.
        rule_degree: The degree of the rule on which the traces are orthonormal.
        kinds: The kind of each facet. Facets of one kind have the same functions around ``origin``.
        origin: A point of each facet.
        areas: The measure of each facet.
        vector_areas: The integral of the unit normal over each facet.
    """

    def __init__(
        self, regions: Regions, polynomials: Basis, traces: Traces, integrals: TraceIntegrals
    ) -> None:
        self._regions = regions
        self._polynomials = polynomials
        self._traces = traces
        self._integrals = integrals
        self._rows = np.cumsum(~regions.flat) - 1
        self.size = max(polynomials.size, dimension(regions.gdim, traces.degree))
        self.degree = max(polynomials.degree, traces.degree)
        self.rule_degree = traces.rule_degree(traces.degree)
        self.kinds = polynomials.kinds
        self.origin = polynomials.frames.origin
        self.areas = regions.measures.copy()
        self.areas[~regions.flat] = integrals.areas
        normals = regions.normals.copy()
        normals[~regions.flat] = integrals.means[:, 1:, 0, 0]
        self.vector_areas = self.areas[:, None] * normals

    def degrees(self, flat: Bools, functions: Ints) -> Ints:
        """Return the degree of some functions, given whether the facet of each is flat."""
        in_plane, in_space = (
            exponents(dim, self.degree).sum(axis=1).take(functions, mode="clip")
            for dim in (self._regions.dim, self._regions.gdim)
        )
        return np.where(flat, in_plane, in_space)

    def normals(self, ids: Ints) -> Floats:
        """Return vectors whose outer products add up to the mean of ``n nᵀ`` over some facets.

        They have the shape ``(n, vectors, dim)``. A flat facet needs only one, its normal.
        """
        regions = self._regions
        flat = regions.flat[ids]
        normals = np.zeros((len(ids), 1 if flat.all() else regions.gdim, regions.gdim))
        normals[:, 0] = regions.normals[ids]
        if not flat.all():
            normals[~flat] = self._integrals.normals[self._rows[ids[~flat]]]
        return normals

    def take(self, ids: Ints) -> Polynomials:
        """Return the functions of some flat facets, without the zeros that pad them."""
        return self._polynomials.take(ids)

    def on_rule(self, regions: Regions, ids: Ints, rule: Rule) -> Floats:
        """Evaluate the basis of the owned facets ``ids`` at the points of their rule."""
        if regions.flat[ids[0]]:
            table = self._polynomials.on_rule(regions, ids, rule)
        else:
            table = self._traces.on_rule(rule)
        missing = self.size - table.shape[1]
        return np.pad(table, ((0, 0), (0, missing), (0, 0))) if missing else table

    def on_fragments(self, fragments: Fragments) -> Floats:
        """Evaluate the basis at the points of fragments of owned facets, to ``(n, modes, q)``."""
        pieces = self._regions.pieces
        flat = self._regions.flat[fragments.owners]
        table = np.zeros((len(fragments), self.size, fragments.points_each))
        table[:, : self._polynomials.size] = self._polynomials.on_fragments(fragments)
        for curved in (False, True):
            some = np.flatnonzero(~flat & (pieces.curved[fragments.pieces] == curved))
            if len(some):
                where = fragments.pieces[some], fragments.take(some).reference_points
                traces = self._traces.on_pieces(pieces.map_of(curved), *where)
                table[some] = np.pad(traces, ((0, 0), (0, self.size - traces.shape[1]), (0, 0)))
        return table

    def against(self, basis: Basis, ids: Ints, cells: Ints) -> tuple[Floats, Floats, Floats]:
        """Average the functions of facet ``ids[i]`` times the basis of cell ``cells[i]``.

        Returns:
            The means ``(n, functions on the facet, functions in the cell)``; the means with each
            component of the facet's normal as a factor, ``(n, dim, ...)``; and the :meth:`normals`.
        """
        regions = self._regions
        dim = regions.gdim
        flat = regions.flat[ids]
        means = np.zeros((len(ids), 1 + dim, self.size, basis.size))
        normals = self.normals(ids)

        plain = regions.mean_products(ids[flat], self.take(ids[flat]), basis.take(cells[flat]))
        factors = np.column_stack([np.ones(len(plain)), normals[flat, 0]])
        means[flat, :, : self._polynomials.size] = factors[..., None, None] * plain[:, None]
        if not flat.all():
            rows = self._rows[ids[~flat]]
            series = self._expand(basis, rows, cells[~flat])
            means[~flat, :, : series.shape[1]] = self._integrals.means[rows] @ series[:, None]
        return means[:, 0], means[:, 1:], normals

    def _expand(self, basis: Basis, rows: Ints, cells: Ints) -> Floats:
        """Write the functions of some cells as columns of Legendre series in the facets' frames.

        So both cells of a facet, on whichever ranks, take the same numbers from one integration.
        """
        dim = self._regions.gdim
        degree = self._traces.degree
        box = "quadrilateral" if dim == 2 else "hexahedron"
        points, weights = reference_rule(box, degree + basis.degree)
        analysis = box_legendre(degree, points.T[None])[0] * weights
        frames = Frames.unpack(self._integrals.frames[rows], dim, dim)
        series = np.empty((len(rows), len(analysis), basis.size))
        for part in chunks(len(rows), len(points) * basis.size):
            offsets = frames.take(part).offsets(points)
            table = basis.tabulate(cells[part], frames.origin[part], offsets)
            series[part] = analysis @ transposed(table)
        return series
