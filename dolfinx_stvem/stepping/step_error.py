"""The error that a slab owes to its length, as a temperature at the worst point and time.

It has two parts. The upwind jump at the bottom shows what the polynomials in time miss of the
solution. It is blind to what they miss of the data and the laws, such as a pulse or a dip in a
table, so a second solve turns that into a temperature. Both parts are additions to the paper, and
only observed to work.
"""

from functools import cache

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.polynomials import exponents, legendre
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.stepping.fronts import front_oscillations
from dolfinx_stvem.stepping.interpolation import InterpolationError, interpolation_error
from dolfinx_stvem.terms.interface import Perturbation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce

#: The field follows the boundary data at once, so where these jump it does too, however short the
#: step is. ``Π* u`` never does, and this multiple of its jump bounds what counts as an error.
_FIELD_OVER_STAR = 4

#: The jump stands for an oscillation of the data that is up to this much larger than what it sees,
#: and for any that would make it no more than this share of the tolerance. This saves a solve.
_COVERED_RATIO = 1.3
_NEGLIGIBLE = 0.5

#: The error beside a point source is about this multiple of that far from it, and must stay so.
_AT_MOST = 1000


def step_error(solved: SolvedSlab, perturbations: list[Perturbation], allowed: float) -> float:
    """Return the error in time of a slab, as a multiple of what is allowed. This is collective."""
    slab = solved.result
    limits = error_limits(solved, allowed)
    interpolation = interpolation_error(solved)
    between_nodes = peaks(slab.space, interpolation.bound)
    error = _jump(slab, limits, between_nodes)
    ratio = max(perturbation.ratio for perturbation in perturbations)
    if ratio == np.inf and error > 1:  # the slab is rejected anyway
        return error
    bound = max(error * ratio if ratio < np.inf else ratio, _largest(slab, between_nodes / limits))
    if bound <= _COVERED_RATIO * error or bound < _NEGLIGIBLE:
        return max(error, bound)
    degree = slab.space.time_degree
    table = unseen_error(solved, perturbations, interpolation)
    response = legendre(degree, np.linspace(0, 1, degree + 2)).T @ table
    return max(error, _largest(slab, peaks(slab.space, response) / limits[:, None]))


def unseen_error(
    solved: SolvedSlab, perturbations: list[Perturbation], interpolation: InterpolationError
) -> Floats:
    """Return the table of the error that the jump need not show. This is collective."""
    table = solved.response([*perturbations, interpolation.perturbation])
    table[:, 0] += interpolation.of_conduction
    return table


def _largest(slab: SlabResult, values: Floats) -> float:
    return float(reduce(slab.comm, values.max(initial=0), MPI.MAX))


def error_limits(solved: SolvedSlab, allowed: float) -> Floats:
    """Return the error that each element may have, which is more where the mesh causes some."""
    slab = solved.result
    limits = np.full(slab.space.mesh.num_cells, allowed)
    if slab.medium.materials:
        limits = np.maximum(limits, front_oscillations(slab, slab.medium.materials))
    for term in solved.iterate.equations.terms:
        limits = np.maximum(limits, np.minimum(term.mesh_oscillations(), _AT_MOST * allowed))
    return limits[slab.space.element_cells]


def _jump(slab: SlabResult, limits: Floats, between_nodes: Floats) -> float:
    """Measure the jumps at the bottoms of the elements, against what is allowed on each.

    Args:
        slab: The slab.
        limits: The error that each element may have.
        between_nodes: The part of each element's jump that its enthalpy need not share.
    """
    space = slab.space
    before = slab.before
    field = transfer(before.field, before.space, space)
    star = transfer(before.star, before.space, space) if slab.medium.materials else _star(slab)
    modes = space.mask(space.scheme.star)[:, 0]  # an initial datum has those of the field
    of_field = peaks(space, space.jumps_in_time(slab.unknowns.field, field)[0])
    of_star = peaks(space, space.jumps_in_time(slab.unknowns.star, star)[0] * modes)
    if slab.medium.materials:
        of_star = np.minimum(of_star, _jump_of_enthalpy(slab) + between_nodes)
    largest = [(jump / limits).max(initial=0) for jump in (of_field, _FIELD_OVER_STAR * of_star)]
    return float(reduce(slab.comm, largest, MPI.MAX).min())


def _star(slab: SlabResult) -> Floats:
    """Return ``Π* u`` before a slab without materials, as its space has received it."""
    before = slab.before
    if before.space is slab.space:
        return before.star
    level, density = before.excess_heat()
    star = slab.medium.temperature(transfer(density, before.space, slab.space))
    star[:, 0] += level
    return star


def _jump_of_enthalpy(slab: SlabResult) -> Floats:
    """Measure the jump of the enthalpy on each element, as a temperature without latent heat.

    It vanishes with the step. The temperature's need not, if the enthalpy before is that of
    no polynomial on this mesh.
    """
    space = slab.space
    assert slab.enthalpy is not None and slab.medium.materials is not None
    density = transfer(slab.before.density, slab.before.space, space)
    jumps, _ = space.jumps_in_time(slab.enthalpy, density)
    capacities = slab.medium.capacity.sizes[space.element_cells]
    for material in slab.medium.materials.each:
        rows = material.nodes.index
        _, now = material.enthalpy(slab.unknowns.star[rows, 0, 0])
        capacities[rows] = np.minimum(capacities[rows], now)
    return peaks(space, jumps * space.mask(space.scheme.star)[:, 0]) / capacities


def peaks(space: Discretisation, polynomials: Floats) -> Floats:
    """Estimate the largest absolute value of polynomials in space. On a box it is a bound."""
    return np.sqrt(polynomials**2 @ _squares_at_a_corner(space.mesh.dim, space.basis.degree)).sum(
        -1
    )


@cache
def _squares_at_a_corner(dim: int, degree: int) -> Floats:
    """For each mode, put the sum of the squares of the modes of its degree into that column."""
    powers = exponents(dim, degree)
    of_degree = powers.sum(axis=1)[:, None] == np.arange(degree + 1)
    return of_degree * ((2 * powers + 1).prod(axis=1) @ of_degree) * 1.0
