"""The steps that follow an instability, such as an ignition, from a seed below the tolerance.

A long implicit step damps a mode that should grow, and its error is as small as the seed. The
growth that is still to come magnifies it. So where a law heats a body the more the warmer it is,
the rate of growth is measured, and the error of a slab counts as it will be at the end of the run.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.solver.slab_solver import SolvedSlab
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import Perturbation
from dolfinx_stvem.terms.storage import StoredHeat
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import on_any_rank, reduce

#: Most growth ends long before the run does. So a step need not be shorter than this share of the
#: time in which the mode grows by the factor e, and its error need not be below this share of it.
_LEAST_EXPONENT = 0.05
_LEAST_ERROR = 1e-7

#: A change below this share of the heat is round-off.
_ROUND_OFF = 1e-14

#: Larger exponents would overflow.
_LARGEST_EXPONENT = 200


class Growth(NamedTuple):
    """The growth of the mode in which a slab's temperature changes.

    Attributes:
        exponent: The rate of growth times the step. It is negative if the mode decays.
        change: The largest change of a cell's mean temperature over the slab.
        degree: The degree in time.
        jump: The mode's share of the upwind jump.
    """

    exponent: float
    change: float
    degree: int
    jump: float

    @property
    def observed_error(self) -> float:
        """The :attr:`local_error`, or more if the jump shows that the rate varies in the slab."""
        q = self.degree
        if q == 0 or self.jump >= self.change:
            return self.local_error
        exponent = (math.perm(2 * q + 1, q + 1) * self.jump / self.change) ** (1 / q)
        return max(self.local_error, min(self._replace(exponent=exponent).local_error, self.jump))

    @property
    def local_error(self) -> float:
        """The error of a growing mode at the end of the slab, which is that of a Padé quotient."""
        return self.change * self._constant * max(self.exponent, 0) ** (2 * self.degree + 1)

    @property
    def _constant(self) -> float:
        q = self.degree
        return 1 / (math.comb(2 * q + 1, q) * math.factorial(2 * q + 2))

    def magnified(self, error: float, slabs: float = 1) -> float:
        """Return what becomes of an error in the mode after some slabs like this one."""
        return error * math.exp(min(self.exponent * slabs, _LARGEST_EXPONENT))

    def step_error(self, slabs_to_go: float, tolerance: float) -> float:
        """Return the error as a multiple of what is allowed, with the order of an upwind jump.

        Args:
            slabs_to_go: The time from the start of the slab to the end of the run, in steps.
            tolerance: The error that all these slabs may cause together.
        """
        q = self.degree
        at_the_end = self.magnified(slabs_to_go * self.local_error, slabs_to_go)
        too_long = (at_the_end / tolerance) ** (1 / (2 * q + 1))
        least = max(_LEAST_EXPONENT, (_LEAST_ERROR / self._constant) ** (1 / (2 * q + 1)))
        return float(min(too_long, max(self.exponent, 0) / least) ** (q + 1))


def measure_growth(solved: SolvedSlab) -> Growth | None:
    """Measure the growth on a slab, or return None if no error can grow. This is collective.

    The slab's own change of heat, with its sign taken away, is put in at its start. The rate is the
    Rayleigh quotient of the response, which holds for any length of the step. It is weighted by the
    gains of the laws, so that larger changes elsewhere do not hide a growing one.
    """
    slab, iterate = solved.result, solved.iterate
    space = slab.space
    gains = np.zeros(space.mesh.num_cells)
    for term in iterate.equations.terms:
        term.add_amplification(iterate.fields, gains)
    if not on_any_rank(slab.comm, gains > 0):
        return None
    before = iterate.equations.context.heat
    seed = space.jumps_in_time(iterate.fields.enthalpy, 0.0)[1] - before
    seed *= np.sign(seed[:, :1]) * (np.abs(seed[:, :1]) > _ROUND_OFF * np.abs(before[:, :1]))
    if not on_any_rank(slab.comm, seed != 0):
        return None
    mode = solved.changes([Perturbation(load=StoredHeat(space, slab.inverse_step, None, seed))])
    stored = SlabVector(space.zeros(), np.zeros(0))
    StoredHeat(space, 1.0, mode.enthalpy, seed).add_to(stored)
    weights = (gains * space.mesh.cells.measures)[space.element_cells]
    durations = 1 / space.substeps[space.element_cells]
    gain, size = reduce(
        slab.comm,
        [
            weights @ _products(mode.temperature, stored.cells),
            (weights * durations) @ _products(mode.temperature, mode.enthalpy),
        ],
    )
    changes = np.abs(slab.end().field[:, 0] - iterate.equations.context.temperature[:, 0])
    rates = gains / slab.medium.capacity.sizes
    largest = [changes[gains > 0].max(initial=0), rates.max(initial=0)]
    change, fastest = reduce(slab.comm, largest, MPI.MAX).tolist()
    if size <= 0:
        return None
    # Heat that flows in from other cells is no growth.
    exponent = min(float(gain / size), fastest / slab.inverse_step)
    jumps, _ = space.jumps_in_time(slab.unknowns.field, iterate.equations.context.temperature)
    shares = weights * np.abs(mode.temperature[:, 0, 0])
    jump, total = reduce(slab.comm, [shares @ jumps[:, 0], shares.sum()])
    return Growth(exponent, change, space.time_degree, float(abs(jump) / total))


def _products(first: Floats, second: Floats) -> Floats:
    """Return the mean over each element of the product of two tables."""
    return (first * second).sum(axis=(1, 2))
