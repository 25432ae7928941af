"""The new knots and spaces that the marked elements call for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from dolfinx_stvem.adapt.marking import Refinement
from dolfinx_stvem.mesh.polytopal import PolytopalMesh
from dolfinx_stvem.mesh.refinement import refine
from dolfinx_stvem.mesh.selection import Marker
from dolfinx_stvem.space.slab_space import SlabSpace
from dolfinx_stvem.util.arrays import Bools, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import fetch, on_any_rank, reduce

#: A slab is cut in two rather than have a cell take more substeps. A product takes none, since
#: they would couple its time modes.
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
    """A slab of the next plan, by what each cell of its present mesh shall become."""

    entry: Entry
    split: Bools
    degrees: Ints
    substeps: Ints


def first_plan(space: SlabSpace, knots: Sequence[float]) -> list[Entry]:
    """Put the same space on each slab."""
    count = len(knots) - 1
    return [Entry(knots[i], knots[i + 1], space, i * MOST_MESHES // count) for i in range(count)]


def next_plan(
    plan: list[Entry], refinements: list[Refinement], markers: list[Marker]
) -> list[Entry]:
    """Carry out the refinement of each slab. This is collective."""
    drafts = [draft for pair in zip(plan, refinements, strict=True) for draft in _drafts(*pair)]
    if len(drafts) <= MOST_MESHES:
        drafts = [replace(d, entry=replace(d.entry, family=i)) for i, d in enumerate(drafts)]
    families = groupby(drafts, key=lambda draft: draft.entry.family)
    return [entry for _, family in families for entry in _realise(list(family), markers)]


def _drafts(entry: Entry, refinement: Refinement) -> list[_Draft]:
    """Draft the slab with more substeps, or else its two halves."""
    space = unwrap(entry.space)
    cells = space.element_cells

    def draft(part: Entry, elements: Bools | bool) -> _Draft:
        split, halved, raised = (
            np.bincount(cells, flags & elements, space.mesh.num_cells) > 0 for flags in refinement
        )
        return _Draft(part, split, space.degrees + raised, space.substeps * (1 + halved))

    whole = draft(entry, True)
    counts = whole.substeps
    most = 1 if space.scheme.product else _MOST_SUBSTEPS
    crowded, with_substeps, with_halves = reduce(
        space.mesh.comm,
        [(counts > most).sum(), counts.sum(), 2 * np.maximum(counts // 2, 1).sum()],
    )
    middle = (entry.t0 + entry.t1) / 2
    if middle - entry.t0 < 1e4 * np.spacing(abs(middle)):  # too short to refine in time
        return [replace(whole, substeps=space.substeps)]
    if not crowded and with_halves > 1.25 * with_substeps:
        return [whole]
    step = np.arange(len(cells)) - space.element_offsets[cells]
    halves = (
        draft(replace(entry, t1=middle), 2 * step < space.substeps[cells]),
        draft(replace(entry, t0=middle), 2 * (step + 1) > space.substeps[cells]),
    )
    return [replace(half, substeps=np.maximum(half.substeps // 2, 1)) for half in halves]


def _realise(family: list[_Draft], markers: list[Marker]) -> list[Entry]:
    """Refine the mesh that some slabs share, and make their spaces. Unchanged ones are kept."""
    mesh = family[0].entry.space.mesh
    comm = mesh.comm
    split = np.any([draft.split for draft in family], axis=0)
    degrees = np.column_stack([draft.degrees for draft in family])
    substeps = np.column_stack([draft.substeps for draft in family])
    if on_any_rank(comm, split):
        costs: Any = (substeps * (degrees + 1.0) ** mesh.dim).sum(axis=1)
        refined, parents = refine(unwrap(mesh), split, costs, markers)
        mesh = PolytopalMesh(refined)
        degrees = fetch(comm, degrees, parents)
        substeps = fetch(comm, substeps, parents)
    entries = []
    for draft, degree, steps in zip(family, degrees.T, substeps.T, strict=True):
        V = draft.entry.space
        if mesh is not V.mesh or not unwrap(V).has(degree, steps):
            V = SlabSpace(mesh, degree, scheme=V.scheme, time_degree=V.time_degree, substeps=steps)
        entries.append(replace(draft.entry, space=V))
    return entries
