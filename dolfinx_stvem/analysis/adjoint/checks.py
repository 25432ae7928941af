"""The checks that the adjoint of a run gives its derivatives. All functions are collective.

The equations of each slab are made again from the problem, so they must be those that were solved.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import numpy as np

from dolfinx_stvem.analysis.adjoint.hidden_parameters import refuse_hidden
from dolfinx_stvem.analysis.adjoint.objective import Objective
from dolfinx_stvem.assembly.equations import Iterate
from dolfinx_stvem.physics.data import Computed
from dolfinx_stvem.physics.parameters import Sensitivities, inputs_of
from dolfinx_stvem.physics.parameters.checksums import Checksums
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.quantities import Probe
from dolfinx_stvem.solution.quantities.means import PointValue
from dolfinx_stvem.solution.quantities.values import reader_of
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import Ints
from dolfinx_stvem.util.checks import AccuracyWarning, warn
from dolfinx_stvem.util.parallel import extremes, on_any_rank, reduce

#: A solution leaves less than this share of the heat that flows out of balance.
_IMBALANCE = 1e-3

#: The round-off of a balance is less than this share of its summands.
_ROUND_OFF = 1e-9

_CHANGED = (
    "{} has changed since the solve {}. Call gradient before you change it, or solve again. For "
    "data that change during a run, use of_time or from_ufl."
)

_HOLD_FIXED = (
    " This concerns the result that is the problem's initial, which depends on a parameter. To "
    "hold it fixed, pass its to_function() as the initial."
)

_AT_A_CONTACT = (
    "{} lies between two materials at a Contact, and one has a law for its conductivity. Their "
    "mean has no gradient. Name one side with Probe(point, cells=...)."
)

_BETWEEN_MATERIALS = (
    "{} lies between two materials, and weights them by a typical value of a law for the "
    "conductivity. The gradient holds that value fixed, so it may be off by a share of the jump "
    "between the two sides. Name one side with Probe(point, cells=...)."
)


def check_run(objective: Objective, total: Sensitivities, later: ProblemData | None = None) -> None:
    """Raise a ValueError if the derivatives of an objective by some parameters cannot be had.

    Args:
        objective: The objective.
        total: The parameters.
        later: The problem of a later run, if that has started from the objective's slabs.
    """
    slabs = objective.slabs
    first, last = slabs[0], slabs[-1]
    if later and later.symmetry is not first.problem.symmetry:
        raise ValueError("gradient cannot go back to a result with another symmetry." + _HOLD_FIXED)
    if reason := _why_incomplete(slabs) or _what_has_changed(slabs):
        raise ValueError(reason + (_HOLD_FIXED if later else ""))
    if first.run.resumed:
        for item in inputs_of(first.problem.initial):
            total.refuse(item, "the run has not read it, since it was given a start")
    _check_probes(objective, total)
    means = np.concatenate([first.before.field[:, 0], last.unknowns.field[:, 0, 0]])
    low, high = map(float, extremes(first.comm, means))
    knots = np.unique([slab.interval for slab in slabs])
    refuse_hidden(total, first.problem, first.space.mesh, knots, [low, (low + high) / 2, high])


def check_solution(slab: SlabResult, iterate: Iterate) -> None:
    """Raise a ValueError if a slab does not solve its equations, as after the change of a law."""
    if not slab.problem.nonlinear or "balance" in slab.warnings:
        return
    balance = iterate.balance
    allowed = _IMBALANCE * balance.flowing + _ROUND_OFF * balance.magnitude
    if balance.missing > allowed + 2 * slab.adjoint_data.missing_heat:
        raise ValueError(
            f"The equations of {slab.name} no longer hold, so a law has changed since "
            "the solve. Restore what its function reads, or solve again."
        )


def _check_probes(objective: Objective, total: Sensitivities) -> None:
    """Warn of a probe that weights two materials by the typical value of a law, or refuse it.

    That value follows the temperatures at which a space was first used, and is held fixed. Its
    effect is in proportion to the jump between the materials, which is large at a contact.
    """
    first = objective.slabs[0]
    initial = first.problem.initial
    start_depends = isinstance(initial, Computed) or total.uses(*inputs_of(initial))
    start_depends = first.steady or (start_depends and not first.run.resumed)
    for slab in {slab.conditions: slab for slab in reversed(objective.slabs)}.values():
        materials = slab.medium.materials
        for probe, at_start in zip(objective.quantities, objective.start_weights, strict=True):
            if not (isinstance(probe, Probe) and materials):
                continue
            cells = cast(PointValue, reader_of(slab, probe)).cells
            laws = materials.potential_of_cells
            if _differ(slab, laws[cells]) and _touch_a_contact(slab, cells):
                raise ValueError(_AT_A_CONTACT.format(probe))
            # A law without a potential has a typical value only at the start, and later its mean.
            if slab is first and at_start and not slab.steady:
                laws = materials.law_numbers()
            if (start_depends or slab is not first) and _differ(slab, laws[cells]):
                warn(_BETWEEN_MATERIALS.format(probe), AccuracyWarning)


def _differ(slab: SlabResult, labels: Ints) -> bool:
    """Tell whether the labels of all ranks together have more than one value."""
    low, high = extremes(slab.comm, labels * 1.0)
    return bool(low < high)


def _touch_a_contact(slab: SlabResult, cells: Ints) -> bool:
    facets = slab.space.mesh.facets.of_cells.take(cells).values
    return on_any_rank(slab.comm, slab.space.moments.joints[facets] >= Joint.LOOSE)


def _why_incomplete(slabs: Sequence[SlabResult]) -> str:
    """Return a message if some slabs are not those of one run from its start, or else ``""``."""
    run = slabs[0].run
    in_a_row = all(a.t1 == b.t0 and b.run is run and not b.steady for a, b in pairwise(slabs))
    if in_a_row and slabs[0].t0 == run.start:
        return ""
    return (
        "gradient needs all slabs of one run, in their order and from its start at "
        f"t = {run.start:g}. Pass the result of solve, or the list of all that march has yielded."
    )


def _what_has_changed(slabs: Sequence[SlabResult]) -> str:
    """Return a message if an input is not what it was on one of some slabs, or else ``""``."""
    checksums = Checksums(slabs[0].problem)
    then = np.array([slab.adjoint_data.checksums for slab in slabs], dtype=np.int64)
    differ = reduce(slabs[0].comm, then != checksums.read())
    if differ.any():
        index, position = np.argwhere(differ)[0]
        return _CHANGED.format(checksums.describe(position), _when(slabs[index]))
    for slab in slabs:
        if any(fingerprint.is_stale() for fingerprint in slab.estimator_data.fingerprints):
            return _CHANGED.format("The source or a condition", _when(slab))
    for medium, slab in {slab.conditions.medium: slab for slab in reversed(slabs)}.items():
        if medium.is_stale():
            return _CHANGED.format("The conductivity or the capacity", _when(slab))
    return ""


def _when(slab: SlabResult) -> str:
    return f"{'of' if slab.steady else 'on'} {slab.name}"
