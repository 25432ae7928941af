# %% [markdown]
# # Adaptivity for incompatible data
#
# A rod starts at 1, and its ends are held at 0. Uniform refinement converges with the order 1/4.
# `solve_adaptive` finds the two corners of the space-time square by itself.
#
# ![The mesh and the errors](../docs/images/incompatible.png)

# %%
from _comparison import adaptive_curve, compare
from _problems import incompatible, interval

case = incompatible()
runs = [case.uniform(interval(n), 2, n) for n in (8, 16, 32, 64, 128)]
uniform = [(unknowns, errors.energy) for unknowns, errors in runs]
u, adaptive = adaptive_curve(case, interval(4), [0, 0.5, 1], 2, budgets=[200, 600, 2000])
compare("incompatible", u, {"uniform": uniform, "adaptive": adaptive}, logarithmic_time=True)
