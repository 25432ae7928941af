"""The error that comes from facets which are far narrower than their polytopes.

Heat that crowds through such a facet, as at the root of a small fin, meets a resistance that no
polynomial of the polytope has. So two degrees miss it alike. It is estimated as the spreading
resistance of a strip, for the heat by which the facet's flow differs from the polynomial's.
"""

import numpy as np

from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.diffusion import Diffusion
from dolfinx_stvem.util.arrays import Floats, lengths
from dolfinx_stvem.util.parallel import Halo


class NarrowFacets:
    """The sides of a space's cells that are narrower than its polynomials resolve.

    Making them is collective.
    """

    def __init__(self, space: Discretisation) -> None:
        facets = space.mesh.facets
        cells, ids = facets.of_cells.rows, facets.of_cells.values
        areas = space.facet_basis.areas[ids]
        widths = _widths(facets.regions)[ids]
        resolved = (space.mesh.diameters / (space.degrees + 1))[cells]
        self._sides = sides = np.flatnonzero((widths < resolved) & (areas > 0))
        self._cells = cells[sides]
        self._distinct_cells = np.unique(self._cells, return_inverse=True)
        spreading = widths[sides] / np.pi * np.log(resolved[sides] / widths[sides])
        #: The resistance of each side for a conductivity of 1.
        self._resistances = spreading / areas[sides]
        in_normal = space.facet_basis.against(space.basis, ids[sides], self._cells)[1][:, :, 0]
        #: The integral over each side of each basis function times the outward normal.
        self._outward = in_normal * (facets.signs * areas)[sides, None, None]

    def contributions(self, adjoint: SlabAdjoint) -> Floats:
        """Return what each cell contributes on a slab, by the means in time, with its sign."""
        problem, slab = adjoint.problem, adjoint.result
        volumes = slab.space.mesh.cells.measures
        if len(self._sides) == 0:
            return np.zeros(len(volumes))
        rows = adjoint.of_cell_terms
        z = SlabVector(rows.cells / volumes[:, None, None], rows.facets)
        of_u = self._excess(problem, adjoint.iterate.fields.potential, slab.potential)
        of_z = self._excess(problem, z, problem.batches.field(z))
        return np.bincount(self._cells, self._resistances_in(problem) * of_u * of_z, len(volumes))

    def peaks(self, problem: DiscreteProblem, slab: SlabResult) -> Floats:
        """Return the depth of the dip and the height of the peak that each cell lacks: ``(2, n)``.

        They are means over a slab. They lie at the narrow facets that have a condition, and in the
        small cells behind the others. This is collective.
        """
        facets, unknowns = slab.space.mesh.facets, slab.adjoint_data.unknowns
        if kirchhoff := problem.constitutive.kirchhoff:
            unknowns = SlabVector(unknowns.cells, kirchhoff(unknowns.facets)[1])
        cells, ids = facets.of_cells.rows, facets.of_cells.values
        rises = np.zeros(len(facets.regions))
        if len(self._sides):
            heat = self._excess(problem, unknowns, slab.potential)
            np.add.at(rises, ids[self._sides], self._resistances_in(problem) * heat)
        rises = Halo(facets.layout, 1).add(rises)[ids]
        rises[self._sides] *= np.isin(ids[self._sides], problem.conditions.open_facets)
        peaks = np.zeros((2, slab.space.mesh.num_cells))
        np.maximum.at(peaks.T, cells, np.outer(rises, [-1, 1]))
        return peaks

    def _resistances_in(self, problem: DiscreteProblem) -> Floats:
        """Return the resistance of each side."""
        resistances = self._resistances / problem.medium.conductivity.sizes[self._cells]
        resistances[problem.medium.local_laws[self._cells]] = 0  # these cells have another term
        return resistances

    def _excess(self, problem: DiscreteProblem, function: SlabVector, field: Floats) -> Floats:
        """Return the heat that a function takes in through each side, less that of its field."""
        space = problem.space
        diffusion = next(term for term in problem.terms if isinstance(term, Diffusion))
        means = np.append(space.moments.constant, False)
        flows = np.zeros(len(space.mesh.facets.signs))
        for batch, local in problem.batches.local_vectors(function):
            rows = batch.volumes * batch.multiply(diffusion, batch.subtract_mean(local))
            chosen = means[batch.place.dofs]
            sides = np.broadcast_to(batch.place.sides, chosen.shape)[chosen]
            np.add.at(flows, sides, rows[..., batch.num_interior :][chosen])
        cells, of_sides = self._distinct_cells
        gradients = space.basis.gradient(field[cells, 0], cells)
        fluxes = problem.medium.conductivity.multiply(gradients, cells)[of_sides]
        return flows[self._sides] - np.einsum("nia,nia->n", fluxes, self._outward)


def _widths(facets: Regions) -> Floats:
    """Return the length of each facet in 2D, and its area over its length in 3D."""
    if facets.dim == 0:
        return np.full(len(facets), np.inf)
    measures = facets.members.reduce(np.add, facets.piece_measures)
    return measures if facets.dim == 1 else measures * lengths(facets.frames.axes).min(axis=1)
