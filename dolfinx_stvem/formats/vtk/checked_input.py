"""The checked input that is handed to VTK's readers, for both legacy and XML files."""

from typing import NamedTuple


class CheckedInput(NamedTuple):
    """A file in the canonical form that VTK accepts, whose counts can be trusted.

    Attributes:
        data: The bytes of the file.
        kind: ``"legacy"``, or the type of the data set in XML.
        extent: The place of all the data in the original file.
        points: The place of the coordinates.
        cells: The place of the cells.
    """

    data: bytes
    kind: str
    extent: str
    points: str
    cells: str
