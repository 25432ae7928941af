"""The derivative of a datum by its constants and functions, and the parameters that are refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import WORLD, at, bent, box, wavy
from parameters import Parameters, total_of

import dolfinx_stvem as stvem
from dolfinx_stvem import from_ufl, of_temperature, of_time
from dolfinx_stvem.analysis.adjoint.hidden_parameters import refuse_hidden
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.util.facade import unwrap

TIMES = np.array([0.2, 0.7])


@pytest.fixture(scope="module")
def mesh():
    return stvem.mesh.from_dolfinx(box("triangle", 3))


def pull_back(source, parameters, mesh):
    """Return the derivatives of a weighted sum of a source's values, and that sum's function."""
    problem = unwrap(stvem.HeatProblem(source=source))
    (datum,) = problem.source.data
    quadrature = Quadrature(unwrap(stvem.SlabSpace(mesh, 1)), None)
    _, sites = quadrature.portion(np.arange(mesh.num_cells))
    weights = 2 + np.sin(7 * sites.x[0] + 5 * sites.x[1] + 3 * TIMES[:, None, None])
    total = Sensitivities([problem], parameters, WORLD)
    total.add(datum, sites, TIMES, weights)
    return total.derivatives(), lambda: total_of(np.vdot(weights, datum.bind(sites)(list(TIMES))))


def test_each_operator_has_its_derivative(mesh):
    p = Parameters(mesh.background)
    x, t = ufl.SpatialCoordinate(p.mesh), fem.Constant(p.mesh, 0.0)

    def a():
        return p.constant(0.4) * (1 + x[0] * t)

    unary = [ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh]
    unary += [ufl.asin, ufl.acos, ufl.atan, ufl.erf, ufl.conj, ufl.real, lambda v: abs(-v)]
    terms = [function(a()) for function in unary]
    terms += [f(1, a()) for f in (ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K)]
    terms += [a() / a(), a() ** a(), ufl.atan2(a(), a())]
    terms += [f(a(), 2 * x[1] * a()) for f in (ufl.min_value, ufl.max_value)]
    terms += [ufl.conditional(x[0] > 0.5, ufl.sqrt(a() * (x[0] - 0.5)), a())]
    terms += [ufl.det(p.constant([[2, 1], [1, 3]])), ufl.dot(p.constant([1, 2]), x)]
    p.check(*pull_back(from_ufl(sum(terms), time=t), p, mesh))


def elements(cell):
    lagrange = basix.ufl.element("P", cell, 2, shape=(2,))
    return {
        "P3": basix.ufl.element("P", cell, 3),
        "symmetric": basix.ufl.element("DG", cell, 1, shape=(2, 2), symmetry=True),
        "mixed": basix.ufl.mixed_element([lagrange, basix.ufl.element("RT", cell, 2)]),
        "quadrature": basix.ufl.quadrature_element(cell, (2,), degree=2),
    }


@pytest.mark.ranks
@pytest.mark.parametrize("name", elements("triangle"))
def test_a_function_of_any_element_has_its_derivative(mesh, name):
    p = Parameters(mesh.background)
    f = p.function(elements("triangle")[name])
    p.check(*pull_back(from_ufl(ufl.inner(f, f)), p, mesh))


@pytest.mark.ranks
def test_a_function_has_its_derivative_under_grad_and_through_its_parts(mesh):
    p = Parameters(mesh.background)
    f, w = p.function(("P", 2)), p.function(("P", 1, (2,)))
    source = f * ufl.inner(ufl.grad(f), ufl.grad(f)) + w.sub(0) * w.sub(1) + ufl.div(w) ** 2
    p.check(*pull_back(from_ufl(source), p, mesh))


@pytest.mark.ranks
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["shared", "copied"])
def test_a_function_on_another_mesh_has_its_derivative(mesh, comm):
    p = Parameters(bent("quadrilateral", 3, 2, lambda x: 1.4 * wavy(x) - 0.2, comm))
    derivatives, evaluate = pull_back(f := p.function(("P", 2)), p, mesh)
    p.check(derivatives, evaluate)
    f.x.array[:] = derivatives[0]
    f.x.scatter_forward()
    np.testing.assert_array_equal(f.x.array, derivatives[0])  # the ghosts have their owners' sums


def test_a_piola_mapped_function_on_distorted_cells_is_refused(mesh):
    p = Parameters(bent("quadrilateral", 3, 1, lambda x: 1.4 * wavy(x) - 0.2))
    f = p.function(("RTCF", 1))
    with pytest.raises(ValueError, match="Use a Lagrange element"):
        pull_back(from_ufl(f[0]), p, mesh)


@pytest.mark.ranks
def test_what_has_no_derivative_is_refused_by_name(mesh):
    p = Parameters(mesh.background)
    c, f, t = p.constant(0.5), p.function(), fem.Constant(p.mesh, 0.0)
    f.name = "density"
    for source, parameters, error, message in [
        (c, [c, f], ValueError, r"does not use parameters\[1\], the Function 'density'"),
        (from_ufl(c * t, time=t), [t], ValueError, "nor the time of from_ufl"),
        (lambda x, t: c.value, [c], ValueError, "nor does a Python callable"),
        (c, [0.5], TypeError, r"parameters\[0\] must be a Constant or a Function"),
        (from_ufl(ufl.conditional(t < c, 1, 0), time=t), [c], ValueError, "in source.*smooth step"),
        (from_ufl(ufl.sqrt(c - 0.5)), [c], ValueError, "value 0.5, is not finite"),
    ]:
        with pytest.raises(error, match=message):
            pull_back(source, parameters, mesh)


@pytest.mark.ranks
def test_a_parameter_that_a_callable_reads_too_is_refused(mesh):
    p = Parameters(mesh.background)
    other, c = p.constant(2.0), p.constant(0.0)
    pulse = of_time([0, 1], [1, 2], profile=lambda x: float(c.value) * x[1])

    def search(**inputs):
        problem = unwrap(stvem.HeatProblem(capacity=other, initial=c, **inputs))
        total = Sensitivities([problem], p, WORLD)
        refuse_hidden(total, problem, unwrap(mesh), np.linspace(0, 1, 5), [1.0, 2.0])

    search(source=lambda x, t: x[0] * t, conductivity=of_temperature(np.exp))
    for name, inputs in {
        "source": {"source": lambda x, t: 1 + c.value * (t > 0.8) * (x[0] > 0.7)},
        "conductivity": {"conductivity": of_temperature(lambda u: 1 + c.value * u)},
        "RobinBC ambient": {"bcs": [stvem.RobinBC(1.0, pulse, at(1))]},
        "PointSource power": {"point_sources": [stvem.PointSource(lambda t: c.value * t, (0, 0))]},
    }.items():
        with pytest.raises(ValueError, match=rf"{name} is a Python callable .* parameters\[1\]"):
            search(**inputs)
        assert (other.value, c.value) == (2, 0)
