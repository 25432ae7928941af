# %% [markdown]
# # Raising the degree
#
# On the fixed mesh $h = \tau = 0.1$, all errors for $\sin(t) \sin(3 \pi x)$ fall exponentially in
# the square root of the number of unknowns.

# %%
import numpy as np
from _problems import interval, oscillating
from _study import PAPER_ERRORS, QUICK, Study

study, degrees = Study("degree"), range(1, 7 if QUICK else 10)
series = study.add(
    "h = 0.1", degrees, [oscillating().uniform(interval(10), p, 10) for p in degrees]
)
for name in PAPER_ERRORS:
    # Exponential decay keeps its slope on these axes, while algebraic decay flattens.
    x, y, half = np.sqrt(series["unknowns"]), np.log(series[name]), len(degrees) // 2
    early, late = (
        -np.polyfit(x[: half + 1], y[: half + 1], 1)[0],
        -np.polyfit(x[half:], y[half:], 1)[0],
    )
    text = f"{name:10} exp(-b √N) with b = {early:.2f}, then {late:.2f}; expected not to fall"
    study.check(text, late > 0.9 * early > 0)
study.finish("root of unknowns", "square root of the unknowns")
