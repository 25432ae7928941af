"""How far Newton's method needs to go on a slab, given the errors of its step and of its mesh."""

import math

from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import SlabContext
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce_numbers

#: The last correction may have this share of the error that the discretisation makes anyway. It
#: leaves a small part of itself.
_SHARE = 0.1

#: No tolerance is looser than this, since the estimates fail where the errors are large.
_LOOSEST = 1e-4


class FittedTolerance:
    """The error that a slab can afford, as a share of the change on it. This is collective.

    Such errors add up to the same share of the change in the whole run. Both estimates vanish if
    the space holds the solution, so that patch tests are solved in full.
    """

    def __init__(self, context: SlabContext) -> None:
        self._space = context.batches.space
        before = context.before
        volumes = before.space.mesh.cells.measures
        means = before.star[:, 0]
        comm = self._space.mesh.comm
        volume, total = reduce_numbers(comm, [volumes.sum(), volumes @ means])
        variation = before.star.copy()
        variation[:, 0] -= total / volume
        sums = [_squares(volumes, before.field - before.star), _squares(volumes, variation)]
        #: The norms of ``Π^N u - Π* u`` and of ``Π* u`` less its mean, at the start of the slab.
        self._misfit, self._variation = map(math.sqrt, reduce_numbers(comm, sums))
        self._volumes = self._space.element_volumes

    def __call__(self, change: SlabVector) -> float:
        """Return the tolerance, given how the unknowns differ from their values at the start."""
        space = self._space
        jumps, _ = space.jumps_in_time(change.cells, 0.0)
        sums = [_squares(self._volumes, jumps), _squares(self._volumes, change.cells)]
        jump, size = map(math.sqrt, reduce_numbers(space.mesh.comm, sums))
        if not size > 0:
            return 0.0
        # The jump has the order q + 1, the change the order 1, and the error at the end of the
        # slab the order 2q + 2. At the degree 0, the jump is the change, and tells nothing.
        q = space.time_degree
        in_time = min(jump / size, 1.0) ** (2 + 1 / q) if q else 0.0
        in_space = self._misfit / (self._variation + size)
        return min(_SHARE * (in_time + in_space), _LOOSEST)


def _squares(volumes: Floats, polynomials: Floats) -> float:
    """Integrate the squares of polynomials, given their coefficients in orthonormal bases."""
    return float((volumes * polynomials.T * polynomials.T).sum())
