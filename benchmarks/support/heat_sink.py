"""The part of the heat sink demo, under a pulsing chip. The clock starts from the DOLFINx mesh.

Each contestant returns its seconds, and the largest relative error of four rises at the end.
"""

from functools import cache
from time import perf_counter

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_stvem as stvem
from support.stepping import JIT_OPTIONS, SDIRK4, integrate, probe

END = 60
ALUMINIUM, COPPER, CHIP, AIR = 1, 2, 3, 4
CONDUCTIVITY = {ALUMINIUM: 205.0, COPPER: 390.0}
CAPACITY = {ALUMINIUM: 2.43e6, COPPER: 3.45e6}
FILM = 50.0

#: Points in metres, and their rises in kelvin by cubic elements on 14,441 tetrahedra.
POINTS = 1e-3 * np.array([(20, 20, 0), (20, 20, 26), (1.5, 1, 26), (1, 1, 0)])
RISES = np.array([8.11402, 8.01003, 7.70782, 8.03133])


def inflow(t):
    return 20 / 0.012**2 * np.sin(np.pi * t / 20) ** 2


def error(rises):
    return np.abs(rises / RISES - 1).max()


@cache
def part(size=8):
    """The DOLFINx mesh and its tags, for a largest size in millimetres."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    fins = [(3, occ.addBox(9.25 * i, 0, 6, 3, 40, 20)) for i in range(5)]
    body, _ = occ.fuse([(3, occ.addBox(0, 0, 3, 40, 40, 3))], fins)
    parts = [(3, occ.addBox(0, 0, 0, 40, 40, 3)), (2, occ.addRectangle(14, 14, 0, 12, 12))]
    _, (aluminium, copper, chip) = occ.fragment(body, parts)
    occ.synchronize()
    underside = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 41, 41, 0.1, 2)
    skin = gmsh.model.getBoundary(aluminium + copper, oriented=False)
    air = [face for face in skin if face not in underside]
    for tag, group in {ALUMINIUM: aluminium, COPPER: copper, CHIP: chip, AIR: air}.items():
        gmsh.model.addPhysicalGroup(group[0][0], [entity for _, entity in group], tag)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(3)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0)
    gmsh.finalize()
    data.mesh.geometry.x[:] *= 1e-3
    return data


def problem():
    bcs = [stvem.NeumannBC(lambda x, t: inflow(t), CHIP), stvem.RobinBC(FILM, 0.0, AIR)]
    return stvem.HeatProblem(conductivity=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)


def tensor(degree, cells_per_polytope, time_degree, steps):
    """This package, on agglomerates with merged facets."""
    data = part()
    start = perf_counter()
    mesh = stvem.mesh.agglomerate(
        data.mesh,
        cells_per_polytope,
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
        merge_facets=True,
    )
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    for slab in stvem.march(problem(), V, np.linspace(0, END, steps + 1), progress=False):
        last = slab
    return perf_counter() - start, error(last.eval(POINTS, END))


def lagrange(degree, steps):
    """DOLFINx on the tetrahedra, with SDIRK4 and MUMPS."""
    data = part()
    domain = data.mesh
    start = perf_counter()
    V = fem.functionspace(domain, ("Lagrange", degree))
    dx = ufl.Measure("dx", domain, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight = fem.Constant(domain, SDIRK4[0, 0] * END / steps)
    mass = sum(c * u * v * dx(tag) for tag, c in CAPACITY.items())
    grads = weight * ufl.inner(ufl.grad(u), ufl.grad(v))
    losses = sum(k * grads * dx(tag) for tag, k in CONDUCTIVITY.items())
    losses += weight * FILM * u * v * ds(AIR)

    paused = perf_counter()
    m, a, f = fem.form([mass, mass + losses, v * ds(CHIP)], jit_options=JIT_OPTIONS)
    start += perf_counter() - paused

    M = petsc.assemble_matrix(m)
    A = petsc.assemble_matrix(a)
    chip = fem.assemble_vector(f).array
    u = fem.Function(V)
    times = np.linspace(0, END, steps + 1)
    u.x.array[:] = integrate(SDIRK4, times, u.x.array, M, A, lambda t: inflow(t) * chip, "mumps")
    return perf_counter() - start, error(probe(u, POINTS))
