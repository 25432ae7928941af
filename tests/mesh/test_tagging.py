"""New cell tags for the polytopes of a mesh."""

import numpy as np
import pytest
from meshes import WORLD, grid, halved, interval, refiner

import dolfinx_stvem as stvem

MESHES = {
    "voronoi": lambda: stvem.mesh.create_voronoi(WORLD, 9),
    "fewer cells than ranks": lambda: interval(0, 1, 2),
    "merged": lambda: stvem.mesh.agglomerate(halved("triangle", 4), 4, merge_facets=True),
    "refined": lambda: refiner(mesh := grid(2, 2))(mesh, mesh.centroids[:, 0] < 0.5)[0],
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", MESHES)
def test_each_polytope_gets_its_material(name):
    mesh = MESHES[name]()
    left = mesh.centroids[:, 0] < 0.5
    heat = WORLD.allreduce(mesh.volumes @ np.where(left, 3.0, 5.0))
    for given, listing, capacity in [
        (np.where(left, -4, 7.0), {-4: None, 7: None}, {-4: 3.0, 7: 5.0}),
        (lambda x: x[0] < 0.5, {0: None, 1: None}, {True: 3.0, False: 5.0}),
        (lambda x: np.where(x[0] < 0.5, "tin", "lead"), {1: "lead", 2: "tin"}, {"tin": 3, 1: 5}),
    ]:
        tagged = mesh.with_cell_tags(given)
        assert tagged.cell_tags == listing and tagged.facet_tags == mesh.facet_tags
        np.testing.assert_allclose(tagged.centroids, mesh.centroids, atol=1e-14)
        problem = stvem.HeatProblem(capacity=capacity, initial=1.0)
        u = stvem.solve(problem, stvem.SlabSpace(tagged, 1), [0, 1])
        assert u.heat(1) == pytest.approx(heat, rel=1e-12)
    assert "tin" not in mesh.cell_tags.values()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.arange(5), "one tag for each"),
        ({"iron": 1}, "one tag for each"),
        (lambda x: x, "one tag for each"),
        (lambda x: x[0], "integers or names"),
        (lambda x: np.where(x[0] > 0.8, np.nan, 1), "integers or names, not nan"),
        (lambda x: [None] * x.shape[1], "integers or names, not None"),
        (lambda x: 1 if x[0] > 0.5 else 2, "np.where|one tag"),
    ],
)
def test_bad_tags_are_refused_on_all_ranks(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        grid(2, 3).with_cell_tags(given)
