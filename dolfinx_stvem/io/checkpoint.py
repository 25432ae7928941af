"""Checkpoints, which store the end of a slab and find it again on any number of ranks.

Cells are matched by position, so neither their order nor the partition matters. The checkpoint of
an adaptive run holds its mesh too.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.cells.frames import Frames, Polynomials
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.io import forests, restart_keys
from dolfinx_stvem.io.container import Header, Tables, damaged, load, store
from dolfinx_stvem.io.stored_cells import differ, largest_pieces, stored_mesh
from dolfinx_stvem.materials.on_pieces import excess_on_pieces
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.solution.checkpoint import Checkpoint, CheckpointData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.util.arrays import Floats, chunks
from dolfinx_stvem.util.checks import FilePath, instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, distinct, fetch
from dolfinx_stvem.util.timing import stage

_HINT = "Make the mesh and the space as the run that wrote it did."

#: What a row of each table of the cells is.
_CELL_TABLES = {
    "cells/anchor": "point",
    "cells/centroid": "point",
    "cells/volume": "number",
    "cells/degree": "number",
    "cells/substeps": "number",
    "cells/frame": "frame",
    "cells/field": "series",
    "cells/upwind": "series",
}

#: The tables of polynomials. Only the slab of a problem with materials has the last.
_SERIES = "cells/field", "cells/upwind", "cells/surplus"


def write_checkpoint(path: FilePath, slab: Slab) -> None:
    """Store what a run needs to continue after a slab.

    Args:
        path: The HDF5 file. It is replaced at once, so a kill or a full disk leaves the old one.
        slab: The slab whose end is stored.
    """
    instance_of("slab", slab, Slab, "Of a Solution, take slabs[-1].")
    end = unwrap(slab).end()
    space = end.space
    mesh = unwrap(slab.space.mesh)  # with a symmetry, that of the space has other volumes
    with stage("output"):
        correction = end.enthalpy_correction
        if correction is not None:
            correction = correction - excess_on_pieces(end.medium, end.star)
        polynomials = dict(zip(_SERIES, (end.field, end.star, correction), strict=True))
        tables: Tables = {
            "cells/anchor": largest_pieces(mesh).mean(axis=1),
            "cells/centroid": mesh.cells.centroids,
            "cells/volume": mesh.cells.measures,
            "cells/degree": space.degrees,
            "cells/substeps": space.substeps,
            "cells/frame": space.basis.frames.pack(),
        }
        for name, coefficients in polynomials.items():
            if coefficients is not None:
                tables[name] = space.basis.to_legendre(coefficients[:, None])[:, 0]
        restart = unwrap(slab).restart
        restart_header, restart_tables = restart_keys.pack(restart)
        tables |= restart_tables
        if mesh.agglomeration:
            centres = mesh.skeleton.mean(axis=1)
            tables |= {"background/anchor": centres, "background/label": mesh.marks.labels}
        header: Header = {
            "time": slab.t1,
            "dim": mesh.dim,
            "scheme": space.scheme.name,
            "series_degree": space.basis.degree,
            "cells_per_polytope": float(mesh.agglomeration),
            "time_degree": -1 if space.scheme.time_degree is None else space.scheme.time_degree,
            **restart_header,
        }
        if restart.adaptive or isinstance(mesh.support, Leaves):
            description, mesh_tables = forests.pack(mesh)
            header |= description
            tables |= mesh_tables
        store(mesh.comm, Path(path), header, tables)


def read_checkpoint(
    path: FilePath, V: SlabSpace | None = None, *, comm: Comm | None = None
) -> Checkpoint:
    """Read the state from which a run continues.

    Args:
        path: The file. All ranks read it, and their number need not be that of the writing run.
        V: The space of the slab that was stored. Leave it out for a slab of an adaptive run, whose
            file holds it.
        comm: The ranks, if there is no ``V``. The default is ``MPI.COMM_WORLD``.

    Returns:
        What :func:`dolfinx_stvem.march` and :func:`dolfinx_stvem.march_adaptive` take as ``start``.

    Raises:
        ValueError: If the file is damaged, of a newer version, or of another mesh or space.
    """
    if V is not None:
        hint = "Pass the space of the slab that was stored, or comm= by name."
        instance_of("V", V, SlabSpace, hint)
        comm = V.mesh.comm
    comm = MPI.COMM_WORLD if comm is None else comm
    instance_of("comm", comm, Comm)
    path = Path(path)
    header, tables = load(comm, path)
    _check_layout(path, header, tables)
    W, cells = (
        _stored_space(comm, path, header, tables)
        if V is None
        else _given_space(V, path, header, tables)
    )

    series = np.stack([cells[name] for name in _SERIES if name in cells], axis=1)
    frames = Frames.unpack(cells["cells/frame"], W.mesh.dim, W.mesh.dim)
    polynomials = _project(unwrap(W), frames, int(header["series_degree"]), series)
    field, star = polynomials[:, 0], polynomials[:, 1]
    enthalpy_correction = polynomials[:, 2] if "cells/surplus" in cells else None
    restart = restart_keys.unpack(path, header, cells)
    state = unwrap(W), field, star, enthalpy_correction
    record = CheckpointData(*state, V or W, restart, brings_its_mesh=V is None, on_pieces=True)
    return Checkpoint(float(header["time"]), W, record)


def _stored_space(
    comm: Comm, path: Path, header: Header, tables: Tables
) -> tuple[SlabSpace, Tables]:
    """Make the space that a file holds, and return the rows of this rank's cells too."""
    if "mesh" not in header:
        raise ValueError(
            f"{path} holds no mesh, as only the checkpoints of adaptive runs do. Pass the space of "
            "the slab that was stored: read_checkpoint(path, V)."
        )
    try:
        mesh, rows = forests.unpack(comm, header, tables)
        cells = {name: fetch(comm, tables[name], rows) for name in tables if "cells/" in name}
        if differ(mesh, cells, mesh.cells.centroids, mesh.cells.measures):
            raise ValueError("its cells are not those of its mesh")
        V = SlabSpace(
            PolytopalMesh(mesh),
            cells["cells/degree"],
            scheme=header["scheme"],
            time_degree=None if header["time_degree"] < 0 else int(header["time_degree"]),
            substeps=cells["cells/substeps"],
        )
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, str(error)) from None
    return V, cells


