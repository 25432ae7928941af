"""Conditions on facets: the public classes, their records, and which may share a facet."""

from dolfinx_stvem.physics.conditions.kinds import (
    Condition,
    Contact,
    DirichletBC,
    NeumannBC,
    RadiationBC,
    RobinBC,
)
from dolfinx_stvem.physics.conditions.record import BlackBody, ConditionData
from dolfinx_stvem.physics.conditions.sharing import may_share, overlap_error

__all__ = [
    "BlackBody",
    "Condition",
    "ConditionData",
    "Contact",
    "DirichletBC",
    "NeumannBC",
    "RadiationBC",
    "RobinBC",
    "may_share",
    "overlap_error",
]
