"""Results that feed other problems, and results that are kept."""

import gc

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, grid

import dolfinx_stvem as stvem


def exact(x, t=0.0):
    return 1 + x[0] + t


def solve(start, bcs, **data):
    domain = dolfinx.mesh.create_rectangle(WORLD, [(start, 0), (start + 1, 1)], [3, 3])
    problem = stvem.HeatProblem(
        **{"source": 1.0, "initial": exact} | data, bcs=[*bcs, stvem.DirichletBC(exact)]
    )
    return stvem.solve(problem, stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 1), [0, 1])


@pytest.fixture(scope="module")
def first():
    return solve(0, [])


@pytest.mark.ranks
def test_eval_in_boundary_data_on_one_facet(first):
    """Under MPI, most ranks have no point of the datum."""
    link = stvem.DirichletBC(
        lambda x, t: first.eval(x.T, t), lambda x: (x[0] < 1.001) & (x[1] < 0.34)
    )
    assert solve(1, [link]).eval([[1.5, 0.5]], 1) == pytest.approx([3.5])


def test_eval_in_the_initial_datum_and_in_a_coefficient(first):
    second = solve(
        0,
        [],
        initial=lambda x: first.eval(x.T, 0),
        conductivity=lambda x: first.eval_gradient(x.T, 1)[:, 0],
    )
    assert second.eval([[0.4, 0.5]], 1) == pytest.approx([2.4])


@pytest.mark.ranks
@pytest.mark.skipif(WORLD.size == 1, reason="one rank is always in step")
def test_eval_on_some_ranks_only_is_refused(first):
    def source(x, t):
        return first.eval(x.T, t) if WORLD.rank == 0 else 1.0

    with pytest.raises(RuntimeError, match=r"on some ranks only.* to_function"):
        solve(0, [], source=source)
    with pytest.raises(ValueError, match="t differs between the ranks"):
        first.eval([[0.5, 0.5]], WORLD.rank / 10)


@pytest.mark.ranks
def test_the_history_of_a_probe():
    spaces = [stvem.SlabSpace(grid(2, cells), 1) for cells in (2, 3)]
    problem = stvem.HeatProblem(source=1.0, initial=exact, bcs=[stvem.DirichletBC(exact)])
    u = stvem.solve(problem, spaces, [0, 1, 2])
    points, times = [(0.1 * WORLD.rank, 0.5), (2, 0)], np.array([1.5, 0, 1, 2, 0.25])
    right = np.column_stack([exact(points[0], times), times * np.nan])
    np.testing.assert_allclose(u.eval(points, times), right)
    np.testing.assert_allclose(u.slabs[1].eval(points, (1.5,)), right[:1])
    np.testing.assert_allclose(u.eval_gradient(points, times)[:, 0], [[1, 0]] * 5, atol=1e-10)
    assert u.eval(np.zeros((0, 2)), times).shape == (5, 0)
    with pytest.raises(ValueError, match="outside"):
        u.eval(points, [1, 3])


def test_many_kept_functions():
    """MPICH has 2048 communicators, and a new vector of DOLFINx takes two."""
    u = stvem.solve(stvem.HeatProblem(source=1.0), stvem.SlabSpace(grid(1, 4), 1), [0, 1])
    kept = [u.to_function(t) for t in np.linspace(0, 1, 1100)]
    np.testing.assert_allclose(kept[-1].x.array, 1)
    np.testing.assert_allclose(kept[0].x.array, 0, atol=1e-14)


def test_the_last_communicators_end_in_an_error():
    domain = dolfinx.mesh.create_unit_interval(WORLD, 4)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(domain), 1)
    gc.collect()
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    try:
        if len(taken) == 5000:
            pytest.skip("missing: an MPI that runs out of communicators")
        for _ in range(20):
            taken.pop().Free()
        for call in (
            lambda: stvem.mesh.create_voronoi(WORLD, 4).background,
            lambda: stvem.mesh.agglomerate(domain, 2),
            lambda: stvem.solve(stvem.HeatProblem(), V, [0, 1]),
        ):
            with pytest.raises(RuntimeError, match=r"run out of communicators.* del the solutions"):
                call()
    finally:
        for comm in taken:
            comm.Free()
    assert stvem.solve(stvem.HeatProblem(source=1.0), V, [0, 1]).heat(1) == pytest.approx(1)
