"""The end of a slab, from which another run can continue."""

from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_stvem.physics.data import Stored
from dolfinx_stvem.solution.restart import RestartState
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import Facade, unwrap


class CheckpointData(NamedTuple):
    """The record behind a checkpoint.

    Attributes:
        space: The space whose basis the coefficients refer to. It may be a revolved one.
        field: The coefficients of ``Π^N u`` on each cell.
        star: The coefficients of ``Π* u`` on each cell.
        enthalpy_correction: The moments of the enthalpy less those of ``star``, with materials.
        replaces: The user's space, for which the checkpoint's space stands.
        restart: The state of the controllers.
        brings_its_mesh: Whether the mesh has been read from the file.
        on_pieces: Whether the correction refers to the rule on the pieces, as that of a file does.
    """

    space: Discretisation
    field: Floats
    star: Floats
    enthalpy_correction: Floats | None
    replaces: SlabSpace
    restart: RestartState
    brings_its_mesh: bool = False
    on_pieces: bool = False


@dataclass(frozen=True, eq=False)
class Checkpoint(Facade[CheckpointData], Stored):
    """The end of a slab, as :func:`dolfinx_stvem.io.read_checkpoint` returns it.

    Attributes:
        t1: The time to continue from.
        space: The space of the slab. It is the one that was passed, or the one that the file
            holds. For an agglomerate of other shapes, ``march`` takes it in place of the former.
    """

    t1: float
    space: SlabSpace
    _record: CheckpointData

    def __repr__(self) -> str:
        return f"Checkpoint(t1={self.t1!r}, {self.space!r})"


def checkpoint_of(slab: Slab) -> Checkpoint:
    """Return the end of a slab."""
    result = unwrap(slab)
    end = result.end()
    record = CheckpointData(
        end.space, end.field, end.star, end.enthalpy_correction, slab.space, result.restart
    )
    return Checkpoint(slab.t1, slab.space, record)
