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
from dolfinx_stvem.util.arrays import Floats


def corrected_result(
    newton: Newton, system: ScaledSystem, result: NewtonResult[Iterate, Linearisation]
) -> Iterate:
    """Correct the result of a solve that has ended early. This is collective.

    The solve's own estimate and a small rise balance the body as a whole. If the cells have
    several tags, the heat of each must balance too, and so the correction is solved in full.
    """
    iterate, derivative = result.point, result.derivative
    assert result.correction is not None and derivative is not None
    rise = _rise(iterate, system.changes(iterate))
    if len(iterate.equations.space.mesh.marks.cell_tags.sets) == 1:
        estimate = _changed(iterate, derivative, system.packing.unpack(result.correction))
        if solution := _balanced(estimate, derivative, rise, result.tolerance):
            return solution
    derivative, right = iterate.linearise(), -iterate.residual
    change = KrylovSolve(newton, system, iterate, derivative).solve(
        right, np.zeros_like(right.facets), FULL_TOLERANCE / result.remaining
    )
    estimate = _changed(iterate, derivative, change)
    return _balanced(estimate, derivative, rise, result.tolerance) or estimate


def _changed(iterate: Iterate, linearisation: Linearisation, change: SlabVector) -> Iterate:
    """Change the unknowns of an iterate, given the derivative there or nearby."""
    return iterate.corrected(change, linearisation.chain.apply(change), linearisation)


def _rise(iterate: Iterate, changes: Floats) -> SlabVector:
    """Return a rise of the unknowns that is as large in each cell as the cell's change on the slab.

    A uniform one would warm the parts that no heat has reached, and a source law may ignite them.
    """
    space = iterate.equations.space
    on_facets = space.mesh.facets.on_both_sides(changes).mean(axis=1) * ~iterate.constrained
    rise = SlabVector.uniform(space, 1.0)
    rise.cells[:, 0, 0] = changes[space.element_cells]
    rise.facets *= on_facets.repeat(space.moments.counts)
    return rise


def _balanced(
    iterate: Iterate, linearisation: Linearisation, rise: SlabVector, limit: float
) -> Iterate | None:
    """Add the share of a rise to the unknowns of an iterate with which the heat balances.

    Returns:
        The result, or None if the share would exceed a limit.
    """
    conditions = iterate.equations.conditions
    of_the_rise = linearisation.chain.apply(rise)
    rates = heat_rates(conditions.space.mesh, linearisation.parts(of_the_rise))
    gain = HeatBalance.of(rates, iterate.constrained, conditions).excess
    share = -iterate.balance.excess / gain if gain else math.inf
    if not abs(share) <= limit:
        return None
    return iterate.corrected(rise * share, of_the_rise.times(share), linearisation)
