"""The lists of one polyMesh folder: a whole mesh, or the subdomain of a processor."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from dolfinx_stvem.formats.openfoam.cases import MeshFiles
from dolfinx_stvem.formats.openfoam.files import Entries, FoamFile
from dolfinx_stvem.formats.parsing.errors import damaged, refuse_any, zero_based
from dolfinx_stvem.util.arrays import NO_INDICES, Floats, Ints, Ragged, unique

_Key = TypeVar("_Key")

#: The members of each name, in the order of the file.
Groups = dict[str, Ints]


@dataclass
class Boundary:
    """The patches of a mesh.

    Attributes:
        patches: The faces of each patch. Some may have none.
        types: The type of each patch.
        interfaces: The faces between two subdomains, by the numbers of their own and the other.
    """

    patches: Groups = field(default_factory=dict)
    types: dict[str, str] = field(default_factory=dict)
    interfaces: dict[tuple[int, int], Ints] = field(default_factory=dict)


@dataclass
class PolyMesh:
    """Cells as OpenFOAM lists them: by the two cells at each face.

    Attributes:
        points: The coordinates.
        faces: The vertices of each face.
        owners: The first cell of each face.
        neighbours: The second cell of each face, or -1.
        num_cells: The number of cells.
        boundary: The patches.
        cell_zones: The cells of each zone. Some may have none.
        face_zones: The faces of each zone. Some may have none.
        point_zones: What to call the zones of points in a message.
        sets: What to call the sets that are not also zones.
        cell_numbers: The number that each cell has in the whole mesh, if the files tell it.
        point_numbers: The number of each point over all subdomains, once they are joined.
    """

    points: Floats
    faces: Ragged
    owners: Ints
    neighbours: Ints
    num_cells: int
    boundary: Boundary
    cell_zones: Groups
    face_zones: Groups
    point_zones: list[str]
    sets: list[str]
    cell_numbers: Ints | None = None
    point_numbers: Ints | None = None


def read_polymesh(files: MeshFiles, processor: int | None = None) -> PolyMesh:
    """Read a whole mesh, or the subdomain of the ``processor`` with a given number."""
    with files.reading(files.required("points")) as file:
        points = file.points()
    with files.reading(files.required("faces")) as file:
        faces = _faces(file, len(points))
        if len(faces) == 0 and processor is None:
            raise ValueError("The file has no faces. Generate the mesh before you save it.")
    with files.reading(files.required("owner"), len(faces)) as file:
        owners = _cells(file, len(faces), of_all=True)
    with files.reading(files.required("neighbour"), len(faces)) as file:
        inner = _cells(file, len(faces), of_all=False)
    with files.reading(files.required("boundary")) as file:
        boundary = read_boundary(file, len(inner), len(faces), processor)
    neighbours = np.append(inner, np.full(len(faces) - len(inner), -1))
    num_cells = 1 + int(np.maximum(owners, neighbours).max(initial=-1))
    cell_zones = read_zones(files, "cell", num_cells)
    face_zones = read_zones(files, "face", len(faces))
    zones = {"cellSet": cell_zones, "faceSet": face_zones | boundary.patches}
    return PolyMesh(
        points,
        faces,
        owners,
        neighbours,
        num_cells,
        boundary,
        cell_zones,
        face_zones,
        _point_zones(files, len(points)),
        _other_sets(files, zones, len(faces)),
        None if processor is None else _cell_numbers(files, num_cells),
    )


def read_zones(files: MeshFiles, kind: str, count: int) -> Groups:
    """Read the zones of the ``count`` cells, faces or points."""
    path = files.find(f"{kind}Zones")
    if path is None:
        return {}
    zones = {}
    with files.reading(path, count) as file:
        for name, entries in file.dictionaries().items():
            members = entries.get(f"{kind}Labels")
            if not isinstance(members, np.ndarray):
                raise ValueError(
                    f"{file.place()}: the zone {name!r} does not list its {kind}Labels. Write "
                    "the mesh again with `foamFormatConvert -constant`."
                )
            if np.any((members < 0) | (members >= count)):
                problem = f"the zone {name!r} goes beyond the mesh's {count} {kind}s"
                raise damaged(file.place(), problem)
            zones[name] = unique(members)
    return zones


def read_boundary(
    file: FoamFile, num_inner: int, num_faces: int, processor: int | None = None
) -> Boundary:
    """Read the patches. Without a ``processor``, those between processors are like any other."""
    boundary = Boundary()
    end = num_inner
    for name, entries in file.dictionaries().items():
        start, count = (_number(file, name, entries, key) for key in ("startFace", "nFaces"))
        if count and (start != end or start + count > num_faces):
            problem = f"the patch {name!r} has {count} faces from {start} on, but {end} is due"
            raise damaged(file.place(), f"{problem}, and the mesh has {num_faces}")
        faces = np.arange(end, end + count)
        end += count
        kind = str(entries.get("type", "patch"))
        if processor is not None and kind == "processor":
            if (own := _number(file, name, entries, "myProcNo")) != processor:
                raise ValueError(
                    f"This is the subdomain of processor {own}, not of {processor}. Give the "
                    "folders their first names, or make them again with `decomposePar -force`."
                )
            _add(boundary.interfaces, (own, _number(file, name, entries, "neighbProcNo")), faces)
        elif processor is not None and kind == "processorCyclic":
            name = str(entries.get("referPatch", name))  # the cyclic patch of the whole mesh
            boundary.types.setdefault(name, kind)
            _add(boundary.patches, name, faces)
        else:
            boundary.types[name] = kind
            _add(boundary.patches, name, faces)
    if end != num_faces:
        raise damaged(file.place(), f"the patches end at face {end} of {num_faces}")
    return boundary


def _add(groups: dict[_Key, Ints], key: _Key, faces: Ints) -> None:
    groups[key] = np.append(groups.get(key, NO_INDICES), faces)


def _number(file: FoamFile, patch: str, entries: Entries, key: str) -> int:
    value = str(entries.get(key))
    if not re.fullmatch(r"\d{1,18}", value):
        raise damaged(file.place(), f"the patch {patch!r} has no usable {key}")
    return int(value)


def _faces(file: FoamFile, num_points: int) -> Ragged:
    """Read the vertices of each face."""
    faces, locate = file.faces()
    refuse_any(
        faces.counts < 3,
        lambda i: locate(min(int(faces.offsets[i]), len(faces.values) - 1)),
        lambda i: f"face {i} has only {faces.counts[i]} vertices",
    )
    zero_based(faces.values, num_points, 0, locate)
    return faces


def _cells(file: FoamFile, num_faces: int, of_all: bool) -> Ints:
    """Read a cell for each face: its owner, or the neighbour that only the first faces have."""
    cells, locate = file.labels()
    if not of_all:  # old versions list -1 for the faces of the boundary
        cells = cells[: np.flatnonzero(cells != -1).max(initial=-1) + 1]
    if len(cells) > num_faces or (of_all and len(cells) < num_faces):
        raise damaged(file.place(), f"there are {len(cells)} cells for {num_faces} faces")
    refuse_any(
        (cells < 0) | (cells >= num_faces),
        locate,
        lambda i: f"cell {cells[i]} is out of range for a mesh of {num_faces} faces",
    )
    return cells


def _cell_numbers(files: MeshFiles, num_cells: int) -> Ints | None:
    """Read the numbers that decomposePar has left, unless the cells have changed since."""
    if path := files.find("cellProcAddressing"):
        with suppress(ValueError), files.reading(path, num_cells) as file:
            numbers = file.labels()[0]
            return numbers if len(numbers) == num_cells else None
    return None


def _point_zones(files: MeshFiles, num_points: int) -> list[str]:
    """Name the zones of points. The mesh does not depend on them, so they may be unreadable."""
    try:
        return [repr(n) for n, zone in read_zones(files, "point", num_points).items() if len(zone)]
    except ValueError:
        return [f"in {files.find('pointZones')}"]


def _other_sets(files: MeshFiles, zones: dict[str, Groups], limit: int) -> list[str]:
    """Name the sets whose members are not those of a zone, given the zones of each class."""
    names = []
    for path in files.sets():
        # The mesh does not depend on the set, so it may be damaged.
        with suppress(ValueError), files.reading(path, limit) as file:
            members = unique(file.labels()[0])
            known = zones.get(file.header.kind, {}).values()
            if len(members) == 0 or any(np.array_equal(members, zone) for zone in known):
                continue
        names.append(repr(path.name.removesuffix(".gz")))
    return names
