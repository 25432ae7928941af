"""Where a case keeps the files of a mesh: in which time, region and processor."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from dolfinx_stvem.formats.openfoam.files import FoamFile
from dolfinx_stvem.formats.parsing.text import read_bytes
from dolfinx_stvem.geometry.listed.omissions import leave_out

_TIME = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")
_NOTED_CELLS = re.compile(rb'note\s+"[^"]*\bnCells:\s*(\d{1,18})')

_LATER = (
    "The mesh in {read} is read, but a later time has another, as snappyHexMesh and polyDualMesh "
    "leave it without -overwrite. That one is left out. To read it, give {{}}."
)
_DECOMPOSED = (
    "The decomposed mesh in {} is left out, and it is not the mesh that is read. If the case was "
    "meshed in parallel, that is only its background mesh. Join the processors' mesh with "
    "`reconstructParMesh -constant`."
)
_REGIONS = "The region(s) in {} are left out. To read one, give its path."


class MeshFiles:
    """The files of the mesh that a user means by a folder of a case.

    A time has only the files that have changed. The others come from the latest time before it
    that has them, and else from ``constant``.
    """

    def __init__(self, folder: Path) -> None:
        self._path = _find_mesh(folder)
        self._folders = [self._path]
        self._case: Path | None = None
        self._region = Path()
        path = Path(os.path.abspath(self._path))
        for time in path.parents[:2]:  # the name of a region may come between
            if time.name == "constant" or _TIME.fullmatch(time.name):
                self._case = time.parent
                self._region = path.parent.relative_to(time)
                times = _times(time.parent)
                earlier = times[: times.index(time)] if time in times else []
                self._folders += [t / path.relative_to(time) for t in reversed(earlier)]
                break

    def find(self, name: str) -> Path | None:
        """Return a file of the mesh. Only the points may be older than the faces."""
        for folder in self._folders:
            file = _find_file(folder, name)
            if file or (name != "points" and _find_file(folder, "faces")):
                return file
        return None

    def required(self, name: str) -> Path:
        """Return a file that every mesh has."""
        if (file := self.find(name)) is None:
            raise FileNotFoundError(
                f"{self._path / name} does not exist. A mesh of OpenFOAM needs the files points, "
                "faces, owner, neighbour and boundary: copy the whole polyMesh folder."
            )
        return file

    def sets(self) -> list[Path]:
        """Return the files of the mesh's sets of cells, faces and points."""
        return sorted(filter(Path.is_file, self.required("faces").parent.glob("sets/[!.]*")))

    def report_other_meshes(self, num_cells: int, cell_zones: Collection[str]) -> None:
        """Report the regions and the decomposed mesh of the case, if this mesh does not hold them.

        Args:
            num_cells: The number of cells of this mesh.
            cell_zones: The names of its cell zones, which splitMeshRegions gives to the regions.
        """
        if self._case is None:
            return
        if self._region == Path():
            regions = _regions(self._case)
            leave_out(_REGIONS, *(str(path) for path in regions if path.name not in cell_zones))
        if self._processors_differ(self._case, num_cells):
            leave_out(_DECOMPOSED, str(self._case / "processor*"))

    def _processors_differ(self, case: Path, num_cells: int) -> bool:
        """Tell whether the latest mesh of the processors is one that was never reconstructed."""
        processors = sorted(case.glob("processor[0-9]*/")) or sorted(case.glob("processors[0-9]*/"))
        files = [file for path in processors if (file := _latest_owner(path, self._region))]
        reconstructed = _latest_owner(case, self._region)
        if not files or reconstructed is None:
            return False
        counts = [_count_cells(file) for file in files]
        if None in counts:  # snappyHexMesh leaves the levels of refinement beside its mesh
            has_levels = [_find_file(f.parent, "cellLevel") for f in (files[0], reconstructed)]
            return has_levels[0] is not None and has_levels[1] is None
        total = sum(filter(None, counts))
        return total != num_cells and total != _count_cells(reconstructed)


def _times(case: Path) -> list[Path]:
    """List the folders ``constant`` and of all times, in the order of time."""
    times = [time for time in case.iterdir() if _TIME.fullmatch(time.name)]
    return [case / "constant", *sorted(times, key=lambda time: float(time.name))]


def _regions(case: Path) -> list[Path]:
    """List the folders of the regions that have been meshed."""
    meshes = sorted(case.glob("constant/*/polyMesh"))
    return [mesh.parent for mesh in meshes if _find_file(mesh, "points")]


def _find_file(folder: Path, name: str) -> Path | None:
    return next((file for file in (folder / name, folder / f"{name}.gz") if file.is_file()), None)


def _latest_owner(case: Path, region: Path) -> Path | None:
    """Return the file ``owner`` of the last time that has one."""
    files = (_find_file(time / region / "polyMesh", "owner") for time in reversed(_times(case)))
    return next(filter(None, files), None)


def _count_cells(owner: Path) -> int | None:
    """Count the cells of a mesh, given its file ``owner``. None if they cannot be counted.

    A collated file holds the lists of several processors, and its notes may cover only the first.
    """
    try:
        data = read_bytes(owner)
        noted = [int(count) for count in _NOTED_CELLS.findall(data)]
        if b"decomposedBlockData" in data[:4096]:
            blocks = len(re.findall(rb"\n// [Pp]rocessor ?\d+\s", data))
            return sum(noted) if 0 < blocks == len(noted) else None
        if noted:
            return noted[0]
        lists = filter(None, (owner, _find_file(owner.parent, "neighbour")))
        return 1 + max(int(FoamFile(f, len(data)).labels()[0].max(initial=-1)) for f in lists)
    except ValueError:
        return None


def _find_mesh(folder: Path) -> Path:
    """Return the polyMesh folder that a user means, and report another mesh at a later time."""
    if folder.name == "polyMesh" or _find_file(folder, "points"):
        return folder
    if (folder / "polyMesh").is_dir():
        return folder / "polyMesh"
    meshes = [t / "polyMesh" for t in _times(folder) if _find_file(t / "polyMesh", "points")]
    if len(meshes) > 1:
        leave_out(_LATER.format(read=meshes[0]), str(meshes[-1]))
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
