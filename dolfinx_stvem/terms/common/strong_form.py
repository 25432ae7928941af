"""The differential equation as the terms state it, for the error estimator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints


class SlabField(NamedTuple):
    """The computed solution on a slab, as polynomials that can be differentiated.

    Attributes:
        space: The space.
        medium: The coefficients.
        inverse_step: ``1 / τ``, which is 0 for a steady state.
        temperature: The table of ``Π^N u``.
        potential: The table of ``Π^N θ``.
        before: The temperature at the start, as a polynomial on each cell.
    """

    space: Discretisation
    medium: Medium
    inverse_step: float
    temperature: Floats
    potential: Floats
    before: Floats


class FacetDatum(NamedTuple):
    """The datum of a linear condition, which the polynomials on its facets may not resolve.

    Attributes:
        datum: The datum.
        facets: The facets.
        dofs: Their unknowns.
        entries: The index of each unknown in a table of moments on the time-like facets.
        factors: The inflow that a unit of the datum causes on each facet. It is infinite for a
            prescribed temperature.
    """

    datum: Datum
    facets: Ints
    dofs: Ints
    entries: tuple[Ints, Ints, Ints]
    factors: Floats


class Film(NamedTuple):
    """Some facets, and the conductance of each to a given temperature."""

    facets: Ints
    conductances: Floats


@dataclass
class StrongResidual:
    """What is left if the computed solution is put into the differential equation.

    Attributes:
        cells: The table of ``∂t H - div(κ ∇u)``, less the sources that are polynomials.
        fluxes: The table of ``κ ∇u``, with an axis for its components.
        losses: The residual of the conditions at each facet unknown.
        sources: The source that has yet to be subtracted from ``cells``, with its cells.
        singularities: Points, known to all ranks, around which the energy is not finite.
        facet_data: The data on facets for which the quadrature has been refined.
        films: The linear films, which carry off a part of what those data let in.
        weak_contacts: The facets of tight contacts that are to be measured as if they were loose.
            Their second set of unknowns has the ``losses`` of the back side, and the first set
            those of the front.
    """

    cells: Floats
    fluxes: Floats
    losses: Floats
    sources: list[Part] = field(default_factory=list)
    singularities: list[Floats] = field(default_factory=list)
    facet_data: list[FacetDatum] = field(default_factory=list)
    films: list[Film] = field(default_factory=list)
    weak_contacts: list[Ints] = field(default_factory=list)


#: A function that adds one term to the strong residual. It must not hold matrices or quadrature
#: points, since every slab of a solution keeps it.
StrongForm = Callable[[SlabField, StrongResidual], None]
