"""Exact solutions, and the problems that they solve."""

import math

import numpy as np
import pytest

import dolfinx_stvem as stvem

#: The mark of a test whose layers are unresolved on purpose.
overshoots = pytest.mark.filterwarnings("ignore:The temperature reaches")


class Ridges:
    """A sum of ``g(k·x + ω t + φ)``; ``profile(z, n)`` is the n-th derivative of ``g``."""

    def __init__(self, dim, profile, seed=0, origin=0.0, size=1.0):
        rng = np.random.default_rng(seed)
        self.dim, self.profile, self.origin = dim, profile, np.reshape(origin, (-1, 1))
        self.k = rng.uniform(-1, 1, (3, dim)) / size
        self.omega, self.phi = rng.uniform(-1, 1, (2, 3, 1))

    def _terms(self, x, t, n):
        return self.profile(self.k @ (x - self.origin)[: self.dim] + (self.omega * t + self.phi), n)

    def __call__(self, x, t):
        return self._terms(x, t, 0).sum(axis=0)

    def gradient(self, x, t):
        return self.k.T @ self._terms(x, t, 1)

    def rate(self, x, t):
        return (self.omega * self._terms(x, t, 1)).sum(axis=0)

    def laplacian(self, x, t, tensor):
        return (self.k @ tensor * self.k).sum(axis=1) @ self._terms(x, t, 2)

    def problem(self, conductivity=1.0, capacity=1.0, bcs=None):
        tensor = conductivity * np.eye(self.dim) if np.isscalar(conductivity) else conductivity
        return stvem.HeatProblem(
            conductivity=conductivity,
            capacity=capacity,
            source=lambda x, t: capacity * self.rate(x, t) - self.laplacian(x, t, tensor),
            initial=lambda x: self(x, 0.0),
            bcs=[stvem.DirichletBC(self)] if bcs is None else bcs,
        )

    def mixed_conditions(self, conductivity, film):
        """On the unit box: Neumann at x = 0, Robin at x = 1, Dirichlet elsewhere."""

        def flux(x, t):
            row = conductivity(x)[0] if callable(conductivity) else conductivity[0, :, None]
            return (row * self.gradient(x, t)).sum(axis=0)

        bcs = [
            stvem.NeumannBC(lambda x, t: -flux(x, t), lambda x: np.isclose(x[0], 0)),
            stvem.RobinBC(
                film, lambda x, t: self(x, t) + flux(x, t) / film(x), lambda x: np.isclose(x[0], 1)
            ),
        ]
        return [*bcs, stvem.DirichletBC(self)] if self.dim > 1 else bcs


class Product(Ridges):
    """Some ridges, as they are at t = 0, times a polynomial of a degree in time."""

    def __init__(self, ridges, degree):
        vars(self).update(vars(ridges), omega=0.0)
        self.degree = degree

    def factor(self, t, n):
        powers = range(n, self.degree + 1)
        return sum(math.cos(k) * math.perm(k, n) * t ** (k - n) for k in powers)

    def _terms(self, x, t, n):
        return self.factor(t, 0) * super()._terms(x, 0.0, n)

    def rate(self, x, t):
        return self.factor(t, 1) * super()._terms(x, 0.0, 0).sum(axis=0)


def polynomial(dim, degree, **placement):
    def power(z, n):
        return math.prod([z / 2] * (degree - n), start=np.full_like(z, math.perm(degree, n) / 2**n))

    return Ridges(dim, power, **placement)


def waves(dim, frequency=3.0):
    return Ridges(dim, lambda z, n: frequency**n * np.sin(frequency * z + n * np.pi / 2), seed=1)


def relative_errors(solution, exact):
    """The energy and L2 errors, over the same norms of the solution."""
    error = stvem.errors(solution, exact, exact.gradient)
    size = stvem.errors(solution, 0.0, lambda x, t: 0.0)
    return max(error.energy / size.energy, error.l2 / size.l2)


def orders(errors):
    """Between runs whose mesh size halves."""
    errors = np.array(errors)
    return np.log2(errors[:-1] / errors[1:])


def imbalance(solution, heating):
    """The largest defect of a slab's heat balance, over the largest term; ``heating(t0, t1)``."""
    terms = np.array(
        [[-s.heat(s.t1), s.heat(s.t0), s.heat_flow(), heating(s.t0, s.t1)] for s in solution.slabs]
    )
    return np.abs(terms.sum(axis=1)).max() / np.abs(terms).max()


def held(mesh, field):
    """The steady state that is a quadratic field."""
    x = np.eye(3)[:, : mesh.dim]
    laplacian = (field(x) + field(-x) - 2 * field(0 * x)).sum()
    problem = stvem.HeatProblem(source=-laplacian, bcs=[stvem.DirichletBC(lambda x, t: field(x))])
    return stvem.solve_steady(problem, stvem.SlabSpace(mesh, 2))
