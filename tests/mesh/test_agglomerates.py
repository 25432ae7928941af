"""The sizes and the shapes of the polytopes that `agglomerate` makes."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from meshes import WORLD, box, tags
from scipy import sparse
from scipy.spatial.transform import Rotation

import dolfinx_stvem as stvem
from dolfinx_stvem.geometry.clustering.clusters import components, connected_parts
from dolfinx_stvem.mesh.support.background import adjacency
from dolfinx_stvem.util.facade import unwrap


def everywhere(values):
    return np.concatenate(WORLD.allgather(values))


def cells_in(mesh):
    return everywhere(np.bincount(unwrap(mesh).polytopes))


@pytest.mark.ranks
@pytest.mark.parametrize(("cell", "n"), [("triangle", 40), ("tetrahedron", 10)])
def test_polytopes_have_the_size_that_a_function_asks_for(cell, n):
    def size(x):
        return 4 + 80 * x[0] ** 2

    mesh = stvem.mesh.agglomerate(box(cell, n), size)
    ratios = cells_in(mesh) / size(everywhere(mesh.centroids).T)
    assert 0.8 < np.median(ratios) < 1.2
    assert np.quantile(ratios, 0.05) > 0.4 and ratios.max() < 2.5


@pytest.mark.parametrize("size", [lambda x: 6, lambda x: 6 + 0 * x[0], np.array(6)])
def test_a_constant_function_is_a_number(size):
    domain = box("triangle", 7)
    given, plain = (unwrap(stvem.mesh.agglomerate(domain, s)).polytopes for s in (size, 6))
    np.testing.assert_array_equal(given, plain)


@pytest.mark.ranks
def test_cells_stay_single_where_the_size_is_below_one():
    mesh = stvem.mesh.agglomerate(box("triangle", 8), lambda x: np.where(x[0] < 0.25, 0, np.inf))
    left = everywhere(mesh.centroids)[:, 0] < 0.25
    assert list(cells_in(mesh)[left]) == [1] * 32
    assert (~left).sum() <= 2 * WORLD.size


@pytest.mark.ranks
def test_a_function_may_be_collective_although_a_rank_has_no_cells():
    mesh = box("triangle", 1)
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(mesh), 1)
    u = stvem.solve(stvem.HeatProblem(initial=0.5), V, [0, 1])
    assert stvem.mesh.agglomerate(mesh, lambda x: u.eval(x.T, 1)).num_cells_global == 2


def test_a_function_counts_cells_however_large_they_are():
    domain = box("quadrilateral", 24, MPI.COMM_SELF)
    domain.geometry.x[:] **= 4
    meshes = (stvem.mesh.agglomerate(domain, size) for size in (lambda x: 9, 9))
    counted, spread = (np.bincount(unwrap(mesh).polytopes) for mesh in meshes)
    assert len(counted) == len(spread) == 64
    assert spread.min() < 4 <= counted.min()


def test_a_function_gets_the_centres_of_polytopes_that_are_merged_again():
    fine = stvem.mesh.agglomerate(box("quadrilateral", 16, MPI.COMM_SELF), 4)
    coarse = stvem.mesh.agglomerate(fine, lambda x: np.where(x[0] < 0.5, 1, 4))
    np.testing.assert_allclose(coarse.volumes, np.where(coarse.centroids[:, 0] < 0.5, 1, 4) / 64)


MAPS = {
    "plain": np.eye(3),
    "turned": 1e-3 * Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix(),
    "sheared": np.array([[1, 0.3, 0], [0, 1, 0], [0.2, 0, 1]]),
}


@pytest.mark.parametrize("size", [12, 40, 200, lambda x: 12 + 2000 * x.std(axis=0) ** 2])
@pytest.mark.parametrize("name", MAPS)
def test_the_cuts_find_the_planes_of_a_structured_mesh(name, size):
    domain = dolfinx.mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (1.1, 0.7, 0.5)], (11, 7, 5))
    domain.geometry.x[:] = domain.geometry.x @ MAPS[name].T
    mesh = stvem.mesh.agglomerate(domain, size, merge_facets=True)
    assert unwrap(mesh).facets.regions.flat.mean() > (0.9 if name == "sheared" else 0.999)


def test_a_cut_goes_through_a_neck():
    whole = box("triangle", 20, MPI.COMM_SELF)
    solid = tags(whole, 2, lambda x: (abs(x[0] - 0.375) > 0.025) | (x[1] < 0.1))
    mesh = stvem.mesh.agglomerate(dolfinx.mesh.create_submesh(whole, 2, solid.indices)[0], 400)
    facets = unwrap(mesh).facets
    assert facets.regions.measures[facets.inner].sum() == pytest.approx(0.1)


def scrambled(n):
    """Tetrahedra without any plane inside."""
    domain = box("tetrahedron", n, MPI.COMM_SELF)
    x = domain.geometry.x
    x += np.random.default_rng(0).uniform(-0.2, 0.2, x.shape) / n * (abs(x - 0.5) < 0.499)
    return domain


@pytest.mark.parametrize("size", [3, 10, 48, 100])
def test_agglomerates_have_little_more_surface_than_cubes(size):
    domain = scrambled(8)
    mesh = unwrap(stvem.mesh.agglomerate(domain, size))
    assert mesh.num_cells == round(6 * 8**3 / size)
    assert components(adjacency(domain), mesh.polytopes).max() + 1 == mesh.num_cells
    of_cubes = 3 * (mesh.num_cells ** (1 / 3) - 1)
    area = mesh.facets.regions.measures[mesh.facets.inner].sum()
    assert area < (1.35 if size < 6 else 1.2) * of_cubes


@pytest.mark.parametrize("make", [lambda: scrambled(5), lambda: box("triangle", 9, MPI.COMM_SELF)])
@pytest.mark.parametrize("size", [5, 7, 30])
def test_the_shapes_do_not_depend_on_the_units_or_the_origin(make, size):
    domain, moved = make(), make()
    moved.geometry.x[:, : moved.topology.dim] += 17.3
    moved.geometry.x[:] *= 3e-4
    first, second = (unwrap(stvem.mesh.agglomerate(d, size)).polytopes for d in (domain, moved))
    np.testing.assert_array_equal(first, second)


@pytest.mark.ranks
@pytest.mark.parametrize(("value", "message"), [(np.nan, "not finite"), (0.25, "no volume")])
def test_bad_cells_are_refused_before_they_are_merged(value, message):
    domain = box("triangle", 4)
    x = domain.geometry.x
    x[x.sum(axis=1) == 0, :2] = value
    with pytest.raises(ValueError, match=message):
        stvem.mesh.agglomerate(domain, 4)


@pytest.mark.parametrize("links", [0, 150, 300, 1000])
def test_connected_parts_agree_with_scipy(links):
    pairs = tuple(np.random.default_rng(links).integers(0, 300, (2, links)))
    graph = sparse.coo_matrix((np.ones(links), pairs), (300, 300))
    expected = sparse.csgraph.connected_components(graph, directed=False)[1]
    np.testing.assert_array_equal(connected_parts(pairs, 300), expected)


def fails_in_a_corner(x):
    if (x[:2].sum(axis=0) < 0.4).any():
        raise KeyError("corner")
    return 4


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("size", "error", "message"),
    [
        (fails_in_a_corner, KeyError, "raised by cells_per_polytope"),
        (lambda x: np.where(x[0] + x[1] < 0.4, np.nan, 4), ValueError, r"is nan at \(0\."),
        (lambda x: 10 * (x[0] + x[1] - 0.4), ValueError, "not negative"),
        (lambda x: 4 + x, ValueError, "one number for each point"),
        (lambda x: 4 if x[0] < 0.5 else 8, ValueError, "np.where"),
        (lambda x: x[0] < 0.5, TypeError, "real numbers"),
        (lambda x: None, TypeError, "real numbers"),
        (np.nan, ValueError, "at least 1"),
        ("8", TypeError, "of type str"),
        ({1: 4, 2: 8}, TypeError, "of type dict"),
        (np.full(32, 4), TypeError, "of type ndarray"),
        (ufl.as_ufl(4), TypeError, "Python function"),
    ],
)
def test_a_bad_size_is_refused_on_every_rank(size, error, message):
    with pytest.raises(error, match=message):
        stvem.mesh.agglomerate(box("triangle", 4), size)
