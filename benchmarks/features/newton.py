"""What a problem that depends on the temperature costs, against a linear one on its slabs."""

import numpy as np
from dolfinx.common import timing
from support.laws import LINEAR, PROBLEMS, SPACES, march, space
from support.measure import say


def run(problem, V):
    """The seconds, and the Newton steps and the new tangents for each slab."""
    assemblies = timing("stvem: assembly")[0]
    seconds, steps = march(problem, V)
    return seconds, np.mean(steps), (timing("stvem: assembly")[0] - assemblies - 1) / len(steps)


for dim, cells, degree, time_degree in SPACES:
    V = space(dim, cells, degree, time_degree)
    linear, _, _ = min(run(LINEAR, V) for _ in range(3))
    say(f"{cells} cells in {dim}D, degrees {degree} and {time_degree}: linear in {linear:.2f} s")
    for name, problem in PROBLEMS.items():
        seconds, steps, tangents = run(problem, V)
        say(
            f"  {name:14} {seconds / linear:5.1f} times as long; a slab takes {steps:4.1f} Newton "
            f"steps and {tangents:5.2f} tangents"
        )
