"""Cases for OpenFOAM's programs, which must be on the PATH with their environment."""

import importlib.util
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_FOLDER = tempfile.TemporaryDirectory()

_SCHEMES = """
ddtSchemes { default backward; }
gradSchemes { default leastSquares; }
divSchemes { default none; }
laplacianSchemes { default Gauss linear corrected; }
interpolationSchemes { default linear; }
snGradSchemes { default corrected; }
"""


def is_available():
    programs = "gmshToFoam", "polyDualMesh", "laplacianFoam"
    return all(map(shutil.which, programs)) and importlib.util.find_spec("gmsh") is not None


def write(case, name, body, kind="dictionary"):
    path = case / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}"
    )


def set_steps(case, end, steps):
    """Let a solver write once, at the end."""
    write(
        case,
        "system/controlDict",
        f"startFrom startTime; startTime 0; stopAt endTime; endTime {end}; deltaT {end / steps!r};"
        f"writeControl timeStep; writeInterval {steps}; writeFormat binary;",
    )


def run(case, *command):
    done = subprocess.run(command, cwd=case, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} has failed:\n{done.stdout[-1000:]}{done.stderr}")
    return done.stdout


@cache
def dual_cube(divisions):
    """The dual of Gmsh's tetrahedra in the unit cube, with the patch ``walls``.

    With 0 divisions, Gmsh adds no point to the corners.
    """
    import gmsh

    case = Path(_FOLDER.name, f"cube{divisions}")
    set_steps(case, 1, 1)
    write(case, "system/fvSchemes", _SCHEMES)
    write(case, "system/fvSolution", "")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.model.addPhysicalGroup(2, [1, 2, 3, 4, 5, 6], name="walls")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / (divisions or 0.5))
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / (divisions or 0.5))
    if divisions == 0:
        gmsh.option.setNumber("Mesh.Algorithm", 3)
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(case / "cube.msh"))
    gmsh.finalize()
    run(case, "gmshToFoam", "cube.msh")
    run(case, "polyDualMesh", "60", "-overwrite")
    run(case, "renumberMesh", "-overwrite", "-constant")
    return case
