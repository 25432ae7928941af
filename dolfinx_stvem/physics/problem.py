"""The heat equation with its data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dolfinx_stvem.physics.cell_data import CellData
from dolfinx_stvem.physics.conditions import Condition, RobinBC, steady
from dolfinx_stvem.physics.data import Datum, Kind
from dolfinx_stvem.util.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatProblem:
    """``capacity ∂t u - div(conductivity ∇u) = source``, on any mesh. It is immutable.

    Each of the first four arguments is a number, a vectorised callable, a DOLFINx ``Function`` or
    ``Constant``, the result of :func:`from_ufl`, or a dict of these by cell tag or name. Callables
    get points ``x`` of shape ``(3, n)`` and may return a scalar.

    Args:
        conductivity: Positive, or a symmetric positive definite matrix. A callable takes ``x``
            and returns shape ``(n,)`` or ``(dim, dim, n)``.
        capacity: Heat capacity per volume, positive. A callable takes ``x``.
        source: Heat per volume and time. A callable takes ``x`` and ``t``. It is 0 on the tags
            that a dict leaves out.
        initial: Temperature at the first time. A callable takes ``x``.
        bcs: Boundary conditions. Where there is none, the body is insulated.
    """

    conductivity: Any = 1.0
    capacity: Any = 1.0
    source: Any = 0.0
    initial: Any = 0.0
    bcs: Sequence[Condition] = ()
    _conductivity: CellData = field(init=False, repr=False)
    _capacity: CellData = field(init=False, repr=False)
    _source: CellData = field(init=False, repr=False)
    _initial: CellData = field(init=False, repr=False)

    def __post_init__(self) -> None:
        bcs = tuple(self.bcs) if isinstance(self.bcs, Iterable) else (self.bcs,)
        for bc in bcs:
            if not isinstance(bc, Condition):
                raise TypeError(
                    "bcs must hold DirichletBC, NeumannBC and RobinBC of dolfinx_stvem, not "
                    f"{type(bc).__module__}.{type(bc).__name__}."
                )
        if sum(bc._where is None for bc in bcs) > 1:
            raise ValueError(
                "Two conditions have where=None, so both claim the rest of the boundary. Give all "
                "but one a tag, a name or a marker."
            )
        object.__setattr__(self, "bcs", bcs)
        for name, convert in {
            "conductivity": partial(steady, kind=Kind.DEFINITE),
            "capacity": partial(steady, kind=Kind.POSITIVE),
            "source": partial(Datum, timed=True),
            "initial": partial(Datum, timed=False),
        }.items():
            data = CellData(name, getattr(self, name), convert, sparse=name == "source")
            object.__setattr__(self, f"_{name}", data)

    def _material_inputs(self) -> list[Floats]:
        """The arrays that a user can change and on which the matrix depends."""
        films = [bc._factors[0] for bc in self.bcs if isinstance(bc, RobinBC)]
        sources: list[CellData | Datum] = [self._conductivity, self._capacity, *films]
        return [array for source in sources for array in source.inputs()]
