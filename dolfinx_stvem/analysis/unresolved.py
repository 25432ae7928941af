"""The error that comes from pulses, spots and points which the elements do not resolve."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.analysis.norms import mean_squares
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.terms.common.strong_form import FacetDatum
from dolfinx_stvem.util.arrays import Floats


def pulse_weights(slab: SlabResult) -> Floats:
    """Bound the squared energy error that a source without a mean in time causes, per square.

    A mode with the rate ``λ`` answers a frequency ``ω`` with ``λ / (λ² + ω²) ≤ 1 / (2 ω)``.
    """
    space = slab.space
    steps = (slab.t1 - slab.t0) / space.substeps
    return (steps / (2 * np.pi * slab.medium.capacity.sizes))[space.element_cells]


def singularity_weights(space: Discretisation, singularities: list[Floats]) -> Floats | float:
    """Return a weight for each element, with which the energy around some points is finite.

    It is the distance from the points over the size of the mesh, to the power ``d - 1``, up to 1.
    """
    if not singularities:
        return 1.0
    mesh = space.mesh
    distances, _ = KDTree(np.vstack(singularities)).query(mesh.cells.centroids)
    shares = np.minimum((distances + mesh.diameters / 2) / mesh.size, 1)
    return shares[space.element_cells] ** (2 if mesh.symmetry else mesh.dim - 1)


def unresolved_on_facets(
    slab: SlabResult, quadrature: Quadrature, data: list[FacetDatum]
) -> tuple[Floats, Floats]:
    """Measure the distance of the conditions' rough data from their projections. It is collective.

    Args:
        slab: The solution.
        quadrature: The rules on the facets.
        data: The rough data.

    Returns:
        The means over each element of the weighted squares: of spots, and of pulses.
    """
    space = slab.space
    mesh = space.mesh
    moments = space.moments
    spots, pulses = np.zeros((2, len(space.element_cells)))
    for datum in data:
        rows = np.array([slab.conditions.share(row) for row in _roughness(slab, quadrature, datum)])
        sides = mesh.facets.sides_of(moments.facets_of(np.flatnonzero(rows[0])))
        unknowns = moments.of_sides(sides)
        rough = rows[0, unknowns.values] > 0
        dofs = unknowns.values[rough]
        squares, in_time, in_space, conductances = rows[:, dofs]
        cells = mesh.facets.of_cells.rows[sides[unknowns.rows[rough]]]
        table = moments.table[moments.rows[dofs]]
        steps = ((table.start + table.end) / 2 * space.substeps[cells]).astype(np.int64)
        elements = space.element_offsets[cells] + steps

        kappa = slab.medium.conductivity.sizes[cells]
        # The resistance of the layer that a spot, or a pulse, gets into.
        depths = mesh.diameters[cells] / np.maximum(space.degrees[cells], 1)
        pulsed = in_time > in_space
        reach = np.sqrt(kappa * pulse_weights(slab)[elements])
        resistances = np.where(pulsed, np.minimum(depths, reach), depths) / kappa
        weights = resistances
        if datum.conductances is not None:
            with np.errstate(divide="ignore"):
                weights = resistances / (resistances + 1 / conductances) ** 2
        shares = space.facet_measures(dofs) * space.substeps[cells] / mesh.cells.measures[cells]
        np.add.at(pulses, elements, weights * shares * squares * pulsed)
        np.add.at(spots, elements, weights * shares * squares * in_space)
    return spots, pulses


def _roughness(slab: SlabResult, quadrature: Quadrature, datum: FacetDatum) -> Floats:
    """Describe a datum at the unknown that is the mean of each of its time-like facets.

    Returns:
        Rows with the mean square of its distance from its projection, whether it is rough in time
        and in space, and the conductance to it.
    """
    parts = [(datum.facets, (datum.datum,))]
    moments = DataMoments(quadrature, parts).on(slab.span).values
    projection = np.zeros_like(moments)
    projection[datum.entries] = moments[datum.entries]
    span = slab.span._replace(first=False)
    squares, in_time, in_space, _ = mean_squares(quadrature, parts, projection[:, :, None], span)

    means = slab.space.moments.constant[datum.dofs]
    pieces, dofs = datum.entries[0][means], datum.dofs[means]
    rows = np.zeros((4, len(slab.space.moments)))
    rows[:3, dofs] = squares[pieces, 0], in_time[pieces], in_space[pieces]
    if datum.conductances is not None:
        rows[3, dofs] = datum.conductances.repeat(quadrature.steps[datum.facets])
    return rows
