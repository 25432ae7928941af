"""Errors from an independent implementation, with unit coefficients and Dirichlet data."""

import csv
from pathlib import Path

import numpy as np
import pytest
from meshes import WORLD, grid

import dolfinx_stvem as stvem

ROWS = list(csv.DictReader(Path(__file__).with_name("reference_values.csv").read_text().split()))
PI = np.pi


def exact_solution(dim):
    if dim == 1:
        return (
            lambda x, t: np.sin(t) * np.sin(3 * PI * x[0]),
            lambda x, t: 3 * PI * np.sin(t) * np.cos(3 * PI * x[:1]),
            lambda x, t: (np.cos(t) + 9 * PI**2 * np.sin(t)) * np.sin(3 * PI * x[0]),
        )

    def u(x, t):
        return np.exp(-t) * np.sin(PI * x[:dim]).prod(axis=0)

    return (
        u,
        lambda x, t: [PI * u(x + shift[:, None] / 2, t) for shift in np.eye(3)[:dim]],
        lambda x, t: (dim * PI**2 - 1) * u(x, t),
    )


@pytest.mark.parametrize("row", ROWS, ids=lambda r: f"{r['mesh']}-{r['scheme']}-{r['degree']}")
def test_reference_values(row, request):
    if row["mesh"] == "hexagons":
        path = request.getfixturevalue("corpus") / "typ2_hexagonal" / "hexa1_1.typ2"
        mesh = stvem.io.read_mesh(WORLD, path)
    else:
        mesh = grid(*{"interval": (1, 20), "squares": (2, 8), "cubes": (3, 4)}[row["mesh"]])
    u, gradient, f = exact_solution(mesh.dim)
    problem = stvem.HeatProblem(source=f, initial=lambda x: u(x, 0), bcs=[stvem.DirichletBC(u)])
    V = stvem.SlabSpace(mesh, int(row["degree"]), scheme=row["scheme"])
    times = np.linspace(0, 1, int(row["slabs"]) + 1)
    expected = [float(row[name]) for name in stvem.Errors._fields]
    for degree, tolerance in ((2 * V.degree + 7, 1e-4), (None, 0.02)):
        slabs = stvem.march(problem, V, times, quadrature_degree=degree)
        errors = stvem.errors(slabs, u, gradient, quadrature_degree=degree)
        np.testing.assert_allclose(errors, expected, rtol=tolerance)
