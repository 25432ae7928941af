"""How well libraries read the formats that this package parses itself.

Each reads a sample of the tests in all of its spellings, and cut short at every seventh byte. A
spelling is right if the points have all their digits and all cells are there. Tags do not count.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import gmsh
import meshio
import numpy as np
import pyvista
from vtkmodules import vtkIOGeometry, vtkIOXdmf2

from dolfinx_stvem.formats import read

sys.path.append(str(Path(__file__).parents[2] / "tests" / "helpers"))
from formats_samples import TEXTS, VARIANTS

#: It takes the place of a coordinate in the samples, and single precision cannot hold it.
HEIGHT = "1.2345678901"


def by_us(path):
    mesh = read(path)
    return mesh.points, len(mesh.cell_offsets) - 1


def by_meshio(path):
    mesh = meshio.read(path)
    return mesh.points, sum(len(block) for block in mesh.cells if block.dim == 2)


def by_gmsh(path):
    gmsh.initialize(interruptible=False)
    gmsh.open(str(path))
    return gmsh.model.mesh.getNodes()[1], sum(map(len, gmsh.model.mesh.getElements(2)[1]))


def by_vtk(path):
    kinds = {".off": vtkIOGeometry.vtkOFFReader, ".obj": vtkIOGeometry.vtkOBJReader}
    reader = kinds.get(path.suffix, vtkIOXdmf2.vtkXdmfReader)()
    reader.SetFileName(str(path))
    reader.Update()
    grid = pyvista.wrap(reader.GetOutputDataObject(0))
    return grid.points, sum(cell.dimension == 2 for cell in grid.cell)


RIVALS = {
    "v2.msh": [by_gmsh, by_meshio],
    "v4.msh": [by_gmsh, by_meshio],
    "house.xdmf": [by_vtk, by_meshio],
    "house.off": [by_vtk, by_meshio],
    "house.obj": [by_vtk, by_meshio],
    "house.inp": [by_meshio],
    "triangles.xml": [by_meshio],
}


def attempt(reader, path, cells):
    """End the process with 0 for the right mesh, 1 for an error, and 2 for a wrong mesh."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    points, count = reader(path)
    os._exit(1 if count == 0 else 2 * (count != cells or float(HEIGHT) not in np.float64(points)))


def outcome(reader, path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    cells = 3 if path.suffix == ".xml" else 2
    process = multiprocessing.get_context("fork").Process(
        target=attempt, args=(reader, path, cells)
    )
    process.start()
    process.join(3)
    process.kill()
    process.join()
    return {0: "right", 1: "refused", 2: "wrong"}.get(process.exitcode, "crashed or hung")


def tally(outcomes):
    return ", ".join(f"{outcomes.count(kind)} {kind}" for kind in sorted(set(outcomes)))


with tempfile.TemporaryDirectory() as folder:
    for name, rivals in RIVALS.items():
        text = TEXTS[name].replace("1.25", HEIGHT)
        spellings = [text, *(change(text) for change in VARIANTS.values())]
        cuts = [text[:size] for size in range(7, len(text) - 4, 7)]
        for reader in (by_us, *rivals):
            results = [
                tally([outcome(reader, Path(folder, name), content) for content in contents])
                for contents in (spellings, cuts)
            ]
            print(
                f"{name:14} {reader.__name__:10} spellings: {results[0]:38} cuts: {results[1]}",
                flush=True,
            )
