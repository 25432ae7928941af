"""The result of an error estimate."""

from dataclasses import dataclass
from typing import NamedTuple

from dolfinx import fem

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import find_slab, find_substeps
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade


class Squares(NamedTuple):
    """The squared indicators of the elements of a slab.

    Attributes:
        whole: The squares.
        in_time: The part of them that comes from the jumps in time.
        from_pulses: The part that comes from data that the step does not resolve.
    """

    whole: Floats
    in_time: Floats
    from_pulses: Floats


class IndicatorData(NamedTuple):
    """The record behind :class:`Indicators`.

    Attributes:
        times: The knots.
        spaces: The space of each slab.
        elements: The indicators on each slab.
        squares: Their squares, with some parts of these.
    """

    times: Floats
    spaces: list[Discretisation]
    elements: tuple[Floats, ...]
    squares: list[Squares]

    def at(self, t: float | None) -> tuple[MeshData, Floats]:
        """Return the mesh at a time, and the indicator of the element over each of its cells."""
        index, t = find_slab(self.times, self.times[-1] if t is None else t)
        space = self.spaces[index]
        steps, _ = find_substeps(space.substeps, (self.times[index], self.times[index + 1]), t)
        return space.mesh, self.elements[index][space.element_offsets[:-1] + steps]


@dataclass(frozen=True, eq=False)
class Indicators(Facade[IndicatorData]):
    """Estimates of the energy error. Their squares add up.

    Attributes:
        total: The estimate over all slabs and ranks.
        times: The knots.
        slabs: The estimate on each slab, over all ranks.
        elements: For each slab, the indicators of this rank's elements: cell after cell, and over
            each cell its substeps in order.
    """

    total: float
    times: Floats
    slabs: Floats
    elements: tuple[Floats, ...]
    _record: IndicatorData

    def to_function(self, t: float | None = None) -> fem.Function:
        """Turn the indicators of the elements at a time into a DOLFINx function.

        Args:
            t: The time. The default is the last one.

        Returns:
            A function on the background that is constant on each polytope.
        """
        mesh, values = self._record.at(t)
        background = mesh.support.background()
        V = background.discontinuous_space(0)
        function = background.new_function(V, "indicator")
        polytopes = background.polytopes
        function.x.array[V.dofmap.list[: len(polytopes), 0]] = values[polytopes]
        function.x.scatter_forward()
        return function

    def __repr__(self) -> str:
        return f"Indicators(total={self.total:.6g}, {len(self.slabs)} slabs)"
