"""The mesh of an OpenFOAM case. Its patches and face zones tag facets, and its cell zones cells."""

import re
from pathlib import Path

import numpy as np

from dolfinx_stvem.formats.openfoam.files import Entries, FoamFile
from dolfinx_stvem.formats.parsing.errors import damaged, errors_in_file, refuse_any, zero_based
from dolfinx_stvem.geometry.listed.description import Description, Touching
from dolfinx_stvem.geometry.listed.loops import fingerprints
from dolfinx_stvem.geometry.tessellation.baffles import separate_baffles
from dolfinx_stvem.util.arrays import Ints, Ragged, classify_in_order, unique
from dolfinx_stvem.util.checks import warn

#: The types of patches that join nothing. No heat crosses the last four, as here by default.
_UNCOUPLED = ("patch", "wall", "internal", "generic", "empty", "wedge", "symmetry", "symmetryPlane")

_TIME = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


def read(path: Path) -> Description:
    """Read the mesh of a case, given its folder, its polyMesh folder or a file in it."""
    folder = _Folder(_find_mesh(path if path.is_dir() else path.parent))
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
    cell_zones = folder.zones("cell", len(sides))
    face_sets = patches | {
        name: zone for name, zone in folder.zones("face", len(faces)).items() if name not in patches
    }
    points, loops, of_face = separate_baffles(points, faces.take(kept), owners[kept])
    of_sides = of_face.take(sides.values % len(kept))  # neighbours are in the order of the faces
    return Description(
        points,
        loops.take(of_sides.values),
        of_sides.offsets[sides.offsets],
        cell_groups=dict(enumerate(cell_zones.values(), start=1)),
        facet_groups={
            tag: loops.take(of_face.take(number[members]).values)
            for tag, members in enumerate(face_sets.values(), start=1)
        },
        cell_names={name: tag for tag, name in enumerate(cell_zones, start=1)},
        facet_names={name: tag for tag, name in enumerate(face_sets, start=1)},
        touching=Touching.AS_LISTED,
    )


class _Folder:
    """The files of a mesh. A time folder may have only points, with the rest in ``constant``."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._topology = path
        if _find_file(path, "faces") is None:
            parts = path.absolute().parts
            for i in (-2, -3):  # with a region's name after the time, or without
                if len(parts) > -i and _TIME.fullmatch(parts[i]):
                    self._topology = Path(*parts[:i], "constant", *parts[i + 1 :])

    def required(self, name: str) -> Path:
        """Return a file that every mesh has."""
        file = _find_file(self._path if name == "points" else self._topology, name)
        if file is None:
            raise FileNotFoundError(
                f"{self._path / name} does not exist. A mesh of OpenFOAM needs the files points, "
                "faces, owner, neighbour and boundary: copy the whole polyMesh folder."
            )
        return file

    def zones(self, kind: str, count: int) -> dict[str, Ints]:
        """Read the zones of the ``count`` cells or faces, apart from empty ones."""
        path = _find_file(self._topology, f"{kind}Zones")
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


def _find_file(folder: Path, name: str) -> Path | None:
    return next((file for file in (folder / name, folder / f"{name}.gz") if file.is_file()), None)


def _find_mesh(folder: Path) -> Path:
    """Return the polyMesh folder that a user means, and warn if a later time has another mesh."""
    if folder.name == "polyMesh" or _find_file(folder, "points"):
        return folder
    if (folder / "polyMesh").is_dir():
        return folder / "polyMesh"
    times = [time for time in folder.iterdir() if _TIME.fullmatch(time.name)]
    times.sort(key=lambda time: float(time.name))
    candidates = (time / "polyMesh" for time in (folder / "constant", *times))
    meshes = [mesh for mesh in candidates if _find_file(mesh, "points")]
    if len(meshes) > 1:
        warn(
            f"The mesh in {meshes[0]} is read, but a later time has another, as snappyHexMesh and "
            f"polyDualMesh leave it without -overwrite. To read that one, give {meshes[-1]}."
        )
    if meshes:
        return meshes[0]
    if regions := sorted(folder.glob("constant/*/polyMesh")):
        raise ValueError(
            f"The case has a mesh for each region. Give one of {', '.join(map(str, regions))}, or "
            "keep the mesh from before splitMeshRegions, whose zones are the regions."
        )
    if any(folder.glob("processor*/")):
        raise ValueError(
            "The case has only a decomposed mesh. Join it with `reconstructParMesh -constant`."
        )
    raise ValueError(
        "This is not a file, nor an OpenFOAM case with a mesh in constant/polyMesh. Give the path "
        "of the mesh file itself, or make the case's mesh, for example with `blockMesh`."
    )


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
