"""Polynomials in the coordinates of the mean plane, on facets that are not flat.

The mean plane of a facet is the one that fits it best, in the sense of least squares.
"""

from dataclasses import replace

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.surfaces import Surfaces, orthonormalising, rule_degree
from dolfinx_stvem.element.cells.regions import Regions
from dolfinx_stvem.util.arrays import Ints


def integrate(regions: Regions, ids: Ints, basis: Basis, degree: int) -> tuple[Basis, Surfaces]:
    """Integrate a basis in the mean planes of some facets, for cells of a degree.

    No rule is exact on a curved facet. So the basis is first made orthonormal on the rule that the
    cells and the data share.

    Returns:
        That basis, and its integrals.
    """
    frames = regions.frames_in_space(ids)
    integrals = Surfaces.allocate(ids, degree, frames, basis.size)
    curved = regions.pieces.curved.any()
    series = basis.series.copy() if curved else basis.series
    exactness = rule_degree(degree) if curved else basis.degree + max(basis.degree, degree)
    for rule in regions.rules(ids, exactness, integrals.weights.shape[3] + 4 * basis.size):
        rows = rule.batch.members
        table = basis.on_rule(regions, ids[rows], rule)
        if curved:
            corrections = orthonormalising(table, rule.weights)
            series[basis.kinds[ids[rows]]] = corrections @ series[basis.kinds[ids[rows]]]
            table = corrections @ table
        integrals.fill(
            rule, table, frames.legendre(degree, rows, frames.origin[rows], rule.offsets)
        )
    return replace(basis, series=series), integrals
