"""The error that comes from pulses, spots and points which the elements do not resolve."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_stvem.analysis.norms import mean_squares
from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.facet_terms import FacetTerm
from dolfinx_stvem.quadrature.data_moments import DataMoments
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.util.arrays import Floats


def pulse_weights(slab: SlabData) -> Floats:
    """Bound the squared energy error that a source without a mean in time causes, per square.

    A mode with the rate ``λ`` answers a frequency ``ω`` with ``λ / (λ² + ω²) ≤ 1 / (2 ω)``.
    """
    space = slab.space
    steps = (slab.t1 - slab.t0) / space.substeps
    return (steps / (2 * np.pi * slab.medium.capacity.sizes))[space.element_cells]


def away_from_point_sources(slab: SlabData) -> Floats | float:
    """Return a weight for each element, with which the energy around point sources is finite.

    It is the distance from their paths over the size of the mesh, to the power ``d - 1``, up to 1.
    """
    if slab.points is None:
        return 1.0
    mesh = slab.space.mesh
    distances, _ = KDTree(slab.points.places).query(mesh.cells.centroids)
    shares = np.minimum((distances + mesh.diameters / 2) / mesh.size, 1)
    return shares[slab.space.element_cells] ** (2 if mesh.symmetry else mesh.dim - 1)


def unresolved_on_facets(slab: SlabData, boundary: Boundary) -> tuple[Floats, Floats]:
    """Measure the distance of the conditions' rough data from their projections. It is collective.

    Args:
        slab: The solution.
        boundary: Its conditions, which have read their data on this slab.

    Returns:
        The means over each element of the weighted squares: of spots, and of pulses.
    """
    space = slab.space
    mesh = space.mesh
    moments = space.moments
    spots, pulses = np.zeros((2, len(space.element_cells)))
    for term in boundary.terms:
        if (
            term.datum not in boundary.quadrature.diagnostics.refined
            or term in boundary.nonlinear_terms
        ):
            continue
        seen = np.array([boundary.share(row) for row in _roughness(slab, boundary, term)])
        sides = mesh.facets.sides_of(moments.facets_of(np.flatnonzero(seen[0])))
        unknowns = moments.of_sides(sides)
        rough = seen[0, unknowns.values] > 0
        dofs = unknowns.values[rough]
        squares, in_time, in_space, conductances = seen[:, dofs]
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
        if term.ties:
            with np.errstate(divide="ignore"):
                weights = resistances / (resistances + 1 / conductances) ** 2
        shares = space.facet_measures(dofs) * space.substeps[cells] / mesh.cells.measures[cells]
        np.add.at(pulses, elements, weights * shares * squares * pulsed)
        np.add.at(spots, elements, weights * shares * squares * in_space)
    return spots, pulses


def _roughness(slab: SlabData, boundary: Boundary, term: FacetTerm) -> Floats:
    """Describe the datum of a term, at the unknown that is the mean of each time-like facet.

    Returns:
        Rows with the mean square of its distance from its projection, whether it is rough in time
        and in space, and the term's conductance.
    """
    quadrature = boundary.quadrature
    parts = [(term.facets, (term.datum,))]
    moments = DataMoments(quadrature, parts).on(slab.span).values
    projection = np.zeros_like(moments)
    projection[term.entries] = moments[term.entries]
    span = slab.span._replace(first=False)
    squares, in_time, in_space, _ = mean_squares(quadrature, parts, projection[:, :, None], span)

    means = slab.space.moments.constant[term.dofs]
    rows = term.entries[0][means]
    conductances = term.conductances.repeat(quadrature.steps[term.facets])
    seen = np.zeros((4, len(boundary.fixed)))
    seen[:, term.dofs[means]] = squares[rows, 0], in_time[rows], in_space[rows], conductances
    return seen
