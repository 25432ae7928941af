"""The check that a result solves a given problem. All functions and methods are collective.

A script may state the same problem twice, with new callables. So two problems are compared by the
values of their inputs, on the cells and the facets of the result. The initial datum is left out:
a restart replaces it, and a slab knows the state that it has started from.
"""

from collections import defaultdict
from dataclasses import astuple, replace

import numpy as np

from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.physics.cell_data import CellData
from dolfinx_stvem.physics.condition_facets import condition_facets
from dolfinx_stvem.physics.conditions import ConditionData, NeumannBC
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.sites import Portion
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.util.arrays import Floats, Ints
from dolfinx_stvem.util.parallel import collective, extremes, on_any_rank, reduce

#: The inputs are read at these fractions of a slab.
_FRACTIONS = np.array([0.113, 0.459, 0.887])

#: Values that differ by less than this share of the largest one are equal.
_ROUND_OFF = 1e-9

#: The values of each input of a problem, by its name.
_Samples = dict[str, Floats]


def check_solves(slab: SlabResult, problem: ProblemData) -> None:
    """Raise a ValueError if a slab has been computed for another problem."""
    if problem is not slab.problem and (name := _difference(slab, problem)):
        raise ValueError(
            f"The solution is not one of this problem, since it was computed with another {name}. "
            "Pass the problem that was solved, or solve this one first."
        )


def _difference(slab: SlabResult, problem: ProblemData) -> str | None:
    """Name an input in which a problem differs from that of a slab."""
    if problem.symmetry is not slab.problem.symmetry:
        return "symmetry"
    if len(problem.point_sources) != len(slab.problem.point_sources):
        return "number of point_sources"
    sampler = _Sampler(slab)
    solved, given = sampler.samples(slab.problem), sampler.samples(problem)
    for name in solved | given:
        # Data that give other values on every call count as equal.
        if _differ(slab, name, solved, given) and not _differ(
            slab, name, solved, sampler.samples(slab.problem)
        ):
            return name
    return None


def _differ(slab: SlabResult, name: str, first: _Samples, second: _Samples) -> bool:
    """Tell whether an input has different values in two samples. A missing one is 0."""
    a, b = (np.nan_to_num(samples.get(name, np.zeros(1))) for samples in (first, second))
    _, largest = extremes(slab.comm, np.abs(a).ravel())
    return on_any_rank(slab.comm, np.abs(a - b) > _ROUND_OFF * largest)


class _Sampler:
    """Reads the inputs of problems on a slab, and their laws at the slab's temperatures."""

    def __init__(self, slab: SlabResult) -> None:
        self._slab = slab
        self._mesh = slab.space.mesh
        self._times = slab.span.times(_FRACTIONS)
        self._cells = Quadrature(slab.space, None)
        self._facets = Quadrature(slab.space, None, on_facets=True)
        self._temperatures = slab.end().field[:, 0]

    def samples(self, problem: ProblemData) -> _Samples:
        """Return the values of all inputs of a problem that the slab depends on."""
        samples = {
            "conductivity": self._on_cells(problem.conductivity, self._mesh.dim),
            "source": self._on_cells(problem.source),
        }
        if not self._slab.steady:
            samples["capacity"] = self._on_cells(problem.capacity)
            samples["latent_heat"] = np.zeros((self._mesh.num_cells, 3))
            for cells, change in problem.latent_heat.regions(self._mesh):
                samples["latent_heat"][cells] = astuple(change)
        return samples | self._of_conditions(problem) | self._of_point_sources(problem)

    def _on_cells(self, data: CellData, dim: int = 1) -> Floats:
        """Sample a property that is a matrix of some size, or a number that stands for one."""
        samples = np.zeros((self._mesh.num_cells, 2 * len(self._times), dim * dim))
        for cells, item in data.regions(self._mesh):
            values = self._ranges(item, self._cells, cells, self._temperatures[cells])
            samples[cells] = values * np.eye(dim).ravel() if values.shape[2] == 1 else values
        return samples

    def _of_conditions(self, problem: ProblemData) -> _Samples:
        """Sample the conditions of each kind together, so that their order does not matter."""
        mesh = self._mesh
        shape = len(mesh.facets.regions), 2 * len(self._times), 1
        samples: _Samples = defaultdict(lambda: np.zeros(shape))
        conditions = _with_inherited_markers(problem, self._slab.problem, mesh)
        for bc, facets in zip(conditions, condition_facets(conditions, mesh), strict=True):
            facets = facets[facets < mesh.facets.layout.size_local]
            temperatures = self._temperatures[mesh.facet_cells[facets]]
            kind = bc.kind.__name__
            if bc.kind is not NeumannBC:  # whose inflow of 0 is the same as no condition
                samples[f"place of a {kind}"][facets] = 1
            area = reduce(mesh.comm, mesh.facets.regions.measures[facets].sum()) if bc.total else 1
            items = [item for item in (bc.datum, bc.coefficient, bc.factor) if item]
            values = [self._ranges(item, self._facets, facets, temperatures) for item in items]
            for item, of_item in zip(items, values, strict=True):
                samples[item.name][facets] += of_item / area
            # Two films on a facet must not swap their ambients.
            samples[f"combination of {kind}s"][facets] += np.prod(values, axis=0) / area
        return samples

    def _of_point_sources(self, problem: ProblemData) -> _Samples:
        """Sample the powers and the positions, in an order that does not depend on the user's."""
        with collective(self._mesh.comm):
            rows = sorted(
                [signal(self._times, self._mesh).tolist() for signal in (s.position, s.power)]
                for s in problem.point_sources
            )
        return {
            "PointSource position": np.array([position for position, _ in rows]),
            "PointSource power": np.array([power for _, power in rows]),
        }

    def _ranges(
        self, item: Datum | Law, quadrature: Quadrature, ids: Ints, temperatures: Floats
    ) -> Floats:
        """Return the least and the largest values in some regions: ``(n, 2 * times, k)``."""
        of_regions = np.zeros(len(quadrature.regions))
        of_regions[ids] = temperatures
        return np.concatenate(
            [self._ranges_on(item, p, of_regions) for p in quadrature.portions(ids)]
        )

    def _ranges_on(self, item: Datum | Law, portion: Portion, temperatures: Floats) -> Floats:
        integrator, sites = portion
        if isinstance(item, Law):
            u = temperatures[integrator.ids[integrator.point_members]]
            with collective(self._mesh.comm):
                values = np.array(
                    [item.components(u, sites.x, t) if len(u) else [u] for t in self._times]
                )
        else:
            read = item.bind(sites, strict=False)
            with collective(self._mesh.comm):
                values = read(self._times)
        return np.stack([end for at_a_time in values for end in integrator.extremes(at_a_time)], 1)


def _with_inherited_markers(
    problem: ProblemData, solved: ProblemData, mesh: MeshData
) -> list[ConditionData]:
    """Return the conditions of a problem, with the markers that a refined mesh has inherited.

    Such a marker has selected facets of the coarsest mesh, which a copy of it may not find again.
    """
    conditions = list(problem.conditions)
    for i, (new, old) in enumerate(zip(problem.conditions, solved.conditions, strict=False)):
        markers = [item for item in old.where or () if callable(item)]
        inherited = any(mesh.marks.facet_tags.having(marker).any() for marker in markers)
        if inherited and new.kind is old.kind and any(map(callable, new.where or ())):
            conditions[i] = replace(new, where=old.where)
    return conditions
