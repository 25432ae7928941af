"""The readers of probes and means, which are linear in the temperature."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.materials.state import StateWeights
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.quantities import Mean, Probe
from dolfinx_stvem.quadrature.crossings import locate_points
from dolfinx_stvem.solution.instants import Instants
from dolfinx_stvem.solution.quantities.places import selected_sides
from dolfinx_stvem.solution.quantities.reader import TemperatureReader, TimeModes
from dolfinx_stvem.solution.quantities.weights import SparseWeights
from dolfinx_stvem.solution.result import SlabResult
from dolfinx_stvem.solution.snapshot import FacetTemperature, Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, dot, in_3d, sum_rows
from dolfinx_stvem.util.checks import coordinates
from dolfinx_stvem.util.parallel import on_any_rank, reduce


class _CellSum:
    """A weighted sum of one number for each of some cells, which is linear in its polynomial.

    Args:
        space: The space.
        cells: The cells, which may repeat.
        rows: The number that each of the first basis functions gives in each of those cells.
    """

    def __init__(self, space: Discretisation, cells: Ints, rows: Floats) -> None:
        self.cells = cells
        self._rows = rows
        elements = Ragged.from_ranges(space.element_offsets[cells], space.substeps[cells])
        self._owners = elements.rows
        self.modes = TimeModes.of_elements(space, elements.values)
        self._time_modes = count = space.time_degree + 1
        polynomials = (count * elements.values[:, None] + np.arange(count)).reshape(-1, 1)
        self._entries = space.basis.size * polynomials + np.arange(rows.shape[1])
        self._ones = np.ones(rows.shape[1])

    def factors(self, weights: Floats) -> Floats:
        """Return what :meth:`of_table` needs to know of the weight of each cell."""
        rows = (weights[:, None] * self._rows)[self._owners]
        return rows.repeat(self._time_modes, axis=0)

    def of_table(self, table: Floats, factors: Floats) -> Floats:
        """Return the collected coefficients of the :attr:`modes`."""
        return self.modes.collect((table.take(self._entries) * factors).dot(self._ones))

    def of_state(self, state: Snapshot, weights: Floats) -> float:
        """Return the sum for the temperature of a state."""
        return float(weights @ self.each_of_state(state))

    def each_of_state(self, state: Snapshot) -> Floats:
        """Return the number of each cell for the temperature of a state."""
        return dot(state.field[self.cells, : self._rows.shape[1]], self._rows)

    def each_of_tables(self, tables: list[Floats], of_modes: Floats) -> Floats:
        """Sum the number of each cell over some tables, given their weights of the modes."""
        coefficients = np.array([table.take(self._entries) for table in tables])
        products = of_modes * dot(coefficients, self.factors(np.ones(len(self.cells))))
        return sum_rows(
            self._owners.repeat(self._time_modes), products.sum(axis=0), len(self.cells)
        )

    def add_to_tables(
        self, slabs: Ints, of_modes: Floats, factors: Floats, total: SparseWeights
    ) -> None:
        """Add the derivative by the tables of some slabs, given their weights of the modes."""
        total.add("field", slabs[:, None, None], self._entries, of_modes[..., None] * factors)

    def add_to_state(self, weights: Floats, total: StateWeights) -> None:
        """Add the derivative of :meth:`of_state`."""
        np.add.at(total.field[:, : self._rows.shape[1]], self.cells, weights[:, None] * self._rows)


def _with_same_coefficients(instants: Instants) -> Iterator[tuple[Ints, list[SlabResult]]]:
    """Group the consecutive slabs with the same coefficients. Yield their positions, and them."""
    end = 0
    for _, group in groupby(instants.slabs, key=lambda slab: (slab.conditions, slab.medium)):
        slabs = list(group)
        end += len(slabs)
        yield np.arange(end - len(slabs), end), slabs


class CellMean(TemperatureReader):
    """A weighted mean of one number for each of some cells, as in :class:`_CellSum`."""

    _weighs_by_conductivity = False

    def __init__(self, space: Discretisation, cells: Ints, rows: Floats, weights: Floats) -> None:
        self._comm = space.mesh.comm
        self._sum = _CellSum(space, cells, rows)
        self._weights = weights
        #: The conductivities of the last slab, and the factors and the sum of its weights.
        self._conductivities: Floats | None = None
        self._factors: Floats = np.zeros(0)
        self._total = 0.0

    @classmethod
    def of_volume(cls, space: Discretisation, mean: Mean) -> "CellMean":
        """Make the reader of a mean over cells."""
        cells = np.flatnonzero(select_cells(space.mesh, "cells", mean.cells))
        return cls(space, cells, np.ones((len(cells), 1)), space.mesh.cells.measures[cells])

    def weights(self, medium: Medium) -> Floats:
        """Return the weight of each cell."""
        if self._weighs_by_conductivity:
            return self._weights * medium.conductivity.sizes[self._sum.cells]
        return self._weights

    def read(self, instants: Instants) -> Floats:
        collected, totals = [], []
        for slab in instants.slabs:
            self._weigh(slab.medium)
            collected.append(self._sum.of_table(slab.unknowns.field, self._factors))
            totals.append(self._total)
        local = self._sum.modes.evaluate(collected, instants), np.array(totals)[instants.positions]
        sums, weights = reduce(self._comm, local)
        return sums / weights

    def read_state(self, state: Snapshot) -> float:
        weights = self.weights(state.medium)
        return np.divide(*reduce(self._comm, [self._sum.of_state(state, weights), weights.sum()]))

    def add_derivative(self, instants: Instants, weights: Floats, total: SparseWeights) -> None:
        sums = self._sum.modes.sums(instants, weights)
        for rows, slabs in _with_same_coefficients(instants):
            medium = slabs[0].medium
            self._weigh(medium)
            of_modes = sums[rows] / reduce(self._comm, self._total)
            self._sum.add_to_tables(rows, of_modes, self._factors, total)
            if self._weighs_by_conductivity:  # which these slabs share
                tables = [slab.unknowns.field for slab in slabs]
                slopes = self._by_conductivity(medium, self._sum.each_of_tables(tables, of_modes))
                total.add("conductivities", rows[0], self._sum.cells, slopes)

    def add_state_derivative(self, state: Snapshot, weight: float, total: StateWeights) -> None:
        weights = self.weights(state.medium)
        factor = weight / reduce(self._comm, weights.sum())
        self._sum.add_to_state(factor * weights, total)
        if self._weighs_by_conductivity:
            values = factor * self._sum.each_of_state(state)
            slopes = self._by_conductivity(state.medium, values)
            np.add.at(total.conductivities, self._sum.cells, slopes)

    def _weigh(self, medium: Medium) -> None:
        """Make the factors those of a medium."""
        if (sizes := medium.conductivity.sizes) is not self._conductivities:
            weights = self.weights(medium)
            self._conductivities = sizes
            self._factors, self._total = self._sum.factors(weights), float(weights.sum())

    def _by_conductivity(self, medium: Medium, values: Floats) -> Floats:
        """Differentiate by each cell's conductivity, given its value per total weight."""
        weights = self.weights(medium)
        mean = np.divide(*reduce(self._comm, [weights @ values, weights.sum()]))
        return self._weights * (values - mean)


