"""Integrals of data over the elements, or over the boundary facets, of a slab."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise, product

import numpy as np

from dolfinx_stvem.element.basis import Basis
from dolfinx_stvem.element.facet_basis import FacetBasis
from dolfinx_stvem.element.integrator import Integrator
from dolfinx_stvem.element.quadrature import gauss
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.sites import Sites
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.times import Interval
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import collective

#: A rank integrates data on about so many cells of the background at a time.
_PORTION = 100_000

#: It returns the values of a part's data at a fraction of the step.
Reader = Callable[[float], list[Floats]]

#: It takes an integrator, the element over each of its regions, the data, and points and weights in
#: time. It returns the weighted sum over these points of some means in space.
Integrand = Callable[[Integrator, Ints, Reader, Floats, Floats], Floats]


class Sampling:
    """Quadrature on the cells, or on the boundary facets, of a space.

    Args:
        space: The space.
        degree: The degree of the rules in space and in time, or None for the default.
        on_facets: Whether the regions are the boundary facets.

    Attributes:
        steps: The number of elements, or of time-like facets, over each region.
        offsets: The first of these over each region, and their total number.
    """

    def __init__(self, space: Discretisation, degree: int | None, on_facets: bool = False) -> None:
        self.space = space
        self._on_facets = on_facets
        if on_facets:
            facets = space.mesh.facets
            self.regions = facets.regions
            self.basis: Basis | FacetBasis = space.facet_basis
            self.steps: Ints = np.zeros_like(space.moments.pieces)
            self.steps[facets.boundary] = space.moments.pieces[facets.boundary]
        else:
            self.regions = space.mesh.cells
            self.basis = space.basis
            self.steps = space.substeps
        self.offsets = offsets_of(self.steps)
        self._degree, self._time_degree = space.scheme.rule_degrees(space.all_degrees[-1], degree)
        if on_facets:  # with the rule of the basis, data are projected exactly on curved facets
            self._degree = max(self._degree, space.facet_basis.rule_degree)
        self._load_degree = max(self._degree, 2 * space.test_degree)
        self._sites: dict[tuple[int, bytes], Sites] = {}

    def sites(self, ids: Ints, degree: int | None = None) -> Sites:
        """Return the points of a rule on some regions. The default rule is exact for masses."""
        degree = degree or max(self._degree, 2 * self.basis.degree)
        key = degree, ids.tobytes()
        if key not in self._sites:
            integrator = Integrator(self.regions, self.basis, degree, ids)
            self._sites[key] = Sites(self.space.mesh, integrator, self._on_facets)
        return self._sites[key]

    def release(self) -> None:
        """Free the points of rules that :meth:`integrate` does not use."""
        self._sites = {key: s for key, s in self._sites.items() if key[0] == self._load_degree}

    def integrate(
        self,
        parts: Sequence[Part],
        integrand: Integrand,
        shape: tuple[int, ...],
        interval: Interval,
        graded: bool,
    ) -> Floats:
        """Average an integrand over each element. This is collective.

        Args:
            parts: The regions and their data. Other regions get zeros.
            integrand: What to integrate.
            shape: The shape of its result on one element.
            interval: The start and the end of the slab.
            graded: Whether the data may be unbounded at the start.
        """
        result = np.zeros((self.offsets[-1], *shape))
        first_integral = self.space.scheme.first_integral
        for ids, data in parts:
            for some, count in product(self._portions(ids), self.space.all_substeps):
                sites = self.sites(some[self.steps[some] == count], self._load_degree)
                readers = [datum.bind(sites) for datum in data]
                knots = np.linspace(*interval, count + 1) if sites.x.size else ()
                with collective(self.space.mesh.comm):
                    for step, (t0, t1) in enumerate(pairwise(knots)):
                        rows = self.offsets[sites.integrator.ids] + step
                        read = partial(_read, readers, t0, t1)
                        summation = partial(integrand, sites.integrator, rows, read)
                        if graded and step == 0:
                            result[rows] = first_integral(summation, self._time_degree, t0, t1)
                        else:
                            result[rows] = summation(*gauss(self._time_degree))
        return result

    def project(self, parts: Sequence[Part], t: float) -> Floats:
        """Return the moments ``(regions, modes)`` of the product of each part's data at a time."""
        moments = np.zeros((len(self.regions), self.basis.size))
        for ids, data in parts:
            if all(datum.constant is not None for datum in data):
                moments[ids, 0] = np.prod([datum.uniform(1) for datum in data])
                continue
            for some in self._portions(ids):
                sites = self.sites(some)
                readers = [datum.bind(sites) for datum in data]
                with collective(self.space.mesh.comm):
                    values = reduce(np.multiply, [read(t) for read in readers])
                moments[some] = sites.integrator.moments(values)[:, 0]
        return moments

    def _portions(self, ids: Ints) -> list[Ints]:
        """Split some regions into as many portions on each rank, so that arrays stay small."""
        mesh = self.space.mesh
        cells_per_rank = mesh.background.topology.index_map(mesh.dim).size_global // mesh.comm.size
        return np.array_split(ids, 1 if self._on_facets else 1 + cells_per_rank // _PORTION)


def _read(readers: list[Callable[[float], Floats]], t0: float, t1: float, s: float) -> list[Floats]:
    return [read(t0 + s * (t1 - t0)) for read in readers]


class DataMoments:
    """The space-time moments of the product of each part's data, slab after slab.

    Data that neither depend on time nor can be changed by the user are integrated only once.
    """

    def __init__(self, sampling: Sampling, parts: Sequence[Part]) -> None:
        self._sampling = sampling
        self._timed: list[Part] = []
        self._changeable: list[Part] = []
        fixed = []
        for ids, data in parts:
            if not all(datum.steady for datum in data):
                self._timed.append((ids, data))
            elif any(datum.inputs() for datum in data):
                self._changeable.append((ids, data))
            else:
                fixed.append((ids, data))
        self._fixed = self._steady(fixed)

    def __call__(self, interval: Interval, graded: bool) -> Floats:
        """Return the moments on a slab, of the shape ``(elements, time modes, space modes)``."""
        sampling = self._sampling
        shape = sampling.space.time_degree + 1, sampling.basis.size
        moments = sampling.integrate(self._timed, self._integrand, shape, interval, graded)
        moments[:, 0] += self._fixed + self._steady(self._changeable)
        return moments

    def _steady(self, parts: Sequence[Part]) -> Floats | float:
        sampling = self._sampling
        return np.repeat(sampling.project(parts, 0.0), sampling.steps, axis=0) if parts else 0.0

    def _integrand(
        self, integrator: Integrator, _: Ints, read: Reader, points: Floats, weights: Floats
    ) -> Floats:
        values = np.concatenate([reduce(np.multiply, read(s)) for s in points])
        space = self._sampling.space
        in_time = space.scheme.time_weights(space.time_degree, points) * weights
        return integrator.moments(in_time @ values)
