"""Slabs whose lengths are chosen to meet a tolerance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from dolfinx_stvem.solution.data import Memory
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.solution.snapshot import Snapshot
from dolfinx_stvem.solver.marcher import Marcher
from dolfinx_stvem.solver.newton_failures import NewtonFailure
from dolfinx_stvem.solver.pace import Pace
from dolfinx_stvem.solver.quench import Quench
from dolfinx_stvem.solver.step_error import step_error
from dolfinx_stvem.solver.system import ConvergenceError, OutOfReach
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import extremes

#: A guess at the slabs of a run, for the choice of a solver.
_TYPICAL_STEPS = np.arange(8.0).repeat(6)

#: A tolerance below this share of the temperature is lost in round-off.
_ROUND_OFF = 1e-13


def controlled_slabs(
    marcher: Marcher,
    spaces: Sequence[SlabSpace],
    stops: Floats,
    tolerance: float,
    memory: Mapping[str, float],
) -> Iterator[Slab]:
    """Yield slabs whose :mod:`.step_error` is within a tolerance.

    Args:
        marcher: The run.
        spaces: The space between each two stops.
        stops: The times that must be knots.
        tolerance: The tolerance.
        memory: The numbers of the slab before, if there is one.
    """
    index = int(np.searchsorted(stops, marcher.t, side="right"))
    marcher.enter(spaces[index - 1], _TYPICAL_STEPS)
    inputs = marcher.stepper.inputs
    if "origin" in memory:
        quench = Quench(*(memory[name] for name in Quench._fields))
    else:
        quench = Quench.find(inputs, marcher.state(), (marcher.t, float(stops[index])), tolerance)
    with reporting_the_time(marcher, tolerance):
        _check_digits(marcher.state(), tolerance, quench.gap)
        first = first_step(marcher, stops)
        if marcher.t < quench.origin + quench.instants:
            first = quench.first_step(tolerance, inputs.space)
    pace = Pace(stops, first, memory)
    while not marcher.done:
        V = spaces[pace.last_stop(marcher.t)]
        if V is not marcher.space:
            marcher.enter(V, _TYPICAL_STEPS)
        stepper = marcher.stepper
        space = stepper.inputs.space
        pace.orders = space.time_degree + 1 if space.scheme.product else 1, space.time_degree + 1
        pace.price = stepper.price
        with reporting_the_time(marcher, tolerance):
            interval, step = pace.propose(marcher.t)
            try:
                slab = marcher.attempt(interval, step, checked=True)
            except NewtonFailure as failure:
                pace.cut(interval, failure)
                continue
            allowed = tolerance * quench.allowance(slab.t1, space)
            misfits = stepper.inputs.misfits()
            error = step_error(stepper, slab, step, misfits, allowed)
            if error > 1:
                _check_digits(slab.before, tolerance)
                pace.reject(interval, error, min(misfit.jump for misfit in misfits))
                continue
        if allowed > tolerance:
            pace.hold()
        else:
            pace.accept(interval, step, error)
        yield marcher.accept(slab, Memory(pace.memory | quench._asdict(), {}))
        marcher.refresh()


@contextmanager
def reporting_the_time(marcher: Marcher, tolerance: float) -> Iterator[None]:
    """Put the time that has been reached before the cause of a ConvergenceError."""
    try:
        yield
    except ConvergenceError as error:
        raise type(error)(
            f"The tolerance {tolerance:g} has been met up to t = {marcher.t:.12g}. There, {error}."
        ) from None


def first_step(marcher: Marcher, stops: Floats) -> float:
    """Guess a step that is short for the run, and for the time that heat takes through the body."""
    inputs = marcher.stepper.inputs
    through_the_body = inputs.medium.diffusion_time(inputs.space.mesh.size)
    return min(float(stops[-1] - stops[0]), through_the_body) / 16


def _check_digits(state: Snapshot, tolerance: float, gap: float = 0) -> None:
    """Refuse a tolerance that a temperature, or its gap to the surroundings, has no digits for."""
    size = max(float(extremes(state.space.mesh.comm, np.abs(state.field[:, 0]))[1]), gap)
    if tolerance < _ROUND_OFF * size:
        raise OutOfReach(
            f"the temperature is {size:.3g}, and its round-off exceeds the tolerance. Raise that "
            f"to at least {_ROUND_OFF * size:.1g}, or mend data that make the temperature run away"
        )
