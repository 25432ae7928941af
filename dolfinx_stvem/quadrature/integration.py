"""The integrals of one datum over some regions, on rules that adapt to it in time and in space."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.element.cells.fragments import Fragments
from dolfinx_stvem.physics.data import Datum, Reader
from dolfinx_stvem.physics.sites import Points, Portion, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.reading import read_in_groups
from dolfinx_stvem.quadrature.search.in_space import SpaceSearch
from dolfinx_stvem.quadrature.search.sample_points import SamplePoints
from dolfinx_stvem.quadrature.time_rules import TimeRule, plain_rule
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, chunks
from dolfinx_stvem.util.parallel import collective, on_any_rank

#: An integrand takes an integrator, the element of each of its members, the values ``(m, k, N)`` of
#: each datum, and the points and weights in time. It returns the weighted sum of means in space.
Integrand = Callable[[Integrator, Ints, list[Floats], Floats, Floats], Floats]


class IntegrationTask(NamedTuple):
    """What to integrate over one step, and where the result goes.

    Attributes:
        integrand: What to integrate.
        span: The step. A step of zero length stands for an instant.
        degree: The degree of the plain rule in time.
        result: The array to write to.
        rows: The row of the result for each region of the mesh.
    """

    integrand: Integrand
    span: Span
    degree: int
    result: Floats
    rows: Ints


class RuleChoice(NamedTuple):
    """The refined rules that a datum has needed on a step. None stands for the plain rule."""

    in_time: TimeRule | None = None
    in_space: Fragments | None = None


class Integration:
    """Integrates some data on some regions, from slab to slab. All methods are collective.

    Args:
        portions: The plain rule in space.
        degree: The degree of the plain rule in space.
        basis: The basis on the regions.
        data: The data. The rules adapt to the first datum.
        diagnostics: Where to record values and warnings. With None, the rules adapt only on the
            first step of a run, and only in time.

    Attributes:
        space_search: The search for spots, whose candidates depend on the earlier steps.
    """

    def __init__(
        self,
        portions: list[Portion],
        degree: int,
        basis: Basis | FacetBasis,
        data: Sequence[Datum],
        diagnostics: QuadratureDiagnostics | None,
    ) -> None:
        self._portions = portions
        self._degree = degree
        self._basis = basis
        self._data = data
        self._adaptive = diagnostics is not None
        sites = portions[0].sites
        self._mesh = mesh = sites.mesh
        self._diagnostics = diagnostics or QuadratureDiagnostics(mesh.comm)
        self._on_facets = sites.on_facets
        self._regions = mesh.facets.regions if sites.on_facets else mesh.cells
        self._num_points = sum(portion.sites.total for portion in portions)
        #: Whether a callable has only returned zeros, so that it must be checked again.
        self._unchecked = data[0].is_callable
        self._sample_points = SamplePoints(portions, data[0], self._diagnostics)
        self.space_search = SpaceSearch(portions, degree, basis.degree, data[0], self._diagnostics)

    def run(self, task: IntegrationTask) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with rules adapted to the datum, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice of both.
        """
        span = task.span if self._adaptive else task.span._replace(resolution=np.inf)
        rule = plain_rule(task.degree, span.first).checked(span)
        if self._num_points == 0:
            return rule, NO_INDICES, RuleChoice()
        readers = self._readers()
        sums = self._plain_pass(task, rule, readers)
        # The plain rule integrates a polynomial of a low degree exactly.
        probed = (
            span.t1 > span.t0
            and self._data[0].degree_in_time > task.degree // 2
            and (self._adaptive or span.first)
        )
        search_in_time = partial(self._sample_points.search, sums, task.degree, span)
        adapted, suspects = search_in_time() if probed else (None, NO_INDICES)
        if adapted:
            rule, sums = adapted, self._plain_pass(task, adapted, readers)
        detail = None
        if self._adaptive:
            detail = self.space_search.run(sums, span, rule, task.degree, suspects)
        if probed and detail and len(rule.knots) == 2:
            # The sample points may have missed the spots, which have their own course in time.
            finer, suspects = search_in_time(detail.steepest)
            if finer and (len(finer.knots) > 2 or finer.degree > rule.degree):
                rule = adapted = finer
                sums = self._plain_pass(task, rule, readers)
                detail = self.space_search.run(sums, span, rule, task.degree, suspects)
        if len(rule.knots) > 2:
            self._diagnostics.record_time_refinement(self._data[0], span, rule.error)
        fragments = detail.fragments if detail else None
        rough = NO_INDICES if fragments is None else self._integrate_on(fragments, task, rule)
        for values in self._data[0].nodal_values(self._mesh):
            self._diagnostics.record_values(self._data[0], values)
        return rule, rough, RuleChoice(adapted and replace(adapted, checks=()), fragments)

    def run_with(
        self, task: IntegrationTask, choice: RuleChoice
    ) -> tuple[TimeRule, Ints, RuleChoice]:
        """Integrate over a step with the rules of a given choice, and write to ``task.result``.

        Returns:
            The rule in time, the regions with a refined rule in space, and the choice.
        """
        rule = choice.in_time or plain_rule(task.degree, False)
        rule = replace(rule, degree=task.degree) if rule.degree < task.degree else rule
        rough = NO_INDICES
        if self._num_points:
            self._plain_pass(task, rule, self._readers())
        if choice.in_space is not None:
            degree = Fragments.whole(self._regions, self._degree, NO_INDICES).degree
            rough = self._integrate_on(replace(choice.in_space, degree=degree), task, rule)
        if len(rule.knots) > 2 or choice.in_space is not None:
            self._diagnostics.refined.add(self._data[0])
        return rule, rough, choice

    def _read(
        self, readers: list[Reader], points: Floats, span: Span
    ) -> Iterator[tuple[slice, list[Floats]]]:
        return read_in_groups(self._mesh.comm, readers, span.times(points), self._adaptive)

    def _readers(self) -> list[list[Reader]]:
        return [[datum.bind(p.sites) for datum in self._data] for p in self._portions]

    def _plain_pass(
        self, task: IntegrationTask, rule: TimeRule, readers: list[list[Reader]]
    ) -> list[Floats]:
        """Integrate with the plain rule in space.

        Returns:
            For each portion, two rows of values at its points: the datum's mean in time, and the
            estimate of that mean from :attr:`TimeRule.coarse_weights`.
        """
        points, weights = rule.points_and_weights
        time_weights = np.stack([weights, rule.coarse_weights])
        portion_sums: list[Floats] = []
        for (integrator, sites), portion_readers in zip(self._portions, readers, strict=True):
            rows = task.rows[integrator.ids]
            total: Floats | float = 0.0
            sums: Floats | float = 0.0
            for group, values in self._read(portion_readers, points, task.span):
                if len(rows):
                    total += task.integrand(integrator, rows, values, points[group], weights[group])
                sums += time_weights[:, group] @ values[0][:, 0]
                if self._adaptive:
                    self._diagnostics.record_values(self._data[0], values[0])
            if self._unchecked:
                with collective(self._mesh.comm):
                    t = task.span.times(points[-1:])[0]
                    self._data[0].check_pointwise(sites, t, values[0][-1])
                self._unchecked = not on_any_rank(self._mesh.comm, values[0][-1])
            task.result[rows] = total
            portion_sums.append(np.asarray(sums))
        return portion_sums

    def _integrate_on(self, fragments: Fragments, task: IntegrationTask, rule: TimeRule) -> Ints:
        """Overwrite the results of some regions with integrals over fragments, and list these."""
        ids, slots = np.unique(fragments.owners, return_inverse=True)
        cost = fragments.points_each * self._basis.size // 4
        count = max(self._mesh.comm.allgather(len(list(chunks(len(fragments), cost)))))
        parts = np.array_split(np.arange(len(fragments)), count) if count else []
        measures = np.zeros(len(ids))
        totals = np.zeros((len(ids), *task.result.shape[1:]))
        points, weights = rule.points_and_weights
        for part in parts:
            some = fragments.take(part)
            np.add.at(measures, slots[part], some.weights.sum(axis=1))
            integrator = Integrator.on_fragments(some, self._basis)
            sites = self._sites(some)
            readers = [datum.bind(sites, strict=False) for datum in self._data]
            rows = task.rows[integrator.ids]
            for group, values in self._read(readers, points, task.span):
                if len(rows):
                    with np.errstate(invalid="ignore"):
                        shares = task.integrand(
                            integrator, rows, values, points[group], weights[group]
                        )
                    np.add.at(totals, slots[part], shares)
        # A datum may be undefined very close to the boundary. The plain rule then stays.
        defined = np.isfinite(totals).all(axis=tuple(range(1, totals.ndim)))
        task.result[task.rows[ids[defined]]] = (totals.T / measures).T[defined]
        return ids[defined]

    def _sites(self, points: Points) -> Sites:
        return Sites(self._mesh, points, self._on_facets)
