# %% [markdown]
# # A chip under a pulse train, with a thermostat
#
# This demo shows how to
#
# - give a power as a periodic table in time,
# - ask for the hottest point and for a power, and
# - switch the power when a sensor reaches a temperature.
#
# Run it with `python demo_thermostat.py`, also under `mpiexec`. It writes a picture to `results/`.
#
# ![The hottest point of the chip, and the sensor](../docs/images/demos/thermostat.png)
#
# ## Equation and problem definition
#
# A silicon chip of 0.5 mm lies on a copper plate of 1.5 mm. Both are discs with a radius of 6 mm,
# and start at 25 °C. We solve $c \, \partial_t u = \operatorname{div}(\kappa \nabla u)$ with
#
# - pulses of 200 W that last for 20 ms and come five times a second. They enter through the middle
#   of the chip's top, which has a radius of 3 mm;
# - a coolant at 25 °C below the plate, with a film coefficient of 2000 W/(m² K); and
# - a thermostat that stops the pulses when a sensor in the plate reaches 80 °C, and lets them go on
#   when the sensor has cooled to 70 °C.
#
# ## Implementation
#
# The mesh is the cross-section of the discs, in squares of 0.5 mm.

# %%
from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_stvem as stvem

MM = 1e-3
END = 6.0
TOLERANCE = 0.1

section = dolfinx.mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (6 * MM, 2 * MM)], (12, 4), dolfinx.mesh.CellType.quadrilateral
)
mesh = stvem.mesh.from_dolfinx(section)
mesh = mesh.with_cell_tags(lambda x: np.where(x[1] > 1.5 * MM, "chip", "plate"))


def junction(x):
    return np.isclose(x[1], 2 * MM) & (x[0] < 3.01 * MM)


def bottom(x):
    return np.isclose(x[1], 0)


# %% [markdown]
# The table holds one period of the pulses. It multiplies the `Constant` `running`, which the
# thermostat sets to 0 or 1. With `total=True`, the values are watts, and not watts per area.

# %%
running = dolfinx.fem.Constant(section, 1.0)
pulses = stvem.of_time([0, 0.02], [200.0, 0.0], kind="step", period=0.2, profile=running)
problem = stvem.HeatProblem(
    symmetry="axial",
    conductivity={"chip": 130.0, "plate": 390.0},
    capacity={"chip": 1.6e6, "plate": 3.45e6},
    initial=25.0,
    bcs=[stvem.NeumannBC(pulses, junction, total=True), stvem.RobinBC(2000.0, 25.0, bottom)],
)
V = stvem.SlabSpace(mesh, degree=2, scheme="tensor", time_degree=2)

# %% [markdown]
# With a tolerance, the slabs end at the edges of the pulses. They also end where the sensor crosses
# one of the two levels, even in the middle of a pulse.

# %%
sensor = stvem.Probe((4 * MM, 0.75 * MM))
too_hot = stvem.Crossing(sensor, 80.0, direction=+1)
cool_again = stvem.Crossing(sensor, 70.0, direction=-1)

slabs, switches = [], []
for slab in stvem.march(problem, V, [0, END], tolerance=TOLERANCE, events=[too_hot, cool_again]):
    slabs.append(slab)
    if (too_hot if running.value else cool_again) in slab.events:
        running.value = 1 - running.value
        switches.append(slab.t1)
u = stvem.Solution(slabs)

# %% [markdown]
# `value` gives any quantities at any times, and `plot.history` draws them.

# %%
hottest, cooling = stvem.Maximum(cells="chip"), stvem.Power(bottom)
readings = u.value(sensor, switches)
peak = u.value(hottest, u.times).max()
strongest = -u.value(cooling, u.times).min()
supplied, removed = u.heat_flow(junction).sum(), -u.heat_flow(bottom).sum()
stored = u.heat(END) - u.heat(0)
stvem.plot.history(u, [hottest, sensor], label="temperature in °C", path="results/thermostat.png")
if mesh.comm.rank == 0:
    for t, reading in zip(switches, readings, strict=True):
        print(f"t = {t:.4f} s: the thermostat switches at {reading:.3f} °C")
    print(f"the chip reaches {peak:.1f} °C, and the coolant takes up to {strongest:.1f} W")
    print(f"supplied {supplied:.3f} J = removed {removed:.3f} J + stored {stored:.3f} J")
