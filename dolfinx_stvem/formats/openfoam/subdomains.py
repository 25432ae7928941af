"""The subdomains of a decomposed mesh: each rank reads some, and all join them at their faces.

The patches between processors list their faces in the same order on both sides. That is all that
joins two subdomains, since the files ``*ProcAddressing`` are often missing or out of date.
"""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from dolfinx_stvem.formats.openfoam.cases import DECOMPOSE_AGAIN, MeshFiles
from dolfinx_stvem.formats.openfoam.collated import CollatedFile
from dolfinx_stvem.formats.openfoam.polymesh import Boundary, PolyMesh, read_polymesh
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.geometry.listed.loops import format_point
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, Ragged, lengths, offsets_of

_Key = TypeVar("_Key")

#: Two sides of a face match if their vertices are closer than this share of the face's size,
_MATCH = 1e-4
#: or differ only in the last of the six digits that OpenFOAM writes by default.
_LAST_DIGIT = 2e-5


def read_subdomains(subdomains: list[tuple[Path, int | None]], ranks: Ranks) -> PolyMesh:
    """Read this rank's share of some subdomains, and number the points of all.

    Args:
        subdomains: The polyMesh folder of each processor, and its block in collated files.
        ranks: The ranks. If there are more than subdomains, some get no cells.
    """
    collated: dict[Path, CollatedFile] = {}
    own = ranks.part(len(subdomains))
    mesh = united([read_polymesh(MeshFiles(*subdomains[n], collated), n) for n in own], ranks)
    rank_of = np.repeat(np.arange(ranks.size), ranks.gather(len(own)))
    _check_interfaces(mesh.boundary, rank_of, ranks)
    if mesh.cell_numbers is not None:
        _check_cell_numbers(mesh.cell_numbers, ranks)
    numbers = _least_linked(len(mesh.points), *_links(mesh, rank_of, ranks), ranks)
    return replace(mesh, points=ranks.fetch(mesh.points, numbers), point_numbers=numbers)


def united(parts: list[PolyMesh], ranks: Ranks) -> PolyMesh:
    """List some meshes as one, with the same patches and zones on all ranks, and no empty ones."""
    points = offsets_of([len(part.points) for part in parts])
    faces = offsets_of([len(part.faces) for part in parts])
    cells = offsets_of([part.num_cells for part in parts])

    def joined(lists: list[Ints], starts: Ints) -> Ints:
        if len(lists) == 1:
            return lists[0]
        shifted = (own + start * (own >= 0) for own, start in zip(lists, starts, strict=False))
        return np.concatenate([NO_INDICES, *shifted])

    def joined_groups(groups: list[dict[_Key, Ints]], starts: Ints) -> dict[_Key, Ints]:
        filled = set(ranks.union(key for own in groups for key in own if len(own[key])))
        keys = filter(filled.__contains__, ranks.union(key for own in groups for key in own))
        return {key: joined([own.get(key, NO_INDICES) for own in groups], starts) for key in keys}

    boundaries = [part.boundary for part in parts]
    boundary = Boundary(
        joined_groups([own.patches for own in boundaries], faces),
        dict(ranks.union(item for own in boundaries for item in own.types.items())),
        {
            pair: start + members
            for own, start in zip(boundaries, faces, strict=False)
            for pair, members in own.interfaces.items()
            if len(members)
        },
    )
    numbers = [part.cell_numbers for part in parts if part.cell_numbers is not None]
    return PolyMesh(
        np.concatenate([np.zeros((0, 3)), *(part.points for part in parts)]),
        Ragged.from_counts(
            joined([part.faces.values for part in parts], points),
            np.concatenate([NO_INDICES, *(part.faces.counts for part in parts)]),
        ),
        joined([part.owners for part in parts], cells),
        joined([part.neighbours for part in parts], cells),
        int(cells[-1]),
        boundary,
        joined_groups([part.cell_zones for part in parts], cells),
        joined_groups([part.face_zones for part in parts], faces),
        ranks.union(name for part in parts for name in part.point_zones),
        ranks.union(name for part in parts for name in part.sets),
        None if ranks.any(len(numbers) < len(parts)) else np.concatenate([NO_INDICES, *numbers]),
    )


