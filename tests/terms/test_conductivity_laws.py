"""Laws of the conductivity that give matrices, or that take the place and the time."""

import numpy as np
import pytest
from meshes import ALL, WORLD, at, box, by_position, halved, interval, scatter
from solutions import imbalance, orders, overshoots

import dolfinx_stvem as stvem
from dolfinx_stvem import DirichletBC, HeatProblem, SlabSpace, of_temperature
from dolfinx_stvem.util.facade import unwrap

TIGHT = {"snes_rtol": 1e-13}


def tensor(mesh, degree=1, **options):
    return SlabSpace(mesh, degree, scheme="tensor", **options)


def turning(u, x, t):
    """Principal values that follow different laws, on axes that turn with u and x."""
    c, s = np.cos(u / 2 + x[0]), np.sin(u / 2 + x[0])
    along, across = 3 + u * u + t, np.exp(u / 2)
    mixed = c * s * (along - across)
    return np.array(
        [[c * c * along + s * s * across, mixed], [mixed, s * s * along + c * c * across]]
    )


def wave(x, t):
    return np.sin(2 * x[0] + x[1] + t)


def wave_gradient(x, t):
    return np.array([[2], [1]]) * np.cos(2 * x[0] + x[1] + t)


def wave_source(x, t):
    """The divergence of the flux is taken by a complex step."""
    source = np.cos(2 * x[0] + x[1] + t)
    for i in range(2):
        y = x + 1e-20j * np.eye(3)[:, [i]]
        source -= (turning(wave(y, t), y, t)[i] * wave_gradient(y, t)).sum(axis=0).imag / 1e-20
    return source


@pytest.mark.parametrize(
    ("scheme", "degree", "order", "size"), [("tensor", 1, 2, 1e-2), ("standard", 1, 1, 0.3)]
)
def test_a_matrix_keeps_the_orders_and_the_estimate_follows(scheme, degree, order, size):
    problem = HeatProblem(
        conductivity=of_temperature(turning),
        source=wave_source,
        initial=lambda x: wave(x, 0),
        bcs=[DirichletBC(wave)],
    )
    rows = []
    for n in (4, 8):
        V = SlabSpace(stvem.mesh.from_dolfinx(box("quadrilateral", n)), degree, scheme=scheme)
        u = stvem.solve(problem, V, np.linspace(0, 0.2, n // 4 + 1))
        error = stvem.errors(u, wave, wave_gradient)
        rows.append([error.energy, stvem.estimate(problem, u).total, error.l2])
        assert max(slab.newton_steps for slab in u.slabs) <= 4
    assert (orders(rows) > np.array([order, order, order + 1]) - 0.3).all()
    assert rows[-1][0] < size
    assert 1 < rows[-1][1] / rows[-1][0] < 8


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("comb", {"degree": by_position([2, 3], 0), "substeps": by_position([1, 2], 1)}),
        ("curved triangles", {"degree": 1, "scheme": "tensor", "substeps": by_position([1, 2], 1)}),
        ("two cells", {"degree": 1, "scheme": "enhanced"}),
        ("prisms", {"degree": 0, "scheme": "tensor"}),
    ],
)
def test_the_patch_test_holds_with_its_flux_and_its_balance(name, space):
    mesh = ALL[name]()
    dim = mesh.dim
    base, slope = 2 * np.eye(dim) + 0.5, np.diag([1, 0.3, 0.1][:dim]) + 0.1
    gradient = np.array([1, -0.5, 0.3][:dim])
    heating = 1 - gradient @ slope @ gradient

    def exact(x, t):
        return 2 + gradient @ x[:dim] + t

    def law(u, x, t):
        return base[..., None] + slope[..., None] * (u + t)

    problem = HeatProblem(
        conductivity=of_temperature(law),
        source=heating,
        initial=lambda x: exact(x, 0),
        bcs=[DirichletBC(exact)],
    )
    u = stvem.solve(problem, SlabSpace(mesh, **space), [0, 0.3], petsc_options=TIGHT)
    x = scatter(dim)
    assert u.eval(x, t=0.3) == pytest.approx(exact(x.T, 0.3), abs=1e-11)
    assert imbalance(u, lambda t0, t1: heating * (t1 - t0)) < 1e-12
    assert stvem.estimate(problem, u).total < 1e-10
    state = unwrap(u.slabs[0]).at(0.2)
    centroids = state.space.mesh.cells.centroids.T
    fluxes = -np.einsum("ijn,j->ni", law(exact(centroids, 0.2), None, 0.2), gradient)
    assert state.heat_flux[:, :, 0] == pytest.approx(fluxes, abs=1e-10)


