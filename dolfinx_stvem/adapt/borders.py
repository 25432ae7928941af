"""The facets of a user's mesh that merging must keep. All functions are collective.

A *border* is an inner facet that must not lie within a polytope: it belongs to a tagged sheet, has
a condition, is selected by a quantity, or has a jump of the conductivity or the capacity. On the
boundary, facets with different tags are never merged, so each marker becomes a tag.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.geometry.primitives.simplices import facet_vertices
from dolfinx_stvem.mesh.build.clustering import sheet_codes
from dolfinx_stvem.mesh.build.grouping import read
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.refine.roots import as_forest, forest_on, without_hanging_nodes
from dolfinx_stvem.mesh.select.selection import (
    InnerMarker,
    Selector,
    selection_mask,
    with_markers,
    with_tag,
)
from dolfinx_stvem.mesh.support import background as bg
from dolfinx_stvem.mesh.support.conforming import Background
from dolfinx_stvem.mesh.support.forest import Forest
from dolfinx_stvem.mesh.support.tessellated import Tessellated
from dolfinx_stvem.physics.condition_facets import check_unmatched_facets, condition_facets
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import OverRegion, Power, Quantity
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.solution.quantities.places import selected_facets
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, in_3d
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import collective

#: A coefficient that changes by less than a fifth may do so within a polytope. That lets a
#: cellwise interpolant of a smooth one be merged. The estimator counts what such steps change.
_JUMP = np.log(1.2)

#: Halfway from the centres of two cells to their facet, a smooth coefficient has half of its
#: difference left, and one that jumps has all. This share tells the two apart.
_LEFT_BY_A_JUMP = 0.8

#: The ranks compare logarithms as integers, in this unit.
_RESOLUTION = 1e-6


def forest_with_borders(
    problem: ProblemData, given: Any, quantities: Sequence[Quantity]
) -> tuple[Forest, Bools]:
    """Make a forest from a user's mesh, with all markers as tags.

    Args:
        problem: The problem.
        given: A polytopal mesh, a DOLFINx mesh, or the ``MeshData`` that DOLFINx makes.
        quantities: The quantities.

    Returns:
        The forest, and whether each facet of each of its roots is a border.
    """
    selected = [item for quantity in quantities for item in _selectors(quantity)]
    coefficients = [*problem.conductivity.data, *problem.capacity.data]
    varying = not all(datum.constant is not None for datum in coefficients)
    if isinstance(given, PolytopalMesh):
        mesh = unwrap(given)
        mesh.check_unmoved()
    else:
        background = Background(*read(given, None, None))
        if not (problem.markers or any(map(callable, selected)) or varying):
            # Tags are all that counts, which spares finding the facets between all cells.
            forest = forest_on(background, background.shapes(), background.marks)
            return forest, _tagged_borders(problem, forest, selected)
        mesh = MeshData(background)

    mesh = without_hanging_nodes(mesh)
    if problem.markers:  # as tags, they will hide which other facets they match
        check_unmatched_facets(problem.conditions, mesh)
    marks = with_markers(mesh, problem.markers)
    for quantity in quantities:
        marks = _with_markers_of(quantity, problem, mesh, marks)
    forest = as_forest(mesh)
    forest = replace(forest, marks=replace(marks, labels=forest.marks.labels))
    borders = _tagged_borders(problem, forest, selected)
    if varying:
        borders |= _jumps(problem, mesh)
    return forest, borders


def _selectors(quantity: Quantity) -> tuple[Selector, ...]:
    """Return the tags, names and markers of a quantity's facets."""
    if isinstance(quantity, OverRegion):
        return quantity.facets or ()
    if isinstance(quantity, Power):
        return quantity.where or ()
    return ()


