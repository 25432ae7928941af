"""The cards of an Abaqus file that decide where heat flows, and that a mesh cannot hold."""

from collections.abc import Iterable
from contextlib import suppress

from dolfinx_stvem.formats.abaqus.cards import Card
from dolfinx_stvem.geometry.listed.omissions import leave_out

#: The keywords that join parts, each with its usual spelling.
_JOINTS = {
    "tie": "*TIE",
    "mpc": "*MPC",
    "equation": "*EQUATION",
    "contact": "*CONTACT",
    "contactpair": "*CONTACT PAIR",
    "embeddedelement": "*EMBEDDED ELEMENT",
}
#: The parameters of a section that has more than one material or thickness.
_VARYING = {"composite", "nodalthickness", "shellthickness"}

_JOINED = (
    "The constraint(s) or contact(s) {} are left out. Cells are joined where they touch, unless "
    "weld=False, and nowhere else. Give the problem a Contact where a joint resists the heat, and "
    "mesh parts together if they are tied across a gap."
)
_REMOVED = (
    "The *MODEL CHANGE of {} is left out, so the mesh has all elements at all times. Delete those "
    "that are no part of the body."
)
_LAYERS = (
    "The layers or the varying thickness of the section(s) on {} are left out. Give their cells "
    "the coefficients that result from those."
)
_THICKNESSES = (
    "The thicknesses or cross-sections of {} are left out, although they differ. Multiply the "
    "conductivity, the capacity and the source of each by its own."
)


def report_interactions(cards: Iterable[Card]) -> None:
    """Report the ties, constraints and contacts, and the elements that a step removes or adds."""
    for card in cards:
        if card.keyword in ("tie", "contactpair"):
            surfaces = (" and ".join(map(repr, line[:2])) for line in card.lines())
            leave_out(_JOINED, *(f"{_JOINTS[card.keyword]} of {pair}" for pair in surfaces))
        elif card.keyword in _JOINTS:
            leave_out(_JOINED, _JOINTS[card.keyword])
        elif card.keyword == "modelchange":
            leave_out(_REMOVED, *(repr(field) for line in card.lines() for field in line))


def report_sections(sections: Iterable[tuple[str, Card]], dim: int) -> None:
    """Report the sections of cells that have layers, or that differ in their thickness.

    Args:
        sections: The card of each section, after the name that a message gives its elements.
        dim: The dimension of the cells.
    """
    thicknesses = []
    for name, card in sections:
        if _VARYING & card.parameters.keys():
            leave_out(_LAYERS, repr(name))
        elif dim < 3 and card.keyword in ("solidsection", "shellsection", "membranesection"):
            lines = card.lines() or [["1"]]
            with suppress(ValueError):  # it may be the name of a parameter
                thicknesses.append((name, float(lines[0][0].lower().replace("d", "e"))))
    if len({thickness for _, thickness in thicknesses}) > 1:
        leave_out(_THICKNESSES, *(f"{name!r} ({thickness:g})" for name, thickness in thicknesses))
