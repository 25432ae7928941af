"""The new knots and spaces that the marked elements call for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_stvem.adapt.hierarchy import Hierarchy
from dolfinx_stvem.adapt.marking import Refinement
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.util.arrays import Bools, Floats, Ints
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import fetch, reduce

#: A slab is cut in two rather than have a cell take more substeps. A product takes none, since
#: they would couple its time modes.
_MOST_SUBSTEPS = 4

#: Neighbours in time keep sharing a mesh if that splits at most this multiple of the cells that
#: any of them asks for.
_SHARING = 1.3


@dataclass(frozen=True)
class Entry:
    """One slab of a plan."""

    t0: float
    t1: float
    space: SlabSpace


@dataclass(frozen=True)
class _Draft:
    """A slab of the next plan, by what each cell of its present mesh shall become."""

    entry: Entry
    changes: Ints
    degrees: Ints
    substeps: Ints


def knots_of(plan: Sequence[Entry]) -> Floats:
    """Return the start of a plan, and the end of each of its slabs."""
    return np.array([plan[0].t0, *(entry.t1 for entry in plan)])


def first_plan(space: SlabSpace, knots: Sequence[float]) -> list[Entry]:
    """Put the same space on each slab."""
    return [Entry(t0, t1, space) for t0, t1 in pairwise(knots)]


def next_plan(
    hierarchy: Hierarchy,
    plan: list[Entry],
    refinements: list[Refinement],
    spare: list[Ints],
    depth: int,
) -> list[Entry]:
    """Refine each slab, with ``depth`` splits at once, and undo its ``spare`` ones."""
    slabs = zip(plan, refinements, spare, strict=True)
    drafts = [draft for slab in slabs for draft in _drafts(*slab, depth)]
    return [entry for family in _families(drafts) for entry in _realise(hierarchy, family)]


def _drafts(entry: Entry, refinement: Refinement, spare: Ints, depth: int) -> list[_Draft]:
    """Draft the slab with more substeps, or else its two halves."""
    space = unwrap(entry.space)
    cells = space.element_cells

    def draft(part: Entry, elements: Bools | bool) -> _Draft:
        split, halved, raised = (
            np.bincount(cells, flags & elements, space.mesh.num_cells) > 0 for flags in refinement
        )
        changes = np.where(split, depth, -spare)
        return _Draft(part, changes, space.degrees + raised, space.substeps * (1 + halved))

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


def _families(drafts: list[_Draft]) -> Iterator[list[_Draft]]:
    """Group slabs in a row that have one mesh, and ask for nearly the same splits of it."""
    family = drafts[:1]
    union = drafts[0].changes > 0
    fewest = np.inf
    for draft in drafts[1:]:
        mesh = draft.entry.space.mesh
        split = draft.changes > 0
        if mesh is family[0].entry.space.mesh:
            counts = [flags.sum() for flags in (union | split, split, family[0].changes > 0)]
            together, *each = reduce(mesh.comm, counts)
            if together <= _SHARING * min(fewest, *each):
                family.append(draft)
                union |= split
                fewest = min(fewest, *each)
                continue
        yield family
        family, union, fewest = [draft], split, np.inf
    yield family


def _realise(hierarchy: Hierarchy, family: list[_Draft]) -> list[Entry]:
    """Change the mesh that some slabs share, and make their spaces. Unchanged ones are kept."""
    V = family[0].entry.space
    comm = V.mesh.comm
    degrees = np.column_stack([draft.degrees for draft in family])
    substeps = np.column_stack([draft.substeps for draft in family])
    costs: Any = (substeps * (degrees + 1.0) ** V.mesh.dim).sum(axis=1)
    changes: Any = np.max([draft.changes for draft in family], axis=0)
    mesh, parents = hierarchy.changed(V.mesh, changes, costs)
    entries = []
    for draft, degree, steps in zip(
        family, fetch(comm, degrees, parents).T, fetch(comm, substeps, parents).T, strict=True
    ):
        fitting = (
            W for W in (V, draft.entry.space) if W.mesh is mesh and unwrap(W).has(degree, steps)
        )
        V = next(fitting, None) or on_mesh(V, mesh, degree, steps)
        entries.append(replace(draft.entry, space=V))
    return entries
