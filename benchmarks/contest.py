"""The seconds that this package and tuned finite elements take to reach an error, on one thread.

Each contestant runs the settings that were its fastest, in turn with the others, and its best time
counts. To run only some of the races, pass their names as arguments.

`--search RACE NAME LIST...` looks for such settings: it takes one comma-separated list for each
setting but the last, which is the number of steps.
"""

import importlib.util
import math
import sys
from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from support import (
    concrete,
    grains,
    heat_sink,
    hot_spot,
    laws,
    openfoam,
    quench,
    steel_block,
    wall,
    with_ngsolve,
)
from support.measure import WORLD
from support.stepping import CRANK_NICOLSON, SDIRK4


class Entry(NamedTuple):
    """A contestant.

    Attributes:
        run: Its function, which returns seconds and an error.
        settings: Its best arguments.
        variants: Other arguments, which show whether it reaches the error by luck.
    """

    run: Callable
    settings: tuple
    variants: Sequence[tuple] = ()


class Race(NamedTuple):
    """The error to reach, which is infinite if only the times count, and the contestants."""

    error: float
    entries: dict[str, Entry]


on_squares = partial(hot_spot.tensor, hot_spot.squares)
on_voronoi = partial(hot_spot.tensor, hot_spot.voronoi)
crank_nicolson = partial(hot_spot.lagrange, CRANK_NICOLSON)
sdirk4 = partial(hot_spot.lagrange, SDIRK4)

RACES = {
    "hot-spot-1e-4": Race(
        1e-4,
        {
            "stvem": Entry(on_squares, (10, 6, 8, 4)),
            "stvem-voronoi": Entry(on_voronoi, (9, 40, 8, 4)),
            "dolfinx-cn": Entry(crank_nicolson, (2, 112, 620)),
            "dolfinx-sdirk4": Entry(sdirk4, (6, 10, 48)),
            "ngsolve": Entry(with_ngsolve.decoupled, (6, 10, 3, 14)),
        },
    ),
    "hot-spot-1e-6": Race(
        1e-6,
        {
            "stvem": Entry(on_squares, (11, 8, 7, 8)),
            "stvem-voronoi": Entry(on_voronoi, (10, 70, 7, 8)),
            "dolfinx-sdirk4": Entry(sdirk4, (8, 10, 203)),
            "ngsolve": Entry(with_ngsolve.decoupled, (8, 10, 5, 15)),
        },
    ),
    "grains": Race(
        3.3e-3,
        {
            "stvem": Entry(grains.tensor, (1, 1, 3, 3)),
            "dolfinx-sdirk3": Entry(grains.lagrange, (2, 3, 4)),
        },
    ),
    "heat-sink": Race(
        5e-4,
        {
            "stvem": Entry(heat_sink.tensor, (1, 13, 2, 7), [(1, n, 2, 7) for n in range(4, 17)]),
            "dolfinx-sdirk4": Entry(heat_sink.lagrange, (2, 13)),
        },
    ),
    "quench": Race(
        4.2e-3,
        {
            "stvem": Entry(quench.tensor, (5, 0, "direct", 0, 1, 3)),
            "stvem-235-cells": Entry(
                quench.tensor,
                (2, 5, "multigrid", 4, 1, 3),
                [(3, 4, "multigrid", 3, 1, 3), (1, 8, "multigrid", 3, 1, 3)],
            ),
            "laplacianFoam": Entry(quench.laplacian_foam, (39, 1, 2, 15)),
        },
    ),
    "quench-same-mesh": Race(
        5.5e-3,
        {
            "stvem": Entry(quench.tensor, (0, quench.FINE, "multigrid", 2.5, 1, 3)),
            "laplacianFoam": Entry(quench.laplacian_foam, (quench.FINE, 1, 2, 15)),
        },
    ),
    "steel-block": Race(
        1.0,
        {
            "stvem": Entry(
                steel_block.tensor,
                (1, 4, 25, 2, 0, 2, 4),
                [(1, n, 25, 2, 0, 2, 4) for n in (3.75, 3.5, 3.25, 3, 2.5, 2, 1.5, 1)],
            ),
            "dolfinx": Entry(steel_block.lagrange, (2, -2, 2, 2, 5, 8)),
        },
    ),
    "concrete": Race(
        0.5,
        {
            "stvem": Entry(partial(concrete.tensor, concrete.whole), (3, 5, 3, 3, 8)),
            "dolfinx": Entry(partial(concrete.lagrange, concrete.whole), (4, 4, 0, 2, 2, 24)),
        },
    ),
    "concrete-quarter": Race(
        0.5,
        {
            "stvem": Entry(partial(concrete.tensor, concrete.quarter), (3, 4, 4, 3, 6)),
            "dolfinx": Entry(partial(concrete.lagrange, concrete.quarter), (2, 5, 2, 2, 3, 24)),
        },
    ),
    "wall": Race(
        1e-3,
        {
            "stvem": Entry(wall.standard, (3, wall.YEAR)),
            "dolfinx-cn": Entry(wall.lagrange, (2, 4, wall.YEAR)),
        },
    ),
}
RACES |= {
    f"laws-{space[0]}d-{space[1]}": Race(
        math.inf,
        {
            "stvem-smooth": Entry(partial(laws.run, laws.PROBLEMS["smooth laws"]), space),
            "stvem-melting": Entry(partial(laws.run, laws.PROBLEMS["sharp melting"]), space),
            "a linear run": Entry(partial(laws.run, laws.LINEAR), space),
        },
    )
    for space in laws.SPACES
}

