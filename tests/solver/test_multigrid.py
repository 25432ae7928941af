"""The iterations of multigrid on thin cells, with the cells as coarse space, and for any shift."""

import dolfinx
import numpy as np
import pytest
from meshes import WORLD, scatter

import dolfinx_stvem as stvem

PROBLEM = stvem.HeatProblem(source=1.0, bcs=[stvem.DirichletBC(0.0)])


def squares(n, cell="quadrilateral"):
    return dolfinx.mesh.create_unit_square(WORLD, n, n, dolfinx.mesh.CellType[cell])


def kershaw():
    mesh = squares(18)
    x, y = mesh.geometry.x[:, 0], mesh.geometry.x[:, 1]
    middle = np.interp(x, np.array([0, 1, 2, 4, 5, 6]) / 6, [0.15, 0.15, 0.85, 0.15, 0.85, 0.85])
    y[:] = np.where(y < 0.5, 2 * y * middle, 1 - 2 * (1 - y) * (1 - middle))
    return mesh


def stretched(factor):
    mesh = squares(12, "triangle")
    mesh.geometry.x[:, 0] *= factor
    return mesh


def iterations(V, problem=PROBLEM):
    """The iterations of a long slab, whose result must be that of the direct solver."""
    direct, multigrid = (stvem.solve(problem, V, [0, 3], solver=s) for s in ("direct", "multigrid"))
    expected = direct.eval(scatter(2), 3)
    assert np.abs(multigrid.eval(scatter(2), 3) - expected).max() < 1e-7 * np.abs(expected).max()
    return multigrid.slabs[0].iterations


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*too thin", "ignore:The temperature reaches")
@pytest.mark.parametrize(
    ("create", "scheme", "degree", "most"),
    [
        (lambda: stretched(1000), "tensor", 1, 8),
        (lambda: stretched(10), "tensor", 0, 8),
        (kershaw, "tensor", 1, 25),
        (kershaw, "standard", 2, 25),
    ],
    ids=["1000:1", "10:1", "Kershaw, tensor", "Kershaw, standard"],
)
def test_thin_cells_take_few_iterations_on_any_number_of_ranks(create, scheme, degree, most):
    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(create()), degree, scheme=scheme)
    assert iterations(V) <= most


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:The temperature reaches")
@pytest.mark.parametrize("time_degree", [0, 1, 5])
def test_the_cells_serve_any_shift_even_where_a_chequerboard_averages_to_zero(time_degree):
    mesh = stvem.mesh.from_dolfinx(squares(12))
    assert iterations(stvem.SlabSpace(mesh, 0, scheme="tensor", time_degree=time_degree)) <= 20


@pytest.mark.filterwarnings("ignore:The temperature reaches")
def test_the_average_on_a_facet_follows_the_better_conductor():
    def conductivity(x):
        return np.where((x[0] * 4 // 1 + x[1] * 4 // 1) % 2, 1e6, 1.0)

    V = stvem.SlabSpace(stvem.mesh.from_dolfinx(squares(24)), 0, scheme="tensor")
    problem = stvem.HeatProblem(conductivity=conductivity, source=1.0, bcs=[stvem.DirichletBC(0.0)])
    assert iterations(V, problem) <= 20
