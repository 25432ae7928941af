"""The symbolic factorisation."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from meshes import WORLD

import dolfinx_stvem as stvem
from dolfinx_stvem.space.fill import factor_size
from dolfinx_stvem.util.facade import unwrap


def size_on(mesh, unknowns=1):
    data = unwrap(stvem.SlabSpace(mesh, 1)).mesh
    return factor_size(data, np.full(len(data.facets.regions), unknowns))


def squares(comm, nx, ny):
    shape = dolfinx.mesh.CellType.quadrilateral
    return stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_square(comm, nx, ny, shape))


@pytest.mark.ranks
def test_two_cells_have_one_dense_front():
    assert size_on(squares(WORLD, 2, 1), 6) == (6**2 / 2, 6**3 / 6)


def test_the_operations_on_a_square_grow_with_the_cube_of_its_side():
    small, large = (size_on(squares(WORLD, n, n)) for n in (32, 64))
    assert large.operations / small.operations == pytest.approx(8, rel=0.1)
    assert 4 < large.entries / small.entries < 5.5


def test_the_cuts_follow_a_graded_mesh():
    """Straight cuts would take three times the operations of the same cells without the grading."""
    even, graded = (dolfinx.mesh.create_unit_cube(WORLD, 7, 7, 7) for _ in range(2))
    graded.geometry.x[:] *= graded.geometry.x.max(axis=1, keepdims=True) ** 2
    even, graded = (size_on(stvem.mesh.from_dolfinx(mesh)) for mesh in (even, graded))
    assert graded.operations < 2.3 * even.operations


def test_stretched_cells_are_cut_as_square_ones_are():
    shape = dolfinx.mesh.CellType.quadrilateral
    strip = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (4, 64)], (4, 64), shape)
    assert size_on(squares(WORLD, 4, 64)) == size_on(stvem.mesh.from_dolfinx(strip))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "make",
    [lambda comm: squares(comm, 15, 15), lambda comm: stvem.mesh.create_voronoi(comm, 50, dim=3)],
)
def test_the_size_is_the_same_on_any_ranks(make):
    assert size_on(make(WORLD)) == size_on(make(MPI.COMM_SELF))
