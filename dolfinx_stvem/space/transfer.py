"""The exact transfer of piecewise polynomials to the cells of another space."""

from collections.abc import Iterator

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.cells.maps import Map
from dolfinx_stvem.element.cells.pieces import Pieces
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.element.cells.revolution import Revolved
from dolfinx_stvem.element.quadrature import reference_rule, signed_measure
from dolfinx_stvem.geometry.primitives.clipping import intersections
from dolfinx_stvem.geometry.primitives.simplices import bounds, volumes
from dolfinx_stvem.geometry.primitives.skeleton import (
    Simplices,
    cut,
    reference_points,
    simplex_degree,
)
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.refine.nesting import nested_pieces
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, chunks, groups, sum_rows
from dolfinx_stvem.util.parallel import extremes, fetch, on_any_rank, reduce


def transfer(polynomials: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Project polynomials in L2 onto the cell basis of another space. This is collective.

    Args:
        polynomials: The coefficients ``(cells, modes)`` in the cell basis of ``old``.
        old: The space of the polynomials.
        new: A space on the same domain.

    Returns:
        The coefficients in the basis of ``new``. If ``new`` is ``old``, the result is
        ``polynomials`` itself.
    """
    if new is old:
        return polynomials
    if new.mesh is old.mesh:  # the bases are hierarchical, so modes are dropped or added
        missing = max(new.basis.size - old.basis.size, 0)
        return np.pad(polynomials[:, : new.basis.size], ((0, 0), (0, missing)))
    if _are_nested(old.mesh, new.mesh):
        return _within_trees(polynomials, old, new)
    means = _legendre_moments(polynomials, old, new)
    _check_cover(old.mesh, new.mesh, means[:, 1, 0])
    result = np.einsum("nab,nb->na", new.basis.series[new.basis.kinds], means[:, 0])
    if _restores_heat(old.mesh, new.mesh):
        lost = old.mesh.cells.measures @ polynomials[:, 0] - new.mesh.cells.measures @ result[:, 0]
        result[:, 0] += reduce(new.mesh.comm, lost) / new.mesh.volume
    return result


def transfer_transpose(weights: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Turn weights of the result of :func:`transfer` into those of its argument, collectively.

    An L2 projection is the adjoint of the one that goes the other way. That does not hold for the
    slightly inexact intersections of curved meshes, so those of :func:`transfer` are used again.
    """
    if new is old:
        return weights
    comm, volumes = new.mesh.comm, new.mesh.cells.measures
    if _are_nested(old.mesh, new.mesh):
        return old.mesh.cells.measures[:, None] * transfer(weights / volumes[:, None], new, old)
    of_lost = 0.0
    if _restores_heat(old.mesh, new.mesh):
        of_lost = float(reduce(comm, weights[:, 0].sum())) / new.mesh.volume
    densities = weights / volumes[:, None]
    densities[:, 0] -= of_lost
    overlaps = _Overlaps(old, new)
    series = overlaps.route.send(new.basis.to_legendre(densities[:, None])[overlaps.new_cells])
    integrals = np.zeros((old.mesh.num_cells, old.basis.size))
    for rows, cells, of_old, of_new, rule in overlaps:
        np.add.at(integrals, cells, apply(of_old, series[rows] @ of_new * rule[:, None])[:, 0])
    result = np.einsum("nab,nb->na", old.basis.series[old.basis.kinds], integrals)
    result[:, 0] += of_lost * old.mesh.cells.measures
    return result


def _are_nested(old: MeshData, new: MeshData) -> bool:
    """Tell whether two meshes come from the same trees of pieces. This is collective."""
    return new is old or not on_any_rank(new.comm, new.support.lineage != old.support.lineage)


def _restores_heat(old: MeshData, new: MeshData) -> bool:
    """Tell whether the intersections may be slightly off, as two skeletons may bend differently."""
    return (old.curved or new.curved) and old.symmetry is new.symmetry


def _within_trees(polynomials: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Project between meshes whose pieces are either disjoint or nested."""
    comm = new.mesh.comm
    dim = new.mesh.dim
    source = old.basis
    pieces, old_cells, new_cells = nested_pieces(old.mesh, new.mesh)
    needed, old_cells = np.unique(old_cells, return_inverse=True)
    series = fetch(comm, source.to_legendre(polynomials[:, None]), needed)
    frames = Frames.unpack(fetch(comm, source.frames.pack(), needed), dim, dim)

    regions = Regions(pieces, np.arange(len(pieces) + 1))
    if new.mesh.symmetry:
        regions = Revolved(regions, new.mesh.symmetry)
    integrals = np.empty((len(pieces), new.basis.size))
    degree = source.degree + new.basis.degree
    for rule in regions.rules(np.arange(len(pieces)), degree, max(source.size, new.basis.size)):
        rows = rule.batch.members
        points = regions.origin[rows], rule.offsets
        values = series[old_cells[rows]] @ frames.legendre(source.degree, old_cells[rows], *points)
        values *= (rule.weights * regions.measures[rows, None])[:, None]
        table = new.basis.frames.legendre(new.basis.degree, new_cells[rows], *points)
        integrals[rows] = apply(table, values)[:, 0]
    means = sum_rows(new_cells, integrals, new.mesh.num_cells) / new.mesh.cells.measures[:, None]
    return np.einsum("nab,nb->na", new.basis.series[new.basis.kinds], means)


def _legendre_moments(polynomials: Floats, old: Discretisation, new: Discretisation) -> Floats:
    """Average the polynomials, and the function 1, times the Legendre products of each new cell."""
    overlaps = _Overlaps(old, new)
    series = old.basis.to_legendre(polynomials[:, None])
    integrals = np.zeros((len(overlaps.route.sources), 2, new.basis.size))
    for rows, cells, of_old, of_new, rule in overlaps:
        values = np.concatenate([series[cells] @ of_old * rule[:, None], rule[:, None]], axis=1)
        np.add.at(integrals, rows, apply(of_new, values))
    totals = sum_rows(overlaps.new_cells, overlaps.route.reply(integrals), new.mesh.num_cells)
    return totals / new.mesh.cells.measures[:, None, None]


class _Overlaps:
    """Rules on the intersections of two meshes' skeletons. Making them is collective.

    These are exact whether or not the meshes are nested. Each new simplex is sent to the ranks
    whose old cells it may meet.

    Attributes:
        route: The way of the new simplices.
        new_cells: The cell of each simplex that is sent.
    """

    def __init__(self, old: Discretisation, new: Discretisation) -> None:
        self._old, self._new = old, new
        self._locator = old.mesh.skeleton_locator
        dim, shapes = new.mesh.dim, new.mesh.shapes
        straight, images = cut(
            shapes, new.mesh.skeleton, simplex_degree(shapes.map) if new.mesh.curved else 1
        )
        owners = new.mesh.polytopes.repeat(len(straight) // max(len(shapes), 1))
        sent, route = self._locator.route(*bounds(straight))
        self.route, self.new_cells = route, owners[sent]
        self._received = Simplices(
            route.send(straight[sent]),
            Pieces(images.map, route.send(images.nodes[sent]), route.send(images.curved[sent])),
        )
        self._frames = Frames.unpack(route.send(new.basis.frames.pack()[self.new_cells]), dim, dim)

    def __iter__(self) -> Iterator[tuple[Ints, Ints, Floats, Floats, Floats]]:
        """Go through this rank's intersections, some at a time.

        Yields:
            The received simplex and the old cell of each, the old and the new Legendre products at
            the points of its rule, and the weights of that rule.
        """
        old, new, received, locator = self._old, self._new, self._received, self._locator
        source, basis = old.basis, new.basis
        degree = source.degree + basis.degree + new.mesh.cells.weight_degree
        width = max(source.size, basis.size)
        overlaps = intersections(received.straight, locator.shapes.corners, locator.boxes)
        for rows, hosts, fragments in overlaps:
            for part, offsets, weights in _rules(received, rows, fragments, degree, width):
                base = received.straight[rows[part], 0]
                if new.mesh.symmetry:
                    weights *= new.mesh.symmetry.weight(base[:, :1] + offsets[..., 0])
                cells = old.mesh.polytopes[hosts[part]]
                of_old = source.frames.legendre(source.degree, cells, base, offsets)
                of_new = self._frames.legendre(basis.degree, rows[part], base, offsets)
                yield rows[part], cells, of_old, of_new, weights


def _rules(
    simplices: Simplices, rows: Ints, fragments: Floats, degree: int, width: int
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield rules on the images of fragments of some simplices.

    Args:
        simplices: The simplices.
        rows: The simplex of each fragment.
        fragments: The corners of the fragments. They and the points of the rules are relative to
            the first corner of the fragment's simplex.
        degree: The polynomial degree that is integrated exactly.
        width: How many numbers the caller computes at each point.

    Yields:
        Some of the fragments, their points and their weights.
    """
    straight, images = simplices
    linear = Map(images.map.cell)
    for members in groups(images.curved[rows]):
        curved = images.curved[rows[members[0]]]
        rule_degree = images.rule_degree(degree, curved)
        count = len(reference_rule(linear.cell, rule_degree)[1])
        for part in chunks(len(members), count * max(width, 4 * len(images.map.nodes))):
            offsets, weights, _ = linear.rule(fragments[members[part]], rule_degree)
            if curved:
                corners = straight[rows[members[part]]]
                nodes = images.nodes[rows[members[part]]] - corners[:, :1]
                reference = reference_points(corners, offsets)
                offsets = images.map.push_forward(nodes, reference)
                weights *= signed_measure(images.map.tangents(nodes, reference))
                weights /= volumes(corners)[:, None]
            yield members[part], offsets, weights


def _check_cover(old: MeshData, new: MeshData, shares: Floats) -> None:
    """Refuse meshes of different domains, given how much of each new cell is covered."""
    _, gap = extremes(new.comm, np.abs(shares - 1))
    before, after = (mesh.size**mesh.dim for mesh in (old, new))
    if gap > 1e-6 or abs(after / before - 1) > 1e-6:
        raise ValueError(
            "A slab and the state that it starts from do not cover the same domain (their "
            f"volumes are {before:.9g} and {after:.9g}, and a cell is covered to "
            f"within {gap:.2g}), so heat would be lost. Use meshes with the same boundary, "
            "such as agglomerates or refinements of one mesh."
        )
