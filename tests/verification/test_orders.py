"""Rates and sizes of the errors for smooth solutions.

Orders are bounded from both sides. The upper bound is wide only where they are not yet asymptotic.
"""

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


def check(result, degree, scheme, largest, early=False):
    """With ``early``, the meshes are too coarse for the energy order to have come down."""
    errors, rates = result
    gain = scheme == "enhanced"
    assert -0.2 < rates.energy - (degree + gain) < (0.4 if early else 0.2)
    assert errors.energy < largest
    assert rates.l2 > degree + 1 - 0.25
    # Beyond the lowest case, the L2 error of the field still falls faster than p + 1.
    assert rates.l2 < degree + (1.1 if degree == 1 and not gain else 2.1)
    if not gain:
        assert rates.l2_upwind == pytest.approx(degree + 1, abs=0.3)


@SCHEMES
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_asymptotic_orders_in_one_dimension(degree, scheme):
    def u(x, t):
        return np.sin(5 * t) * np.sin(3 * np.pi * x[0])

    u.gradient = lambda x, t: 3 * np.pi * u(x + 1 / 6, t)
    problem = stvem.HeatProblem(
        source=lambda x, t: 5 * u(x, t + np.pi / 10) + 9 * np.pi**2 * u(x, t),
        bcs=[stvem.DirichletBC(0)],
    )
    errors, rates = study(
        problem, u, lambda n: stvem.SlabSpace(grid(1, n), degree, scheme=scheme), (128, 256)
    )
    order = degree + (scheme == "enhanced")
    assert rates.energy == pytest.approx(order, abs=0.1)
    assert errors.energy < 35 / 256**order
    assert rates.l2_upwind == pytest.approx(degree + 1, abs=0.1)
    if scheme == "standard":
        assert rates.jump == pytest.approx(degree + 0.5, abs=0.1)
        # At degree 2, the Newton error still falls faster on these meshes.
        assert -0.1 < rates.newton - (degree + 1) < (0.6 if degree == 2 else 0.1)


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
    largest = 3 / sizes[-1] ** (degree + (scheme == "enhanced"))
    check(result, degree, scheme, largest, early=dim == 3)
    if scheme == "standard":
        expected = degree + np.array([0, 1, 0.5, 1, 1])
        assert (result[1] > expected - 0.35).all(), result[1]
        assert (result[1] < expected + 0.4)[:4].all(), result[1]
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
    early = degree == 1 and scheme == "enhanced"
    check(study(problem, u, spaces, (12, 24)), degree, scheme, largest, early)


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


@pytest.mark.parametrize("scheme", ["standard", "enhanced", "tensor"])
@pytest.mark.parametrize(
    ("dim", "sizes"), [(1, (4, 8, 16, 32, 64)), (2, (4, 8, 16)), (3, (2, 4, 6))]
)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_estimate_follows_the_error(dim, sizes, degree, scheme):
    u, ratios = waves(dim), []
    for n in sizes[: 2 if dim == 3 and degree > 1 else None]:
        V = stvem.SlabSpace(grid(dim, n), degree - (scheme == "tensor"), scheme=scheme)
        solution = stvem.solve(u.problem(), V, np.linspace(0, 0.5, n // 2 + 1))
        error = stvem.errors(solution, u, u.gradient).energy
        ratios.append(stvem.estimate(u.problem(), solution).total / error)
    assert max(ratios) < 2 * min(ratios)
    assert 1 < min(ratios) < 30
