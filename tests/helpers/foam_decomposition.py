"""Cases that are decomposed in the ways of decomposePar."""

import gzip
import re

import numpy as np
from foam_cases import Files

from dolfinx_stvem.formats.openfoam.cases import MeshFiles
from dolfinx_stvem.formats.openfoam.polymesh import read_polymesh


def decompose(whole, case, subdomains, style="", count=None):
    """Write the processors' folders.

    Args:
        whole: The polyMesh folder of the whole mesh.
        case: The folder that gets the processors' folders.
        subdomains: The subdomain of each cell.
        style: As for ``write_case``, and any of collated, grouped (a collated folder for every two
            subdomains) and unaddressed (no ``cellProcAddressing``).
        count: The number of subdomains, if the last ones are empty.
    """
    mesh = read_polymesh(MeshFiles(whole))
    subdomains = np.asarray(subdomains)
    count = count or subdomains.max() + 1
    for number in range(count):
        files = Files(case / f"processor{number}" / "constant" / "polyMesh", style)
        _write_subdomain(files, mesh, subdomains, number)
    if "collated" in style:
        _collate(case, f"processors{count}", range(count))
    if "grouped" in style:
        for first in range(0, count, 2):
            last = min(first + 1, count - 1)
            _collate(case, f"processors{count}_{first}-{last}", range(first, last + 1))
    return case


def _write_subdomain(files, mesh, subdomains, number):
    cells = np.flatnonzero(subdomains == number)
    first = subdomains[mesh.owners]
    second = np.where(mesh.neighbours >= 0, subdomains[mesh.neighbours], -1)
    patches = {
        name: (f"type {mesh.boundary.types[name]};", faces[first[faces] == number])
        for name, faces in mesh.boundary.patches.items()
    }
    link = f"myProcNo {number}; neighbProcNo"
    for name, (kind, faces) in list(patches.items()):
        if "cyclic" in kind and number % 2:  # as if the other side lay in another subdomain
            patches[name] = kind, faces[:0]
            patches[f"through{name}"] = f"type processorCyclic; {link} 0; referPatch {name};", faces
    for other in set(subdomains.tolist()) - {number}:
        between = (first == number) & (second == other) | (first == other) & (second == number)
        if between.any():
            patches[f"to{other}"] = f"type processor; {link} {other};", np.flatnonzero(between)
    inner = np.flatnonzero((first == number) & (second == number))
    faces = np.concatenate([inner, *(members for _, members in patches.values())])
    turned = first[faces] != number
    loops = mesh.faces.take(faces)
    points, vertices = np.unique(loops.values, return_inverse=True)
    rows = [vertices[a:b].tolist() for a, b in zip(loops.offsets, loops.offsets[1:], strict=False)]
    rows = [row[:1] + row[:0:-1] if turn else row for row, turn in zip(rows, turned, strict=True)]
    owners = np.where(turned, mesh.neighbours[faces], mesh.owners[faces])

    files.write("points", files.vectors(mesh.points[points]))
    files.write("faces", files.faces(rows))
    files.write("owner", files.labels(cells.searchsorted(owners).tolist()))
    files.write("neighbour", files.labels(cells.searchsorted(mesh.neighbours[inner]).tolist()))
    start, text = len(inner), ""
    for name, (entries, members) in patches.items():
        text += f"{name} {{ {entries} nFaces {len(members)}; startFace {start}; }}\n"
        start += len(members)
    files.write("boundary", f"{len(patches)}({text})".encode())
    for kind, zones, own in ("cell", mesh.cell_zones, cells), ("face", mesh.face_zones, faces):
        files.zones(kind, {n: np.flatnonzero(np.isin(own, z)).tolist() for n, z in zones.items()})
    if "unaddressed" not in files.style:
        files.write("cellProcAddressing", files.labels(cells.tolist()))


def _collate(case, name, numbers):
    """Move the files of some processors into blocks, of which only the first has a header."""
    meshes = [case / f"processor{number}" / "constant" / "polyMesh" for number in numbers]
    (target := case / name / "constant" / "polyMesh").mkdir(parents=True)
    for file in sorted(meshes[0].iterdir()):
        zipped = file.suffix == ".gz"
        data = b"FoamFile { format binary; class decomposedBlockData; meta { a b; } }\n// * //\n"
        for number, mesh in zip(numbers, meshes, strict=True):
            block = (mesh / file.name).read_bytes()
            block = gzip.decompress(block) if zipped else block
            if number > numbers[0]:
                block = re.sub(rb"(?s)^.*?\(1\)\n", b"", block, count=1)
            data += b"\n\n// processor%d\n%d\n(%b)" % (number, len(block), block)
            (mesh / file.name).unlink()
        (target / file.name).write_bytes(gzip.compress(data) if zipped else data)
