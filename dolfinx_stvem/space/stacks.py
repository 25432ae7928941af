"""Sort the cells of a space into batches, and hand their geometry to the kernels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_stvem.element.basis import traces
from dolfinx_stvem.element.batching import batches, congruence, padded_size, quantise
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.element.stack import Stack, time_coupling
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Bools, Floats, Ints, Ragged, offsets_of, ranges


@dataclass(frozen=True)
class Placement:
    """Where the unknowns of a batch of stacks lie in the arrays of the space.

    Attributes:
        cells: The cells.
        dofs: Their facet unknowns, shape ``(n, r)``; one past the last unknown pads.
        elements: Their elements, shape ``(n, substeps, 1)``.
        star: Time and space modes of ``Π*``.
        field: Time and space modes of ``Π^N``.
    """

    cells: Ints
    dofs: Ints
    elements: Ints
    star: tuple[Ints, Ints]
    field: tuple[Ints, Ints]

    def take(self, table: Floats, modes: tuple[Ints, Ints]) -> Floats:
        """Some modes of a table of coefficients, shape ``(n, substeps, modes)``."""
        return table[self.elements, *modes]

    def put(self, table: Floats, modes: tuple[Ints, Ints], values: Floats) -> None:
        """The inverse of :meth:`take`."""
        table[self.elements, *modes] = values.reshape(*self.elements.shape[:2], -1)


def stacks(space: SlabSpace, *keys: Ints) -> Iterator[tuple[Placement, Ints, Stack]]:
    """The batches, each with the cells whose geometry it holds: one if all are congruent.

    Args:
        space: The space. The call is collective.
        keys: Numbers for each cell. Cells share their matrices only if all these agree, and the
            first is the same throughout each batch.
    """
    mesh = space.mesh
    moments = space._moments
    facet_basis = space._facet_basis
    sides = mesh._facets.of_cells
    owners = sides.rows
    ids = sides.values
    offsets = facet_basis.frames.origin[ids] - mesh._cells.origin[owners]
    columns = [mesh._cells.kinds, space._degrees, space._substeps, *keys]
    signature = np.column_stack(
        [
            *(column[owners] for column in columns),
            facet_basis.kinds[ids],
            moments.types[ids],
            quantise(offsets, mesh._diameters[owners]),
        ]
    )
    kinds = congruence(signature, sides.offsets)[1]
    unit = max(1, np.gcd.reduce(moments.counts))
    sizes = padded_size(moments.cell_counts // unit) * unit
    costs = (sizes + space._substeps * dimension(mesh.dim + 1, space._max_degree)) ** 2
    shapes = space._degrees, space._substeps, sizes, *keys[:1]
    for members, models in batches(kinds, costs, *shapes):
        stack = _geometry(space, models)
        elements = space._elements[members, None, None] + np.arange(stack.substeps)[:, None]
        dofs, _, real = _unknowns(space, members)
        dofs = np.where(real, dofs, len(moments)).astype(np.int32)
        yield Placement(members, dofs, elements, stack.star_modes, stack.field_modes), models, stack


def _unknowns(space: SlabSpace, cells: Ints) -> tuple[Ints, Ints, Bools]:
    """For each cell its facet unknowns, their sides among those of ``cells``, and the padding."""
    facets = space.mesh._facets.of_cells.take(cells).values
    unknowns = space._moments.of_facets(facets)
    counts = space._moments.cell_counts[cells]
    positions = Ragged(np.arange(len(unknowns.values)), offsets_of(counts))
    index, real = positions.padded(np.arange(len(cells)), int(counts.max()))
    return unknowns.values[index], unknowns.rows[index], real


def _geometry(space: SlabSpace, cells: Ints) -> Stack:
    mesh = space.mesh
    facets = space.mesh._facets
    moments = space._moments
    degree = int(space._degrees[cells[0]])
    substeps = int(space._substeps[cells[0]])
    size = dimension(mesh.dim, degree + space._enhanced)
    counts = facets.of_cells.offsets[cells + 1] - facets.of_cells.offsets[cells]
    sides = ranges(facets.of_cells.offsets[cells], counts)
    ids = facets.of_cells.values[sides]
    means = traces(facets.regions, space._facet_basis, space._basis, ids, np.repeat(cells, counts))

    dofs, side, real = _unknowns(space, cells)
    used, row = np.unique(moments.rows[dofs].ravel(), return_inverse=True)
    table = moments.table[used]
    row = row.reshape(dofs.shape)
    areas = facets.regions.measures[ids[side]] * (table.end - table.start)[row] * real
    return Stack(
        degree=degree,
        enhanced=space._enhanced,
        diameter=mesh._diameters[cells],
        derivatives=space._basis.derivatives(cells)[..., :size, :size],
        in_space=means[side, table.space[row], :size],
        in_time=time_coupling(table.time, table.start, table.end, substeps, degree)[row],
        normals=facets.regions.outward(ids, facets.signs[sides])[side],
        areas=areas / mesh._cells.measures[cells, None],
    )
