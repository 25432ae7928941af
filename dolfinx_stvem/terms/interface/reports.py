"""What a term tells the step control, the steady solver and the checks of a result."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.physics.conditions import BlackBody
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.terms.interface.residual import Constraint, Residual
from dolfinx_stvem.util.arrays import NO_INDICES, Ints

#: The least and the largest of no values.
EMPTY_RANGE = np.inf, -np.inf


class Perturbation(NamedTuple):
    """The change of a term's data or laws that stands for what the polynomials in time miss.

    Attributes:
        ratio: The ``ratio`` of the data's :class:`DataOscillation`.
        jump: The first time at which the data jump, or infinity.
        load: The change of the residual.
        constraint: The change of the prescribed temperatures.
    """

    ratio: float = 0.0
    jump: float = np.inf
    load: Residual = Residual()
    constraint: Constraint = Constraint()


class Feedback(NamedTuple):
    """How the heat that a term gives to the body changes with the temperature, on this rank.

    The slopes are those of the tangent at a state, and of the secants from there.

    Attributes:
        rises: Whether any slope is positive.
        tangents: The residual of a gain of heat that equals the tangent, where that is positive.
        excess: The residual of a gain that equals the largest secant's excess over the tangent.
        anchored_cells: The cells that lose more heat whenever they are warmer.
        cracks: The inner facets that may let no heat pass.
        ordered: Whether no part of the body loses more heat because another part is warmer.
    """

    rises: bool = False
    tangents: Residual = Residual()
    excess: Residual = Residual()
    anchored_cells: Ints = NO_INDICES
    cracks: Ints = NO_INDICES
    ordered: bool = True


class Forcing(NamedTuple):
    """What the maximum principle needs to know of the data that a rank has seen of a term.

    Attributes:
        temperatures: The least and the largest temperature that the body is tied to.
        powers: The least and the largest heat that is put in. Only their signs matter.
        changing: Whether later slabs may have other data.
    """

    temperatures: tuple[float, float] = EMPTY_RANGE
    powers: tuple[float, float] = EMPTY_RANGE
    changing: bool = False


#: The forcing of a term that may heat or cool without a known bound.
UNBOUNDED = Forcing(powers=(-np.inf, np.inf))


class ValidRange(NamedTuple):
    """The temperatures at which a law holds, and the cells and the facets on which it is read."""

    limits: LawRange | BlackBody
    cells: Ints = NO_INDICES
    facets: Ints = NO_INDICES
