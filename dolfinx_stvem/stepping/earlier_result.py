"""The result of an earlier solve as the initial temperature. All functions are collective."""

from typing import Any

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import extremes

#: Two materials store heat alike if their enthalpies rise by the same amount, to this share.
_ALIKE = 1e-6


def final_state(initial: Computed[Any], space: Discretisation) -> Snapshot:
    """Return the last state of a steady state, a slab or a solution, if it suits a space."""
    record: SlabResult | SolutionData = unwrap(initial)
    state = (record.slabs[-1] if isinstance(record, SolutionData) else record).end()
    old = state.space.mesh
    if (old.dim, old.comm.size) != (space.mesh.dim, space.mesh.comm.size):
        raise ValueError("initial must be on a mesh of the same dimension and the same ranks.")
    return state


def state_in_medium(state: Snapshot, space: Discretisation, medium: Medium) -> Snapshot:
    """Project the temperature of a state onto a space, whose materials may be other ones."""
    field = transfer(state.field, state.space, space)
    # Only the scheme that has computed Π* u gains from it.
    alike = state.space.mesh is space.mesh and state.space.scheme.name == space.scheme.name
    star = transfer(state.star, state.space, space) if alike else field
    if state.enthalpy is None or medium.materials is None:
        return Snapshot(space, medium, field, star)
    return Snapshot(space, medium, field, star, _enthalpy(state, space, medium, star))


def _enthalpy(state: Snapshot, space: Discretisation, medium: Medium, star: Floats) -> Floats:
    """Keep the enthalpy in the cells whose material is the same, and else take that of ``star``.

    The polynomial of the temperature does not tell how much of a cell at a front has melted.
    """
    bounds = extremes(space.mesh.comm, state.star[:, 0])
    old_low, old_high = (_uniform_enthalpy(state.space, state.medium, u) for u in bounds)
    low, high = (_uniform_enthalpy(space, medium, u) for u in bounds)
    old_rise = transfer(old_high - old_low, state.space, space)[:, 0]
    same = np.isclose((high - low)[:, 0], old_rise, rtol=_ALIKE, atol=0)
    kept = low + transfer(state.density - old_low, state.space, space)
    return np.where(same[:, None], kept, medium.enthalpy(star))


def _uniform_enthalpy(space: Discretisation, medium: Medium, u: Floats) -> Floats:
    """Return the moments of the enthalpy on each cell at one temperature."""
    uniform = np.zeros((space.mesh.num_cells, space.basis.size))
    uniform[:, 0] = u
    return medium.enthalpy(uniform)
