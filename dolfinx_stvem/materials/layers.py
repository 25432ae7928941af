"""Layers of thin cells: what holds their temperature, and which of their sides is upwind."""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.materials.cell_shapes import PrincipalAxes
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.bodies import agreed_senses
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import Halo, extremes, on_any_rank

#: The conductances are final once none grows by more than this share in a sweep.
_SETTLED = 0.02

#: A side that faces across a cell by less than this is one of its ends.
_AT_THE_END = 0.03

#: An alignment below this is a tie between the two ways that a facet may face.
_TIE = 0.013

#: One side holds a layer if its conductance exceeds that of the other side by this factor.
_STRONGER = 11


class FacetConductances(NamedTuple):
    """The conductances that the conditions give each facet.

    Attributes:
        films: The conductance to a given temperature, which may be infinite.
        laws: Whether a law adds to it, by an amount that is not known.
        contacts: The conductance between the two sides, which is mostly infinite.
        heated: Whether a given flow of heat enters.
    """

    films: Floats
    laws: Bools
    contacts: Floats
    heated: Bools


def conductances_across(
    mesh: MeshData, medium: Medium, thin: PrincipalAxes, conditions: FacetConductances
) -> Floats:
    """Estimate how strongly each thin cell is held from either side. This is collective.

    Heat goes straight across the thin cells, until it reaches a condition or a cell that is not
    thin. Each sweep follows it through one more cell. Only the last cell and contacts resist it, so
    that the cells of a layer agree on the stronger side.

    Args:
        mesh: The mesh.
        medium: The coefficients.
        thin: All thin cells.
        conditions: The conductances of the conditions.

    Returns:
        The conductances per area, behind each cell and ahead of it in the sense of ``thin.across``:
        shape ``(n, 2)``. The conductance along the cell is added, as none below it counts.
    """
    facets = mesh.facets
    halo = Halo(facets.layout, 2)
    sides = facets.of_cells
    beside = sides.values[thin.sides]
    ahead = thin.normals[:, 0] > 0
    # A facet at the end of a layer does not hold the layer, even if it is slightly tilted.
    areas = np.abs(thin.normals[:, :1]) * np.column_stack([~ahead, ahead])
    areas[thin.facing < _AT_THE_END] = 0
    shares = areas / np.maximum(thin.sum(areas), 1e-300)[thin.rows]
    along = (thin.conductances / thin.ratios**2)[:, None]
    # A law outweighs an insulated side, and yields to a conductance that is known to matter.
    films = conditions.films[beside] + conditions.laws[beside] * 3 * _STRONGER * along[thin.rows, 0]
    at_conditions = _in_series(films, thin.conductances[thin.rows])
    # What holds a short cell may be an island in the layer, which does not hold a long neighbour.
    diameters = facets.on_both_sides(mesh.diameters)[beside]
    felt = np.minimum(2 * diameters.min(axis=1) / mesh.diameters[sides.rows[thin.sides]], 1) ** 2

    # The conductance that a neighbour finds behind each side.
    offered = (medium.conductivity.sizes / mesh.diameters)[sides.rows]
    both = np.zeros((len(facets.regions), 2))
    held: Floats = np.zeros((len(thin.cells), 2))
    while True:
        # A layer that conducts far better along itself holds the next one too.
        offered[thin.sides] = np.maximum(held, along / _STRONGER)[thin.rows, 1 - ahead]
        both[sides.values, (facets.signs < 0) * 1] = offered
        beyond = halo.add(both)[beside, (facets.signs[thin.sides] > 0) * 1]
        found = np.maximum(at_conditions, _in_series(felt * beyond, conditions.contacts[beside]))
        before, held = held, thin.sum(shares * found[:, None])
        if not on_any_rank(mesh.comm, held - before > _SETTLED * (before + along)):
            return held + along


def upwind_sides(
    mesh: MeshData, thin: PrincipalAxes, flat: Bools, held: Floats, heated: Bools
) -> Bools:
    """Choose the upwind ones among the sides of the thin cells. This is collective.

    The one-sided form passes the temperature across a layer from the upwind side, and the flux from
    the other side. So a side that holds the temperature must be upwind. The other cells of a layer
    follow those that are held. If none is, they agree on a side that is not heated, if they can.

    Args:
        mesh: The mesh.
        thin: All thin cells.
        flat: Whether each of them takes the one-sided form.
        held: Their :func:`conductances_across`.
        heated: Whether a given flow of heat enters through each facet.
    """
    behind, ahead = held.T
    decided = held.max(axis=1) > _STRONGER * held.min(axis=1)
    oblique = np.exp(np.arange(mesh.dim))  # a direction that hardly any layer lies in
    beside = mesh.facets.of_cells.values[thin.sides]
    faces = heated[beside] & (thin.facing > 0.5)
    towards_heat = thin.sum(faces * np.sign(thin.alignment))
    forwards = np.where(towards_heat, towards_heat, thin.across @ oblique) > 0
    forwards = np.where(decided, behind > ahead, forwards)

    places = mesh.cells.centroids @ oblique
    low, high = extremes(mesh.comm, places)
    scores = (
        1 + 2 * (towards_heat != 0) + 4 * decided + (places[thin.cells] - low) / (high - low or 1)
    )
    priorities = np.rint(2**40 * scores)
    wishes = np.zeros(mesh.num_cells, dtype=np.int64)
    wishes[thin.cells] = np.where(forwards, priorities, -priorities)
    # A jagged facet may face both ways equally. The direction then leaves the first of its cells.
    middles = mesh.facets.on_both_sides(places).mean(axis=1)[beside]
    leading = np.sign(
        (middles - places[thin.cells][thin.rows]) * (thin.across @ oblique)[thin.rows]
    )
    leaves = thin.alignment + _TIE * leading > 0
    links = flat[thin.rows] & (thin.facing > 0.5)
    agreed = agreed_senses(mesh, thin.sides[links], leaves[links], wishes)[thin.cells]
    return links & (leaves != np.where(decided, forwards, agreed)[thin.rows])


def _in_series(first: Floats, second: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 / first + 1 / second)
