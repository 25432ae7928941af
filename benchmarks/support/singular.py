"""Problems with a singularity or a narrow spot, and the energy errors of their solutions."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

import dolfinx_stvem as stvem
from dolfinx_stvem.analysis.norms import mean_squares
from dolfinx_stvem.physics.data import Datum, Kind
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.solution import slabs_of


class Case(NamedTuple):
    """A problem with a conductivity of 1, the gradient of its solution, and the energy of that."""

    problem: stvem.HeatProblem
    gradient: Any
    norm: float

    def error(self, slabs):
        """The relative energy error, which unlike ``stvem.errors`` needs no factorisation."""
        datum = Datum("gradient", self.gradient, True, Kind.VECTOR)
        square, quadrature = 0.0, None
        for slab in slabs_of(slabs):
            space = slab.space
            if quadrature is None or quadrature.space is not space:
                quadrature = Quadrature(space, 2 * space.basis.degree + 6, adaptive=False)
            slopes = space.basis.gradient(slab.unknowns.field, space.element_cells)
            parts = [(np.arange(space.mesh.num_cells), (datum,))]
            means = mean_squares(quadrature, parts, slopes, slab.span).values
            square += (slab.element_measures @ means).sum()
        return np.sqrt(slab.comm.allreduce(square)) / self.norm


def crack_tip():
    """Half of a plate. Its lower edge is insulated left of the middle, and held to the right."""

    def root(x):
        return np.sqrt(x[0] - 0.5 + 1j * np.abs(x[1]))

    def crack(x):
        return np.isclose(x[1], 0) & (x[0] < 0.5 + 1e-9)

    def gradient(x, t):
        slope = 0.5 / root(x)
        return np.array([slope.imag, slope.real])

    bcs = [stvem.NeumannBC(0.0, crack), stvem.DirichletBC(lambda x, t: root(x).imag)]
    norm = np.sqrt((np.arcsinh(2) + 2 * np.arcsinh(0.5)) / 4)
    return Case(stvem.HeatProblem(bcs=bcs), gradient, norm)


QUENCH_END = 0.02


def quench(dim):
    """A rod or a plate at 1, whose edges are held at 0 until ``QUENCH_END``."""
    mirrors = np.arange(-1, 3)[:, None]
    signs = (-1.0) ** mirrors

    def profile(x, t):
        return (signs * erf((x - mirrors) / np.sqrt(4 * t))).sum(axis=0) + 1

    def slope(x, t):
        exponents = np.minimum((x - mirrors) ** 2 / (4 * t), 500)
        return (signs * np.exp(-exponents)).sum(axis=0) / np.sqrt(np.pi * t)

    def gradient(x, t):
        if dim == 1:
            return slope(x[0], t)
        return np.array([slope(x[0], t) * profile(x[1], t), profile(x[0], t) * slope(x[1], t)])

    waves = np.pi * np.arange(1, 40, 2)
    square = (8 / waves**2 * np.exp(-2 * waves**2 * QUENCH_END)).sum() ** dim
    problem = stvem.HeatProblem(initial=1.0, bcs=[stvem.DirichletBC(0.0)])
    return Case(problem, gradient, np.sqrt((1 - square) / 2))


def spot(width):
    """A Gaussian, ``width`` wide at 1/e of its height, that crosses the unit square until t = 1."""
    radius = width / 2

    def offsets(x, t):
        return (x[0] - 0.1 - 0.8 * t) / radius, (x[1] - 0.3 - 0.4 * t) / radius

    def bell(squares):
        return np.exp(-np.minimum(squares, 200))  # NumPy is slow where it underflows

    def source(x, t):
        a, b = offsets(x, t)
        squares = a * a + b * b
        return bell(squares) * (radius * (1.6 * a + 0.8 * b) + 4 - 4 * squares) / radius**2

    def gradient(x, t):
        a, b = offsets(x, t)
        return -2 / radius * bell(a * a + b * b) * np.array([a, b])

    def initial(x):
        a, b = offsets(x, 0)
        return bell(a * a + b * b)

    problem = stvem.HeatProblem(source=source, initial=initial, bcs=[stvem.DirichletBC(0.0)])
    return Case(problem, gradient, np.sqrt(np.pi))
