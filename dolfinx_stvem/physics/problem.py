"""The heat equation with its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

from dolfinx_stvem.element.cells.symmetry import SYMMETRIES, Symmetry
from dolfinx_stvem.mesh.select.selection import Marker
from dolfinx_stvem.physics.cell_data import ByTag, CellData
from dolfinx_stvem.physics.conditions import Condition, ConditionData, may_share, overlap_error
from dolfinx_stvem.physics.data import Computed, Datum, Kind, coefficient
from dolfinx_stvem.physics.laws import Law, PhaseChange, datum_or_law
from dolfinx_stvem.physics.point_source import PointSource, PointSourceData
from dolfinx_stvem.util.checks import as_tuple, instance_of, one_of
from dolfinx_stvem.util.facade import Facade, unwrap
from dolfinx_stvem.util.parallel import Comm, check_same


class _LeftOut(float):
    """The type of a default number, which tells it from the same number that a user has given."""


_NO_INITIAL = _LeftOut(0.0)


@dataclass(frozen=True)
class ProblemData:
    """The arguments of a :class:`HeatProblem`, checked and converted to one form."""

    conductivity: CellData
    capacity: CellData
    source: CellData
    initial: CellData | Computed[Any]
    conditions: list[ConditionData]
    latent_heat: ByTag[PhaseChange]
    symmetry: Symmetry | None
    point_sources: list[PointSourceData]
    initial_given: bool

    @cached_property
    def has_materials(self) -> bool:
        """Whether the conductivity or the capacity is a law, or there is latent heat."""
        return self.conductivity.has_laws or self.capacity.has_laws or self.has_latent_heat

    @property
    def has_latent_heat(self) -> bool:
        """Whether any material melts."""
        return bool(self.latent_heat.items)

    @cached_property
    def nonlinear(self) -> bool:
        """Whether anything depends on the temperature."""
        on_facets = any(condition.nonlinear for condition in self.conditions)
        return self.has_materials or self.source.has_laws or on_facets

    @property
    def laws(self) -> list[Law]:
        """All inputs that depend on the temperature."""
        in_cells = self.conductivity.items + self.capacity.items + self.source.items
        on_facets = [condition.factor for condition in self.conditions]
        return [item for item in (*in_cells, *on_facets) if isinstance(item, Law)]

    @property
    def initial_data(self) -> list[Datum]:
        """The data of the initial temperature, or an empty list if it is a computed result."""
        return self.initial.data if isinstance(self.initial, CellData) else []

    @property
    def markers(self) -> list[Marker]:
        """The marker functions that select the facets of the conditions."""
        return [item for bc in self.conditions for item in bc.where or () if callable(item)]

    def without_materials(self) -> "ProblemData":
        """Return the problem with a conductivity and a capacity of 1, and no latent heat."""
        unit = unwrap(HeatProblem())
        return replace(
            self,
            conductivity=unit.conductivity,
            capacity=unit.capacity,
            latent_heat=unit.latent_heat,
        )

    def frozen_at(self, t: float) -> "ProblemData":
        """Return the problem whose coefficients on facets stay as they are at a time."""
        if not any(condition.timed_coefficient for condition in self.conditions):
            return self
        return replace(self, conditions=[bc.frozen_at(t) for bc in self.conditions])

    def check_same_on(self, comm: Comm) -> None:
        """Raise an error if the ranks would not make the same terms. This is collective."""
        check_same(comm, "The number of point_sources", len(self.point_sources))


@dataclass(frozen=True, kw_only=True, eq=False)
class HeatProblem(Facade[ProblemData]):
    """The problem ``capacity ∂t u - div(conductivity ∇u) = source``, on any mesh. It is immutable.

    Each of the first four arguments is a number, a vectorised callable, a DOLFINx ``Function`` or
    ``Constant``, the result of :func:`from_ufl`, or a dict of these by cell tag or name. Callables
    get points ``x`` of shape ``(3, n)`` and may return a scalar. The first three also take the
    result of :func:`of_temperature`, and the source that of :func:`of_time`. A capacity that
    changes in time does not by itself change the temperature.

    Args:
        conductivity: A positive number or a symmetric positive definite matrix. A callable takes
            ``x`` and returns the shape ``(n,)`` or ``(dim, dim, n)``.
        capacity: The heat capacity per volume, which is positive. A callable takes ``x``.
        source: The heat per volume and time. A callable takes ``x`` and ``t``. It is 0 on the tags
            that a dict leaves out.
        initial: The temperature at the first time. A callable takes ``x``. It may also be a
            :class:`SteadyState`, or a :class:`Slab` or a :class:`Solution`, which stands for its
            last temperature. If it is given, :func:`solve_steady` starts from it too.
        bcs: The conditions on facets. Where the boundary has none, the body is insulated.
        latent_heat: A :class:`PhaseChange`, or a dict of these for some tags.
        symmetry: ``"axial"`` on a mesh in 1D or 2D, or ``"spherical"`` in 1D. The mesh is then the
            section of a body of revolution, with ``x[0]`` the radius. Heat, flows and norms are
            those of the whole body, and the axis needs no condition.
        point_sources: A sequence of :class:`PointSource` objects.

    Example:
        >>> problem = stvem.HeatProblem(
        ...     conductivity={"aluminium": 205.0, "copper": 390.0},
        ...     capacity={"aluminium": 2.43e6, "copper": 3.45e6},
        ...     initial=25.0,
        ...     bcs=[stvem.NeumannBC(1e5, "chip"), stvem.RobinBC(50.0, 25.0, "air")],
        ... )
    """

    conductivity: Any = 1.0
    capacity: Any = 1.0
    source: Any = 0.0
    initial: Any = _NO_INITIAL
    bcs: Sequence[Condition] = ()
    latent_heat: PhaseChange | Mapping[Any, PhaseChange] | None = None
    symmetry: str | None = None
    point_sources: Sequence[PointSource] = ()

    def __post_init__(self) -> None:
        for name in ("conductivity", "capacity", "source", "initial"):
            if argument := _argument_for(value := getattr(self, name)):
                raise TypeError(f"{name} cannot be a {type(value).__name__}.{argument}")
        if self.bcs is None or (isinstance(self.bcs, Mapping) and self.bcs):
            raise TypeError(
                f"bcs must be a list, not {self.bcs!r:.60}. Each condition names its own facets, "
                'as DirichletBC(20.0, "inlet") does, and an empty list insulates the body.'
            )
        bcs = as_tuple(self.bcs)
        for bc in bcs:
            if not isinstance(bc, Condition):
                raise TypeError(
                    "bcs must hold DirichletBC, NeumannBC and RobinBC of dolfinx_stvem, or its "
                    f"RadiationBC and Contact, not {type(bc).__module__}.{type(bc).__name__}."
                    + _argument_for(bc)
                )
        conditions = [unwrap(bc) for bc in bcs]
        on_the_rest = [condition for condition in conditions if condition.where is None]
        for first, second in combinations(on_the_rest, 2):
            if not may_share(first, second):
                place = "the rest of the boundary, as both have where=None"
                raise ValueError(overlap_error(first, second, place))
        object.__setattr__(self, "bcs", bcs)
        object.__setattr__(self, "point_sources", as_tuple(self.point_sources))
        for source in self.point_sources:
            instance_of(
                "Each of point_sources", source, PointSource, "Give its power and position."
            )
        if self.symmetry is not None:
            one_of("symmetry", self.symmetry, SYMMETRIES)
        initial = self.initial
        if not isinstance(initial, Computed):
            initial = CellData("initial", initial, partial(Datum, timed=False))
        matrix = partial(datum_or_law, convert=coefficient)
        load = partial(datum_or_law, kind=Kind.SCALAR, convert=partial(Datum, timed=True))
        latent_heat = {} if self.latent_heat is None else self.latent_heat
        record = ProblemData(
            CellData(
                "conductivity", self.conductivity, partial(matrix, kind=Kind.DEFINITE), or_law=True
            ),
            CellData("capacity", self.capacity, partial(matrix, kind=Kind.POSITIVE), or_law=True),
            CellData("source", self.source, load, sparse=True, or_law=True),
            initial,
            conditions,
            ByTag("latent_heat", latent_heat, _phase_change, sparse=True),
            SYMMETRIES[self.symmetry] if self.symmetry else None,
            [unwrap(source) for source in self.point_sources],
            not isinstance(self.initial, _LeftOut),
        )
        super().__init__(record)


def _argument_for(value: Any) -> str:
    """Return a sentence that names the argument for an object, or "" if it has none of its own."""
    arguments = {Condition: "bcs", PhaseChange: "latent_heat", PointSource: "point_sources"}
    return "".join(
        f" That goes into {name}." for kind, name in arguments.items() if isinstance(value, kind)
    )


def _phase_change(name: str, value: Any) -> PhaseChange:
    instance_of(name, value, PhaseChange, "Write PhaseChange(heat, solidus, liquidus).")
    return value
