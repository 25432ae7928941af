"""What a law does between the nodes in time at which a slab reads it.

The solve sees the polynomial through a law's values at those nodes. A feature of the law that the
temperature passes between two of them leaves no trace in the solution, so the step control has to
look for it.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.materials.material import Material
from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.nodes import radau_nodes
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import extremes, reduce

#: A polynomial in time is sampled at so many times for each degree.
_SAMPLES_PER_DEGREE = 4

#: A function is searched for bends at so many temperatures within the range of a slab.
_SAMPLES_FOR_BENDS = 4096

#: A law is probed at so many of its bends within the range that a point passes.
_BENDS = 4

#: A law that takes the time is probed so often within the shortest pulse that must be seen, and at
#: so many times in one round.
_SAMPLES_PER_PULSE = 4
_TIMES_AT_ONCE = 8

#: A difference below this share of a value is round-off.
_ROUND_OFF = 1e-13


def missed_by_nodes(law: LawOnSlab, group: NodeGroup, u: Floats, modes: Bools) -> DataOscillation:
    """Measure what some nodes miss of a law, as the temperature passes through it.

    This is collective.

    Args:
        law: The law.
        group: The nodes.
        u: The temperature at the nodes.
        modes: The moments that the elements, or the time-like facets, have.
    """
    degree = modes.shape[1] - 1
    table = np.zeros(modes.shape)
    if not isinstance(law.law, Law) or degree == 0:
        return DataOscillation(table, 0.0, np.inf)
    differences = (_in_time if law.law.timed else _in_temperature)(law, group, u)
    moments = np.zeros((len(modes), len(differences), modes.shape[2]))
    group.nodes.add_moments_in_space(differences, moments, group.rows)
    table[:, 0] = moments[:, 0]  # what is missed of a law need not cancel over the slab
    largest, *seen = reduce(law.comm, moments[:, :, 0].max(axis=0, initial=0), MPI.MAX)
    ratio = largest / min(seen) if min(seen) > 0 else np.inf
    return DataOscillation(table * modes, ratio if largest else 0.0, np.inf)


def temperature_between_nodes(material: Material, u: Floats, before: Floats) -> Floats:
    """Measure how far the polynomial of the temperature is from the state that a slab describes.

    The heat and Kirchhoff's potential are polynomials in time too. The temperatures that belong to
    them agree with it at the nodes alone. Those are limited to the range that a point passes, since
    a slight overshoot of a latent heat would count as a huge one of the temperature.

    Args:
        material: The material.
        u: The temperature at its nodes.
        before: The temperature at the same points before the slab.

    Returns:
        Two rows, with the largest difference at each point: for the heat, and for the potential.
    """
    to_samples = _sampling(len(u) - 1) @ material.nodes.time.test
    shown = to_samples @ u
    passed = np.minimum(shown.min(axis=0), before), np.maximum(shown.max(axis=0), before)
    differences = np.zeros((2, u.shape[1]))
    for row, curve in zip(differences, (material.heat, material.potential), strict=True):
        if curve is not None:
            temperatures, _ = curve.inverse(to_samples @ curve.integral(u))
            row[:] = np.abs(temperatures.clip(*passed) - shown).max(axis=0)
    return differences


class _Path(NamedTuple):
    """The extreme temperatures of some points within a step, in the order of their passing."""

    start: Floats
    end: Floats

    @classmethod
    def of_modes(cls, modes: Floats) -> "_Path":
        """Find the extremes of polynomials in time, given their coefficients ``(modes, N)``."""
        u = _sampling(len(modes) - 1) @ modes
        low, high, rises = u.min(axis=0), u.max(axis=0), u[-1] >= u[0]
        return cls(np.where(rises, low, high), np.where(rises, high, low))


def _in_temperature(law: LawOnSlab, group: NodeGroup, u: Floats) -> Floats:
    """Compare a law with its polynomial in time, as if each point passed its range at one speed.

    Returns:
        Three rows, with an entry for each point. The first is the largest difference. The others
        are the differences that would cause an error as large as the upwind jump: in a point that
        follows the law at once, and in one that stores its heat.
    """
    temperatures = group.nodes.time.test @ u
    path, degree = _Path.of_modes(temperatures), len(temperatures) - 1
    nodes = radau_nodes(degree)
    rise = path.end - path.start
    between = (nodes.points[1:] + nodes.points[:-1]) / 2
    fixed = np.concatenate([nodes.points, [0], between])[:, None] + np.zeros(len(rise))
    bends = _bends(*_samples(law, group, path), path)
    fractions = np.vstack([fixed, (bends - path.start) / np.where(rise == 0, 1, rise)])
    at_nodes, probed = np.split(law.probe(group, path.start + fractions * rise), [degree + 1])
    modes = nodes.test @ at_nodes
    polynomial = np.einsum("mkn,mn->kn", legendre(degree, fractions[degree + 1 :]), modes)
    differences = _differences(probed, polynomial)
    return np.array([differences.max(axis=0), differences[0], _stored(modes)])


def _in_time(law: LawOnSlab, group: NodeGroup, u: Floats) -> Floats:
    """Compare a law that takes the points and the time with its polynomial, at many times.

    Its features differ from point to point and come and go, so no search for bends would serve.
    The result is as for :func:`_in_temperature`.
    """
    time, span = group.nodes.time, group.span
    temperatures = time.test @ u
    degree = len(temperatures) - 1
    modes = time.test @ law.values(group, u)
    needed = (
        _SAMPLES_PER_PULSE * (span.t1 - span.t0) / span.resolution + _SAMPLES_PER_DEGREE * degree
    )
    rounds = math.ceil(needed / _TIMES_AT_ONCE)
    fractions = (np.arange(rounds * _TIMES_AT_ONCE) + 0.5) / (rounds * _TIMES_AT_ONCE)
    largest = np.zeros(u.shape[1])
    for some in fractions.reshape(rounds, -1)[::-1]:
        at_times = legendre(degree, some).T
        differences = _differences(
            law.probe(group, at_times @ temperatures, some), at_times @ modes
        )
        largest = np.maximum(largest, differences.max(axis=0))
    return np.array([largest, differences[0], _stored(modes)])


def _samples(law: LawOnSlab, group: NodeGroup, path: _Path) -> tuple[Floats, Floats]:
    """Return increasing temperatures that cover all points, and the law there, collectively."""
    assert isinstance(law.law, Law)
    if table := law.law.table:
        return table.temperatures, table.values
    low, high = extremes(law.comm, np.concatenate(path))
    u = np.linspace(low, high, _SAMPLES_FOR_BENDS) if low < high else law.typical
    return u, law.probe(group, u[None])[0]


def _bends(temperatures: Floats, values: Floats, path: _Path) -> Floats:
    """Return the samples ``(k, N)`` that divide the changes of slope along each path evenly."""
    with np.errstate(all="ignore"):
        slopes = _finite(np.diff(values) / np.diff(temperatures))
    sums = np.abs(np.diff(slopes, prepend=0, append=0)).cumsum()
    low, high = np.minimum(*path), np.maximum(*path)
    first, last = np.append(0, sums)[temperatures.searchsorted([low, high])]
    shares = (np.arange(_BENDS)[:, None] + 0.5) / _BENDS
    found = temperatures.take(sums.searchsorted(first + shares * (last - first)), mode="clip")
    return np.where(last > first, found.clip(low, high), low)


def _differences(values: Floats, polynomial: Floats) -> Floats:
    """Return the distance of a law from a polynomial beyond round-off, or 0 if it has no value."""
    return _finite(np.abs(values - polynomial) - _ROUND_OFF * np.abs(polynomial)).clip(0)


def _stored(modes: Floats) -> Floats:
    """Return the constant that adds as much heat as the last of some modes moves at the start."""
    return np.abs(modes[-1]) / math.sqrt(2 * len(modes) - 1)


def _sampling(degree: int) -> Floats:
    """Return the Legendre modes ``(samples, modes)`` at equally spaced times of a step."""
    return legendre(degree, np.linspace(0, 1, _SAMPLES_PER_DEGREE * degree + 1)).T


def _finite(values: Floats) -> Floats:
    """Replace NaN and infinities by 0."""
    return np.where(np.isfinite(values), values, 0)
