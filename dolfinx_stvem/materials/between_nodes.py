"""What a law does between the nodes in time at which a slab reads it.

The solve sees the polynomial through a law's values at those nodes. A feature of the law that the
temperature passes between two of them leaves no trace in the solution, so the step control has to
look for it.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.materials.laws import Material
from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.nodes import radau_nodes
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import extremes, first_row, reduce

#: A polynomial in time is sampled at so many times for each degree.
_SAMPLES_PER_DEGREE = 4

#: A function is searched for bends at so many temperatures within the range of a slab.
_SAMPLES_FOR_BENDS = 4096

#: A law is probed at so many of its bends within the range that a point passes.
_BENDS = 4

#: A difference below this share of a value is round-off.
_ROUND_OFF = 1e-13


def missed_by_nodes(law: LawOnSlab, group: NodeGroup, u: Floats, modes: Bools) -> DataOscillation:
    """Measure what some nodes miss of a law, as the temperature passes through it.

    This is collective. The law's own dependence on the time is left to its ``oscillation``.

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
    differences = _differences(law, group, _Path.of_modes(group.nodes.time.test @ u), degree)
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
    for row, curve in zip(differences, (material.enthalpy, material.potential), strict=True):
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


def _differences(law: LawOnSlab, group: NodeGroup, path: _Path, degree: int) -> Floats:
    """Compare a law with its polynomial in time, as if each point passed its range at one speed.

    Returns:
        Three rows, with an entry for each point. The first is the largest difference. The others
        are the differences that would cause an error as large as the upwind jump: in a point that
        follows the law at once, and in one that stores its heat.
    """
    nodes = radau_nodes(degree)
    rise = path.end - path.start
    between = (nodes.points[1:] + nodes.points[:-1]) / 2
    fixed = np.concatenate([nodes.points, [0], between])[:, None] + np.zeros(len(rise))
    bends = _bends(*_samples(law, group, path), path)
    fractions = np.vstack([fixed, (bends - path.start) / np.where(rise == 0, 1, rise)])
    at_nodes, probed = np.split(law.probe(group, path.start + fractions * rise), [degree + 1])
    with np.errstate(all="ignore"):  # the law may have no value
        modes = nodes.test @ at_nodes
        polynomial = np.einsum("mkn,mn->kn", legendre(degree, fractions[degree + 1 :]), modes)
        differences = _finite(np.abs(probed - polynomial) - _ROUND_OFF * np.abs(modes[0])).clip(0)
    stored = _finite(np.abs(modes[-1])) / np.sqrt(2 * degree + 1)
    return np.array([differences.max(axis=0), differences[0], stored])


def _samples(law: LawOnSlab, group: NodeGroup, path: _Path) -> tuple[Floats, Floats]:
    """Return increasing temperatures that cover all points, and the law there, collectively."""
    assert isinstance(law.law, Law)
    if table := law.law.table:
        return table.temperatures, table.values
    low, high = extremes(law.comm, np.concatenate(path))
    if not low < high:
        return law.typical, np.zeros(1)
    u = np.linspace(low, high, _SAMPLES_FOR_BENDS)
    if not law.law.timed:
        return u, law.probe(group, u[None])[0]
    # The point that stands for all has a large value, and passes a wide range.
    weights = np.abs(_finite(law.probe(group, path.end[None])[0]) * (path.end - path.start))
    largest = reduce(law.comm, weights.max(initial=0), MPI.MAX)
    x = first_row(law.comm, group.sites.x.T[weights == largest])
    return u, law.probe_at_point(u, x, group.times[-1])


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


def _sampling(degree: int) -> Floats:
    """Return the Legendre modes ``(samples, modes)`` at equally spaced times of a step."""
    return legendre(degree, np.linspace(0, 1, _SAMPLES_PER_DEGREE * degree + 1)).T


def _finite(values: Floats) -> Floats:
    """Replace NaN and infinities by 0."""
    return np.where(np.isfinite(values), values, 0)
