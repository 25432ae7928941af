"""Moist concrete in a fire: a square column, or a quarter. The clock starts from the DOLFINx mesh.

Each contestant returns its seconds, and the largest error in kelvin of eight temperatures. Both
take steps that grow as the root of the time, and end Newton's method after ``digits`` digits.
"""

from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_stvem as stvem
from support.stepping import JIT_OPTIONS, SDIRK4, probe

HALF_SIDE = 0.1
START = 20.0
CONDUCTIVITY = [0, 200, 1000], [1.5, 0.7, 0.5]
CAPACITY = [99.9, 100, 120], [2400 * 1089, 2400 * 5790, 2400 * 1000]
FILM = 10.0
EMISSIVITY = 0.8
ABSOLUTE_ZERO = -273.15
SIGMA = 5.670374419e-8

#: The centre and the middle of a side, and their temperatures at four times.
POINTS = np.array([(0, 0, 0), (HALF_SIDE, 0, 0)])
STOPS = 60.0 * np.array([30, 60, 120, 180])
TEMPERATURES = np.array([[30.30, 83.87, 272.46, 500.26], [764.43, 904.01, 1028.24, 1096.86]]).T

#: Alexander's L-stable, stiffly accurate methods of the orders 2 and 3.
_G2 = 1 - 0.5**0.5
_G3 = 0.435866521508459
SDIRK2 = np.array([[_G2, 0], [1 - _G2, _G2]])
SDIRK3 = np.array(
    [
        [_G3, 0, 0],
        [(1 - _G3) / 2, _G3, 0],
        [-1.5 * _G3**2 + 4 * _G3 - 0.25, 1.5 * _G3**2 - 5 * _G3 + 1.25, _G3],
    ]
)


def fire(t):
    return START + 345 * np.log10(1 + 8 * t / 60)


def exposed(x):
    return np.isclose(np.abs(x[:2]), HALF_SIDE).any(axis=0)


def error(temperatures):
    return np.abs(np.array(temperatures) - TEMPERATURES).max()


def square(low, cells):
    corners = [(low, low), (HALF_SIDE, HALF_SIDE)]
    shape = dolfinx.mesh.CellType.quadrilateral
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), shape)


whole = partial(square, -HALF_SIDE)
quarter = partial(square, 0)


def knots(steps):
    """So many steps, equal in the root of the time between each two stops."""
    roots = np.sqrt(np.append(0, STOPS))
    numbers = np.rint(steps * roots / roots[-1])
    times = np.interp(np.arange(steps + 1), numbers, roots) ** 2
    times[numbers[1:].astype(int)] = STOPS
    return times


def tensor(section, degree, cells, time_degree, digits, steps):
    """This package."""
    domain = section(cells)
    start = perf_counter()
    problem = stvem.HeatProblem(
        conductivity=stvem.of_temperature(*CONDUCTIVITY),
        capacity=stvem.of_temperature(*CAPACITY),
        initial=START,
        bcs=[
            stvem.RobinBC(FILM, lambda x, t: fire(t), exposed),
            stvem.RadiationBC(
                EMISSIVITY, lambda x, t: fire(t), exposed, absolute_zero=ABSOLUTE_ZERO
            ),
        ],
    )
    mesh = stvem.mesh.from_dolfinx(domain)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    options = {"snes_rtol": 10.0**-digits}
    u = stvem.solve(problem, V, knots(steps), petsc_options=options, progress=False)
    return perf_counter() - start, error(u.eval(POINTS, STOPS))


def integral(u, table):
    """The antiderivative of a table, in UFL."""
    temperatures, values = map(np.array, table)
    total = values[0] * u
    bends = np.diff(np.diff(values) / np.diff(temperatures), prepend=0, append=0)
    for temperature, bend in zip(temperatures.tolist(), bends.tolist(), strict=True):
        total += bend / 2 * ufl.max_value(u - temperature, 0) ** 2
    return total


