"""Boundary conditions. A facet that none claims is insulated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.selection import Selector, Where, describe, select, selectors
from dolfinx_stvem.physics.data import Datum, Kind
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.parallel import collective, distinct


@dataclass(frozen=True, eq=False)
class Condition:
    """What all conditions have: a place, and factors whose product is the datum."""

    _where: tuple[Selector, ...] | None = field(init=False, repr=False)
    _factors: tuple[Datum, ...] = field(init=False, repr=False)

    def _define(self, where: Where, *factors: Datum) -> None:
        object.__setattr__(self, "_where", selectors(where))
        object.__setattr__(self, "_factors", factors)

    def _describe(self) -> str:
        return f"{type(self).__name__} on {describe(self._where) if self._where else 'the rest'}"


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
        self._define(self.where, Datum("DirichletBC value", self.value, timed=True))


@dataclass(frozen=True, eq=False)
class NeumannBC(Condition):
    """A given flow of heat into the body, ``κ∇u·n = inflow``, per area and time.

    Args:
        inflow: As the value of a :class:`DirichletBC`.
        where: As for a :class:`DirichletBC`.
    """

    inflow: Any
    where: Where = None

    def __post_init__(self) -> None:
        self._define(self.where, Datum("NeumannBC inflow", self.inflow, timed=True))


@dataclass(frozen=True, eq=False)
class RobinBC(Condition):
    """Convection, ``κ∇u·n = coefficient (ambient - u)``.

    Args:
        coefficient: Not negative; a callable takes ``x`` alone.
        ambient: As the value of a :class:`DirichletBC`.
        where: As for a :class:`DirichletBC`.
    """

    coefficient: Any
    ambient: Any
    where: Where = None

    def __post_init__(self) -> None:
        self._define(
            self.where,
            steady("RobinBC coefficient", self.coefficient, Kind.NON_NEGATIVE),
            Datum("RobinBC ambient", self.ambient, timed=True),
        )


def steady(name: str, value: Any, kind: Kind) -> Datum:
    """A coefficient, which must not depend on time."""
    datum = Datum(name, value, timed=False, kind=kind)
    if not datum.steady:
        raise ValueError(
            f"{name} cannot depend on time within a slab. Leave out time= in from_ufl, and change "
            "the Constant between the slabs of march."
        )
    return datum


def claims(conditions: Sequence[Condition], mesh: PolytopalMesh) -> list[Ints]:
    """The facets of each condition on this rank."""
    facets = mesh._facets
    tags = mesh._marks.facet_tags
    owners = np.full(len(facets.boundary), -1)
    existing = tags.describe(distinct(mesh.comm, facets.codes[facets.boundary]))
    for index, condition in sorted(enumerate(conditions), key=lambda c: c[1]._where is None):
        chosen = owners < 0 if condition._where is None else select(mesh, condition._where)
        with collective(mesh.comm):
            if (owners[chosen] >= 0).any():
                facet = np.argmax(chosen & (owners >= 0))
                raise ValueError(
                    f"{conditions[owners[facet]]._describe()} and {condition._describe()} both "
                    f"claim the facet at {facets.regions.centroids[facets.boundary[facet]]}. Give "
                    f"each facet one condition. The tags on the boundary are: {existing}."
                )
        if not mesh.comm.allreduce(int(chosen.any())):
            raise ValueError(
                f"{condition._describe()} selects no boundary facet: the other conditions claim "
                f"all. Remove it. The tags on the boundary are: {existing}."
            )
        owners[chosen] = index
    return [facets.boundary[owners == index] for index in range(len(conditions))]
