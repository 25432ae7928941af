"""The heat equation with tables for its laws, in DOLFINx: the enthalpy form, stepped implicitly."""

from collections.abc import Callable
from contextlib import ExitStack
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_stvem as stvem
from support.stepping import JIT_OPTIONS, SDIRK, probe

ABSOLUTE_ZERO = -273.15
SIGMA = 5.670374419e-8


class Body(NamedTuple):
    """A problem whose laws are tables, and whose exposed faces have a film and radiate.

    Attributes:
        start: The initial temperature.
        conductivity: The temperatures and the values of a table.
        capacity: The same for the capacity.
        film: The film coefficient.
        emissivity: The emissivity.
        gas: The temperature of the surroundings, as a function of the time.
        exposed: The marker of the exposed faces.
        heater: The marker of some faces, and a function ``(x, lib)`` for the steady inflow there.
    """

    start: float
    conductivity: tuple
    capacity: tuple
    film: float
    emissivity: float
    gas: Callable
    exposed: Callable
    heater: tuple[Callable, Callable] | None = None


class Newton(NamedTuple):
    """The settings of Newton's method.

    Attributes:
        tolerance: It ends with a step that changes no temperature by more than this.
        contraction: A Jacobian serves while each step is at most this share of the one before.
        linear_tolerance: The relative residual of conjugate gradients with ICC, on a Jacobian that
            is made symmetric. With 0, the exact Jacobian is factorised.
    """

    tolerance: float
    contraction: float
    linear_tolerance: float = 0.0


def integral(u, table):
    """The antiderivative of a table, in UFL."""
    temperatures, values = map(np.array, table)
    total = values[0] * u
    bends = np.diff(np.diff(values) / np.diff(temperatures), prepend=0, append=0)
    for temperature, bend in zip(temperatures.tolist(), bends.tolist(), strict=True):
        total += bend / 2 * ufl.max_value(u - temperature, 0) ** 2
    return total


def surface(domain, marker, rule):
    """The measure on the boundary facets that a function marks."""
    dim = domain.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(domain, dim, marker)
    tags = dolfinx.mesh.meshtags(domain, dim, facets, 1)
    return ufl.Measure("ds", domain, subdomain_data=tags, subdomain_id=1, metadata=rule)


class Stage:
    """The equations ``(H(u), v) + weight G(u; v) = known``, with Newton's method."""

    def __init__(self, V, body, extra_degree, newton, cleanup):
        domain = V.mesh
        self.u = u = fem.Function(V)
        u.x.array[:] = body.start
        self._body, self._newton = body, newton
        self._weight, self._gas = fem.Constant(domain, 1.0), fem.Constant(domain, body.start)
        rule = {"quadrature_degree": 2 * V.ufl_element().degree + extra_degree}
        dx = ufl.Measure("dx", domain, metadata=rule)
        ds = surface(domain, body.exposed, rule)
        heated = body.heater and surface(domain, body.heater[0], {"quadrature_degree": 6})

        paused = perf_counter()
        forms = self._forms(dx, ds)
        if heated:
            inflow = body.heater[1](ufl.SpatialCoordinate(domain), ufl)
            forms.append(inflow * ufl.TestFunction(V) * heated)
        self._stored, self._F, self._J, *heater = fem.form(forms, jit_options=JIT_OPTIONS)
        self.compiling = perf_counter() - paused

        self._inflow = sum(fem.assemble_vector(form).array for form in heater)
        self._A = petsc.create_matrix(self._J)
        self._x, self._b = self._A.createVecs()
        self._ksp = self._linear_solver()
        self._assembled_for = np.inf
        for owned in (self._A, self._x, self._b, self._ksp):
            cleanup.callback(owned.destroy)

    def enthalpy(self):
        return fem.assemble_vector(self._stored).array.copy()

    def solve(self, t, weight, known):
        """Solve from the guess in ``u``."""
        self._weight.value = weight
        self._gas.value = self._body.gas(t)
        known = known + weight * self._inflow
        u = self.u.x.array
        b = np.empty(len(u))
        stale = not 0.8 < weight / self._assembled_for < 1.25
        sizes = []
        for _ in range(50):
            np.negative(known, out=b)
            fem.assemble_vector(b, self._F)
            if stale:
                self._A.zeroEntries()
                petsc.assemble_matrix(self._A, self._J).assemble()
                self._assembled_for = weight
            self._b.array[:] = b
            self._ksp.solve(self._b, self._x)
            step = self._x.array_r
            sizes.append(np.abs(step).max())
            u -= step if len(sizes) < 6 else step / 2  # a peak of the capacity can cause a cycle
            if sizes[-1] < self._newton.tolerance:
                return
            stale = len(sizes) > 1 and sizes[-1] > self._newton.contraction * sizes[-2]
        raise stvem.ConvergenceError("The rival's Newton method has failed.")

    def _forms(self, dx, ds):
        """The enthalpy, the residual and the Jacobian."""
        body, u, weight = self._body, ufl.variable(self.u), self._weight
        v, w = ufl.TestFunction(self.u.function_space), ufl.TrialFunction(self.u.function_space)
        emitted = (u - ABSOLUTE_ZERO) ** 4 - (self._gas - ABSOLUTE_ZERO) ** 4
        loss = body.film * (u - self._gas) + body.emissivity * SIGMA * emitted
        heat = integral(u, body.capacity)
        conductivity = ufl.diff(integral(u, body.conductivity), u)

        def residual(heat, temperature, loss):
            conducted = conductivity * ufl.inner(ufl.grad(temperature), ufl.grad(v))
            return (heat * v + weight * conducted) * dx + weight * loss * v * ds

        F = residual(heat, self.u, loss)
        symmetric = residual(ufl.diff(heat, u) * w, w, ufl.diff(loss, u) * w)
        J = symmetric if self._newton.linear_tolerance else ufl.derivative(F, self.u)
        return [heat * v * dx, F, J]

    def _linear_solver(self):
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setOperators(self._A)
        if self._newton.linear_tolerance:
            ksp.setType("cg")
            ksp.setTolerances(rtol=self._newton.linear_tolerance)
            ksp.getPC().setType("icc")
        else:
            ksp.setType("preonly")
            ksp.getPC().setType("lu")
            ksp.getPC().setFactorOrdering("qmd")
        return ksp


