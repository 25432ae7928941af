# %% [markdown]
# # A bracket with holes and fillets
#
# This demo shows how to
#
# - solve on about a hundred polyhedra that follow a detailed geometry, and
# - compare that solution with linear and quadratic elements on the tetrahedra, at equal error.
#
# Run it with `python demo_bracket.py`, also under `mpiexec`. It needs the package `gmsh`, takes
# about a minute, and writes its picture to `results/`.
#
# ![The temperature, and the outlines of the polyhedra](../docs/images/demos/bracket.png)
#
# ## Equation and problem definition
#
# A steel bracket starts at the temperature of the air. Its temperature rise $u$ obeys
#
# $$
# c \, \partial_t u - \operatorname{div}(\kappa \nabla u) = 0 .
# $$
#
# Pulses of heat, $20 \sin^2(\pi t / 120\,\mathrm{s})$ kW/m², flow in through the underside. All
# other surfaces lose $\beta u$ to the air. We want the temperature rises at six points after one
# pulse. Set `PULSES = 20` for a long run. The error is the largest error at these points, divided
# by the largest rise.

# %%
from time import perf_counter

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from petsc4py import PETSc

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # before DOLFINx 0.10
    from dolfinx.io.gmshio import model_to_mesh

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
CONDUCTIVITY, CAPACITY, FILM, PERIOD = 50.0, 3.6e6, 25.0, 120.0
PULSES = 1
UNDERSIDE, AIR = 2, 3
POINTS = 1e-3 * np.array(
    [(98, 20, 0), (60, 20, 9), (30, 20, 0), (1, 20, 1), (5, 20, 35), (5, 20, 59)]
)

# The reference rises for each number of pulses, from quadratic elements with 16 steps per pulse.
RISES = {
    1: [30.305, 28.7245, 23.5745, 17.3866, 9.6832, 6.8124],
    20: [158.136, 154.388, 143.355, 131.048, 116.219, 110.219],
}


def inflow(t):
    return 2e4 * np.sin(np.pi * t / PERIOD) ** 2


# %% [markdown]
# ## The mesh
#
# The part has 18 holes and three rounded edges with a radius of 1 mm. With 16 cells around each
# circle, these details need over 100,000 tetrahedra, although they hardly affect the temperature.

# %%
SMALLEST = 0.39  # mm


def draw(occ):
    base, wall = occ.addBox(0, 0, 0, 100, 60, 10), occ.addBox(0, 0, 0, 10, 60, 60)
    ((_, body),), _ = occ.fuse([(3, base)], [(3, wall)])
    for x, z, radius in (10, 10, 6), (100, 10, 1), (0, 60, 1), (10, 60, 1):
        ((_, edge),) = occ.getEntitiesInBoundingBox(x - 0.1, -1, z - 0.1, x + 0.1, 61, z + 0.1, 1)
        ((_, body),) = occ.fillet([body], [edge], [radius])
    holes = []
    for y in 10, 30, 50:
        holes += [occ.addCylinder(x, y, -1, 0, 0, 12, 1) for x in (30, 50, 70, 90)]
        holes += [occ.addCylinder(-1, y, z, 12, 0, 0, 1) for z in (28, 48)]
    ((_, body),), _ = occ.cut([(3, body)], [(3, hole) for hole in holes])
    occ.synchronize()
    return body


def generate(model):
    body = draw(model.occ)
    faces = [tag for _, tag in model.getEntities(2)]
    underside = [tag for _, tag in model.getEntitiesInBoundingBox(-1, -1, -1, 101, 61, 0.1, 2)]
    model.addPhysicalGroup(3, [body], 1)
    model.addPhysicalGroup(2, underside, UNDERSIDE)
    model.addPhysicalGroup(2, [tag for tag in faces if tag not in underside], AIR)

    # The cells grow quickly away from the details, up to 5 mm.
    field = model.mesh.field
    distance, size = field.add("Distance"), field.add("MathEval")
    details = [tag for tag in faces if model.occ.getMass(2, tag) < 200]
    field.setNumbers(distance, "SurfacesList", details)
    field.setNumber(distance, "Sampling", 60)
    field.setString(size, "F", f"min({SMALLEST} + 0.5 * F{distance}, 5)")
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model.mesh.generate(3)


gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    generate(gmsh.model)
domain, _, facet_tags, *_ = model_to_mesh(gmsh.model, comm, 0)
gmsh.finalize()
domain.geometry.x[:] *= 1e-3

# %% [markdown]
# ## Polytopes
#
# With `merge_facets=True`, two neighbours share one facet, however many triangles it has. So the
# system has the size of a mesh of about a hundred cells, while the integrals follow every hole.


