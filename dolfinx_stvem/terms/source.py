"""The source that does not depend on the temperature: ``-(f, Π⁰_{p-1} v)_K`` of (2.25)."""

from functools import partial

from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.physics.cell_data import Part
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.change_detection import ChangeDetector, Fingerprint
from dolfinx_stvem.quadrature.data_moments import DataMoments, SlabMoments
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.quadrature.transposes.moments import add_slab_weights
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.cells import SourceResidual, source_weights
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    EMPTY_RANGE,
    CellTerm,
    Forcing,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
)


class Source(CellTerm):
    """The heat per volume and time, tested with the scheme's functions for the load.

    Attributes:
        space: The space.
        data: The data.
        parts: The cells of each datum.
        modes: The modes that the source is tested with.
        weights: The factors that turn its moments into rows.
        moments: The moments of the data.
    """

    symmetric = True
    handles_offset = True

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        super().__init__(problem, quadrature)
        self.space = space = quadrature.space
        self.parts = problem.source.parts(space.mesh)
        self.modes = space.mask(space.scheme.load)
        self.weights = source_weights(space, self.modes)
        self.moments = DataMoments(quadrature, self.parts)
        self.data = problem.source.data
        self._may_change = any(datum.may_change for datum in self.data)
        self._load: Residual | None = None
        self._diagnostics = quadrature.diagnostics
        self._detector = ChangeDetector(space.mesh, self.parts, on_facets=False)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        moments = self.moments.on(context.span, context.inverse_step)
        if self._load is None or not self.moments.constant:
            rows = moments.values * self.weights
            is_zero = self.moments.constant and not rows.any()
            self._load = Residual() if is_zero else SourceResidual(self.space, rows)
        return _SourceOnSlab(self, context, moments, self._load)

    def tables(self) -> list[TimeTable]:
        return self.moments.tables

    def data_fingerprints(self, t: float) -> list[Fingerprint]:
        return self._detector.fingerprints(t)

    def forcing(self) -> Forcing:
        return Forcing(EMPTY_RANGE, self._diagnostics.range_of(self.data), self._may_change)


class _SourceOnSlab(SlabTerm):
    def __init__(
        self, term: Source, context: SlabContext, moments: SlabMoments, load: Residual
    ) -> None:
        super().__init__(term, context)
        self._term = term
        self._moments = moments
        self.load = load

    def residuals(self, u: Fields) -> list[Residual]:
        return [self.load]

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        term = self._term
        if total.uses(*term.data):
            add_slab_weights(term.moments, self._moments, -term.weights * weights.cells, total)

    def perturbation(self, u: Fields) -> Perturbation:
        term = self._term
        moments, ratio, jump = self._moments.oscillation(term.modes)
        return Perturbation(ratio, jump, SourceResidual(term.space, moments * term.weights))

    def table_rises(self, u: Fields) -> list[Perturbation]:
        term = self._term
        loads = (SourceResidual(term.space, rise * term.weights) for rise in term.moments.rises())
        return [Perturbation(load=load) for load in loads]

    def strong_form(self, u: Fields) -> StrongForm:
        return partial(_add_strong_form, self._term.parts)


def _add_strong_form(parts: list[Part], u: SlabField, residual: StrongResidual) -> None:
    residual.sources += parts
