"""Measure the step control with tables in time, on a rod.

The first table compares the error with the tolerance. The error is the largest distance, at three
points in each cell and at times within all rows, from a run on the same mesh whose knots are graded
towards all edges. The second table compares long tables with the smooth data that they stand for.
The third has given steps. The arguments, if any, are the data to try, such as ``flux``.
"""

import sys
import warnings
from contextlib import contextmanager
from time import process_time
from unittest import mock

import numpy as np
from dolfinx.mesh import create_unit_interval
from support.measure import WORLD, say

import dolfinx_stvem as stvem
from dolfinx_stvem.solver.condensed import CondensedSolver
from dolfinx_stvem.solver.slab_solver import SlabSolver

CELLS = 16
POINTS = (np.arange(3 * CELLS)[:, None] + 0.01) / (3 * CELLS)
RANDOM = np.random.default_rng(0)


def left(x):
    return np.isclose(x[0], 0)


COLD = stvem.DirichletBC(0.0, lambda x: np.isclose(x[0], 1))
#: The problem for a datum, in which a value of 1 makes a steady temperature of about 1.
ROLES = {
    "flux": lambda g: stvem.HeatProblem(bcs=[stvem.NeumannBC(g, left), COLD]),
    "source": lambda g: stvem.HeatProblem(source=g, capacity=0.5, conductivity=0.5, bcs=[COLD]),
    "ambient": lambda g: stvem.HeatProblem(bcs=[stvem.RobinBC(10.0, g, left), COLD]),
    "held": lambda g: stvem.HeatProblem(bcs=[stvem.DirichletBC(g, left), COLD]),
}

ROWS = np.linspace(0, 1, 201)
#: The times, the values, the kind and the period of tables for a run from 0 to 1.
TABLES = {
    "10 pulses": ([0.03, 0.04], [10.0, 0.0], "step", 0.1),
    "one flash": ([0, 0.613, 0.6131], [0.0, 1e3, 0.0], "step", None),
    "ripple": ([0, 0.005], [0.03, 0.0], "step", 0.01),
    "random steps": (np.sort(RANDOM.random(20)), RANDOM.random(20) ** 3, "step", None),
    "random kinks": (ROWS[::5], RANDOM.random(41) * (ROWS[::5] > 0), "linear", None),
    "noisy curve": (ROWS, np.sin(6 * ROWS) + 3e-3 * RANDOM.normal(size=201), "linear", None),
}


@contextmanager
def counted(owner, name):
    """Count the calls of a method, in the ``call_count`` of what is yielded."""
    method = getattr(owner, name)
    with mock.patch.object(owner, name, autospec=True, side_effect=method) as calls:
        yield calls


def run(problem, V, tolerance):
    """Return a solution, its numbers of rejected slabs and of factorisations, and its seconds."""
    with counted(SlabSolver, "solve") as solves, counted(CondensedSolver, "assemble") as matrices:
        start = process_time()
        u = stvem.solve(problem, V, [0, 1], tolerance=tolerance)
        seconds = process_time() - start
    return u, solves.call_count - len(u.slabs), matrices.call_count, seconds


def graded_knots(times, kind, period):
    """Return knots at all edges of a table, which are graded after each."""
    edges = np.add.outer(np.arange(0, 1, period or 1), times)
    edges = np.unique(np.append(edges[edges < 1], [0, 1]))
    few = len(edges) < 50
    shares = 2.0 ** -np.arange(14 if kind == "step" and few else 5 if few or period else 2, 0, -1)
    shares = np.concatenate([[0], shares, [0.75]])
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * shares, 1)


def accuracy(V, roles):
    say("table         datum    tolerance  slabs  rejected  matrices  error/tolerance")
    for name, (times, values, kind, period) in TABLES.items():
        knots = graded_knots(times, kind, period)
        for role in roles:
            problem = ROLES[role](stvem.of_time(times, values, kind=kind, period=period))
            exact = stvem.solve(problem, V, knots).eval(POINTS, knots[1:])
            for tolerance in (3e-2, 3e-3):
                u, rejected, matrices, _ = run(problem, V, tolerance)
                error = np.abs(u.eval(POINTS, knots[1:]) - exact).max() / tolerance
                counts = f"{len(u.slabs):6} {rejected:9} {matrices:9}"
                say(f"{name:13} {role:8} {tolerance:9g} {counts} {error:16.2f}")


def cost(V, roles, tolerance=1e-2):
    rows = np.linspace(0, 1, 10**6)
    curve = np.sin(6 * rows)
    say("\ntable         datum    slabs  rejected  seconds  slabs and seconds of the smooth datum")
    for role in roles:
        height = {"held": 5e-3, "ambient": 0.5}.get(role, 1.0)
        noise = height / 10 * RANDOM.normal(size=len(rows))
        pulses = stvem.of_time([0, 5e-7], [1 + height, 1 - height], kind="step", period=1e-6)
        for name, table, smooth in (
            ("1e6 periods", pulses, 1.0),
            ("1e6 rows", stvem.of_time(rows, curve), lambda x, t: np.sin(6 * t)),
            ("1e6 noisy", stvem.of_time(rows, curve + noise), lambda x, t: np.sin(6 * t)),
        ):
            u, rejected, _, seconds = run(ROLES[role](table), V, tolerance)
            plain, *_, its_seconds = run(ROLES[role](smooth), V, tolerance)
            counts = f"{len(u.slabs):5} {rejected:9} {seconds:8.2f}"
            say(f"{name:13} {role:8} {counts} {len(plain.slabs):6} {its_seconds:11.2f}")


def given_steps(V):
    """Time 50 given slabs, with the rows or the periods within them or beyond them."""
    rows = np.linspace(0, 1, 10**6)
    say("\nsource, on 50 given slabs    seconds")
    for name, source in (
        ("a number", 1.0),
        ("2 rows", stvem.of_time([0, 1], [0, 1])),
        ("1e6 rows beyond the run", stvem.of_time(rows + 1, np.sin(rows))),
        ("1e6 rows within the run", stvem.of_time(rows, np.sin(rows))),
        ("1e9 periods", stvem.of_time([0, 5e-10], [2, 0], kind="step", period=1e-9)),
    ):
        start = process_time()
        stvem.solve(ROLES["source"](source), V, np.linspace(0, 1, 51))
        say(f"{name:28} {process_time() - start:7.2f}")


def adaptive(mesh):
    """Count the edges of ten pulses at which an adaptive march ends a slab."""
    times, values, kind, period = TABLES["10 pulses"]
    edges = np.add.outer(period * np.arange(10), times).ravel()
    problem = ROLES["source"](stvem.of_time(times, values, kind=kind, period=period))
    with counted(SlabSolver, "solve") as solves:
        slabs = stvem.march_adaptive(problem, mesh, [0, 1], 2, tolerance=1e-2, scheme="tensor")
        knots = np.array([slab.t1 for slab in slabs])
    hit = np.isclose(edges[:, None], knots, rtol=1e-14, atol=0).any(axis=1).sum()
    rejected = solves.call_count - len(knots)
    say(f"\nmarch_adaptive: {len(knots)} slabs, {rejected} rejected, {hit} of 20 edges are knots")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rod = stvem.mesh.from_dolfinx(create_unit_interval(WORLD, CELLS))
    space = stvem.SlabSpace(rod, 2, scheme="tensor")
    chosen = sys.argv[1:] or list(ROLES)
    accuracy(space, chosen)
    cost(space, chosen)
    given_steps(space)
    adaptive(rod)
