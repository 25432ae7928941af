"""The derivative of each form of diffusion by the conductivity, against differences."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from first_slab import TENSOR, Slab, check, squares
from meshes import WORLD, bent, box
from parameters import Parameters, total_of

import dolfinx_stvem as stvem
from dolfinx_stvem import from_ufl
from dolfinx_stvem.util.checks import AccuracyWarning


def waves(x):
    return x + 0.03 * np.sin(4 * np.pi * x[:, :1]) * np.sin(np.pi * x[:, 1:]) * [0, 1]


def thin_arcs(x):
    angle, radius = 0.2 * x[:, 0], 1 + 0.004 * x[:, 1]
    return np.column_stack([radius * np.sin(angle), radius * np.cos(angle)])


def thin_bricks():
    """Three courses of flat rectangles, each of which is offset by half a length."""
    points = [(i / 4, j / 300) for j in range(4) for i in range(5)]
    ends = [(0, 2, 4), (0, 1, 3, 4), (0, 2, 4)]
    cells = [
        [*range(5 * j + a, 5 * j + b + 1), *range(5 * j + 5 + b, 5 * j + 4 + a, -1)]
        for j, course in enumerate(ends)
        for a, b in pairwise(course)
    ]
    return stvem.mesh.create_polytopal(WORLD, points, cells)


def from_map(cell, n, degree, shape):
    return lambda: stvem.mesh.from_dolfinx(bent(cell, n, degree, shape))


FORMS = {
    "polygons": (lambda: stvem.mesh.create_voronoi(WORLD, 8), {"degree": 2, "substeps": 2}),
    "enhanced": (squares, {"degree": 2, "scheme": "enhanced"}),
    "two gradients": (from_map("quadrilateral", 4, 2, waves), TENSOR),
    "thin and bent": (from_map("quadrilateral", 2, 2, thin_arcs), TENSOR),
    "thin and staggered": (thin_bricks, TENSOR),
    "revolved": (squares, {"degree": 1, "scheme": "enhanced"}),
    "tetrahedra": (lambda: stvem.mesh.from_dolfinx(box("tetrahedron", 1)), TENSOR),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["scalars", "matrix", "matrices", "diagonals"])
def test_the_conductivity_has_its_derivative_in_each_form_of_diffusion(form, kind):
    make_mesh, options = FORMS[form]
    mesh = make_mesh()
    p, dim = Parameters(mesh.background), mesh.dim
    matrix = np.eye(dim) + 0.3 * np.arange(1, dim + 1) * np.arange(1, dim + 1)[:, None]
    if kind == "scalars":
        conductivity = p.function()
    elif kind == "matrix":
        conductivity = p.constant(matrix)
    else:
        diagonal = ufl.diag(p.function(("P", 1, (dim,))))
        conductivity = from_ufl(diagonal + p.constant(matrix) if kind == "matrices" else diagonal)
    point = WORLD.bcast(max(WORLD.allgather(mesh.centroids[:, :dim].tolist()))[0])
    heat = stvem.HeatProblem(
        conductivity=conductivity,
        symmetry="axial" if form == "revolved" else None,
        point_sources=[] if "thin" in form else [stvem.PointSource(3.0, point)],
    )
    slab = check(heat, stvem.SlabSpace(mesh, **options), p, tolerance=1e-6)
    assert slab.space.two_gradients == (form == "two gradients")
    thin = slab.space.thin
    assert bool(thin and total_of(thin.lifted.sum())) == ("bent" in form)
    assert bool(thin and total_of(thin.one_sided.sum())) == ("staggered" in form)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_function_that_is_uniform_has_the_derivative_of_one_that_varies(element):
    mesh = stvem.mesh.create_voronoi(WORLD, 8)
    p = Parameters(mesh.background)
    conductivity, capacity = p.function(element, spread=0), p.function(element, spread=0)
    heat = stvem.HeatProblem(
        conductivity=conductivity, capacity=capacity, initial=lambda x: np.exp(3 * x[0])
    )
    check(heat, stvem.SlabSpace(mesh, **TENSOR), p)
    Slab(heat, stvem.SlabSpace(mesh, 1)).derivatives(p)
    with pytest.warns(AccuracyWarning, match="standard scheme then changes its form"):
        Slab(heat, stvem.SlabSpace(mesh, 2)).derivatives(p)


def test_constants_that_are_switched_between_the_cells_cause_no_jump():
    mesh = squares()
    p = Parameters(mesh.background)
    on_the_left = ufl.SpatialCoordinate(p.mesh)[0] < 0.5
    conductivity = from_ufl(ufl.conditional(on_the_left, p.constant(1.0), p.constant(3.0)))
    check(stvem.HeatProblem(conductivity=conductivity), stvem.SlabSpace(mesh, 2), p)
