"""The values of data at many times, read in groups that bound the memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.data import Reader
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, collective

_TIMES_AT_ONCE = 12


class Reading(NamedTuple):
    """What the integration over a step has seen of a datum, on one portion of a rule in space.

    Attributes:
        integrator: The rule in space.
        sums: Two rows of values at its points: the datum's mean in time, and the estimate of that
            mean from :attr:`TimeRule.coarse_weights`.
    """

    integrator: Integrator
    sums: Floats


def read_in_groups(
    comm: Comm, readers: Sequence[Reader], times: list[float], together: bool = True
) -> Iterator[tuple[slice, list[Floats]]]:
    """Yield groups of some times, each with the values of every datum at them, collectively.

    Unless ``together`` is set, each group has one time.
    """
    size = _TIMES_AT_ONCE if together else 1
    for start in range(0, len(times), size):
        group = slice(start, start + size)
        with collective(comm):
            values = [read(times[group]) for read in readers]
        yield group, values
