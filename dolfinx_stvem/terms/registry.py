"""The list of all terms. A new term needs an entry here, and no change to the solver."""

from dolfinx_stvem.physics import conditions
from dolfinx_stvem.terms.changing_capacity import ChangingCapacity
from dolfinx_stvem.terms.common.facets import FacetTerm
from dolfinx_stvem.terms.contact import ContactLaw, LinearContact, TimedContact
from dolfinx_stvem.terms.diffusion import Diffusion
from dolfinx_stvem.terms.dirichlet import Dirichlet
from dolfinx_stvem.terms.interface import CellTerm
from dolfinx_stvem.terms.neumann import Neumann, NeumannLaw
from dolfinx_stvem.terms.point_source import PointSources
from dolfinx_stvem.terms.quasilinear.term import QuasilinearDiffusion
from dolfinx_stvem.terms.radiation import Radiation, TimedRadiation
from dolfinx_stvem.terms.reaction import Reaction
from dolfinx_stvem.terms.robin import Robin, RobinLaw, TimedRobin
from dolfinx_stvem.terms.source import Source
from dolfinx_stvem.terms.storage import Storage

#: The terms that a problem may have in its cells.
CELL_TERMS: list[type[CellTerm]] = [
    Storage,
    ChangingCapacity,
    Diffusion,
    QuasilinearDiffusion,
    Source,
    PointSources,
    Reaction,
]

#: The term of a condition, by the condition's public class and by whether it is nonlinear.
FACET_TERMS: dict[tuple[type, bool], type[FacetTerm]] = {
    (conditions.DirichletBC, False): Dirichlet,
    (conditions.NeumannBC, False): Neumann,
    (conditions.NeumannBC, True): NeumannLaw,
    (conditions.RobinBC, False): Robin,
    (conditions.RobinBC, True): RobinLaw,
    (conditions.RadiationBC, True): Radiation,
    (conditions.Contact, False): LinearContact,
    (conditions.Contact, True): ContactLaw,
}

#: The term of a condition whose coefficient depends on time, by the condition's public class.
TIMED_TERMS: dict[type, type[FacetTerm]] = {
    conditions.RobinBC: TimedRobin,
    conditions.RadiationBC: TimedRadiation,
    conditions.Contact: TimedContact,
}


def facet_term(condition: conditions.ConditionData) -> type[FacetTerm]:
    """Return the class of a condition's term."""
    if condition.timed_coefficient:
        return TIMED_TERMS[condition.kind]
    return FACET_TERMS[condition.kind, condition.nonlinear]
