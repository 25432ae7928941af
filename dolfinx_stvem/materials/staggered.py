"""Thin cells that do not line up with their neighbours, and the one-sided form that they take.

If both long sides of such cells were tied to their polynomials, a whole layer would be left with a
single polynomial. All functions are collective.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.cell_shapes import PrincipalAxes
from dolfinx_stvem.materials.layers import FacetConductances, conductances_across, upwind_sides
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.bodies import connected_to, count_sides, side_by_side
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.thin import THIN
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import on_any_rank

#: Beyond this stagger a cell takes the one-sided form, and beyond the second it locks without.
_STAGGERED = 2.1
_LOCKING = 3.1

#: A facet faces one way if its alignment exceeds the first, and both ways alike below the second.
_ONE_WAY = 0.9
_NO_UPWIND_SIDE = 0.05


class Staggering(NamedTuple):
    """The fields of these names in :class:`~.space.thin.ThinCells`."""

    one_sided: Bools
    upwind: Bools
    locking: Bools


def staggering(
    mesh: MeshData,
    medium: Medium,
    thin: PrincipalAxes,
    conductances: Callable[[], FacetConductances],
) -> Staggering:
    """Choose the cells for the one-sided form, and their upwind sides.

    Args:
        mesh: The mesh.
        medium: The coefficients.
        thin: All thin cells.
        conductances: It returns the conductances of the conditions.
    """
    one_sided, staggered, locking = np.zeros((3, mesh.num_cells), dtype=bool)
    upwind = np.zeros(len(mesh.facets.signs), dtype=bool)
    stagger = thin.stagger(np.ones_like(thin.widths))
    staggered[thin.cells] = stagger > _STAGGERED
    if not side_by_side(mesh, staggered):
        return Staggering(one_sided, upwind, locking)
    one_sided[thin.cells] = chosen = _in_staggered_layers(mesh, thin, staggered)
    conditions = conductances()
    held = conductances_across(mesh, medium, thin, conditions)
    upwind[thin.sides] = upwind_sides(mesh, thin, chosen, held, conditions.heated)
    holding = _holding(thin, held)

    # Heat must be able to cross a facet on which neighbours disagree, and in a layer that is held
    # also one that faces both ways. So these are tied to both cells.
    beside = mesh.facets.of_cells.values[thin.sides]
    disputed = count_sides(mesh, np.flatnonzero(upwind))[beside] > 1
    two_way = (np.abs(thin.alignment) < _ONE_WAY) & (holding > stagger)[thin.rows]
    upwind[thin.sides[disputed | two_way]] = False

    tied_twice = count_sides(mesh, thin.sides[~upwind[thin.sides]])[beside] > 1
    balanced = np.abs(thin.alignment) < _NO_UPWIND_SIDE
    unlocked = chosen & (thin.sum(1.0 * ((tied_twice | balanced) & (thin.facing > 0.9))) == 0)
    weights = np.ones_like(thin.widths)
    weights[unlocked, 0] = thin.ratios[unlocked] ** -2
    excess = (thin.stagger(weights) / _LOCKING) ** 2
    if mesh.dim == 3 and on_any_rank(mesh.comm, excess > holding):  # a needle has two ways across
        other = thin.exchanged()
        held = conductances_across(mesh, medium, other, conditions)
        holding = np.maximum(holding, _holding(other, held))
    locking[thin.cells] = excess > holding
    return Staggering(one_sided, upwind, locking)


def _holding(thin: PrincipalAxes, held: Floats) -> Floats:
    """Compare what holds each cell with the conduction along it. Ties may be stiffer by as much."""
    return held.max(axis=1) / thin.conductances * thin.ratios**2


def _in_staggered_layers(mesh: MeshData, thin: PrincipalAxes, staggered: Bools) -> Bools:
    """Choose the thin cells for the one-sided form.

    They are thin in one direction only, and a path across such cells leads to a staggered one. Even
    those that line up must take the form, since a mixture of two forms locks.
    """
    thickness, width, length = thin.widths[:, [0, 1, -1]].T
    flat = width / thickness > np.minimum(THIN, length / width)
    across = thin.sides[flat[thin.rows] & (thin.facing > 0.5)]
    others = np.flatnonzero(count_sides(mesh, across) < 2)
    return flat & connected_to(mesh, staggered, others)[thin.cells]
