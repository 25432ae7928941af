"""The slopes of the enthalpy with which Newton's method follows a sharp front.

The tangent is a poor guide beside a narrow peak of the capacity, such as latent heat. Outside the
peak it misses the heat that a step would cross, and inside it promises more heat than is left.
Secants take its place in both cases. They become the tangent as the steps get small.
"""

import math

import numpy as np

from dolfinx_stvem.materials.material import Material, PointValues
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import Comm, reduce

#: The derivative has failed a node if it has missed the change of the enthalpy by this share.
_MISSED = 0.01

#: A node that moves more than others keeps this share of its slope. Otherwise the steps can cycle.
_KEPT = 0.03

#: Once a solve has taken more steps than smooth laws need, a secant replaces each tangent that is
#: more than so many times as steep.
_USUAL_STEPS = 5
_TOO_STEEP = 2

#: The round-off of a temperature or an enthalpy, as a share of it.
_ROUND_OFF = 1e-14


def secant_slopes(
    comm: Comm, steps: int, material: Material, old: PointValues, new: PointValues, slopes: Floats
) -> Floats:
    """Return what stands for ``dH/dθ`` at the nodes after a Newton step. This is collective.

    Args:
        comm: The ranks.
        steps: The number of steps so far.
        material: The material.
        old: Its state before the step.
        new: Its state after the step.
        slopes: The slopes with which the step was computed.
    """
    moves = np.abs(new.temperature - old.temperature)
    squares, count = reduce(comm, [(moves * moves).sum(), moves.size])
    typical_move = math.sqrt(squares / count)
    tangents = _flattened(material, new, typical_move) if steps > _USUAL_STEPS else new.capacity
    kept = _KEPT * slopes * (moves > typical_move)
    return np.maximum.reduce([tangents, kept, _across_a_peak(material, old, new, slopes)])


def predicted_enthalpy(old: PointValues, new: PointValues, slopes: Floats) -> Floats:
    """Extrapolate the enthalpy at the nodes from one state to the potential of another."""
    return old.enthalpy + slopes * (new.potential - old.potential)


def _flattened(material: Material, state: PointValues, distance: float) -> Floats:
    """Return the tangents, or the lesser secant over a distance where that is much flatter.

    A node just inside the melting range has little latent heat to give. With the tangent it would
    hold its temperature, and a body at its melting point would be released by one cell in a step.
    """
    u = state.temperature
    reach = distance + _ROUND_OFF * np.abs(u)
    below, above = (material.to_enthalpy(u + sign * reach)[0] for sign in (-1, 1))
    rises = np.minimum(above - state.enthalpy, state.enthalpy - below)
    secants = (rises + _ROUND_OFF * np.abs(state.enthalpy)) / (reach * state.conductivity)
    return np.where(_TOO_STEEP * secants < state.capacity, secants, state.capacity)


def _across_a_peak(
    material: Material, old: PointValues, new: PointValues, slopes: Floats
) -> Floats:
    """Return the secants of the nodes whose enthalpy a step has missed, and 0 for the others.

    A Newton step can jump over the melting range, so that the Jacobian misses the latent heat, and
    the next step jumps back. Such a node takes the secant to the state whose enthalpy the step has
    predicted, as primal-dual Newton methods for total variation do.
    """
    predicted = predicted_enthalpy(old, new, slopes)
    gap = new.enthalpy - predicted
    noise = _ROUND_OFF * (np.abs(new.enthalpy) + new.capacity * np.abs(new.potential))
    missed = np.abs(gap) > _MISSED * np.abs(predicted - old.enthalpy) + noise
    secants = np.zeros(gap.shape)
    if missed.any():
        temperature = material.predicted_temperatures(new, gap, missed)
        distance = new.potential[missed] - material.to_potential(temperature)
        secants[missed] = np.where(distance == 0, 0, gap[missed] / distance)
    return secants
