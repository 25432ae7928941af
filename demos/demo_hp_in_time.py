# %% [markdown]
# # Exponential convergence for a singular solution
#
# The time derivative of $t^{0.55} \sin(\pi x)$ is unbounded at the start, which holds uniform
# refinement to the order 1.05. On geometric knots, with a degree that rises from slab to slab, the
# error falls exponentially in a root of the number of unknowns.
#
# ![The mesh and the errors](../docs/images/hp_in_time.png)

# %%
from _comparison import compare
from _problems import interval, singular

import dolfinx_stvem as stvem

case, mesh = singular(0.55), interval(4)
geometric = []
for slabs in range(2, 11):
    spaces = [stvem.SlabSpace(mesh, degree) for degree in range(1, slabs + 1)]
    u = stvem.solve(case.problem, spaces, stvem.graded_times(0, 1, slabs, ratio=0.2))
    geometric.append((u.num_dofs, case.errors(u).energy))

runs = [case.uniform(interval(n), 2, n) for n in (4, 8, 16, 32, 64)]
uniform = [(unknowns, errors.energy) for unknowns, errors in runs]
curves = {"uniform, degree 2": uniform, "geometric, rising degree": geometric}
compare("hp_in_time", u, curves, logarithmic_time=True)
