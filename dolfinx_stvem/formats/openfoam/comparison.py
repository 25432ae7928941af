"""The test whether a decomposed mesh is the whole mesh beside it, in shares of both.

Each vertex gets a weight that depends smoothly on its position. The sum of these weights over the
faces of a mesh, a patch or a zone depends neither on their order nor on the ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_stvem.formats.openfoam.cases import MeshFiles
from dolfinx_stvem.formats.openfoam.polymesh import PolyMesh, read_boundary, read_zones
from dolfinx_stvem.formats.openfoam.portions import LongList
from dolfinx_stvem.formats.ranks import Ranks
from dolfinx_stvem.util.arrays import NO_INDICES, Bools, Floats, Ints, Ragged, sum_rows

#: The wave vector of the weights, for a mesh of the size 1. No plane of a grid is normal to it.
_WAVE = np.sqrt([47.0, 71.0, 107.0])

#: The relative round-off of the coordinates that decomposePar writes as text.
_ROUND_OFF = 1e-9

_NUMBERS = "the numbers of the cells"


class _Sides(NamedTuple):
    """The sides of this rank's faces. A face has one for each of its cells.

    Attributes:
        faces: The face of each side.
        cells: The cell of each side.
        terms: The number of the vertices of each side, and the sum of their weights.
    """

    faces: Ints
    cells: Ints
    terms: Floats

    @classmethod
    def of(cls, faces: Ragged, weights: Floats, owners: Ints, neighbours: Ints) -> "_Sides":
        """List the sides, given a weight for each vertex of each face."""
        inner = np.flatnonzero(neighbours >= 0)
        rows = np.append(np.arange(len(faces)), inner)
        terms: Floats = np.column_stack([faces.counts, sum_rows(faces.rows, weights, len(faces))])
        return cls(rows, np.append(owners, neighbours[inner]), terms[rows])

    def total(self, among: Bools | slice = slice(None)) -> Floats:
        """Add up the terms of some sides."""
        return self.terms[among].sum(axis=0)

    def numbered_total(self, numbers: Ints) -> Floats:
        """Add up the terms, with weights that also depend on the number of each side's cell."""
        return np.array([self.terms[:, 0].sum(), self.terms[:, 1] @ np.cos(numbers)])


def difference(whole: MeshFiles, mesh: PolyMesh, ranks: Ranks) -> str | None:
    """Name the first part in which a whole mesh differs from a decomposed one, if there is any."""
    low, high = ranks.extremes(mesh.points)
    wave = _WAVE / ((high - low).max() or 1)
    slack = _ROUND_OFF * wave @ np.maximum(abs(low), abs(high))

    def weigh(x: Floats) -> Floats:
        return np.cos((x - low) @ wave)

    first = _over_ranks(_of_share(mesh, weigh), ranks)
    second = _over_ranks(_of_whole(whole, weigh, ranks), ranks)
    if _NUMBERS not in first:
        second.pop(_NUMBERS, None)
    for part in first | second:
        if part not in first or part not in second:
            return part
        (count, total), (other_count, other_total) = first[part], second[part]
        if count != other_count or not abs(total - other_total) <= slack * count:
            return part
    return None if list(first) == list(second) else "the order of the patches and zones"


def _over_ranks(sums: dict[str, Floats], ranks: Ranks) -> dict[str, Floats]:
    """Add up the terms of all ranks, and drop the parts that are empty."""
    totals = np.sum(ranks.gather(list(sums.values())), axis=0)
    return {part: total for part, total in zip(sums, totals, strict=True) if total[0]}


def _of_share(mesh: PolyMesh, weigh: Callable[[Floats], Floats]) -> dict[str, Floats]:
    """Add up this rank's terms for each part of a decomposed mesh."""
    weights = weigh(mesh.points)[mesh.faces.values]
    sides = _Sides.of(mesh.faces, weights, mesh.owners, mesh.neighbours)
    sums = {"the cells": sides.total()}
    if mesh.cell_numbers is not None:
        sums[_NUMBERS] = sides.numbered_total(mesh.cell_numbers[sides.cells])
    for kind, groups, keys in [
        ("patch", mesh.boundary.patches, sides.faces),
        ("face zone", mesh.face_zones, sides.faces),
        ("cell zone", mesh.cell_zones, sides.cells),
    ]:
        sums |= {f"the {kind} {n!r}": sides.total(np.isin(keys, groups[n])) for n in groups}
    return sums


def _of_whole(
    files: MeshFiles, weigh: Callable[[Floats], Floats], ranks: Ranks
) -> dict[str, Floats]:
    """Add up the terms of this rank's share of the faces, for each part of a whole mesh."""
    points, faces, owners, neighbours = (
        LongList(files.required(name)) for name in ("points", "faces", "owner", "neighbour")
    )
    rows = ranks.part(faces.count)
    loops = faces.faces(rows)
    first_cells = owners.labels(rows)
    second_cells = neighbours.labels(rows)
    point_rows = ranks.part(points.count)
    own_points = points.points(point_rows)
    complete = len(loops) == len(first_cells) == len(rows) and len(own_points) == len(point_rows)
    if not complete or np.any((loops.values < 0) | (loops.values >= points.count)):
        raise ValueError("Its lists do not fit each other.")
    weights = ranks.fetch(weigh(own_points), loops.values)
    sides = _Sides.of(loops, weights, first_cells, second_cells)
    sums = {"the cells": sides.total(), _NUMBERS: sides.numbered_total(sides.cells)}

    # Rank 0 reads the patches and the zones. Their members meet the sides on some rank.
    num_inner = ranks.sum(int(np.count_nonzero(second_cells >= 0)))
    groups: dict[str, dict[str, Ints]] = {"patch": {}, "face zone": {}, "cell zone": {}}
    if ranks.rank == 0:
        with files.reading(files.required("boundary")) as file:
            groups["patch"] = read_boundary(file, num_inner, faces.count).patches
        groups["face zone"] = read_zones(files, "face", faces.count)
        groups["cell zone"] = read_zones(files, "cell", faces.count)
    for kind, members in groups.items():
        keys = sides.cells if kind == "cell zone" else rows.start + sides.faces
        route = ranks.route(keys % ranks.size)
        keys, terms = route.send(keys), route.send(sides.terms)
        for name in ranks.union(members):
            own = members.get(name, NO_INDICES)
            own = ranks.route(own % ranks.size).send(own)
            sums[f"the {kind} {name!r}"] = terms[np.isin(keys, own)].sum(axis=0)
    return sums
