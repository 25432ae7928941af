"""The compiled centroids of Voronoi cells are those of the convex hull."""

import numpy as np
import pytest

from dolfinx_stvem.geometry.voronoi.centroidal import Seeds, VoronoiBox
from dolfinx_stvem.geometry.voronoi.diagram import VoronoiDiagram
from dolfinx_stvem.kernels import voronoi
from dolfinx_stvem.kernels.compiler import kernel

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("sides", [(1, 1, 1), (1, 1e-6, 1), (1000, 1, 1), (1, 1), (1e-3, 1)])
@pytest.mark.parametrize("count", [1, 2, 300])
def test_the_centroids_and_the_radii(monkeypatch, sides, count):
    monkeypatch.setenv("STVEM_KERNELS", "c")
    if kernel("voronoi") is None:
        pytest.skip("missing: a C compiler")
    box = VoronoiBox(count, len(sides), [np.zeros(len(sides)), sides], 0, 0)
    seeds, cells = box.random_seeds(), np.arange(0, count, 2)
    centroids, radii = voronoi.centroids(seeds, box.half, cells)
    diagram = VoronoiDiagram(seeds, box.half)
    assert centroids == pytest.approx(diagram.centroids()[cells], abs=1e-10)
    assert radii == pytest.approx(diagram.radii()[cells], abs=1e-10)


def test_a_cell_with_too_many_faces_is_left_to_the_twin():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    radii = 0.5 + 1e-6 * np.random.default_rng(0).uniform(size=200)
    x = np.vstack([(0, 0), np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])])
    box = VoronoiBox(201, 2, None, 0, 0)
    assert voronoi.centroids(x, box.half, np.arange(1)) is None
    centroids, _ = box.centroids(Seeds(np.arange(201), x, np.arange(1)))
    assert np.abs(centroids).max() < 1e-6
