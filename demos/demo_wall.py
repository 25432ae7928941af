# %% [markdown]
# # A wall through a year of weather
#
# This demo shows how to
#
# - take the boundary data from the columns of a CSV file,
# - let the sun and the wind act on the same face, and
# - read temperatures and powers at thousands of times.
#
# Run it with `python demo_wall.py`, also under `mpiexec`. It writes the weather and a picture to
# `results/`.
#
# ![The faces of the wall through the year and in a week](../docs/images/demos/wall.png)
#
# ## Equation and problem definition
#
# A wall has 10 cm of brick outside, 10 cm of mineral wool, and 15 cm of concrete inside. We solve
# $c \, \partial_t u = \partial_x (\kappa \, \partial_x u)$ across the wall. The outer face gains
#
# $$
# 0.6 \, I(t) + \bigl(4 + 4 v(t)\bigr) \bigl(u_\text{air}(t) - u\bigr)
# $$
#
# in W/m², where $I$ is the sunshine on the wall and $v$ the speed of the wind in m/s. The room is
# at 20 °C, with a film coefficient of 8 W/(m² K).
#
# ## Implementation
#
# The weather is made up: a yearly and a daily cycle, and random changes that last for some days.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

import dolfinx_stvem as stvem

HOUR, DAY = 3600.0, 86400.0
DAYS = 365
comm = MPI.COMM_WORLD


def make_up_weather(path):
    hour = np.arange(365 * 24 + 1)
    summer, noon = -np.cos(2 * np.pi * hour / (365 * 24)), -np.cos(2 * np.pi * hour / 24)
    noise = gaussian_filter1d(np.random.default_rng(1).normal(size=(3, len(hour))), 18)
    warm, clear, stormy = noise / noise.std()
    air = 10 + 9 * summer + 4 * np.roll(noon, 3) + 3 * warm
    sun = 500 * np.maximum(noon + 0.3 * summer, 0) / (1 + np.exp(-2 * clear))
    wind = 3 * np.exp(0.5 * stormy)
    path.parent.mkdir(exist_ok=True)
    rows = np.column_stack([hour, air, sun, wind])
    np.savetxt(path, rows, "%.6g", ",", header="hour,air,sun,wind", comments="")


path = Path("results/weather.csv")
if comm.rank == 0:
    make_up_weather(path)
comm.barrier()

# %% [markdown]
# Each column becomes a table in time. The columns of `pandas.read_csv` would serve as well. The
# inflow from the sun and the film of the wind share the outer face, and add up.

# %%
weather = np.genfromtxt(path, delimiter=",", names=True)
seconds = HOUR * weather["hour"]
air = stvem.of_time(seconds, weather["air"])
absorbed = stvem.of_time(seconds, 0.6 * weather["sun"])
film = stvem.of_time(seconds, 4 + 4 * weather["wind"])


def outside(x):
    return np.isclose(x[0], 0)


def inside(x):
    return np.isclose(x[0], 0.35)


layers = np.array(["brick", "wool", "concrete"])
mesh = stvem.mesh.from_dolfinx(dolfinx.mesh.create_interval(comm, 7, [0, 0.35]))
mesh = mesh.with_cell_tags(lambda x: layers[np.digitize(x[0], [0.1, 0.2])])
problem = stvem.HeatProblem(
    conductivity={"brick": 0.8, "wool": 0.04, "concrete": 1.7},
    capacity={"brick": 1.5e6, "wool": 4e4, "concrete": 2.1e6},
    initial={"brick": 0.0, "wool": 10.0, "concrete": 19.0},
    bcs=[
        stvem.NeumannBC(absorbed, outside),
        stvem.RobinBC(film, air, outside),
        stvem.RobinBC(8.0, 20.0, inside),
    ],
)

# %% [markdown]
# The slabs need not follow the rows of the file, since the tables are integrated exactly. Here a
# slab has six hours, and the temperature is cubic in time.

# %%
V = stvem.SlabSpace(mesh, degree=2, scheme="tensor", time_degree=3)
u = stvem.solve(problem, V, np.linspace(0, DAYS * DAY, 4 * DAYS + 1))

hours = np.arange(24 * DAYS + 1)
quantities = [stvem.Mean(facets=outside), stvem.Mean(facets=inside), stvem.Power(inside)]
outer, inner, loss = u.value(quantities, HOUR * hours).T
lost = u.heat_flow(inside).sum()
stored = u.heat(DAYS * DAY) - u.heat(0)
entered = u.heat_flow().sum()

# %% [markdown]
# The values are the same on all ranks, so one rank can draw them.

# %%
if comm.rank == 0:
    print(f"the outer face lies between {outer.min():.1f} °C and {outer.max():.1f} °C")
    print(f"the room loses {lost / 3.6e6:.2f} kWh/m², and at most {loss.max():.1f} W/m²")
    print(f"{entered / 1e3:.3f} kJ/m² have entered, and the wall stores {stored / 1e3:.3f} kJ/m²")
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 5), sharex="col", sharey="row", width_ratios=(2, 1), layout="constrained"
    )
    week = slice(len(hours) // 4, len(hours) // 4 + 7 * 24)
    for (above, below), shown, width in zip(axes.T, (slice(None), week), (0.5, 1.5), strict=True):
        days = hours[shown] / 24
        above.plot(days, outer[shown], linewidth=width, label="outer face")
        above.plot(days, weather["air"][hours][shown], linewidth=width, label="air")
        above.plot(days, inner[shown], label="inner face")
        below.plot(days, loss[shown], "C3")
        below.set_xlabel("day")
    axes[0, 0].set_ylabel("temperature in °C")
    axes[1, 0].set_ylabel("loss of the room in W/m²")
    axes[0, 1].legend(ncols=3, fontsize="small", loc="upper center")
    figure.savefig("results/wall.png", dpi=120)
