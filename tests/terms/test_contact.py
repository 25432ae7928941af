"""Contact resistances, from an insulated crack to perfect contact."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, at, bent, by_position, halved, halves, interval, scatter
from scipy import optimize
from solutions import orders

import dolfinx_stvem as stvem

SCHEMES = ["tensor", "standard", "enhanced"]
ENDS = [stvem.DirichletBC(100.0, 1), stvem.DirichletBC(300.0, 2)]


def beside(result, *t, dim=2):
    """The temperatures on either side of x = 0.5, extrapolated from the middles of the halves."""
    near, far = (
        result.eval([[x, 0.3, 0.4][:dim] for x in xs], *t) for xs in ((0.4, 0.6), (0.3, 0.7))
    )
    return 2 * near - far


@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_plates(scheme):
    bcs = [
        stvem.DirichletBC(100.0, at(0)),
        stvem.DirichletBC(300.0, at(0.99)),
        stvem.Contact(80.0, at(0.495)),
    ]
    V = stvem.SlabSpace(interval(0, 0.99, 4, cell_tags=[1, 1, 2, 2]), 1, scheme=scheme)
    u = stvem.solve_steady(stvem.HeatProblem(conductivity=40.0, bcs=bcs), V)
    sides = u.eval([0.495 - 1e-9, 0.495 + 1e-9])
    np.testing.assert_allclose(sides, [166.442953, 233.557047], atol=1e-6, rtol=0)
    flows = u.heat_flow(at(0.99)), u.heat_flow(at(0.495), into=1), -u.heat_flow(at(0.495), into=2)
    np.testing.assert_allclose(flows, 5369.1275, atol=1e-4, rtol=0)


@pytest.mark.parametrize("conductance", [1e12, 0, 1e-9, 1, 50, 1e3, 1e8, 1e30])
@pytest.mark.parametrize(
    ("scheme", "degree", "solver"),
    [("tensor", 1, "direct"), ("standard", 2, "multigrid"), ("tensor", 0, "multigrid")],
)
def test_any_conductance_is_right(scheme, degree, solver, conductance):
    problem = stvem.HeatProblem(
        conductivity={1: 0.5, 2: 2.0}, bcs=[*ENDS, stvem.Contact(conductance, 5)]
    )
    V = stvem.SlabSpace(halved("triangle", 6), degree, scheme=scheme)
    options = {"ksp_rtol": 1e-13} if solver == "multigrid" else {}
    u = stvem.solve_steady(problem, V, solver=solver, petsc_options=options)
    flux = 200 * conductance / (1 + 1.25 * conductance)
    np.testing.assert_allclose(beside(u), [100 + flux, 300 - flux / 4], atol=1e-8, rtol=0)
    flows = u.heat_flow(2), u.heat_flow(5, into=1), -u.heat_flow(5, into=2)
    np.testing.assert_allclose(flows, flux, atol=1e-9, rtol=1e-10)
    assert stvem.estimate(problem, u).total < 1e-6


@pytest.mark.parametrize("degree", [1, 0])
def test_multigrid_stays_quick(degree):
    V = stvem.SlabSpace(halved("triangle", 24), degree, scheme="tensor")
    counts = []
    for contacts in ([], *([stvem.Contact(h, 5)] for h in (0.0, 1.0, 1e3, 1e12))):
        problem = stvem.HeatProblem(
            source=lambda x, t: x[1], bcs=[stvem.DirichletBC(0.0, 1), *contacts]
        )
        counts.append(stvem.solve(problem, V, [0, 10], solver="multigrid").slabs[0].iterations)
    assert max(counts[1:3]) <= 3 * counts[0] and max(counts[3:]) <= counts[0] + 2


class Stepped:
    """``s h(y) j(y, t) + s²`` for ``s = x - 0.5``, and the jump ``j`` more on the right."""

    def __init__(self, jump, conductance):
        self.jump = jump
        self.conductance = conductance

    def problem(self, mesh):
        x = ufl.SpatialCoordinate(mesh.background)
        t = ufl.variable(time := fem.Constant(mesh.background, 0.0))
        s, y = x[0] - 0.5, x[1]
        jump = self.jump(y, t)
        u = s * self.conductance(y) * jump + s**2 + ufl.conditional(s > 0, jump, 0)
        self.value, self.gradient = (stvem.from_ufl(own, time=time) for own in (u, ufl.grad(u)))
        return stvem.HeatProblem(
            source=stvem.from_ufl(ufl.diff(u, t) - ufl.div(ufl.grad(u)), time=time),
            initial=stvem.from_ufl(u),
            bcs=[
                stvem.DirichletBC(self.value),
                stvem.Contact(lambda x: self.conductance(x[1]), 5),
            ],
        )


def merged_halves():
    mesh, tagging = halves("triangle", 4)
    return stvem.mesh.agglomerate(mesh, 5, merge_facets=True, **tagging)


@pytest.mark.parametrize("size", [1.0, 300.0])
@pytest.mark.parametrize(
    "make", [lambda: halved("quadrilateral", 2), merged_halves, lambda: halved("hexahedron", 2)]
)
@pytest.mark.parametrize(("scheme", "degree"), [("tensor", 2), ("standard", 3), ("enhanced", 3)])
def test_polynomials_with_a_jump_are_exact(scheme, degree, make, size):
    mesh = make()
    exact = Stepped(lambda y, t: (1 + y + t) / size, lambda y: size * (1 + y))
    problem = exact.problem(mesh)
    substeps = by_position([1, 2, 3], 0) if mesh.dim == 2 and size == 1 else 1
    V = stvem.SlabSpace(mesh, degree, scheme=scheme, substeps=substeps)
    u = stvem.solve(problem, V, [0, 0.3, 1])
    error = stvem.errors(u, exact.value, exact.gradient)
    assert max(error.energy, error.l2, stvem.estimate(problem, u).total / 10) < 1e-9


@pytest.mark.parametrize("size", [2.0, 1e3])
@pytest.mark.parametrize(
    ("scheme", "degree", "order"), [("tensor", 1, 2), ("standard", 2, 2), ("enhanced", 1, 2)]
)
def test_a_contact_keeps_the_order(scheme, degree, order, size):
    exact = Stepped(lambda y, t: ufl.sin(3 * y + t) / size, lambda y: size * (1 + y**2))
    rows = []
    for n in (4, 8):
        mesh = halved("triangle", n)
        problem = exact.problem(mesh)
        u = stvem.solve(problem, stvem.SlabSpace(mesh, degree, scheme=scheme), np.arange(n + 1) / n)
        error = stvem.errors(u, exact.value, exact.gradient)
        rows.append([error.energy, stvem.estimate(problem, u).total])
    assert orders(rows)[0] == pytest.approx(order, abs=0.25)
    assert rows[-1][0] < 0.03


def test_a_curved_contact_between_two_tubes():
    """The line x = 0.5 of a box becomes a quarter of the circle r = 1.5."""

    def ring(x):
        return (1 + x[:, :1]) * np.column_stack(
            [np.cos(np.pi / 2 * x[:, 1]), np.sin(np.pi / 2 * x[:, 1])]
        )

    def circle(radius):
        return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)

    mesh = stvem.mesh.from_dolfinx(bent("quadrilateral", 4, 3, ring))
    for h in (2.0, 1e12):
        ends = [stvem.DirichletBC(1.0, circle(1)), stvem.DirichletBC(0.0, circle(2))]
        problem = stvem.HeatProblem(bcs=[*ends, stvem.Contact(h, circle(1.5))])
        u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 2, scheme="tensor"))
        resistance = np.log(2) + 1 / (1.5 * h)
        assert u.heat_flow(circle(1)) == pytest.approx(np.pi / 2 / resistance, rel=2e-5)


def conductances(mesh):
    """The conductance 2 in every form."""
    background = mesh.background
    function = fem.Function(fem.functionspace(background, ("DG", 0)))
    function.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))  # the mean of both sides counts
    return [
        lambda x: 4 * x[0],
        fem.Constant(background, 2.0),
        function,
        stvem.from_ufl(4 * ufl.SpatialCoordinate(background)[0]),
        stvem.of_temperature([0, 1000], [2, 2]),
        stvem.of_temperature(lambda u, x, t: 4 * x[0] + t),
    ]


@pytest.mark.parametrize("form", [2, 0, 1, 3, 4, 5])
def test_the_conductance_takes_the_forms_of_a_film_coefficient(form):
    mesh = halved("triangle", 4)
    problem = stvem.HeatProblem(bcs=[*ENDS, stvem.Contact(conductances(mesh)[form], at(0.5))])
    u = stvem.solve_steady(problem, stvem.SlabSpace(mesh, 1))
    assert u.heat_flow(2) == pytest.approx(200 / 1.5, rel=1e-10)


def test_a_conductance_may_change_between_slabs():
    mesh = halved("quadrilateral", 2)
    conductance = fem.Constant(mesh.background, 0.0)
    problem = stvem.HeatProblem(capacity=1e-12, bcs=[*ENDS, stvem.Contact(conductance, 5)])
    flows = []
    for slab in stvem.march(problem, stvem.SlabSpace(mesh, 1, scheme="tensor"), [0, 1, 2, 3]):
        flows.append(slab.heat_flow(5, into=1))
        conductance.value = 1e12 if conductance.value else 1.0
    np.testing.assert_allclose(flows, [0, 100, 200], atol=1e-8)


@pytest.mark.parametrize("scale", [1.0, 1e3, 1e12])
@pytest.mark.parametrize("law", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_laws_on_both_sides_and_in_the_contact(scheme, law, scale):
    def conductance(mean):
        return scale * (1 + law * mean / 100)

    def sides(flux):
        """With the conductivities 1 + u / 100 and u / 100."""
        return np.sqrt(200**2 + 100 * flux) - 100, np.sqrt(300**2 - 100 * flux)

    def defect(flux):
        left, right = sides(flux)
        return right - left - flux / conductance((left + right) / 2)

    flux = optimize.brentq(defect, 0, 800, xtol=1e-13)
    laws = stvem.of_temperature(lambda u: 1 + u / 100), stvem.of_temperature([1, 1e3], [0.01, 10])
    contact = stvem.Contact(stvem.of_temperature(conductance) if law else scale, 5)
    problem = stvem.HeatProblem(
        conductivity=dict(enumerate(laws, 1)), initial=200.0, bcs=[*ENDS, contact]
    )
    V = stvem.SlabSpace(halved("quadrilateral", 4), 2, scheme=scheme)
    u = stvem.solve_steady(problem, V)
    assert (u.heat_flow(2), u.heat_flow(5, into=1)) == pytest.approx((flux, flux), rel=1e-9)
    np.testing.assert_allclose(
        u.eval([[0.5 - 1e-7, 0.3], [0.5 + 1e-7, 0.3]]), sides(flux), atol=0.1
    )

    later = stvem.solve(replace(problem, initial=u), V, [0, 0.1]).slabs[0]
    assert later.heat_flow(5, into=1) == pytest.approx(0.1 * flux, rel=1e-3)
    assert later.newton_steps <= 4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_lumps_exchange_their_heat_with_a_tolerance(scheme):
    problem = stvem.HeatProblem(
        conductivity=1e7, initial={1: 1.0, 2: 0.0}, bcs=[stvem.Contact(0.25, 5)]
    )
    V = stvem.SlabSpace(halved("interval", 4), 2, scheme=scheme)
    u = stvem.solve(problem, V, [0, 1], tolerance=1e-4)
    assert u.mean(1, 1) - u.mean(1, 2) == pytest.approx(np.exp(-1), abs=1e-5)
    assert u.heat_flow(5, into=2).sum() == pytest.approx(u.heat(1, 2), rel=1e-9)


def test_a_contact_in_a_pipe():
    bcs = [stvem.DirichletBC(1.0, at(1)), stvem.DirichletBC(0.0, at(3)), stvem.Contact(0.5, at(2))]
    problem = stvem.HeatProblem(bcs=bcs, symmetry="axial")
    u = stvem.solve_steady(problem, stvem.SlabSpace(interval(1, 3, 8), 3, scheme="tensor"))
    assert u.heat_flow(at(1)) == pytest.approx(2 * np.pi / (np.log(3) + 1), rel=1e-9)


def crack(x):
    return at(0.5)(x) & (x[1] < 0.501)


def test_adaptivity_finds_the_tip_of_a_crack():
    """By duality, the conductance of the square is the resistance with the crack held instead."""
    V = stvem.SlabSpace(halved("quadrilateral", 4), 1, scheme="tensor")
    cracked = stvem.HeatProblem(bcs=[*ENDS, stvem.Contact(0.0, crack)])
    lid = stvem.DirichletBC(1.0, at(1, axis=1))
    held = [stvem.DirichletBC(0.0, at(0, axis=1)), stvem.DirichletBC(0.0, crack, inner=True)]
    u, dual = (
        stvem.solve_steady(problem, V, max_dofs=3000)
        for problem in (cracked, stvem.HeatProblem(bcs=[lid, *held]))
    )
    assert u.heat_flow(2) / 200 * dual.heat_flow(lid.where) == pytest.approx(1, abs=1e-3)
    assert u.heat_flow(crack, into=1) == pytest.approx(0, abs=1e-9)
    assert u.history[-1].estimate < 0.15 * u.history[0].estimate


def test_the_jump_is_in_the_output(folder):
    vtk = pytest.importorskip("pyvista")
    problem = stvem.HeatProblem(bcs=[*ENDS, stvem.Contact(1.0, 5)])
    u = stvem.solve_steady(problem, stvem.SlabSpace(halved("triangle", 2), 1))
    with stvem.io.VTKWriter(folder / "plates") as writer:
        writer.write(u)
    WORLD.barrier()
    grid = vtk.read(folder / "plates" / "000000.pvtu")
    values = grid["temperature"][at(0.5)(grid.points.T)]
    assert set(values.round(8)) == {150, 250}
    assert u.eval([[0.5, 0.3]])[0] == pytest.approx(200)
    WORLD.barrier()


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_ranks_do_not_matter(solver):
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        problem = stvem.HeatProblem(
            conductivity={1: stvem.of_temperature([0, 2], [1, 2]), 2: 3.0},
            initial=lambda x: x[1] * (x[0] < 0.5),
            bcs=[
                stvem.Contact(lambda x: 10 ** (8 * x[1] - 2), 5),
                stvem.RobinBC(
                    1e9,
                    lambda x, t: x[0] * t,
                    lambda x: at(0.5, 1)(x) & (x[0] > 0.5 - 1e-9),
                    inner=True,
                ),
            ],
        )
        V = stvem.SlabSpace(halved("triangle", 4, comm), 1, scheme="tensor")
        u = stvem.solve(problem, V, [0, 0.1, 0.2], solver=solver)
        flows = u.heat_flow(5, into=1), u.heat_flow()
        results.append(
            [*u.eval(scatter(2), 0.2), *np.ravel(flows), stvem.estimate(problem, u).total]
        )
    np.testing.assert_allclose(*results, atol=1e-8)


def test_a_part_behind_a_crack_has_no_steady_state():
    problem = stvem.HeatProblem(bcs=[ENDS[0], stvem.Contact(0.0, 5)])
    with pytest.raises(ValueError, match=r"16 of 32 cells .* crack.* cell tags: 2"):
        stvem.solve_steady(problem, stvem.SlabSpace(halved("triangle", 4), 1))


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        (lambda: [stvem.Contact(-1.0, 5)], "Contact conductance must be zero or positive"),
        (lambda: [stvem.Contact(np.inf, 5)], "Contact conductance must be finite"),
        (lambda: [stvem.Contact(lambda x: x[1] - 0.5, 5)], "must be zero or positive"),
        (lambda: [stvem.Contact(1.0, None)], "needs where"),
        (lambda: [stvem.Contact(1.0, 1)], "selects no inner facet.*are: 5.*on the boundary"),
        (lambda: [stvem.Contact(1.0, at(0.4))], "selects no inner facet.*must follow"),
        (
            lambda: [stvem.Contact(1.0, 5), stvem.NeumannBC(1.0, crack, inner=True)],
            "Contact on 5 and NeumannBC on the marker crack both claim",
        ),
    ],
)
def test_a_wrong_contact_is_refused(bcs, message):
    with pytest.raises(ValueError, match=message):
        stvem.solve(stvem.HeatProblem(bcs=bcs()), stvem.SlabSpace(halved("triangle", 4), 1), [0, 1])


@pytest.mark.ranks
@pytest.mark.parametrize(("scheme", "substeps"), [("tensor", 1), ("standard", 2)])
def test_a_constant_law_has_the_estimate_of_the_constant(scheme, substeps):
    """The contact is weak on its lower half, and strong on its upper half."""
    V = stvem.SlabSpace(halved("triangle", 4), 1, scheme=scheme, substeps=substeps)

    def conductance(x):
        return np.where(x[1] < 0.5, 2.0, 1e3)

    estimates = []
    for given in (conductance, stvem.of_temperature(lambda u, x, t: conductance(x))):
        bcs = [stvem.DirichletBC(0.0, 1), stvem.Contact(given, 5)]
        problem = stvem.HeatProblem(source=lambda x, t: x[0] - 2 * x[1], bcs=bcs)
        estimates.append(stvem.estimate(problem, stvem.solve(problem, V, [0, 1])).elements[0])
    np.testing.assert_allclose(*estimates, rtol=1e-5)
