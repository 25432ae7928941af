"""What a case consists of, and the meshes that several cases use."""

from typing import NamedTuple

import dolfinx
import numpy as np
from meshes import WORLD, tags

import dolfinx_stvem as stvem

CASES = {}


class Case(NamedTuple):
    """The arguments of ``simulate``, and the true values.

    Attributes:
        problem: The problem.
        mesh: The user's mesh.
        times: The times, or None for a steady state.
        accuracy: The error that each quantity may have.
        exact: The values of each quantity at the times after the first, or its steady value.
    """

    problem: stvem.HeatProblem
    mesh: object
    times: np.ndarray | None
    accuracy: dict
    exact: dict

    def errors(self, u):
        """The largest error of each quantity in a result."""
        when = () if self.times is None else (self.times[1:],)
        return {q: np.abs(u.value(q, *when) - exact).max() for q, exact in self.exact.items()}


def case(make):
    """List a function that returns problem, mesh, times and ``{quantity: (accuracy, exact)}``."""

    def made():
        problem, mesh, times, answers = make()
        accuracy, exact = ({q: pair[i] for q, pair in answers.items()} for i in range(2))
        return Case(problem, mesh, times and np.array(times, dtype=float), accuracy, exact)

    made.__doc__ = make.__doc__
    CASES[make.__name__] = made
    return make


def at(value, axis=0):
    """The marker of a plane."""
    return lambda x: abs(x[axis] - value) < 1e-9


def block(cell, *lines, materials=None, surfaces=None):
    """A DOLFINx mesh between grid lines, or a polytopal one if rules give tags to midpoints."""
    counts = [len(line) - 1 for line in lines]
    if len(lines) == 1:
        mesh = dolfinx.mesh.create_interval(WORLD, counts[0], [0, counts[0]])
    else:
        create = dolfinx.mesh.create_rectangle if len(lines) == 2 else dolfinx.mesh.create_box
        corners = [np.zeros(len(lines)), np.array(counts, dtype=float)]
        mesh = create(WORLD, corners, counts, dolfinx.mesh.CellType[cell])
    for x, line in zip(mesh.geometry.x.T, lines, strict=False):
        x[:] = np.asarray(line)[np.rint(x).astype(int)]
    if materials is None and surfaces is None:
        return mesh
    return stvem.mesh.from_dolfinx(
        mesh,
        cell_tags=materials and tags(mesh, len(lines), materials),
        facet_tags=surfaces and tags(mesh, len(lines) - 1, surfaces),
    )


def lines(*steps):
    """Grid lines from 0, given the end and the number of cells of each stretch."""
    starts = [0, *(end for end, _ in steps)]
    inner = (np.linspace(a, b, n + 1)[1:] for a, (b, n) in zip(starts, steps, strict=False))
    return np.concatenate([[0], *inner])
