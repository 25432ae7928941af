"""The readers of probes and means, which are linear in the temperature."""

import numpy as np

from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.select.selection import select_cells
from dolfinx_stvem.physics.quantities import Mean, Probe
from dolfinx_stvem.quadrature.crossings import locate_points
from dolfinx_stvem.solution.quantities.places import selected_sides
from dolfinx_stvem.solution.quantities.reader import Instants, TemperatureReader, TimeModes
from dolfinx_stvem.solution.snapshot import FacetTemperature, Snapshot
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.util.arrays import Floats, Ints, Ragged, dot, in_3d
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
        self._elements, self._owners = elements.values, elements.rows
        self.modes = TimeModes.of_elements(space, self._elements)

    def of_table(self, table: Floats, weights: Floats) -> Floats:
        """Return the collected coefficients of the :attr:`modes`."""
        rows = (weights[:, None] * self._rows)[self._owners]
        return self.modes.collect(dot(table[self._elements, :, : rows.shape[1]], rows[:, None]))

    def of_state(self, state: Snapshot, weights: Floats) -> float:
        """Return the sum for the temperature of a state."""
        return float(weights @ dot(state.field[self.cells, : self._rows.shape[1]], self._rows))


class CellMean(TemperatureReader):
    """A weighted mean of one number for each of some cells, as in :class:`_CellSum`."""

    def __init__(self, space: Discretisation, cells: Ints, rows: Floats, weights: Floats) -> None:
        self._comm = space.mesh.comm
        self._sum = _CellSum(space, cells, rows)
        self._weights = weights

    @classmethod
    def of_volume(cls, space: Discretisation, mean: Mean) -> "CellMean":
        """Make the reader of a mean over cells."""
        cells = np.flatnonzero(select_cells(space.mesh, "cells", mean.cells))
        return cls(space, cells, np.ones((len(cells), 1)), space.mesh.cells.measures[cells])

    def weights(self, medium: Medium) -> Floats:
        """Return the weight of each cell."""
        return self._weights

    def read(self, instants: Instants) -> Floats:
        collected, totals = [], []
        for slab in instants.slabs:
            weights = self.weights(slab.medium)
            collected.append(self._sum.of_table(slab.unknowns.field, weights))
            totals.append(weights.sum())
        local = self._sum.modes.evaluate(collected, instants), np.array(totals)[instants.positions]
        return np.divide(*reduce(self._comm, local))

    def read_state(self, state: Snapshot) -> float:
        weights = self.weights(state.medium)
        return np.divide(*reduce(self._comm, [self._sum.of_state(state, weights), weights.sum()]))


class PointValue(CellMean):
    """The mean over the cells that hold a point, weighted by their conductivity."""

    def __init__(self, space: Discretisation, probe: Probe) -> None:
        cells, weights = _cells_at(space.mesh, probe)
        x = np.tile(probe.point[: space.mesh.dim], (len(cells), 1))
        rows = space.basis.tabulate(cells, x, np.zeros_like(x)[:, None])[..., 0]
        super().__init__(space, cells, rows, weights)

    def weights(self, medium: Medium) -> Floats:
        return self._weights * medium.conductivity.sizes[self._sum.cells]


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
        for slab in instants.slabs:
            of_unknowns, of_traces = self._split(slab.facet_temperature)
            on_facets.append(of_unknowns)
            in_cells.append(self._traces.of_table(slab.unknowns.field, of_traces))
        values = self._modes.evaluate(on_facets, instants)
        return reduce(self._comm, values + self._traces.modes.evaluate(in_cells, instants))

    def read_state(self, state: Snapshot) -> float:
        if state.facets is None:
            return float(reduce(self._comm, self._traces.of_state(state, self._weights)))
        of_unknowns, of_traces = self._split(state.facets)
        at_the_end = self._modes.tabulate(np.ones(1), np.zeros(1))[0] @ of_unknowns
        return float(reduce(self._comm, at_the_end + self._traces.of_state(state, of_traces)))

    def _split(self, temperature: FacetTemperature) -> tuple[Floats, Floats]:
        """Return the collected sum of the unknowns, and the weights of the traces beside them."""
        weights = self._weights * temperature.known[self._facets]
        moments = weights[self._owners] * temperature.moments[self._dofs]
        return self._modes.collect(moments), self._weights - weights