class PointValue(CellMean):
    """The mean over the cells that hold a point, weighted by their conductivity."""

    def __init__(self, space: Discretisation, probe: Probe) -> None:
        cells, weights = _cells_at(space.mesh, probe)
        x = np.tile(probe.point[: space.mesh.dim], (len(cells), 1))
        rows = space.basis.tabulate(cells, x, np.zeros_like(x)[:, None])[..., 0]
        super().__init__(space, cells, rows, weights)
        #: The cells of this rank that hold the point.
        self.cells = cells
        self._weighs_by_conductivity = bool(reduce(self._comm, len(cells)) > 1)


def _cells_at(mesh: MeshData, probe: Probe) -> tuple[Ints, Floats]:
    """Find the cells of this rank that a probe reads, and their weights. This is collective."""
    given = np.array(probe.point)
    if len(given) < mesh.dim:
        raise ValueError(f"{probe} needs {mesh.dim} coordinates, as the mesh has.")
    x = given[None, : mesh.dim]
    _, cells, weights = locate_points(mesh, x)
    surplus = given[mesh.dim :]
    plane = mesh.marks.lifted(in_3d(x).T)[mesh.dim : len(given), 0]
    in_the_plane = not surplus.any() or np.allclose(surplus, plane, 1e-6, 1e-9 * mesh.size)
    if not on_any_rank(mesh.comm, in_the_plane and len(cells) > 0):
        low, high = map(coordinates, mesh.bounding_box())
        raise ValueError(
            f"The probe at {coordinates(probe.point)} lies outside the mesh, which reaches from "
            f"{low} to {high}. Check its unit of length, or move it onto the body."
        )
    kept = select_cells(mesh, "cells", probe.cells)[cells]
    if not on_any_rank(mesh.comm, kept):
        raise ValueError(
            f"{probe} does not touch those cells. Move the point into them or onto their surface, "
            "or leave cells out."
        )
    return cells[kept], weights[kept]


