"""Results at many times, and the work that repeated requests share."""

import gc
import weakref
from unittest.mock import patch

import numpy as np
import pytest
from meshes import WORLD, at, by_position, grid, halved, scatter
from solutions import waves

import dolfinx_stvem as stvem
from dolfinx_stvem.solution import heat_flow, point_values
from dolfinx_stvem.util.facade import unwrap

TIMES = np.linspace(0, 0.3, 7)


def spy(module, name):
    return patch.object(module, name, wraps=getattr(module, name))


def heated_halves():
    """A body whose right half conducts better from slab to slab, on one space."""
    conductivity = {1: 1.0, 2: stvem.of_temperature(lambda u, x, t: 1 + 20 * t + 0 * u)}
    problem = stvem.HeatProblem(conductivity=conductivity, bcs=[stvem.NeumannBC(1.0, at(0))])
    V = stvem.SlabSpace(halved("quadrilateral", 2), 2, scheme="tensor")
    return stvem.solve(problem, V, TIMES)


def on_changing_spaces():
    coarse = stvem.SlabSpace(grid(2, 2), 2, substeps=by_position([1, 2, 3], 0))
    fine = stvem.SlabSpace(grid(2, 3), 1, scheme="tensor")
    return stvem.solve(waves(2).problem(), [coarse, coarse, fine, fine, coarse, fine], TIMES)


@pytest.mark.ranks
@pytest.mark.parametrize("solve", [on_changing_spaces, heated_halves])
def test_a_history_has_the_values_of_the_states(solve):
    """Open bounds change nothing, but go through the whole state at each time."""
    u = solve()
    points = np.vstack([scatter(2, 5, WORLD.rank), [(0.5, 0.3), (2, 2)]])[: 7 * (WORLD.rank != 1)]
    times = np.random.default_rng(0).permutation(np.linspace(0, 0.3, 37))
    for method in (u.eval, u.eval_gradient):
        expected = method(points, times, bounds=(None, None))
        np.testing.assert_allclose(method(points, times), expected, atol=1e-12)
        with patch("dolfinx_stvem.util.arrays.CHUNK_SIZE", 1000):
            np.testing.assert_allclose(method(points, times), expected, atol=1e-12)
        with patch.object(point_values, "CHUNK_SIZE", 0):
            np.testing.assert_allclose(method(points, times), expected, atol=1e-12)
    probed = u.value(stvem.Probe((0.5, 0.3)), times)
    np.testing.assert_allclose(probed, u.eval((0.5, 0.3), times)[:, 0], atol=1e-12)


@pytest.mark.ranks
def test_points_are_searched_again_only_if_a_rank_changes_them():
    u = stvem.solve(waves(2).problem(), stvem.SlabSpace(grid(2, 3), 2), TIMES)
    points = scatter(2, 4)
    with spy(point_values, "PointLocation") as search:
        by_slab = [slab.eval(points, slab.t1) for slab in u.slabs]
        np.testing.assert_allclose(u.eval(points, TIMES[1:]), by_slab, atol=1e-13)
        assert search.call_count == 1
        order = slice(None, None, -1 if WORLD.rank == 0 else 1)
        points[:] = points[order].copy()
        np.testing.assert_allclose(u.eval(points, TIMES[-1]), by_slab[-1][order], atol=1e-13)
        assert search.call_count == 2


@pytest.mark.ranks
def test_facets_are_selected_again_only_if_a_marker_answers_otherwise():
    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0, at(0)), stvem.NeumannBC(2.0, at(1))])
    u = stvem.solve(problem, stvem.SlabSpace(grid(2, 3), 1, scheme="tensor"), [0, 1, 2])
    side = 0

    def marker(x):
        return np.isclose(x[0], side)

    with spy(heat_flow, "passages") as select:
        assert [slab.heat_flow(at(0)) for slab in u.slabs] == pytest.approx([1, 1])
        assert u.heat_flow(marker) == pytest.approx([1, 1])
        assert select.call_count == 1
        side = 1
        assert u.heat_flow(marker) == pytest.approx([2, 2])


@pytest.mark.ranks
def test_a_marker_without_facets_is_refused_although_each_rank_has_met_one_like_it():
    problem = stvem.HeatProblem(bcs=[stvem.NeumannBC(1.0)])
    u = stvem.solve(problem, stvem.SlabSpace(grid(1, 8), 1, scheme="tensor"), [0, 1])
    assert [u.heat_flow(at(end)).item() for end in (0, 1)] == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="selects no"):
        u.heat_flow(at(2))


def test_requests_do_not_keep_a_mesh_alive():
    u = heated_halves()
    u.eval((0.5, 0.5), TIMES), u.heat_flow(at(0)), u.value(stvem.Mean(), TIMES)
    mesh = weakref.ref(unwrap(u.slabs[0].space.mesh))
    del u
    gc.collect()
    assert mesh() is None
