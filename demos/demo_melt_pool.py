# %% [markdown]
# # A melt pool under a moving source
#
# This demo shows how to
#
# - give a material latent heat, and properties that change as it melts,
# - let the heat that is absorbed depend on the temperature, and
# - check the balance of heat across the phase change.
#
# Run it with `python demo_melt_pool.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The temperature and the pool at two times](../docs/images/demos/melt_pool.png)
#
# ## Equation and problem definition
#
# A line of light moves at 10 mm/s over a steel plate that is 4 mm thick. We solve on a
# cross-section along the path. The steel absorbs 35% of the light while it is cold, and 45% once it
# has melted. Its upper face radiates. With the enthalpy $H$, which takes up the latent heat between
# 1400 and 1450 °C,
#
# $$
# \partial_t H(u) - \operatorname{div}(\kappa(u) \nabla u) = 0 .
# $$
#
# The melt has a larger conductivity, to model the heat that its flow carries. The numbers are
# typical, and are not those of any one alloy.
#
# ## Implementation

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_stvem as stvem

comm = MPI.COMM_WORLD
length, thickness = 0.02, 0.004
power, speed, radius = 4.2e5, 0.01, 1.2e-3  # the power is per metre of the line
solidus, liquidus = 1400.0, 1450.0
END = 1.2
CELLS = 40, 10


def absorbed(u, x, t):
    light = (
        power / (np.sqrt(np.pi) * radius) * np.exp(-(((x[0] - 0.004 - speed * t) / radius) ** 2))
    )
    return np.interp(u, [20, liquidus], [0.35, 0.45]) * light


def top(x):
    return np.isclose(x[1], 0)


problem = stvem.HeatProblem(
    conductivity=stvem.of_temperature([20, solidus, liquidus], [15, 32, 90]),
    capacity=stvem.of_temperature(lambda u: 7900 * (470 + 0.14 * u)),
    latent_heat=stvem.PhaseChange(7900 * 2.7e5, solidus, liquidus),
    initial=20.0,
    bcs=[
        stvem.NeumannBC(stvem.of_temperature(absorbed), top),
        stvem.RadiationBC(0.4, 20.0, top, absolute_zero=-273.15),
    ],
)

# %% [markdown]
# The cells get thinner towards the upper face. In each step the light moves by a third of its
# radius.

# %%
corners = [(0, -thickness), (length, 0)]
plate = dolfinx.mesh.create_rectangle(comm, corners, CELLS, dolfinx.mesh.CellType.quadrilateral)
depths = -plate.geometry.x[:, 1] / thickness
plate.geometry.x[:, 1] = -thickness * depths * (1 + depths) / 2
V = stvem.SlabSpace(stvem.mesh.from_dolfinx(plate), 1, scheme="tensor", time_degree=1)
u = stvem.solve(problem, V, np.linspace(0, END, round(3 * speed * END / radius) + 1))

stored = u.heat(END) - u.heat(0)
entered = u.heat_flow().sum()

# %% [markdown]
# The pool is where the temperature is above the liquidus. The mushy zone lies between the liquidus
# and the solidus. The release of latent heat stretches this zone into a tail behind the pool.

# %%
x, y = np.meshgrid(np.linspace(0, length, 501), np.linspace(-thickness, 0, 201))
grid = np.column_stack([x.ravel(), y.ravel()]) if comm.rank == 0 else np.zeros((0, 2))
times = [END / 3, END]
fields = u.eval(grid, t=times)

if comm.rank == 0:
    pool = grid[fields[-1] > liquidus]
    pool_length, pool_depth = 1e3 * np.ptp(pool, axis=0)
    steps = sum(slab.newton_steps for slab in u.slabs)
    print(f"{len(u.slabs)} slabs and {steps} Newton steps")
    print(f"The pool is {pool_length:.1f} mm long and {pool_depth:.2f} mm deep.")
    print(f"Each metre has stored {stored:.3f} J, and {entered:.3f} J have entered.")

    figure, axes = plt.subplots(2, figsize=(10, 4.6), sharex=True, layout="constrained")
    levels = np.arange(0, fields.max() + 50, 50)
    for ax, t, field in zip(axes, times, fields, strict=True):
        values = 1e3 * x, 1e3 * y, field.reshape(x.shape)
        colours = ax.contourf(*values, levels, cmap="plasma")
        ax.contour(*values, [solidus, liquidus], colors=["white", "cyan"], linewidths=1)
        ax.set(title=f"t = {t:.1f} s", ylabel="y in mm", aspect="equal")
    axes[-1].set_xlabel("x in mm (white: solidus, blue: liquidus)")
    figure.colorbar(colours, ax=axes, label="temperature in °C", ticks=levels[::10])
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/melt_pool.png", dpi=110)
