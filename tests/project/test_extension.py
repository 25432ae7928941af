"""A new scheme, condition and format, each added as the manual says and nowhere else."""

from dataclasses import dataclass

import numpy as np
import pytest
from meshes import ALL, WORLD, by_position, scatter
from solutions import imbalance, relative_errors, waves

import dolfinx_stvem as stvem
from dolfinx_stvem.element.polynomials import Modes
from dolfinx_stvem.element.vem.schemes import SCHEMES, Standard
from dolfinx_stvem.formats import READERS
from dolfinx_stvem.geometry.listed.lists import describe
from dolfinx_stvem.mesh.select.selection import selectors
from dolfinx_stvem.physics.conditions import Condition, ConditionData
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.terms.common.facet_rows import FacetJacobian
from dolfinx_stvem.terms.common.facets import FacetTerm, facet_strong_form
from dolfinx_stvem.terms.interface import SlabTerm
from dolfinx_stvem.terms.registry import FACET_TERMS

POINTS = scatter(2)


class Product(Standard):
    """The degree p in space goes with every degree in time up to p + 1."""

    name = "product"

    def star(self, p):
        return Modes(self.dim, [p] * (p + 2))

    def facet(self, p):
        return Modes(self.dim - 1, [p] * (p + 2))

    def load(self, p):
        return self.star(p)


def u(x, t):
    """It has the total degree 5, which the other schemes need to reproduce it."""
    return (1 + t**3) * (x[0] ** 2 + x[0] * x[1])


u.gradient = lambda x, t: (1 + t**3) * np.array([2 * x[0] + x[1], x[0]])


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("varied", [False, True])
def test_a_new_scheme_works_wherever_the_others_do(varied, solver, monkeypatch, folder):
    monkeypatch.setitem(SCHEMES, Product.name, Product)
    problem = stvem.HeatProblem(
        source=lambda x, t: 3 * t**2 * u(x, 0) - 2 * (1 + t**3),
        initial=lambda x: u(x, 0),
        bcs=[
            stvem.RobinBC(1, lambda x, t: u(x, t) + u.gradient(x, t)[0], "right"),
            stvem.DirichletBC(u),
        ],
    )
    degree, substeps = (by_position([2, 3], 0), by_position([1, 2], 1)) if varied else (2, 1)
    V, W = (
        stvem.SlabSpace(mesh, degree, scheme="product", substeps=substeps)
        for mesh in (ALL["voronoi"](), stvem.mesh.create_voronoi(WORLD, 7))
    )
    options = {
        "solver": solver,
        "petsc_options": {"ksp_rtol": 1e-13} if solver == "multigrid" else {},
    }
    solution = stvem.solve(problem, [V, W], [0, 0.4, 1], **options)
    assert relative_errors(solution, u) < 1e-9
    assert max(stvem.errors(solution, u, u.gradient)) < 1e-9
    assert stvem.estimate(problem, solution).total < 1e-8

    stvem.io.write_checkpoint(folder / "state.h5", solution.slabs[0])
    start = stvem.io.read_checkpoint(folder / "state.h5", V)
    resumed = stvem.solve(problem, V, [0.4, 1], start=start)
    np.testing.assert_allclose(resumed.eval(POINTS, 0.9), u(POINTS.T, 0.9), atol=1e-9)
    WORLD.barrier()


def test_a_new_scheme_adapts(monkeypatch):
    monkeypatch.setitem(SCHEMES, Product.name, Product)
    exact = waves(1)
    solution = stvem.solve_adaptive(
        exact.problem(), ALL["intervals"](), [0, 1], 1, scheme="product", max_dofs=600
    )
    assert solution.history[-1].estimate < 0.4 * solution.history[0].estimate
    assert stvem.errors(solution, exact, exact.gradient).energy < 0.1


@dataclass(frozen=True)
class LeakBC(Condition):
    """The outflow is twice the temperature."""

    where: str

    def __post_init__(self):
        zero = Datum("LeakBC", 0.0, timed=True)
        super().__init__(ConditionData(LeakBC, selectors(self.where), zero))


class Leak(FacetTerm):
    def jacobian(self, batches, inverse_step):
        positions = np.arange(len(self.measures)).reshape(-1, batches.space.block_size)
        matrices = 2 * self.measures[positions, None] * np.eye(positions.shape[1])
        return FacetJacobian(self.rows, [(positions, matrices)] if len(positions) else [])

    def on_slab(self, context):
        return LeakOnSlab(self, context)


class LeakOnSlab(SlabTerm):
    def strong_form(self, u):
        return facet_strong_form(self.jacobian.apply(u), [])


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_new_condition_enters_the_solve_the_flows_and_the_estimate(solver, monkeypatch):
    monkeypatch.setitem(FACET_TERMS, (LeakBC, False), Leak)
    V = stvem.SlabSpace(ALL["voronoi"](), 2)
    results = []
    for bc in (LeakBC("top"), stvem.RobinBC(2, 0, "top")):
        problem = stvem.HeatProblem(initial=3, bcs=[bc, stvem.NeumannBC(1, "left")])
        solution = stvem.solve(problem, V, [0, 0.1, 0.3], solver=solver)
        assert imbalance(solution, lambda t0, t1: 0) < 1e-10
        total = stvem.estimate(problem, solution).total
        results.append([*solution.eval(POINTS, 0.3), *solution.heat_flow("top"), total])
    np.testing.assert_allclose(*results, rtol=1e-8)


def test_a_new_format_is_one_reader(monkeypatch, folder):
    def read_knots(path):
        x = np.loadtxt(path)
        return describe(x, np.arange(len(x) - 1)[:, None] + [0, 1])

    monkeypatch.setitem(READERS, ".knots", read_knots)
    if WORLD.rank == 0:
        (folder / "bar.knots").write_text("0 0.25 1")
        (folder / "short.knots").write_text("0 0")
    mesh = stvem.io.read_mesh(WORLD, folder / "bar.knots")
    assert sorted(np.concatenate(WORLD.allgather(mesh.volumes))) == [0.25, 0.75]
    with pytest.raises(ValueError, match=r"short\.knots: Cell 0 has no volume"):
        stvem.io.read_mesh(WORLD, folder / "short.knots")
