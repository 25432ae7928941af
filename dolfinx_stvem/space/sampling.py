"""Integrals of data over the elements, or over the boundary facets, of a slab."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from dolfinx_stvem.element.integrator import Integrator
from dolfinx_stvem.element.polynomials import legendre
from dolfinx_stvem.element.time_rules import step_integral
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import collective

#: Gives the values of a part's data at a fraction of the step.
Reader = Callable[[float], list[Floats]]

#: From an integrator, the element over each of its regions, the data, and points and weights in
#: time: the weighted sum over these points of some means in space.
Integrand = Callable[[Integrator, Ints, Reader, Floats, Floats], Floats]


class Sampling:
    """Quadrature on the cells, or on the boundary facets, of a space.

    Args:
        space: The space.
        degree: Degree of the rules in space and in time, or None for the default.
        on_facets: Whether the regions are the boundary facets.

    Attributes:
        steps: Number of elements, or time-like facets, over each region.
        offsets: The first of these over each region, and their total number.
    """

    def __init__(self, space: SlabSpace, degree: int | None, on_facets: bool = False) -> None:
        self.space = space
        self._on_facets = on_facets
        mesh = space.mesh
        if on_facets:
            self.regions = mesh._facets.regions
            self.basis = space._facet_basis
            self.steps: Ints = np.zeros(len(self.regions), dtype=np.int64)
            self.steps[mesh._facets.boundary] = space._moments.pieces[mesh._facets.boundary]
        else:
            self.regions = mesh._cells
            self.basis = space._basis
            self.steps = space._substeps
        self.offsets = offsets_of(self.steps)
        self._degree = 2 * space._max_degree + 1 if degree is None else degree
        self._sites: dict[tuple[int, bytes], Sites] = {}

    def sites(self, ids: Ints, tested: int | None = None) -> Sites:
        """Points on some regions that keep the basis, up to a ``tested`` degree, orthonormal."""
        degree = max(self._degree, 2 * (self.basis.degree if tested is None else tested))
        key = degree, ids.tobytes()
        if key not in self._sites:
            integrator = Integrator(self.regions, self.basis, degree, ids)
            self._sites[key] = Sites(self.space.mesh, integrator, self._on_facets)
        return self._sites[key]

    def release(self) -> None:
        """Free the points that have been used so far."""
        self._sites.clear()

    def integrate(
        self,
        parts: Sequence[Part],
        integrand: Integrand,
        shape: tuple[int, ...],
        interval: tuple[float, float],
        graded: bool = False,
    ) -> Floats:
        """Means over each element, of the given ``shape`` (collective).

        Args:
            parts: The regions and their data. Other regions get zeros.
            integrand: What to integrate.
            shape: Of its result on one element.
            interval: Start and end of the slab.
            graded: Whether the data may be unbounded at the start.
        """
        result = np.zeros((self.offsets[-1], *shape))
        for ids, data in parts:
            for count in self.space._all_substeps:
                sites = self.sites(ids[self.steps[ids] == count], self.space._max_degree)
                readers = [datum.bind(sites) for datum in data]
                knots = np.linspace(*interval, count + 1)
                with collective(self.space.mesh.comm):
                    for step in range(count if sites.x.size else 0):
                        t0, t1 = knots[step : step + 2]
                        rows = self.offsets[sites.integrator.ids] + step
                        read = partial(_read, readers, t0, t1)
                        summation = partial(integrand, sites.integrator, rows, read)
                        result[rows] = step_integral(
                            summation, self._degree, t0, t1, graded and step == 0
                        )
        return result

    def project(self, parts: Sequence[Part], t: float) -> Floats:
        """Moments ``(regions, modes)`` in space of the product of each part's data at a time."""
        moments = np.zeros((len(self.regions), self.basis.size))
        for ids, data in parts:
            if all(datum.constant is not None for datum in data):
                moments[ids, 0] = np.prod([datum.uniform(1) for datum in data])
                continue
            sites = self.sites(ids)
            readers = [datum.bind(sites) for datum in data]
            with collective(self.space.mesh.comm):
                values = reduce(np.multiply, [read(t) for read in readers])
            moments[ids] = sites.integrator.moments(values)[:, 0]
        return moments


def _read(readers: list[Callable[[float], Floats]], t0: float, t1: float, s: float) -> list[Floats]:
    return [read(t0 + s * (t1 - t0)) for read in readers]


class Load:
    """Space-time moments of the product of each part's data, slab after slab."""

    def __init__(self, sampling: Sampling, parts: Sequence[Part]) -> None:
        self._sampling = sampling
        self._timed = [part for part in parts if not all(datum.steady for datum in part[1])]
        steady = [part for part in parts if all(datum.steady for datum in part[1])]
        self._changeable = [part for part in steady if any(datum.inputs() for datum in part[1])]
        fixed = [part for part in steady if not any(datum.inputs() for datum in part[1])]
        self._fixed = sampling.project(fixed, 0.0)

    def __call__(self, interval: tuple[float, float], graded: bool) -> Floats:
        """Shape ``(elements, time modes, space modes)``."""
        sampling = self._sampling
        degree = sampling.space._max_degree

        def integrand(
            integrator: Integrator, _: Ints, read: Reader, points: Floats, weights: Floats
        ) -> Floats:
            values = np.concatenate([reduce(np.multiply, read(s)) for s in points])
            return (legendre(degree, points) * weights) @ integrator.moments(values)

        shape = degree + 1, sampling.basis.size
        moments = sampling.integrate(self._timed, integrand, shape, interval, graded)
        steady = self._fixed + sampling.project(self._changeable, interval[0])
        moments[:, 0] += np.repeat(steady, sampling.steps, axis=0)
        return moments
