"""The cost of one small slab, and of reading the results of thousands of them."""

from collections import deque
from dataclasses import replace
from time import process_time

import numpy as np
from support import wall
from support.measure import say

import dolfinx_stvem as stvem

SLABS = 2000
TIMES = wall.SECONDS[: SLABS + 1]
POINTS = np.array([[wall.PROBE], [0.3]])
V = wall.space(wall.interval(), 3)
WALL = wall.problem()


def report(name, work, count=SLABS):
    """Print the least time of three calls, for each slab."""
    seconds = []
    for _ in range(3):
        start = process_time()
        work()
        seconds.append(process_time() - start)
    say(f"  {name:44} {1e6 * min(seconds) / count:7.1f}")


def daily(x, t):
    return 10 - 4 * np.cos(2 * np.pi * t / (24 * wall.HOUR))


def solving():
    air = stvem.of_time(wall.SECONDS, wall.AIR)
    wind = wall.OUTER_FILM + 5 * np.sin(np.arange(len(wall.SECONDS)) / 7)
    outer_faces = {
        "a constant": stvem.RobinBC(wall.OUTER_FILM, 5.0, wall.outside),
        "a table": stvem.RobinBC(wall.OUTER_FILM, air, wall.outside),
        "a table, prescribed": stvem.DirichletBC(air, wall.outside),
        "a callable": stvem.RobinBC(wall.OUTER_FILM, daily, wall.outside),
        "a film for each slab": stvem.RobinBC(
            stvem.of_time(wall.SECONDS, wind, kind="step"), air, wall.outside
        ),
        "a film that changes within slabs": stvem.RobinBC(
            stvem.of_time(wall.SECONDS, wind), air, wall.outside
        ),
    }
    for name, condition in outer_faces.items():
        problem = replace(WALL, bcs=[condition, WALL.bcs[1]])
        report(name, lambda p=problem: deque(stvem.march(p, V, TIMES[:501]), maxlen=0), 500)

    def controlled():
        return stvem.solve(WALL, V, TIMES[[0, 300]], tolerance=0.01)

    report("a table, with a tolerance", controlled, len(controlled().slabs))


def reading():
    u = stvem.solve(WALL, V, TIMES)
    probe, power = stvem.Probe(wall.PROBE), stvem.Power(wall.inside)
    requests = {
        "eval": lambda result, t: result.eval(POINTS, t),
        "eval_gradient": lambda result, t: result.eval_gradient(POINTS, t),
        "value of a Probe": lambda result, t: result.value(probe, t),
        "value of a Power": lambda result, t: result.value(power, t),
        "value of a Mean": lambda result, t: result.value(stvem.Mean(facets=wall.inside), t),
        "heat_flow through a marker": lambda result, t: result.heat_flow(wall.inside),
        "heat_flow into a tag": lambda result, t: result.heat_flow(into=1),
    }
    for name, request in requests.items():
        report(f"{name}, all at once", lambda r=request: r(u, TIMES[1:]))
        report(f"{name}, slab by slab", lambda r=request: [r(s, s.t1) for s in u.slabs[:500]], 500)


say("Microseconds to solve a slab of the wall, if its outer face has")
solving()
say("Microseconds to read a slab")
reading()
