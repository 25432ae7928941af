"""What a term tells the check of given steps about a coefficient that depends on time."""

from typing import NamedTuple

from dolfinx_stvem.quadrature.timed_coefficient import TimedCoefficient
from dolfinx_stvem.util.arrays import Floats, Ints


class VaryingFilm(NamedTuple):
    """A coefficient on facets that depends on time, on one slab. Arrays have one entry per facet.

    Attributes:
        name: The name of the input.
        facets: The facets.
        coefficient: The coefficient.
        varies: Whether it changes within a step, on any rank.
        slopes: The factor that turns it into a conductance.
        conductances: The mean of that conductance.
        fluxes: The root mean square of the flux through it, with the sign of its mean.
        thickness: The volume of the body, over the area of the facets.
        in_series: Whether the heat passes from one side of the facets to the other.
    """

    name: str
    facets: Ints
    coefficient: TimedCoefficient
    varies: bool
    slopes: Floats | float
    conductances: Floats
    fluxes: Floats
    thickness: float
    in_series: bool
