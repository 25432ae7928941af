"""The mesh of an OpenFOAM case. Its patches and face zones tag facets, and its cell zones cells."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.elements.namesakes import with_facet_namesake
from dolfinx_stvem.formats.openfoam.cases import MeshFiles
from dolfinx_stvem.formats.openfoam.files import Entries, FoamFile
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any, zero_based
from dolfinx_stvem.geometry.listed.description import Description, Touching
from dolfinx_stvem.geometry.listed.loops import fingerprints
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.geometry.tessellation.baffles import separate_baffles
from dolfinx_stvem.util.arrays import Ints, Ragged, classify_in_order, unique
from dolfinx_stvem.util.checks import warn

#: The types of patches that join nothing. No heat crosses the last four, as here by default.
_UNCOUPLED = ("patch", "wall", "internal", "generic", "empty", "wedge", "symmetry", "symmetryPlane")

_POINT_ZONES = "The point zone(s) {} are left out, as only cells and facets have tags."
_SETS = (
    "The set(s) {} in polyMesh/sets are left out. If you need one as a tag, make it a zone with "
    "topoSet or setsToZones."
)


def read(path: Path) -> Description:
    """Read the mesh of a case, given its folder, its polyMesh folder or a file in it."""
    folder = MeshFiles(path if path.is_dir() else path.parent)
    with errors_in_file(file := folder.required("points")):
        points = FoamFile(file).points()
    with errors_in_file(file := folder.required("faces")):
        faces = _faces(FoamFile(file), len(points))
    with errors_in_file(file := folder.required("owner")):
        owners = _cells(FoamFile(file, len(faces)), len(faces), of_all=True)
    with errors_in_file(file := folder.required("neighbour")):
        neighbours = _cells(FoamFile(file, len(faces)), len(faces), of_all=False)
    with errors_in_file(file := folder.required("boundary")):
        patches = _patches(FoamFile(file), len(neighbours), len(faces))

    # A partly open patch of the type cyclicACMI has each of its faces a second time, as a wall.
    kept, number = classify_in_order(owners, fingerprints(faces, len(points)))
    sides = Ragged.from_rows(np.concatenate([owners[kept], neighbours]))
    cell_zones = _zones(folder, "cell", len(sides))
    face_zones = _zones(folder, "face", len(faces))
    face_sets = patches | {name: zone for name, zone in face_zones.items() if name not in patches}
    _report_point_zones(folder, len(points))
    _report_sets(folder, {"cellSet": cell_zones, "faceSet": face_zones | patches}, len(faces))
    folder.report_other_meshes(len(sides), cell_zones)

    points, loops, of_face = separate_baffles(points, faces.take(kept), owners[kept])
    of_sides = of_face.take(sides.values % len(kept))  # neighbours are in the order of the faces

    def facets(members: Ints) -> Ragged:
        return loops.take(of_face.take(number[members]).values)

    description = Description(
        points,
        loops.take(of_sides.values),
        of_sides.offsets[sides.offsets],
        cell_groups=dict(enumerate(cell_zones.values(), start=1)),
        facet_groups=dict(enumerate(map(facets, face_sets.values()), start=1)),
        cell_names={name: tag for tag, name in enumerate(cell_zones, start=1)},
        facet_names={name: tag for tag, name in enumerate(face_sets, start=1)},
        touching=Touching.AS_LISTED,
    )
    for name, zone in face_zones.items():
        if name in patches:
            description = with_facet_namesake(description, "face zone", name, facets(zone))
    return description


def _zones(folder: MeshFiles, kind: str, count: int) -> dict[str, Ints]:
    """Read the zones of the ``count`` cells, faces or points, apart from empty ones."""
    path = folder.find(f"{kind}Zones")
    if path is None:
        return {}
    zones = {}
    with errors_in_file(path):
        file = FoamFile(path, count)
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
            if len(members):
                zones[name] = unique(members)
    return zones


def _report_point_zones(folder: MeshFiles, num_points: int) -> None:
    """Report the zones of points. The mesh does not depend on them, so they may be unreadable."""
    try:
        leave_out(_POINT_ZONES, *map(repr, _zones(folder, "point", num_points)))
    except ValueError:
        leave_out(_POINT_ZONES, f"in {folder.find('pointZones')}")


def _report_sets(folder: MeshFiles, zones: dict[str, dict[str, Ints]], limit: int) -> None:
    """Report the sets whose members are not those of a zone, given the zones of each class."""
    for path in folder.sets():
        with suppress(ValueError):  # the mesh does not depend on the set, so it may be damaged
            file = FoamFile(path, limit)
            members = unique(file.labels()[0])
            known = zones.get(file.kind, {}).values()
            if len(members) == 0 or any(np.array_equal(members, zone) for zone in known):
                continue
        leave_out(_SETS, repr(path.name.removesuffix(".gz")))


def _faces(file: FoamFile, num_points: int) -> Ragged:
    """Read the vertices of each face."""
    faces, locate = file.faces()
    if len(faces) == 0:
        raise ValueError("The file has no faces. Generate the mesh before you save it.")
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


def _patches(file: FoamFile, num_inner: int, num_faces: int) -> dict[str, Ints]:
    """Read the faces of each patch that is not empty, and warn of coupled patches."""
    patches: dict[str, Ints] = {}
    coupled = []
    end = num_inner
    for name, entries in file.dictionaries().items():
        start, count = (_number(file, name, entries, key) for key in ("startFace", "nFaces"))
        if count == 0:
            continue
        if start != end or start + count > num_faces:
            problem = f"the patch {name!r} has {count} faces from {start} on, but {end} is due"
            raise damaged(file.place(), f"{problem}, and the mesh has {num_faces}")
        end += count
        patches[name] = np.arange(start, end)
        if (kind := str(entries.get("type", "patch"))) not in _UNCOUPLED:
            coupled.append(f"{name!r} ({kind})")
    if end != num_faces:
        raise damaged(file.place(), f"the patches end at face {end} of {num_faces}")
    if coupled:
        warn(
            f"Coupled patches are not supported: no heat passes through {', '.join(coupled)}. "
            "They are insulated boundaries, unless you give them a condition. To join two that "
            "touch, use stitchMesh or mergeOrSplitBaffles."
        )
    return patches


def _number(file: FoamFile, patch: str, entries: Entries, key: str) -> int:
    value = str(entries.get(key))
    if not re.fullmatch(r"\d{1,18}", value):
        raise damaged(file.place(), f"the patch {patch!r} has no usable {key}")
    return int(value)
