"""The base classes of the terms, on a space and on one slab."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.shifted_law import Shifts
from dolfinx_stvem.materials.state import StateWeights, ThermalState
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import Fingerprint
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches, LocalElements
from dolfinx_stvem.terms.common.strong_form import StrongForm
from dolfinx_stvem.terms.common.varying_film import VaryingFilm
from dolfinx_stvem.terms.interface.reports import (
    UNBOUNDED,
    Feedback,
    Forcing,
    Perturbation,
    ValidRange,
)
from dolfinx_stvem.terms.interface.residual import Constraint, Jacobian, Residual
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints


@dataclass(frozen=True)
class SlabContext:
    """What is known of a slab before it is solved.

    Attributes:
        span: The interval of time. It has no length for a steady state.
        inverse_step: ``1 / τ``, which is 0 for a steady state.
        before: The state at the start, which may be on another mesh.
        batches: The cells, with their space, their medium and their local matrices.
        offset: The temperature from which the unknowns are measured. With a typical one, round-off
            and the solver's tolerance do not depend on the zero of the scale. It is 0 unless all
            terms are linear and have ``handles_offset``.
        heat: The moments of the heat per volume at the start, beyond that of the offset.
    """

    span: Span
    inverse_step: float
    before: ThermalState
    batches: CellBatches
    offset: float
    heat: Floats

    @cached_property
    def temperature(self) -> Floats:
        """The temperature at the start, as a polynomial on each cell of this slab's space."""
        return transfer(self.before.field, self.before.space, self.batches.space)


class SlabTerm:
    """A term on one slab. A linear one is its load and its Jacobian; others override the methods.

    Args:
        term: The term.
        context: The slab.

    Attributes:
        load: The residual of a linear term when the fields are zero.
        jacobian: The Jacobian of a linear term. It is that of :meth:`Term.jacobian`, and only a
            term that is not ``constant_in_time`` may replace it.
        constraint: The temperatures that the term prescribes, less the offset.
        constant_in_slab: For a linear term that is not ``constant_in_time``, whether its Jacobian
            has facet blocks alone, which treat all time modes alike. The slab is then solved
            without an iteration. It is the same on all ranks.
        picard_may_cycle: Whether a solve that has failed is worth repeating without the Picard
            linearisation. It is the same on all ranks.
    """

    load = Residual()
    constraint = Constraint()
    constant_in_slab = False
    picard_may_cycle = False

    def __init__(self, term: Term, context: SlabContext) -> None:
        self.jacobian = term.jacobian(context.batches, context.inverse_step)

    def residuals(self, u: Fields) -> list[Residual]:
        """Evaluate the term, as a list of parts that add up."""
        return [self.load, self.jacobian.apply(u)]

    def linearise(self, u: Fields, picard: bool) -> Jacobian:
        """Differentiate the term.

        Args:
            u: The fields at which to do so.
            picard: Whether they are far from the solution. The term may then hold a coefficient
                fixed, if its derivative would lead Newton's method astray.
        """
        return self.jacobian

    def add_start_weights(self, u: Fields, weights: SlabVector, total: StateWeights) -> None:
        """Add the derivative of the weighted rows by the state at the start, on this space."""

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        """Add the derivative of the weighted rows by the parameters in the term's data.

        The fields are held fixed, so what enters through them needs no care, as the capacity does.

        Args:
            u: The fields.
            weights: The weight of each row. On the facets of a term in the cells, there may be one
                row for the leading cells and one for the others. For the unknowns that the term
                prescribes, these are the weights of the values of its ``constraint``.
            total: The derivatives.
        """
        raise NotImplementedError(
            "gradient cannot serve this problem, since one of its terms has no derivative by its "
            f"data. Give {type(self).__name__} the method add_sensitivities, or let its Term have "
            "reads_data = False."
        )

    def add_diagonal(self, u: Fields, total: SlabVector) -> None:
        """Add about the size of the Jacobian's diagonal, by which Newton's method scales rows."""

    def add_films(self, u: Fields, total: Floats) -> None:
        """Add to each facet the conductance that ties it to a given temperature.

        It is infinite if the temperature is prescribed. Where the total is very large, the
        residuals do not show the heat flow, so that is taken from the cells.
        """

    def perturbation(self, u: Fields) -> Perturbation:
        """Tell the step control what the polynomials in time miss of data and laws on a slab."""
        return Perturbation()

    def table_rises(self, u: Fields) -> list[Perturbation]:
        """Return, for each of :meth:`Term.tables`, the change if it rose by 1 on all the slab."""
        return []

    def varying_films(self, u: Fields) -> list[VaryingFilm]:
        """Describe the coefficients on facets that depend on time, for the check of given steps."""
        return []

    def feedback(self, u: Fields, shifts: Shifts) -> Feedback | None:
        """Tell the steady solver how a law may let the body move away from some fields.

        Args:
            u: The fields, on a stationary space.
            shifts: How far the secants reach.
        """
        return None

    def add_amplification(self, u: Fields, total: Floats) -> None:
        """Add to each cell the most heat that a rise by one degree gains it, per volume and time.

        Terms that only damp a disturbance add nothing. The step control looks for an instability
        where the total is positive.
        """

    def mesh_oscillations(self) -> Floats | float:
        """Estimate by how much the mesh makes the temperature of each cell oscillate in time."""
        return 0.0

    def strong_form(self, u: Fields) -> StrongForm | None:
        """Return the term as the error estimator needs it. The result of the slab keeps this."""
        return None


