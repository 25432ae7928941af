"""The reader of powers."""

import numpy as np

from dolfinx_stvem.assembly.conditions import Conditions
from dolfinx_stvem.physics.quantities import Power
from dolfinx_stvem.solution.heat_flow import passages
from dolfinx_stvem.solution.instants import Instants
from dolfinx_stvem.solution.quantities.reader import Reader, TimeModes
from dolfinx_stvem.solution.quantities.weights import SparseWeights
from dolfinx_stvem.util.arrays import Floats
from dolfinx_stvem.util.parallel import reduce


class PowerReader(Reader):
    """The polynomials in time that have the moments of the heat flows through some facets.

    These moments are the rows of the discrete equations that test with a facet's mean. So the
    integral of the power is the flow by which the heat balances.
    """

    def __init__(self, conditions: Conditions, power: Power) -> None:
        space = conditions.space
        self._comm = space.mesh.comm
        self._passages = passages(conditions, power.where, power.into)
        self._modes = TimeModes.of_facet_dofs(space, self._passages.dofs)
        self._durations = space.moments.durations(self._passages.dofs)

    def read(self, instants: Instants) -> Floats:
        collected = [
            self._modes.collect(self._passages.of(slab.flows) / (self._durations * slab.duration))
            for slab in instants.slabs
        ]
        return reduce(self._comm, self._modes.evaluate(collected, instants))

    def add_derivative(self, instants: Instants, weights: Floats, total: SparseWeights) -> None:
        durations = np.outer([slab.duration for slab in instants.slabs], self._durations)
        of_flows = self._modes.sums(instants, weights) / durations
        slabs, (entering, across, *_) = np.arange(len(of_flows))[:, None], self._passages
        total.add("entering", slabs, entering, of_flows[:, : len(entering)])
        total.add("across", slabs, across, of_flows[:, len(entering) :])
