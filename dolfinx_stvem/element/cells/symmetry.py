"""Bodies of revolution, whose integrals have a power of the radius as a weight."""

from dataclasses import dataclass
from math import pi

from dolfinx_stvem.util.arrays import Floats


@dataclass(frozen=True)
class Symmetry:
    """A way to revolve a section, in which ``x[0]`` is the radius.

    Attributes:
        name: What users pass as ``symmetry``.
        power: The power of the radius in the weight.
        dims: The dimensions that the section may have.
    """

    name: str
    power: int
    dims: tuple[int, ...]

    def weight(self, radii: Floats) -> Floats:
        """Return ``2 π r`` or ``4 π r²``. Round-off may put a radius just below 0."""
        return 2 * self.power * pi * radii.clip(0) ** self.power


#: The symmetries that users can choose, by name.
SYMMETRIES = {
    symmetry.name: symmetry
    for symmetry in (Symmetry("axial", 1, (1, 2)), Symmetry("spherical", 2, (1,)))
}
