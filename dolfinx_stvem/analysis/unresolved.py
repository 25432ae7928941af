"""The part of the error that comes from pulses and spots which the elements do not resolve."""

import numpy as np

from dolfinx_stvem.analysis.norms import mean_squares
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.space.data_moments import DataMoments
from dolfinx_stvem.util.arrays import Floats, Ragged


def pulse_weights(slab: SlabData) -> Floats:
    """Bound the squared energy error that a source without a mean in time causes, per square.

    A mode with the rate ``λ`` answers a frequency ``ω`` with ``λ / (λ² + ω²) ≤ 1 / (2 ω)``.
    """
    space = slab.space
    steps = (slab.t1 - slab.t0) / space.substeps
    return (steps / (2 * np.pi * slab.medium.capacity.sizes))[space.element_cells]


def unresolved_on_boundary(slab: SlabData, boundary: Boundary) -> tuple[Floats, Floats]:
    """Measure the distance of rough boundary data from their projections. This is collective.

    Args:
        slab: The solution.
        boundary: Its conditions, which have read their data on this slab.

    Returns:
        The means over each element of the weighted squares: of spots, and of pulses.
    """
    space = slab.space
    mesh = space.mesh
    sampling = boundary.sampling
    spots, pulses = np.zeros((2, len(space.element_cells)))
    for term in boundary.terms:
        if term.datum not in sampling.findings.refined or term in boundary.nonlinear_terms:
            continue
        parts = [(term.facets, (term.datum,))]
        moments = DataMoments(sampling, parts).on(slab.span).values
        projection = np.zeros_like(moments)
        projection[term.entries] = moments[term.entries]
        span = slab.span._replace(first=False)
        squares, in_time, in_space, _ = mean_squares(sampling, parts, projection[:, :, None], span)

        rows = Ragged.from_ranges(sampling.offsets[term.facets], sampling.steps[term.facets])
        facets = term.facets[rows.rows]
        cells = mesh.facet_cells[facets]
        elements = space.element_offsets[cells] + rows.positions
        kappa = slab.medium.conductivity.sizes[cells]
        # The resistance of the layer that a spot, or a pulse, gets into.
        depths = mesh.diameters[cells] / np.maximum(space.degrees[cells], 1)
        pulsed = in_time[rows.values] & ~in_space[rows.values]
        reach = np.sqrt(kappa * pulse_weights(slab)[elements])
        resistances = np.where(pulsed, np.minimum(depths, reach), depths) / kappa
        weights = resistances
        if term.ties:
            with np.errstate(divide="ignore"):
                weights = resistances / (resistances + 1 / term.conductances[rows.rows]) ** 2
        shares = space.facet_basis.areas[facets] / mesh.cells.measures[cells]
        terms = weights * shares * squares[rows.values, 0]
        np.add.at(pulses, elements, terms * pulsed)
        np.add.at(spots, elements, terms * in_space[rows.values])
    return spots, pulses
