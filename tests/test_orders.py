"""Rates and sizes of the errors for smooth solutions."""

import numpy as np
import pytest
from meshes import WORLD, box, distorted, grid, tags
from solutions import orders, waves

import dolfinx_stvem as stvem

pytestmark = pytest.mark.slow
SCHEMES = pytest.mark.parametrize("scheme", ["standard", "enhanced"])


def study(problem, u, spaces, sizes):
    """The errors on the finer mesh, and their orders."""
    errors = [
        stvem.errors(
            stvem.march(problem, spaces(n), np.linspace(0, 0.5, n // 2 + 1)), u, u.gradient
        )
        for n in sizes
    ]
    return errors[-1], stvem.Errors(*orders(errors)[-1] / np.log2(sizes[-1] / sizes[-2]))


def check(result, degree, scheme, largest):
    errors, rates = result
    assert rates.energy > degree + (scheme == "enhanced") - 0.2
    assert rates.l2 > degree + 1 - 0.25
    assert errors.energy < largest


@SCHEMES
@pytest.mark.parametrize(
    ("dim", "degree", "sizes"),
    [(2, 1, (16, 24)), (2, 2, (24, 32)), (3, 1, (8, 12)), (3, 2, (4, 8))],
)
def test_all_five_orders(dim, degree, sizes, scheme):
    """With zero boundary data, as in the paper; else the Newton error converges more slowly."""

    def u(x, t):
        return np.exp(-t) * np.sin(np.pi * x[:dim]).prod(axis=0)

    def spaces(n):
        return stvem.SlabSpace(grid(dim, n), degree, scheme=scheme)

    capacity = 0.1 if (dim, degree) == (3, 2) else 1  # it brings coarse meshes into the asymptote
    u.gradient = lambda x, t: np.pi * u(x, t) / np.tan(np.pi * x[:dim])
    problem = stvem.HeatProblem(
        capacity=capacity,
        source=lambda x, t: (dim * np.pi**2 - capacity) * u(x, t),
        initial=lambda x: u(x, 0),
        bcs=[stvem.DirichletBC(0)],
    )
    result = study(problem, u, spaces, sizes)
    check(result, degree, scheme, 3 / sizes[-1] ** (degree + (scheme == "enhanced")))
    if scheme == "standard":
        expected = degree + np.array([0, 1, 0.5, 1, 1])
        assert (result[1] > expected - 0.35).all(), result[1]
        assert result[1].energy < degree + 0.3


@SCHEMES
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("varying", [False, True])
def test_tensor_with_neumann_and_robin_data(varying, degree, scheme):
    u, tensor, slope = waves(2), np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([0.8, -0.5]) * varying

    def conductivity(x):
        return tensor[..., None] * np.exp(slope @ x[:2])

    def capacity(x):
        return 2 + varying * np.sin(3 * x[0] + x[1])

    def source(x, t):
        diffusion = u.laplacian(x, t, tensor) + slope @ tensor @ u.gradient(x, t)
        return capacity(x) * u.rate(x, t) - np.exp(slope @ x[:2]) * diffusion

    problem = stvem.HeatProblem(
        conductivity=conductivity,
        capacity=capacity,
        source=source,
        initial=lambda x: u(x, 0),
        bcs=u.mixed_conditions(conductivity, lambda x: 3 + x[1]),
    )

    def spaces(n):
        mesh = stvem.mesh.from_dolfinx(distorted(box("quadrilateral", n)))
        return stvem.SlabSpace(mesh, degree, scheme=scheme)

    largest = 6 / 24 ** (degree + (scheme == "enhanced"))
    check(study(problem, u, spaces, (12, 24)), degree, scheme, largest)


@SCHEMES
@pytest.mark.parametrize("degree", [1, 2])
def test_jump_of_a_million(degree, scheme):
    def kappa(x):
        return np.where(x[0] < 0.5, 1, 1e6)

    def u(x, t):
        return np.exp(-t) * np.sin(2 * np.pi * x[0]) * np.cos(x[1]) / kappa(x)

    def gradient(x, t):
        sine, cosine = np.sin(2 * np.pi * x[0]), np.cos(2 * np.pi * x[0])
        return np.exp(-t) / kappa(x) * [2 * np.pi * cosine * np.cos(x[1]), -sine * np.sin(x[1])]

    u.gradient = gradient
    problem = stvem.HeatProblem(
        conductivity={1: 1.0, 2: 1e6},
        source=lambda x, t: (kappa(x) * (4 * np.pi**2 + 1) - 1) * u(x, t),
        initial=lambda x: u(x, 0),
        bcs=[stvem.DirichletBC(u)],
    )

    def spaces(n):
        mesh = box("triangle", n)
        halves = tags(mesh, 2, lambda x: 1 + (x[0] > 0.5))
        return stvem.SlabSpace(
            stvem.mesh.from_dolfinx(mesh, cell_tags=halves), degree, scheme=scheme
        )

    largest = 6 / 24 ** (degree + (scheme == "enhanced"))
    check(study(problem, u, spaces, (12, 24)), degree, scheme, largest)


@SCHEMES
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["substeps", "meshes"])
def test_nonmatching_meshes(kind, degree, scheme):
    u = waves(2)

    def spaces(n):
        if kind == "substeps":
            chequered = lambda x: 2 + (n * x[0] // 1 + n * x[1] // 1) % 2  # noqa: E731
            return stvem.SlabSpace(grid(2, n), degree, scheme=scheme, substeps=chequered)
        pair = grid(2, n), stvem.mesh.create_voronoi(WORLD, n * n)
        return [stvem.SlabSpace(mesh, degree, scheme=scheme) for mesh in pair] * (n // 4)

    largest = 4 / 16 ** (degree + (scheme == "enhanced"))
    check(study(u.problem(), u, spaces, (8, 16)), degree, scheme, largest)


@SCHEMES
@pytest.mark.parametrize(
    ("dim", "sizes"), [(1, (4, 8, 16, 32, 64)), (2, (4, 8, 16)), (3, (2, 4, 6))]
)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_estimate_follows_the_error(dim, sizes, degree, scheme):
    u, ratios = waves(dim), []
    for n in sizes[: 2 if dim == degree == 3 else None]:
        V = stvem.SlabSpace(grid(dim, n), degree, scheme=scheme)
        solution = stvem.solve(u.problem(), V, np.linspace(0, 0.5, n // 2 + 1))
        error = stvem.errors(solution, u, u.gradient).energy
        ratios.append(stvem.estimate(u.problem(), solution).total / error)
    assert max(ratios) < 2 * min(ratios)
    assert 1 < min(ratios) < 30
