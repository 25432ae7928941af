"""The cells of a space, in batches of stacks for the local kernels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_stvem.element.basis.facet import FacetBasis
from dolfinx_stvem.element.batching import batches, congruence, padded_size, quantise
from dolfinx_stvem.element.polynomials import Modes, dimension
from dolfinx_stvem.element.vem.stack import Stack, time_coupling
from dolfinx_stvem.materials.medium import Medium
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.moments import Joint
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, as_slice


@dataclass(frozen=True)
class Placement:
    """Where the unknowns of a batch of stacks lie in the arrays of the space.

    Attributes:
        cells: The cells.
        models: The cells whose geometry the stacks hold: one if all are congruent, and else all.
        dofs: The facet unknowns of each cell, shape ``(n, r)``. One past the last unknown pads.
        sides: The side of the cell that each of them lies on.
        elements: The elements of each cell, shape ``(n, substeps, 1)``.
    """

    cells: Ints
    models: Ints
    dofs: Ints
    sides: Ints
    elements: Ints

    def take(self, table: Floats, modes: Modes) -> Floats:
        """Return some modes of a table, with one row for each cell, substep after substep.

        The result may be a view of the table.
        """
        array, index = self._locate(table, modes)
        return array[index].reshape(len(self.cells), -1, *table.shape[3:])

    def put(self, table: Floats, modes: Modes, values: Floats) -> None:
        """Write rows such as those of :meth:`take` into a table."""
        array, index = self._locate(table, modes)
        array[index] = values.reshape(len(values), -1, len(modes))

    def add(self, table: Floats, modes: Modes, values: Floats) -> None:
        """Add rows such as those of :meth:`take` to a table."""
        array, index = self._locate(table, modes)
        array[index] += values.reshape(len(values), -1, len(modes))

    def subset(self, positions: Ints) -> Placement:
        """Return the placement of some of the cells."""
        arrays = ("cells", "dofs", "sides", "elements")
        return replace(self, **{name: getattr(self, name)[positions] for name in arrays})

    def for_each_time_mode(self, unknowns: Ints) -> Placement:
        """Repeat a placement in space, given the facet unknowns ``(m, N)`` of each time mode."""
        dofs = unknowns.take(self.dofs, axis=1, mode="clip").swapaxes(0, 1)
        real = self.dofs[:, None] < unknowns.shape[1]
        dofs = np.ascontiguousarray(np.where(real, dofs, unknowns.size))
        return _ProductPlacement(self.cells, self.models, dofs, self.sides[:, None], self.elements)

    def _locate(self, table: Floats, modes: Modes) -> tuple[Floats, Any]:
        """Return a view of a table, and the index of some modes in it. A flat one is far faster."""
        if table.ndim > 3 or not table.flags.c_contiguous:
            return table, (self.elements, modes.time, modes.space)
        _, count, size = table.shape
        key = count, size, *modes.degrees
        if (index := self._flat_indices.get(key)) is None:
            index = (self.elements * count + modes.time) * size + modes.space
            self._flat_indices[key] = index
        return table.ravel(), index

    @cached_property
    def _flat_indices(self) -> dict[tuple[int, ...], Ints]:
        return {}


class _ProductPlacement(Placement):
    """A placement whose arrays have one row for each time mode of each cell: ``(n, m, ...)``."""

    @cached_property
    def _rows(self) -> Ints | slice:
        return as_slice(self.cells)

    def take(self, table: Floats, modes: Modes) -> Floats:
        return table[self._rows, :, : len(modes)]

    def put(self, table: Floats, modes: Modes, values: Floats) -> None:
        table[self._rows, :, : len(modes)] = values

    def add(self, table: Floats, modes: Modes, values: Floats) -> None:
        table[self._rows, :, : len(modes)] += values


class StackedSpace(NamedTuple):
    """A space, and all its :func:`slab_stacks` if a check of the space has needed them."""

    space: Discretisation
    stacks: list[tuple[Placement, Stack]] | None = None


def slab_stacks(space: Discretisation, medium: Medium) -> Iterator[tuple[Placement, Stack]]:
    """Yield the :func:`stacks` of a space, or of its stationary part if that serves each mode."""
    return stacks(space.stationary if space.decouples else space, medium)


def stacks(
    space: Discretisation, medium: Medium, chosen: Bools | None = None
) -> Iterator[tuple[Placement, Stack]]:
    """Yield the cells of this rank, or the chosen ones, in batches.

    The call is collective, and the iteration is not.
    Cells share their matrices only if they have the same coefficients. The conductivity varies
    within all cells of a batch or within none, and has the same kind of law in all.
    """
    moments, basis = space.moments, space.facet_basis
    unit = max(1, np.gcd.reduce(moments.sizes))
    sizes = padded_size(moments.cell_counts // unit, lambda size: (size * unit) ** 2) * unit
    costs = (sizes + space.substeps * len(space.scheme.star(space.all_degrees[-1]))) ** 2
    varies = medium.conductivity.slots >= 0
    shapes = space.degrees, space.substeps, sizes, varies, medium.projects_gradient
    forms: tuple[Bools, ...] = (space.thin.lifted, space.thin.one_sided) if space.thin else ()
    forms += (space.cells_with_two_gradients,) if space.two_gradients else ()
    laws = (medium.local_laws, medium.matrix_laws) if medium.conduction else ()
    keys = _kinds(space, medium), costs, *shapes, *forms, *laws
    cells = np.arange(space.mesh.num_cells) if chosen is None else np.flatnonzero(chosen)
    return (
        _batch(space, basis, cells[members], cells[models])
        for members, models in batches(*(key[cells] for key in keys))
    )


class _FacetUnknowns(NamedTuple):
    """The facet unknowns of some cells, with one row for each cell.

    Attributes:
        dofs: The unknowns.
        sides: The side of each among all sides of these cells.
        real: Whether each is no padding.
    """

    dofs: Ints
    sides: Ints
    real: Bools

    @classmethod
    def of(cls, space: Discretisation, cells: Ints) -> _FacetUnknowns:
        unknowns = space.moments.of_sides(space.mesh.facets.sides_around(cells))
        counts = space.moments.cell_counts[cells]
        index, real = Ragged.consecutive(counts).padded(np.arange(len(cells)), int(counts.max()))
        return cls(unknowns.values[index], unknowns.rows[index], real)


def _batch(
    space: Discretisation, basis: FacetBasis, cells: Ints, models: Ints
) -> tuple[Placement, Stack]:
    """Describe a batch, whose ``models`` are its first cell or all of its cells."""
    unknowns = _FacetUnknowns.of(space, cells)
    of_models = _FacetUnknowns._make(array[: len(models)] for array in unknowns)
    return _placement(space, cells, models, unknowns), _geometry(space, basis, models, of_models)


def _placement(
    space: Discretisation, cells: Ints, models: Ints, unknowns: _FacetUnknowns
) -> Placement:
    steps = np.arange(space.substeps[cells[0]])
    elements = space.element_offsets[cells, None, None] + steps[:, None]
    sides = space.mesh.facets.sides_around(cells).astype(np.int32)
    dofs = np.where(unknowns.real, unknowns.dofs, len(space.moments)).astype(np.int32)
    return Placement(cells, models, dofs, sides[unknowns.sides], elements)


def _kinds(space: Discretisation, medium: Medium) -> Ints:
    """Classify the cells, so that those of one kind have the same local matrices."""
    mesh = space.mesh
    kinds = mesh.cells.kinds.copy()
    with_translates = np.flatnonzero(np.bincount(kinds)[kinds] > 1)
    sides, signs = mesh.facets.around(with_translates)
    cells = with_translates[sides.rows]
    offsets = space.facet_basis.origin[sides.values] - mesh.cells.origin[cells]
    signature = [
        *(key[cells] for key in (mesh.cells.kinds, space.degrees, space.substeps, medium.kinds)),
        space.facet_basis.kinds[sides.values],
        space.moments.types[sides.values],
        (space.moments.joints[sides.values] == Joint.TIGHT) * signs,
        quantise(offsets, mesh.diameters[cells]),
    ]
    if thin := space.thin:
        upwind = thin.upwind[mesh.facets.sides_around(with_translates)]
        signature += [thin.lifted[cells], thin.one_sided[cells], upwind]
    kinds[with_translates] = len(kinds) + congruence(np.column_stack(signature), sides)[1]
    return kinds


def _geometry(
    space: Discretisation, basis: FacetBasis, cells: Ints, unknowns: _FacetUnknowns
) -> Stack:
    """Describe the stacks over some cells of equal degree and substeps."""
    mesh = space.mesh
    degree = space.degrees[cells[0]]
    field = space.scheme.field(degree)
    size = dimension(mesh.dim, field.degrees[0])
    facets = mesh.facets
    sides, signs = facets.around(cells)
    dofs, side, real = unknowns
    used, row = np.unique(space.moments.rows[dofs].ravel(), return_inverse=True)
    row = row.reshape(dofs.shape)
    table = space.moments.table[used]
    substeps = space.substeps[cells[0]]
    facet = sides.values[side]
    planar = space.planar[facet]
    function = table.space[row]
    count = int(table.space.max()) + 1
    means, normal_means = basis.against(space.basis, sides.values, cells[sides.rows], count)
    areas = basis.areas[facet] * (table.end - table.start)[row] * real
    jumps = table.jump[row] & real
    added_to = (
        np.arange(dofs.shape[1]) - jumps * space.moments.sizes[facet] if jumps.any() else None
    )
    hoops = space.basis.hoops
    thin = space.thin
    is_thin = thin.raised[cells, None] if thin else False
    upwind = None
    if thin and thin.one_sided[cells[0]]:
        upwind = thin.upwind[facets.sides_around(cells)][side]
    return Stack(
        star=space.scheme.star(degree),
        field=field,
        diameter=mesh.diameters[cells],
        derivatives=space.basis.derivatives(cells)[..., :size, :size],
        in_space=means[side, function, :size],
        in_time=time_coupling(table.time, table.start, table.end, substeps, field.time_degree)[row],
        in_normal=normal_means[side, :, function, :size] * signs[side, None, None],
        degrees=basis.degrees(planar, function),
        flat=facets.regions.flat[facet],
        planar=planar,
        weakly_tied=~planar & (~np.isin(facet, facets.boundary) | is_thin),
        normals=space.facet_normals.roots(sides.values)[side],
        areas=areas * ~jumps / mesh.cells.measures[cells, None],
        hoops=None if hoops is None else hoops[space.basis.kinds[cells], :size, :size],
        added_to=added_to,
        lifted=bool(thin and thin.lifted[cells[0]]),
        upwind=upwind,
    )
