# %% [markdown]
# # Shared: the problems
#
# The scripts that repeat the paper's experiments import their exact solutions from this file,
# `_problems.py`.

# %%
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.special import erf

import dolfinx_stvem as stvem

PI = np.pi


class Case(NamedTuple):
    """A problem with unit coefficients, its solution and that solution's gradient."""

    problem: stvem.HeatProblem
    exact: Any
    gradient: Any

    def uniform(self, mesh, degree, slabs, scheme="standard", end=1.0):
        """Return the unknowns and the errors of a run with equal slabs."""
        V = stvem.SlabSpace(mesh, degree, scheme=scheme)
        run = stvem.march(self.problem, V, np.linspace(0, end, slabs + 1), progress=False)
        return slabs * V.num_dofs, stvem.errors(run, self.exact, self.gradient)


def manufactured(exact, gradient, source):
    bcs = [stvem.DirichletBC(exact)]
    problem = stvem.HeatProblem(source=source, initial=lambda x: exact(x, 0.0), bcs=bcs)
    return Case(problem, exact, gradient)


def interval(cells):
    return stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells))


def oscillating():
    """Return the smooth solution (5.3) of the paper, sin(t) sin(3πx)."""
    return manufactured(
        lambda x, t: np.sin(t) * np.sin(3 * PI * x[0]),
        lambda x, t: 3 * PI * np.sin(t) * np.cos(3 * PI * x[0]),
        lambda x, t: (np.cos(t) + 9 * PI**2 * np.sin(t)) * np.sin(3 * PI * x[0]),
    )


def singular(alpha):
    """Return the singular solution (5.4) of the paper, t^α sin(πx)."""
    return manufactured(
        lambda x, t: t**alpha * np.sin(PI * x[0]),
        lambda x, t: t**alpha * PI * np.cos(PI * x[0]),
        lambda x, t: (alpha / t + PI**2) * t**alpha * np.sin(PI * x[0]),
    )


def decaying(dim):
    """Return exp(-t) times sin(πx) in each direction, which in 2D is (5.6) of the paper."""

    def exact(x, t):
        return np.exp(-t) * np.sin(PI * x[:dim]).prod(axis=0)

    return manufactured(
        exact,
        lambda x, t: PI * exact(x, t) / np.tan(PI * x[:dim]),
        lambda x, t: (dim * PI**2 - 1) * exact(x, t),
    )


def incompatible():
    """Return the solution (5.5) of the paper, for a rod at 1 whose ends are held at 0.

    Its Fourier series converges slowly at early times, where a sum of reflections takes over.
    """
    waves, mirrors = PI * np.arange(1, 16, 2)[:, None], np.arange(-2, 4)[:, None]
    signs = (-1.0) ** mirrors

    def exact(x, t):
        if t > 0.02:
            return (4 / waves * np.sin(waves * x[0]) * np.exp(-(waves**2) * t)).sum(axis=0)
        return (signs * erf((x[0] - mirrors) / np.sqrt(4 * t))).sum(axis=0) - 1 if t else 1.0

    def gradient(x, t):
        if t > 0.02:
            return (4 * np.cos(waves * x[0]) * np.exp(-(waves**2) * t)).sum(axis=0)
        return (signs * np.exp(-((x[0] - mirrors) ** 2) / (4 * t))).sum(axis=0) / np.sqrt(PI * t)

    return Case(stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)]), exact, gradient)