class Stage:
    """The equations ``(H(u), v) + weight G(u; v) = known`` in DOLFINx, with Newton's method.

    Conduction takes the gradient of Kirchhoff's potential. The factors of a Jacobian serve for as
    long as each step gains a digit.
    """

    def __init__(self, V, extra_degree, digits, cleanup):
        domain = V.mesh
        self.u = u = fem.Function(V)
        u.x.array[:] = START
        self._tolerance = 10.0**-digits
        self._weight, self._gas = fem.Constant(domain, 1.0), fem.Constant(domain, START)
        facets = dolfinx.mesh.locate_entities_boundary(domain, 1, exposed)
        rule = {"quadrature_degree": 2 * V.ufl_element().degree + extra_degree}
        dx = ufl.Measure("dx", domain, metadata=rule)
        tags = dolfinx.mesh.meshtags(domain, 1, facets, 1)
        ds = ufl.Measure("ds", domain, subdomain_data=tags, subdomain_id=1, metadata=rule)

        paused = perf_counter()
        v = ufl.TestFunction(V)
        emitted = (u - ABSOLUTE_ZERO) ** 4 - (self._gas - ABSOLUTE_ZERO) ** 4
        loss = FILM * (u - self._gas) + EMISSIVITY * SIGMA * emitted
        stored = integral(u, CAPACITY) * v
        conducted = ufl.inner(ufl.grad(integral(u, CONDUCTIVITY)), ufl.grad(v))
        F = (stored + self._weight * conducted) * dx + self._weight * loss * v * ds
        forms = fem.form([stored * dx, F, ufl.derivative(F, u)], jit_options=JIT_OPTIONS)
        self._stored, self._F, self._J = forms
        self.compiling = perf_counter() - paused

        self._A = petsc.create_matrix(self._J)
        self._x, self._b = self._A.createVecs()
        self._pc = PETSc.PC().create(MPI.COMM_SELF)
        self._pc.setOperators(self._A)
        self._pc.setType("lu")
        self._pc.setFactorOrdering("qmd")
        self._factored_for = np.inf
        for owned in (self._A, self._x, self._b, self._pc):
            cleanup.callback(owned.destroy)

    def enthalpy(self):
        return fem.assemble_vector(self._stored).array.copy()

    def solve(self, t, weight, known):
        """Solve from the guess in ``u``."""
        self._weight.value = weight
        self._gas.value = fire(t)
        u = self.u.x.array
        b = np.empty(len(u))
        stale = not 0.8 < weight / self._factored_for < 1.25
        sizes = []
        for _ in range(50):
            np.negative(known, out=b)
            fem.assemble_vector(b, self._F)
            if stale:
                self._A.zeroEntries()
                petsc.assemble_matrix(self._A, self._J).assemble()
                self._factored_for = weight
            self._b.array[:] = b
            self._pc.apply(self._b, self._x)
            step = self._x.array_r
            sizes.append(np.abs(step).max())
            u -= step if len(sizes) < 6 else step / 2  # a peak of the capacity can cause a cycle
            if sizes[-1] < 100 * self._tolerance:  # a step changes the temperature by about 100 K
                return
            stale = len(sizes) > 1 and sizes[-1] > 0.1 * sizes[-2]
        raise stvem.ConvergenceError("The rival's Newton method has failed.")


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


def lagrange(section, degree, cells, extra_degree, order, digits, steps):
    """DOLFINx in the enthalpy form, with the SDIRK method of an order, or with BDF2 for 0."""
    domain = section(cells)
    start = perf_counter()
    V = fem.functionspace(domain, ("Lagrange", degree))
    snapshots = []
    with ExitStack() as cleanup:
        stage = Stage(V, extra_degree, digits, cleanup)
        times = knots(steps)
        tableau = {2: SDIRK2, 3: SDIRK3, 4: SDIRK4}.get(order)
        for t in bdf2(stage, times) if tableau is None else sdirk(tableau, stage, times):
            if t in STOPS:
                snapshots.append(stage.u.x.array.copy())
    seconds = perf_counter() - start - stage.compiling
    temperatures = []
    for values in snapshots:
        stage.u.x.array[:] = values
        temperatures.append(probe(stage.u, POINTS))
    return seconds, error(temperatures)
