"""The heat equation with its data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dolfinx_stvem.mesh.selection import Marker
from dolfinx_stvem.physics.cell_data import CellData
from dolfinx_stvem.physics.conditions import Condition, ConditionData
from dolfinx_stvem.physics.data import Computed, Datum, Kind, coefficient
from dolfinx_stvem.util.facade import Facade, unwrap


@dataclass(frozen=True)
class ProblemData:
    """The record behind a :class:`HeatProblem`: its arguments, checked and in one form."""

    conductivity: CellData
    capacity: CellData
    source: CellData
    initial: CellData | Computed[Any]
    conditions: list[ConditionData]

    @property
    def initial_data(self) -> list[Datum]:
        """The data of the initial temperature, unless that is a computed one."""
        return self.initial.data if isinstance(self.initial, CellData) else []

    @property
    def markers(self) -> list[Marker]:
        """The functions that say where conditions hold."""
        return [item for bc in self.conditions for item in bc.where or () if callable(item)]


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatProblem(Facade[ProblemData]):
    """The problem ``capacity ∂t u - div(conductivity ∇u) = source``, on any mesh. It is immutable.

    Each of the first four arguments is a number, a vectorised callable, a DOLFINx ``Function`` or
    ``Constant``, the result of :func:`from_ufl`, or a dict of these by cell tag or name. Callables
    get points ``x`` of shape ``(3, n)`` and may return a scalar.

    Args:
        conductivity: A positive number or a symmetric positive definite matrix. A callable takes
            ``x`` and returns the shape ``(n,)`` or ``(dim, dim, n)``.
        capacity: The heat capacity per volume, which is positive. A callable takes ``x``.
        source: The heat per volume and time. A callable takes ``x`` and ``t``. It is 0 on the tags
            that a dict leaves out.
        initial: The temperature at the first time. A callable takes ``x``. It may also be a
            :class:`SteadyState`.
        bcs: The boundary conditions. Where there is none, the body is insulated.
    """

    conductivity: Any = 1.0
    capacity: Any = 1.0
    source: Any = 0.0
    initial: Any = 0.0
    bcs: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        bcs = tuple(self.bcs) if isinstance(self.bcs, Iterable) else (self.bcs,)
        for bc in bcs:
            if not isinstance(bc, Condition):
                raise TypeError(
                    "bcs must hold DirichletBC, NeumannBC and RobinBC of dolfinx_stvem, not "
                    f"{type(bc).__module__}.{type(bc).__name__}."
                )
        conditions = [unwrap(bc) for bc in bcs]
        if sum(condition.where is None for condition in conditions) > 1:
            raise ValueError(
                "Two conditions have where=None, so both claim the rest of the boundary. Give all "
                "but one a tag, a name or a marker."
            )
        object.__setattr__(self, "bcs", bcs)
        initial = self.initial
        if not isinstance(initial, Computed):
            initial = CellData("initial", initial, partial(Datum, timed=False))
        record = ProblemData(
            CellData("conductivity", self.conductivity, partial(coefficient, kind=Kind.DEFINITE)),
            CellData("capacity", self.capacity, partial(coefficient, kind=Kind.POSITIVE)),
            CellData("source", self.source, partial(Datum, timed=True), sparse=True),
            initial,
            conditions,
        )
        super().__init__(record)
