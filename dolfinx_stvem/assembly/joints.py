"""The space that thin cells, warped facets and the conditions on inner facets ask for."""

from functools import partial

import numpy as np

from dolfinx_stvem.assembly.warps import fit_to_warps
from dolfinx_stvem.materials.layers import FacetConductances
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.thin_cells import fit_to_shapes
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.conditions import DirichletBC
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.terms.common.stacks import StackedSpace
from dolfinx_stvem.terms.contact import is_weak
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import Halo, collective


def fitted(problem: ProblemData, space: Discretisation, medium: Medium) -> StackedSpace:
    """Return the space to solve in, which has more moments where the problem needs them."""
    space = fit_to_shapes(space, medium, partial(_facet_conductances, problem, space))
    checked = fit_to_warps(space, medium)
    space = fit_to_conditions(problem, checked.space, medium)
    return checked if space is checked.space else StackedSpace(space)


def fit_to_conditions(
    problem: ProblemData, space: Discretisation, medium: Medium | None = None
) -> Discretisation:
    """Give each facet with an inner condition its :class:`Joint`. This is collective.

    Tight and loose contacts give the same solution. A loose one suits multigrid better, but loses
    precision if its conductance is large. So a contact is loose only where its conductance is known
    to be small, which needs a ``medium`` and a constant conductance.
    """
    inner = [bc for bc in problem.conditions if bc.inner]
    if not inner:
        return space
    mesh = space.mesh
    joints = np.full(len(mesh.facets.regions), Joint.PLAIN.value)
    conductances = np.full(len(joints), np.inf)
    for condition, facets in zip(inner, condition_facets(inner, mesh), strict=True):
        joints[facets] = Joint.TIGHT if condition.two_sided else Joint.CONDITION
        if condition.two_sided and condition.constant_coefficient and medium:
            conductances[facets] = _largest_values(condition.constant_coefficient, facets, space)
    if medium:
        loose = is_weak(Halo(mesh.facets.layout).share(conductances), medium.facet_conductances)
        joints[loose] = Joint.LOOSE
    return space.with_joints(joints)


def _facet_conductances(problem: ProblemData, space: Discretisation) -> FacetConductances:
    """Collect the conductances of all conditions. A contact that changes counts as perfect."""
    mesh = space.mesh
    films = np.zeros(len(mesh.facets.regions))
    laws, heated = np.zeros((2, len(films)), dtype=bool)
    contacts = np.full(len(films), np.inf)
    selected = condition_facets(problem.conditions, mesh)
    for condition, facets in zip(problem.conditions, selected, strict=True):
        if condition.kind is DirichletBC:
            films[facets] = np.inf
        elif condition.two_sided:
            if condition.constant_coefficient:
                contacts[facets] = _largest_values(condition.constant_coefficient, facets, space)
        elif condition.constant_coefficient:
            films[facets] += _largest_values(condition.constant_coefficient, facets, space)
        elif condition.nonlinear or condition.timed_coefficient:
            laws[facets] = True
        else:
            heated[facets] |= condition.datum.constant != 0
    halo = Halo(mesh.facets.layout)
    return FacetConductances(halo.share(films), laws, halo.share(contacts), heated)


def _largest_values(coefficient: Datum, facets: Ints, space: Discretisation) -> Floats:
    """Return the largest value of a coefficient on each of some facets, or 0 on a ghost."""
    owned = facets < space.mesh.facets.layout.size_local
    integrator, sites = Quadrature(space, None, on_facets=True).portion(facets[owned])
    values = np.zeros(len(facets))
    read = coefficient.bind(sites)
    with collective(space.mesh.comm):
        values[owned] = integrator.extremes(read([0.0])[0])[1][:, 0]
    return values
