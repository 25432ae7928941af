"""Integrals of data over the elements, or over the facets that can have conditions."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.integration import Integrand, Integration, IntegrationTask, RuleChoice
from dolfinx_stvem.quadrature.plain.interface import PlainRule
from dolfinx_stvem.quadrature.plain.kept import KeptRule
from dolfinx_stvem.quadrature.plain.streaming import StreamedRule, has_too_many_points
from dolfinx_stvem.quadrature.plain.subsampling import Subsample, is_large
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import distinct, on_any_rank, reduce

#: The approximate number of points at which a rank integrates data at a time.
_PORTION = 400_000

#: The rules chosen on a slab. The key is the data, their number of substeps, and the substep.
RuleChoices = dict[tuple[tuple[Datum, ...], int, int], RuleChoice]


class UsedRule(NamedTuple):
    """How some data have been integrated over one step.

    Attributes:
        data: The data.
        ids: Their regions that have this step.
        steps: The number of steps over those regions, or 0 for an instant.
        step: The position of this one among them.
        span: The step.
        in_time: The rule in time.
        choice: The rules in space.
    """

    data: tuple[Datum, ...]
    ids: Ints
    steps: int
    step: int
    span: Span
    in_time: TimeRule
    choice: RuleChoice


class Integrals(NamedTuple):
    """The means of an integrand, by element or region, and where the rules have been refined.

    Attributes:
        values: The means.
        rough_in_time: Whether the rule in time has been refined, for each entry of ``values``.
        rough_in_space: Whether the rule in space has been refined, for each entry of ``values``.
        rules: Pairs of some elements and their rule in time.
        used: The rules of each part on each step.
    """

    values: Floats
    rough_in_time: Bools
    rough_in_space: Bools
    rules: list[tuple[Ints, TimeRule]]
    used: list[UsedRule]


class Quadrature:
    """Quadrature on the cells, or on the facets, of a space. All methods are collective.

    Args:
        space: The space.
        degree: The degree of the plain rules in space and in time, or None for the default.
        on_facets: Whether the regions are the facets. Only boundary facets then have steps, and the
            owned facets with an inner condition.
        adaptive: Whether the rules adapt to the data. If not, they adapt only to a singularity at
            the start of a run.

    Attributes:
        degree: The degree that has been asked for, or None.
        steps: The number of elements, or of time-like facets, over each region.
        all_steps: The distinct values of ``steps`` on all ranks, sorted.
        offsets: The first element or time-like facet over each region, followed by their total.
        diagnostics: The ranges of the data, and the accuracy warnings.
        choices: The rules that the last slab has needed.
        instant_choices: The rules that each datum has last needed in :meth:`at_time`.
        prescribed_choices: The rules to use on the next slab, in place of adapting them.
    """

    def __init__(
        self,
        space: Discretisation,
        degree: int | None,
        on_facets: bool = False,
        adaptive: bool = True,
    ) -> None:
        self.space = space
        self.degree = degree
        self.on_facets = on_facets
        if on_facets:
            facets = space.mesh.facets
            self.regions = facets.regions
            self.basis: Basis | FacetBasis = space.facet_basis
            counted = space.moments.joints != Joint.PLAIN
            counted[facets.layout.size_local :] = False
            counted[facets.boundary] = True
            self.steps: Ints = space.moments.pieces * counted
            self.all_steps = distinct(space.mesh.comm, self.steps[counted])
        else:
            self.regions = space.mesh.cells
            self.basis = space.basis
            self.steps = space.substeps
            self.all_steps = space.all_substeps
        self.offsets = offsets_of(self.steps)
        self.diagnostics = QuadratureDiagnostics(space.mesh.comm)
        self.choices: RuleChoices = {}
        self.instant_choices: dict[Datum, RuleChoice] = {}
        self.prescribed_choices: RuleChoices = {}
        self._adaptive = adaptive
        degree, self._time_degree = space.scheme.rule_degrees(space.all_degrees[-1], degree)
        if on_facets:  # with the rule of the basis, data are projected exactly on curved facets
            degree = max(degree, space.facet_basis.rule_degree)
        self._load_degree = max(degree, 2 * space.test_degree)
        self._mass_degree = max(degree, 2 * self.basis.degree)
        self._integrators: dict[tuple[int, bytes, bool], Integrator] = {}
        #: The integration of some data, by the number of steps of its regions. 0 is an instant.
        self._integrations: dict[tuple[tuple[Datum, ...], int], Integration] = {}

    def portion(self, ids: Ints, degree: int | None = None, compact: bool = False) -> Portion:
        """Return the points of a rule on some regions.

        Args:
            ids: The regions.
            degree: The degree of the rule. The default rule is exact for masses.
            compact: Whether the regions may have compact rules, whose size does not depend on their
                pieces. These serve functions of the solution alone. No datum may be read at their
                points, which can lie outside a region.
        """
        degree = degree or self._mass_degree
        key = degree, ids.tobytes(), compact
        if key not in self._integrators:
            self._integrators[key] = Integrator.on_regions(
                self.regions, self.basis, degree, ids, compact
            )
        integrator = self._integrators[key]
        return Portion(integrator, Sites(self.space.mesh, integrator, self.on_facets))

    def portions(self, ids: Ints, degree: int | None = None) -> Iterator[Portion]:
        """Yield the :meth:`portion` on some regions, in parts if it is too large to keep."""
        degree = degree or self._mass_degree
        if has_too_many_points(self.space.mesh.comm, self.regions, ids):
            return map(self._portion_maker(degree), self._split(ids, degree))
        return iter([self.portion(ids, degree)])

    def release(self) -> None:
        """Free the points of rules that :meth:`integrate` does not use."""
        self._integrators = {
            k: i for k, i in self._integrators.items() if k[0] == self._load_degree
        }

    def save_state(self) -> Callable[[], None]:
        """Return a function that restores the present warnings and the state of the searches."""
        warnings = dict(self.diagnostics.warnings)
        saved = {
            key: (copy(i.space_search.candidates), i.shortcut)
            for key, i in self._integrations.items()
        }

        def undo() -> None:
            self.diagnostics.warnings = dict(warnings)
            for key, integration in self._integrations.items():
                search = integration.space_search
                candidates, shortcut = saved.get(key) or (search.candidates.fresh(), None)
                search.candidates, integration.shortcut = copy(candidates), shortcut

        return undo

    def integrate(
        self,
        parts: Sequence[Part],
        integrand: Integrand,
        shape: tuple[int, ...],
        span: Span,
        linear: bool = False,
    ) -> Integrals:
        """Average an integrand over each element.

        Args:
            parts: The regions and their data, with rules adapted to the first datum. Other regions
                get zeros. The same data must come with the same regions each time.
            integrand: What to integrate.
            shape: The shape of the integrand's result on one element.
            span: The slab.
            linear: Whether the integrand only takes moments of sums of the first datum's values.
        """
        result = _zeros(self.offsets[-1], shape)
        for ids, data in parts:
            for count in self.all_steps:
                some = ids[self.steps[ids] == count]
                if (data, count) not in self._integrations:
                    self._integrations[data, count] = self._create_integration(
                        some, data, self._load_degree, kept=True, on_steps=True
                    )
                for step, substep in enumerate(span.split(count)):
                    rows = self.offsets[:-1] + step
                    task = IntegrationTask(
                        integrand, substep, self._time_degree, result.values, rows, linear
                    )
                    integration = self._integrations[data, count]
                    choice = self.prescribed_choices.get((data, count, step))
                    found = integration.run_with(task, choice) if choice else integration.run(task)
                    rule, rough, choice = found
                    self.choices[data, count, step] = choice
                    result.used.append(UsedRule(data, some, count, step, substep, rule, choice))
                    result.rough_in_time[rows[some]] = len(rule.knots) > 2
                    result.rough_in_space[rows[rough]] = True
                    result.rules.append((rows[some], rule))
        return result

    def at_time(
        self,
        parts: Sequence[Part],
        integrand: Integrand,
        shape: tuple[int, ...],
        t: float,
        again: bool = False,
    ) -> Integrals:
        """Average an integrand over each region at the time ``t``, with the rule for masses.

        The other arguments are explained in :meth:`integrate`. With ``again``, the rules are kept
        for later calls with the same parts.
        """
        result = _zeros(len(self.regions), shape)
        task = IntegrationTask(
            integrand, Span(t, t), 0, result.values, np.arange(len(self.regions))
        )
        kept = self._integrations if again else {}
        for ids, data in parts:
            if (data, 0) not in kept:
                kept[data, 0] = self._create_integration(
                    ids, data, self._mass_degree, again, on_steps=False
                )
            rule, rough, choice = kept[data, 0].run(task)
            self.instant_choices[data[0]] = choice
            result.rough_in_space[rough] = True
            result.used.append(UsedRule(data, ids, 0, 0, task.span, rule, choice))
        return result

    def portions_of(self, used: UsedRule) -> Iterator[tuple[Portion, Bools | bool]]:
        """Yield the :meth:`PlainRule.portions` of a rule that has been used."""
        if used.steps == 0:
            return ((portion, True) for portion in self.portions(used.ids))
        return self._integrations[used.data, used.steps].plain.portions(used.choice.fits)

    def _create_integration(
        self, ids: Ints, data: tuple[Datum, ...], degree: int, kept: bool, on_steps: bool
    ) -> Integration:
        """Prepare the integration on some regions."""
        plain = self._plain_rule(ids, data, degree, kept, on_steps)
        diagnostics = self.diagnostics if self._adaptive else None
        return Integration(plain, degree, self.basis, data, diagnostics)

    def _plain_rule(
        self, ids: Ints, data: tuple[Datum, ...], degree: int, kept: bool, on_steps: bool
    ) -> PlainRule:
        """Make the rule on some regions.

        If it is ``kept`` for all slabs and runs ``on_steps``, the large regions get subsamples.
        """
        comm, regions = self.space.mesh.comm, self.regions
        has_functions = any(datum.holds_functions for datum in data)
        large = np.zeros(len(ids), dtype=bool)
        if on_steps and self._adaptive and len(data) == 1 and not has_functions:
            large = is_large(regions, ids, degree)
        # Functions on other meshes are located once, for points that are kept.
        if not (kept and has_functions) and has_too_many_points(comm, regions, ids[~large]):
            make = self._portion_maker(degree)
            return StreamedRule(self.space.mesh, self.on_facets, self._split(ids, degree), make)
        subsamples = []
        if on_any_rank(comm, large):
            subsamples = [
                Subsample(self.portion(some, degree), regions, self.basis, degree)
                for some in self._split(ids[large], degree)
            ]
            ids = ids[~large]
        portions = [self.portion(some, degree) for some in self._split(ids, degree)]
        return KeptRule(portions, subsamples)

    def _split(self, ids: Ints, degree: int) -> list[Ints]:
        """Cut some regions into small portions, of which all ranks have equally many."""
        points = reduce(self.space.mesh.comm, self.regions.count_points(ids, degree).sum(), MPI.MAX)
        return np.array_split(ids, 1 + int(points) // _PORTION)

    def _portion_maker(self, degree: int) -> Callable[[Ints], Portion]:
        """Return a function that makes portions anew, and holds no reference to this object."""
        mesh, regions, basis, on_facets = self.space.mesh, self.regions, self.basis, self.on_facets

        def make(ids: Ints) -> Portion:
            integrator = Integrator.on_regions(regions, basis, degree, ids)
            return Portion(integrator, Sites(mesh, integrator, on_facets))

        return make


def _zeros(count: int, shape: tuple[int, ...]) -> Integrals:
    in_time, in_space = np.zeros((2, count), dtype=bool)
    return Integrals(np.zeros((count, *shape)), in_time, in_space, [], [])