def sdirk(tableau, stage, times):
    """Take the steps, and yield each time. A stage starts from the line through the last two."""
    u = stage.u.x.array
    rate = np.zeros(len(u))
    heat = stage.enthalpy()
    for t0, t1 in pairwise(times):
        tau = t1 - t0
        start = u.copy()
        gains = np.empty((len(tableau), len(u)))
        for i, row in enumerate(tableau):
            known = heat + row[:i] @ gains[:i]
            u[:] = start + row.sum() * tau * rate
            stage.solve(t0 + row.sum() * tau, row[i] * tau, known)
            reached = stage.enthalpy()
            gains[i] = (reached - known) / row[i]
            rate = (u - start) / (row.sum() * tau)
        heat = reached
        yield t1


def bdf2(stage, times):
    """Do the same with the backward differences of order 2, for steps of any length."""
    u = stage.u.x.array
    earlier, last_step = u.copy(), np.inf
    heats = [stage.enthalpy()] * 2
    for t0, t1 in pairwise(times):
        ratio = (t1 - t0) / last_step
        known = ((1 + ratio) ** 2 * heats[-1] - ratio**2 * heats[-2]) / (1 + 2 * ratio)
        earlier, u[:] = u.copy(), u + ratio * (u - earlier)
        stage.solve(t1, (t1 - t0) * (1 + ratio) / (1 + 2 * ratio), known)
        heats, last_step = [heats[-1], stage.enthalpy()], t1 - t0
        yield t1


def solve(domain, body, degree, extra_degree, order, newton, times, stops, points):
    """Return the seconds of a run, and the temperatures at some stops and points.

    Args:
        domain: The mesh.
        body: The problem.
        degree: The degree of the Lagrange elements.
        extra_degree: By how much the degree of the quadrature exceeds twice that.
        order: The order of the SDIRK method, or 0 for BDF2.
        newton: The settings of Newton's method.
        times: The knots.
        stops: Some of the knots.
        points: The points.
    """
    start = perf_counter()
    V = fem.functionspace(domain, ("Lagrange", degree))
    snapshots = []
    with ExitStack() as cleanup:
        stage = Stage(V, body, extra_degree, newton, cleanup)
        tableau = SDIRK.get(order)
        for t in bdf2(stage, times) if tableau is None else sdirk(tableau, stage, times):
            if t in stops:
                snapshots.append(stage.u.x.array.copy())
    seconds = perf_counter() - start - stage.compiling
    temperatures = []
    for values in snapshots:
        stage.u.x.array[:] = values
        temperatures.append(probe(stage.u, points))
    return seconds, np.array(temperatures)
