"""Local time steps, variable degree and a mesh for each slab, all at once."""

from itertools import product

import dolfinx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import FIXED, WORLD, box, by_position, grid, scatter
from solutions import imbalance, overshoots, polynomial, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.util.facade import unwrap

TIMES = [0, 0.2, 0.25, 1]
CASES = pytest.mark.parametrize(("dim", "scheme"), list(product([1, 2, 3], ["older", "tensor"])))
SEEDS = given(seed=st.integers(0, 10**6))
FEW = settings(max_examples=6 if WORLD.size == 1 else 2)


def random_spaces(dim, seed, scheme, lowest=1):
    """Unrelated meshes, agglomerates of one background, or a mesh and its refinement."""
    rng = np.random.default_rng(WORLD.bcast(seed))
    background = box(
        ("interval", "triangle", "tetrahedron")[dim - 1], (9, 3, 1)[dim - 1] + (dim == 3)
    )
    kind = rng.integers(3)
    if kind == 0:
        names = [name for name in FIXED[dim] if not name.startswith("warped")]
        meshes = [FIXED[dim][name]() for name in rng.choice(names, 3)]
    elif kind == 1:
        meshes = [stvem.mesh.agglomerate(background, size) for size in rng.permutation([3, 5, 8])]
    else:
        background.topology.create_entities(1)
        fine = stvem.mesh.agglomerate(dolfinx.mesh.refine(background)[0], 3**dim)
        meshes = [fine, stvem.mesh.agglomerate(background, 4), fine]
    if scheme != "tensor":
        scheme = str(rng.choice(["standard", "enhanced"]))
    # A slab of the tensor scheme decouples unless it has substeps. Its field has one more degree.
    steps = [1] if scheme == "tensor" and rng.integers(2) else [1, 2, 3] if dim < 3 else [1, 2]
    degrees = np.array([lowest, lowest + 1] if dim < 3 else [lowest, 2]) - (scheme == "tensor")
    return [
        stvem.SlabSpace(
            mesh,
            by_position(degrees, rng.integers(99)),
            substeps=by_position(steps, rng.integers(99)),
            scheme=scheme,
        )
        for mesh in meshes
    ]


@CASES
@FEW
@SEEDS
@pytest.mark.slow
def test_patch_and_vanishing_estimate(dim, scheme, seed):
    degree = 1 + (dim < 3)
    u, points = polynomial(dim, degree), scatter(3)
    bcs = u.mixed_conditions(np.eye(dim), lambda x: 2.0)
    problem = u.problem(1.0, 3.0, bcs)
    solution = stvem.solve(problem, random_spaces(dim, seed, scheme, degree), TIMES)
    for t in (0.1, 0.2, 0.23, 1):
        np.testing.assert_allclose(solution.eval(points, t), u(points.T, t), rtol=0, atol=1e-10)
    assert stvem.estimate(problem, solution).total < 1e-10


@pytest.mark.slow
@CASES
@FEW
@SEEDS
def test_heat_balance(dim, scheme, seed):
    u = waves(dim)
    bcs = u.mixed_conditions(np.eye(dim), lambda x: 2 + x[1])
    problem = stvem.HeatProblem(
        capacity=lambda x: 2 + x[0],
        conductivity=lambda x: 1 + x[0] ** 2,
        source=lambda x, t: 4 * t * x[0],
        initial=lambda x: u(x, 0),
        bcs=bcs,
    )
    solution = stvem.solve(problem, random_spaces(dim, seed, scheme), TIMES)
    assert imbalance(solution, lambda t0, t1: t1**2 - t0**2) < 1e-10


@pytest.mark.slow
@CASES
@FEW
@SEEDS
@overshoots
def test_upwind_trace_never_grows(dim, scheme, seed):
    problem = stvem.HeatProblem(
        conductivity=1e-3, initial=lambda x: np.sign(np.sin(9 * x[0])), bcs=[stvem.DirichletBC(0)]
    )
    solution = stvem.solve(problem, random_spaces(dim, seed, scheme), TIMES)
    states = [unwrap(solution).at(t) for t in TIMES]
    norms = [WORLD.allreduce(s.space.mesh.cells.measures @ (s.star**2).sum(axis=1)) for s in states]
    assert (np.diff(norms) < 0).all()
    assert norms[-1] > 0.01 * norms[0]


@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
def test_equal_entries_give_the_uniform_results(scheme):
    """For the tensor scheme, this also compares decoupled slabs with coupled ones."""
    mesh, u, points = FIXED[2]["voronoi"](), waves(2), scatter(2)
    options = {"quadrature_degree": 15}
    uniform = stvem.solve(
        u.problem(), stvem.SlabSpace(mesh, 2, scheme=scheme), np.linspace(0, 1, 7), **options
    )
    for substeps in (1, 3):
        counts = np.full(mesh.num_cells, substeps)
        V = stvem.SlabSpace(mesh, lambda x: np.full(x.shape[1], 2), scheme=scheme, substeps=counts)
        solution = stvem.solve(u.problem(), V, np.linspace(0, 1, 6 // substeps + 1), **options)
        assert solution.num_dofs == uniform.num_dofs
        for t in (0.1, 1 / 3, 1):
            np.testing.assert_allclose(
                solution.eval(points, t), uniform.eval(points, t), atol=1e-11
            )
        for measure in (
            lambda s: stvem.errors(s, u, u.gradient).jump,
            lambda s: stvem.errors(s, u, u.gradient).newton,
            lambda s: stvem.estimate(u.problem(), s).total,
        ):
            assert measure(solution) == pytest.approx(measure(uniform), rel=1e-4)


@pytest.mark.ranks
def test_number_of_unknowns():
    mesh = FIXED[1]["two cells"]()
    V = stvem.SlabSpace(mesh, lambda x: 1 + (x[0] > 0.3), substeps=lambda x: 2 + (x[0] > 0.3))
    elements, ends, between = 2 * 3 + 3 * 6, 2 * 2 + 3 * 3, 4 * 3
    assert V.num_dofs == elements + ends + between


def test_meshes_of_different_domains_are_refused():
    shifted = stvem.mesh.create_voronoi(WORLD, 9, box=[(0.1, 0), (1.1, 1)])
    smaller = stvem.mesh.create_voronoi(WORLD, 9, box=[(0, 0), (0.9, 1)])
    for other in (shifted, smaller):
        spaces = [stvem.SlabSpace(mesh, 1) for mesh in (grid(2, 3), other)]
        with pytest.raises(ValueError, match="do not cover the same domain"):
            stvem.solve(stvem.HeatProblem(initial=1), spaces, [0, 1, 2])
