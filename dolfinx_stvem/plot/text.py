"""Text in a picture of PyVista."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_stvem.plot.colours import literal
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.optional import require

#: The size of the font in a picture of the usual width, in pixels.
_FONT_SIZE = 30


def tick_format(ticks: Floats) -> str:
    """Return a format that gives all ticks the same digits, and just enough of them."""
    last = int(np.floor(np.log10(1.001 * np.diff(ticks).min())))
    first = int(np.floor(np.log10(1.001 * np.abs(ticks).max())))
    return f"%.{max(-last, 0)}f" if -4 < first < 6 else f"%.{first - last}e"


def add_text(
    plotter: Any, text: str, centre: tuple[float, float], zoom: float, angle: float = 0
) -> Any:
    """Add plain text around a point, which is given in shares of the picture. Return its actor."""
    plain = literal(text).replace("|", "∣")  # which VTK would take for a column's end
    actor = plotter.add_text(plain, position=centre, viewport=True, orientation=angle, render=False)
    font = actor.GetTextProperty()
    font.SetJustificationToCentered()
    font.SetVerticalJustificationToCentered()
    set_font(font, zoom)
    return actor


def font_size(zoom: float) -> int:
    """Return the size of the font in pixels."""
    return max(round(_FONT_SIZE * zoom), 12)


def set_font(font: Any, zoom: float) -> None:
    """Use the font of Matplotlib, which has the signs and the Greek letters that VTK's lacks."""
    folder = Path(require("matplotlib", "plot").get_data_path())
    font.SetFontFamily(require("vtkmodules.vtkCommonCore", "plot").VTK_FONT_FILE)
    font.SetFontFile(str(folder / "fonts" / "ttf" / "DejaVuSans.ttf"))
    font.SetFontSize(font_size(zoom))
