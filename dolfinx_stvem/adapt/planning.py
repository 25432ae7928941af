"""Turn the wishes of elements into new knots and spaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from dolfinx_stvem.adapt.marking import Wishes
from dolfinx_stvem.analysis.norms import element_cells
from dolfinx_stvem.mesh.refinement import refine
from dolfinx_stvem.mesh.selection import Marker
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.parallel import fetch, reduce

#: A slab is cut in two rather than have a cell take more substeps.
_MOST_SUBSTEPS = 4

#: Each DOLFINx mesh takes up MPI communicators, of which MPICH has 2048. Beyond this number of
#: slabs, neighbours in time share a mesh.
MOST_MESHES = 100


@dataclass(frozen=True)
class Entry:
    """One slab of a plan. Slabs of one ``family`` follow each other and have the same mesh."""

    t0: float
    t1: float
    space: SlabSpace
    family: int


@dataclass(frozen=True)
class _Draft:
    entry: Entry
    split: Bools
    degrees: Ints
    substeps: Ints


def first_plan(space: SlabSpace, knots: Sequence[float]) -> list[Entry]:
    """The same space on each slab."""
    count = len(knots) - 1
    return [Entry(knots[i], knots[i + 1], space, i * MOST_MESHES // count) for i in range(count)]


def next_plan(plan: list[Entry], wishes: list[Wishes], markers: list[Marker]) -> list[Entry]:
    """Grant the wishes of each slab (collective)."""
    drafts = [draft for pair in zip(plan, wishes, strict=True) for draft in _drafts(*pair)]
    if len(drafts) <= MOST_MESHES:
        drafts = [replace(d, entry=replace(d.entry, family=i)) for i, d in enumerate(drafts)]
    families = groupby(drafts, key=lambda draft: draft.entry.family)
    return [entry for _, family in families for entry in _realise(list(family), markers)]


def _drafts(entry: Entry, wishes: Wishes) -> list[_Draft]:
    """The slab, or its two halves, with what each cell shall become."""
    space = entry.space
    cells = element_cells(entry.space)
    counts = space._substeps

    def wanted(flags: Bools) -> Bools:
        return np.bincount(cells, flags, len(counts)) > 0

    doubled = counts * (1 + wanted(wishes.time))
    crowded, finer, halves = reduce(
        space.mesh.comm,
        [(doubled > _MOST_SUBSTEPS).sum(), doubled.sum(), 2 * np.maximum(doubled // 2, 1).sum()],
    )
    middle = (entry.t0 + entry.t1) / 2
    if middle - entry.t0 < 1e4 * np.spacing(abs(middle)):
        return [_Draft(entry, wanted(wishes.space), space._degrees + wanted(wishes.degree), counts)]
    if not crowded and halves > 1.25 * finer:
        return [
            _Draft(entry, wanted(wishes.space), space._degrees + wanted(wishes.degree), doubled)
        ]
    step = np.arange(len(cells)) - space._elements[cells]
    return [
        _Draft(
            replace(entry, t0=t0, t1=t1),
            wanted(wishes.space & within),
            space._degrees + wanted(wishes.degree & within),
            np.maximum(counts * (1 + wanted(wishes.time & within)) // 2, 1),
        )
        for t0, t1, within in (
            (entry.t0, middle, 2 * step < counts[cells]),
            (middle, entry.t1, 2 * (step + 1) > counts[cells]),
        )
    ]


def _realise(family: list[_Draft], markers: list[Marker]) -> list[Entry]:
    mesh = family[0].entry.space.mesh
    comm = mesh.comm
    split = np.any([draft.split for draft in family], axis=0)
    table = np.array([[draft.degrees, draft.substeps] for draft in family]).transpose(2, 0, 1)
    if comm.allreduce(int(split.any())):
        costs = (table[..., 1] * (table[..., 0] + 1.0) ** mesh.dim).sum(axis=1)
        mesh, parents = refine(mesh, split, costs, markers)
        table = fetch(comm, table, parents)
    entries = []
    for draft, (degrees, substeps) in zip(family, table.transpose(1, 2, 0), strict=True):
        space = draft.entry.space
        same = mesh is space.mesh and np.array_equal(
            [degrees, substeps], [space._degrees, space._substeps]
        )
        if comm.allreduce(not same):
            space = SlabSpace(mesh, degrees, scheme=space.scheme, substeps=substeps)
        entries.append(replace(draft.entry, space=space))
    return entries