def _with_markers_of(
    quantity: Quantity, problem: ProblemData, mesh: MeshData, marks: bg.Marks
) -> bg.Marks:
    """Add a quantity's markers as tags, one for the boundary and one for the inner facets."""
    facets = mesh.facets
    for marker in filter(callable, _selectors(quantity)):
        inside = InnerMarker(marker)
        outer = facets.boundary[selection_mask(mesh, marker, facets.boundary)]
        if isinstance(quantity, Power):  # heat is counted only where something changes
            with_conditions = condition_facets(problem.conditions, mesh)
            inner = np.intersect1d(
                facets.inner, np.concatenate([mesh.interfaces, *with_conditions])
            )
            inner = inner[selection_mask(mesh, inside, inner)]
        else:
            inner = facets.inner[selected_facets(mesh, marker)[facets.inner]]
        for tag, chosen in (marker, outer), (inside, inner):
            if not marks.facet_tags.having(tag).any():
                marks = with_tag(mesh, marks, tag, chosen)
    return marks


def _tagged_borders(problem: ProblemData, forest: Forest, selected: Sequence[Selector]) -> Bools:
    """Mark the facets of the roots whose tags form sheets, or are used inside the body."""
    marks = forest.marks
    used = [item for bc in problem.conditions if bc.inner for item in bc.where or ()]
    used += [InnerMarker(item) if callable(item) else item for item in selected]
    codes = sheet_codes(forest.comm, marks)
    for item in used:
        codes |= marks.facet_tags.having(item)
    return codes[marks.facet_codes]


class _PointsInPieces(NamedTuple):
    """Points within the pieces of cells, as :class:`Sites` takes them."""

    x: Floats
    point_pieces: Ints
    normals: Floats = np.zeros((0, 3))


def _jumps(problem: ProblemData, mesh: MeshData) -> Bools:
    """Mark the facets of the pieces across which the conductivity or the capacity jumps."""
    support = mesh.support.background() if isinstance(mesh.support, Tessellated) else mesh.support
    shapes = mesh.shapes
    sides = support.sides(shapes, mesh.positions[mesh.polytopes])
    centres = shapes.corners.mean(axis=1)
    vertices = facet_vertices(shapes.map.cell)

    def differences(logarithms: Ints) -> Ints:
        """Compare each side's values with those across it. A side on the boundary gives 0."""
        return np.array([abs(2 * row - sides.add(row)) for row in logarithms]) * (sides.others >= 0)

    jumps = np.zeros(mesh.marks.facet_codes.shape, dtype=bool)
    for cells, (datum,) in (*problem.conductivity.parts(mesh), *problem.capacity.parts(mesh)):
        if datum.constant is not None:
            continue
        pieces = np.flatnonzero(np.isin(mesh.polytopes, cells))
        at_centres = _logarithms(datum, mesh, pieces, centres[pieces], pieces, len(centres))
        far = differences(at_centres[:, sides.cells])
        steep = far > _JUMP / _RESOLUTION
        some = np.flatnonzero(steep.any(axis=0) & np.isin(sides.cells, pieces))
        beside, facets = sides.cells[some], sides.facets[some]
        middles = shapes.corners[beside[:, None], vertices[facets]].mean(axis=1)
        halfway = (middles + centres[beside]) / 2
        near = differences(_logarithms(datum, mesh, beside, halfway, some, len(sides.cells)))
        found = (steep & (near > _LEFT_BY_A_JUMP * far)).any(axis=0)
        jumps[sides.cells[found], sides.facets[found]] = True
    return jumps


def _logarithms(
    datum: Datum, mesh: MeshData, pieces: Ints, x: Floats, columns: Ints, count: int
) -> Ints:
    """Evaluate the logarithm of a coefficient at points ``x`` in some pieces of the support.

    Returns:
        An array with ``count`` columns, which has the values in ``columns`` and is otherwise 0. A
        matrix gives a row for each of as many directions as determine it.
    """
    points = _PointsInPieces(in_3d(x).T, np.argsort(mesh.piece_cells)[pieces])
    read_values = datum.bind(Sites(mesh, points, on_facets=False), strict=False)
    with collective(mesh.comm):
        values = read_values([0.0])[0]
    if len(values) > 1:
        directions = map(sum, combinations_with_replacement(np.eye(mesh.dim), 2))
        values = np.array([np.outer(v, v).ravel() for v in directions]) @ values
    valid = np.isfinite(values) & (values > 0)  # the solve will refuse other values
    result = np.zeros((len(values), count), dtype=np.int64)
    result[:, columns] = np.log(np.where(valid, values, 1)) / _RESOLUTION
    return result
