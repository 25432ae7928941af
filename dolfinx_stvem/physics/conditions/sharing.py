"""Which conditions may hold on one facet. Inflows, films and radiation all add up."""

from dolfinx_stvem.physics.conditions.kinds import Contact, DirichletBC
from dolfinx_stvem.physics.conditions.record import ConditionData

#: The conditions that share their facets with no other, and the reasons.
_EXCLUSIVE = {
    DirichletBC: (
        "A held temperature shares its facets with nothing, since no other condition could change "
        "it. Give the two conditions different facets, or remove one."
    ),
    Contact: (
        "A contact shares its facets with nothing. Give one Contact the conductance of all layers "
        "or paths together, and put a heated or cooled sheet on the facets beside it."
    ),
}


def may_share(first: ConditionData, second: ConditionData) -> bool:
    """Tell whether two conditions may hold on one facet."""
    return not {first.kind, second.kind} & _EXCLUSIVE.keys()


def overlap_error(first: ConditionData, second: ConditionData, place: str) -> str:
    """Return the message for two conditions that hold in one place, and may not share it."""
    reason = next(text for kind, text in _EXCLUSIVE.items() if kind in (first.kind, second.kind))
    return f"{first} and {second} both claim {place}. {reason}"
