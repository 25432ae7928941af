"""The first instants of a quench, which no step resolves and whose errors fade quickly."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.solution.restart import Quench
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.errors import ToleranceNotReached
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Interval, Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.stepping.step_error import peaks
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: The first instants are this share of the time of diffusion, or of the time to the first stop.
_FIRST_INSTANTS = 1e-3

#: With more slabs than this in those instants, the rest of the run would take far too many.
_MOST_SLABS = 3.1e5


def find_quench(
    problem: DiscreteProblem, initial: Snapshot, ahead: Interval, tolerance: float
) -> Quench:
    """Look for a gap above the tolerance between a state and its surroundings. This is collective.

    Args:
        problem: The problem.
        initial: The state at the start of the run.
        ahead: The start of the run, and the first stop.
        tolerance: The tolerance of the run.
    """
    t, stop = ahead
    shortest = 1e4 * math.ulp(t)
    space = problem.space
    mesh = space.mesh
    # These conditions are new ones, since the rules of the run shall see only its slabs.
    conditions = Conditions(problem.data, space, problem.medium, None)
    facets, ambient = conditions.ambient(Span(t, t + max(1e-12 * (stop - t), shortest)))
    gaps = _gaps(space, transfer(initial.field, initial.space, space), facets, ambient)
    owned = slice(mesh.facets.layout.size_local)
    areas = mesh.facets.regions.measures[owned][gaps[owned] > tolerance]
    area = float(reduce(mesh.comm, areas.sum()))
    if area == 0:
        return Quench(t)
    duration = _FIRST_INSTANTS * min(stop - t, problem.medium.diffusion_time(mesh.volume / area))
    gap = float(reduce(mesh.comm, gaps.max(initial=0), MPI.MAX))
    return Quench(t, duration, gap) if duration > shortest else Quench(t)


def quench_allowance(quench: Quench, t: float, space: Discretisation) -> float:
    """Return the multiple of the tolerance that a slab which ends at a time may err by."""
    return max(quench.duration / 2 / (t - quench.origin), 1) ** _fading(space)


def first_step_of_quench(quench: Quench, tolerance: float, space: Discretisation) -> float:
    """Return a step whose allowance covers the gap, or raise an error if that is hopeless."""
    slabs = (3 * quench.gap / tolerance) ** (1 / _fading(space))
    if slabs > _MOST_SLABS:
        raise ToleranceNotReached(
            f"the first instants of the quench alone would take {slabs:.1g} slabs. Raise the "
            'tolerance, or use scheme="tensor" with a higher time_degree'
        )
    return quench.duration / 2 / slabs


def _gaps(space: Discretisation, field: Floats, facets: Ints, ambient: Floats) -> Floats:
    """Return by how much a cell beside each facet surely differs from a temperature given there."""
    both = space.mesh.facets.on_both_sides(field)
    differences = both[facets]
    differences[..., 0] -= ambient[:, None]
    least = 2 * np.abs(differences[..., 0]) - peaks(space, differences)
    gaps = np.zeros(len(both))
    np.maximum.at(gaps, facets, least.max(axis=1))
    return gaps


def _fading(space: Discretisation) -> int:
    """Return a power of the time with which the error of an early slab has been seen to fade."""
    return space.time_degree + 1 if space.scheme.product else 2
