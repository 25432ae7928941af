"""The space that the conditions on inner facets ask for."""

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.thin_cells import fit_to_shapes
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.terms.contact import is_weak
from dolfinx_stvem.util.parallel import Halo, collective


def fitted(problem: ProblemData, space: Discretisation, medium: Medium) -> Discretisation:
    """Return the space to solve in, with more moments at thin cells and at inner conditions."""
    return fit_to_conditions(problem, fit_to_shapes(space, medium), medium)


def fit_to_conditions(
    problem: ProblemData, space: Discretisation, medium: Medium | None = None
) -> Discretisation:
    """Give each facet with an inner condition its :class:`Joint`. This is collective.

    Tight and loose contacts give the same solution. A loose one suits multigrid better, but loses
    precision if its conductance is large. So a contact is loose only where its conductance is known
    to be small, which needs a ``medium`` and a conductance that is no law.
    """
    inner = [bc for bc in problem.conditions if bc.inner]
    if not inner:
        return space
    mesh = space.mesh
    joints = np.full(len(mesh.facets.regions), Joint.PLAIN.value)
    conductances = np.full(len(joints), np.inf)
    for condition, facets in zip(inner, condition_facets(inner, mesh), strict=True):
        joints[facets] = Joint.TIGHT if condition.two_sided else Joint.CONDITION
        if condition.two_sided and condition.coefficient and medium:
            owned = facets[facets < mesh.facets.layout.size_local]
            integrator, sites = Quadrature(space, None, on_facets=True).portion(owned)
            read = condition.coefficient.bind(sites)
            with collective(mesh.comm):
                conductances[owned] = integrator.extremes(read([0.0])[0])[1][:, 0]
    if medium:
        loose = is_weak(Halo(mesh.facets.layout).share(conductances), medium.facet_conductances)
        joints[loose] = Joint.LOOSE
    return space.with_joints(joints)
