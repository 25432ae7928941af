"""The derivatives of an objective by the parameters of its problem. All functions are collective.

The adjoint gives the weights of what the data enter: the rows of each slab, its prescribed
temperatures, its enthalpy, and the start of the run. The terms turn these into derivatives.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from dolfinx_stvem.analysis.adjoint.checks import check_run, check_solution
from dolfinx_stvem.analysis.adjoint.march import BackwardMarch
from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.analysis.adjoint.slab import SlabAdjoint
from dolfinx_stvem.analysis.adjoint.zero_amplitudes import warn_of_hidden_features
from dolfinx_stvem.assembly.problem import DiscreteProblem
from dolfinx_stvem.assembly.sensitivities import SlabWeights, add_slab, add_start
from dolfinx_stvem.materials.capacity.weights import add_density_weights
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.physics.conditions import DirichletBC
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.parameters import Sensitivities, inputs_of
from dolfinx_stvem.solution.earlier_result import earlier_weights, keeps_enthalpy, slabs_of_initial
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.space.transfer import transfer
from dolfinx_stvem.terms.common.conductivity_weights import add_field_weights, add_size_weights
from dolfinx_stvem.util.arrays import Floats


def derivatives(objective: Objective, parameters: Sequence[Any]) -> list[Floats]:
    """Return the derivative by each parameter, in the shape of its values.

    If the run has started from an earlier result that depends on a parameter, the adjoint goes on
    through that result.
    """
    earlier = list(_earlier_runs(objective))
    problems = [run.problem for run in (objective, *earlier)]
    total = Sensitivities(problems, parameters, objective.slabs[0].comm)
    while earlier and not total.uses(*inputs_of(earlier[-1].problem)):
        earlier.pop()
    check_run(objective, total)
    for run in earlier:
        check_run(run, total, later=objective.problem)
    end = None
    for run in (objective, *earlier):
        end = _add_run(run, end, total)
    results = total.derivatives()
    for run in (objective, *earlier):
        warn_of_hidden_features(run.slabs, total)
    return results


def _earlier_runs(objective: Objective) -> Iterator[Objective]:
    """Yield the run that an objective's has started from, then the one before that, and so on."""
    while initial := _earlier_result(objective.slabs[0]):
        objective = Objective.without_quantities(slabs_of_initial(initial))
        yield objective


def _earlier_result(first: SlabResult) -> Computed[Any] | None:
    """Return the result that a run has started from, if any.

    A steady state takes its ``initial`` only as a guess, and a resumed run does not read it.
    """
    initial = first.problem.initial
    is_read = not (first.steady or first.run.resumed)
    return initial if is_read and isinstance(initial, Computed) else None


def _add_run(
    objective: Objective, end: StateWeights | None, total: Sensitivities
) -> StateWeights | None:
    """Add the derivatives of a run, and return the weights of the earlier result's end, if any."""
    march = BackwardMarch(objective, end=end)
    with closing(iter(march)) as adjoints:  # after an error, the ranks close the solver together
        for adjoint in adjoints:
            check_solution(adjoint.result, adjoint.iterate)
            _add_slab(adjoint, total)
    first = objective.slabs[0]
    return None if first.steady else _add_start(adjoint.problem, first, march.weights, total)


def _add_slab(adjoint: SlabAdjoint, total: Sensitivities) -> None:
    """Add the derivatives of a slab's equations, and of the quantities for given unknowns."""
    problem, iterate = adjoint.problem, adjoint.iterate
    data = problem.data
    held = total.uses(*(bc.datum for bc in data.conditions if bc.kind is DirichletBC))
    weights = SlabWeights(
        adjoint.of_cell_terms,
        adjoint.of_facet_terms.facets,
        adjoint.of_prescribed() if held else np.zeros(len(problem.space.moments)),
        adjoint.of_fields.enthalpy if total.uses(*data.capacity.data) else None,
    )
    add_slab(problem, iterate.equations, iterate.laws, weights, total)
    add_field_weights(problem.batches, adjoint.of_projection, iterate.fields.potential, total)
    add_size_weights(problem.medium, adjoint.weights.conductivities, total)


def _add_start(
    problem: DiscreteProblem, first: SlabResult, weights: StateWeights, total: Sensitivities
) -> StateWeights | None:
    """Add the derivatives of a run's start, and return the weights of any earlier result."""
    state = first.before
    add_size_weights(state.medium, weights.conductivities, total)
    if initial := _earlier_result(first):
        return _add_earlier_end(slabs_of_initial(initial).slabs[-1], state, weights, total)
    if first.run.resumed:  # from a fixed temperature, which the capacity turns into heat
        add_density_weights(state.medium, weights.density, state.star, total)
    else:
        add_start(problem, weights.density, weights.field + weights.star, total)
    return None


def _add_earlier_end(
    last: SlabResult, start: Snapshot, weights: StateWeights, total: Sensitivities
) -> StateWeights:
    """Add the derivatives of a start from the end of a result, and return the end's weights.

    Where the two materials are the same, the start keeps the end's heat. Its derivative by the
    capacity is still that of the new material, so the earlier slab's is taken away.
    """
    end = last.end()
    of_end = earlier_weights(end, start, weights)
    passed_on = transfer(end.star, end.space, start.space)
    temperature = np.where(keeps_enthalpy(end, start), passed_on, start.star)
    add_density_weights(start.medium, weights.density, temperature, total)
    if not last.steady:  # which does not read the capacity
        add_density_weights(end.medium, -of_end.density, end.star, total)
    return of_end
