"""Where a case keeps the files of a mesh: in which time, region and processor."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from dolfinx_stvem.formats.openfoam.collated import CollatedFile
from dolfinx_stvem.formats.openfoam.files import FoamFile, without_comments
from dolfinx_stvem.formats.parsing.errors import errors_in_file
from dolfinx_stvem.formats.parsing.text import read_bytes
from dolfinx_stvem.geometry.listed.omissions import leave_out
from dolfinx_stvem.util.checks import warn

#: What stands in a path for the folders of all processors.
PROCESSORS = "processor*"

#: The remedy for processors' folders that do not form a mesh.
DECOMPOSE_AGAIN = (
    "Copy all folders processor* from one run, or make them again with `decomposePar -force`."
)

_TIME = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")
_SUBDOMAINS = re.compile(rb"\bnumberOfSubdomains\s+(\d{1,18})\s*;")
_SINGLE = re.compile(r"processor(\d+)")
_COLLATED = re.compile(r"processors(\d+)(?:_(\d+)-(\d+))?")

_LATER = (
    "The mesh in {read} is read, but a later time has another, as snappyHexMesh and polyDualMesh "
    "leave it without -overwrite. That one is left out. To read it, give {{}}."
)
_REGIONS = "The region(s) in {} are left out. To read one, give its path."


class MeshFiles:
    """The files of a whole mesh, or of one processor's subdomain.

    A time has only the files that have changed. The others come from the latest time before it
    that has them, and else from ``constant``.

    Args:
        path: The polyMesh folder.
        block: The block of the subdomain, if the files are collated.
        collated: The collated files that have been opened, which their subdomains share.
    """

    def __init__(
        self, path: Path, block: int | None = None, collated: dict[Path, CollatedFile] | None = None
    ) -> None:
        self.path = path
        self._block = block
        self._collated = {} if collated is None else collated
        folders = [path]
        if time := _time_above(path):
            inside = Path(os.path.abspath(path)).relative_to(time)
            times = _times(time.parent)
            earlier = times[: times.index(time)] if time in times else []
            folders += [t / inside for t in reversed(earlier)]
        #: What the folders hold, back to the latest time that has faces and points.
        self._listings: list[tuple[Path, list[str]]] = []
        for folder in folders:
            self._listings.append((folder, names := _names(folder)))
            if _stored_as("faces", names) and _stored_as("points", names):
                break

    def find(self, name: str) -> Path | None:
        """Return a file of the mesh. Only the points may be older than the faces."""
        for folder, names in self._listings:
            if stored := _stored_as(name, names):
                return folder / stored
            if name != "points" and _stored_as("faces", names):
                break
        return None

    def required(self, name: str) -> Path:
        """Return a file that every mesh has."""
        if (file := self.find(name)) is None:
            raise FileNotFoundError(
                f"{self.path / name} does not exist. A mesh of OpenFOAM needs the files points, "
                "faces, owner, neighbour and boundary: copy the whole polyMesh folder."
            )
        return file

    @contextmanager
    def reading(self, path: Path, limit: int = 0) -> Iterator[FoamFile]:
        """Open a file, with a ``limit`` as for :class:`FoamFile`, and name it in errors."""
        if self._block is None:
            with errors_in_file(path):
                yield FoamFile(read_bytes(path), limit)
        else:
            with errors_in_file(f"{path}, block {self._block}"):
                file = self._collated.setdefault(path, CollatedFile(path))
                yield file.block(self._block, limit)

    def sets(self) -> list[Path]:
        """Return the files of the mesh's sets of cells, faces and points."""
        folder = self.required("faces").parent / "sets"
        return [folder / n for n in _names(folder) if n[0] != "." and (folder / n).is_file()]


