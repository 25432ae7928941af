"""The solution of a steady problem, as users see it."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_stvem.mesh.select.selection import CellTags, Where
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.quantities import Quantity
from dolfinx_stvem.solution.functions import to_function
from dolfinx_stvem.solution.limiter import Bounds, limit
from dolfinx_stvem.solution.point_values import point_values
from dolfinx_stvem.solution.quantities.errors import known_error
from dolfinx_stvem.solution.quantities.values import (
    Quantities,
    as_asked,
    as_quantities,
    quantity_values,
)
from dolfinx_stvem.solution.result import HistoryEntry, SlabResult
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.space.times import refuse_time
from dolfinx_stvem.util.arrays import Floats

_NO_TIME = "The methods of a steady state take no time."


class SteadyState(Computed[SlabResult]):
    """The temperature of :func:`solve_steady` or :func:`simulate`. All methods are collective.

    It serves as the ``initial`` of a :class:`HeatProblem`, on any mesh of the same domain.
    :func:`errors`, :func:`estimate`, the writer and the pictures take it in place of a solution.
    """

    def __init__(
        self,
        record: SlabResult,
        space: SlabSpace,
        history: Sequence[HistoryEntry] = (),
        stopped_by: str | None = None,
        errors: Mapping[Quantity, float] | None = None,
    ) -> None:
        super().__init__(record)
        self._time = np.array([record.t0])
        self._space = space
        self._history = tuple(history)
        self._stopped_by = stopped_by
        self._errors = dict(errors or {})

    @property
    def space(self) -> SlabSpace:
        """The space, which has the mesh. After a refinement it is not the one that was passed."""
        return self._space

    @property
    def history(self) -> tuple[HistoryEntry, ...]:
        """The ``num_dofs`` and the ``estimate`` of each iteration of a refinement."""
        return self._history

    @property
    def stopped_by(self) -> str | None:
        """Why a refinement ended, as in :attr:`Solution.stopped_by`."""
        return self._stopped_by

    @property
    def num_dofs(self) -> int:
        """The number of moments."""
        return self._record.space.num_dofs

    def eval(self, points: npt.ArrayLike, *, bounds: Bounds = None) -> Floats:
        """Evaluate the temperature at some points, as :meth:`Slab.eval` does."""
        return point_values(self._record, points, self._time, bounds, gradient=False)[0]

    def eval_gradient(self, points: npt.ArrayLike, *, bounds: Bounds = None) -> Floats:
        """Evaluate its gradient at some points, as :meth:`Slab.eval_gradient` does."""
        return point_values(self._record, points, self._time, bounds, gradient=True)[0]

    def to_function(
        self, V: fem.FunctionSpace | None = None, *, bounds: Bounds = None
    ) -> fem.Function:
        """Interpolate the temperature into a DOLFINx space, as :meth:`Slab.to_function` does."""
        refuse_time(V, _NO_TIME)
        return to_function(limit(self._record.before, bounds), V)

    def heat(self, where: CellTags = None) -> float:
        """Compute the heat that the body or a region holds, as :meth:`Slab.heat` does."""
        refuse_time(where, _NO_TIME)
        return self._record.before.heat(where)

    def mean(self, where: CellTags = None) -> float:
        """Average the temperature over the body or a region, as :meth:`Slab.mean` does."""
        refuse_time(where, _NO_TIME)
        return self._record.before.mean(where)

    def value(self, quantities: Quantities) -> float | Floats:
        """Compute one quantity or a sequence of them, as :meth:`Slab.value` does."""
        record = self._record
        listed = as_quantities(record.comm, quantities)
        return as_asked(quantity_values(record, listed, self._time)[0], quantities)

    def error(self, quantity: Quantity) -> float:
        """Return the estimate of a quantity's error, as :meth:`Solution.error` does."""
        return known_error(self._errors, quantity)

    def heat_flow(self, where: Where = None, into: CellTags = None) -> float:
        """Compute the power that enters through the facets of :meth:`Slab.heat_flow`."""
        return self._record.heat_flow(where, into)

    def __repr__(self) -> str:
        space = self._record.space
        reason = f", stopped by {self._stopped_by}" if self._stopped_by else ""
        return (
            f"SteadyState({space.mesh.num_cells_global} cells, {space.scheme.name}, "
            f"{space.num_dofs} unknowns{reason})"
        )
