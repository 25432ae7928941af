"""The step-size controller alone, on errors that a formula gives."""

import math
from contextlib import nullcontext

import numpy as np
import pytest

from dolfinx_stvem.solver.errors import NewtonFailure, ToleranceNotReached
from dolfinx_stvem.stepping.step_size import StepSizeController

ORDER = 3


def accepted_steps(longest, first, cost=1.0, most=math.inf, orders=(ORDER, ORDER)):
    """The steps over [0, 1], if a step of ``longest(t)`` has the error 1. No more than ``most``."""
    controller = StepSizeController(np.array([0.0, 1.0]), None)
    controller.orders, controller.refactorisation_cost = orders, cost
    controller.begin(first)
    t, steps = 0.0, []
    while t < 1 and len(steps) < most:
        interval, step = controller.propose(t)
        error = (step / longest(t)) ** ORDER
        if error > 1:
            controller.reject(interval, error, math.inf)
        else:
            controller.accept(interval, step, error)
            t = interval[1]
            steps.append(step)
    return steps


@pytest.mark.parametrize("cost", [1, 30])
@pytest.mark.parametrize("first", [1e-6, 6e-4, 1])
def test_a_steady_error_settles_on_the_longest_quantised_step(first, cost):
    steps = accepted_steps(lambda t: 1.2e-3, first, cost)
    assert steps[len(steps) // 2] == 2**-10 and len(set(steps)) <= 6


def test_an_order_below_the_largest_is_learnt():
    known, learnt, wrong = (
        len(accepted_steps(lambda t: 0.1, 1e-9, orders=orders))
        for orders in ((ORDER, ORDER), (1, 4 * ORDER), (4 * ORDER, 4 * ORDER))
    )
    assert learnt <= known + 2 < wrong


def test_dear_factorisations_widen_the_dead_band():
    cheap, dear = (accepted_steps(lambda t: 1e-7 + 0.1 * t, 1e-7, cost) for cost in (1, 30))
    assert len(set(dear)) < 0.7 * len(set(cheap))


@pytest.mark.parametrize(
    "longest", [lambda t: 1e-12, lambda t: 1e-9 * (1 - 1e3 * t), lambda t: 1e-12 * (1 + 1e3 * t)]
)
def test_short_steps_that_hardly_grow_end_the_run(longest):
    with pytest.raises(ToleranceNotReached, match=r"steps away.*Raise the tolerance"):
        accepted_steps(longest, 1e-12, most=6100)


def test_short_steps_that_grow_as_in_a_quench_go_on():
    assert len(accepted_steps(lambda t: 1e-12 + 1e-5 * t, 1e-12, most=10_000)) == 10_000


@pytest.mark.parametrize(("longest", "finishes"), [(2e-3, True), (1e-9, False), (0, False)])
def test_failures_of_newtons_method_end_only_a_run_that_is_stuck(longest, finishes):
    controller = StepSizeController(np.array([0.0, 1.0]), None)
    controller.begin(1.0)
    t, failures = 0.0, 0
    with nullcontext() if finishes else pytest.raises(NewtonFailure, match="even in a step of"):
        while t < 1:
            interval, step = controller.propose(t)
            if step > longest:
                failures += 1
                controller.cut(interval, NewtonFailure("it has failed", "Try again"))
            else:
                controller.accept(interval, step, 1e-6)
                t = interval[1]
    assert failures > 21 if finishes else failures == 21
