"""The solution on one slab, as users see it."""

from dolfinx_stvem.mesh.select.selection import CellTags, Where
from dolfinx_stvem.physics.events import Crossing
from dolfinx_stvem.solution.outputs import Outputs
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.slab_space import SlabSpace


class Slab(Outputs[SlabResult]):
    """The solution between two knots, as :func:`march` yields it."""

    def __init__(
        self, record: SlabResult, space: SlabSpace, events: tuple[Crossing, ...] = ()
    ) -> None:
        super().__init__(record)
        self._space = space
        self._events = events

    @property
    def t0(self) -> float:
        """The start of the slab."""
        return self._record.t0

    @property
    def t1(self) -> float:
        """The end of the slab."""
        return self._record.t1

    @property
    def space(self) -> SlabSpace:
        """The space of this slab, which has its mesh."""
        return self._space

    @property
    def events(self) -> tuple[Crossing, ...]:
        """Those of the ``events`` of :func:`march` that have occurred at the end of the slab."""
        return self._events

    @property
    def iterations(self) -> int:
        """The number of iterations of the linear solver. A direct solve counts as one.

        For a nonlinear problem, it is the sum over all the solves that Newton's method has made.
        """
        return self._record.report.iterations

    @property
    def newton_steps(self) -> int:
        """The number of steps of Newton's method. A linear problem takes one.

        For a nonlinear one, they include those of the attempts that a tolerance has rejected.
        """
        return self._record.report.newton_steps

    @property
    def num_dofs(self) -> int:
        """The number of moments."""
        return self._record.space.num_dofs

    def heat_flow(self, where: Where = None, into: CellTags = None) -> float:
        """Compute the heat that entered the body, or a region of it, through some facets.

        Args:
            where: A facet tag, a name, a marker or a list of them. None is all facets through which
                heat can enter: the boundary, and those of conditions with ``inner=True``.
            into: A cell tag, a name or a list of them. The result is then what entered those cells,
                also from other cells and across contacts.

        Returns:
            The amount of heat during the slab. Its rate at an instant is the quantity ``Power``.
        """
        return self._record.heat_flow(where, into)

    def __repr__(self) -> str:
        return f"Slab(t0={self.t0:g}, t1={self.t1:g}, {self._space!r})"
