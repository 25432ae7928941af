"""A material whose capacity takes the place and the time."""

from __future__ import annotations

import math
from copy import copy

import numpy as np

from dolfinx_stvem.materials.capacity.enthalpy import PointCapacity, PointEnthalpy
from dolfinx_stvem.materials.material import Material, PointValues
from dolfinx_stvem.physics.curves import Curve
from dolfinx_stvem.quadrature.nodes import Nodes, radau_nodes
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints

#: A slab is sampled at so many more times than the shortest pulse of its run needs.
_SAMPLES = 24

#: The rate of heat at a node adds up about so many enthalpies, each with its own round-off.
_SUMMANDS = 10


class TimedMaterial(Material):
    """Each node has the enthalpy of its own place and time. Evaluating it is collective.

    The attribute ``enthalpy`` is only that of a typical capacity, with the latent heat.

    Attributes:
        capacity: The law at the points.
        times: The times of each row of nodes. Outside a slab, there is one row.
    """

    # A capacity that changes adds an arbitrary function to the enthalpy, which must cancel.
    keeps_all_moments = True

    def __init__(
        self,
        cells: Ints,
        nodes: Nodes,
        potential: Curve | None,
        enthalpy: Curve,
        capacity: PointCapacity,
    ) -> None:
        super().__init__(cells, nodes, potential, enthalpy)
        self.capacity = capacity
        self.times = [capacity.start]
        self._curves = None  # the enthalpy is no curve

    @property
    def heat(self) -> PointEnthalpy:
        return self.capacity.enthalpy(self.times[-1])

    def on_slab(self, span: Span) -> TimedMaterial:
        material = copy(self)
        material.times = self.capacity.times(span, self.nodes.time.points)
        return material

    def enthalpy_magnitudes(self, state: PointValues) -> Floats:
        return super().enthalpy_magnitudes(state) + _SUMMANDS * np.abs(state.enthalpy)

    def missed_in_time(self, span: Span, temperature: Floats) -> Floats:
        """Return the share of the slab's mean of ``1 / c`` that its nodes miss in each element.

        Args:
            span: The slab.
            temperature: A polynomial on each cell, at which the law is read.
        """
        integrator = self.nodes.integrator
        (u,) = integrator.values(temperature[integrator.ids, None])
        count = math.ceil((span.t1 - span.t0) / span.resolution) + _SAMPLES
        nodes = radau_nodes(max(len(self.nodes.time.points) - 1, 2))
        rules = (
            (nodes.points, nodes.test[0]),
            ((np.arange(count) + 0.5) / count, [1 / count] * count),
        )
        few, many = np.zeros((2, len(u)))
        for mean, (fractions, weights) in zip((few, many), rules, strict=True):
            for times, weight in zip(self.capacity.times(span, fractions), weights, strict=True):
                mean += weight / self.capacity.read(times, np.arange(len(u)), u)
        return integrator.means(np.abs(few - many)) / integrator.means(many)

    def mean_capacities(self, table: Floats) -> Floats:
        """Return the harmonic mean of ``dH/du`` in each cell, which a narrow peak hardly raises."""
        state, nodes = self.at_nodes(table), self.nodes
        inverses = nodes.time.test[0] @ (1 / (state.capacity * state.conductivity))
        cells = self.cells.searchsorted(nodes.integrator.ids)
        return np.bincount(cells) / np.bincount(cells, nodes.integrator.means(inverses))

    def _read_enthalpy(self, u: Floats) -> tuple[Floats, Floats]:
        """Return ``H`` and ``dH/du`` at the nodes. A single row is one at the last time."""
        rows = zip(self.times[-len(u) :], u, strict=True)
        enthalpy, capacity = np.stack([self.capacity.enthalpy(t)(row) for t, row in rows], axis=1)
        return enthalpy, capacity

    def _invert_enthalpy(self, state: PointValues, gaps: Floats, chosen: Bools) -> Floats:
        rows = zip(self.times, state.enthalpy - gaps, chosen, strict=True)
        return np.concatenate(
            [self.capacity.enthalpy(t).inverse(row[c], np.flatnonzero(c))[0] for t, row, c in rows]
        )
