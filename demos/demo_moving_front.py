# %% [markdown]
# # Adaptivity at a moving front
#
# A steep front travels through a rod. Each slab gets a mesh of its own, which is fine where the
# front is, and the cells there take several substeps.
#
# ![The mesh and the errors](../docs/images/moving_front.png)

# %%
import numpy as np
from _comparison import adaptive_curve, compare
from _problems import interval, manufactured

steepness, speed = 100.0, 0.6


def exact(x, t):
    return np.tanh(steepness * (x[0] - 0.4 - speed * t))


def gradient(x, t):
    return steepness * (1 - exact(x, t) ** 2)


def source(x, t):
    return (2 * steepness * exact(x, t) - speed) * gradient(x, t)


case = manufactured(exact, gradient, source)
runs = [case.uniform(interval(n), 2, n // 4, end=0.25) for n in (32, 64, 128, 256)]
uniform = [(unknowns, errors.energy) for unknowns, errors in runs]
times = np.linspace(0, 0.25, 5)
u, adaptive = adaptive_curve(case, interval(16), times, 2, budgets=[2_000, 6_000, 22_000])
compare("moving_front", u, {"uniform": uniform, "adaptive": adaptive})
