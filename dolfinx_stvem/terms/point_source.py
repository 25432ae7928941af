"""Point sources with the powers ``P`` at the places ``x``: ``-∫ P(t) Π^N v(x(t), t) dt``.

A point value of a projection errs by the projection's order, and gains none from orthogonality as
an integral does. So the sources are tested with ``Π^N v``, the best polynomial that a scheme has.
"""

import zlib
from functools import cached_property, partial

import numpy as np

from dolfinx_stvem.element.batching import apply, transposed
from dolfinx_stvem.element.polynomials import legendre, legendre_ends
from dolfinx_stvem.materials.fields import Fields
from dolfinx_stvem.mesh.bodies import spread_to_neighbours
from dolfinx_stvem.physics.parameters import Sensitivities
from dolfinx_stvem.physics.problem import ProblemData
from dolfinx_stvem.physics.time_table import TimeTable
from dolfinx_stvem.quadrature.paths import Path, sample_path
from dolfinx_stvem.quadrature.rules import Quadrature
from dolfinx_stvem.space.times import Span
from dolfinx_stvem.space.vector import SlabVector
from dolfinx_stvem.terms.common.batches import CellBatch, CellBatches
from dolfinx_stvem.terms.common.cells import SourceResidual
from dolfinx_stvem.terms.common.conductivity_weights import add_field_weights, add_size_weights
from dolfinx_stvem.terms.common.heat_rates import HeatRates
from dolfinx_stvem.terms.common.path_points import PathPoints
from dolfinx_stvem.terms.common.strong_form import SlabField, StrongForm, StrongResidual
from dolfinx_stvem.terms.interface import (
    UNBOUNDED,
    CellTerm,
    Forcing,
    Perturbation,
    Residual,
    SlabContext,
    SlabTerm,
)
from dolfinx_stvem.util.arrays import Floats, Ints, offsets_of, sum_rows
from dolfinx_stvem.util.parallel import check_same, collective, reduce

#: An oscillation below this share of the power is round-off.
_ROUND_OFF = 1e-11

#: A source that jumps from cell to cell makes the temperature oscillate by this multiple of its
#: power over the cell's conductance. That fades by a factor from cell to cell, over some layers.
#: These sizes are observed, and not proven.
_OSCILLATION = 0.3
_FADING = 0.3
_LAYERS = 6

_BETWEEN_LAWS = (
    "gradient cannot serve a PointSource between two materials of which one has a law for its "
    "conductivity. They share its power by a typical value of that law, which has no derivative. "
    "Move the source a little into one of them."
)

_BETWEEN_CELLS = (
    "the load jumps where the source passes from cell to cell, and this one moves or lies on a "
    "facet. Put a fixed source inside a cell, or give a smooth spot as a source with from_ufl"
)


class PointSources(CellTerm):
    """The point sources of a problem. Cells that share a point share it by their conductivities.

    Attributes:
        sources: The sources, with those that depend on time last.
    """

    symmetric = True
    handles_offset = True

    def __init__(self, problem: ProblemData, quadrature: Quadrature) -> None:
        super().__init__(problem, quadrature)
        self.sources = sorted(problem.point_sources, key=lambda source: source.timed)
        self._space = quadrature.space
        self._diagnostics = quadrature.diagnostics

    @classmethod
    def occurs_in(cls, problem: ProblemData) -> bool:
        return bool(problem.point_sources)

    def on_slab(self, context: SlabContext) -> SlabTerm:
        return _PointsOnSlab(self, context, self._paths(context.span))

    def tables(self) -> list[TimeTable]:
        return list(dict.fromkeys(table for source in self.sources for table in source.tables))

    def forcing(self) -> Forcing:
        return UNBOUNDED  # no refinement ends the ripples beside a point

    def _paths(self, span: Span) -> list[Path]:
        """Put a rule on each source. Those that do not depend on time are checked all at once."""
        comm = self._space.mesh.comm
        sources = self.sources
        along = partial(sample_path, space=self._space, span=span, diagnostics=self._diagnostics)
        with collective(comm):
            paths = [along(source) for source in sources if not source.timed]
        values = b"".join(path.powers.tobytes() + path.positions.tobytes() for path in paths)
        check_same(comm, "point_sources", zlib.crc32(values))
        return paths + [along(source) for source in sources if source.timed]


