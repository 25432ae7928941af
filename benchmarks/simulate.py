"""How well `simulate` meets the accuracy, how true its errors are, and what it costs.

The arguments are "study", "races", or the names of single cases and races. The default is all.

The study runs the cases of tests/helpers/known_answers. The races compare the whole call with the
fastest settings that a search has found for the same error, which cannot tell their own error.
"""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import gmsh  # noqa: F401 (it tells ./run that Gmsh is needed)
import numpy as np
from support import bracket, heat_sink, steel_block
from support.measure import WORLD, say

import dolfinx_stvem as stvem

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from known_answers import CASES

#: An error below this share of the accuracy is within the doubt of some reference values.
NEGLIGIBLE = 0.05


def timed(problem, mesh, times, accuracy):
    """The seconds of a call, its result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = perf_counter()
        u = stvem.simulate(problem, mesh, times, accuracy=accuracy, max_seconds=60, progress=False)
        return perf_counter() - start, u, [str(warning.message) for warning in caught]


def study(names):
    say("| case | dimension | iterations | polytopes | slabs | true error / accuracy ", end="")
    say("| `error` / true error | time (s) |\n" + "|---" * 8 + "|")
    worst, factors = [], []
    for name in names:
        case = CASES[name]()
        seconds, u, messages = timed(case.problem, case.mesh, case.times, case.accuracy)
        true, asked, told = np.array(
            [(error, case.accuracy[q], u.error(q)) for q, error in case.errors(u).items()]
        ).T
        slabs = [u] if case.times is None else u.slabs
        mesh = slabs[0].space.mesh
        largest = np.argmax(true / asked)
        worst.append(true[largest] / asked[largest])
        factors += list((told / true)[np.maximum(true, told) > NEGLIGIBLE * asked])
        counts = mesh.dim, len(u.history), mesh.num_cells_global, len(slabs)
        figures = f"{worst[-1]:.2f}", f"{(told / true)[largest]:.1f}", f"{seconds:.1f}"
        say("|", " | ".join(map(str, [name, *counts, *figures])), "|", *messages)
    worst, factors = np.array(worst), np.array(factors)
    say(f"\n{(worst <= 1).sum()} of {len(worst)} cases are within the accuracy.", end=" ")
    say(f"The largest true error is {worst.max():.2f} times the accuracy.")
    if len(factors):
        say(
            f"Of {len(factors)} errors that are not negligible, "
            f"{(abs(np.log(factors)) <= np.log(3)).sum()} are estimated within a factor of 3. "
            f"The factor has the median {np.median(factors):.2f}, "
            f"and lies between {factors.min():.2f} and {factors.max():.2f}."
        )


def at_points(part, mesh, times, points, accuracy):
    """The seconds of `simulate` for some temperatures, and the part's measure of their error."""
    probes = [stvem.Probe(point) for point in points]
    asked = dict(zip(probes, np.broadcast_to(accuracy, len(probes)), strict=True))
    seconds, u, _ = timed(part.problem(), mesh, times, asked)
    return seconds, part.error(u.value(probes, times[1:]))


def on_the_steel_block(kelvin):
    times = [0, *steel_block.STOPS]
    return at_points(steel_block, steel_block.block(), times, steel_block.POINTS, kelvin)


def on_the_heat_sink(share):
    times, accuracy = [0, heat_sink.END], share * heat_sink.RISES
    return at_points(heat_sink, heat_sink.part(), times, heat_sink.POINTS, accuracy)


def on_the_bracket(share):
    demo = bracket.demo()
    mesh, accuracy = (demo.domain, None, demo.facet_tags), share * bracket.rises().max()
    return at_points(bracket, mesh, [0, demo.PERIOD], demo.POINTS, accuracy)


#: The error of each race, the call of `simulate`, and the run with the best settings by hand.
RACES = {
    "steel-block": (1.0, on_the_steel_block, lambda: steel_block.tensor(1, 4, 25, 2, 0, 2, 4)),
    "heat-sink": (5e-4, on_the_heat_sink, lambda: heat_sink.tensor(1, 13, 2, 7)),
    "bracket": (2e-3, on_the_bracket, lambda: bracket.tensor(1, 800, 2, 3)),
}


def race(name):
    level, automatic, by_hand = RACES[name]
    runs = [(automatic(level), by_hand()) for _ in range(3)]
    (ours, our_error), (theirs, their_error) = (min(some) for some in zip(*runs, strict=True))
    say(
        f"{name} to {level:g}: simulate has {our_error:.2g} in {ours:.2f} s, and the settings by "
        f"hand {their_error:.2g} in {theirs:.2f} s. The ratio is {ours / theirs:.1f}."
    )
    if name == "bracket":  # the cheapest second run that tells anything has linear elements
        (first, _), (second, error) = bracket.lagrange(1, 3), bracket.lagrange(2, 3)
        say(
            f"    DOLFINx with linear and quadratic elements has {error:.2g} in {first:.2f} + "
            f"{second:.2f} s. The speed-up is {(first + second) / ours:.1f}."
        )


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["study", "races"]
    if unknown := set(chosen) - {"study", "races", *CASES, *RACES}:
        sys.exit(f"{min(unknown)} is none of: study, races, {', '.join([*CASES, *RACES])}")
    if cases := [name for name in CASES if name in chosen or "study" in chosen]:
        study(cases)
    for name in RACES:
        if WORLD.size == 1 and (name in chosen or "races" in chosen):
            race(name)
