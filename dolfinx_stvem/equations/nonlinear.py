"""The equations of a slab whose problem depends on the temperature, and their derivative.

They are those of ``∂t H - div(κ₀ ∇θ) = f``, for the enthalpy ``H`` and Kirchhoff's potential ``θ``.
Conduction is the linear ``A`` on the moments of ``θ``, and storage is the upwind derivative of the
moments of ``H``. These pass on to the next slab, so the heat balances.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.equations.batches import Slopes
from dolfinx_stvem.equations.facet_terms import Contribution
from dolfinx_stvem.equations.kirchhoff import Derivatives, Kirchhoff
from dolfinx_stvem.equations.loads import upwind_rate
from dolfinx_stvem.equations.operator import Push, SlabOperator
from dolfinx_stvem.equations.reaction import Reaction
from dolfinx_stvem.equations.storage import Storage
from dolfinx_stvem.util.arrays import Floats


class Rows(NamedTuple):
    """A table for the elements, and an array for the facet unknowns of a rank."""

    inside: Floats
    on_facets: Floats


class Given(NamedTuple):
    """What is known of a slab before the solve.

    Attributes:
        inverse_step: ``1 / τ``, or 0 for a steady state.
        density: The moments of the enthalpy on each cell at the start.
        load: The load of the sources that are no laws.
        data: The result of :meth:`Boundary.read`, for the level 0.
        push: The rest of the load of point sources.
    """

    inverse_step: float
    density: Floats
    load: Floats
    data: list[Floats]
    push: Push


class Iterate(NamedTuple):
    """An approximate solution, and the terms of its equations.

    Attributes:
        unknowns: ``Π* θ``, and the facet unknowns.
        residual: The residual. That on the facets is this rank's share.
        enthalpy: The table of ``H``.
        sources: The moments of the sources that are laws, if there are any.
        temperatures: The facet moments that the conditions see.
        potentials: Those that the cells see.
        derivatives: The derivatives of these two.
        demand: What the cells demand at each facet unknown.
        losses: The residual of the conditions.
    """

    unknowns: Rows
    residual: Rows
    enthalpy: Floats
    sources: Floats | None
    temperatures: Floats
    potentials: Floats
    derivatives: Derivatives
    demand: Floats
    losses: Floats


class NonlinearEquations:
    """The residual and its derivative. All methods are collective.

    Args:
        operator: The linear part.
        reaction: The sources that are laws, if there are any.
        kirchhoff: The maps on the facets.

    Attributes:
        storage: The enthalpy.
        last: The iterate that has been evaluated last.
    """

    last: Iterate
    _given: Given
    _derivatives: Derivatives

    def __init__(
        self, operator: SlabOperator, reaction: Reaction | None, kirchhoff: Kirchhoff
    ) -> None:
        self.operator = operator
        self._space = space = operator.space
        self._reaction = reaction
        self._kirchhoff = kirchhoff
        self.storage = Storage(space, operator.medium, space.mask(space.scheme.star))
        self._films: list[Contribution] = []

    def begin(self, given: Given) -> None:
        """Turn to another slab."""
        self._given = given
        self.storage.restart()

    def evaluate(self, unknowns: Rows) -> Iterate:
        """Evaluate the equations. An error that a law raises is passed on."""
        inverse_step, density, load, data, push = self._given
        temperatures, potentials, derivatives = self._kirchhoff(unknowns.on_facets)
        inside, demand = self.operator.conduction(unknowns.inside, potentials)
        enthalpy = self.storage.enthalpy(unknowns.inside)
        inside += inverse_step * upwind_rate(self._space, enthalpy, density) - load - push.inside
        demand -= push.on_facets
        sources = None
        if self._reaction:
            sources = self._reaction.moments(self.storage.temperature(unknowns.inside))
            inside -= self._reaction.load(sources)
        losses = self.operator.boundary.residual(data, temperatures)
        residual = Rows(inside, demand + losses)
        self.last = Iterate(
            unknowns,
            residual,
            enthalpy,
            sources,
            temperatures,
            potentials,
            derivatives,
            demand,
            losses,
        )
        return self.last

    def heat_rates(self) -> tuple[Floats, Floats, Floats]:
        """Return the heat per time that each cell is given and keeps, and the size of its terms."""
        space = self._space
        last = self.last
        inverse_step, density, load, *_ = self._given
        sizes = np.zeros(len(load))
        if self._reaction and last.sources is not None:
            load = load + self._reaction.load(last.sources)
            sizes = np.abs(self._reaction.change(last.unknowns.inside)[:, 0, 0])
        volumes = space.mesh.cells.measures
        given, sizes = (
            np.bincount(space.element_cells, own, len(volumes)) for own in (load[:, 0, 0], sizes)
        )
        end = space.jumps_in_time(last.enthalpy[..., :1], 0.0)[1][:, 0]
        kept = inverse_step * (end - density[:, 0])
        return volumes * given, volumes * kept, volumes * (sizes + inverse_step * np.abs(end))

    def film_sizes(self) -> Floats:
        """Return the size of the conditions' terms at each facet unknown, by their derivative."""
        sizes = np.zeros(len(self._space.moments))
        for dofs, matrices in self._films:
            sizes[dofs] += apply(np.abs(matrices), np.abs(self.last.temperatures[dofs]))
        return sizes

    def unforeseen_storage(self) -> Floats:
        """Return the part of the last residual that is due to the bends of the enthalpy."""
        gap = self.last.enthalpy - self.storage.predicted_enthalpy(self.last.unknowns.inside)
        return self._given.inverse_step * upwind_rate(self._space, gap, 0.0)

    def linearise(self, cautious: bool) -> None:
        """Take the derivative at the last iterate, as :meth:`NonlinearTerm.linearise` does."""
        boundary = self.operator.boundary
        self._derivatives = self.last.derivatives
        self.storage.linearise()
        if self._reaction:
            self._reaction.linearise()
        for term in boundary.nonlinear_terms:
            term.linearise(cautious)
        self._films = [share for term in boundary.terms for share in term.tangent()]

    def multiply(self, change: Rows) -> Rows:
        """Apply the derivative."""
        temperatures, potentials = self._kirchhoff.linear(self._derivatives, change.on_facets)
        inside, on_facets = self.operator.conduction(change.inside, potentials)
        enthalpy = self.storage.enthalpy_change(change.inside)
        inside += self._given.inverse_step * upwind_rate(self._space, enthalpy, 0.0)
        if self._reaction:
            inside -= self._reaction.change(self.storage.temperature_change(change.inside))
        for dofs, matrices in self._films:
            on_facets[dofs] += apply(matrices, temperatures[dofs])
        return Rows(inside, on_facets)

    def slopes(self) -> Slopes:
        """Return the derivative for a tangent. Films and sources get the mean of ``du/dθ``."""
        space = self._space
        modes = 1 if self.operator.space.decouples else space.time_degree + 1
        reaction = None
        if self._reaction:
            uniform = space.zeros()
            uniform[:, 0, 0] = 1
            factors = self.storage.temperature_change(uniform)[:, 0, 0]
            reaction = -(self._reaction.masses(modes).T * factors).T
        capacity = self.storage.masses(modes) if self._given.inverse_step else None
        return Slopes(capacity, reaction, *self._kirchhoff.mean_slopes(self._derivatives))
