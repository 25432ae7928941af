# %% [markdown]
# # Patch test
#
# A polynomial of degree $p$ in $x$ and $t$ is reproduced up to round-off, which grows with the
# condition number as the mesh is refined.

# %%
import numpy as np
from _problems import interval, manufactured
from _study import PAPER_ERRORS, QUICK, Study
from numpy.polynomial.polynomial import polyder, polyval2d


def polynomial_case(p):
    u = np.zeros((p + 1, p + 1))  # the coefficient of x^i t^j
    u[p // 2, p - p // 2] = u[p - p // 2, p // 2] = 1

    def derivative(order, axis):
        return lambda x, t: polyval2d(x[0], np.full_like(x[0], t), polyder(u, order, axis=axis))

    rate, curvature = derivative(1, 1), derivative(2, 0)
    return manufactured(
        derivative(0, 0), derivative(1, 0), lambda x, t: rate(x, t) - curvature(x, t)
    )


study, cells = Study("patch"), np.array([10, 20] if QUICK else [20, 40, 80, 160])
for p in range(1, 6):
    runs = [polynomial_case(p).uniform(interval(n), p, n) for n in cells]
    series = study.add(f"p = {p}", 1 / cells, runs)
    largest = max(series[name].max() for name in PAPER_ERRORS)
    study.check(f"p = {p}: largest error {largest:.1e}, expected below 1e-10", largest < 1e-10)
study.finish()
