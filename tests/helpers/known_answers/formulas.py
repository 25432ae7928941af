"""Classical solutions, from Laplace transforms and from Fourier series."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfc, ive


def inverse(transform, times, points=24):
    """Invert a Laplace transform on Talbot's contour, to about ten digits. It is 0 up to t = 0."""
    times = np.asarray(times, dtype=float)
    angles = np.pi * np.arange(1, points) / points
    cot = 1 / np.tan(angles)
    path = np.append(1, angles * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles * cot - 1) * cot))
    radii = 0.4 * points / np.where(times > 0, times, 1)[..., None]
    terms = np.exp(0.4 * points * path) * transform(radii * path) * weights * radii / points
    return terms.sum(axis=-1).real * (times > 0)


def driven(transfer, times, starts, steps=0.0, ramps=0.0):
    """The response to some steps, and to some changes of slope, given the transfer function."""
    since = np.subtract.outer(np.asarray(times, dtype=float), starts)
    stepped = steps * inverse(lambda s: transfer(s) / s, since)
    return (stepped + ramps * inverse(lambda s: transfer(s) / s**2, since)).sum(axis=-1)


def layered(layers, film, s=0.0, waves=0.0):
    """Solve a stack of layers whose back has a film to the temperature 0, in the Laplace domain.

    Args:
        layers: The thickness, conductivity and capacity of each layer from the front, or the
            conductance of a contact.
        film: The film coefficient at the back, which may be infinite.
        s: Laplace's variable.
        waves: The wave number of the temperature along the layers.

    Returns:
        The temperature at the front of each layer and at the back, for a unit inflow at the front.
    """
    resistance = 1 / film if film else 1e30
    ratios = []
    for layer in layers[::-1]:
        if np.ndim(layer) == 0:
            ratios.append(resistance / (resistance + 1 / layer))
            resistance = resistance + 1 / layer
            continue
        thickness, conductivity, capacity = layer
        q = np.sqrt(s * capacity / conductivity + waves**2 + (1e-9 / thickness) ** 2)
        own, tanh, decay = 1 / (conductivity * q), np.tanh(q * thickness), np.exp(-q * thickness)
        ratios.append(2 * decay / (1 + decay**2) * resistance / (resistance + own * tanh))
        resistance = own * (resistance + own * tanh) / (own + resistance * tanh)
    temperatures = [resistance]
    for ratio in ratios[::-1]:
        temperatures.append(temperatures[-1] * ratio)
    return temperatures


def quenched(shape, biot, fourier, place=None):
    """The share of its first excess that a plate (0), a cylinder (1) or a sphere (2) has left.

    ``place`` is the distance from the middle over the half width, or None for the mean.
    """
    order = (shape - 1) / 2

    def transform(s):
        q = np.sqrt(s)
        slope = q * ive(order + 1, q) / ive(order, q)
        if place is None:
            profile = (shape + 1) * slope / s
        else:
            r = max(place, 1e-8)
            profile = r**-order * ive(order, q * r) / ive(order, q) * np.exp(q.real * (r - 1))
        return (1 - profile / (1 + slope / biot)) / s

    return inverse(transform, fourier)


def patch_modes(length, start, end, count):
    """The wave numbers of the cosines on an interval, and their coefficients for a part of it."""
    waves = np.pi * np.arange(count) / length
    means = (end * np.sinc(waves * end / np.pi) - start * np.sinc(waves * start / np.pi)) / length
    return waves, means * np.where(waves > 0, 2, 1)


def neumann(x, t, wall, melting, initial, heat, near, far):
    """Neumann's solution for a half space, given the conductivity and capacity of both phases."""
    (k1, c1), (k2, c2) = near, far
    a1, a2 = np.sqrt(k1 / c1), np.sqrt(k2 / c2)

    def imbalance(speed):
        towards = k1 / a1 * abs(melting - wall) * np.exp(-((speed / a1) ** 2)) / erf(speed / a1)
        away = k2 / a2 * abs(initial - melting) * np.exp(-((speed / a2) ** 2)) / erfc(speed / a2)
        return towards - away - np.sqrt(np.pi) * heat * speed

    speed = brentq(imbalance, 1e-6 * a1, 3 * min(a1, a2))
    z = x / (2 * np.sqrt(t))
    behind = wall + (melting - wall) * erf(z / a1) / erf(speed / a1)
    ahead = initial + (melting - initial) * erfc(z / a2) / erfc(speed / a2)
    return np.where(z < speed, behind, ahead)
