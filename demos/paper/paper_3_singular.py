# %% [markdown]
# # Singular solutions
#
# The solution $t^\alpha \sin(\pi x)$ has a low regularity in time, which limits the orders. The
# source is unbounded at $t = 0$. The solver integrates it with a graded rule on the first slab,
# which needs no special setting. For $\alpha = 0.75$ and $p = 1$, the smooth part of the L2 error
# is still noticeable on the finest mesh.

# %%
import numpy as np
from _problems import interval, singular
from _study import PAPER_ERRORS, QUICK, Study

study, cells = Study("singular"), np.array([80, 160] if QUICK else [20, 40, 80, 160])
for alpha in (0.55, 0.75):
    for p in (2,) if QUICK else (1, 2, 3):
        label = f"α = {alpha}, p = {p}"
        study.add(label, 1 / cells, [singular(alpha).uniform(interval(n), p, n) for n in cells])
        expected = min(p, alpha + 0.5), alpha - 0.5, alpha, alpha + 0.5
        for name, order in zip(PAPER_ERRORS, expected, strict=True):
            study.order(label, name, order, early=(alpha, p, name) == (0.75, 1, "l2_upwind"))
study.finish()
