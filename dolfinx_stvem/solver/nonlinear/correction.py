"""The last correction of Newton's method, after which the heat balances to round-off.

It is so small that the terms follow it by their Jacobians, and no law is read again. The enthalpy
that the next slab starts from is that of the Jacobian too, so no heat is lost.
"""

import math

import numpy as np

from dolfinx_stvem.assembly.balance import HeatBalance, heat_rates
from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.assembly.linearisation import Linearisation
from dolfinx_stvem.linalg.newton import Newton, NewtonResult
from dolfinx_stvem.linalg.newton_steps import FULL_TOLERANCE
from dolfinx_stvem.solver.nonlinear.system import KrylovSolve, ScaledSystem
from dolfinx_stvem.space.vector import SlabVector


def corrected_result(
    newton: Newton, system: ScaledSystem, result: NewtonResult[Iterate, Linearisation]
) -> Iterate:
    """Correct the result of a solve that has ended early. This is collective.

    The solve's own estimate and a uniform rise balance the body as a whole. If the cells have
    several tags, the heat of each must balance too, and so the correction is solved in full.
    """
    iterate, derivative = result.point, result.derivative
    assert result.correction is not None and derivative is not None
    limit = result.tolerance * system.largest_change(iterate)
    if len(iterate.equations.space.mesh.marks.cell_tags.sets) == 1:
        estimate = _changed(iterate, derivative, system.packing.unpack(result.correction))
        if solution := _balanced(estimate, derivative, limit):
            return solution
    derivative, right = iterate.linearise(), -iterate.residual
    change = KrylovSolve(newton, system, iterate, derivative).solve(
        right, np.zeros_like(right.facets), FULL_TOLERANCE / result.remaining
    )
    estimate = _changed(iterate, derivative, change)
    return _balanced(estimate, derivative, limit) or estimate


def _changed(iterate: Iterate, linearisation: Linearisation, change: SlabVector) -> Iterate:
    """Change the unknowns of an iterate, given the derivative there or nearby."""
    changes = linearisation.chain.apply(change)
    return iterate.corrected(change, iterate.fields.plus(changes), linearisation.parts(changes))


def _balanced(iterate: Iterate, linearisation: Linearisation, limit: float) -> Iterate | None:
    """Raise the unknowns of an iterate uniformly, until the heat balances.

    Returns:
        The result, or None if the rise would exceed a limit.
    """
    conditions = iterate.equations.conditions
    space = conditions.space
    rise = SlabVector.uniform(space, 1.0)
    rise.facets *= ~iterate.constrained.repeat(space.moments.counts)
    per_degree = linearisation.chain.apply(rise)
    rates = heat_rates(space.mesh, linearisation.parts(per_degree))
    gain = HeatBalance.of(rates, iterate.constrained, conditions).excess
    degrees = -iterate.balance.excess / gain if gain else math.inf
    if not abs(degrees) <= limit:
        return None
    changes = per_degree.times(degrees)
    parts = linearisation.parts(changes)
    return iterate.corrected(rise * degrees, iterate.fields.plus(changes), parts)
