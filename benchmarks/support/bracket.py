"""The part and the solvers of the bracket demo. The clock starts from the DOLFINx mesh.

Each contestant returns its seconds, and the largest error of six rises over the largest rise.
"""

from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import dolfinx_stvem as stvem

_DEMO = Path(__file__).resolve().parents[2] / "demos" / "demo_bracket.py"


@cache
def demo():
    """What the demo has defined before its own comparison."""
    names = {}
    with patch.object(stvem.plot, "solution"):
        exec(_DEMO.read_text().partition("# ## The comparison")[0], names)
    return SimpleNamespace(**names)


def rises():
    return np.array(demo().RISES[1])


def error(values):
    return np.abs(values - rises()).max() / rises().max()


def problem():
    names = demo()
    heater = stvem.NeumannBC(lambda x, t: names.inflow(t), names.UNDERSIDE)
    bcs = [heater, stvem.RobinBC(names.FILM, 0.0, names.AIR)]
    return stvem.HeatProblem(conductivity=names.CONDUCTIVITY, capacity=names.CAPACITY, bcs=bcs)


def tensor(*settings):
    """This package, on agglomerates with merged facets."""
    seconds, u = demo().polytopes(*settings)
    return seconds, error(demo().probe(u))


def lagrange(degree, steps):
    """DOLFINx with SDIRK4, and with the faster of multigrid and a Cholesky factorisation."""
    names = demo()
    runs = [names.finite_elements(degree, steps, it) for it in (names.MULTIGRID, names.CHOLESKY)]
    return min((seconds, error(names.probe(u))) for seconds, u in runs)
