"""What the checks of the two families of VTK files hand to VTK."""

from typing import NamedTuple


class Input(NamedTuple):
    """A file in the one spelling that VTK accepts, whose counts can be trusted.

    Attributes:
        data: Its bytes.
        kind: ``"legacy"``, or the type of the data set in XML.
        extent: The place of all its data in the original file.
        points: The place of the coordinates.
        cells: The place of the cells.
    """

    data: bytes
    kind: str
    extent: str
    points: str
    cells: str
