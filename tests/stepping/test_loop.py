"""The loop over slabs, with a controller that follows a script."""

import pytest
from meshes import grid

import dolfinx_stvem as stvem
from dolfinx_stvem.solver.settings import Settings
from dolfinx_stvem.stepping.integrator import Step, TimeIntegrator
from dolfinx_stvem.stepping.loop import Controller, time_loop
from dolfinx_stvem.stepping.start import InitialDatum
from dolfinx_stvem.util.facade import unwrap

#: The mean temperature rises by 1 in a unit of time, but the law has no value from 3 on.
PROBLEM = stvem.HeatProblem(source=stvem.of_temperature(lambda u: 1 + 0 * (3 - u) ** 0.5))


class Scripted(Controller):
    """It tries some lengths in turn, rejects those above 1, and goes on after one failure."""

    def __init__(self, lengths):
        self.lengths = iter(lengths)
        self.space = stvem.SlabSpace(grid(1, 4), 1, scheme="tensor")
        self.failures = []

    def propose(self, integrator):
        integrator.enter(self.space, [1.0])
        length = next(self.lengths)
        return Step((integrator.t, integrator.t + length), length, checked=True)

    def review(self, step, solved):
        return step.length <= 1

    def failed(self, step, error):
        self.failures.append(step.interval)
        if len(self.failures) > 1:
            raise error

    def explain(self, t, error):
        return f"Stopped at {t}: {error}"


def run(controller):
    integrator = TimeIntegrator(unwrap(PROBLEM), Settings.checked(), (0.0, 2.0), InitialDatum(0.0))
    return time_loop(integrator, controller)


def test_rejected_and_failed_slabs_leave_no_trace():
    controller = Scripted([1.5, 1.0, 8.0, 0.5, 0.5])
    slabs = list(run(controller))
    assert [slab.t1 for slab in slabs] == [1, 1.5, 2] and controller.failures == [(1, 9)]
    assert [slab.mean(slab.t1) for slab in slabs] == pytest.approx([1, 1.5, 2], abs=1e-9)


def test_the_controller_explains_the_error_that_ends_a_run():
    slabs = run(Scripted([1.0, 8.0, 8.0]))
    assert next(slabs).t1 == 1
    with pytest.raises(stvem.ConvergenceError, match=r"^Stopped at 1\.0: the temperature is 9"):
        next(slabs)