def _given_space(
    V: SlabSpace, path: Path, header: Header, tables: Tables
) -> tuple[SlabSpace, Tables]:
    """Find the stored cells in a user's space, or in an agglomerate that stands for it."""
    given = unwrap(V)
    hint = _HINT if "mesh" not in header else "It holds its own: call read_checkpoint(path) alone."
    mesh, cells = stored_mesh(given.mesh, header, tables)
    if cells is None:
        raise ValueError(f"{path} is a checkpoint of another mesh. {hint}")

    degrees = cells["cells/degree"]
    substeps = cells["cells/substeps"]
    stored = header["scheme"], distinct(mesh.comm, degrees), distinct(mesh.comm, substeps)
    rebuilt = mesh is not given.mesh
    alike = rebuilt or given.has(degrees, substeps)
    if not alike or stored != (V.scheme, given.all_degrees, given.all_substeps):
        raise ValueError(
            f"{path} is a checkpoint of another space: it has the {stored[0]} scheme with the "
            f"degrees {stored[1]} and the substeps {stored[2]} on its cells, and V is {V}. {hint}"
        )
    return on_mesh(V, PolytopalMesh(mesh), degrees, substeps) if rebuilt else V, cells


def _check_layout(path: Path, header: Header, tables: Tables) -> None:
    """Refuse a file that lacks an attribute or a table, or has a table of the wrong shape."""
    due = {"dim", "time", "scheme", "series_degree", "cells_per_polytope", *_CELL_TABLES}
    if header.get("cells_per_polytope"):
        due |= {"background/anchor", "background/label"}
    if "mesh" in header:
        due |= {"roots/nodes", "time_degree"}
    if missing := due - {*header, *tables}:
        raise damaged(path, f"{min(missing)!r} is missing")
    dim = int(header["dim"])
    widths = {"point": (dim,), "frame": (dim * (dim + 2),), "number": ()}
    widths["series"] = (dimension(dim, int(header["series_degree"])),)
    for name, row in (_CELL_TABLES | dict.fromkeys(_SERIES, "series")).items():
        if name in tables and tables[name].shape[1:] != widths[row]:
            raise damaged(path, f"{name} has the wrong shape")


def _project(space: Discretisation, frames: Frames, degree: int, series: Floats) -> Floats:
    """Express Legendre series ``(cells, k, modes)`` of other frames in the basis of a space."""
    regions = space.mesh.cells
    basis = space.basis
    result = np.empty((*series.shape[:2], basis.size))
    stored = Polynomials(degree, frames)
    for part in chunks(len(regions), stored.size * basis.size):
        cells = np.arange(part.start, part.stop)
        products = regions.mean_products(cells, stored.take(cells), basis.take(cells))
        result[part] = series[part] @ products
    return result