class _PointsOnSlab(SlabTerm):
    def __init__(self, term: PointSources, context: SlabContext, paths: list[Path]) -> None:
        super().__init__(term, context)
        self._term = term
        self._paths = paths
        self._joined = joined = Path.joined(paths)
        self._space = space = context.batches.space
        self._conductivities = context.batches.medium.conductivity.sizes
        self._located = PathPoints(space, joined, self._conductivities, context.span.t0)
        stretch = context.span.stretch(context.inverse_step)
        factors = [stretch if source.tables else 1 for source in term.sources]
        #: The share of each point of the paths in the mean over the slab.
        self._durations = self._at_points(factors) * joined.weights
        self._batches = context.batches
        #: The load on the modes of ``Π^N v``, per unit volume and time.
        self._table = self._located.load(self._durations * joined.powers)
        self._table *= space.mask(space.scheme.field)
        self.load = _PointLoad(context.batches, self._table)

    def add_sensitivities(self, u: Fields, weights: SlabVector, total: Sensitivities) -> None:
        sources, located, joined = self._term.sources, self._located, self._joined
        space, batches = self._space, self._batches
        if (materials := batches.medium.materials) and located.lies_between(
            materials.law_numbers()
        ):
            raise ValueError(_BETWEEN_LAWS)
        signals = [signal for source in sources for signal in source]
        if not total.uses(*signals, *batches.medium.conductivity.data):
            return
        volumes = space.element_volumes[:, None, None]
        test = SlabVector(weights.cells / volumes, weights.facets)
        add_field_weights(batches, -volumes * self._table, test, total)
        of_table = -volumes * batches.field(test)
        durations = self._durations[located.points]
        of_powers = durations * located.tested(of_table[located.elements])
        offsets = offsets_of([len(path.powers) for path in self._paths])
        owners = offsets.searchsorted(located.points, side="right") - 1
        by_power = np.bincount(
            owners, of_powers * joined.table_values[located.points], len(sources)
        )
        for (power, _), weight in zip(sources, by_power, strict=True):
            if power.constant is not None and total.uses(power):
                total.add_to_parameter(power.constant, weight)
        powers = joined.powers[located.points]
        if total.uses(*batches.medium.conductivity.data):
            of_sizes = located.conductivity_weights(of_powers * powers)
            add_size_weights(batches.medium, of_sizes, total)
        if total.uses(*(source.position for source in sources)):
            gradients = space.basis.gradient(of_table[located.elements], located.cells)
            slopes = np.array([located.tested(along) for along in np.moveaxis(gradients, 2, 0)])
            self._add_position_weights((durations * powers * slopes).T, owners, total)

    def _add_position_weights(self, weights: Floats, owners: Ints, total: Sensitivities) -> None:
        """Add the weights of the coordinates of the located points, given the source of each."""
        sources = self._term.sources
        hits = reduce(self._space.mesh.comm, np.bincount(owners, minlength=len(sources)))
        sums = sum_rows(owners, weights, len(sources))
        for (_, position), path, count, row in zip(sources, self._paths, hits, sums, strict=True):
            if position.table is not None or count > len(path.powers):
                total.refuse(position, _BETWEEN_CELLS)
            if position.constant is not None and total.uses(position):
                unused = position.constant.value.size - len(row)
                total.add_to_parameter(position.constant, np.pad(row, (0, unused)))

    def perturbation(self, u: Fields) -> Perturbation:
        """Put the largest oscillation of each power into the highest mode, along its path."""
        space, located = self._space, self._located
        degree = space.time_degree
        amplitudes = self._at_points(
            [
                _oscillation(path, degree) if source.power.is_callable else 0.0
                for source, path in zip(self._term.sources, self._paths, strict=True)
            ]
        )
        powers = amplitudes * self._joined.weights / legendre_ends(degree)[1, -1]
        sizes = located.densities * powers[located.points]
        rows = space.zeros()
        rows[:, -1, 0] = np.bincount(located.elements, sizes, len(rows))
        ratio = np.inf if amplitudes.any() else 0.0
        return Perturbation(ratio, self._joined.jump, SourceResidual(space, rows))

    def table_rises(self, u: Fields) -> list[Perturbation]:
        """Put each change at the middle of its path, since a brief one is not spread along it.

        A source that is displaced by the diameter of its cell takes all its power from that cell.
        """
        space, located = self._space, self._located
        mesh = space.mesh
        loads = {
            table: np.zeros((mesh.num_cells, space.basis.size)) for table in self._term.tables()
        }
        offsets = offsets_of([len(path.powers) for path in self._paths])
        middles = (offsets[:-1] + offsets[1:]) // 2
        for (power, position), path, middle in zip(
            self._term.sources, self._paths, middles, strict=True
        ):
            if power.table is None and position.table is None:
                continue
            here = np.flatnonzero(located.points == middle)
            cells = located.cells[here]
            unit = located.densities[here, None] * located.basis_at(here)
            unit[:, 1:] *= not path.moves  # or the response would vary from slab to slab
            if power.table is not None:
                loads[power.table][cells] += unit * power.scale(mesh)
            if position.table is not None:
                moved = np.abs(path.powers).max() * abs(position.scale(mesh))
                loads[position.table][cells] += unit * moved / mesh.diameters[cells, None]
        in_time = np.eye(space.time_degree + 1, 1) * space.mask(space.scheme.field)
        in_time /= space.substeps[space.element_cells, None, None]
        return [
            Perturbation(load=_PointLoad(self._batches, load[space.element_cells, None] * in_time))
            for load in loads.values()
        ]

    def mesh_oscillations(self) -> Floats | float:
        mesh, located = self._space.mesh, self._located
        if mesh.dim == 1 and mesh.symmetry is None:  # the temperature at the source is finite
            return 0.0
        moving = np.concatenate([np.abs(path.powers) * path.moves for path in self._paths])
        powers = np.zeros(mesh.num_cells)
        np.maximum.at(powers, located.cells, moving[located.points])
        resistances = mesh.diameters**2 / (self._conductivities * mesh.cells.measures)
        return spread_to_neighbours(mesh, _OSCILLATION * powers * resistances, _FADING, _LAYERS)

    def strong_form(self, u: Fields) -> StrongForm:
        return partial(_add_strong_form, self._table, np.unique(self._joined.positions, axis=0))

    def _at_points(self, of_sources: list[float]) -> Floats:
        """Repeat a number for each source at all points of its path."""
        return np.repeat(of_sources, [len(path.powers) for path in self._paths])


