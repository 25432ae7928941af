"""Problems as engineers state them, with answers that are known without this package.

``CASES[name]()`` makes a :class:`Case`. ``./run bench simulate`` runs all of them.
"""

from known_answers import parts, rods, sections, steady_sections
from known_answers.case import CASES, Case

__all__ = ["CASES", "Case", "parts", "rods", "sections", "steady_sections"]