@overshoots
def test_all_forms_of_a_matrix_agree():
    V = tensor(stvem.mesh.create_voronoi(WORLD, 6))
    forms = [
        of_temperature(lambda u: [[2 + u, 0.5], [0.5, 5.0]]),
        of_temperature(lambda u, x, t: np.array([[2 + u, 0.5 + 0 * u], [0.5 + 0 * u, 5 + 0 * u]])),
        of_temperature([-1, 2], [[[1, 0.5], [0.5, 5]], [[4, 0.5], [0.5, 5]]]),
    ]
    bcs = [DirichletBC(1.0, "left"), DirichletBC(0.0, "top")]
    # The form with x is read at other points, so both rules must be exact.
    problems = [HeatProblem(conductivity=law, bcs=bcs) for law in forms]
    flows = [stvem.solve_steady(p, V, quadrature_degree=8).heat_flow("left") for p in problems]
    assert flows[1:] == pytest.approx([flows[0]] * 2, rel=1e-8)


@pytest.mark.parametrize("mesh", ["triangles", "voronoi"])
def test_a_strong_anisotropy_is_as_accurate_as_in_a_linear_problem(mesh):
    axis = np.array([0.8, 0.6])
    matrix = np.eye(2) + 300 * np.outer(axis, axis)
    errors = []
    for conductivity in (matrix, of_temperature(lambda u: matrix)):
        problem = HeatProblem(
            conductivity=conductivity,
            source=lambda x, t: [2, 1] @ matrix @ [2, 1] * wave(x, 0),
            bcs=[DirichletBC(wave)],
        )
        u = stvem.solve_steady(problem, tensor(ALL[mesh](), 0))
        errors.append(stvem.errors(u, wave, wave_gradient).l2)
    assert errors[1] < 1.3 * errors[0]


def test_a_scheme_that_is_not_made_for_the_anisotropy_says_so():
    law = of_temperature(lambda u: [[1 + 1e3 * u, 0], [0, 1]])
    problem = HeatProblem(conductivity=law, initial=0.0, source=1.0)
    with pytest.warns(UserWarning, match="too thin for the standard scheme"):
        stvem.solve(problem, SlabSpace(ALL["voronoi"](), 1), [0, 1])


@overshoots
@pytest.mark.parametrize("space", [{"degree": 1, "scheme": "tensor"}, {"degree": 2}])
def test_a_front_into_a_poor_conductor_moves_as_with_the_potential(space):
    V = SlabSpace(interval(0, 1, 10), **space)
    heats = []
    for law in (lambda u: 0.01 + u * u, lambda u, x, t: 0.01 + u * u):
        problem = HeatProblem(conductivity=of_temperature(law), bcs=[DirichletBC(1.0, at(0))])
        heats.append(stvem.solve(problem, V, [0, 0.1, 0.2]).heat(0.2))
    assert heats[1] == pytest.approx(heats[0], rel=0.04)


def test_the_steps_stop_where_a_conductivity_jumps_in_time():
    law = of_temperature(lambda u, x, t: 0.01 if t < 0.37 else 1.0)
    problem = HeatProblem(conductivity=law, initial=lambda x: np.cos(np.pi * x[0]))
    u = stvem.solve(problem, tensor(interval(0, 1, 8), 2), [0, 0.5], tolerance=1e-2)
    assert np.abs(u.times - 0.37).min() < 1e-9
    exact = np.cos(0.1 * np.pi) * np.exp(-(np.pi**2) * (0.0037 + 0.13))
    assert u.eval([0.1], t=0.5) == pytest.approx(exact, abs=1e-4)


