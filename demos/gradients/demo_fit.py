# %% [markdown]
# # A film and a conductivity from thermocouples
#
# This demo shows how to
#
# - make DOLFINx constants the parameters of a problem,
# - get the gradient of a sum of squared misfits from one march back in time, and
# - pass both to an optimiser of SciPy.
#
# Run it with `python demo_fit.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The readings, the fit, and the path of the optimiser](../../docs/images/gradients/fit.png)
#
# ## Equation and problem definition
#
# A steel bar with a radius of 12.5 mm and a length of 100 mm starts at 850 °C. A jet of water at
# 20 °C cools one of its ends, as in Jominy's test, and the other faces radiate. Thermocouples lie
# on the axis, 3, 10 and 25 mm from that end. From their readings $m_{ij}$ at the times $t_i$, we
# want the film coefficient $h$ of the jet and the conductivity $\kappa$ that minimise
#
# $$
# J(h, \kappa) = \frac{1}{2 N} \sum_{i, j} \bigl(u(x_j, t_i) - m_{ij}\bigr)^2 ,
# $$
#
# where $N$ is the number of readings.
#
# ## Implementation
#
# The two unknown numbers are constants of DOLFINx. The cells are thinnest at the cooled end.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import dolfinx_stvem as stvem

RADIUS, LENGTH = 0.0125, 0.1
TRUTH, GUESS = np.array([9000.0, 28.0]), np.array([2000.0, 60.0])
NOISE = 3.0
comm = MPI.COMM_WORLD

section = dolfinx.mesh.create_rectangle(
    comm, [[0, 0], [RADIUS, 1]], [2, 10], dolfinx.mesh.CellType.quadrilateral
)
section.geometry.x[:, 1] = LENGTH * section.geometry.x[:, 1] ** 2
mesh = stvem.mesh.from_dolfinx(section)

film, conductivity = (dolfinx.fem.Constant(section, value) for value in GUESS)
problem = stvem.HeatProblem(
    conductivity=conductivity,
    capacity=5e6,
    initial=850.0,
    bcs=[
        stvem.RobinBC(film, 20.0, lambda x: np.isclose(x[1], 0)),
        stvem.RadiationBC(0.8, 20.0, absolute_zero=-273.15),
    ],
    symmetry="axial",
)
depths = [0.003, 0.010, 0.025]
thermocouples = [stvem.Probe((0.0, depth)) for depth in depths]
times = np.linspace(2, 120, 60)

# %% [markdown]
# The steps are given, so that $J$ is a smooth function of the parameters. The readings are made
# up: they come from a solve with higher degrees, and have noise.


# %%
def solve(values, degree=1):
    film.value, conductivity.value = values
    V = stvem.SlabSpace(mesh, degree, scheme="tensor", time_degree=degree + 1)
    return stvem.solve(problem, V, 120 * np.linspace(0, 1, 11) ** 3, progress=False)


readings = solve(TRUTH, degree=2).value(thermocouples, times)
readings += np.random.default_rng(1).normal(0, NOISE, readings.shape)

# %% [markdown]
# The derivative of $J$ is that of the temperatures, weighted by the misfits. The optimiser works on
# the logarithms of the parameters, which keeps them positive and gives them one scale. All ranks
# get the same numbers, so each can run its own copy of the optimiser.

# %%
trials = []


def cost_and_gradient(logarithms):
    values = np.exp(logarithms)
    u = solve(values)
    misfits = u.value(thermocouples, times) - readings
    weights = misfits / misfits.size
    slopes = stvem.gradient(u, thermocouples, [film, conductivity], t=times, weights=weights)
    trials.append([*values, np.sqrt(np.mean(misfits**2))])
    return np.mean(misfits**2) / 2, values * slopes


best = minimize(cost_and_gradient, np.log(GUESS), method="L-BFGS-B", jac=True, tol=1e-5)
fitted, misfit = np.exp(best.x), np.sqrt(2 * best.fun)
before, after = (solve(values).value(thermocouples, times) for values in (GUESS, fitted))

# %% [markdown]
# What is left of the misfits is the noise.

# %%
if comm.rank == 0:
    print(f"after {len(trials)} solves, the misfit is {misfit:.2f} K, with {NOISE} K of noise")
    print(f"the film is {fitted[0]:.0f} W/(m² K), and in truth {TRUTH[0]:.0f}")
    print(f"the conductivity is {fitted[1]:.2f} W/(m K), and in truth {TRUTH[1]:.2f}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for i, depth in enumerate(depths):
        left.plot(times, readings[:, i], f"C{i}.", label=f"read at {1e3 * depth:g} mm")
    left.plot(times, before, "--", color="0.6", label=["first guess", None, None])
    left.plot(times, after, "k", linewidth=0.8, label=["fit", None, None])
    left.set(xlabel="time in s", ylabel="temperature in °C", ylim=(0, 900))
    left.legend(ncols=2, fontsize="small")
    films, conductivities, sizes = np.transpose(trials)
    right.plot(films, conductivities, color="0.7", linewidth=0.8, zorder=0)
    dots = right.scatter(films, conductivities, c=sizes, norm="log", label="solves")
    right.plot(*TRUTH, "r+", markersize=14, label="truth")
    right.annotate("first guess", GUESS, (8, 0), textcoords="offset points", va="center")
    right.set(xlabel="film in W/(m² K)", ylabel="conductivity in W/(m K)")
    right.legend(fontsize="small")
    figure.colorbar(dots, label="root mean square of the misfits in K")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/fit.png", dpi=120)