#: Every contestant runs in each round, and again until it has had some seconds. A variant runs once
#: for each round.
ROUNDS = 5
SECONDS_PER_ROUND = 1.0


def search(race, name, lists):
    """For each combination of the other settings, bisect for the fewest steps that suffice."""
    run, settings, _ = race.entries[name]
    for others in product(*lists):
        too_few = 0
        steps = 3 * settings[-1]
        if run(*others, steps)[1] > race.error:
            print(f"{others}: does not reach the error", flush=True)
            continue
        while steps - too_few > max(1, 0.03 * steps):
            middle = (too_few + steps) // 2
            if run(*others, middle)[1] <= race.error:
                steps = middle
            else:
                too_few = middle
        seconds, error = min(run(*others, steps) for _ in range(3))
        print(f"{(*others, steps)}: error {error:.2e} in {seconds:.3f} s", flush=True)


def hold(race):
    """Return the best time of each contestant, with its error."""
    entries = dict(race.entries)
    if "ngsolve" in entries and importlib.util.find_spec("ngsolve") is None:
        print("  NGSolve is not installed, and is left out.")
        del entries["ngsolve"]
    results = {name: [] for name in entries}
    for _ in range(ROUNDS):
        for name, (run, settings, _) in entries.items():
            spent = 0.0
            while spent < SECONDS_PER_ROUND:
                results[name].append(run(*settings))
                spent += results[name][-1][0]
    return {name: min(runs) for name, runs in results.items()}


def line(race, name, settings, seconds, error):
    late = "" if error <= race.error else "  (DOES NOT REACH THE ERROR)"
    reached = f"error {error:.1e} in" if race.error < math.inf else ""
    return f"  {name:15} {settings!s:26} {reached} {seconds:6.3f} s{late}"


def comparison(seconds, rival, results):
    speed_up = results[rival][0] / seconds
    if speed_up < 1:
        return f"takes {1 / speed_up:.2f} times as long as {rival}"
    return f"is {speed_up:.2f} times as fast as {rival}"


def rivals(results):
    """The other codes, with the fastest first."""
    return sorted((name for name in results if not name.startswith("stvem")), key=results.get)


def report(race, results):
    """Print the times and their ratios."""
    for name, result in results.items():
        print(line(race, name, race.entries[name].settings, *result))
    ours = [name for name in results if name not in rivals(results)]
    for name, rival in product(ours, rivals(results)):
        print(f"  {name} {comparison(results[name][0], rival, results)}")


def try_variants(race, results):
    """Print the error of each variant, and its time against that of the fastest rival."""
    for name, (run, _, variants) in race.entries.items():
        rival = rivals(results)[0]
        times = []
        for settings in variants:
            seconds, error = min(run(*settings) for _ in range(ROUNDS))
            times += [seconds] if error <= race.error else []
            ratio = comparison(seconds, rival, results)
            print(f"{line(race, name, settings, seconds, error)}; it {ratio}", flush=True)
        if variants:
            wins = sum(seconds < results[rival][0] for seconds in times)
            print(f"  of {len(variants)} variants, {len(times)} reach the error and {wins} win")


def draw(all_results, path):
    """Draw one bar for each contestant in each race."""
    heights = [len(results) for results in all_results.values()]
    figure, axes = plt.subplots(
        len(heights), sharex=True, height_ratios=heights, figsize=(7, 10), layout="constrained"
    )
    for ax, (title, results) in zip(axes, all_results.items(), strict=True):
        names = sorted(results, key=results.get, reverse=True)
        colours = ["C0" if name.startswith("stvem") else "0.7" for name in names]
        bars = ax.barh(names, [results[name][0] for name in names], color=colours, log=True)
        ax.bar_label(bars, fmt="%.2g s", padding=3)
        ax.set_title(title, loc="left")
        ax.margins(x=0.12)
    axes[-1].set_xlabel("seconds to reach the error")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)


def contest(titles):
    all_results = {}
    for title, race in RACES.items():
        if titles and title not in titles:
            continue
        print(title, flush=True)
        if title.startswith("quench") and not openfoam.is_available():
            print("  OpenFOAM's programs or Gmsh are not installed, so this race is left out.")
            continue
        all_results[title] = hold(race)
        report(race, all_results[title])
        try_variants(race, all_results[title])
    if not titles:
        rivalled = {title: r for title, r in all_results.items() if RACES[title].error < math.inf}
        draw(rivalled, Path("results/contest.png"))


if WORLD.size > 1:
    sys.exit("The contest runs on one rank.")
if sys.argv[1:2] == ["--search"]:
    lists = [[literal_eval(word) for word in text.split(",")] for text in sys.argv[4:]]
    search(RACES[sys.argv[2]], sys.argv[3], lists)
elif set(sys.argv[1:]) <= set(RACES):
    contest(sys.argv[1:])
else:
    sys.exit(f"The races are {', '.join(RACES)}.")