@overshoots
@pytest.mark.ranks
def test_a_matrix_works_beside_a_potential_and_restarts_exactly():
    problem = HeatProblem(
        conductivity={
            1: of_temperature([0, 2], [[[50, 1], [1, 0.5]], [[1, -1], [-1, 5]]]),
            2: of_temperature([0, 2], [1, 3]),
        },
        latent_heat=stvem.PhaseChange(1, 0.3, 0.8),
        bcs=[DirichletBC(lambda x, t: 2 * t * (1 + x[1]), 1), stvem.Contact(10.0, 5)],
    )
    V, times = tensor(halved("triangle", 2)), [0, 0.3, 0.6]
    u = stvem.solve(problem, V, times, petsc_options=TIGHT)
    assert imbalance(u, lambda t0, t1: 0) < 1e-12
    assert u.heat(0.6, 2) == pytest.approx(u.heat_flow(5, into=2).sum(), rel=1e-11)
    resumed = stvem.solve(problem, V, times, start=u.slabs[0], petsc_options=TIGHT)
    x = np.vstack([scatter(2), [0.25, 0.5]])
    assert resumed.eval(x, t=0.6) == pytest.approx(u.eval(x, t=0.6), abs=1e-10)


def test_a_law_is_read_only_within_the_run():
    law = of_temperature(lambda u, x, t: t - 5)
    problem = HeatProblem(conductivity=law, source=1.0)
    V = tensor(interval(0, 1, 3))
    (first,) = stvem.march(problem, V, [6, 7])
    assert stvem.solve(problem, V, [6, 7, 8], start=first).mean(8) == pytest.approx(2)
    held = HeatProblem(conductivity=law, bcs=[DirichletBC(lambda x, t: x[0])])
    assert stvem.solve_steady(held, V, t=8).heat_flow(at(1)) == pytest.approx(3)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("law", "error", "text"),
    [
        (lambda u: [[1, u], [0, 1]], ValueError, r"symmetric.*\[0.0, 1.0\]\] at the temp.* 1, x ="),
        (lambda u: [[1, u / 2], [u / 2, 1]], ValueError, "is 3 in the cell at .* only up to 2 "),
        (lambda u, x, t: [[1, t], [0, 1]], ValueError, "symmetric.* temperature 1, x = .*t = 0.1"),
        (lambda u, x, t: x[0] - 0.5, ValueError, "positive, but is -.* temperature 1, x ="),
        (lambda u: [u, u], TypeError, r"shape \(2, 5\).*diagonal matrix in full"),
        (lambda u: np.eye(2) * u[:, None, None], TypeError, r"\(dim, dim, n\), not.*\(5, 2, 2\)"),
        (lambda u: [[u, 0], [0]], TypeError, "matrices of the shape"),
        (lambda u: np.eye(3), ValueError, "3 x 3 matrices.* the mesh is in 2D"),
        (lambda u, x, t: np.eye(2) if t else 1, TypeError, "numbers at first, and then matrices"),
    ],
)
def test_a_wrong_matrix_is_refused_with_its_temperature_and_its_place(law, error, text):
    problem = HeatProblem(conductivity=of_temperature(law), initial=1.0, source=2.0)
    with pytest.raises(error, match=f"(?s){text}"):
        stvem.solve(problem, tensor(ALL["triangles"]()), [0, 1])


def test_a_start_that_is_indefinite_in_some_cells_is_refused():
    law = of_temperature(lambda u: [[1, u], [u, 1]])
    problem = HeatProblem(conductivity=law, initial=lambda x: 1.2 * x[0])
    with pytest.raises(ValueError, match=r"At the start, the temperature is 1.06.* in the cell at"):
        stvem.solve(problem, tensor(ALL["triangles"]()), [0, 1])


def test_a_jump_inside_a_cell_is_reported():
    law = of_temperature(lambda u, x, t: np.where(x[0] < 0.5, 10, 1))
    with pytest.warns(UserWarning, match="conductivity jumps inside a cell, by a factor 10"):
        stvem.solve(HeatProblem(conductivity=law), tensor(interval(0, 1, 3)), [0, 1])


def test_a_wrong_table_of_matrices_is_refused_at_once():
    table = of_temperature([0, 7], [np.eye(2), [[1, 2], [2, 1]]])
    with pytest.raises(ValueError, match=r"positive definite matrix, but .* at the temperature 7"):
        HeatProblem(conductivity=table)
    with pytest.raises(TypeError, match="Only a conductivity may be a matrix"):
        HeatProblem(capacity=table)
    with pytest.raises(ValueError, match=r"shape \(n, dim, dim\)"):
        of_temperature([0, 1, 2], np.ones((2, 2, 3)))
