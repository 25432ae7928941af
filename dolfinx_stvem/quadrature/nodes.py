"""Quadrature in space and time, for functions that depend on the temperature."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.quadrature import radau_points
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of


class TimeNodes(NamedTuple):
    """Some points of a step, and the maps between values there and Legendre modes.

    Attributes:
        points: The points, as fractions of the step.
        trial: The map from ``m`` modes to the values, shape ``(points, m)``.
        test: The map from the values to their moments, shape ``(m, points)``.
    """

    points: Floats
    trial: Floats
    test: Floats

    @classmethod
    def of_rule(cls, degree: int, points: Floats, weights: Floats) -> "TimeNodes":
        """Make the nodes of a quadrature rule, for the polynomials of a degree."""
        values = legendre(degree, points)
        return cls(points, values.T, values * weights)


@cache
def radau_nodes(degree: int) -> TimeNodes:
    """Return the right Radau points. Their moments interpolate, and so keep the end value."""
    points = radau_points(degree)
    trial = legendre(degree, points).T
    return TimeNodes(points, trial, np.linalg.inv(trial))


class Nodes:
    """The points of a rule in space on some elements or time-like facets, at some times.

    Values at the nodes have the shape ``(times, N)``.

    Args:
        integrator: The rule in space.
        index: The index that picks the coefficients ``(members, time modes, space modes)`` out of
            an array: the rows of a table, or a result of :func:`facet_entries`.
        time: The nodes in time.
        shares: A factor for each member, if the members are only parts of their regions or do not
            all count.
    """

    def __init__(
        self, integrator: Integrator, index: Ints, time: TimeNodes, shares: Floats | None = None
    ) -> None:
        self.integrator = integrator
        self.index = index
        self.time = time
        self._shares = shares

    def values(self, coefficients: Floats) -> Floats:
        """Evaluate polynomials at the nodes."""
        return self.time.trial.dot(self.integrator.values(coefficients.take(self.index, axis=0)))

    def moments(self, values: Floats) -> Floats:
        """Return the moments of values on each member: ``(members, time modes, space modes)``."""
        return self.integrator.moments(self.time.test.dot(values))

    def moments_transpose(self, weights: Floats) -> Floats:
        """Turn weights of the coefficients of :meth:`add_moments` into those of the values."""
        local = weights.take(self.index, axis=0)
        local = local if self._shares is None else (local.T * self._shares).T
        return self.time.test.T @ self.integrator.moments_transpose(local)

    def add_moments(self, values: Floats, total: Floats) -> None:
        """Add the moments of values at the nodes to ``total``, an array of coefficients."""
        self._add(self.moments(values), total, self.index)

    def add_moments_in_space(self, values: Floats, total: Floats, rows: Ints) -> None:
        """Add the moments of values ``(k, N)`` to some rows of an array ``(rows, k, modes)``."""
        self._add(self.integrator.moments(values), total, rows)

    def add_masses(self, values: Floats, total: Floats, rows: Ints) -> None:
        """Add mass matrices, weighted by values at the nodes, to some rows of an array.

        Args:
            values: The weight at the nodes.
            total: The matrices, by the test mode and the trial mode in time, and then in space:
                ``(rows, m, m, a, a)``. If ``m`` is 1, they get the mean over time.
            rows: The row of each member.
        """
        if len(rows):
            self._add(self.masses(values, total.shape[1]), total, rows)

    def masses(self, values: Floats, m: int, chosen: Bools | None = None) -> Floats:
        """Return the matrices of :meth:`add_masses` for ``m`` time modes, maybe of some members."""
        in_time = (self.time.test[:m, None] * self.time.trial.T[:m]).reshape(m * m, -1)
        sums_first = m * m < len(values)
        masses = self.integrator.mass(in_time @ values if sums_first else values, chosen)
        size = masses.shape[2]
        if not sums_first:
            masses = in_time @ masses.reshape(len(masses), len(values), size * size)
        return masses.reshape(len(masses), m, m, size, size)

    def _add(self, terms: Floats, total: Floats, index: Ints) -> None:
        if self._shares is None:
            total[index] += terms
        else:
            np.add.at(total, index, (terms.T * self._shares).T)


def facet_entries(
    space: Discretisation, facets: Ints, second: Bools | int = 0
) -> tuple[Ints, Ints]:
    """List the time-like facets over some facets, with their first or ``second`` unknowns.

    Returns:
        The facet under each time-like facet, and the unknown of each of its modes: shape
        ``(n, time modes, space modes)``. A missing mode has the number one past the last unknown.
    """
    moments = space.moments
    unknowns = moments.of_facets(facets, second)
    table = moments.table[moments.rows[unknowns.values]]
    offsets = offsets_of(moments.pieces[facets])
    entries = np.full((offsets[-1], space.time_degree + 1, space.facet_basis.size), len(moments))
    entries[offsets[unknowns.rows] + table.piece, table.time, table.space] = unknowns.values
    return facets.repeat(moments.pieces[facets]), entries
