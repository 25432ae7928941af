"""A datum that no longer depends on time."""

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.data.datum import Datum, Reader
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.util.arrays import Floats


class FrozenDatum(Datum):
    """A datum that keeps the values which another one has at the time ``t``, for a steady state."""

    def __init__(self, datum: Datum, t: float) -> None:
        vars(self).update(vars(datum), constant_in_time=True, table=None, profile=None)
        self._datum = datum
        self._t = t

    def is_resolved_by(self, mesh: MeshData) -> bool:
        return self._datum.is_resolved_by(mesh)

    def degree_in_space(self, mesh: MeshData) -> float:
        return self._datum.degree_in_space(mesh)

    def bind(self, sites: Sites, strict: bool = True) -> Reader:
        read = self._datum.bind(sites, strict)
        return lambda times: read([self._t] * len(times))

    def pull_back(self, sites: Sites, times: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return self._datum.pull_back(sites, np.full(len(times), self._t), weights)

    def check_pointwise(self, sites: Sites, t: float, values: Floats) -> None:
        self._datum.check_pointwise(sites, self._t, values)
