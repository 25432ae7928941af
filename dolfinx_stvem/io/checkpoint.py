"""Checkpoints, which store the end of a slab and find it again on any number of ranks.

Cells are matched by position, so neither their order nor the partition matters. The checkpoint of
an adaptive run holds its mesh too.
"""

from dataclasses import replace
from math import factorial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_stvem.element.batching import apply
from dolfinx_stvem.element.cells.frames import Frames
from dolfinx_stvem.element.polynomials import dimension
from dolfinx_stvem.geometry.primitives.cells import centres_and_volumes
from dolfinx_stvem.geometry.primitives.simplices import split, volumes
from dolfinx_stvem.io import forests, restart_keys
from dolfinx_stvem.io.container import Header, Tables, damaged, load, store
from dolfinx_stvem.materials.on_pieces import excess_on_pieces
from dolfinx_stvem.mesh import PolytopalMesh
from dolfinx_stvem.mesh.build.grouping import join
from dolfinx_stvem.mesh.data import MeshData
from dolfinx_stvem.mesh.locate import PointLocation
from dolfinx_stvem.mesh.support.forest import Leaves
from dolfinx_stvem.solution.checkpoint import Checkpoint, CheckpointData
from dolfinx_stvem.solution.slab import Slab
from dolfinx_stvem.space.discretisation import Discretisation
from dolfinx_stvem.space.slab_space import SlabSpace, on_mesh
from dolfinx_stvem.util.arrays import Floats, Ints, least_in_class, lengths, sum_rows
from dolfinx_stvem.util.checks import FilePath, instance_of
from dolfinx_stvem.util.facade import unwrap
from dolfinx_stvem.util.parallel import Comm, distinct, fetch, on_any_rank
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
        # A polytope's anchor is the centre of its largest cell in the skeleton.
        centres, sizes = centres_and_volumes(mesh.skeleton)
        largest = least_in_class(mesh.polytopes, -sizes)
        correction = end.enthalpy_correction
        if correction is not None:
            correction = correction - excess_on_pieces(end.medium, end.star)
        polynomials = dict(zip(_SERIES, (end.field, end.star, correction), strict=True))
        tables: Tables = {
            "cells/anchor": centres[largest],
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
        if _differ(mesh, cells, mesh.cells.centroids, mesh.cells.measures):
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
    mesh, cells = _stored_mesh(given.mesh, header, tables)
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


def _deliver(mesh: MeshData, tables: Tables, group: str, targets: Ints) -> Tables | None:
    """Return a group's rows in the order of their targets, or None unless they match one to one.

    Args:
        mesh: The mesh.
        tables: Rows with an anchor point each.
        group: The prefix of the tables to deliver.
        targets: The target of a row whose anchor lies in each background cell.
    """
    anchors = tables[f"{group}/anchor"]
    probe = PointLocation(mesh.skeleton_locator, anchors, regions=targets, strictly=True)
    order = np.argsort(targets[probe.cells])
    count = targets.max(initial=-1) + 1
    matched = np.array_equal(targets[probe.cells][order], np.arange(count))
    if on_any_rank(mesh.comm, not matched) or mesh.comm.allreduce(len(anchors) - count):
        return None
    return {
        name: probe.deliver(rows)[order] for name, rows in tables.items() if name.startswith(group)
    }


def _matching_cells(mesh: MeshData, header: Header, tables: Tables) -> Tables | None:
    """Return the rows of this rank's polytopes, or None if the file has other polytopes."""
    cells = _deliver(mesh, tables, "cells", mesh.polytopes)
    if cells is not None and not _differ(mesh, cells, mesh.cells.centroids, mesh.cells.measures):
        return cells
    # The first release took curved cells as straight, and so stored the skeleton's measures. It
    # also cut listed faces that are warped along diagonals, which may pass an anchor.
    slack = _share_in_warps(mesh) if header["version"] == 1 else 0.0
    if cells is None and on_any_rank(mesh.comm, slack):
        by_centroids = tables | {"cells/anchor": tables["cells/centroid"]}
        cells = _deliver(mesh, by_centroids, "cells", mesh.polytopes)
    if cells is None or _differ(mesh, cells, *_skeleton_measures(mesh), slack):
        return None
    return cells


def _differ(
    mesh: MeshData, cells: Tables, centroids: Floats, measures: Floats, slack: Floats | float = 0.0
) -> bool:
    """Tell whether any stored cell has another centroid or volume, beyond a relative slack."""
    shifts = np.abs(cells["cells/centroid"] - centroids).max(axis=1) / mesh.diameters
    gains = np.abs(cells["cells/volume"] / measures - 1)
    round_off = 1e-7 + 1e-15 * lengths(centroids) / mesh.diameters
    return on_any_rank(mesh.comm, shifts + gains > round_off + 2 * slack)


def _share_in_warps(mesh: MeshData) -> Floats:
    """Bound the share of each polyhedron that depends on how its listed faces are cut."""
    facets = mesh.facets
    warped = np.flatnonzero(~facets.regions.flat & ~facets.merged & (mesh.dim == 3))
    thicknesses = 1 / lengths(facets.regions.frames_in_space(warped).axes).max(axis=1)
    sizes = np.zeros(len(facets.regions))
    sizes[warped] = thicknesses * facets.regions.measures[warped]
    sides = facets.of_cells
    return np.bincount(sides.rows, sizes[sides.values], mesh.num_cells) / mesh.cells.measures


def _skeleton_measures(mesh: MeshData) -> tuple[Floats, Floats]:
    """Return the centroid and the volume of each polytope's skeleton."""
    simplices = split(mesh.skeleton)
    sizes = np.abs(volumes(simplices)) / factorial(mesh.dim)
    measures = sum_rows(mesh.polytopes, sizes.sum(axis=1), mesh.num_cells)
    moments = np.einsum("ns,nsi->ni", sizes, simplices.mean(axis=2))
    return sum_rows(mesh.polytopes, moments, mesh.num_cells) / measures[:, None], measures


def _stored_mesh(mesh: MeshData, header: Header, tables: Tables) -> tuple[MeshData, Tables | None]:
    """Find the stored polytopes in a mesh, or rebuild a stored agglomerate on its background.

    Returns:
        The mesh that has them, and their rows. The latter are None if they are not found.
    """
    if (header["dim"], header["cells_per_polytope"]) != (mesh.dim, mesh.agglomeration):
        return mesh, None
    cells = _matching_cells(mesh, header, tables)
    if cells is None and mesh.agglomeration:
        rows = _deliver(mesh, tables, "background", np.arange(len(mesh.polytopes)))
        if rows is not None:
            marks = replace(mesh.marks, labels=rows["background/label"])
            mesh = join(
                mesh.support.background().mesh, marks, mesh.agglomeration, mesh.merge_facets
            )
            cells = _matching_cells(mesh, header, tables)
    return mesh, cells


def _project(space: Discretisation, frames: Frames, degree: int, series: Floats) -> Floats:
    """Express Legendre series ``(cells, k, modes)`` of other frames in the basis of a space."""
    regions = space.mesh.cells
    basis = space.basis
    result = np.empty((*series.shape[:2], basis.size))
    rules = regions.rules(np.arange(len(regions)), degree + basis.degree, basis.size)
    for (cells, _), offsets, weights, *_ in rules:
        base = regions.origin[cells]
        values = series[cells] @ frames.legendre(degree, cells, base, offsets)
        result[cells] = apply(basis.tabulate(cells, base, offsets), values * weights[:, None])
    return result
