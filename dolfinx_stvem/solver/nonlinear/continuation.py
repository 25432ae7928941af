"""The easier equations that lead to those of a slab with a sharp front.

Where a body is at its melting point, many nodes lie at an end of a narrow melting range, and
Newton's steps can move them in and out of it for ever. A wider range has no such trouble, and its
solution has the front almost in place.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_stvem.assembly.equations import Iterate, SlabEquations
from dolfinx_stvem.util.parallel import extremes

#: Each melting range is narrower than the one before by this factor, and there are so many at most.
_NARROWING = 10
_MOST_RANGES = 6


def wider_melting(iterate: Iterate) -> Iterator[SlabEquations]:
    """Yield the equations of an iterate with ever narrower melting ranges. This is collective.

    The first is a share of the iterate's range of temperatures, and the last is still wider than a
    given range. Without latent heat, there are none.
    """
    equations = iterate.equations
    changes = [m.enthalpy.phase_change for m in equations.constitutive.materials if m.melting]
    given = min((change.liquidus - change.solidus for change in changes if change), default=np.inf)
    low, high = extremes(equations.space.mesh.comm, iterate.fields.temperature[:, 0, 0])
    for width in (high - low) / _NARROWING ** np.arange(1, _MOST_RANGES + 1):
        if width > given:
            yield equations._replace(constitutive=equations.constitutive.with_melting_over(width))