class FacetMean(TemperatureReader):
    """The mean over some facets, in which the selected sides of a facet count equally.

    It is taken from the facets' unknowns, which are more accurate than the traces of the cells, and
    which the conditions act on. The traces serve where the unknowns are not the temperature, and in
    a state that no slab has led to.
    """

    def __init__(self, space: Discretisation, mean: Mean) -> None:
        mesh, moments = space.mesh, space.moments
        self._comm = mesh.comm
        sides = selected_sides(mesh, mean)
        self._facets = facets = mesh.facets.of_cells.values[sides]
        cells = mesh.facets.of_cells.rows[sides]
        counts = mesh.facets.on_both_sides(select_cells(mesh, "cells", mean.cells) * 1).sum(axis=1)
        counts[mesh.facets.boundary] = 1
        areas = space.facet_basis.areas[facets] / counts[facets]
        total = reduce(self._comm, areas.sum())
        if total == 0:
            raise ValueError(
                f"{mean} selects only the axis, which has no area. Use a Probe, a Maximum or a "
                "Minimum there."
            )
        self._weights = areas / total
        traces = space.facet_basis.against(space.basis, facets, cells)[0][:, 0]
        self._traces = _CellSum(space, cells, traces)
        unknowns = moments.of_sides(sides)  # behind a tight contact, they include the jump
        uniform = moments.table.space[moments.rows[unknowns.values]] == 0
        self._dofs, self._owners = unknowns.values[uniform], unknowns.rows[uniform]
        self._modes = TimeModes.of_facet_dofs(space, self._dofs)

    def read(self, instants: Instants) -> Floats:
        on_facets, in_cells = [], []
        for _, slabs in _with_same_coefficients(instants):
            of_unknowns, of_traces = self._split(slabs[0].facet_temperature)
            factors = self._traces.factors(of_traces)
            for slab in slabs:
                on_facets.append(
                    self._modes.collect(of_unknowns * slab.unknowns.facets[self._dofs])
                )
                in_cells.append(self._traces.of_table(slab.unknowns.field, factors))
        values = self._modes.evaluate(on_facets, instants)
        return reduce(self._comm, values + self._traces.modes.evaluate(in_cells, instants))

    def read_state(self, state: Snapshot) -> float:
        if state.facets is None:
            return float(reduce(self._comm, self._traces.of_state(state, self._weights)))
        of_unknowns, of_traces = self._split(state.facets)
        collected = self._modes.collect(of_unknowns * state.facets.moments[self._dofs])
        at_the_end = self._modes.at(1.0, 1.0)[0] @ collected
        return float(reduce(self._comm, at_the_end + self._traces.of_state(state, of_traces)))

    def add_derivative(self, instants: Instants, weights: Floats, total: SparseWeights) -> None:
        on_facets, in_cells = (m.sums(instants, weights) for m in (self._modes, self._traces.modes))
        for rows, slabs in _with_same_coefficients(instants):
            of_unknowns, of_traces = self._split(slabs[0].facet_temperature)
            total.add("facets", rows[:, None], self._dofs, of_unknowns * on_facets[rows])
            if of_traces.any():
                factors = self._traces.factors(of_traces)
                self._traces.add_to_tables(rows, in_cells[rows], factors, total)

    def add_state_derivative(self, state: Snapshot, weight: float, total: StateWeights) -> None:
        self._traces.add_to_state(weight * self._weights, total)

    def _split(self, temperature: FacetTemperature) -> tuple[Floats, Floats]:
        """Return the weights of the unknowns, and those of the traces beside them."""
        weights = self._weights * temperature.known[self._facets]
        return weights[self._owners], self._weights - weights