class _PointLoad(Residual):
    """A load on ``Π^N v``. Its means, which hold all the heat, are those of ``Π* v``."""

    def __init__(self, batches: CellBatches, table: Floats) -> None:
        self._batches = batches
        self._table = table

    def add_to(self, total: SlabVector) -> None:
        total.cells[..., 0] -= self._table[..., 0]
        self._batches.add_rows(self._higher_modes, total)

    def add_heat_rates(self, rates: HeatRates) -> None:
        SourceResidual(self._batches.space, self._table).add_heat_rates(rates)
        for batch, rows in self._higher_modes:
            batch.add_flux_rows(rows[batch.measured, ..., batch.num_interior :], rates)

    @cached_property
    def _higher_modes(self) -> list[tuple[CellBatch, Floats]]:
        """The local rows of each batch that the modes which vary in space make."""
        table = -self._table * (np.arange(self._table.shape[2]) > 0)
        return [
            (batch, apply(transposed(batch.projection), batch.place.take(table, batch.field)))
            for batch in self._batches
        ]


def _oscillation(path: Path, degree: int) -> float:
    """Return how far a power is from its projection onto the polynomials of a degree in time."""
    table = legendre(degree, path.fractions)
    distance = np.abs(path.powers - (table * path.weights) @ path.powers @ table).max()
    return float(distance) * (distance > _ROUND_OFF * np.abs(path.powers).max())


def _add_strong_form(table: Floats, places: Floats, u: SlabField, residual: StrongResidual) -> None:
    residual.cells -= table * u.space.substeps[u.space.element_cells, None, None]
    residual.singularities.append(places)
