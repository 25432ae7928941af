"""The moving hot spot: a Gaussian that circles once in the unit square, with zero boundary data."""

import numpy as np

CONDUCTIVITY, SHARPNESS, RADIUS = 0.01, 1 / (2 * 0.05**2), 0.2


def offsets(x, t, lib):
    a, b = RADIUS * lib.cos(2 * np.pi * t), RADIUS * lib.sin(2 * np.pi * t)
    return a, b, x[0] - (0.5 + a), x[1] - (0.5 + b)


def exact(x, t, lib=np):
    """``lib`` provides exp, sin and cos: NumPy, UFL or NGSolve."""
    _, _, dx, dy = offsets(x, t, lib)
    return lib.exp(-SHARPNESS * (dx * dx + dy * dy))


def source(x, t, lib=np):
    a, b, dx, dy = offsets(x, t, lib)
    exponent = -SHARPNESS * (dx * dx + dy * dy)
    drift, decay = 4 * np.pi * SHARPNESS, 4 * CONDUCTIVITY * SHARPNESS
    return lib.exp(exponent) * ((drift * a) * dy - (drift * b) * dx + decay * (1 + exponent))
