"""Merged facets beside flat ones, and the clusters of `agglomerate` beside SCOTCH's and METIS's.

All runs solve for one smooth temperature, on tetrahedra from Gmsh. METIS needs `pymetis`.
"""

import importlib.util
import sys
import warnings
from time import perf_counter

import numpy as np
from dolfinx.mesh import meshtags
from petsc4py import PETSc
from scipy import sparse
from support import heat_sink
from support.measure import WORLD, ball

import dolfinx_stvem as stvem

SPACES = [("tensor", 0), ("tensor", 1), ("standard", 1), ("enhanced", 1)]
WAVE = np.array([2.0, 1.5, 1.0])


def solve(mesh, scheme, degree, solver="auto"):
    """The seconds for four slabs, and the L2 error."""
    k = WAVE / np.ptp(mesh.background.geometry.x, axis=0).max()

    def exact(x, t):
        return (1 + t) * np.sin(k @ x + 0.3)

    def gradient(x, t):
        return (1 + t) * k[:, None] * np.cos(k @ x + 0.3)

    problem = stvem.HeatProblem(
        source=lambda x, t: exact(x, t) * (1 / (1 + t) + k @ k),
        initial=lambda x: exact(x, 0),
        bcs=[stvem.DirichletBC(exact)],
    )
    in_time = {"time_degree": 1} if scheme == "tensor" else {}
    start = perf_counter()
    V = stvem.SlabSpace(mesh, degree, scheme=scheme, **in_time)
    u = stvem.solve(problem, V, np.linspace(0, 1, 5), solver=solver, progress=False)
    return perf_counter() - start, stvem.errors(u, exact, gradient).l2


def compare_facets(domain, size=200):
    print(f"{size} of {num_cells(domain)} tetrahedra to a polytope, agglomeration included")

    def run(merge_facets, *space):
        start = perf_counter()
        mesh = stvem.mesh.agglomerate(domain, size, merge_facets=merge_facets)
        meshing = perf_counter() - start
        seconds, error = solve(mesh, *space)
        return meshing + seconds, error

    for space in SPACES:
        flat = min(run(False, *space, solver) for solver in ("direct", "multigrid"))
        merged = min(run(True, *space) for _ in range(2))
        speed, error = flat[0] / merged[0], merged[1] / flat[1]
        print(
            f"  {space!s:16} flat {flat[0]:5.1f} s, merged {merged[0]:4.1f} s: "
            f"{speed:4.1f} times as fast, with {error:.2f} times the error",
            flush=True,
        )


def num_cells(domain):
    return domain.topology.index_map(3).size_local


def dual_graph(domain):
    domain.topology.create_entities(2)
    domain.topology.create_connectivity(3, 2)
    facets = domain.topology.connectivity(3, 2)
    incidence = sparse.csr_matrix((np.ones(len(facets.array)), facets.array, facets.offsets))
    graph = incidence @ incidence.T
    return (graph - sparse.diags(graph.diagonal())).sorted_indices()


def scotch(graph, count):
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=(graph.indptr, graph.indices, graph.data))
    partitioner = PETSc.MatPartitioning().create(WORLD)
    partitioner.setAdjacency(matrix)
    PETSc.Options()["mat_partitioning_nparts"] = count
    partitioner.setType("ptscotch")
    partitioner.setFromOptions()
    parts = PETSc.IS()
    partitioner.apply(parts)
    return parts.indices


def metis(graph, count):
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    options = pymetis.Options(contig=True)
    return np.array(pymetis.part_graph(count, adjacency, options=options, recursive=False)[1])


def partitioned(domain, partitioner, count):
    labels = partitioner(dual_graph(domain), count).astype(np.int32)
    tags = meshtags(domain, 3, np.arange(len(labels), dtype=np.int32), labels)
    return stvem.mesh.from_dolfinx(domain, labels=tags, merge_facets=True)


def compare_clusters(name, domain, size):
    """Time the making of a mesh, with as many clusters as `agglomerate` makes, and solve on it."""
    count = stvem.mesh.agglomerate(domain, size).num_cells_global
    makers = {"ours": lambda: stvem.mesh.agglomerate(domain, size, merge_facets=True)}
    if PETSc.Sys.hasExternalPackage("ptscotch"):
        makers["SCOTCH"] = lambda: partitioned(domain, scotch, count)
    if importlib.util.find_spec("pymetis"):
        makers["METIS"] = lambda: partitioned(domain, metis, count)
    print(f"{name}: {num_cells(domain)} tetrahedra in {count} polytopes")
    for rival, make in makers.items():
        seconds = np.inf
        for _ in range(3):
            start = perf_counter()
            mesh = make()
            seconds = min(seconds, perf_counter() - start)
        errors = ", ".join(f"{solve(mesh, 'tensor', degree)[1]:.2e}" for degree in (0, 1))
        print(f"  {rival:7} {seconds:5.2f} s, errors at degree 0 and 1: {errors}", flush=True)


if WORLD.size > 1:
    sys.exit("This benchmark runs on one rank.")
warnings.filterwarnings("ignore", ".*(not connected|too thin)")
tetrahedra = ball(0.055)
compare_facets(tetrahedra)
for cells_per_polytope in 20, 200:
    compare_clusters("ball", tetrahedra, cells_per_polytope)
    compare_clusters("heat sink", heat_sink.part(2).mesh, cells_per_polytope)
