"""The events at which a slab ends."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from dolfinx_stvem.physics.laws import one_number
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.util.checks import instance_of


@dataclass(frozen=True)
class Crossing:
    """The event that a quantity reaches a level, for the ``events`` of :func:`march`.

    A slab ends at each such time, and has the crossing among its :attr:`Slab.events`. A quantity
    that is at its level, as it is after the event, does not cross the level by leaving it.

    Args:
        quantity: A :class:`Probe`, :class:`Mean`, :class:`Maximum`, :class:`Minimum` or
            :class:`Power`.
        level: The temperature, or the power.
        direction: +1 if only a rise to the level counts, -1 if only a fall does, and 0 for both.

    Example:
        >>> V = stvem.SlabSpace(stvem.mesh.create_voronoi(MPI.COMM_WORLD, 20), 1)
        >>> warm = stvem.Crossing(stvem.Mean(), 1.5)
        >>> for slab in stvem.march(stvem.HeatProblem(source=2.0), V, [0, 1], events=[warm]):
        ...     print(f"{slab.t1:.2f}", warm in slab.events)
        0.75 True
        1.00 False
    """

    quantity: Quantity
    level: float
    _: KW_ONLY
    direction: int = 0

    def __post_init__(self) -> None:
        hint = "Write, for example, Crossing(Probe(point), 80.0) or Crossing(Maximum(), 80.0)."
        instance_of("The quantity of a Crossing", self.quantity, Quantity, hint)
        direction = self.direction
        if isinstance(direction, bool) or np.ndim(direction) or direction not in (-1, 0, 1):
            raise ValueError(
                f"direction must be +1 for a rise, -1 for a fall or 0 for both, not {direction!r}."
            )
        object.__setattr__(self, "level", one_number("The level of a Crossing", self.level))
        object.__setattr__(self, "direction", int(direction))