class Term(ABC):
    """One term of the equation on a space.

    Attributes:
        linear: Whether the residual is a linear function of the fields, plus a load.
        symmetric: Whether the part of the Jacobian that acts in space is symmetric, on a space
            that does not have two gradients.
        constant_in_time: Whether a linear term has the same blocks on all slabs.
        local: Whether the term couples only the unknowns of one cell, or those of one facet.
        handles_offset: Whether a linear term allows for the offset of a :class:`SlabContext`. Its
            fields are then the temperature less that offset.
        reads_data: Whether the term reads any datum or coefficient, other than through the fields.
            It then needs :meth:`SlabTerm.add_sensitivities`.
    """

    linear = True
    symmetric = False
    constant_in_time = True
    local = True
    handles_offset = False
    reads_data = True

    @abstractmethod
    def on_slab(self, context: SlabContext) -> SlabTerm:
        """Integrate the term's data over a slab."""

    def local_matrix(self, elements: LocalElements) -> Floats | None:
        """Compute matrices for a batch of cells to keep, as ``batch.matrices[term]``.

        This must not communicate.
        """
        return None

    def local_factor(self, elements: LocalElements) -> Floats | None:
        """Compute matrices ``R`` such that ``Rᵀ R`` is the :meth:`local_matrix`, if there are any.

        Very thin cells keep them, since their products have far less round-off.
        """
        return None

    def jacobian(self, batches: CellBatches, inverse_step: float) -> Jacobian:
        """Return the Jacobian of a term that is linear and constant in time."""
        return Jacobian()

    def coefficient_fingerprints(self) -> list[Fingerprint]:
        """Return fingerprints of the inputs whose change by the user calls for new matrices."""
        return []

    def data_fingerprints(self, t: float) -> list[Fingerprint]:
        """Return fingerprints at a time of the data that a later error estimate reads again."""
        return []

    def tables(self) -> list[TimeTable]:
        """Return the tables in time that the term reads."""
        return []

    def forcing(self) -> Forcing:
        """Describe the data of the slabs so far, for the check of the maximum principle."""
        return UNBOUNDED

    def valid_ranges(self) -> list[ValidRange]:
        """Return the ranges of temperature that the solution must stay in."""
        return []

    def anchored_cells(self) -> Ints:
        """Return the cells in which a law of this term may fix the level of a steady state."""
        return NO_INDICES


class CellTerm(Term):
    """A term that acts in the cells. Its class must be listed in :mod:`.registry`.

    Args:
        problem: The problem.
        quadrature: The rules on the cells.
    """

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        self.problem = problem

    @classmethod
    def occurs_in(cls, problem: ProblemData) -> bool:
        """Tell whether a problem has this term."""
        return True
