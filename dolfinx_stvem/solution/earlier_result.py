"""The result of an earlier solve as the initial temperature. All functions are collective."""

from typing import Any

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.solution.result import SlabResult, SolutionData
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.transfer import transfer, transfer_transpose
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import extremes

#: Two materials store heat alike if their enthalpies rise by the same amount, to this share.
_ALIKE = 1e-6


def slabs_of_initial(initial: Computed[Any]) -> SolutionData:
    """Return the slabs of a steady state, a slab or a solution."""
    record: SlabResult | SolutionData = unwrap(initial)
    return record if isinstance(record, SolutionData) else SolutionData([record])


def final_state(initial: Computed[Any], space: Discretisation) -> Snapshot:
    """Return the last state of a steady state, a slab or a solution, if it suits a space."""
    state = slabs_of_initial(initial).slabs[-1].end()
    old = state.space.mesh
    if (old.dim, old.comm.size) != (space.mesh.dim, space.mesh.comm.size):
        raise ValueError("initial must be on a mesh of the same dimension and the same ranks.")
    return state


def state_in_medium(state: Snapshot, space: Discretisation, medium: Medium) -> Snapshot:
    """Project the temperature of a state onto a space, whose materials may be other ones."""
    field = transfer(state.field, state.space, space)
    star = transfer(state.star, state.space, space) if _keeps_star(state, space) else field
    if state.enthalpy is None or medium.materials is None:
        return Snapshot(space, medium, field, star)
    # The polynomial of the temperature does not tell how much of a cell at a front has melted.
    same, old_low, low = _same_material(state, space, medium)
    kept = low + transfer(state.density - old_low, state.space, space)
    return Snapshot(space, medium, field, star, np.where(same, kept, medium.enthalpy(star)))


def keeps_enthalpy(state: Snapshot, start: Snapshot) -> Bools:
    """Mark in a column the cells in which :func:`state_in_medium` has kept a state's enthalpy."""
    if start.enthalpy is None:
        return np.zeros((len(start.star), 1), dtype=bool)
    return _same_material(state, start.space, start.medium)[0]


def earlier_weights(state: Snapshot, start: Snapshot, weights: StateWeights) -> StateWeights:
    """Turn weights of the ``start`` that :func:`state_in_medium` has made into those of a state."""
    space, medium = start.space, start.medium
    kept = weights.density * keeps_enthalpy(state, start)
    field, star = weights.field, weights.star
    star = star + medium.enthalpy_change(start.star, weights.density - kept)
    if not _keeps_star(state, space):
        field, star = field + star, np.zeros(star.shape)
    field, star, kept = (transfer_transpose(a, state.space, space) for a in (field, star, kept))
    return StateWeights(field, star, kept, np.zeros(len(field)))


def _keeps_star(state: Snapshot, space: Discretisation) -> bool:
    """Tell whether ``Π* u`` is passed on. Only the scheme that has computed it gains from it."""
    return state.space.mesh is space.mesh and state.space.scheme.name == space.scheme.name


def _same_material(
    state: Snapshot, space: Discretisation, medium: Medium
) -> tuple[Bools, Floats, Floats]:
    """Mark in a column the cells whose material stores heat as that of a state does.

    Returns:
        The marks, and the old and the new enthalpy at the least temperature of the state.
    """
    bounds = extremes(space.mesh.comm, state.star[:, 0])
    old_low, old_high = (_uniform_enthalpy(state.space, state.medium, u) for u in bounds)
    low, high = (_uniform_enthalpy(space, medium, u) for u in bounds)
    old_rise = transfer(old_high - old_low, state.space, space)[:, :1]
    return np.isclose((high - low)[:, :1], old_rise, rtol=_ALIKE, atol=0), old_low, low


def _uniform_enthalpy(space: Discretisation, medium: Medium, u: Floats) -> Floats:
    """Return the moments of the enthalpy on each cell at one temperature."""
    uniform = np.zeros((space.mesh.num_cells, space.basis.size))
    uniform[:, 0] = u
    return medium.enthalpy(uniform)
