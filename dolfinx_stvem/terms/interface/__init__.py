"""The interface of a term. The equation of a slab says that the residuals of its terms add up to 0.

A :class:`Term` belongs to a space. On each slab it integrates its data, and gives a
:class:`SlabTerm`. That turns the fields of an iterate into a :class:`Residual` and a
:class:`Jacobian`. Each class has a default for all that a term need not have. All methods are
collective, unless they say otherwise.
"""

from dolfinx_stvem.terms.interface.reports import (
    EMPTY_RANGE,
    UNBOUNDED,
    Feedback,
    Forcing,
    Perturbation,
    ValidRange,
)
from dolfinx_stvem.terms.interface.residual import Constraint, FacetBlocks, Jacobian, Residual
from dolfinx_stvem.terms.interface.term import CellTerm, SlabContext, SlabTerm, Term

__all__ = [
    "EMPTY_RANGE",
    "UNBOUNDED",
    "CellTerm",
    "Constraint",
    "FacetBlocks",
    "Feedback",
    "Forcing",
    "Jacobian",
    "Perturbation",
    "Residual",
    "SlabContext",
    "SlabTerm",
    "Term",
    "ValidRange",
]
