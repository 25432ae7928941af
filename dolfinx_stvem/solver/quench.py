"""The first instants of a quench, which no step resolves and whose errors fade quickly."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.inputs import Inputs
from dolfinx_stvem.solver.step_error import peaks
from dolfinx_stvem.solver.system import OutOfReach
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Interval, Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import reduce

#: The first instants are this share of the time of diffusion, or of the time to the first stop.
_FIRST_INSTANTS = 1e-3

#: With more slabs than this in them, the rest of the run would take far too many.
_MOST_SLABS = 3.1e5


class Quench(NamedTuple):
    """A gap between the initial and the surrounding temperature, if a run has one.

    Attributes:
        origin: The start of the run.
        instants: The time from then on in which the tolerance need not hold. It is 0 without a gap.
        gap: The largest gap.
    """

    origin: float
    instants: float = 0.0
    gap: float = 0.0

    @classmethod
    def find(cls, inputs: Inputs, initial: Snapshot, ahead: Interval, tolerance: float) -> "Quench":
        """Look for a gap above the tolerance, before the first stop. This is collective."""
        t, stop = ahead
        shortest = 1e4 * math.ulp(t)
        space = inputs.space
        mesh = space.mesh
        boundary = Boundary(inputs.problem, space, None)  # the run's own shall see only its slabs
        dofs, surroundings = boundary.surroundings(Span(t, t + max(1e-12 * (stop - t), shortest)))
        field = transfer(initial.field, initial.space, space)
        gaps = _gaps(space, field, space.moments.facets_of(dofs), surroundings)
        owned = slice(mesh.facets.layout.size_local)
        areas = mesh.facets.regions.measures[owned][gaps[owned] > tolerance]
        area = float(reduce(mesh.comm, areas.sum()))
        if area == 0:
            return cls(t)
        instants = _FIRST_INSTANTS * min(stop - t, inputs.medium.diffusion_time(mesh.volume / area))
        gap = float(reduce(mesh.comm, gaps.max(initial=0), MPI.MAX))
        return cls(t, instants, gap) if instants > shortest else cls(t)

    def allowance(self, t: float, space: Discretisation) -> float:
        """Return the factor by which the error of a slab that ends at a time may be larger."""
        return max(self.instants / 2 / (t - self.origin), 1) ** _fading(space)

    def first_step(self, tolerance: float, space: Discretisation) -> float:
        """Return a step whose allowance covers the gap, or raise an error if that is hopeless."""
        slabs = (3 * self.gap / tolerance) ** (1 / _fading(space))
        if slabs > _MOST_SLABS:
            raise OutOfReach(
                f"the first instants of the quench alone would take {slabs:.1g} slabs. Raise the "
                'tolerance, or use scheme="tensor" with a higher time_degree'
            )
        return self.instants / 2 / slabs


def _gaps(space: Discretisation, field: Floats, facets: Ints, surroundings: Floats) -> Floats:
    """Return by how much a cell beside each facet surely differs from a temperature given there."""
    both = space.mesh.facets.on_both_sides(field)
    differences = both[facets]
    differences[..., 0] -= surroundings[:, None]
    own = 2 * np.abs(differences[..., 0]) - peaks(space, differences)
    gaps = np.zeros(len(both))
    np.maximum.at(gaps, facets, own.max(axis=1))
    return gaps


def _fading(space: Discretisation) -> int:
    """Return a power of the time with which the error of an early slab has been seen to fade."""
    return space.time_degree + 1 if space.scheme.product else 2
