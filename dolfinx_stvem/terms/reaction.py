"""The source that is a law of the temperature: ``-(f(u), Π* v)_K``.

With the paper's test functions ``Π⁰_{p-1} v``, a stiff sink would not damp the highest modes.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.element.vem.condensation import LocalBlocks
from dolfinx_stvem.element.vem.forms import stacked_masses
from dolfinx_stvem.materials.between_nodes import missed_by_nodes
from dolfinx_stvem.materials.constitutive import FieldDerivative
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.materials.sampled_law import LawOnSlab, NodeGroup, SampledLaw
from dolfinx_stvem.materials.shifted_law import Shifts, largest_secants, shifted_values
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.quadrature.data_moments import DataOscillation
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatches
from dolfinx_stvem.terms.common.cells import SourceResidual, source_weights
from dolfinx_stvem.terms.common.round_off import RoundOff
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    CellTerm,
    Feedback,
    Forcing,
    Jacobian,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
    ValidRange,
)
from dolfinx_stvem.util.arrays import Floats, Ints


class Reaction(CellTerm):
    """The sources that are laws, read at their nodes.

    Attributes:
        space: The space.
        modes: The modes that the sources are tested with.
        weights: The factors that turn their moments into rows.
    """

    linear = False
    symmetric = True
    reads_data = False

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        super().__init__(problem, quadrature)
        self.space = space = quadrature.space
        self.modes = space.mask(space.scheme.star)
        self.weights = source_weights(space, self.modes)
        laws = problem.source.laws(space.mesh)
        self._laws = [SampledLaw(law, quadrature, cells) for cells, law in laws]

    @classmethod
    def occurs_in(cls, problem: ProblemData) -> bool:
        return problem.source.has_laws

    def on_slab(self, context: SlabContext) -> SlabTerm:
        means = context.temperature[:, 0]
        laws = [law.on_slab(context.span, means) for law in self._laws]
        return _ReactionOnSlab(self, context, laws)

    def forcing(self) -> Forcing:
        lows, highs = zip(*(law.seen for law in self._laws), strict=True)
        return Forcing(powers=(min(lows), max(highs)), changing=True)

    def valid_ranges(self) -> list[ValidRange]:
        return [ValidRange(law.range, cells=law.ids) for law in self._laws if law.range]

    def anchored_cells(self) -> Ints:
        return np.concatenate([law.ids for law in self._laws])


class _AtNodes(NamedTuple):
    """The temperatures at some nodes of a law, and its values there."""

    law: LawOnSlab
    group: NodeGroup
    u: Floats
    values: Floats


class _ReactionOnSlab(SlabTerm):
    def __init__(self, term: Reaction, context: SlabContext, laws: list[LawOnSlab]) -> None:
        super().__init__(term, context)
        self._term = term
        self._laws = laws

    def residuals(self, u: Fields) -> list[Residual]:
        rows = u.cached(self._moments) * self._term.weights
        return [SourceResidual(self._term.space, rows), RoundOff(self, u)]

    def linearise(self, u: Fields, picard: bool) -> Jacobian:
        return _ReactionJacobian(self._term, u.cached(self._slopes))

    def perturbation(self, u: Fields) -> Perturbation:
        term = self._term
        at_nodes = u.cached(self._at_nodes)
        parts = [law.oscillation(term.modes) for law in self._laws]
        parts += [missed_by_nodes(law, group, at, term.modes) for law, group, at, _ in at_nodes]
        moments, ratio, jump = DataOscillation.of_sum(parts)
        return Perturbation(ratio, jump, SourceResidual(term.space, moments * term.weights))

    def feedback(self, u: Fields, shifts: Shifts) -> Feedback:
        term = self._term
        tangents, excess, losses = (term.space.zeros() for _ in range(3))
        rises = False
        each = zip(u.cached(self._at_nodes), u.cached(self._slopes), strict=True)
        for (law, group, at, values), (_, slopes) in each:
            secants = largest_secants(at, values, shifted_values(law, group, at, shifts), slopes)
            rises |= bool((np.maximum(slopes, secants) > 0).any())
            for total, part in ((tangents, slopes), (excess, secants - slopes), (losses, -secants)):
                group.nodes.add_moments(np.maximum(part, 0), total)
        return Feedback(
            rises,
            SourceResidual(term.space, tangents * term.weights),
            SourceResidual(term.space, excess * term.weights),
            np.flatnonzero(losses[:, 0, 0] > 0),
        )

    def add_amplification(self, u: Fields, total: Floats) -> None:
        gains = np.zeros(len(total))
        for group, slopes in u.cached(self._slopes):
            _, largest = group.nodes.integrator.extremes(slopes)
            np.maximum.at(gains, group.cells, largest.max(axis=1))
        total += gains

    def strong_form(self, u: Fields) -> StrongForm:
        return partial(_add_strong_form, u.cached(self._moments))

    def _slopes(self, u: Fields) -> list[tuple[NodeGroup, Floats]]:
        at_nodes = u.cached(self._at_nodes)
        return [(group, law.slopes(group, at, values)) for law, group, at, values in at_nodes]

    def _at_nodes(self, u: Fields) -> list[_AtNodes]:
        at_nodes = []
        for law in self._laws:
            for group in law.groups:
                temperatures = group.nodes.values(u.temperature)
                at_nodes.append(_AtNodes(law, group, temperatures, law.values(group, temperatures)))
        return at_nodes

    def _moments(self, u: Fields) -> Floats:
        moments = self._term.space.zeros()
        for _, group, _, values in u.cached(self._at_nodes):
            group.nodes.add_moments(values, moments)
        return moments


class _ReactionJacobian(Jacobian):
    """The derivative of the sources, given their slopes at each group of nodes."""

    def __init__(self, term: Reaction, slopes: list[tuple[NodeGroup, Floats]]) -> None:
        self._term = term
        self._slopes = slopes

    def apply(self, change: Fields) -> Residual:
        rows = self._weighted(change.temperature) * self._term.weights
        return SourceResidual(self._term.space, rows)

    def add_transpose(self, weights: SlabVector, total: Fields) -> None:
        total.temperature[...] -= self._weighted(weights.cells * self._term.weights)

    def cell_blocks(self, batches: CellBatches, chain: FieldDerivative) -> Iterable[LocalBlocks]:
        modes = batches.space.coupled_time_modes
        count, _, size = self._term.modes.shape
        masses = np.zeros((count, modes, modes, size, size))
        for group, slopes in self._slopes:
            group.nodes.add_masses(slopes, masses, group.rows)
        factors = -self._term.weights * chain.mean_temperature_slopes()[:, None, None]
        masses *= factors[:, :modes, None, :, None]
        for batch in batches:
            of_batch = masses[batch.place.elements[..., 0]]
            yield LocalBlocks(cell_cell=stacked_masses(batch.star, of_batch, differentiate=False))

    def _weighted(self, table: Floats) -> Floats:
        """Return the moments of the slopes times the polynomials of a table."""
        moments = self._term.space.zeros()
        for group, slopes in self._slopes:
            group.nodes.add_moments(slopes * group.nodes.values(table), moments)
        return moments


def _add_strong_form(moments: Floats, u: SlabField, residual: StrongResidual) -> None:
    residual.cells -= moments
