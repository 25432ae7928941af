"""A source, an inflow, a film coefficient or an emissivity, read at the temperature of the body."""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.basis.integrator import Integrator
from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.law_range import LawRange
from dolfinx_stvem.physics.laws import Law
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.data_moments import DataMoments, DataOscillation
from dolfinx_stvem.quadrature.integration import Choice
from dolfinx_stvem.quadrature.nodes import Nodes, TimeNodes, radau_nodes
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.parallel import collective, extremes, on_any_rank, reduce

#: A derivative is a difference over this share of the temperature.
_DIFFERENCE = 2.0**-25


class Patch(NamedTuple):
    """Some of the nodes of a law.

    Attributes:
        nodes: The nodes.
        rows: The element, or the time-like facet, of each of their members.
        sites: Their points in space.
        times: Their times.
        given: If the law is a plain datum, its values.
    """

    nodes: Nodes
    rows: Ints
    sites: Sites
    times: list[float]
    given: Floats | None


class SampledLaw:
    """A law on some cells or facets. All methods are collective.

    Its nodes are the Radau points of the plain rule in space. If it takes the points and the time,
    it is first probed as a datum, at one typical temperature. The nodes then follow the pulses and
    the spots that this shows.

    Args:
        law: The law. A datum stands for one that does not depend on the temperature.
        quadrature: The rules.
        ids: The regions.
        entries: On facets, the unknowns of each row of the quadrature.

    Attributes:
        ids: The same.
        range: That of a function of the temperature alone, once a slab has been followed.
        patches: The nodes on the slab that has been followed last.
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
        self._portions = {
            count: quadrature.portion(ids[quadrature.steps[ids] == count])
            for count in quadrature.all_steps
        }
        self._typical = np.zeros(1)
        self._size = 0.0
        self._probed: tuple[Datum, ...] = ()
        if isinstance(law, Law) and law.timed:
            typical = self._typical
            self._probed = (
                Datum(law.name, lambda x, t: law(typical.repeat(x.shape[1]), x, t), timed=True),
            )
        self._moments = DataMoments(quadrature, [(ids, self._probed)] if self._probed else [])
        self.patches: list[Patch] = []

    def follow(self, span: Span, temperatures: Floats) -> None:
        """Choose the nodes on a slab, given the temperature of each cell at its start."""
        mesh = self._quadrature.space.mesh
        cells = mesh.facet_cells[self.ids] if self._quadrature.on_facets else self.ids
        temperatures = temperatures[cells]
        sums = temperatures.sum(), np.abs(temperatures).sum(), len(temperatures)
        total, size, count = reduce(self._comm, sums)
        self._typical[:] = total / count
        self._size = size / count
        if isinstance(self._law, Law) and not self._law.table:
            self._check(self._law, span, temperatures)
        if self._probed:
            self._moments.on(span)
        choices = self._quadrature.choices
        self.patches = [
            patch
            for count, portion in self._portions.items()
            for step, own in enumerate(span.split(count))
            for patch in self._patches(
                portion, step, own, choices.get((self._probed, count, step), Choice())
            )
        ]

    def misfit(self, modes: Bools) -> DataOscillation:
        """Return :meth:`DataMoments.misfit` of the law at the typical temperature."""
        return self._moments.misfit(modes)

    def values(self, patch: Patch, u: Floats) -> Floats:
        """Evaluate the law for temperatures at the nodes, and refuse values that are wrong."""
        return self._read(patch, u, strict=True) if patch.given is None else patch.given

    def slopes(self, patch: Patch, u: Floats, values: Floats) -> Floats:
        """Differentiate the law by a difference: upwards, or else downwards at its range's end."""
        if patch.given is not None:
            return np.zeros(u.shape)
        size = self._size or reduce(self._comm, np.abs(u).max(initial=0), MPI.MAX) or 1.0
        slopes = np.full(u.shape, np.nan)
        for sign in (1, -1):
            beside = u + sign * _DIFFERENCE * (np.abs(u) + size)
            try:
                differences = (self._read(patch, beside, strict=False) - values) / (beside - u)
            except Exception:  # it has been raised on all ranks
                continue
            slopes = np.where(np.isfinite(slopes), slopes, differences)
            if not on_any_rank(self._comm, ~np.isfinite(slopes)):
                return slopes
        return np.where(np.isfinite(slopes), slopes, 0)

    def _check(self, law: Law, span: Span, temperatures: Floats) -> None:
        """Look at a function anew, as the user may have changed it."""
        if law.timed:
            x = next(x for _, sites in self._portions.values() for x in sites.portions)
            with collective(self._comm):
                law.check_pointwise(self._typical[0], x[:, [0, 0]], (span.t0 + span.t1) / 2)
            return
        anchors = [self._typical[0], *map(float, extremes(self._comm, temperatures))]
        with collective(self._comm):
            self.range = LawRange(law, [*anchors, self.range.anchor] if self.range else anchors)

    def _read(self, patch: Patch, u: Floats, strict: bool) -> Floats:
        law = self._law
        assert isinstance(law, Law)
        read = law.checked if strict else law
        values = np.empty(u.shape)
        with collective(self._comm):
            if not law.timed:
                return (self.range.values if self.range else law)(u.ravel()).reshape(u.shape)
            for x, part in zip(patch.sites.portions, patch.sites.slices, strict=True):
                for row, own, t in zip(values, u[:, part], patch.times, strict=True):
                    row[part] = read(own if len(own) else self._typical, x, t)[: len(own)]
        return values

    def _patches(self, portion: Portion, step: int, span: Span, choice: Choice) -> Iterator[Patch]:
        """Yield the nodes on one substep: those of the plain rule, and those of its fragments."""
        quadrature = self._quadrature
        degree = quadrature.space.time_degree
        time = radau_nodes(degree)
        if choice.in_time is not None:
            time = TimeNodes.of_rule(degree, *choice.in_time.points_and_weights)
        fragments = choice.in_space
        if fragments is None:
            yield self._patch(portion, None, step, span, time)
            return
        whole = ~np.isin(portion.integrator.ids, fragments.owners)
        yield self._patch(portion, whole * 1.0, step, span, time)
        measures = np.bincount(fragments.owners, fragments.weights.sum(axis=1))
        sites = Sites(quadrature.space.mesh, fragments, quadrature.on_facets)
        parts = Portion(Integrator.on_fragments(fragments, quadrature.basis), sites)
        yield self._patch(parts, 1 / measures[fragments.owners], step, span, time)

    def _patch(
        self, portion: Portion, shares: Floats | None, step: int, span: Span, time: TimeNodes
    ) -> Patch:
        integrator, sites = portion
        rows = self._quadrature.offsets[integrator.ids] + step
        index = rows if self._entries is None else self._entries[rows]
        # A law may be switched at the end of the step, and must be read before that.
        last = span.t1 - min(16 * np.spacing(abs(span.t1)), (span.t1 - span.t0) / 1000)
        times = np.minimum(span.times(time.points), last).tolist()
        given = None
        if isinstance(self._law, Datum):
            read = self._law.bind(sites)
            with collective(self._comm):
                given = read([0.0])[0]
        return Patch(Nodes(integrator, index, time, shares), rows, sites, times, given)
