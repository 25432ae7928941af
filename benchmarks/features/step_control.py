"""Compare a run with a tolerance to the best prescribed steps that reach the same error.

The error is the largest over some points and many times, after the first instants of a quench. The
prescribed steps come from a search that knows where the data jump, and whose time is not counted.
The problems depend on x alone, so the search runs on a rod. Both runs are then timed on the rod and
on a plate.
"""

import sys
import warnings
from bisect import bisect_left
from time import process_time
from unittest import mock

import numpy as np
from dolfinx.mesh import create_unit_interval
from support.measure import WORLD, grid, say

import dolfinx_stvem as stvem
from dolfinx_stvem.stepping.step_size import StepSizeController

CELLS = 32
POINTS = (np.arange(3 * CELLS)[:, None] + 0.01) / (3 * CELLS)


def ends(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 1)


def heater(x):
    return 1.0 * (np.abs(x[0] - 16.5 / CELLS) < 0.5 / CELLS)


COLD = [stvem.DirichletBC(0.0, ends)]
#: The problem, its end, the times at which its data jump, and its first instants. All have a range
#: of about 1.
CASES = {
    "quench": (stvem.HeatProblem(initial=1.0, bcs=COLD), 0.2, [], 2e-4),
    "late heater": (
        stvem.HeatProblem(source=lambda x, t: 128 * heater(x) * (t > 7.31), bcs=COLD),
        10.0,
        [7.31],
        0,
    ),
    "pulses": (
        stvem.HeatProblem(source=lambda x, t: 400 * heater(x) * (0.6 < t % 1 < 0.62), bcs=COLD),
        3.0,
        [0.6, 0.62, 1.6, 1.62, 2.6, 2.62],
        0,
    ),
    "periodic load": (
        stvem.HeatProblem(source=lambda x, t: 10 * np.sin(30 * t) * (1 + x[0])),
        2.0,
        [],
        0,
    ),
    "smooth decay": (
        stvem.HeatProblem(initial=lambda x: np.sin(np.pi * x[0]), bcs=COLD),
        0.5,
        [],
        0,
    ),
    "million times": (
        stvem.HeatProblem(initial=1.0, source=lambda x, t: 4 * np.sin(t / 1e5) ** 2, bcs=COLD),
        1e6,
        [],
        2.5e-4,
    ),
}


def graded(end, jumps, first, ratio, count, longest):
    """From the start and from each jump, ``count`` steps of each length, and then equal ones."""
    times = [0.0]
    for stop in (*jumps, end):
        step = first if times[-1] > 0 or not jumps else longest
        while step < longest and times[-1] + (count + 1) * step < stop:
            times += list(times[-1] + step * np.arange(1, count + 1))
            step *= ratio
        rest = np.ceil((stop - times[-1]) / min(step, longest) - 1e-9)
        times += list(np.linspace(times[-1], stop, int(rest) + 1)[1:])
    return np.array(times)


def error(u, reference, after):
    times = (u.times[:-1, None] + np.diff(u.times)[:, None] * [1e-3, 0.3, 1]).ravel()
    times = np.append(times[times > after], after or times[0])
    return np.abs(u.eval(POINTS, times) - reference.eval(POINTS, times)).max()


def rivals(case, V, reference, target, own):
    """Yield the fewest equal steps for an error, or else graded ones from a greedy search."""
    problem, end, jumps, after = case
    steps = np.diff(own)

    def serves(ratio, first, count, longest):
        times = graded(end, jumps, first, ratio, round(count), longest)
        return error(stvem.solve(problem, V, times), reference, after) <= 1.02 * target

    equal = np.arange(1, 2 * len(own))
    count = bisect_left(equal, True, key=lambda n: serves(2, end, 1, end / n))
    if count < len(equal):
        yield graded(end, jumps, end, 2, 1, end / equal[count])
        return
    for ratio in (2, 4, 8):
        count = max(len(own) / 10 / (1 + len(jumps)), 1) * (ratio - 1)
        point = np.array([steps.min(), count, steps.max()])
        while not serves(ratio, *point):
            point *= [0.5, 1.5, 0.7]
        for axis, factor in ((0, 4), (2, 2), (1, 0.5), (0, 2), (1, 0.8), (2, 1.15)):
            while True:
                trial = point * np.where(np.arange(3) == axis, factor, 1)
                if trial[1] < 0.6 or trial.max(where=[1, 0, 1], initial=0) > 2 * end:
                    break
                if trial[0] > 4 * trial[2] or not serves(ratio, *trial):
                    break
                point = trial
        yield graded(end, jumps, point[0], ratio, round(point[1]), point[2])


def seconds(problem, V, times, repeats, **options):
    def once():
        start = process_time()
        stvem.solve(problem, V, times, progress=False, **options)
        return process_time() - start

    return min(once() for _ in range(repeats))


def main():
    warnings.filterwarnings("ignore", "The temperature reaches")
    rod = stvem.mesh.from_dolfinx(create_unit_interval(WORLD, CELLS))
    plate = stvem.mesh.from_dolfinx(grid("quadrilateral", CELLS))
    V, W = (stvem.SlabSpace(mesh, 2, scheme="tensor", time_degree=3) for mesh in (rod, plate))
    sharp = stvem.SlabSpace(rod, 2, scheme="tensor", time_degree=6)
    say(
        "case           tolerance  error/tol  slabs  rejected  rival's slabs  time over the rival's"
    )
    for name, case in CASES.items():
        problem, end, _, after = case
        reference = stvem.solve(problem, sharp, [0, (after or end) / 10, end], tolerance=1e-9)
        for tolerance in map(float, sys.argv[1:] or (1e-2, 1e-4, 1e-6)):
            with mock.patch.object(
                StepSizeController, "reject", autospec=True, side_effect=StepSizeController.reject
            ) as spy:
                u = stvem.solve(problem, V, [0, end], tolerance=tolerance)
            reached = error(u, reference, after)
            found = list(rivals(case, V, reference, reached, u.times))
            ratios = [
                seconds(problem, space, [0, end], repeats, tolerance=tolerance)
                / min(seconds(problem, space, times, repeats) for times in found)
                for space, repeats in ((V, 3), (W, 1))
            ]
            say(
                f"{name:14} {tolerance:9.0e} {reached / tolerance:10.2f} {len(u.slabs):6} "
                f"{spy.call_count:9} {min(map(len, found)) - 1:14}  "
                f"rod {ratios[0]:.2f}, plate {ratios[1]:.2f}"
            )


if __name__ == "__main__":
    main()
