"""The error that a slab owes to its length, as a temperature at the worst point and time.

It has two parts. The upwind jump at the bottom shows what the polynomials in time miss of the
solution. It is blind to what they miss of the data, such as a pulse, so a second solve turns that
misfit into a temperature. Both are this project's own, and their reliability is only observed.
"""

from functools import cache

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.polynomials import exponents, legendre
from dolfinx_stvem.solution.data import SlabData
from dolfinx_stvem.solution.transfer import transfer
from dolfinx_stvem.solver.fronts import swings
from dolfinx_stvem.solver.stepper import Stepper
from dolfinx_stvem.space.data_moments import Misfit
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce

#: The field follows the boundary data at once, so where these jump it does too, however short the
#: step is. ``Π* u`` never does, and this multiple of its jump bounds what counts as an error.
_FIELD_OVER_STAR = 4

#: The jump stands for a misfit of the data that is up to this much larger than what it sees, and
#: for any misfit that would make it no more than this share of the tolerance. That saves a solve.
_AS_GOOD_AS_SEEN = 1.3
_NEGLIGIBLE = 0.5


def step_error(
    stepper: Stepper, slab: SlabData, step: float, misfits: list[Misfit], allowed: float
) -> float:
    """Return the error of a stepper's last slab, as a multiple of what is allowed."""
    error = _jump(slab, allowed)
    unseen = max(misfit.unseen for misfit in misfits)
    if unseen == np.inf and error > 1:  # the slab is rejected anyway
        return error
    if unseen <= _AS_GOOD_AS_SEEN or (unseen < np.inf and error * unseen < _NEGLIGIBLE):
        return error * max(unseen, 1)
    load, *data = (misfit.moments for misfit in misfits)
    degree = slab.space.time_degree
    response = legendre(degree, np.linspace(0, 1, degree + 2)).T @ stepper.response(
        step, load, data
    )
    largest = reduce(slab.comm, peaks(slab.space, response).max(initial=0), MPI.MAX)
    return max(error, float(largest) / allowed)


def _jump(slab: SlabData, allowed: float) -> float:
    """Measure the jumps at the bottoms of the elements, against what is allowed on each."""
    space = slab.space
    before = slab.before
    field, star = before.field, before.star
    if before.space is not space:
        field = transfer(field, before.space, space)
        if slab.medium.materials:
            star = transfer(star, before.space, space)
        else:
            level, density = before.excess_heat()
            star = slab.medium.temperature(transfer(density, before.space, space))
            star[:, 0] += level
    pairs = (slab.unknowns.field, field), (slab.unknowns.star, star)
    limits = np.maximum(swings(slab), allowed)[space.element_cells]
    jumps = (peaks(space, space.jumps_in_time(*pair)[0]) for pair in pairs)
    largest = [(own / limits).max(initial=0) for own in jumps]
    of_field, of_star = reduce(slab.comm, largest, MPI.MAX)
    return float(min(of_field, _FIELD_OVER_STAR * of_star))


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
