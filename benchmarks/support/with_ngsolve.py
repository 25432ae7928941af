"""The hot spot in NGSolve, with the decoupled upwind steps of the tensor scheme."""

from time import perf_counter

import numpy as np
from numpy.polynomial import legendre

from support.hot_spot import CONDUCTIVITY, exact, source


def upwind_steps(time_degree):
    """Discontinuous Galerkin in time, in the eigenvectors of its derivative.

    Returns:
        Gauss points on [0, 1]. And for the real eigenvalue and for one of each pair: that value,
        the weights of the points and of the state before, and the share in the state after.
    """
    n = np.arange(time_degree + 1)
    top = np.sqrt(2 * n + 1)
    bottom = top * (-1.0) ** n
    derivative = np.outer(top, top) * np.where(n[:, None] <= n, 1, (-1.0) ** (n[:, None] + n))
    shifts, vectors = np.linalg.eig(derivative)
    inverse = np.linalg.inv(vectors)
    points, weights = legendre.leggauss(time_degree + 1)
    tests = inverse @ (legendre.legvander(points, time_degree) * top).T * weights / 2
    shares = top @ vectors * np.where(shifts.imag > 0, 2, 1)
    rows = zip(shifts, tests, inverse @ bottom, shares, strict=True)
    return (points + 1) / 2, [row for row in rows if row[0].imag >= 0]


def decoupled(degree, cells, time_degree, steps):
    """Continuous elements on squares, with one sparse Cholesky factorisation for each shift."""
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    ng.SetNumThreads(1)
    start = perf_counter()
    mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
    V, W = (ng.H1(mesh, order=degree, dirichlet=".*", complex=c) for c in (False, True))
    (u, v), t, x = V.TnT(), ng.Parameter(0.0), (ng.x, ng.y)
    M = ng.BilinearForm(u * v * ng.dx).Assemble().mat
    f = ng.LinearForm(source(x, t, ng).Compile() * v * ng.dx)
    points, modes = upwind_steps(time_degree)

    def inverse(shift):
        """The interior of each cell is condensed out, which is faster."""
        u, v = W.TnT()
        form = complex(shift * steps) * u * v + CONDUCTIVITY * ng.grad(u) * ng.grad(v)
        a = ng.BilinearForm(form * ng.dx, condense=True, symmetric=True).Assemble()
        skeleton = a.mat.Inverse(W.FreeDofs(coupling=True), inverse="sparsecholesky")
        one = ng.IdentityMatrix(W.ndof, complex=True)
        lift, restrict = one + a.harmonic_extension, one + a.harmonic_extension_trans
        return lift @ skeleton @ restrict + a.inner_solve

    inverses = [inverse(shift) for shift, *_ in modes]
    solution = ng.GridFunction(V)
    solution.Set(exact(x, 0.0, ng))
    before = solution.vec.CreateVector()
    given, result = (ng.GridFunction(W).vec for _ in range(2))
    loads = np.empty((len(points), V.ndof))
    for step in range(steps):
        for load, s in zip(loads, points, strict=True):
            t.Set((step + s) / steps)
            load[:] = f.Assemble().vec.FV().NumPy()
        before.data = M * solution.vec
        solution.vec[:] = 0
        for solve, (_, weights, upwind, share) in zip(inverses, modes, strict=True):
            given.FV().NumPy()[:] = weights @ loads + steps * upwind * before.FV().NumPy()
            result.data = solve * given
            solution.vec.FV().NumPy()[:] += (share * result.FV().NumPy()).real
    seconds, reference = perf_counter() - start, exact(x, 1.0, ng)
    gap, size = (ng.Integrate(g**2, mesh, order=24) for g in (solution - reference, reference))
    return seconds, np.sqrt(gap / size)
