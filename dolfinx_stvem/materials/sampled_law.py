"""A law that is read at the temperature of the body, at the nodes of each slab."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Law, NoValue
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.data_moments import DataMoments, DataOscillation, SlabMoments
from dolfinx_stvem.quadrature.integration import RuleChoice
from dolfinx_stvem.quadrature.nodes import Nodes, TimeNodes, radau_nodes
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import Comm, collective, extremes, on_any_rank, reduce

#: A derivative is a difference over this share of the temperature.
_DIFFERENCE = 2.0**-25


def is_same_everywhere(law: Law | Datum) -> bool:
    """Tell whether a law, or the datum that stands for one, can do without the place of a node."""
    return not law.timed if isinstance(law, Law) else law.constant is not None


class NodeGroup(NamedTuple):
    """Some of the nodes at which a law is read.

    Attributes:
        nodes: The nodes.
        rows: The element, or the time-like facet, of each of their members.
        cells: The cell of each member, or the cell beside it.
        sites: Their points in space.
        span: The step that they lie in.
        times: Their times.
        given: The values there, if the law is a datum that does not depend on the temperature.
    """

    nodes: Nodes
    rows: Ints
    cells: Ints
    sites: Sites
    span: Span
    times: list[float]
    given: Floats | None


class SampledLaw:
    """A law on some cells or facets, from slab to slab. All methods are collective.

    Its nodes are the Radau points of the plain rule in space. If it takes the points and the time,
    it is first integrated as a datum, at one typical temperature. The nodes are then refined for
    the pulses and the spots that this shows.

    Args:
        law: The law. A datum stands for one that does not depend on the temperature.
        quadrature: The rules.
        ids: The cells or the facets.
        entries: On facets, the unknowns of each time-like facet of the quadrature.

    Attributes:
        ids: The cells or the facets.
        range: The temperatures at which a function of the temperature alone is known to hold.
        seen: The least and the largest value of the law on this rank so far, at any iterate.
    """

    def __init__(
        self, law: Law | Datum, quadrature: Quadrature, ids: Ints, entries: Ints | None = None
    ) -> None:
        self._law = law
        self._quadrature = quadrature
        self._comm = quadrature.space.mesh.comm
        self._entries = entries
        self.ids = ids
        self.range: LawRange | None = None
        self.seen = np.array([np.inf, -np.inf])
        self._portions = {
            count: quadrature.portion(
                ids[quadrature.steps[ids] == count], compact=is_same_everywhere(law)
            )
            for count in quadrature.all_steps
        }
        self._typical = typical = np.zeros(1)
        #: The law at the typical temperature, if it depends on the points and the time.
        self._as_data: tuple[Datum, ...] = ()
        if isinstance(law, Law) and law.timed:
            self._as_data = (
                Datum(law.name, lambda x, t: law(typical.repeat(x.shape[1]), x, t), timed=True),
            )
        self._moments = DataMoments(quadrature, [(ids, self._as_data)] if self._as_data else [])

    def on_slab(self, span: Span, temperatures: Floats) -> LawOnSlab:
        """Choose the nodes on a slab, given the temperature of each cell at its start."""
        mesh = self._quadrature.space.mesh
        cells = mesh.facet_cells[self.ids] if self._quadrature.on_facets else self.ids
        temperatures = temperatures[cells]
        sums = temperatures.sum(), np.abs(temperatures).sum(), len(temperatures)
        total, size, count = reduce(self._comm, sums)
        self._typical[:] = total / count
        if isinstance(self._law, Law) and not self._law.table:
            self._check(self._law, span, temperatures)
        moments = self._moments.on(span) if self._as_data else None
        choices = self._quadrature.choices
        groups = [
            group
            for substeps, portion in self._portions.items()
            for step, part in enumerate(span.split(substeps))
            for group in self._groups(
                portion, step, part, choices.get((self._as_data, substeps, step), RuleChoice())
            )
        ]
        typical = self._typical.copy()
        return LawOnSlab(
            self._law, self.range, groups, moments, typical, size / count, self.seen, self._comm
        )

    def _check(self, law: Law, span: Span, temperatures: Floats) -> None:
        """Check a function anew, as the user may have changed it since the last slab."""
        if law.timed:
            x = next(x for _, sites in self._portions.values() for x in sites.portions)
            with collective(self._comm):
                law.check_pointwise(self._typical[0], x[:, [0, 0]], (span.t0 + span.t1) / 2)
            return
        anchors = [self._typical[0], *map(float, extremes(self._comm, temperatures))]
        with collective(self._comm):
            self.range = LawRange(law, [*anchors, self.range.anchor] if self.range else anchors)

    def _groups(
        self, portion: Portion, step: int, span: Span, choice: RuleChoice
    ) -> Iterator[NodeGroup]:
        """Yield the nodes on one substep: those of the plain rule, and those of its fragments."""
        quadrature = self._quadrature
        degree = quadrature.space.time_degree
        time = radau_nodes(degree)
        if choice.in_time is not None:
            time = TimeNodes.of_rule(degree, *choice.in_time.points_and_weights)
        fragments = choice.in_space
        if fragments is None:
            yield self._group(portion, None, step, span, time)
            return
        whole = ~np.isin(portion.integrator.ids, fragments.owners)
        yield self._group(portion, whole * 1.0, step, span, time)
        measures = np.bincount(fragments.owners, fragments.weights.sum(axis=1))
        sites = Sites(quadrature.space.mesh, fragments, quadrature.on_facets)
        parts = Portion(Integrator.on_fragments(fragments, quadrature.basis), sites)
        yield self._group(parts, 1 / measures[fragments.owners], step, span, time)

    def _group(
        self, portion: Portion, shares: Floats | None, step: int, span: Span, time: TimeNodes
    ) -> NodeGroup:
        integrator, sites = portion
        rows = self._quadrature.offsets[integrator.ids] + step
        index = rows if self._entries is None else self._entries[rows]
        times = span.times_before_end(time.points)
        given = None
        if isinstance(self._law, Datum):
            read = self._law.bind(sites)
            with collective(self._comm):
                given = read([0.0])[0]
        mesh, ids = self._quadrature.space.mesh, integrator.ids
        cells = mesh.facet_cells[ids] if self._quadrature.on_facets else ids
        nodes = Nodes(integrator, index, time, shares)
        return NodeGroup(nodes, rows, cells, sites, span, times, given)


@dataclass(frozen=True)
class LawOnSlab:
    """A law with its nodes on one slab. All methods are collective.

    Attributes:
        law: The law, or the datum that stands for one.
        range: The temperatures at which a function of the temperature alone is known to hold.
        groups: The nodes.
        moments: The moments at the typical temperature, if the law takes the points and the time.
        typical: The mean temperature at the start of the slab, as an array of one number.
        size: The mean absolute temperature at the start of the slab.
        seen: The least and the largest value so far, which :meth:`values` updates.
        comm: The ranks.
    """

    law: Law | Datum
    range: LawRange | None
    groups: list[NodeGroup]
    moments: SlabMoments | None
    typical: Floats
    size: float
    seen: Floats
    comm: Comm

    def values(self, group: NodeGroup, u: Floats) -> Floats:
        """Evaluate the law for the temperatures at some nodes, and refuse values that are wrong."""
        values = self._read(group, u, strict=True) if group.given is None else group.given
        self.seen[:] = values.min(initial=self.seen[0]), values.max(initial=self.seen[1])
        return values

    def unchecked(self, group: NodeGroup, u: Floats) -> Floats:
        """Evaluate the law for the temperatures at some nodes, whatever its values are."""
        return self._read(group, u, strict=False) if group.given is None else group.given

    def slopes(self, group: NodeGroup, u: Floats, values: Floats) -> Floats:
        """Differentiate the law by the temperature, given its values."""
        if group.given is not None:
            return np.zeros(u.shape)
        return self._differentiate(partial(self.unchecked, group), u, values)

    def components(self, group: NodeGroup, u: Floats, strict: bool = True) -> Floats:
        """Evaluate a law that may give matrices, with a first axis for their components."""
        law = self.law
        assert isinstance(law, Law)
        if law.timed:
            read = law.checked_components if strict else law.components
            return self._read_in_time(group, u, read, (law.rows**2, *u.shape))
        with collective(self.comm):
            return (self.range or law).components(u.ravel()).reshape(law.rows**2, *u.shape)

    def component_slopes(self, group: NodeGroup, u: Floats, components: Floats) -> Floats:
        """Differentiate the law by the temperature, given its :meth:`components`."""
        return self._differentiate(partial(self.components, group, strict=False), u, components)

    def oscillation(self, modes: Bools) -> DataOscillation:
        """Measure what the marked moments miss of the law in time, at the typical temperature."""
        if self.moments is None:
            return DataOscillation(np.zeros(modes.shape), 0.0, np.inf)
        return self.moments.oscillation(modes)

    def probe(self, group: NodeGroup, u: Floats, fractions: Floats | None = None) -> Floats:
        """Evaluate the law for any temperatures ``(k, N)``, with NaN where it has no value.

        A law that takes the time needs the fraction of the group's step for each row.
        """
        times = [] if fractions is None else group.span.times(fractions)
        try:
            return self._read(group._replace(times=times), u, strict=False)
        except NoValue:
            return np.full(u.shape, np.nan)

    def _read(self, group: NodeGroup, u: Floats, strict: bool) -> Floats:
        """Evaluate the law. All ranks raise :class:`NoValue` if other temperatures may serve."""
        law = self.law
        assert isinstance(law, Law)
        if not law.timed:
            with collective(self.comm):
                return (self.range.values if self.range else law)(u.ravel()).reshape(u.shape)
        return self._read_in_time(group, u, law.checked if strict else law, u.shape)

    def _read_in_time(
        self, group: NodeGroup, u: Floats, read: Callable[..., Floats], shape: tuple[int, ...]
    ) -> Floats:
        """Evaluate a function of the temperatures, the points and the time at some nodes."""
        values = np.empty(shape)
        try:
            with collective(self.comm):
                for x, part in zip(group.sites.portions, group.sites.slices, strict=True):
                    for i, (now, t) in enumerate(zip(u[:, part], group.times, strict=True)):
                        answer = read(now if len(now) else self.typical, x, t)
                        values[..., i, part] = answer[..., : len(now)]
        except NoValue:
            raise
        except Exception as error:
            raise NoValue(f"{self.law.name} has raised {error!r}") from error
        return values

    def _differentiate(self, read: Callable[[Floats], Floats], u: Floats, values: Floats) -> Floats:
        """Take a difference: upwards, or else downwards at the end of the law's range."""
        size = self.size or reduce(self.comm, np.abs(u).max(initial=0), MPI.MAX) or 1.0
        slopes = np.full(values.shape, np.nan)
        for sign in (1, -1):
            beside = u + sign * _DIFFERENCE * (np.abs(u) + size)
            try:
                differences = (read(beside) - values) / (beside - u)
            except NoValue:
                continue
            slopes = np.where(np.isfinite(slopes), slopes, differences)
            if not on_any_rank(self.comm, ~np.isfinite(slopes)):
                return slopes
        return np.where(np.isfinite(slopes), slopes, 0)
