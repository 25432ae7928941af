"""The factorisation by dense fronts, against dense solves and against PETSc."""

import numpy as np
import pytest
from foam_cases import bricks
from meshes import WORLD, box, scatter, swirl, tags
from solutions import overshoots, polynomial

import dolfinx_stvem as stvem
from dolfinx_stvem.element.vem.decoupling import decoupling
from dolfinx_stvem.element.vem.forms import upwind_derivative
from dolfinx_stvem.kernels.fronts import has_frontal_kernel
from dolfinx_stvem.linalg.frontal import FrontalSolver
from dolfinx_stvem.linalg.ordering import find_fronts
from dolfinx_stvem.util.arrays import Ragged
from dolfinx_stvem.util.facade import unwrap

pytestmark = pytest.mark.skipif(not has_frontal_kernel(), reason="missing: a C compiler")


@pytest.fixture
def frontal_solvers(monkeypatch):
    """A list that gains an entry for each solver of this kind."""
    made, create = [], FrontalSolver.__init__
    monkeypatch.setattr(FrontalSolver, "__init__", lambda *given: made.append(create(*given)))
    return made


def two_bodies(rng):
    """The facets of each cell of two separate meshes, and the unknowns of each cell, padded."""
    sides = unwrap(stvem.mesh.create_voronoi(WORLD, 30)).facets.of_cells
    values = np.append(sides.values, sides.values + sides.values.max() + 1)
    sides = Ragged.from_counts(values, np.tile(sides.counts, 2))
    counts = rng.integers(1, 9, values.max() + 1)
    unknowns = Ragged.consecutive(counts).take(values)
    per_cell = Ragged.from_counts(unknowns.values, sides.reduce(np.add, counts[values]))
    dofs = np.full((len(sides), per_cell.counts.max()), counts.sum())
    dofs[per_cell.rows, per_cell.positions] = per_cell.values
    return sides, counts, dofs


def summed(dofs, matrices, size):
    dense = np.zeros((size + 1, size + 1))
    np.add.at(dense, (dofs[:, :, None], dofs[:, None]), matrices)
    return dense[:size, :size]


@pytest.mark.serial
@pytest.mark.parametrize("time_degree", [None, 0, 2])
@pytest.mark.parametrize("symmetric", [False, True])
def test_solves_agree_with_dense_ones(symmetric, time_degree):
    """The second assembly has one matrix for all cells."""
    rng = np.random.default_rng(0)
    sides, counts, dofs = two_bodies(rng)
    size, r = counts.sum(), dofs.shape[1]
    fixed = rng.random(size) < 0.4
    time = None if time_degree is None else decoupling(time_degree)
    derivative = np.ones((1, 1)) if time is None else upwind_derivative(time_degree)
    modes = np.arange(len(derivative) * size).reshape(-1, size)
    fronts = find_fronts(sides, counts, fixed)
    assert len(fronts.layout.starts) > 5
    solver = FrontalSolver(fronts, time, modes, symmetric)
    free = np.tile(~fixed, len(modes))
    for count in (len(dofs), 1):
        local = rng.normal(size=(count, r, r))
        local = (local + local.swapaxes(1, 2) if symmetric else local) + r * np.eye(r)
        with solver.assembly(False) as add:
            add(dofs, local[:, None] if time else local)
            add(dofs, time.shifts[None, :, None, None] * np.eye(r) if time else np.eye(r)[None])
        dense = np.kron(np.eye(len(modes)), summed(dofs, local, size))
        dense = (dense + np.kron(derivative, summed(dofs, np.eye(r), size)))[free][:, free]
        for transpose in (False, True):
            b = rng.normal(size=modes.size)
            x = solver.solve(b, transpose).x
            assert not x[~free].any()
            np.testing.assert_allclose(
                (dense.T if transpose else dense) @ x[free], b[free], atol=1e-12
            )


@pytest.mark.serial
@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_matrix_without_an_inverse_is_a_failure(entry):
    sides, counts, dofs = two_bodies(np.random.default_rng(0))
    size = counts.sum()
    fronts = find_fronts(sides, counts, np.zeros(size, dtype=bool))
    solver = FrontalSolver(fronts, None, np.arange(size)[None], False)
    with solver.assembly(False) as add:
        add(dofs, np.full((1, dofs.shape[1], dofs.shape[1]), entry))
    assert solver.solve(np.ones(size)).failure


@pytest.mark.serial
def test_the_fill_is_that_of_nested_dissection():
    """On n² squares, the entries of a factor grow as n² log n. A band would have n³."""
    entries = []
    for n in (16, 32):
        sides = unwrap(stvem.mesh.from_dolfinx(box("quadrilateral", n))).facets.of_cells
        counts = np.full(2 * n * (n + 1), 10)
        fronts = find_fronts(sides, counts, np.zeros(counts.sum(), dtype=bool))
        entries.append(fronts.layout.row_starts[-1])
    assert entries[1] < 6 * entries[0]


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parametrize(("scheme", "degree"), [("tensor", 3), ("standard", 4)])
def test_one_rank_without_options_takes_fronts(scheme, degree, cells, frontal_solvers):
    """The second step needs a second factorisation. A single cell has no free unknown."""
    u, points = polynomial(3, 2), scatter(3)
    vertices, faces = bricks(cells, cells, cells)[:2]
    mesh = stvem.mesh.create_polytopal(WORLD, swirl(vertices), faces)
    V = stvem.SlabSpace(mesh, degree, scheme=scheme, time_degree=2 if scheme == "tensor" else None)
    for options in ({}, {"pc_type": "lu"}):
        solution = stvem.solve(
            u.problem(), V, [0, 0.1, 0.3], solver="direct", petsc_options=options
        )
        assert len(frontal_solvers) == (WORLD.size == 1)
        np.testing.assert_allclose(solution.eval(points, 0.3), u(points.T, 0.3), atol=1e-9)


def test_petsc_serves_without_a_compiler(frontal_solvers, monkeypatch):
    monkeypatch.setenv("STVEM_KERNELS", "numpy")
    V = stvem.SlabSpace(stvem.mesh.create_voronoi(WORLD, 10), 1)
    assert stvem.solve(stvem.HeatProblem(source=2.0), V, [0, 1]).heat(1) == pytest.approx(2)
    assert not frontal_solvers


@pytest.mark.serial
@overshoots
@pytest.mark.parametrize("step", [1e-6, 1, 1e5])
@pytest.mark.parametrize("contrast", [1e-6, 1, 1e6])
def test_fronts_are_as_precise_as_petsc(contrast, step, frontal_solvers):
    """Islands float in an insulated body. A uniform source heats them all alike."""
    background = box("hexahedron", 5)
    islands = tags(background, 3, lambda x: 1 + (x * 5 // 1 % 2).all(axis=0))
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(background, cell_tags=islands), 1, scheme="tensor")
    problem = stvem.HeatProblem(conductivity={1: 1, 2: contrast}, source=1 / step)
    ours, theirs = (
        np.abs(u.eval(scatter(3), step) - 1).max()
        for options in ({}, {"pc_type": "lu"})
        for u in [stvem.solve(problem, V, [0, step], solver="direct", petsc_options=options)]
    )
    assert frontal_solvers and ours < 10 * theirs + 1e-11
