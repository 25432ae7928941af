"""The error, the oscillation and the cost at a sharp front, against Neumann's solution.

A wall at the temperature 1 melts a solid. The latent heat is given once as a `PhaseChange`, which
is spread around each node, and once as a peak of the capacity, which is sampled at the nodes.
"""

import warnings
from time import process_time

import dolfinx
import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support.measure import WORLD, say

import dolfinx_stvem as stvem

WIDTH = 1e-4

#: The dimension, cells, degree, degree in time, slabs, latent heat, and the solid's temperature.
CASES = [
    (1, 40, 0, 1, 40, 1, -0.5),
    (1, 40, 1, 1, 40, 1, -0.5),
    (1, 20, 2, 3, 40, 1, -0.5),
    (2, 400, 1, 1, 20, 1, -0.5),
    (1, 40, 1, 1, 40, 10, 0),
    (2, 400, 1, 1, 20, 10, 0),
]


def neumann(heat, solid):
    """The temperature, and the time at which the front reaches x = 0.3."""

    def balance(z):
        return np.exp(-z * z) * (1 / erf(z) + solid / erfc(z)) - heat * z * np.sqrt(np.pi)

    front = brentq(balance, 1e-3, 3)

    def exact(x, t):
        z = x[0] / (2 * np.sqrt(max(t, 1e-12)))
        return np.where(z < front, 1 - erf(z) / erf(front), solid * (1 - erfc(z) / erfc(front)))

    return exact, (0.15 / front) ** 2


def measure(V, slabs, latent, solid, exact, end):
    """Solve, and describe the second half of the slabs."""
    bcs = [
        stvem.DirichletBC(1.0, lambda x: x[0] < 1e-9),
        stvem.DirichletBC(exact, lambda x: x[0] > 1 - 1e-9),
    ]
    times = end * np.linspace(0, 1, slabs + 1) ** 2
    start = process_time()
    u = stvem.solve(stvem.HeatProblem(initial=solid, bcs=bcs, **latent), V, times, progress=False)
    seconds = process_time() - start
    x = np.random.default_rng(0).uniform(size=(1000, V.mesh.dim)) * [0.5, 1][: V.mesh.dim]
    late = times[slabs // 2 :]
    values = u.eval(x, late)
    errors = values - [exact(x.T, t) for t in late]
    fall = (np.maximum.accumulate(values) - values).max()  # the true temperature only rises
    steps = np.mean([slab.newton_steps for slab in u.slabs])
    return (
        f"error {np.sqrt(np.mean(errors**2)):.1e}, at most {np.abs(errors).max():.1e}; swing "
        f"{np.sqrt(np.mean(np.diff(errors, 2, axis=0) ** 2)):.1e}; largest fall {fall:.1e}; "
        f"{steps:4.1f} Newton steps; {seconds:.2f} s"
    )


warnings.filterwarnings("ignore", "The temperature reaches")  # in the first slab
for dim, cells, degree, time_degree, slabs, heat, solid in CASES:
    if dim == 1:
        mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_unit_interval(WORLD, cells))
    else:
        mesh = stvem.mesh.create_voronoi(WORLD, cells)
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=time_degree)
    say(f"{cells} cells in {dim}D, degrees {degree} and {time_degree}, latent heat {heat}")
    edges, peak = [-1e-12, 0, WIDTH, WIDTH + 1e-12], 1 + heat / WIDTH
    forms = {
        "PhaseChange": {"latent_heat": stvem.PhaseChange(heat, 0, WIDTH)},
        "peak": {"capacity": stvem.of_temperature(edges, [1, peak, peak, 1])},
    }
    for name, latent in forms.items():
        say(f"  {name:12}", measure(V, slabs, latent, solid, *neumann(heat, solid)))
