# %% [markdown]
# # A smooth solution
#
# For the solution $\sin(t) \sin(3 \pi x)$, the errors `energy`, `newton`, `jump` and `l2_upwind`
# have the orders $p$, $p + 1$, $p + 1/2$ and $p + 1$.
#
# ![The errors](../../docs/images/paper/smooth.png)

# %%
import numpy as np
from _problems import interval, oscillating
from _study import PAPER_ERRORS, QUICK, Study

study, cells = Study("smooth"), np.array([80, 160] if QUICK else [10, 20, 40, 80, 160])
for p in (1, 2) if QUICK else (1, 2, 3, 4):
    study.add(f"p = {p}", 1 / cells, [oscillating().uniform(interval(n), p, n) for n in cells])
    for name, gain in zip(PAPER_ERRORS, (0, 1, 0.5, 1), strict=True):
        study.order(f"p = {p}", name, p + gain)
study.finish()
