"""A wall through a year of hourly weather. The clock starts from the DOLFINx mesh.

The wall has ten cells of brick, wool and concrete, and a film on either face. Each contestant reads
the temperature in the brick after every hour. It returns its seconds, and the largest error of
those temperatures in kelvin.
"""

from contextlib import ExitStack
from functools import cache
from time import perf_counter

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import dolfinx_stvem as stvem
from support.stepping import JIT_OPTIONS

HOUR = 3600.0
YEAR = 8760
THICKNESS = 0.4
CELLS = 10

#: Brick, mineral wool and concrete, from the outside in, and the places at which they meet.
CONDUCTIVITY = np.array([0.8, 0.04, 1.7])
CAPACITY = np.array([1.5e6, 4e4, 2.1e6])
INTERFACES = [0.12, 0.24]

OUTER_FILM, INNER_FILM = 25.0, 8.0
ROOM = 20.0
PROBE = 0.05


def weather():
    """The temperature of the air at each hour: two cycles, and changes that last for some days."""
    hour = np.arange(YEAR + 1)
    noise = gaussian_filter1d(np.random.default_rng(1).normal(size=len(hour)), 18)
    cycles = 9 * np.cos(2 * np.pi * hour / YEAR) + 4 * np.cos(2 * np.pi * (hour - 3) / 24)
    return 10 - cycles + 3 * noise / noise.std()


SECONDS = HOUR * np.arange(YEAR + 1)
AIR = weather()
START = AIR[0]


def layer(x):
    return np.digitize(x[0], INTERFACES)


def outside(x):
    return np.isclose(x[0], 0)


def inside(x):
    return np.isclose(x[0], THICKNESS)


def interval():
    return dolfinx.mesh.create_interval(MPI.COMM_WORLD, CELLS, [0, THICKNESS])


def error(temperatures):
    return np.abs(temperatures - reference()[: len(temperatures)]).max()


def problem():
    return stvem.HeatProblem(
        conductivity=dict(enumerate(CONDUCTIVITY)),
        capacity=dict(enumerate(CAPACITY)),
        initial=START,
        bcs=[
            stvem.RobinBC(OUTER_FILM, stvem.of_time(SECONDS, AIR), outside),
            stvem.RobinBC(INNER_FILM, ROOM, inside),
        ],
    )


def space(domain, degree, **scheme):
    return stvem.SlabSpace(stvem.mesh.from_dolfinx(domain).with_cell_tags(layer), degree, **scheme)


def tensor(degree, time_degree, hours):
    """This package's tensor scheme."""
    return standard(degree, hours, scheme="tensor", time_degree=time_degree)


def standard(degree, hours, **scheme):
    """This package, with one slab for each hour."""
    domain = interval()
    start = perf_counter()
    V = space(domain, degree, **scheme)
    slabs = stvem.march(problem(), V, SECONDS[: hours + 1], progress=False)
    probe = stvem.Probe([PROBE])
    temperatures = [slab.value(probe, slab.t1) for slab in slabs]
    return perf_counter() - start, error(temperatures)


def forms(V, step, before, air):
    """The two sides of a Crank-Nicolson step, given the mean temperature of the air in it."""
    domain = V.mesh
    cellwise = fem.functionspace(domain, ("DG", 0))
    kappa, c = fem.Function(cellwise), fem.Function(cellwise)
    kappa.interpolate(lambda x: CONDUCTIVITY[layer(x)])
    c.interpolate(lambda x: CAPACITY[layer(x)])
    faces = dolfinx.mesh.locate_entities_boundary(domain, 0, lambda x: outside(x) | inside(x))
    is_inside = inside(dolfinx.mesh.compute_midpoints(domain, 0, faces).T)
    tags = dolfinx.mesh.meshtags(domain, 0, faces, is_inside.astype(np.int32))
    ds = ufl.Measure("ds", domain, subdomain_data=tags)

    paused = perf_counter()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mean = (u + before) / 2
    F = (c * (u - before) / step * v + kappa * ufl.inner(ufl.grad(mean), ufl.grad(v))) * ufl.dx
    F += OUTER_FILM * (mean - air) * v * ds(0) + INNER_FILM * (mean - ROOM) * v * ds(1)
    return *fem.form(list(ufl.system(F)), jit_options=JIT_OPTIONS), perf_counter() - paused


def lagrange(degree, steps_per_hour, hours):
    """DOLFINx with Crank-Nicolson steps. It factorises once, and assembles a vector in each."""
    domain = interval()
    start = perf_counter()
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, air = fem.Function(V), fem.Constant(domain, START)
    u.x.array[:] = START
    step = HOUR / steps_per_hour
    a, L, compiling = forms(V, step, u, air)
    middles = step * (np.arange(hours * steps_per_hour) + 0.5)
    airs = np.interp(middles, SECONDS, AIR).reshape(hours, -1).tolist()
    point = np.array([[PROBE, 0, 0]])
    tree = dolfinx.geometry.bb_tree(domain, 1)
    cell = dolfinx.geometry.compute_collisions_points(tree, point).array[:1]
    temperatures = []
    with ExitStack() as cleanup:
        A = petsc.assemble_matrix(a)
        A.assemble()
        b, x = A.createVecLeft(), u.x.petsc_vec
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(A)
        pc.setType("lu")
        for owned in (A, b, pc):
            cleanup.callback(owned.destroy)
        load = b.array
        for of_the_hour in airs:
            for air.value in of_the_hour:
                load[:] = 0
                fem.assemble_vector(load, L)
                pc.apply(b, x)
            temperatures.append(u.eval(point, cell).item())
    return perf_counter() - start - compiling, error(temperatures)


@cache
def reference(cells=800):
    """The temperatures from finite differences, whose modes are integrated exactly in time.

    Twice as many cells change them by less than 1e-5 K.
    """
    h = THICKNESS / cells
    layers = layer([h * (np.arange(cells) + 0.5)])
    differences = np.diff(np.eye(cells + 1), axis=0)
    K = differences.T * CONDUCTIVITY[layers] / h @ differences
    K[[0, -1], [0, -1]] += OUTER_FILM, INNER_FILM
    rates, modes = eigh(K, np.diag(np.abs(differences).T @ CAPACITY[layers] * h / 2))
    # A mode follows its equilibrium with a lag, and the remainder decays.
    equilibria = np.outer(OUTER_FILM * modes[0], AIR - START)
    equilibria = (equilibria + INNER_FILM * modes[-1, :, None] * (ROOM - START)) / rates[:, None]
    lags = np.diff(equilibria) / (HOUR * rates[:, None])
    kicks = np.diff(lags, prepend=equilibria[:, :1])
    decays = np.exp(-HOUR * rates)
    remainders = [lfilter([d], [1, -d], kick) for d, kick in zip(decays, kicks, strict=True)]
    return START + modes[round(PROBE / h)] @ (equilibria[:, 1:] - lags + remainders)
