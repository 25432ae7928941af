"""What a space knows of its thin cells."""

from typing import NamedTuple

from dolfinx_stvem.util.arrays import Bools, Floats

#: Beyond this aspect ratio, a cell's facets get the degree of its field. Otherwise the terms of
#: highest degree along the cell have no moments on its long facets, and decay far too slowly.
THIN = 3.1

#: Beyond this aspect ratio, the round-off of the couplings across a cell disturbs those along it.
ILL_CONDITIONED = 300


class ThinCells(NamedTuple):
    """The shapes of a rank's cells in a medium, and the forms that the cells get for them.

    Attributes:
        ratios: The aspect ratio of each cell.
        raised: Whether the flat facets of each cell have the degree of its field.
        lifted: Whether each cell has a gradient of one more degree, as bent cells need.
        bent: Whether each cell bends so much that its polynomial may miss the temperature.
        one_sided: Whether each cell has the one-sided form of staggered cells.
        upwind: Whether each side lies upwind of such a cell, and so is not tied to it.
        locking: Whether each cell is staggered in a way that no form can make up for.
        ill_conditioned: Whether any rank has a cell that is so thin that round-off needs care.
    """

    ratios: Floats
    raised: Bools
    lifted: Bools
    bent: Bools
    one_sided: Bools
    upwind: Bools
    locking: Bools
    ill_conditioned: bool
