"""The check for a narrow spot or pulse whose amplitude is a parameter of the value zero.

The rules adapt to a datum, which does not show such a feature. Its derivative does, so that is
integrated both on its own rules and on those of the datum. All functions are collective.
"""

from collections.abc import Sequence
from itertools import compress, groupby

import numpy as np
from dolfinx import fem

from dolfinx_stvem.analysis.adjoint.hidden_parameters import places_of_inputs
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.parameters import Sensitivities, inputs_of
from dolfinx_stvem.physics.parameters.inputs import Input, Parameter, values_of
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.checks import AccuracyWarning, warn
from dolfinx_stvem.util.parallel import Comm, on_any_rank, reduce

#: The user is warned if the rules miss more than this share of the derivative's integral.
_MISSED = 0.05

_UNRESOLVED = (
    "{name} has a narrow spot or pulse that a parameter of the value 0 hides from the quadrature, "
    "so the derivative by that parameter may be far off. Start from an amplitude at which the "
    "feature shows beside the rest of {name}, or resolve it by the mesh and the steps."
)


def warn_of_hidden_features(slabs: Sequence[SlabResult], total: Sensitivities) -> None:
    """Warn of each datum whose rules miss its derivative by the parameters that are zero."""
    for conditions, run in groupby(slabs, key=lambda slab: slab.conditions):
        first, *_ = own = list(run)
        mesh = first.space.mesh
        suspects = _suspects(first, total)
        for item, ids, on_facets in places_of_inputs(first.problem, mesh) if suspects else ():
            if item in suspects:
                datum, slope = suspects[item]
                spans = [slab.span for slab in (own[:1] if datum.constant_in_time else own)]
                quadrature = Quadrature(first.space, conditions.degree, on_facets)
                if _is_missed(quadrature, ids, datum, slope, spans, total):
                    warn(_UNRESOLVED.format(name=item.name), AccuracyWarning)


def _suspects(slab: SlabResult, total: Sensitivities) -> dict[Input, tuple[Datum, Datum]]:
    """Map each input that may hide a feature to its expression as a datum, and to its slope."""
    suspects: dict[Input, tuple[Datum, Datum]] = {}
    for item in inputs_of(slab.problem):
        if not (isinstance(item, Datum) and item.symbolic and total.uses(item)):
            continue
        datum = item.profile or item
        is_plain = datum.constant_in_time and datum.is_resolved_by(slab.space.mesh)
        if is_plain or item.symbolic.shape:
            continue
        if zeros := _zeros(slab.comm, total.held_by(item)):
            suspects[item] = datum, Datum(item.name, item.symbolic.slope_at(zeros), timed=True)
    return suspects


def _zeros(comm: Comm, parameters: list[Parameter]) -> list[Parameter]:
    """Return the constants with a zero among their entries, and the functions that vanish."""
    nonzero = [
        values_of(given).all() if isinstance(given, fem.Constant) else values_of(given).any()
        for given in parameters
    ]
    return list(compress(parameters, reduce(comm, nonzero) == 0))


def _is_missed(
    quadrature: Quadrature,
    ids: Ints,
    datum: Datum,
    slope: Datum,
    spans: Sequence[Span],
    total: Sensitivities,
) -> bool:
    """Tell whether the rules of a datum on some regions miss much of the integral of its slope."""
    comm = quadrature.space.mesh.comm
    measures = quadrature.regions.measures.repeat(quadrature.steps)
    sums = np.zeros(2)
    for span in spans:
        quadrature.prescribed_choices = {}
        resolved = seen = quadrature.integrate([(ids, (slope,))], _means, (2,), span)
        if on_any_rank(comm, resolved.rough_in_space | resolved.rough_in_time):
            own = quadrature.integrate([(ids, (datum,))], _means, (2,), span)
            if datum not in total.resolved_at_zero or on_any_rank(comm, own.values):
                quadrature.prescribed_choices = {
                    ((slope,), used.steps, used.step): used.choice for used in own.used
                }
                seen = quadrature.integrate([(ids, (slope,))], _means, (2,), span)
        errors = np.abs(resolved.values[:, 0] - seen.values[:, 0])
        sums += (span.t1 - span.t0 or 1.0) * np.array([errors, resolved.values[:, 1]]) @ measures
    missed, size = reduce(comm, sums)
    return bool(missed > _MISSED * size)


def _means(
    integrator: Integrator, _: Ints, values: list[Floats], points: Floats, weights: Floats
) -> Floats:
    """Average a scalar datum, and its absolute value."""
    rows = values[0][:, 0]
    return np.column_stack([integrator.means(weights @ each) for each in (rows, np.abs(rows))])
