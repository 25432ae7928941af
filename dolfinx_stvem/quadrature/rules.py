"""Integrals of data over the elements, or over the facets that can have conditions."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.cell import Basis
from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.diagnostics import QuadratureDiagnostics
from dolfinx_stvem.quadrature.integration import Choice, Integrand, Integration, Task
from dolfinx_stvem.quadrature.time_rules import TimeRule
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, offsets_of
from dolfinx_stvem.util.parallel import distinct

#: A rank integrates data on about so many pieces at a time.
_PORTION = 100_000

#: What each datum has needed on each substep of a slab, by the data, their substeps and the step.
Choices = dict[tuple[tuple[Datum, ...], int, int], Choice]


class Integrals(NamedTuple):
    """The means of an integrand, by element or region, and what their rules have found.

    Attributes:
        values: The means.
        rough_in_time: Whether the plain rule in time has fallen short.
        rough_in_space: Whether that in space has.
        rules: Some elements, with their rule in time.
    """

    values: Floats
    rough_in_time: Bools
    rough_in_space: Bools
    rules: list[tuple[Ints, TimeRule]]


class Quadrature:
    """Quadrature on the cells, or on the facets, of a space. All methods are collective.

    Args:
        space: The space.
        degree: The degree of the plain rules in space and in time, or None for the default.
        on_facets: Whether the regions are the facets. Only those on the boundary have steps, and
            those with an inner condition that this rank owns.
        thorough: Whether the rules follow the data. If not, they only follow a singular start.

    Attributes:
        steps: The number of elements, or of time-like facets, over each region.
        all_steps: The numbers of these that occur on any rank, sorted.
        offsets: The first of these over each region, and their total number.
        diagnostics: What has been seen of the data.
        choices: The rules that the last slab has needed.
        given: Rules to take on the next slab, in place of looking for them.
    """

    def __init__(
        self,
        space: Discretisation,
        degree: int | None,
        on_facets: bool = False,
        thorough: bool = True,
    ) -> None:
        self.space = space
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
        self.choices: Choices = {}
        self.given: Choices = {}
        self._thorough = thorough
        degree, self._time_degree = space.scheme.rule_degrees(space.all_degrees[-1], degree)
        if on_facets:  # with the rule of the basis, data are projected exactly on curved facets
            degree = max(degree, space.facet_basis.rule_degree)
        self._load_degree = max(degree, 2 * space.test_degree)
        self._mass_degree = max(degree, 2 * self.basis.degree)
        self._integrators: dict[tuple[int, bytes], Integrator] = {}
        #: The rules of some data on the regions with a number of steps, or with 0 at one time.
        self._integrations: dict[tuple[tuple[Datum, ...], int], Integration] = {}

    def portion(self, ids: Ints, degree: int | None = None) -> Portion:
        """Return the points of a rule on some regions. The default rule is exact for masses."""
        degree = degree or self._mass_degree
        key = degree, ids.tobytes()
        if key not in self._integrators:
            self._integrators[key] = Integrator.on_regions(self.regions, self.basis, degree, ids)
        integrator = self._integrators[key]
        return Portion(integrator, Sites(self.space.mesh, integrator, self.on_facets))

    def release(self) -> None:
        """Free the points of rules that :meth:`integrate` does not use."""
        self._integrators = {
            k: i for k, i in self._integrators.items() if k[0] == self._load_degree
        }

    def undo_point(self) -> Callable[[], None]:
        """Return a function that restores the doubts, and where the rules look for detail."""
        doubts = dict(self.diagnostics.warnings)
        suspects = {key: copy(own.suspects) for key, own in self._integrations.items()}

        def undo() -> None:
            self.diagnostics.warnings = dict(doubts)
            for key, own in self._integrations.items():
                own.suspects = copy(suspects[key]) if key in suspects else own.suspects.fresh()

        return undo

    def integrate(
        self, parts: Sequence[Part], integrand: Integrand, shape: tuple[int, ...], span: Span
    ) -> Integrals:
        """Average an integrand over each element.

        Args:
            parts: The regions and their data, of which the rules follow the first. Other regions
                get zeros. The same data must come with the same regions each time.
            integrand: What to integrate.
            shape: The shape of its result on one element.
            span: The slab.
        """
        result = _zeros(self.offsets[-1], shape)
        for ids, data in parts:
            for count in self.all_steps:
                some = ids[self.steps[ids] == count]
                if (data, count) not in self._integrations:
                    self._integrations[data, count] = self._start(some, data, self._load_degree)
                for step, own in enumerate(span.split(count)):
                    rows = self.offsets[:-1] + step
                    task = Task(integrand, own, self._time_degree, result.values, rows)
                    integration = self._integrations[data, count]
                    given = self.given.get((data, count, step))
                    found = integration.follow(task, given) if given else integration.run(task)
                    rule, rough, self.choices[data, count, step] = found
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
        """Do what :meth:`integrate` does on each region at one time, with the rule for masses.

        The rules are kept if the same parts will come ``again``.
        """
        result = _zeros(len(self.regions), shape)
        task = Task(integrand, Span(t, t), 0, result.values, np.arange(len(self.regions)))
        kept = self._integrations if again else {}
        for ids, data in parts:
            if (data, 0) not in kept:
                kept[data, 0] = self._start(ids, data, self._mass_degree)
            result.rough_in_space[kept[data, 0].run(task)[1]] = True
        return result

    def _start(self, ids: Ints, data: tuple[Datum, ...], degree: int) -> Integration:
        """Split some regions into as many portions on each rank, so that arrays stay small."""
        mesh = self.space.mesh
        cells_per_rank = mesh.num_pieces_global // mesh.comm.size
        count = 1 if self.on_facets else 1 + cells_per_rank // _PORTION
        portions = [self.portion(some, degree) for some in np.array_split(ids, count)]
        diagnostics = self.diagnostics if self._thorough else None
        return Integration(portions, degree, self.basis, data, diagnostics)


def _zeros(count: int, shape: tuple[int, ...]) -> Integrals:
    in_time, in_space = np.zeros((2, count), dtype=bool)
    return Integrals(np.zeros((count, *shape)), in_time, in_space, [])
