"""Boundary conditions. A facet that none claims is insulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.selection import Selector, Where, boundary_tags, describe, select, selectors
from dolfinx_stvem.physics.data import Datum, Kind, coefficient
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.facade import Facade
from dolfinx_stvem.util.parallel import collective, on_any_rank


@dataclass(frozen=True)
class ConditionData:
    """The record behind a boundary condition.

    Attributes:
        kind: The public class, which decides on the term in the equations.
        where: The tags, names and markers that select its facets, or None for the rest.
        datum: The given temperature or inflow.
        coefficient: The datum on which the matrix depends, if there is one.
    """

    kind: type
    where: tuple[Selector, ...] | None
    datum: Datum
    coefficient: Datum | None = None

    def __str__(self) -> str:
        return f"{self.kind.__name__} on {describe(self.where) if self.where else 'the rest'}"


class Condition(Facade[ConditionData]):
    """The base of all boundary conditions."""


@dataclass(frozen=True, eq=False)
class DirichletBC(Condition):
    """A given temperature. It need not agree with the initial datum.

    Args:
        value: A number, a callable ``g(x, t)``, a DOLFINx function or the result of ``from_ufl``.
        where: A facet tag, a name, a marker that is true at all of a facet's vertices, or a list
            of them. None is the boundary that no other condition claims.
    """

    value: Any
    where: Where = None

    def __post_init__(self) -> None:
        value = Datum("DirichletBC value", self.value, timed=True)
        super().__init__(ConditionData(DirichletBC, selectors(self.where), value))


@dataclass(frozen=True, eq=False)
class NeumannBC(Condition):
    """A given flow of heat into the body, ``κ∇u·n = inflow``.

    Args:
        inflow: The heat per area and time, in any form that a :class:`DirichletBC` takes.
        where: The facets, as for a :class:`DirichletBC`.
    """

    inflow: Any
    where: Where = None

    def __post_init__(self) -> None:
        inflow = Datum("NeumannBC inflow", self.inflow, timed=True)
        super().__init__(ConditionData(NeumannBC, selectors(self.where), inflow))


@dataclass(frozen=True, eq=False)
class RobinBC(Condition):
    """Convection, ``κ∇u·n = coefficient (ambient - u)``.

    Args:
        coefficient: The heat transfer coefficient, which must not be negative. A callable takes
            ``x`` alone.
        ambient: The temperature outside, in any form that a :class:`DirichletBC` takes.
        where: The facets, as for a :class:`DirichletBC`.
    """

    coefficient: Any
    ambient: Any
    where: Where = None

    def __post_init__(self) -> None:
        beta = coefficient("RobinBC coefficient", self.coefficient, Kind.NON_NEGATIVE)
        ambient = Datum("RobinBC ambient", self.ambient, timed=True)
        super().__init__(ConditionData(RobinBC, selectors(self.where), ambient, beta))


def claims(conditions: Sequence[ConditionData], mesh: MeshData) -> list[Ints]:
    """Return the facets of each condition on this rank. This is collective."""
    boundary = mesh.facets.boundary
    owners = np.full(len(boundary), -1)
    tags = boundary_tags(mesh)
    for index, condition in sorted(enumerate(conditions), key=lambda pair: pair[1].where is None):
        chosen = owners < 0 if condition.where is None else select(mesh, condition.where)
        with collective(mesh.comm):
            disputed = np.flatnonzero(chosen & (owners >= 0))
            if len(disputed):
                raise ValueError(
                    f"{conditions[owners[disputed[0]]]} and {condition} both claim the facet at "
                    f"{mesh.facets.regions.centroids[boundary[disputed[0]]]}. Give each facet one "
                    f"condition. {tags}"
                )
        if not on_any_rank(mesh.comm, chosen):
            raise ValueError(
                f"{condition} selects no boundary facet: the other conditions claim all. Remove "
                f"it. {tags}"
            )
        owners[chosen] = index
    return [boundary[owners == index] for index in range(len(conditions))]