# %%
def polytopes(degree, cells_per_polytope, time_degree, slabs_per_pulse):
    start = perf_counter()
    mesh = stvem.mesh.agglomerate(
        domain, cells_per_polytope, facet_tags=facet_tags, merge_facets=True
    )
    bcs = [stvem.NeumannBC(lambda x, t: inflow(t), UNDERSIDE), stvem.RobinBC(FILM, 0.0, AIR)]
    problem = stvem.HeatProblem(conductivity=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    times = np.linspace(0, PULSES * PERIOD, PULSES * slabs_per_pulse + 1)
    u = stvem.solve(problem, V, times, progress=False)
    return perf_counter() - start, u


_, u = polytopes(degree=1, cells_per_polytope=800, time_degree=2, slabs_per_pulse=3)
stvem.plot.solution(u, edges="always", label="rise in K", path="results/bracket.png")


# %% [markdown]
# ## Finite elements
#
# The finite elements take time steps of Hairer and Wanner's SDIRK method of order 4, whose five
# stages share one matrix. The measured time leaves out the compilation of the forms.

# %%
SDIRK4 = [
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 3e-5,
    "ksp_guess_type": "fischer",
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def finite_elements(degree, steps_per_pulse, options):
    start = perf_counter()
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    tau = PERIOD / steps_per_pulse
    weight = fem.Constant(domain, tau / 4)
    mass = CAPACITY * u * v * ufl.dx
    losses = weight * CONDUCTIVITY * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    losses += weight * FILM * u * v * ds(AIR)
    paused = perf_counter()
    flags = {"cffi_extra_compile_args": ["-O3"]}
    m, a, f = fem.form([mass, mass + losses, v * ds(UNDERSIDE)], jit_options=flags)
    start += perf_counter() - paused

    M, A, heater = petsc.assemble_matrix(m), petsc.assemble_matrix(a), petsc.assemble_vector(f)
    M.assemble()
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    heater.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    solver = PETSc.KSP().create(comm)
    solver.setOperators(A)
    solver.setOptionsPrefix(f"{options['pc_type']}_")
    for name, value in options.items():
        PETSc.Options(solver.getOptionsPrefix())[name] = value
    solver.setFromOptions()

    rise = fem.Function(V)
    x, b = rise.x.petsc_vec, A.createVecLeft()
    for t in tau * np.arange(PULSES * steps_per_pulse):
        before, slopes = x.array_r.copy(), []
        for row in SDIRK4:
            x.array[:] = known = before + sum(w * s for w, s in zip(row, slopes, strict=True))
            M.mult(x, b)
            b.axpy(tau / 4 * inflow(t + (sum(row) + 1 / 4) * tau), heater)
            solver.solve(b, x)
            slopes.append(4 * (x.array_r - known))
    seconds = perf_counter() - start
    for owned in solver, M, A, b, heater:
        owned.destroy()
    return seconds, rise


def probe(function):
    if isinstance(function, stvem.Solution):
        return function.eval(POINTS, function.times[-1])
    function.x.scatter_forward()
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, 3), POINTS)
    cells = geometry.compute_colliding_cells(domain, near, POINTS)
    values = np.full(len(POINTS), -np.inf)
    for i, point in enumerate(POINTS):
        if len(cells.links(i)):
            values[i] = function.eval(point, cells.links(i)[:1])[0]
    return np.max(comm.allgather(values), axis=0)


# %% [markdown]
# ## The comparison
#
# The methods are compared at two levels of error, each with the settings that were its fastest on
# one rank. Linear elements cannot reach the smaller error on this mesh. The polytopes spend most of
# their time before the first step, so their advantage grows with the length of the run. Their
# shapes depend on the number of ranks, and the error at a point varies somewhat with them. The
# [manual](../docs/verification/feature_costs.md#agglomerates) has the measured times.

# %%
RACES = {  # by pulses and error: the settings for polytopes, and those for finite elements
    (1, 5e-3): ((1, 3000, 2, 2), (1, 3)),
    (1, 2e-3): ((1, 800, 2, 3), (2, 3)),
    (20, 5e-3): ((1, 3000, 2, 1), (1, 2)),
    (20, 1e-3): ((1, 800, 4, 1), (2, 3)),
}


def contestants(ours, theirs):
    yield f"polytopes of degree {ours[0]}", *polytopes(*ours)
    for solver, options in {"multigrid": MULTIGRID, "Cholesky": CHOLESKY}.items():
        yield f"P{theirs[0]} with {solver}", *finite_elements(*theirs, options)


exact = RISES[PULSES]
errors = []
for (pulses, level), settings in RACES.items():
    if pulses == PULSES:
        for name, seconds, result in contestants(*settings):
            errors.append(np.abs(probe(result) - exact).max() / max(exact))
            if comm.rank == 0:
                print(f"for {level:.0e}: {name:21} has {errors[-1]:.1e} in {seconds:5.2f} s")
