"""The derivatives of the equations by the parameters of a problem. All functions are collective.

Each adds the derivative of a weighted sum, with the unknowns held fixed. So are the choices of the
solve, such as which cells are thin and which rules have been refined.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_stvem.assembly.equations import SlabEquations
from dolfinx_stvem.assembly.initial import add_initial_weights
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.materials.capacity.weights import add_enthalpy_weights, refuse_change_of_mesh
from dolfinx_stvem.materials.constitutive import FieldValues
from dolfinx_stvem.physics.cell_data import CellData
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.util.arrays import Floats


class SlabWeights(NamedTuple):
    """The weights of all that depends on the data in the equations of a slab.

    Attributes:
        rows: Those of the rows of the terms in the cells. On the facets they may have one row for
            the leading cells and one for the others. They must not be changed later.
        conditions: Those of the rows of the conditions, for each facet unknown.
        prescribed: Those of the prescribed temperatures, on the ranks that own them.
        enthalpy: Those of the table of the enthalpy, by way of all that reads it, in this slab and
            in the next. None serves if the capacity has no parameter.
    """

    rows: SlabVector
    conditions: Floats
    prescribed: Floats
    enthalpy: Floats | None


def add_slab(
    problem: DiscreteProblem,
    equations: SlabEquations,
    fields: FieldValues,
    weights: SlabWeights,
    total: Sensitivities,
) -> None:
    """Add the derivative of the equations of a slab, for a fixed heat at its start."""
    context, medium, mesh = equations.context, problem.medium, problem.space.mesh
    on_facets = np.where(problem.conditions.fixed, weights.prescribed, weights.conditions)
    rows = [weights.rows] * len(equations.cell_terms)
    rows += [SlabVector(weights.rows.cells, on_facets)] * len(equations.facet_terms)
    for term, on_slab, own in zip(problem.terms, equations.terms, rows, strict=True):
        if term.reads_data:
            on_slab.add_sensitivities(fields, own, total)
    if context.inverse_step and total.uses(*medium.capacity.data):
        assert weights.enthalpy is not None
        if context.before.space.mesh is not mesh:
            refuse_change_of_mesh(context.before.medium, medium, mesh.comm, total)
        relations = equations.constitutive
        add_enthalpy_weights(medium, relations, fields, context.offset, weights.enthalpy, total)


def add_start(
    problem: DiscreteProblem, of_density: Floats, of_temperature: Floats, total: Sensitivities
) -> None:
    """Add the derivative of the heat and of the temperature that the initial datum gives."""
    initial = problem.data.initial
    assert isinstance(initial, CellData)
    parts = initial.parts(problem.space.mesh)
    quadrature = problem.medium.capacity.new_quadrature()
    add_initial_weights(parts, quadrature, problem.medium, of_temperature, of_density, total)
