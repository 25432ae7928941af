"""The equations (2.25) of one slab: the sum of the residuals of all terms is zero."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.balance import HeatBalance, heat_rates
from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.assembly.linearisation import Linearisation, summed
from dolfinx_stvem.materials.constitutive import Constitutive, FieldValues
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.interface import Constraint, Residual, SlabContext, SlabTerm
from dolfinx_stvem.util.arrays import Bools, Floats


class SlabEquations(NamedTuple):
    """The terms of a problem on one slab. All methods are collective.

    Attributes:
        context: The slab, and the state before it.
        cell_terms: The terms in the cells, with their data.
        facet_terms: The terms of the conditions, with their data.
        constitutive: The map from the unknowns to the fields that the terms read.
        conditions: The conditions on the space.
    """

    context: SlabContext
    cell_terms: list[SlabTerm]
    facet_terms: list[SlabTerm]
    constitutive: Constitutive
    conditions: Conditions

    @property
    def terms(self) -> list[SlabTerm]:
        """All terms."""
        return self.cell_terms + self.facet_terms

    @property
    def space(self) -> Discretisation:
        """The space of the unknowns."""
        return self.conditions.space

    def at(self, unknowns: SlabVector) -> Iterate:
        """Evaluate the terms for some unknowns. An error that a law raises is passed on."""
        fields = self.constitutive.evaluate(unknowns)
        parts = [part for term in self.terms for part in term.residuals(fields)]
        return Iterate(self, unknowns, fields, fields, parts)

    def right_hand_side(self) -> SlabVector:
        """Return minus the residual at zero, if all terms are linear."""
        return -summed(self.space, [term.load for term in self.terms])

    def prescribed(self, constraints: Iterable[Constraint] | None = None) -> Floats:
        """Return facet moments of the temperature that meet some constraints, and are else zero.

        Args:
            constraints: The constraints. The default is those of the terms.
        """
        values = np.zeros(len(self.space.moments))
        if constraints is None:
            constraints = [term.constraint for term in self.terms]
        for dofs, prescribed in constraints:
            if len(dofs):
                values[dofs] = prescribed
        return self.conditions.share(values)

    def unknowns_at_conditions(self, temperature: Floats) -> Floats:
        """Return the unknowns that give some moments of the temperature at the conditions."""
        kirchhoff = self.constitutive.kirchhoff
        if kirchhoff is None:
            return temperature
        return self.conditions.share(kirchhoff.unknowns_at_conditions(temperature))

    def change_at_conditions(self, temperature: Floats, change: Floats) -> Floats:
        """Return the change of the unknowns that changes the temperature at the conditions."""
        if self.constitutive.kirchhoff is None:
            return change
        changed = self.unknowns_at_conditions(temperature + change)
        return changed - self.unknowns_at_conditions(temperature)


@dataclass(eq=False)
class Iterate:
    """The equations of a slab, evaluated for some unknowns. All methods are collective.

    Attributes:
        equations: The equations.
        unknowns: The coefficients of Kirchhoff's potential, less the offset of the slab.
        laws: The fields as the laws have given them, with the slopes of the laws.
        fields: The quantities that the terms read, which are the same but for any corrections.
        parts: The residuals of the terms.
    """

    equations: SlabEquations
    unknowns: SlabVector
    laws: FieldValues
    fields: Fields
    parts: list[Residual]

    @cached_property
    def residual(self) -> SlabVector:
        """The sum of the terms. Its rows on the facets are this rank's shares."""
        return summed(self.equations.space, self.parts)

    @cached_property
    def constrained(self) -> Bools:
        """Whether each facet's temperature is prescribed, or tied by a very strong film."""
        return self.equations.conditions.constrained(self.equations.facet_terms, self.fields)

    @cached_property
    def balance(self) -> HeatBalance:
        """The heat balance of the terms."""
        return self.balance_with([])

    def balance_with(self, changes: list[Residual]) -> HeatBalance:
        """Return the heat balance after some changes of the residuals.

        The rates of a small correction keep digits here that its sum with the unknowns would lose.
        """
        conditions = self.equations.conditions
        rates = heat_rates(conditions.space.mesh, self.parts + changes)
        return HeatBalance.of(rates, self.constrained, conditions)

    def corrected(self, change: SlabVector, effect: Fields, derivative: Linearisation) -> Iterate:
        """Return the iterate after a change that is too small for the laws to be read again.

        Args:
            change: The change of the unknowns.
            effect: The change of the fields that it causes.
            derivative: The derivative, here or nearby.
        """
        fields, parts = self.fields.plus(effect), self.parts + derivative.parts(effect)
        return Iterate(self.equations, self.unknowns + change, self.laws, fields, parts)

    def linearise(
        self, picard: bool = False, previous: Linearisation | None = None
    ) -> Linearisation:
        """Differentiate the equations by the unknowns. By default, the derivative is exact.

        Args:
            picard: Whether the terms may hold coefficients fixed, far from the solution.
            previous: The linearisation of the Newton step that has led here. With it, secants
                replace the slopes of the enthalpy where that step has crossed a melting range.
        """
        derivative = self.laws.derivative(previous.chain if previous else None)
        jacobians = [term.linearise(self.fields, picard) for term in self.equations.terms]
        return Linearisation(jacobians, derivative)

    def diagonal(self, terms: Iterable[SlabTerm]) -> SlabVector:
        """Return about the size of the diagonal of some terms' Jacobians."""
        total = SlabVector.zeros(self.equations.space)
        for term in terms:
            term.add_diagonal(self.fields, total)
        return total