class Case:
    """The whole mesh and the decomposed mesh that a user may mean by a folder of a case.

    Attributes:
        whole: The polyMesh folder of the whole mesh, if there is one.
        decomposed: The polyMesh folder of the decomposed mesh, if there is one, with
            ``processor*`` for the processors' folders.
        prefers_whole: Whether the user has named the folder of the whole mesh itself.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, inside = _split(folder)
        named = self._folder.name
        only_processors = named == PROCESSORS or _COLLATED.fullmatch(named) is not None
        if only_processors:
            self._folder = self._folder.parent
        self._processors = _processor_folders(self._folder)
        if _COLLATED.fullmatch(named):
            self._processors = [name for name in self._processors if _kind(name) == _kind(named)]

        whole = [] if only_processors else _meshes(folder)
        within = self._meshes_of_processors(inside)
        if within and whole and not (_has(whole[0], "points") or _has(whole[0], "faces")):
            whole = []  # such as a folder that holds only the blockMeshDict
        decomposed = [self._folder / PROCESSORS / mesh for mesh in within]
        if not (whole or decomposed):
            raise self._no_mesh()
        self.whole = whole[0] if whole else None
        self.decomposed = decomposed[0] if decomposed else None
        self.prefers_whole = self.whole == folder
        self._inside = within[0] if within else Path()
        self._later = [meshes[-1] for meshes in (whole, decomposed) if len(meshes) > 1]

    def _meshes_of_processors(self, inside: Path) -> list[Path]:
        """List the ways from a processor's folder to the meshes that a user's path may mean."""
        for name in self._processors:
            if meshes := list(filter(_names, _meshes(self._folder / name / inside))):
                return [mesh.relative_to(self._folder / name) for mesh in meshes]
        return []

    def report_other_meshes(self, read: Path, cell_zones: Collection[str]) -> None:
        """Report the later mesh, the regions and the subdomains that a mesh does not hold.

        Args:
            read: The polyMesh folder of the mesh, which is ``whole`` or ``decomposed``.
            cell_zones: The names of its cell zones, which splitMeshRegions gives to the regions.
        """
        leave_out(_LATER.format(read=read), *map(str, self._later[:1]))
        folder = read
        if read == self.decomposed:
            subdomains = self.subdomains()
            folder = subdomains[0][0]
            if self.whole is None:
                self._check_count(len(subdomains))
        time = _time_above(folder)
        of_a_region = time != Path(os.path.abspath(folder)).parent
        if time and not of_a_region:
            case = self._folder / PROCESSORS if read == self.decomposed else time.parent
            names = (name for name in _regions(time.parent) if name not in cell_zones)
            leave_out(_REGIONS, *(str(case / "constant" / name) for name in names))

    def subdomains(self) -> list[tuple[Path, int | None]]:
        """List the polyMesh folder of each processor, and its block if the files are collated."""
        meshes = {name: self._folder / name / self._inside for name in self._processors}
        meshes = {name: mesh for name, mesh in meshes.items() if _names(mesh)}
        if len(kinds := set(map(_kind, meshes))) > 1:
            listed = " and ".join(sorted(kinds))
            raise ValueError(
                f"The case is decomposed more than once: {listed} each have a mesh. Give the "
                "path of a collated folder, or remove the folders that are out of date."
            )
        found: dict[int, tuple[Path, int | None]] = {}
        count = 0
        for name, mesh in meshes.items():
            if collated := _COLLATED.fullmatch(name):
                count = int(collated[1])
                numbers = range(int(collated[2] or 0), int(collated[3] or count - 1) + 1)
                found |= {number: (mesh, block) for block, number in enumerate(numbers)}
            else:
                found[int(name.removeprefix("processor"))] = mesh, None
        count = count or max(found, default=0) + 1
        if (missing := next((n for n in range(count) if n not in found), None)) is not None:
            raise ValueError(
                f"The mesh of processor {missing} is missing from {self.decomposed}. "
                + DECOMPOSE_AGAIN
            )
        return [found[number] for number in range(count)]

    def _check_count(self, count: int) -> None:
        """Warn if the last folders may be missing. Their cells need not touch those of others."""
        path = self._folder / "system" / "decomposeParDict"
        asked = _SUBDOMAINS.findall(without_comments(path.read_bytes())) if path.is_file() else []
        if asked and min(map(int, asked)) > count:
            warn(
                f"{path} asks for {int(asked[0])} subdomains, but the mesh that is read has "
                f"{count}. If folders are missing, so is a part of the mesh. {DECOMPOSE_AGAIN}"
            )

    def _no_mesh(self) -> ValueError:
        """Make the error for a folder without a mesh."""
        for name, shown in zip(["", *self._processors], ["", PROCESSORS], strict=False):
            constant = self._folder / shown / "constant"
            if regions := [str(constant / n / "polyMesh") for n in _regions(self._folder / name)]:
                return ValueError(
                    f"The case has a mesh for each region. Give one of {', '.join(regions)}, or "
                    "keep the mesh from before splitMeshRegions, whose zones are the regions."
                )
        return ValueError(
            "This is not a file, nor an OpenFOAM case with a mesh in constant/polyMesh or in "
            "processor*/constant/polyMesh. Give the path of the mesh file itself, or make the "
            "case's mesh, for example with `blockMesh`."
        )


def _split(folder: Path) -> tuple[Path, Path]:
    """Split a user's folder into that of the case, and the way from there."""
    is_case = (folder / "constant").is_dir() or _processor_folders(folder)
    mesh = folder if folder.name == "polyMesh" or _has(folder, "points") else None
    time = None if is_case else _time_above(mesh or folder / "polyMesh")
    if time is None:
        return folder, Path()
    return time.parent, Path(os.path.abspath(folder)).relative_to(time.parent)


def _time_above(mesh: Path) -> Path | None:
    """Return the folder of the time of a polyMesh folder. The name of a region may come between."""
    above = Path(os.path.abspath(mesh)).parents[:2]
    return next((t for t in above if t.name == "constant" or _TIME.fullmatch(t.name)), None)


def _meshes(folder: Path) -> list[Path]:
    """List the polyMesh folders that a folder may stand for, in the order of time."""
    if folder.name == "polyMesh" or _has(folder, "points"):
        return [folder]
    if (folder / "polyMesh").is_dir():
        return [folder / "polyMesh"]
    return [t / "polyMesh" for t in _times(folder) if _has(t / "polyMesh", "points")]


def _names(folder: Path) -> list[str]:
    """List what a folder holds. It need not exist."""
    return sorted(os.listdir(folder)) if os.path.isdir(folder) else []


def _processor_folders(case: Path) -> list[str]:
    return [name for name in _names(case) if _SINGLE.fullmatch(name) or _COLLATED.fullmatch(name)]


def _kind(name: str) -> str:
    """Name the decomposition that a folder of processors belongs to."""
    return name.partition("_")[0] if _COLLATED.fullmatch(name) else "processor0, ..."


def _times(case: Path) -> list[Path]:
    """List the folders ``constant`` and of all times, in the order of time."""
    times = sorted(filter(_TIME.fullmatch, _names(case)), key=float)
    return [case / name for name in ("constant", *times)]


def _regions(case: Path) -> list[str]:
    """List the regions that have been meshed."""
    names = _names(case / "constant")
    return [name for name in names if _has(case, f"constant/{name}/polyMesh/points")]


def _stored_as(name: str, names: list[str]) -> str | None:
    """Return the name that a file has among some, which depends on whether it is gzipped."""
    return next((stored for stored in (name, f"{name}.gz") if stored in names), None)


def _has(folder: Path, name: str) -> bool:
    path = os.path.join(folder, name)
    return os.path.isfile(path) or os.path.isfile(f"{path}.gz")
