"""The temperature from which Newton's method looks for a steady state."""

import numpy as np
from scipy import optimize

from dolfinx_stvem.equations.boundary import Boundary
from dolfinx_stvem.equations.joints import fit_to_conditions
from dolfinx_stvem.equations.loads import SourceLoad
from dolfinx_stvem.equations.point_load import PointLoad
from dolfinx_stvem.equations.reaction import Reaction
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.solver.start import initial_temperatures
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce

#: A uniform temperature is looked for at these distances from that of the surroundings.
_DISTANCES = 2.0 ** np.arange(-4, 30)


def steady_guess(
    problem: ProblemData, space: Discretisation, instant: Span, settings: Settings
) -> Floats:
    """Return a temperature for each cell. This is collective.

    It is the initial datum, unless that is the default. Otherwise it is the mean of the held
    temperatures, or without any a uniform one at which the body gains as much heat as it loses.
    """
    quadrature = Quadrature(space, settings.quadrature_degree)
    data = problem.initial_data
    if isinstance(problem.initial, Computed) or any(datum.constant != 0 for datum in data):
        return initial_temperatures(problem, quadrature, instant.t0)
    boundary = Boundary(problem, fit_to_conditions(problem, space), settings.quadrature_degree)
    dofs, temperatures = boundary.surroundings(instant)
    held = any(term.fixed for term in boundary.terms)
    temperatures = temperatures[boundary.fixed[dofs]] if held else temperatures
    total, count = reduce(space.mesh.comm, [temperatures.sum(), len(temperatures)])
    level = total / (count or 1)
    if not held:
        level = _balancing(problem, quadrature, boundary, instant, level)
    return np.full(space.mesh.num_cells, level)


def _balancing(
    problem: ProblemData, quadrature: Quadrature, boundary: Boundary, instant: Span, level: float
) -> float:
    """Find the uniform temperature that a body would reach from a level, or return the level."""
    space = boundary.quadrature.space
    mesh = space.mesh
    temperatures = np.full(mesh.num_cells, level)
    reaction = Reaction(problem, quadrature)
    reaction.follow(instant, temperatures)
    for term in boundary.nonlinear_terms:
        term.follow(instant, temperatures)
    load = SourceLoad(problem, quadrature)(instant)
    if problem.point_sources:
        load += PointLoad(problem, quadrature)(instant, np.ones(mesh.num_cells)).table
    data = boundary.read(instant, 0.0)
    one = space.zeros()
    one[:, 0, 0] = 1

    def gain(u: float) -> float:
        inside = mesh.cells.measures @ (load + reaction.moments(u * one))[:, 0, 0]
        lost = boundary.per_facet(boundary.residual(data, u * space.moments.constant)).sum()
        return float(reduce(mesh.comm, inside - lost))

    sign = np.sign(gain(level))
    near = level
    for far in level + sign * _DISTANCES:
        try:
            if gain(far) * sign <= 0:
                return float(optimize.brentq(gain, near, far, rtol=1e-3))
        except ValueError:  # a law ends there
            break
        near = far
    return level
