"""The error that comes from pulses, spots and points which the elements do not resolve."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.analysis.norms import mean_squares
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.terms.common.strong_form import FacetDatum, StrongResidual
from dolfinx_stvem.util.arrays import Floats


def pulse_weights(slab: SlabResult, data: Iterable[Datum]) -> Floats:
    """Bound the squared energy error that a source without a mean in time causes, per square.

    A mode with the rate ``λ`` answers a frequency ``ω`` with ``λ / (λ² + ω²) ≤ 1 / (2 ω)``. The
    lowest frequency is that of the step, or that of the data if they are all periodic tables.
    """
    space = slab.space
    timed = [datum for datum in data if not datum.constant_in_time]
    period = max(((d.table and d.table.period) or np.inf for d in timed), default=np.inf)
    steps = np.minimum((slab.t1 - slab.t0) / space.substeps, period)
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
    slab: SlabResult, quadrature: Quadrature, residual: StrongResidual
) -> tuple[Floats, Floats]:
    """Measure the distance of the conditions' rough data from their projections. It is collective.

    The distances of several data on one facet add up, as if they all had the same shape.

    Args:
        slab: The solution.
        quadrature: The rules on the facets.
        residual: The residual, which lists the rough data and the films.

    Returns:
        The means over each element of the weighted squares: of spots, and of pulses.
    """
    space = slab.space
    mesh = space.mesh
    moments = space.moments
    spots, pulses = np.zeros((2, len(space.element_cells)))
    if not residual.facet_data:
        return spots, pulses
    rows = np.zeros((4, len(moments)))
    for datum in residual.facet_data:
        _add_roughness(slab, quadrature, datum, rows[:3])
    for facets, conductances in residual.films:
        unknowns = moments.of_facets(facets)
        rows[3, unknowns.values] += conductances[unknowns.rows]
    rows = np.array([slab.conditions.share(row) for row in rows])

    is_rough = rows[:2].any(axis=0)
    sides = mesh.facets.sides_of(np.unique(moments.facets_of(np.flatnonzero(is_rough))))
    unknowns = moments.of_sides(sides)
    rough = is_rough[unknowns.values]
    dofs = unknowns.values[rough]
    of_spots, of_pulses, held, films = rows[:, dofs]
    cells = mesh.facets.of_cells.rows[sides[unknowns.rows[rough]]]
    table = moments.table[moments.rows[dofs]]
    steps = ((table.start + table.end) / 2 * space.substeps[cells]).astype(np.int64)
    elements = space.element_offsets[cells] + steps
    shares = space.facet_measures(dofs) * space.substeps[cells] / mesh.cells.measures[cells]

    # The depth of the layer that a spot, or a pulse, gets into.
    kappa = slab.medium.conductivity.sizes[cells]
    depths = mesh.diameters[cells] / np.maximum(space.degrees[cells], 1)
    of_a_pulse = pulse_weights(slab, (item.datum for item in residual.facet_data))
    reach = np.minimum(depths, np.sqrt(kappa * of_a_pulse[elements]))
    for total, distances, depth in ((spots, of_spots, depths), (pulses, of_pulses, reach)):
        resistances = depth / kappa
        weights = np.where(held, 1 / resistances, resistances / (1 + resistances * films) ** 2)
        np.add.at(total, elements, weights * shares * distances**2)
    return spots, pulses


def _add_roughness(
    slab: SlabResult, quadrature: Quadrature, datum: FacetDatum, rows: Floats
) -> None:
    """Describe a datum at the unknown that is the mean of each of its time-like facets.

    The first two rows get its distance from its projection: if it is rough in space, and if it is
    so in time alone. That is an inflow, unless the third row marks a prescribed temperature.
    """
    parts = [(datum.facets, (datum.datum,))]
    moments = DataMoments(quadrature, parts).on(slab.span).values
    projection = np.zeros_like(moments)
    projection[datum.entries] = moments[datum.entries]
    span = slab.span._replace(first=False)
    squares, in_time, in_space, *_ = mean_squares(quadrature, parts, projection[:, :, None], span)

    means = slab.space.moments.constant[datum.dofs]
    pieces, dofs = datum.entries[0][means], datum.dofs[means]
    factors = datum.factors.repeat(quadrature.steps[datum.facets])
    held = np.isinf(factors)
    distances = np.sqrt(squares[pieces, 0].clip(0)) * np.where(held, 1, factors)
    rows[:, dofs] += distances * in_space[pieces], distances * (in_time > in_space)[pieces], held