def _check_interfaces(boundary: Boundary, rank_of: Ints, ranks: Ranks) -> None:
    """Refuse subdomains whose patches towards each other differ in size."""
    sizes = {pair: len(faces) for pair, faces in boundary.interfaces.items()}
    for own, other in sizes:
        if other >= len(rank_of):
            raise ValueError(
                f"Processor {own} borders on processor {other}, whose mesh is missing. "
                + DECOMPOSE_AGAIN
            )
    rows = np.array([(*pair, size) for pair, size in sizes.items()], dtype=np.int64).reshape(-1, 3)
    for other, own, size in ranks.route(rank_of[rows[:, 1]]).send(rows).tolist():
        if sizes.get((own, other), 0) != size:
            raise ValueError(
                f"Processor {other} has {size} faces towards processor {own}, which has "
                f"{sizes.get((own, other), 0)} towards it. {DECOMPOSE_AGAIN}"
            )


def _check_cell_numbers(numbers: Ints, ranks: Ranks) -> None:
    """Refuse subdomains that do not hold each cell of the whole mesh once."""
    count = ranks.sum(len(numbers))
    received = np.sort(ranks.route(numbers % ranks.size).send(numbers))
    if not np.array_equal(received, np.arange(ranks.rank, count, ranks.size)):
        raise ValueError(
            f"By their files cellProcAddressing, the {count} cells of the processors are not those "
            f"of one mesh. A folder is missing, or is left from another run. {DECOMPOSE_AGAIN}"
        )


def _links(mesh: PolyMesh, rank_of: Ints, ranks: Ranks) -> tuple[Ints, Ints]:
    """Pair the vertices of the faces between subdomains, on the rank of the lower subdomain.

    Returns:
        The points of this rank, and the global indices of the points that they meet.
    """
    interfaces = mesh.boundary.interfaces

    def listed(pairs: list[tuple[int, int]]) -> tuple[Ragged, Ints]:
        """Return the faces of some interfaces, and the two subdomains of each face."""
        faces = np.concatenate([NO_INDICES, *(interfaces[pair] for pair in pairs)])
        counts = [len(interfaces[pair]) for pair in pairs]
        return mesh.faces.take(faces), np.array(pairs, np.int64).reshape(-1, 2).repeat(counts, 0)

    # Faces arrive in the order of the higher subdomains, and so the lower sides are listed.
    upper, targets = listed(sorted(pair for pair in interfaces if pair[0] > pair[1]))
    lower, pairs = listed(sorted((p for p in interfaces if p[0] < p[1]), key=lambda p: p[::-1]))
    upper = Ragged(upper.values + ranks.start(len(mesh.points)), upper.offsets)
    upper = ranks.route(rank_of[targets[:, 1]]).send_lists(upper)
    x = ranks.fetch(mesh.points, upper.values)
    apart = upper.counts != lower.counts
    partners = NO_INDICES
    if not apart.any():
        partners, apart = _nearest_in_face(lower, mesh.points[lower.values], x)
    if apart.any():
        face = np.flatnonzero(apart)[:1]
        raise ValueError(
            f"The face at {format_point(mesh.points[lower.take(face).values])} lies between the "
            f"processors {pairs[face[0], 0]} and {pairs[face[0], 1]}, but the second has it "
            f"elsewhere or with other vertices. {DECOMPOSE_AGAIN}"
        )
    return lower.values, upper.values[partners]


def _nearest_in_face(faces: Ragged, first: Floats, second: Floats) -> tuple[Ints, Ints]:
    """Pair the vertices of the two sides of some faces, given the coordinates of each.

    Returns:
        The position in ``second`` for each in ``first``, and whether each face has one too far.
    """
    partners = np.empty(len(first), dtype=np.int64)
    apart = np.empty(len(faces), dtype=bool)
    for batch, index in faces.batches(4 * int(faces.counts.max(initial=0))):
        x = first[index]
        distances = lengths(x[:, None] - second[index])
        partners[index] = index[0] + distances.argmin(axis=1)
        sizes = lengths(x - x[0]).max(axis=0)
        rounding = np.minimum(_LAST_DIGIT * lengths(x[0]), sizes / 10)
        apart[batch] = distances.min(axis=1).max(axis=0) > _MATCH * sizes + rounding
    return partners, apart


def _least_linked(count: int, own: Ints, others: Ints, ranks: Ranks) -> Ints:
    """Give each of this rank's points the least global index that a chain of links leads to."""
    numbers = ranks.start(count) + np.arange(count)
    route, asked = ranks.to_holders(count, others)
    while ranks.any(numbers[own] != (answers := route.reply(numbers[asked]))):
        np.minimum.at(numbers, own, answers)
        np.minimum.at(numbers, asked, route.send(numbers[own]))
    return numbers
